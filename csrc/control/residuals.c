/* How far the iterate is from a solution, and a QP's result from being feasible. */
#include "iteration.h"

/* Unlike fmax, keeps a NaN. */
static void raise_to(double *largest, double value)
{
    if (value > *largest || isnan(value))
        *largest = value;
}

static double column_times(const struct blasfeo_dmat *matrix, int column, int rows, const double *v)
{
    double sum = 0.0;
    for (int i = 0; i < rows; i++)
        sum += BLASFEO_DMATEL(matrix, i, column) * v[i];
    return sum;
}

ZORO_API double zoro_qp_violation(const ocp_qp_in *qp, const ocp_qp_out *result)
{
    const ocp_qp_dims *dims = qp->dim;
    double violation = 0.0;

    for (int k = 0; k <= dims->N; k++) {
        const int nv = dims->nu[k] + dims->nx[k], boxes = dims->nb[k], count = boxes + dims->ng[k];
        const double *step = result->ux[k].pa;
        for (int at = 0; at < count; at++) {
            const double change = at < boxes ? step[qp->idxb[k][at]]
                                             : column_times(qp->DCt + k, at - boxes, nv, step);
            for (int side = 0; side < 2 && qp->idxs_rev[k][at] < 0; side++)
                if (qp->d_mask[k].pa[side * count + at] != 0.0)
                    raise_to(&violation,
                             qp->d[k].pa[side * count + at] + (side ? change : -change));
        }
        for (int i = 0; k < dims->N && i < dims->nx[k + 1]; i++)
            raise_to(&violation, fabs(column_times(qp->BAbt + k, i, nv, step) + qp->b[k].pa[i] -
                                      result->ux[k + 1].pa[dims->nu[k + 1] + i]));
    }
    return violation;
}

/* Violations of the present bounds: lower, upper, then those of the slacks. */
static const double *bound_residuals(zoro_stage_bounds *bounds)
{
    const zoro_link *link = bounds->link;
    const int k = bounds->k;
#if ZORO_FEEDBACK_READS_BOUNDS
    bounds->table.update_qp_vectors(bounds, link->dims->constraints[k], link->in->constraints[k],
                                    zoro_nlp_opts(link)->constraints[k],
                                    link->memory->constraints[k],
                                    zoro_nlp_work(link)->constraints[k]);
    return ZORO_MEMORY(bounds, fun).pa;
#else
    if (k == 0)
        bounds->table.bounds_update(bounds, link->dims->constraints[k], link->in->constraints[k],
                                    zoro_nlp_opts(link)->constraints[k],
                                    link->memory->constraints[k],
                                    zoro_nlp_work(link)->constraints[k]);
    return zoro_stored_residuals(bounds);
#endif
}

ZORO_API void zoro_residuals(const zoro_link *link, double residuals[4])
{
    const ocp_nlp_memory *memory = link->memory;

    for (int i = 0; i < 4; i++)
        residuals[i] = 0.0;
    for (int k = 0; k <= link->problem.N; k++) {
        zoro_stage_bounds *bounds = link->bounds + k;
        const int nv = bounds->dims.nu + bounds->dims.nx;
        const double *violation = bound_residuals(bounds);

        for (int i = 0; i < link->dims->nv[k]; i++)
            raise_to(residuals + 0, fabs(memory->cost_grad[k].pa[i] - memory->ineq_adj[k].pa[i] -
                                         (i < nv ? memory->dyn_adj[k].pa[i] : 0.0)));
        for (int i = 0; k < link->problem.N && i < bounds[1].dims.nx; i++)
            raise_to(residuals + 1, fabs(memory->dyn_fun[k].pa[i]));
        for (int i = 0; i < 2 * link->dims->ni[k]; i++)
            if (i >= 2 * bounds->count || fabs(bounds->present[i]) < ZORO_INFINITY) {
                raise_to(residuals + 2, violation[i]);
                raise_to(residuals + 3, fabs(violation[i] * link->out->lam[k].pa[i]));
            }
    }
}
