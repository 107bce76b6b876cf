/* How far each variable is likely to move in this QP.
 *
 * The regulator's own step is the first guess, the path. Each control is then pushed as hard as it
 * takes to mend the path's worst violation, or as its bounds allow, and the states' response is
 * added. Every size so found changes with the user's units exactly as its variable does.
 */
#include "iteration.h"

/* Stages with the same dimensions share their sizes, so that a violation weighs alike at each. */
static int continues_phase(const zoro_link *link, int k)
{
    const zoro_stage *s = link->stage + k;
    return k && s->nx == s[-1].nx && (s->nu == s[-1].nu || k == link->problem.N);
}

ZORO_API void zoro_lay_out_scales(zoro_scales *s, const zoro_link *link, zoro_arena *arena)
{
    const double stages = link->problem.N + 1.0;
    s->stride = zoro_most_variables(link);
    s->path = ZORO_TAKE(arena, double, stages * s->stride);
    s->sizes = ZORO_TAKE(arena, double, stages * s->stride);
    s->amplitude = ZORO_TAKE(arena, double, stages * s->stride);
    s->extent = ZORO_TAKE(arena, double, stages * s->stride);
    s->point = ZORO_TAKE(arena, double, 2.0 * s->stride);
    s->size = ZORO_TAKE(arena, double *, stages);
    for (int k = 0; s->size && k <= link->problem.N; k++)
        s->size[k] = continues_phase(link, k)
                         ? s->size[k - 1] + link->stage[k - 1].nu - link->stage[k].nu
                         : s->sizes + (size_t)k * s->stride;
}

ZORO_API double zoro_room(const zoro_stage_bounds *bounds, int side, int at, const double *step)
{
    const zoro_stage *s = bounds->link->stage + bounds->k;
    const int boxes = bounds->dims.nbu + bounds->dims.nbx;
    double change = at < boxes ? step[ZORO_MODEL(bounds, idxb)[at]] : 0.0;

    if (!zoro_is_bounded(bounds, side, at))
        return INFINITY;
    for (int i = 0; at >= boxes && i < s->nu + s->nx; i++)
        change += BLASFEO_DMATEL(s->DCt, i, at - boxes) * step[i];
    return zoro_distance_to_bound(bounds, side, at) + (side ? -change : change);
}

ZORO_API double zoro_backoff_at(const zoro_stage_bounds *bounds, int side, int at)
{
    const zoro_link *link = bounds->link;
    int low = link->rows->first[bounds->k], high = link->rows->first[bounds->k + 1];
    while (low < high) {
        const int row = (low + high) / 2;
        if (link->position[row] == at)
            return link->rows->backoff[side][row];
        if (link->position[row] < at)
            low = row + 1;
        else
            high = row;
    }
    return 0.0;
}

/* How far a bound's value can move, if each of (u, x) moves this far. */
static double movement_of_row(const zoro_stage_bounds *bounds, int at, const double *movement)
{
    const zoro_stage *stage = bounds->link->stage + bounds->k;
    const int boxes = bounds->dims.nbu + bounds->dims.nbx;
    double sum = at < boxes ? movement[ZORO_MODEL(bounds, idxb)[at]] : 0.0;
    for (int i = 0; at >= boxes && i < stage->nu + stage->nx; i++)
        sum += fabs(BLASFEO_DMATEL(stage->DCt, i, at - boxes)) * movement[i];
    return sum;
}

ZORO_API double zoro_row_size(const zoro_scales *s, const zoro_stage_bounds *bounds, int at)
{
    return movement_of_row(bounds, at, s->size[bounds->k]);
}

ZORO_API double zoro_row_extent(const zoro_scales *s, const zoro_stage_bounds *bounds, int at)
{
    return fmax(movement_of_row(bounds, at, zoro_extents(s, bounds->k)),
                zoro_backoff_at(bounds, 0, at) + zoro_backoff_at(bounds, 1, at));
}

