/* From standard deviations to bounds. Always from the nominal ones, so nothing accumulates. */
#include <float.h>

#include "state.h"

ZORO_API void zoro_point_sides(zoro_tube *tube)
{
    const double *fixed = tube->fixed ? tube->fixed : tube->now.input[ZORO_EXTRA].data;
    for (int side = 0; side < 2; side++) {
        tube->sides.gamma[side] = tube->now.input[ZORO_GAMMA].data + side * tube->rows.count;
        tube->sides.extra[side] = fixed + side * tube->rows.count;
    }
}

/* They are added when they are set, so that an update reads one array. */
ZORO_API void zoro_sum_fixed(zoro_tube *tube, int first, int count)
{
    const zoro_value *own = tube->now.input + ZORO_EXTRA;
    const zoro_value *extra = tube->now.input + ZORO_EXTRA_BACKOFF;
    for (int i = first; tube->fixed && i < first + count; i++)
        tube->fixed[i] = own->data[i] + (extra->trivial ? 0.0 : extra->data[i]);
}

/* What the random noise asks of one side. */
ZORO_API double zoro_random_backoff(const zoro_tube *tube, int row, int side)
{
    const double shift = tube->now.shift ? tube->now.shift[row] : 0.0;
    const double wanted =
        tube->sides.gamma[side][row] * tube->now.deviation[row] + (side ? shift : -shift);
    return wanted < 0.0 ? 0.0 * wanted : wanted; /* minus infinity must not pass for zero */
}

/* The kernel's `tighten` knows of deviations alone. */
static int has_deviations_alone(const zoro_tube *tube)
{
    return !tube->now.shift && !tube->now.worst && !tube->now.reach;
}

/* What the bounded disturbance and the bounded parameters ask of one side. */
static double worst_backoff(const zoro_tube *tube, int row, int side)
{
    return (tube->now.worst ? tube->now.worst[row] : 0.0) +
           (tube->now.reach ? tube->now.reach[side * tube->rows.count + row] : 0.0);
}

static int tighten_whole_row(const zoro_tube *tube, int row)
{
    const zoro_sides *s = &tube->sides;
    if (has_deviations_alone(tube))
        return zoro_tighten_row(row, tube->now.deviation[row], s);
    for (int side = 0; side < 2; side++)
        s->backoff[side][row] =
            s->active[side][row] * (zoro_random_backoff(tube, row, side) +
                                    worst_backoff(tube, row, side) + s->extra[side][row]);
    s->bound[0][row] = s->nominal[0][row] + s->backoff[0][row];
    s->bound[1][row] = s->nominal[1][row] - s->backoff[1][row];
    return s->bound[0][row] - s->bound[1][row] <= s->overlap[row];
}

/* Returns whether the row is in order. Bounds that meet share the room as their backoffs do: in
 * the middle if those are equal, and never outside the nominal bounds. */
ZORO_API int zoro_retighten_row(zoro_tube *tube, int row)
{
    const zoro_sides *s = &tube->sides;
    tube->met[row] = 0;
    if (tighten_whole_row(tube, row))
        return 1;

    const double lower = s->nominal[0][row], upper = s->nominal[1][row];
    const double wanted = s->backoff[0][row] + s->backoff[1][row];
    if (!tube->options.meet || !isfinite(wanted) || !(lower <= upper))
        return 0;
    const double share = s->backoff[0][row] / wanted;
    const double point = fmax(lower, fmin(upper, (1.0 - share) * lower + share * upper));
    s->bound[0][row] = s->bound[1][row] = point;
    s->backoff[0][row] = point - lower;
    s->backoff[1][row] = upper - point;
    tube->any_met = tube->met[row] = 1;
    return 1;
}

ZORO_API void zoro_set_nominal(zoro_tube *tube, int row, double lower, double upper, int soft)
{
    const zoro_sides *s = &tube->sides;
    const zoro_row *r = tube->row[row];
    const int idle = (lower == upper || lower <= r->least ? ZORO_LOWER : 0) |
                     (lower == upper || upper >= r->most ? ZORO_UPPER : 0);
    const int sides = r->sides & ~((r->sides & ZORO_UNLESS_IDLE(idle)) >> 2);
    s->nominal[0][row] = lower;
    s->nominal[1][row] = upper;
    s->active[0][row] = sides & ZORO_LOWER && lower > -ZORO_INFINITY;
    s->active[1][row] = sides & ZORO_UPPER && upper < ZORO_INFINITY;
    s->overlap[row] = soft ? DBL_MAX : 0.0;
    zoro_retighten_row(tube, row);
}

static int has_numbers(const zoro_tube *tube, int row)
{
    return isfinite(tube->sides.bound[0][row] - tube->sides.bound[1][row]);
}

static zoro_status explain_row(zoro_tube *tube, int k, int row)
{
    const zoro_sides *s = &tube->sides;
    const double wanted = s->backoff[0][row] + s->backoff[1][row];
    const double room = s->nominal[1][row] - s->nominal[0][row];

    if (isnan(room))
        return zoro_fail(tube, ZORO_BAD_BOUND, k, row, -1);
    if (!isfinite(wanted)) {
        const zoro_status cause = zoro_check_linearization(tube, k);
        return cause ? cause : zoro_fail(tube, ZORO_OVERFLOW, k, row, -1);
    }
    tube->fault = (zoro_fault){k, row, -1, wanted, room};
    return ZORO_CROSSED;
}

ZORO_API zoro_status zoro_tighten(zoro_tube *tube)
{
    const int *first = tube->rows.first;
    if (has_deviations_alone(tube) && !tube->any_met &&
        !tube->kernel->tighten(tube->rows.count, tube->now.deviation, &tube->sides))
        return ZORO_OK;

    /* Recovery goes on after a crossing, so the later rows need their backoffs too. */
    zoro_status status = ZORO_OK;
    tube->any_met = 0;
    for (int k = 0; k <= tube->problem->N; k++)
        for (int row = first[k]; row < first[k + 1]; row++)
            if (!zoro_retighten_row(tube, row) && (!status || !has_numbers(tube, row)) &&
                (status = explain_row(tube, k, row)) != ZORO_CROSSED)
                return status;
    return status;
}
