/* Sizes a tube and lays it out in the caller's memory. */
#include "state.h"

static zoro_extent largest_dimensions(const zoro_problem *problem, int parameters)
{
    zoro_extent e = {0, 0, 0, 0, 0, 2 * parameters};
    for (int k = 0; k <= problem->N; k++) {
        const zoro_stage *s = problem->stage + k;
        e.nx = zoro_max(e.nx, s->nx);
        e.nu = zoro_max(e.nu, s->nu);
        e.nw = zoro_max(e.nw, s->nw);
        e.rows = zoro_max(e.rows, s->rows);
        e.nonlinear = zoro_max(e.nonlinear, s->nonlinear);
    }
    e.any = zoro_max(zoro_max(e.any, e.nu + e.nx), zoro_max(e.nw, e.rows));
    return e;
}

static void lay_out_inputs(zoro_tube *tube, zoro_arena *arena)
{
    for (zoro_input input = 0; input < ZORO_GAMMA; input++) {
        double size = 0.0;
        int first[2], shape[2];
        zoro_input_shape(tube->problem, tube->options.parameters, input, 0, first);
        tube->uniform[input] = 1;
        for (int k = 0; k < zoro_input_stages(tube->problem, input); k++) {
            zoro_input_shape(tube->problem, tube->options.parameters, input, k, shape);
            tube->uniform[input] &= shape[0] == first[0] && shape[1] == first[1];
            if (arena->base && input <= ZORO_WEIGHT)
                tube->input_at[k][input] = (size_t)size;
            size += (double)shape[0] * shape[1];
        }
        for (int i = 0; i < 2; i++)
            tube->buffer[input][i] = ZORO_TAKE(arena, double, size);
    }
}

static void lay_out_rows(zoro_tube *tube, zoro_arena *arena)
{
    const zoro_problem *problem = tube->problem;
    int *first = ZORO_TAKE(arena, int, problem->N + 2.0);
    double count = 0.0;
    for (int k = 0; k <= problem->N; k++) {
        count += problem->stage[k].rows;
        if (first)
            first[k + 1] = (int)count;
    }
    const double padded = count + 2 * ZORO_MAX_LANES;
    tube->row = ZORO_TAKE(arena, const zoro_row *, count);
    tube->rows.met = tube->met = ZORO_TAKE(arena, char, count);
    tube->sides.overlap = ZORO_TAKE(arena, double, padded);
    for (int i = 0; i < 2; i++) {
        tube->deviation[i] = ZORO_TAKE(arena, double, padded);
        tube->buffer[ZORO_GAMMA][i] = ZORO_TAKE(arena, double, count + padded);
        tube->buffer[ZORO_EXTRA][i] = ZORO_TAKE(arena, double, count + padded);
        tube->sides.active[i] = ZORO_TAKE(arena, double, padded);
        tube->sides.nominal[i] = ZORO_TAKE(arena, double, padded);
        tube->rows.backoff[i] = tube->sides.backoff[i] = ZORO_TAKE(arena, double, padded);
        tube->rows.bound[i] = tube->sides.bound[i] = ZORO_TAKE(arena, double, padded);
        tube->rows.distance[i] = ZORO_TAKE(arena, double, count);
    }
    tube->rows.first = first;
    tube->rows.count = first ? first[problem->N + 1] : 0;
}

static void lay_out_stages(zoro_tube *tube, zoro_arena *arena)
{
    const zoro_problem *problem = tube->problem;
    double size = 0.0;

    zoro_propagation_lay_out(&tube->propagation, problem, tube->kernel, arena);
    for (int k = 0; k <= problem->N; k++) {
        const zoro_stage *s = problem->stage + k;
        for (int r = 0; arena->base && r < s->rows; r++)
            tube->row[tube->rows.first[k] + r] = s->row + r;
        size += k ? (double)s->nx * zoro_ld(tube, s->nx) : 0.0;
    }
    tube->Q = ZORO_TAKE(arena, double, size);
}

