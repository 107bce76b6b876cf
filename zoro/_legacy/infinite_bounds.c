/* Added by zoro: a bound at ACADOS_INFTY is no bound. This acados would hand it to the QP solver
 * as a number, whose rounding error alone keeps the residuals above their tolerances. */
#include "acados/ocp_qp/ocp_qp_xcond_solver.h"
#include "blasfeo/include/blasfeo_common.h"

/* The QP's d is minus the distance to each bound: lower ones, upper ones, then the slacks'. */
static int is_unbounded(const ocp_qp_in *qp, int k, int i)
{
    return qp->d[k].pa[i] < -0.999e10;
}

/* How much further from its bound the QP's step takes entry i. */
static double gain_in_distance(const ocp_qp_in *qp, const double *step, int k, int i)
{
    const int nv = qp->dim->nu[k] + qp->dim->nx[k], boxes = qp->dim->nb[k];
    const int rows = boxes + qp->dim->ng[k];
    if (i >= 2 * rows)
        return step[nv + i - 2 * rows];

    const int upper = i >= rows, row = i - upper * rows, slack = qp->idxs_rev[k][row];
    double change = row < boxes ? step[qp->idxb[k][row]] : 0.0;
    for (int j = 0; row >= boxes && j < nv; j++)
        change += BLASFEO_DMATEL(qp->DCt + k, j, row - boxes) * step[j];
    return (upper ? -change : change) +
           (slack < 0 ? 0.0 : step[nv + upper * qp->dim->ns[k] + slack]);
}

/* This HPIPM averages the complementarity over all bounds, but its prediction over those whose mask
 * is not zero. The mismatch inflates the centring, and can stall it. So only one mask is zero,
 * which switches masking on. The others are as good as zero, even when multiplied by their
 * distance. */
static int mask_infinite_bounds(ocp_qp_in *qp)
{
    const ocp_qp_dims *d = qp->dim;
    int found = 0;
    for (int k = d->N; k >= 0; k--)
        for (int i = 0; i < 2 * (d->nb[k] + d->ng[k] + d->ns[k]); i++)
            if (is_unbounded(qp, k, i))
                qp->d_mask[k].pa[i] = found++ ? -1e-50 / qp->d[k].pa[i] : 0.0;
            else
                qp->d_mask[k].pa[i] = 1.0;
    return found;
}

static int solve_qp_without_infinite_bounds(void *config, ocp_qp_xcond_solver_dims *dims,
                                            ocp_qp_in *qp, ocp_qp_out *result, void *opts,
                                            void *memory, void *work)
{
    const ocp_qp_dims *d = qp->dim;
    const int found = mask_infinite_bounds(qp);
    const int status = ocp_qp_xcond_solver(config, dims, qp, result, opts, memory, work);

    for (int k = 0; found && k <= d->N; k++)
        for (int i = 0; i < 2 * (d->nb[k] + d->ng[k] + d->ns[k]); i++)
            if (is_unbounded(qp, k, i)) {
                result->lam[k].pa[i] = qp->d_mask[k].pa[i] = 0.0;
                result->t[k].pa[i] = gain_in_distance(qp, result->ux[k].pa, k, i) - qp->d[k].pa[i];
            }
    return status;
}
