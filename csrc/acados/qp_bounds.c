/* Gets the bounds into the QP of the same iteration.
 *
 * From 0.2.3 on, the feedback phase subtracts the bounds from stored constraint values, so writing
 * them is enough. 0.2.2 stores the difference during preparation. There, every write moves that
 * residual along.
 */
#include <string.h>

#include "link_state.h"

/* acados has no flag for it. Its memory starts as zeros, and either sign of life will do. */
ZORO_API int zoro_link_linearized(zoro_link *link)
{
    double seconds = 0.0;
    if (link->linearized)
        return 1;
    link->config->get(link->config, link->dims, link->solver.mem, "time_lin", &seconds);
    link->linearized = seconds > 0.0;
    for (int k = 0; k < link->problem.N && !link->linearized; k++) {
        const zoro_stage *s = link->stage + k;
        for (int i = 0; i < s->nu + s->nx; i++)
            link->linearized |= BLASFEO_DMATEL(s->BAt, i, 0) != 0.0;
    }
    return link->linearized;
}

/* QP solvers cannot work with a true infinity. NaN stays, for the update to report. */
static double capped(double bound)
{
    return isinf(bound) ? copysign(ZORO_INFINITY, bound) : bound;
}

/* Nor with what is far past acados's infinity, unless it is a value: then the other bound is too.
 */
static void cap_row(double *lower, double *upper)
{
    *lower = *lower < -ZORO_INFINITY && *upper > -ZORO_INFINITY ? -ZORO_INFINITY : capped(*lower);
    *upper = *upper > ZORO_INFINITY && *lower < ZORO_INFINITY ? ZORO_INFINITY : capped(*upper);
}

ZORO_API void zoro_write_bounds(zoro_link *link, int first_stage, int end_stage)
{
    const zoro_target *end = link->target + link->first_target[end_stage];
    for (const zoro_target *t = link->target + link->first_target[first_stage]; t < end; t++) {
        const double bound = *t->from;
#if !ZORO_FEEDBACK_READS_BOUNDS
        /* The test keeps an infinite bound from making its residual NaN. */
        if (bound != *t->to)
            *t->residual += t->sign * (bound - *t->to);
#endif
        *t->to = bound;
    }
}

#if ZORO_FEEDBACK_READS_BOUNDS

ZORO_API void zoro_linearize_constraints(zoro_stage_bounds *bounds, void *dims, void *model,
                                         void *opts, void *memory, void *work)
{
    bounds->original->update_qp_matrices(bounds->original, dims, model, opts, memory, work);
}

ZORO_API void zoro_refresh_residuals(zoro_stage_bounds *bounds)
{
    (void)bounds;
}

ZORO_API void zoro_move_residuals(zoro_stage_bounds *bounds, const double *before)
{
    (void)bounds;
    (void)before;
}

ZORO_API double zoro_constraint_value(const zoro_stage_bounds *bounds, int at)
{
    return ZORO_MEMORY(bounds, constr_eval_no_bounds).pa[at];
}

#else

static double slack_value(const zoro_stage_bounds *bounds, int side, int at)
{
    const int slack = zoro_slack_of(bounds, at), ns = bounds->link->dims->ns[bounds->k];
    const double *slacks = bounds->link->out->ux[bounds->k].pa + bounds->dims.nu + bounds->dims.nx;
    return slack < 0 ? 0.0 : slacks[side * ns + slack];
}

static int is_free(const zoro_stage_bounds *bounds, const double *values, int at)
{
    return values[at] <= -ZORO_INFINITY && values[bounds->count + at] >= ZORO_INFINITY;
}

/* A residual to an infinite bound has lost the value's digits, which a bound that is set before the
 * feedback phase needs. So a free row is linearised with a lower bound of zero. */
ZORO_API void zoro_linearize_constraints(zoro_stage_bounds *bounds, void *dims, void *model,
                                         void *opts, void *memory, void *work)
{
    double *lower = bounds->present, *residual = ZORO_MEMORY(bounds, fun).pa;
    int found = 0;
    for (int at = 0; at < bounds->count; at++)
        if (is_free(bounds, lower, at)) {
            if (!found++)
                memcpy(bounds->before, lower, sizeof(double) * 2 * bounds->count);
            lower[at] = 0.0;
        }
    bounds->original->update_qp_matrices(bounds->original, dims, model, opts, memory, work);
    for (int at = 0; found && at < bounds->count; at++)
        if (is_free(bounds, bounds->before, at)) {
            bounds->free_value[at] = -residual[at] - slack_value(bounds, 0, at);
            residual[at] += lower[at] = bounds->before[at];
        }
}

/* A residual is the violation of its bound, less the slack. The smaller bound has kept more of the
 * value's digits. */
