/* Writes what acados's getters report, for work that its own loop did not see to the end. */
#include "acados/ocp_nlp/ocp_nlp_sqp.h"
#include "link_state.h"

ZORO_API void zoro_record_status(zoro_link *link, int status)
{
#if ZORO_STATUS_IN_NLP_MEMORY
    link->memory->status = status;
#else
    if (zoro_is_rti(link->config))
        ((ocp_nlp_sqp_rti_memory *)link->solver.mem)->status = status;
    else
        ((ocp_nlp_sqp_memory *)link->solver.mem)->status = status;
#endif
}

ZORO_API void zoro_record_iterations(zoro_link *link, int count)
{
    if (zoro_is_rti(link->config))
        return;
    /* acados reads its logs up to this count, and has sized them by its own limit. */
    count = zoro_min(count, ((ocp_nlp_sqp_memory *)link->solver.mem)->stat_m - 1);
#if ZORO_ITERATION_IN_NLP_MEMORY
    link->memory->iter = count;
#else
    ((ocp_nlp_sqp_memory *)link->solver.mem)->sqp_iter = count;
#endif
}

/* SQP's row of statistics, or NULL past its table. */
static double *statistics_row(const zoro_link *link, int iteration)
{
    const ocp_nlp_sqp_memory *memory = link->solver.mem;
    return iteration < memory->stat_m ? memory->stat + memory->stat_n * iteration : NULL;
}

ZORO_API void zoro_record_residuals(zoro_link *link, int iteration, const double residuals[4])
{
    ocp_nlp_res *norms = link->memory->nlp_res;
    double *row = zoro_is_rti(link->config) ? NULL : statistics_row(link, iteration);
    norms->inf_norm_res_stat = residuals[0];
    norms->inf_norm_res_eq = residuals[1];
    norms->inf_norm_res_ineq = residuals[2];
    norms->inf_norm_res_comp = residuals[3];
    for (int i = 0; row && i < 4; i++)
        row[i] = residuals[i];
}

/* `iteration` counts from 1. */
ZORO_API void zoro_record_qp(zoro_link *link, int iteration, int status, int qp_iterations)
{
    const ocp_nlp_sqp_rti_memory *rti = link->solver.mem;
    double *row =
        zoro_is_rti(link->config) ? rti->stat + rti->stat_n : statistics_row(link, iteration);
    if (!row)
        return;
    row += zoro_is_rti(link->config) ? 0 : 4;
    row[0] = status;
    row[1] = qp_iterations;
}

/* acados logs each run of its SQP loop from the first row. This moves that row on, or back. */
ZORO_API void zoro_move_logs(zoro_link *link, int rows)
{
    ocp_nlp_sqp_memory *memory = link->solver.mem;
    memory->stat += rows * memory->stat_n;
    memory->stat_m -= rows;
#if ZORO_HAS_STORED_ITERATES
    if (zoro_nlp_opts(link)->store_iterates)
        link->memory->iterates += rows;
#endif
#if ZORO_HAS_STEP_LOGS
    if (zoro_nlp_opts(link)->log_primal_step_norm)
        link->memory->primal_step_norm += rows;
    if (zoro_nlp_opts(link)->log_dual_step_norm)
        link->memory->dual_step_norm += rows;
#endif
}
