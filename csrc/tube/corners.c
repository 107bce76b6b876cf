/* How far bounded parameters move each row: rollouts of the nonlinear model at their corners.
 *
 * An iterate has gaps between its stages, so a rollout follows a corner's offset d from the plan:
 *
 *     d+ = f(x + d, u - K d, p + theta) - f(x, u, p)
 *
 * With a sensor, the feedback sees the offset s of an estimate, whose filter knows nothing of
 * theta:
 *
 *     s+ = s' + L (y(x+ + d+, p + theta) - y(x+ + s', p)),   s' = f(x + s, u - K s, p) - f(x, u, p)
 *
 * All of these are samples of one call. Lane 0 is the plan, the corners follow it, and their
 * estimates follow those. Each array has one row per variable and one column per lane.
 */
#include "state.h"

static zoro_interval interval_at(const zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_ranges *ranges = zoro_ranges_of(tube);
    const zoro_stage_programs *model = ranges->stage[k];
    return (zoro_interval){.scheme = s->scheme,
                           .dt = *s->dt,
                           .nx = s->nx,
                           .held = s->nu + ranges->parameters,
                           .f = model->f,
                           .jacobian = model->jacobian,
                           .entry_row = model->entry_row,
                           .entry_column = model->entry_column,
                           .p = s->p,
                           .guess = tube->corners.guess};
}

static double largest_work(const zoro_tube *tube)
{
    double bytes = 0.0;
    for (int k = 0; k <= tube->problem->N; k++) {
        const zoro_stage_programs *model = zoro_ranges_of(tube)->stage[k];
        if (k < tube->problem->N) {
            const zoro_interval interval = interval_at(tube, k);
            bytes = fmax(bytes, zoro_advance_size(&interval));
        }
        if (model->constraints)
            bytes = fmax(bytes, zoro_map_size(model->constraints));
        if (model->reading)
            bytes = fmax(bytes, zoro_map_size(model->reading));
    }
    return bytes;
}

ZORO_API void zoro_lay_out_corners(zoro_tube *tube, zoro_arena *arena)
{
    const zoro_ranges *ranges = zoro_ranges_of(tube);
    const zoro_extent e = tube->largest;
    zoro_corners *c = &tube->corners;
    const double lanes = c->lanes = 1 + ranges->corners * (tube->options.outputs ? 2 : 1);
    int nz = 0;

    for (int k = 0; k < tube->problem->N; k++)
        nz = zoro_max(nz, tube->problem->stage[k].nz);
    for (int i = 0; i < 2; i++)
        c->reach[i] = ZORO_TAKE(arena, double, 2.0 * tube->rows.count);
    c->furthest = ZORO_TAKE(arena, int, 2.0 * tube->rows.count);
    c->offset = ZORO_TAKE(arena, double, (e.nu + e.nx) * lanes);
    c->point = ZORO_TAKE(arena, double, (nz + e.nx + e.nu + ranges->parameters) * lanes);
    if (c->point)
        c->point += nz * c->lanes;
    c->result = ZORO_TAKE(arena, double,
                          fmax(e.nx + nz, zoro_max(e.nonlinear, tube->options.outputs)) * lanes);
    c->moved = ZORO_TAKE(arena, double, lanes);
    c->guess = ZORO_TAKE(arena, double, e.nx + nz);
    c->work = zoro_take(arena, largest_work(tube));
}

/* The offsets of the states. Those of a stage's controls end where these begin. */
static double *state_offsets(const zoro_tube *tube)
{
    return tube->corners.offset + tube->largest.nu * tube->corners.lanes;
}

static zoro_status blame_lane(zoro_tube *tube, int k, int lane)
{
    if (!lane)
        return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    return zoro_fail(tube, ZORO_CORNER_FAILED, k, (lane - 1) % zoro_ranges_of(tube)->corners, -1);
}

/* The first lane that is not finite in these rows, or -1. */
static int spoiled_lane(int rows, int lanes, const double *values)
{
    if (zoro_all_finite((size_t)rows * lanes, values))
        return -1;
    for (int l = 0;; l++)
        for (int i = 0; i < rows; i++)
            if (!isfinite(values[i * lanes + l]))
                return l;
}

