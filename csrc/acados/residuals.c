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

static int is_bound(const zoro_site *site, int i)
{
    return i >= 2 * site->count || fabs(site->bounds[i]) < ZORO_INFINITY;
}

double zoro_qp_violation(const zoro_link *link)
{
    const ocp_qp_in *qp = link->memory->qp_in;
    const struct blasfeo_dvec *steps = link->memory->qp_out->ux;
    double violation = 0.0;

    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_site *site = link->site + k;
        const int nv = site->dims.nu + site->dims.nx, boxes = site->dims.nbu + site->dims.nbx;
        const double *step = steps[k].pa;
        for (int at = 0; at < site->count; at++) {
            const double change = at < boxes ? step[qp->idxb[k][at]]
                                             : column_times(qp->DCt + k, at - boxes, nv, step);
            for (int side = 0; side < 2 && qp->idxs_rev[k][at] < 0; side++)
                if (is_bound(site, side * site->count + at))
                    raise_to(&violation,
                             qp->d[k].pa[side * site->count + at] + (side ? change : -change));
        }
        for (int i = 0; k < link->problem.N && i < site[1].dims.nx; i++)
            raise_to(&violation, fabs(column_times(qp->BAbt + k, i, nv, step) + qp->b[k].pa[i] -
                                      steps[k + 1].pa[site[1].dims.nu + i]));
    }
    return violation;
}

/* Violations of the present bounds: lower, upper, then those of the slacks. */
static const double *bound_residuals(zoro_site *site)
{
    const zoro_link *link = site->link;
    const int k = site->k;
#if ZORO_FEEDBACK_READS_BOUNDS
    site->original->update_qp_vectors(site->original, link->dims->constraints[k],
                                      link->in->constraints[k], zoro_nlp_opts(link)->constraints[k],
                                      link->memory->constraints[k],
                                      zoro_nlp_work(link)->constraints[k]);
#else
    if (k)
        return link->memory->ineq_fun[k].pa;
    zoro_refresh_residuals(site);
#endif
    return ZORO_MEMORY(site, fun).pa;
}

void zoro_residuals(zoro_driver *driver, double residuals[5])
{
    zoro_link *link = driver->link;
    const ocp_nlp_memory *memory = link->memory;

    for (int i = 0; i < 5; i++)
        residuals[i] = 0.0;
    for (int k = 0; k <= link->problem.N; k++) {
        zoro_site *site = link->site + k;
        const int nv = site->dims.nu + site->dims.nx;
        const double *correction =
            driver->adjoint ? zoro_adjoint_gradient(driver->adjoint, k) : NULL;
        const double *violation = bound_residuals(site);

        for (int i = 0; i < link->dims->nv[k]; i++) {
            double slope = memory->cost_grad[k].pa[i] - memory->ineq_adj[k].pa[i];
            if (i < nv)
                slope += (correction ? correction[i] : 0.0) - memory->dyn_adj[k].pa[i];
            raise_to(residuals + 0, fabs(slope));
            raise_to(residuals + 4, fabs(memory->qp_out->ux[k].pa[i]));
        }
        for (int i = 0; k < link->problem.N && i < site[1].dims.nx; i++)
            raise_to(residuals + 1, fabs(memory->dyn_fun[k].pa[i]));
        for (int i = 0; i < 2 * link->dims->ni[k]; i++)
            if (is_bound(site, i)) {
                raise_to(residuals + 2, violation[i]);
                raise_to(residuals + 3, fabs(violation[i] * link->out->lam[k].pa[i]));
            }
    }
}

double zoro_cost(zoro_driver *driver)
{
    const zoro_link *link = driver->link;
    double cost = 0.0;
    for (int k = 0; k <= link->problem.N; k++)
        cost += *link->config->cost[k]->memory_get_fun_ptr(link->memory->cost[k]);
    return cost;
}
