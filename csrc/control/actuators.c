/* The bounds that never give way: those on the controls alone, and those that the user has named.
 */
#include <float.h>
#include <stdlib.h>

#include "iteration.h"

#define PROJECTIONS 100

/* The stage's `DCt` tells by its zeros. */
ZORO_API int zoro_limits_controls(const zoro_stage_bounds *bounds, const struct blasfeo_dmat *DCt,
                                  int at)
{
    const zoro_dims d = bounds->dims;
    if (at < d.nbu + d.nbx)
        return at < d.nbu;
    for (int i = d.nu; i < d.nu + d.nx; i++)
        if (BLASFEO_DMATEL(DCt, i, at - d.nbu - d.nbx) != 0.0)
            return 0;
    for (int i = 0; i < d.nu; i++)
        if (BLASFEO_DMATEL(DCt, i, at - d.nbu - d.nbx) != 0.0)
            return 1;
    return 0;
}

static char *never_relaxed(const zoro_stepper *stepper, int k, int side, int at)
{
    return stepper->never_relaxed + (2 * (size_t)k + side) * stepper->most_bounds + at;
}

ZORO_API int zoro_is_never_relaxed(const zoro_stepper *stepper, int k, int side, int at)
{
    return *never_relaxed(stepper, k, side, at);
}

/* A box bound's twin at another stage is on the same variable. Any other has the same position,
 * in a vector of the same length. Returns its place among that stage's bounds, or -1. */
static int twin_of(const zoro_link *link, int k, int other, const char *name, int position)
{
    const zoro_stage_bounds *here = link->bounds + k, *there = link->bounds + other;
    const zoro_field from = zoro_find_field(link, k, name), to = zoro_find_field(link, other, name);
    if (name[1] != 'b')
        return from.count == to.count ? to.start + position : -1;
    const int of_state = name[2] == 'x';
    const int variable = ZORO_MODEL(here, idxb)[from.start + position] - of_state * here->dims.nu;
    for (int at = to.start; at < to.start + to.count; at++)
        if (ZORO_MODEL(there, idxb)[at] - of_state * there->dims.nu == variable)
            return at;
    return -1;
}

ZORO_API zoro_status zoro_stepper_never_relax(zoro_stepper *stepper, int stage, const char *name,
                                              int position)
{
    const zoro_link *link = stepper->link;
    const zoro_field field = zoro_find_field(link, stage, name);
    const int N = link->problem.N;

    if (position < 0 || position >= field.count)
        return ZORO_BAD_ARGUMENT;
    stepper->any_never_relaxed =
        *never_relaxed(stepper, stage, field.side, field.start + position) = 1;
    for (int end = 0; end <= N && stage > 0 && stage < N; end += N) {
        const int at = abs(end - stage) == 1 ? twin_of(link, stage, end, name, position) : -1;
        if (at >= 0)
            *never_relaxed(stepper, end, field.side, at) = 1;
    }
    return ZORO_OK;
}

/* ---- The control that is applied ---- */

/* Moves u0 by Newton's step for a bound that it passes. The step is the cheapest by the cost's
 * weights, among the controls that are free to make it. Returns whether u0 has changed. */
static int push_inside(const zoro_stepper *stepper, const double *slope, double past, double *u0)
{
    const zoro_link *link = stepper->link;
    const int nu = link->stage->nu;
    double *direction = stepper->projection + nu, effect = 0.0;
    int moved = 0;

    for (int i = 0; i < nu; i++) {
        const double weight = BLASFEO_DMATEL(stepper->good_plan.hessian, i, i);
        double end = copysign(DBL_MAX, -slope[i]);
        zoro_clip(link, 0, i, 1, &end);
        direction[i] = end == u0[i] ? 0.0 : -slope[i] / (weight > 0.0 ? weight : 1.0);
        effect -= direction[i] * slope[i];
    }
    for (int i = 0; i < nu && effect > 0.0 && isfinite(past / effect); i++) {
        double u = u0[i] + past / effect * direction[i];
        zoro_clip(link, 0, i, 1, &u);
        moved |= u != u0[i];
        u0[i] = u;
    }
    return moved;
}

/* The state after the first step, by the linearisation of the last good plan. */
static void predict_by_good_plan(const zoro_stepper *stepper, const double *ux, double *x_next)
{
    const zoro_good_plan *plan = &stepper->good_plan;
    const zoro_stage *s = stepper->link->stage;
    for (int j = 0; j < s[1].nx; j++) {
        x_next[j] = plan->ux[plan->stride + s[1].nu + j];
        for (int i = 0; i < s->nu + s->nx; i++)
            x_next[j] += BLASFEO_DMATEL(plan->BAt, i, j) * (ux[i] - plan->ux[i]);
    }
}