/* ---- The points of the lanes ---- */

/* Each corner starts with its row of `bias`, or NULL for none, and its estimate with no offset. */
static void start_lanes(zoro_tube *tube, int nx, const double *bias)
{
    const int lanes = tube->corners.lanes;
    memset(tube->corners.offset, 0, sizeof(double) * (tube->largest.nu + nx) * lanes);
    if (bias)
        zoro_transpose(zoro_ranges_of(tube)->corners, nx, bias, nx, state_offsets(tube) + 1, lanes);
}

/* Each of these fills the next rows of the point, and returns what follows them. */
static double *place_offsets(int n, int lanes, const double *centre, const double *restrict offset,
                             double *restrict row)
{
    for (int i = 0; i < n; i++)
        for (int l = 0; l < lanes; l++)
            *row++ = centre[i] + *offset++;
    return row;
}

static void place_theta(const zoro_tube *tube, double *row)
{
    const zoro_ranges *ranges = zoro_ranges_of(tube);
    const int np = ranges->parameters, lanes = tube->corners.lanes;
    memset(row, 0, sizeof(double) * np * lanes);
    zoro_transpose(ranges->corners, np, ranges->theta, np, row + 1, lanes);
}

/* (x, u, theta) of stage k, where K may be NULL. */
static void place_lanes(zoro_tube *tube, int k, const double *K)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int lanes = tube->corners.lanes, count = zoro_ranges_of(tube)->corners;
    const int seen = lanes - count;
    double *dx = state_offsets(tube), *du = dx - s->nu * lanes, *row = tube->corners.point;

    memset(du, 0, sizeof(double) * s->nu * lanes);
    for (int u = 0; K && u < s->nu; u++) {
        double *move = du + u * lanes;
        for (int i = 0; i < s->nx; i++)
            zoro_axpy(count, -K[u * s->nx + i], dx + i * lanes + seen, move + seen);
        memmove(move + 1, move + seen, sizeof(double) * count);
    }
    row = place_offsets(s->nx, lanes, s->ux + s->nu, dx, row);
    place_theta(tube, place_offsets(s->nu, lanes, s->ux, du, row));
}

/* ---- One step ---- */

/* Into `result`; see zoro_advance. Newton's method starts from the plan's own slope. That can be
 * far off where the iterate has a gap, so a state at rest gets its turn too. */
static int integrate_lanes(zoro_tube *tube, int k, const zoro_interval *interval, int unknowns)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_corners *c = &tube->corners;
    const int implicit = s->scheme.kind == ZORO_IMPLICIT;
    int spoiled = 0;

    for (int at_rest = 0; spoiled >= 0 && at_rest <= implicit; at_rest++) {
        for (int i = 0; implicit && i < s->nx; i++)
            c->guess[i] = at_rest ? 0.0 : (s[1].ux[s[1].nu + i] - s->ux[s->nu + i]) / *s->dt;
        for (int i = 0; implicit && i < s->nz; i++)
            c->guess[s->nx + i] = s->z[i];
        zoro_advance(interval, c->lanes, c->point, unknowns, c->result, c->work);
        spoiled = spoiled_lane(unknowns ? s->nx + s->nz : s[1].nx, c->lanes, c->result);
    }
    return spoiled;
}

/* From the points of stage k to the offsets of the next. A learned term counts by its `slope`. */
static zoro_status advance_lanes(zoro_tube *tube, int k, const double *slope)
{
    const zoro_interval interval = interval_at(tube, k);
    const int lanes = tube->corners.lanes, spoiled = integrate_lanes(tube, k, &interval, 0);
    const zoro_stage *s = tube->problem->stage + k;
    double *next = tube->corners.result, *dx = state_offsets(tube);

    if (spoiled >= 0)
        return zoro_check_dynamics(tube, k) ? ZORO_BAD_DYNAMICS
                                            : blame_lane(tube, spoiled ? k + 1 : k, spoiled);
    for (int i = 0; slope && i < s->nx; i++)
        for (int j = -s->nu; j < s->nx; j++)
            zoro_axpy(lanes, *slope++, dx + j * lanes, next + i * lanes);
    for (int i = 0; i < s[1].nx; i++, next += lanes)
        for (int l = 0; l < lanes; l++)
            *dx++ = next[l] - next[0];
    return ZORO_OK;
}

