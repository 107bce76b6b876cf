/* How far the iterate is from a solution, and a QP's result from being feasible. */
#include "iteration.h"

/* A QP that stopped at its iteration limit passes for solved in acados, even if it is infeasible.
 * Here it must keep its constraints to this share of their sizes. */
#define QP_TOLERANCE 1e-4

/* Unlike fmax, keeps a NaN. */
static void raise_to(double *largest, double value)
{
    if (value > *largest || isnan(value))
        *largest = value;
}

/* What a result leaves of the hard bounds and the dynamics: in the user's units, and in sizes. */
typedef struct {
    double plain, scaled;
} leftover;

/* A small amount may be the QP solver's own error, which a plan at rest has too. */
static void note_leftover(leftover *most, double amount, double size, double extent)
{
    if (amount > QP_TOLERANCE)
        size = fmin(size, extent);
    if (!(amount <= 0.0))
        *most = (leftover){fmax(most->plain, amount), fmax(most->scaled, amount / size)};
}

/* `violation` is set to the largest, in the user's units. */
ZORO_API int zoro_is_nearly_feasible(zoro_stepper *stepper, const ocp_qp_out *result,
                                     double *violation)
{
    const zoro_link *link = stepper->link;
    zoro_scales *s = &stepper->scales;
    leftover most = {0.0, 0.0};
    double narrowest = INFINITY;

    zoro_find_scales(stepper);
    zoro_find_extents(s, link, result->ux);
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage_bounds *bounds = link->bounds + k;
        const zoro_stage *stage = link->stage + k;
        const double *step = result->ux[k].pa;
        for (int at = 0; at < bounds->count; at++) {
            const double size = zoro_row_size(s, bounds, at);
            const double extent = zoro_row_extent(s, bounds, at);
            const double lower = zoro_room(bounds, 0, at, step);
            const double upper = zoro_room(bounds, 1, at, step);
            if (zoro_slack_of(bounds, at) >= 0 || zoro_is_given_state(bounds, at))
                continue;
            note_leftover(&most, zoro_backoff_at(bounds, 0, at) - lower, size, extent);
            note_leftover(&most, zoro_backoff_at(bounds, 1, at) - upper, size, extent);
            if (lower + upper > size)
                narrowest = fmin(narrowest, (lower + upper) / size);
            else if (lower + upper > 0.0)
                narrowest = 1.0;
        }
        if (k == link->problem.N)
            break;
        zoro_respond(stage, step, link->memory->qp_in->b[k].pa, s->point);
        for (int i = stage[1].nu; i < stage[1].nu + stage[1].nx; i++)
            if (s->size[k + 1][i] > 0.0)
                note_leftover(&most, fabs(s->point[i] - result->ux[k + 1].pa[i]), s->size[k + 1][i],
                              zoro_extents(s, k + 1)[i]);
    }
    *violation = most.plain;
    /* At rest the sizes shrink to nothing, while a QP solver's errors do not. Small ones then count
     * against the span of the narrowest bounds. */
    return most.scaled <=
           QP_TOLERANCE * (most.plain <= QP_TOLERANCE && isfinite(narrowest) ? narrowest : 1.0);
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