/* Fills in a bound's derivative by u0. Returns 0 if a later control has a say as well. */
static int find_slope(const zoro_stepper *stepper, const zoro_stage_bounds *bounds, int at,
                      double *slope)
{
    const zoro_link *link = stepper->link;
    const int nu = bounds->dims.nu;
    for (int i = 0; i < link->stage->nu; i++) {
        slope[i] = bounds->k ? 0.0 : zoro_slope(bounds, &link->discard, at, i);
        for (int j = 0; bounds->k && j < bounds->dims.nx; j++)
            slope[i] += BLASFEO_DMATEL(stepper->good_plan.BAt, i, j) *
                        zoro_slope(bounds, &link->discard, at, nu + j);
    }
    for (int i = 0; bounds->k && i < nu; i++)
        if (zoro_slope(bounds, &link->discard, at, i) != 0.0)
            return 0;
    return 1;
}

/* Mends the first firm bound, from `*turn` on, that the stage's point in the iterate passes. Those
 * of `never_relax` count if `named`. */
static int mend_a_bound(zoro_stepper *stepper, zoro_stage_bounds *bounds, int named, int *turn,
                        double *u0)
{
    double *slope = stepper->projection;
    zoro_evaluate_constraints(bounds);
    for (int i = 0; i < 2 * bounds->count; i++) {
        const int place = (*turn + i) % (2 * bounds->count), at = place / 2, side = place % 2;
        const double past = -zoro_distance_to_bound(bounds, side, at);
        const int firm = (named && zoro_is_never_relaxed(stepper, bounds->k, side, at)) ||
                         (!bounds->k && zoro_slack_of(bounds, at) < 0 &&
                          zoro_limits_controls(bounds, &stepper->link->discard, at));
        if (!firm || !(past > 0.0) || !find_slope(stepper, bounds, at, slope))
            continue;
        for (int u = 0; !side && u < stepper->link->stage->nu; u++)
            slope[u] = -slope[u];
        if (push_inside(stepper, slope, past, u0)) {
            *turn = place + 1;
            return 1;
        }
    }
    return 0;
}

static int mend_stage(zoro_stepper *stepper, int k, const double *x, int named, int *turn,
                      double *u0)
{
    zoro_link *link = stepper->link;
    const int nu = link->stage->nu, nv = nu + link->stage->nx;
    const size_t bytes = sizeof(double) * (link->stage[k].nu + link->stage[k].nx);
    double *ux = stepper->scales.point, *iterate = link->out->ux[k].pa;
    double *saved = memcpy(ux + stepper->scales.stride, iterate, bytes);

    for (int i = 0; i < nv; i++)
        ux[i] = i < nu ? u0[i] : x[i - nu];
    if (k)
        predict_by_good_plan(stepper, ux, iterate + link->stage[1].nu);
    else
        memcpy(iterate, ux, bytes);
    const int moved = mend_a_bound(stepper, link->bounds + k, named, turn, u0);
    memcpy(iterate, saved, bytes);
    return moved;
}

/* By the last linearisation. A derivative may be zero there, or not finite. */
static int may_limit_controls(const zoro_stage *s)
{
    for (int column = 0; column < s->linear + s->nonlinear; column++) {
        int of_state = 0;
        for (int i = s->nu; i < s->nu + s->nx; i++)
            of_state |= fabs(BLASFEO_DMATEL(s->DCt, i, column)) > 0.0;
        if (!of_state)
            return 1;
    }
    return 0;
}

/* A QP keeps bounds only to its tolerance, and only as they are linearised. This moves u0 within
 * the firm bounds themselves at the state x. The fallback has to look at those of the next stage
 * too. */
ZORO_API void zoro_limit_control(zoro_stepper *stepper, const double *x, zoro_outcome outcome,
                                 double *u0)
{
    const int named = stepper->any_never_relaxed && outcome != ZORO_SOLVED;
    const int here = named || may_limit_controls(stepper->link->stage);
    int turns[2] = {0, 0};

    zoro_clip(stepper->link, 0, 0, stepper->link->stage->nu, u0);
    /* Where the two conflict, the first stage has the last word. */
    for (int ahead = named && outcome == ZORO_FALLBACK && stepper->has_plan; ahead >= 0; ahead--)
        for (int i = 0, moved = here; i < PROJECTIONS && moved; i++) {
            moved = ahead && mend_stage(stepper, 1, x, named, turns + 1, u0);
            moved |= mend_stage(stepper, 0, x, named, turns, u0);
        }
}