static void lay_out_work(zoro_tube *tube, zoro_arena *arena)
{
    const int n = tube->largest.any, np = tube->options.parameters;
    const double square = (n + 4.0) * (n + 2.0 * ZORO_MAX_LANES);
    const double history = (tube->problem->N + 1.0) * np * zoro_ld(tube, tube->largest.nx);

    tube->scratch.Z = ZORO_TAKE(arena, double, square);
    tube->scratch.U = ZORO_TAKE(arena, double, square);
    tube->scratch.tail = ZORO_TAKE(arena, double, 2 * (n + 4.0));
    for (int i = 0; i < ZORO_TEMPORARIES; i++)
        tube->temporary[i] = ZORO_TAKE(arena, double, square);
    for (int i = 0; i < 7 && tube->kernel->uses_blasfeo; i++)
        zoro_take_dmat(arena, n, n, tube->scratch.matrix + i);
    tube->covariance_work = zoro_take(arena, zoro_covariance_work_size(n));

    tube->St = ZORO_TAKE(arena, double, history);
    tube->Pit = ZORO_TAKE(arena, double, history);
    tube->Sigma2 = ZORO_TAKE(arena, double, 4.0 * np * np);
    if (tube->options.model)
        zoro_caller_lay_out(&tube->caller, tube->options.model, arena);
    if (np)
        zoro_integrator_lay_out(&tube->integrator, tube->problem, tube->options.model, np, np, 0,
                                arena);
}

/* Returns 0 if there is no such kernel. */
static int lay_out_tube(zoro_tube *tube, const zoro_problem *problem, const zoro_options *options,
                        zoro_arena *arena)
{
    tube->problem = problem;
    tube->options = *options;
    tube->largest = largest_dimensions(problem, options->parameters);
    tube->kernel = zoro_find_kernel(options->kernel, tube->largest.nx);
    if (!tube->kernel)
        return 0;
    tube->options.kernel = tube->kernel->name;
    tube->input_at = zoro_take(arena, sizeof *tube->input_at * (problem->N + 1.0));
    lay_out_rows(tube, arena);
    lay_out_stages(tube, arena);
    lay_out_work(tube, arena);
    lay_out_inputs(tube, arena);
    return 1;
}

ZORO_API double zoro_size(const zoro_problem *problem, const zoro_options *options)
{
    zoro_arena arena = zoro_arena_at(NULL);
    zoro_tube counted = {0};
    double longest = options->parameters;

    /* One matrix of such a size is too large already, and sums of sizes could overflow an int. */
    for (int k = 0; k <= problem->N; k++) {
        const zoro_stage *s = problem->stage + k;
        longest = fmax(longest, (double)s->nx + s->nu + s->nw + s->rows);
    }
    if (longest > 1 << 24)
        return longest * longest;
    ZORO_TAKE(&arena, zoro_tube, 1);
    lay_out_tube(&counted, problem, options, &arena);
    return zoro_arena_size(&arena);
}

ZORO_API zoro_tube *zoro_create(const zoro_problem *problem, const zoro_options *options,
                                void *memory)
{
    zoro_arena arena = zoro_arena_at(memory);
    zoro_tube *tube = ZORO_TAKE(&arena, zoro_tube, 1);
    if (!lay_out_tube(tube, problem, options, &arena))
        return NULL;

    for (zoro_input input = 0; input < ZORO_INPUTS; input++)
        tube->now.input[input] =
            (zoro_value){tube->buffer[input][0], input < ZORO_GAMMA && !tube->uniform[input], 1, 0};
    if (options->model) {
        tube->now.input[ZORO_G].from_model = (char)options->model->gives_G;
        tube->now.input[ZORO_W].from_model = (char)options->model->gives_W;
    }
    tube->now.P = tube->propagation.P[0];
    tube->now.deviation = tube->deviation[0];
    tube->Q_stale = 1;
    zoro_point_sides(tube);
    zoro_accept(tube);
    return tube;
}
