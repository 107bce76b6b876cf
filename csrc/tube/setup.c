/* Sizes a tube and lays it out in the caller's memory. */
#include <limits.h>

#include "state.h"

static zoro_extent largest_dimensions(const zoro_problem *problem, const zoro_options *options)
{
    zoro_extent e = {0, 0, 0, 0, 0, zoro_max(2 * options->parameters, options->outputs)};
    for (int k = 0; k <= problem->N; k++) {
        const zoro_stage *s = problem->stage + k;
        e.nx = zoro_max(e.nx, s->nx);
        e.nu = zoro_max(e.nu, s->nu);
        e.nw = zoro_max(e.nw, s->nw);
        e.rows = zoro_max(e.rows, s->rows);
        e.nonlinear = zoro_max(e.nonlinear, s->nonlinear);
    }
    e.any = zoro_max(e.any, e.nu + e.nx + options->parameters);
    e.any = zoro_max(e.any, zoro_max(e.nw, e.rows));
    return e;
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
    tube->row_extent = ZORO_TAKE(arena, double, count);
    tube->sides.overlap = ZORO_TAKE(arena, double, padded);
    for (int i = 0; i < 2; i++) {
        tube->deviation[i] = ZORO_TAKE(arena, double, padded);
        tube->sides.active[i] = ZORO_TAKE(arena, double, padded);
        tube->sides.nominal[i] = ZORO_TAKE(arena, double, padded);
        tube->rows.backoff[i] = tube->sides.backoff[i] = ZORO_TAKE(arena, double, padded);
        tube->rows.bound[i] = tube->sides.bound[i] = ZORO_TAKE(arena, double, padded);
        tube->rows.distance[i] = ZORO_TAKE(arena, double, count);
    }
    tube->rows.first = first;
    tube->rows.count = (int)fmin(count, INT_MAX); /* far past the limit of bytes */
}

static void lay_out_stages(zoro_tube *tube, zoro_arena *arena)
{
    const zoro_problem *problem = tube->problem;

    zoro_propagation_lay_out(&tube->propagation, problem, tube->kernel, arena);
    for (int k = 0; k <= problem->N; k++) {
        const zoro_stage *s = problem->stage + k;
        for (int r = 0; arena->base && r < s->rows; r++)
            tube->row[tube->rows.first[k] + r] = s->row + r;
    }
}

static void lay_out_work(zoro_tube *tube, zoro_arena *arena)
{
    const int n = tube->largest.any;
    double **work = tube->work.all;
    double **squares[] = {&tube->scratch.Z, &tube->scratch.U, &tube->BA, work, work + 1, work + 2};

    for (size_t i = 0; i < sizeof squares / sizeof *squares; i++)
        *squares[i] = ZORO_TAKE(arena, double, zoro_square(n));
    tube->scratch.tail = ZORO_TAKE(arena, double, 2 * (n + 4.0));
    for (int i = 0; i < 7 && tube->kernel->uses_blasfeo; i++)
        zoro_take_dmat(arena, n, n, tube->scratch.matrix + i);
    tube->covariance_work = zoro_take(arena, zoro_covariance_work_size(n));
}

static void lay_out_model(zoro_tube *tube, zoro_arena *arena)
{
    const zoro_options *options = &tube->options;
    const zoro_extent e = tube->largest;
    const int np = options->parameters;
    int directions = np;

    for (int k = 0; k < tube->problem->N; k++)
        directions = zoro_max(directions, options->model->stage[k]->slopes_need_z);
    if (options->continuous)
        directions = zoro_max(np, e.nx);
    if (options->order == 2)
        directions = zoro_max(directions, zoro_directions_for_bends(tube->problem, options->model,
                                                                    zoro_most_curved(tube)));
    tube->St = zoro_take_slices(tube, arena, np);
    tube->Pit = zoro_take_slices(tube, arena, np);
    tube->Sigma2 = ZORO_TAKE(arena, double, 4.0 * np * np);
    tube->G_here = ZORO_TAKE(arena, double, options->model->gives_G ? (double)e.nx * e.nw : 0.0);
    tube->W_here = ZORO_TAKE(arena, double, options->model->gives_W ? (double)e.nw * e.nw : 0.0);
    zoro_lay_out_Sigma(tube, arena);
    zoro_lay_out_slopes(tube, arena);
    zoro_caller_lay_out(&tube->caller, options->model, arena);
    if (directions)
        zoro_integrator_lay_out(&tube->integrator, tube->problem, options->model, np, directions, 0,
                                arena);
}

/* Returns 0 if there is no such kernel. */
static int lay_out_tube(zoro_tube *tube, const zoro_problem *problem, const zoro_options *options,
                        zoro_arena *arena)
{
    tube->problem = problem;
    tube->options = *options;
    tube->largest = largest_dimensions(problem, options);
    tube->kernel = zoro_find_kernel(options->kernel, tube->largest.nx);
    if (!tube->kernel)
        return 0;
    tube->options.kernel = tube->kernel->name;
    lay_out_rows(tube, arena);
    lay_out_stages(tube, arena);
    lay_out_work(tube, arena);
    zoro_lay_out_inputs(tube, arena);
    if (options->model)
        lay_out_model(tube, arena);
    if (options->continuous)
        zoro_lay_out_density(tube, arena);
    if (options->outputs)
        zoro_lay_out_filter(tube, arena);
    if (zoro_ranges_of(tube))
        zoro_lay_out_corners(tube, arena);
    if (options->order == 2)
        zoro_lay_out_curvature(tube, arena);
    if (options->residual)
        zoro_lay_out_residual(tube, arena);
    return 1;
}

ZORO_API double zoro_size(const zoro_problem *problem, const zoro_options *options)
{
    zoro_arena arena = zoro_arena_at(NULL);
    zoro_tube counted = {0};
    double longest = fmax(options->model ? options->model->uncertain : 0, options->outputs);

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

    tube->bytes = zoro_arena_size(&arena);
    tube->now.P = tube->propagation.P[0];
    tube->now.deviation = tube->deviation[0];
    tube->Q_stale = 1;
    zoro_point_sides(tube);
    zoro_accept(tube);
    return tube;
}

ZORO_API void zoro_rebind(zoro_tube *tube)
{
    zoro_propagation_rebind(&tube->propagation);
}