ZORO_API void zoro_find_extents(zoro_scales *s, const zoro_link *link,
                                const struct blasfeo_dvec *steps)
{
    memset(s->extent, 0, sizeof(double) * (link->problem.N + 1) * s->stride);
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage *stage = link->stage + k;
        double *extent = zoro_extents(s, k);
        for (int i = 0; i < stage->nu + stage->nx; i++) {
            if (continues_phase(link, k)) {
                const int before = i + stage[-1].nu - stage->nu;
                extent[i] += fabs(stage->ux[i] - stage[-1].ux[before] + steps[k].pa[i] -
                                  steps[k - 1].pa[before]);
            }
            extent[i] = fmax(extent[i], fabs(steps[k].pa[i]));
        }
    }
}

/* Whether this is a bound that fixes one of the first states. */
ZORO_API int zoro_is_given_state(const zoro_stage_bounds *bounds, int at)
{
    return !bounds->k && at >= bounds->dims.nbu && at < bounds->dims.nbu + bounds->dims.nbx &&
           bounds->nominal[at] == bounds->nominal[bounds->count + at] &&
           zoro_slack_of(bounds, at) < 0;
}

/* Fills in the controls of `ux`. With `whole`, the law's constant part counts. */
static void steer(const zoro_regulator *r, const zoro_stage *s, int k, int whole, double *ux)
{
    const double *law = zoro_law(r, k);
    for (int u = 0; u < s->nu; u++, law += s->nx + 1) {
        ux[u] = whole ? -law[s->nx] : 0.0;
        for (int i = 0; i < s->nx; i++)
            ux[u] -= law[i] * ux[s->nu + i];
    }
}

ZORO_API void zoro_respond(const zoro_stage *s, const double *ux, const double *gap, double *next)
{
    for (int j = 0; j < s[1].nx; j++) {
        double sum = gap ? gap[j] : 0.0;
        for (int i = 0; i < s->nu + s->nx; i++)
            sum += BLASFEO_DMATEL(s->BAt, i, j) * ux[i];
        next[s[1].nu + j] = sum;
    }
}

static void step_into_boxes(const zoro_stage_bounds *bounds, int first, int end, double *step)
{
    for (int at = first; at < end; at++) {
        double *variable = step + ZORO_MODEL(bounds, idxb)[at];
        *variable = fmin(fmax(*variable, -zoro_distance_to_bound(bounds, 0, at)),
                         zoro_distance_to_bound(bounds, 1, at));
    }
}

static void find_path(zoro_scales *s, zoro_regulator *r, const zoro_link *link)
{
    double factor;
    const ocp_qp_in *qp = zoro_final_qp(link, &factor);
    const zoro_dims first = link->bounds->dims;

    zoro_regulate(r, link, &(zoro_quadratic){qp->BAbt, qp->RSQrq, qp->b, qp->rqz}, 1);
    memset(s->path, 0, sizeof(double) * s->stride);
    step_into_boxes(link->bounds, first.nbu, first.nbu + first.nbx, s->path);
    for (int k = 0; k < link->problem.N; k++) {
        steer(r, link->stage + k, k, 1, zoro_path(s, k));
        step_into_boxes(link->bounds + k, 0, link->bounds[k].dims.nbu, zoro_path(s, k));
        zoro_respond(link->stage + k, zoro_path(s, k), qp->b[k].pa, zoro_path(s, k + 1));
    }
}

static void cover(double *size, int count, const double *step)
{
    for (int i = 0; i < count; i++)
        size[i] = fabs(step[i]) > size[i] ? fabs(step[i]) : size[i];
}

/* The amplitudes of a stage's phase. Those of states are for free first states. */
static double *amplitudes(const zoro_scales *s, int k)
{
    return s->amplitude + (s->size[k] - s->sizes);
}

/* Pushes one control steadily under the regulator, or with -1 sets off one of the first states. */
static void cover_response(zoro_scales *s, const zoro_regulator *r, const zoro_link *link,
                           int control, int state)
{
    double *ux = memset(s->point, 0, sizeof(double) * s->stride), *next = ux + s->stride;
    if (control < 0)
        ux[state] = amplitudes(s, 0)[state];
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage *stage = link->stage + k;
        steer(r, stage, k, 0, ux);
        if (control >= 0 && control < stage->nu)
            ux[control] += amplitudes(s, k)[control];
        cover(s->size[k], stage->nu + stage->nx, ux);
        if (k < link->problem.N) {
            zoro_respond(stage, ux, NULL, next);
            memcpy(ux, next, sizeof(double) * s->stride);
        }
    }
}

