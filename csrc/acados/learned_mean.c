/* Adds a learned term's mean to acados's linearisation of the dynamics. */
#include "link_state.h"

/* After all stages are linearised, and before acados collects what its modules have found. */
ZORO_API void zoro_add_learned_mean(zoro_link *link)
{
    const int failed = zoro_residual_status(link->tube) != ZORO_OK;
    for (int k = 0; k < link->problem.N; k++) {
        const int nx = link->stage[k].nx, nv = link->stage[k].nu + nx;
        const ocp_nlp_dynamics_config *table = link->config->dynamics[k];
        const double *slope = zoro_residual_slope(link->tube, k), *pi = link->out->pi[k].pa;
        double *gap = table->memory_get_fun_ptr(link->memory->dynamics[k])->pa;
        double *adjoint = table->memory_get_adj_ptr(link->memory->dynamics[k])->pa;
        struct blasfeo_dmat *BAt = link->memory->qp_in->BAbt + k;

        if (failed) { /* so that no QP can go on without it, whoever runs the loop */
            gap[0] = NAN;
            continue;
        }
        zoro_axpy(nx, 1.0, zoro_residual_push(link->tube, k), gap);
        for (int i = 0; i < nx; i++, slope += nv)
            for (int j = 0; j < nv; j++)
                if (slope[j] != 0.0) {
                    BLASFEO_DMATEL(BAt, j, i) += slope[j];
                    adjoint[j] -= slope[j] * pi[i];
                }
    }
}