/* What the sensor reads on each lane after step k, around x; or the offsets of that. */
static void read_lanes(zoro_tube *tube, int k, const double *x)
{
    const zoro_stage *s = tube->problem->stage + k + 1;
    const zoro_corners *c = &tube->corners;
    const double *C = zoro_matrix(tube, ZORO_SENSOR, k), *dx = state_offsets(tube);

    if (zoro_from_model(tube, ZORO_SENSOR)) {
        place_theta(tube, place_offsets(s->nx, c->lanes, x, dx, c->point));
        zoro_map(zoro_ranges_of(tube)->stage[k + 1]->reading, c->lanes, c->point,
                 zoro_sensor_parameters(s), c->result, c->work);
        return;
    }
    memset(c->result, 0, sizeof(double) * tube->options.outputs * c->lanes);
    for (int j = 0; j < tube->options.outputs; j++)
        for (int i = 0; i < s->nx; i++)
            zoro_axpy(c->lanes, *C++, dx + i * c->lanes, c->result + j * c->lanes);
}

/* Corrects each corner's estimate by the measurement after step k, with a padded gain. */
static zoro_status measure_lanes(zoro_tube *tube, int k, const double *x, const double *Lt)
{
    const zoro_value *angles = &tube->now.input[ZORO_ANGLES];
    const int nx = tube->problem->stage[k + 1].nx, ld = zoro_ld(tube, nx);
    const int lanes = tube->corners.lanes, count = zoro_ranges_of(tube)->corners;
    double *surprise = tube->corners.moved, *dx = state_offsets(tube);

    read_lanes(tube, k, x);
    for (int j = 0; j < tube->options.outputs; j++) {
        const double *y = tube->corners.result + j * lanes + 1;
        for (int l = 0; l < count; l++) {
            surprise[l] = y[l] - y[count + l];
            if (!angles->trivial && angles->data[j] != 0.0)
                surprise[l] = remainder(surprise[l], ZORO_FULL_TURN);
        }
        for (int i = 0; i < nx; i++)
            if (Lt[j * ld + i] != 0.0) /* a missing entry need not be a number */
                zoro_axpy(count, Lt[j * ld + i], surprise, dx + i * lanes + 1 + count);
    }
    const int spoiled = spoiled_lane(nx, lanes, dx);
    return spoiled < 0 ? ZORO_OK : blame_lane(tube, k + 1, spoiled);
}

/* ---- The rows ---- */

/* The nonlinear constraints of stage k, into `result`. Where z is not found they are NaN. */
static void evaluate_constraints(zoro_tube *tube, int k)
{
    static const double zero = 0.0, one = 1.0;
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_stage_programs *model = zoro_ranges_of(tube)->stage[k];
    const zoro_corners *c = &tube->corners;
    double *inputs = c->point;

    if (model->constraints_take_z) {
        zoro_interval instant = interval_at(tube, k);
        instant.scheme = (zoro_scheme){ZORO_IMPLICIT, 1, 1, &zero, &one, &zero};
        instant.dt = 0.0;
        integrate_lanes(tube, k, &instant, 1);
        inputs -= s->nz * c->lanes;
        memcpy(inputs, c->result + s->nx * c->lanes, sizeof(double) * s->nz * c->lanes);
    }
    zoro_map(model->constraints, c->lanes, inputs, s->p, c->result, c->work);
}

/* A row's value on each lane, up to a constant. */
static const double *row_on_lanes(const zoro_tube *tube, const zoro_stage *s, int gradient)
{
    const zoro_corners *c = &tube->corners;
    const double *offset = state_offsets(tube) - s->nu * c->lanes;
    const int nv = s->nu + s->nx;

    if (gradient < nv)
        return offset + gradient * c->lanes;
    if (gradient >= nv + s->linear)
        return c->result + (gradient - nv - s->linear) * c->lanes;
    memset(c->moved, 0, sizeof(double) * c->lanes);
    for (int i = 0; i < nv; i++)
        zoro_axpy(c->lanes, BLASFEO_DMATEL(s->DCt, i, gradient - nv), offset + i * c->lanes,
                  c->moved);
    return c->moved;
}

