/* Looks for the likely cause of a failed QP, while its data are still there. */
#include "iteration.h"

#define BROKEN_BY 1e-7

/* The first stage whose dynamics, cost or constraints are not finite, or -1. */
ZORO_API int zoro_stage_without_model(const zoro_link *link)
{
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage *s = link->stage + k;
        const int nv = s->nu + s->nx, next = k < link->problem.N ? s[1].nx : 0;
        int finite = zoro_all_finite(nv, link->memory->cost_grad[k].pa) &&
                     matrix_is_finite(link->memory->qp_in->RSQrq + k, nv, nv, 1) &&
                     matrix_is_finite(s->DCt, nv, s->linear + s->nonlinear, 0);
        if (next)
            finite = finite && zoro_all_finite(next, link->memory->dyn_fun[k].pa) &&
                     matrix_is_finite(s->BAt, nv, next, 0);
        for (int at = 0; at < link->bounds[k].count; at++)
            finite = finite && isfinite(zoro_distance_to_bound(link->bounds + k, 0, at));
        if (!finite)
            return k;
    }
    return -1;
}

/* How a constraint changes from the stage's planned state to x0. NaN if the control has a say. */
static double change_at_state(const zoro_stage_bounds *bounds, int at, const double *x0)
{
    const zoro_stage *s = bounds->link->stage + bounds->k;
    double change = 0.0;
    for (int i = 0; i < s->nu + s->nx; i++) {
        const double slope = zoro_slope(bounds, s->DCt, at, i);
        if (slope != 0.0)
            change += i < s->nu ? NAN : slope * (x0[i - s->nu] - s->ux[i]);
    }
    return change;
}

/* The hard bound of this stage that x0 breaks most. */
static void find_broken_bound(const zoro_stage_bounds *bounds, const double *x0,
                              zoro_qp_fault *fault)
{
    for (int at = bounds->k ? 0 : bounds->dims.nbu + bounds->dims.nbx; at < bounds->count; at++) {
        const double change = change_at_state(bounds, at, x0);
        for (int side = 0; side < 2 && zoro_slack_of(bounds, at) < 0; side++) {
            const double excess =
                (side ? change : -change) - zoro_distance_to_bound(bounds, side, at);
            if (excess > fmax(fault->excess, BROKEN_BY)) {
                fault->suspect = ZORO_SUSPECT_STATE;
                fault->stage = bounds->k;
                fault->position = at;
                fault->side = side;
                fault->excess = excess;
            }
        }
    }
}

/* acados starts with the same state at every stage, and no controls. */
static int is_default_guess(const zoro_link *link, const double *x0)
{
    const zoro_stage *first = link->stage, *last = first + link->problem.N;
    const size_t size = sizeof(double) * first->nx;
    return last->nx == first->nx && !memcmp(first->ux + first->nu, last->ux, size) &&
           memcmp(last->ux, x0, size);
}

ZORO_API void zoro_diagnose(zoro_stepper *stepper)
{
    const zoro_link *link = stepper->link;
    zoro_qp_fault *fault = &stepper->report.qp;

    for (int row = 0; row < link->rows->count; row++)
        fault->tightened |= link->rows->backoff[0][row] + link->rows->backoff[1][row] > 0.0;
    if ((fault->stage = zoro_stage_without_model(link)) >= 0) {
        fault->suspect = ZORO_SUSPECT_MODEL;
        return;
    }
    zoro_first_state(link, stepper->state);
    for (int k = 0; k < 2 && !fault->suspect; k++)
        if (link->stage[k].nx == link->stage->nx)
            find_broken_bound(link->bounds + k, stepper->state, fault);
    fault->unguessed = !stepper->has_plan && is_default_guess(link, stepper->state);
}