static void cover_responses(zoro_scales *s, const zoro_regulator *r, const zoro_link *link)
{
    memset(s->sizes, 0, sizeof(double) * (link->problem.N + 1) * s->stride);
    for (int control = 0; control < r->nu; control++)
        cover_response(s, r, link, control, 0);
    for (int i = link->stage->nu; i < link->stage->nu + link->stage->nx; i++)
        if (amplitudes(s, 0)[i] > 0.0)
            cover_response(s, r, link, -1, i);
}

/* The span that a stage's hard bounds on the controls, or on the first states, leave a variable. */
static double span_of(const zoro_stage_bounds *bounds, int i)
{
    const struct blasfeo_dmat *DCt = bounds->link->stage[bounds->k].DCt;
    double span = INFINITY;
    for (int at = 0; at < bounds->count; at++) {
        const double slope = fabs(zoro_slope(bounds, DCt, at, i));
        if (slope > 0.0 && zoro_is_bounded(bounds, 0, at) && zoro_is_bounded(bounds, 1, at) &&
            zoro_slack_of(bounds, at) < 0 &&
            (at < bounds->dims.nbu + bounds->dims.nbx || zoro_limits_controls(bounds, DCt, at)))
            span = fmin(span, (bounds->nominal[bounds->count + at] - bounds->nominal[at]) / slope);
    }
    return span;
}

/* Each is the change that costs effort^2 / 2. With `capped` it stays within the variable's span,
 * which is all that there is to go by where a change costs nothing. */
static void choose_amplitudes(zoro_scales *s, const zoro_regulator *r, const zoro_link *link,
                              double effort, int capped)
{
    memset(s->amplitude, 0, sizeof(double) * (link->problem.N + 1) * s->stride);
    for (int k = 0, first = 0; k < link->problem.N; k++) {
        first = continues_phase(link, k) ? first : k;
        for (int i = 0; i < link->stage[k].nu + (k ? 0 : link->stage->nx); i++) {
            const double curvature = r->curvature[(size_t)first * r->nv + i];
            const double span =
                capped || i >= link->stage[k].nu ? span_of(link->bounds + k, i) : INFINITY;
            const double amplitude = curvature > 0.0 ? fmin(effort / sqrt(curvature), span)
                                     : !capped       ? 0.0
                                     : isinf(span)   ? 1.0
                                                     : span;
            amplitudes(s, k)[i] = fmax(amplitudes(s, k)[i], amplitude);
        }
    }
}

/* While the sizes are those of a unit effort: the most that the path or one of its bounds takes. */
static double effort_needed(const zoro_scales *s, const zoro_link *link)
{
    double effort = 0.0;
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage_bounds *bounds = link->bounds + k;
        for (int u = 0; u < bounds->dims.nu; u++)
            if (s->size[k][u] > 0.0)
                effort = fmax(effort, fabs(zoro_path(s, k)[u]) / s->size[k][u]);
        for (int at = 0; at < bounds->count; at++) {
            const double size = zoro_row_size(s, bounds, at);
            for (int side = 0; side < 2 && size > 0.0; side++) {
                const double past = fmax(-zoro_room(bounds, side, at, zoro_path(s, k)), 0.0);
                effort = fmax(effort, (zoro_backoff_at(bounds, side, at) + past) / size);
            }
        }
    }
    return effort > 0.0 ? effort : 1.0;
}

ZORO_API void zoro_find_scales(zoro_stepper *stepper)
{
    zoro_scales *s = &stepper->scales;
    const zoro_regulator *r = &stepper->regulator;
    const zoro_link *link = stepper->link;

    find_path(s, &stepper->regulator, link);
    if (stepper->keeps_sizes)
        return;
    choose_amplitudes(s, r, link, 1.0, 0);
    cover_responses(s, r, link);
    choose_amplitudes(s, r, link, effort_needed(s, link), 1);
    cover_responses(s, r, link);
    for (int k = 0; k <= link->problem.N; k++)
        cover(s->size[k], link->stage[k].nu + link->stage[k].nx, zoro_path(s, k));
}
