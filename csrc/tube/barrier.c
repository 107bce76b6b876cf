/* The weight that a barrier gives each row in the Riccati pass. */
#include "state.h"

/* Smaller distances and backoffs count as a floor, which keeps the weights finite and positive. It
 * is USUAL_FLOOR, as far as that lies between these shares of the constraint's extent. */
#define USUAL_FLOOR 1e-4
#define LEAST_SHARE 1e-6
#define MOST_SHARE 1e-3
#define LOWEST_FLOOR 1e-10 /* a backoff that the barrier drives to zero would take it along */
/* So many floors stand in for the last backoff in the first update: usually 0.01, as in acados. */
#define FIRST_BACKOFF 100.0

/* How large a row's values are, by what its barrier sees. */
static double extent_of(const zoro_tube *tube, int row)
{
    double nearest = INFINITY, backoff = 0.0;
    for (int side = 0; side < 2; side++)
        if (tube->sides.active[side][row] != 0.0) {
            const double d = fabs(tube->rows.distance[side][row]);
            nearest = d < nearest ? d : nearest;
            backoff += tube->now.updates ? 10.0 * tube->sides.backoff[side][row] : 0.0;
        }
    return nearest > backoff && nearest < INFINITY ? nearest : backoff;
}

/* Gives `to` the extents of the same constraints at the stage `from`, where those are larger. The
 * rows of the controls come first, and the last stage lacks them, so rows match from the end. */
static void pass_extents(zoro_tube *tube, int from, int to)
{
    const zoro_stage *a = tube->problem->stage + from, *b = tube->problem->stage + to;
    const double *known = tube->row_extent + tube->rows.first[from + 1];
    double *extent = tube->row_extent + tube->rows.first[to + 1];
    for (int r = 1; r <= a->rows && r <= b->rows; r++)
        if (a->row[a->rows - r].gradient - a->nu == b->row[b->rows - r].gradient - b->nu &&
            known[-r] > extent[-r])
            extent[-r] = known[-r];
}

/* Before the weights of an update. */
ZORO_API void zoro_measure_extents(zoro_tube *tube)
{
    for (int row = 0; row < tube->rows.count; row++)
        tube->row_extent[row] = extent_of(tube, row);
    for (int k = 1; k < tube->problem->N; k++)
        pass_extents(tube, k, k + 1);
    for (int k = tube->problem->N; k > 1; k--)
        pass_extents(tube, k, k - 1);
}

static double at_least(double least, double value)
{
    return value > least ? value : least;
}

static double barrier_floor(const zoro_tube *tube, int row)
{
    const double extent = tube->row_extent[row];
    if (MOST_SHARE * extent >= USUAL_FLOOR)
        return at_least(USUAL_FLOOR, LEAST_SHARE * extent);

    /* A plan that rests on its bound says nothing about the units. The room or a backoff does. */
    const double room = tube->sides.nominal[1][row] - tube->sides.nominal[0][row];
    const int has_room = room > 0.0 && room < 0.5 * ZORO_INFINITY;
    if (!has_room &&
        !(tube->now.updates && tube->sides.backoff[0][row] + tube->sides.backoff[1][row] > 0.0))
        return USUAL_FLOOR;
    const double least = MOST_SHARE * at_least(extent, has_room ? room : 0.0);
    return least < USUAL_FLOOR ? at_least(LOWEST_FLOOR, least) : USUAL_FLOOR;
}

ZORO_API double zoro_barrier_weight(const zoro_tube *tube, int row)
{
    const double least = barrier_floor(tube, row);
    double weight = 0.0;
    for (int side = 0; side < 2; side++) {
        if (tube->sides.active[side][row] == 0.0)
            continue;
        const double d = at_least(least, tube->rows.distance[side][row]);
        const double last =
            tube->now.updates ? tube->sides.backoff[side][row] : FIRST_BACKOFF * least;
        const zoro_value *each = &tube->now.input[ZORO_TAU];
        const double tau =
            each->trivial ? tube->now.tau : each->data[side * tube->rows.count + row];
        weight += tau / (d * (tube->now.barrier == 1 ? d : 2.0 * at_least(least, last)));
    }
    return weight;
}