static double value_within(const zoro_stage_bounds *bounds, const double *values, int at)
{
    const double *residual = zoro_stored_residuals(bounds), lower = values[at];
    const double upper = values[bounds->count + at];
    if (is_free(bounds, values, at))
        return bounds->free_value[at];
    if (fabs(lower) <= fabs(upper) || isnan(upper))
        return lower - residual[at] - slack_value(bounds, 0, at);
    return upper + residual[bounds->count + at] + slack_value(bounds, 1, at);
}

/* Bounds may have been set between the linearisation and attaching, unheard. */
ZORO_API void zoro_refresh_residuals(zoro_stage_bounds *bounds)
{
    if (zoro_link_linearized(bounds->link))
        zoro_evaluate_constraints(bounds);
}

/* Evaluating the constraints again would bring in parameters that were set since. */
ZORO_API void zoro_move_residuals(zoro_stage_bounds *bounds, const double *before)
{
    const int count = bounds->count;
    double *residual = zoro_stored_residuals(bounds);
    for (int at = 0; at < count; at++) {
        const double lower = bounds->present[at], upper = bounds->present[count + at];
        if (lower == before[at] && upper == before[count + at])
            continue;
        const double value = bounds->free_value[at] = value_within(bounds, before, at);
        residual[at] = lower - value - slack_value(bounds, 0, at);
        residual[count + at] = value - upper - slack_value(bounds, 1, at);
    }
    for (int i = 2 * count; i < 2 * bounds->link->dims->ni[bounds->k]; i++)
        residual[i] += bounds->present[i] - before[i];
}

ZORO_API double zoro_constraint_value(const zoro_stage_bounds *bounds, int at)
{
    return value_within(bounds, bounds->present, at);
}

#endif

/* Renews a stage's constraint values at the iterate. Their Jacobian goes to `link->discard`, and
 * the QP stays as it is. acados's plain evaluation exits on a model with algebraic states. */
ZORO_API void zoro_evaluate_constraints(zoro_stage_bounds *bounds)
{
    zoro_link *link = bounds->link;
    const int k = bounds->k;
    ocp_nlp_constraints_bgh_opts bgh = {0};
    ocp_nlp_constraints_bgp_opts bgp = {0};
    struct blasfeo_dmat *DCt = ZORO_MEMORY(bounds, DCt), *RSQrq = ZORO_MEMORY(bounds, RSQrq);
    blasfeo_dgecp(bounds->dims.nu + bounds->dims.nx, bounds->dims.ng, DCt, 0, 0, &link->discard, 0,
                  0);
    ZORO_MEMORY(bounds, DCt) = ZORO_MEMORY(bounds, RSQrq) = &link->discard;
    zoro_linearize_constraints(bounds, link->dims->constraints[k], link->in->constraints[k],
                               bounds->dims.phi ? (void *)&bgp : (void *)&bgh,
                               link->memory->constraints[k], zoro_nlp_work(link)->constraints[k]);
    ZORO_MEMORY(bounds, DCt) = DCt;
    ZORO_MEMORY(bounds, RSQrq) = RSQrq;
    if (!ZORO_FEEDBACK_READS_BOUNDS)
        memcpy(link->memory->ineq_fun[k].pa, ZORO_MEMORY(bounds, fun).pa,
               sizeof(double) * 2 * link->dims->ni[k]);
}

/* From the linearisation point to the nominal bound; negative past it. */
ZORO_API double zoro_distance_to_bound(const zoro_stage_bounds *bounds, int side, int at)
{
    const double value = zoro_constraint_value(bounds, at);
    return side ? capped(bounds->nominal[bounds->count + at]) - value
                : value - capped(bounds->nominal[at]);
}

/* Takes the solver's bounds as nominal, and tightens them by the present backoffs. `before` has
 * the bounds that the stored residuals belong to. */
ZORO_API void zoro_take_bounds(zoro_stage_bounds *bounds, const double *before)
{
    zoro_link *link = bounds->link;
    double *present = bounds->present;

    memcpy(bounds->nominal, present, sizeof(double) * 2 * bounds->count);
    for (int at = 0; at < bounds->count; at++)
        cap_row(present + at, present + bounds->count + at);
    for (int row = link->rows->first[bounds->k]; row < link->rows->first[bounds->k + 1]; row++) {
        const int at = link->position[row];
        zoro_set_nominal(link->tube, row, present[at], present[bounds->count + at],
                         zoro_slack_of(bounds, at) >= 0);
        if (link->stale)
            continue;
        present[at] = link->rows->bound[0][row];
        present[bounds->count + at] = link->rows->bound[1][row];
    }
    link->edited = 1;
    if (!link->moved)
        zoro_move_residuals(bounds, before);
}

ZORO_API void zoro_link_measure(zoro_link *link)
{
    for (int k = 0; k <= link->problem.N; k++)
        for (int row = link->rows->first[k]; row < link->rows->first[k + 1]; row++)
            for (int side = 0; side < 2; side++)
                link->rows->distance[side][row] =
                    zoro_distance_to_bound(link->bounds + k, side, link->position[row]);
}
