/* What acados carries from one QP to the next: when a QP may start from it, and when it is dropped.
 *
 * acados keeps the user's level of warm start, and a copy in the QP solver. It lowers the copy for
 * a first QP and then puts it back, unless we leave its solve in between. */
#include "acados/dense_qp/dense_qp_hpipm.h"
#include "acados/ocp_nlp/ocp_nlp_sqp.h"
#include "acados/ocp_qp/ocp_qp_hpipm.h"
#include "iteration.h"

/* HPIPM then takes the last slacks and multipliers as they are, and gets nowhere from zeros. */
enum { HOT_START = 3 };

#define OWN_OPTION(link, name)                                                                     \
    (zoro_is_rti((link)->config) ? ((ocp_nlp_sqp_rti_opts *)(link)->solver.opts)->name             \
                                 : ((ocp_nlp_sqp_opts *)(link)->solver.opts)->name)
#if ZORO_FIRST_QP_IN_NLP_OPTS
#define FIRST_QP_OPTION(link, name) (zoro_nlp_opts(link)->name)
#else
#define FIRST_QP_OPTION OWN_OPTION
#endif

static int asked_warm_start(const zoro_link *link)
{
#if ZORO_HAS_START_FROM_ITERATE
    return zoro_nlp_opts(link)->qp_warm_start;
#else
    return OWN_OPTION(link, qp_warm_start);
#endif
}

static int first_qp_starts_from_iterate(const zoro_link *link)
{
#if ZORO_HAS_START_FROM_ITERATE
    return FIRST_QP_OPTION(link, warm_start_first_qp) &&
           FIRST_QP_OPTION(link, warm_start_first_qp_from_nlp);
#else
    (void)link;
    return 0;
#endif
}

/* The slacks of HPIPM's last result, in `*count` vectors. NULL for another QP solver. */
static struct blasfeo_dvec *stored_slacks(const zoro_link *link, int *count)
{
    const qp_solver_config *solver = link->config->qp_solver->qp_solver;
    void *result = link->memory->qp_solver_mem->xcond_qp_out;
    *count = solver->evaluate == ocp_qp_hpipm ? ((ocp_qp_out *)result)->dim->N + 1 : 1;
    return solver->evaluate == ocp_qp_hpipm     ? ((ocp_qp_out *)result)->t
           : solver->evaluate == dense_qp_hpipm ? ((dense_qp_out *)result)->t
                                                : NULL;
}

static int any_positive(const struct blasfeo_dvec *vectors, int count)
{
    for (int k = 0; k < count; k++)
        for (int i = 0; i < vectors[k].m; i++)
            if (vectors[k].pa[i] > 0.0)
                return 1;
    return 0;
}

/* Before a QP, which is `first` in acados's sense or not. A hot start from nothing becomes cold. */
ZORO_API void zoro_choose_qp_start(const zoro_link *link, int first)
{
    int count, level = asked_warm_start(link);
    const struct blasfeo_dvec *slacks = stored_slacks(link, &count);
    if (!slacks)
        return;
    if (level >= HOT_START && !(first && first_qp_starts_from_iterate(link)
                                    ? any_positive(link->out->lam, link->problem.N + 1)
                                    : !link->soiled && any_positive(slacks, count)))
        level = 0;
    zoro_set_qp_warm_start(link, level);
}

/* The same for a feedback phase with these options and this memory. On an SQP solver they are
 * stand-ins, and `first` tells whether the call has solved no QP yet. Returns whether the QP starts
 * from the iterate's multipliers. */
ZORO_API int zoro_choose_feedback_start(const zoro_link *link, int first,
                                        ocp_nlp_sqp_rti_opts *opts, ocp_nlp_sqp_rti_memory *memory)
{
    const int rti = zoro_is_rti(link->config);
#if ZORO_HAS_START_FROM_ITERATE
    first = memory->is_first_call = rti ? memory->is_first_call : first;
#endif
#if !ZORO_FIRST_QP_IN_NLP_OPTS
    opts->warm_start_first_qp = OWN_OPTION(link, warm_start_first_qp) || (!rti && !first);
#if ZORO_HAS_START_FROM_ITERATE
    opts->warm_start_first_qp_from_nlp = OWN_OPTION(link, warm_start_first_qp_from_nlp);
#endif
#endif
    (void)opts, (void)memory;
    zoro_choose_qp_start(link, first);
    return first && first_qp_starts_from_iterate(link);
}

/* After a QP, however it ended. */
ZORO_API void zoro_restore_qp_start(const zoro_link *link)
{
    zoro_set_qp_warm_start(link, asked_warm_start(link));
#if ZORO_HAS_START_FROM_ITERATE
    zoro_nlp_opts(link)->qp_solver_opts->initialize_next_xcond_qp_from_qp_out = false;
#endif
}

/* For when the active bounds have moved to other stages. A warm start does not mind that. */
ZORO_API void zoro_drop_hot_start(const zoro_link *link)
{
    int count;
    struct blasfeo_dvec *slacks = stored_slacks(link, &count);
    for (int k = 0; slacks && asked_warm_start(link) >= HOT_START && k < count; k++)
        memset(slacks[k].pa, 0, sizeof(double) * slacks[k].m);
}

static void zero_unless_finite(const struct blasfeo_dvec *vector)
{
    if (!zoro_all_finite(vector->m, vector->pa))
        memset(vector->pa, 0, sizeof(double) * vector->m);
}

/* After a failure, or with `all_guesses` for a new plan. The prepared QP stays whole, and would now
 * be solved from a cold start. The rest is renewed before the next linearisation. */
ZORO_API void zoro_clear_solver_memory(zoro_link *link, int all_guesses)
{
    const ocp_qp_out *result = link->memory->qp_out;

    for (int k = 0; k <= link->problem.N; k++) {
        memset(result->ux[k].pa, 0, sizeof(double) * result->ux[k].m);
        zero_unless_finite(link->out->z + k);
        zero_unless_finite(link->out->lam + k);
        if (k < link->problem.N)
            zero_unless_finite(link->out->pi + k);
    }
    if (all_guesses)
        zoro_restart_integrators(link, 0);
    zoro_restart_qp_solver(link);
    link->soiled = 1;
}