/* A corner has run away if its backoff would be what acados takes for infinite. */
static zoro_status note_reach(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_ranges *ranges = zoro_ranges_of(tube);
    zoro_status status;

    if (ranges->stage[k]->constraints)
        evaluate_constraints(tube, k);
    for (int r = 0, row = tube->rows.first[k]; r < s->rows; r++, row++) {
        const double *value = row_on_lanes(tube, s, s->row[r].gradient);
        int lane[2] = {0, 0};
        for (int l = 0; l <= ranges->corners; l++) {
            if (!isfinite(value[l]))
                return (status = zoro_check_linearization(tube, k)) ? status
                                                                    : blame_lane(tube, k, l);
            lane[0] = value[l] < value[lane[0]] ? l : lane[0];
            lane[1] = value[l] > value[lane[1]] ? l : lane[1];
        }
        for (int side = 0; side < 2; side++) {
            const double reach = fabs(value[lane[side]] - value[0]);
            if (!isfinite(reach) || tube->sides.active[side][row] * reach >= ZORO_INFINITY)
                return blame_lane(tube, k, lane[side]);
            tube->now.reach[side * tube->rows.count + row] = reach;
            tube->corners.furthest[side * tube->rows.count + row] = lane[side] - 1;
        }
    }
    return ZORO_OK;
}

ZORO_API zoro_status zoro_roll_out_corners(zoro_tube *tube)
{
    const zoro_problem *problem = tube->problem;
    const int ny = tube->options.outputs;
    zoro_status status;

    tube->now.reach = zoro_spare(tube->corners.reach, tube->kept.reach);
    start_lanes(tube, problem->stage->nx, tube->now.estimate.bias);
    for (int k = 0;; k++) {
        const zoro_stage *s = problem->stage + k;
        place_lanes(tube, k, zoro_gain(tube, k));
        if ((status = note_reach(tube, k)) || k == problem->N)
            return status;
        const double *slope = tube->options.residual ? zoro_residual_slope(tube, k) : NULL;
        if ((status = advance_lanes(tube, k, slope)))
            return status;
        if (ny && (status = measure_lanes(tube, k, s[1].ux + s[1].nu,
                                          zoro_slice(tube, tube->now.Lt, ny, k))))
            return status;
    }
}

ZORO_API void zoro_skip_corners(zoro_tube *tube, int skips)
{
    tube->now.skips_corners = skips;
    if (skips)
        tube->now.reach = NULL;
}

ZORO_API int zoro_furthest_corner(const zoro_tube *tube, int row, int side)
{
    return zoro_ranges_of(tube) ? tube->corners.furthest[side * tube->rows.count + row] : -1;
}

/* ---- What the corners leave in an estimate: `bias` is (corners, nx), the true state less it ----
 */

static void keep_biases(const zoro_tube *tube, int nx, double *bias)
{
    const int lanes = tube->corners.lanes, count = zoro_ranges_of(tube)->corners;
    const double *dx = state_offsets(tube) + 1;
    for (int l = 0; l < count; l++, dx++)
        for (int i = 0; i < nx; i++)
            *bias++ = dx[i * lanes] - (tube->options.outputs ? dx[i * lanes + count] : 0.0);
}

/* Over the first stage, which holds the estimate and the control. */
ZORO_API zoro_status zoro_advance_biases(zoro_tube *tube, double *bias)
{
    const zoro_stage *s = tube->problem->stage;
    start_lanes(tube, s->nx, bias);
    place_lanes(tube, 0, NULL);
    const zoro_status status = advance_lanes(tube, 0, tube->learned.single.slope);
    keep_biases(tube, s[1].nx, bias);
    return status;
}

/* At a measurement by the first step's sensor. x is the estimate before it. */
ZORO_API zoro_status zoro_correct_biases(zoro_tube *tube, const double *x, const double *Lt,
                                         double *bias)
{
    const int nx = tube->problem->stage[1].nx;
    start_lanes(tube, nx, bias);
    const zoro_status status = measure_lanes(tube, 0, x, Lt);
    keep_biases(tube, nx, bias);
    return status;
}
