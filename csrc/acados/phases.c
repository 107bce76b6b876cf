/* Runs acados's two real-time phases, on an SQP solver as well, and leaves its options alone. */
#include "acados/ocp_nlp/ocp_nlp_sqp_rti.h"
#include "iteration.h"
#if ZORO_HAS_FUNNEL_MODULE
#include "acados/ocp_nlp/ocp_nlp_globalization_funnel.h"
#endif

static int is_rti(const zoro_link *link)
{
    return link->config->evaluate == ocp_nlp_sqp_rti;
}

const char *zoro_driver_obstacle(const zoro_link *link)
{
#if ZORO_HAS_ADVANCED_STEP
    if (is_rti(link) && ((ocp_nlp_sqp_rti_opts *)link->solver->opts)->as_rti_level != STANDARD_RTI)
        return "as_rti_level (advanced-step RTI)";
#endif
#if ZORO_HAS_QP_SCALING
    if (link->memory->scaled_qp_in != link->memory->qp_in)
        return "qpscaling";
#endif
#if ZORO_HAS_FUNNEL_MODULE
    if (link->config->globalization->find_acceptable_iterate ==
        ocp_nlp_globalization_funnel_find_acceptable_iterate)
        return "globalization FUNNEL_L1PEN_LINESEARCH";
#endif
    (void)link;
    return NULL;
}

int zoro_run_phase(zoro_link *link, int phase, int *qp_status)
{
    /* SQP has no phases, but keeps all its data in the part that it shares with SQP_RTI. So
     * SQP_RTI runs on that, with a stand-in for the little that is its own. */
    double statistics[32] = {0.0};
    ocp_nlp_sqp_rti_memory stand_in = {
        .nlp_mem = link->memory, .stat = statistics, .stat_m = 2, .stat_n = 8};
    ocp_nlp_sqp_rti_memory *memory = is_rti(link) ? link->solver->mem : &stand_in;
    ocp_nlp_sqp_rti_opts opts = {.nlp_opts = zoro_nlp_opts(link)};
#if ZORO_HAS_ADVANCED_STEP
    opts.as_rti_level = STANDARD_RTI;
#endif
    if (is_rti(link))
        opts = *(ocp_nlp_sqp_rti_opts *)link->solver->opts;
    opts.rti_phase = phase;

    const int status = ocp_nlp_sqp_rti(link->config, link->dims, link->in, link->out, &opts, memory,
                                       link->solver->work);
    *qp_status = (int)memory->stat[memory->stat_n];
    link->linearized = 1;
    return status;
}
