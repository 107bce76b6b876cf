/* The inputs' shapes, and the memory that holds them.
 *
 * A tube starts with room for what its options imply, and for one matrix of each common input.
 * Room for more is taken when it is first needed, and kept until the tube is released. So an
 * accepted value stays where it is while its input moves on to larger buffers.
 */
#include <stdlib.h>

#include "state.h"

ZORO_API int zoro_input_stages(const zoro_problem *problem, zoro_input input)
{
    const int once = input == ZORO_P0 || input == ZORO_WEIGHT_E || input == ZORO_ANGLES;
    return once ? 1 : problem->N + (input == ZORO_SIGMA);
}

static void set_shape(int shape[2], int rows, int columns)
{
    shape[0] = rows;
    shape[1] = columns;
}

ZORO_API void zoro_shape(const zoro_tube *tube, zoro_input input, int stage, int shape[2])
{
    const zoro_stage *all = tube->problem->stage, *s = all + stage;
    const int np = zoro_uncertain(tube), ny = tube->options.outputs, nd = tube->now.width;
    switch (input) {
    case ZORO_P0:
        set_shape(shape, all->nx, all->nx);
        break;
    case ZORO_W:
    case ZORO_W_ADD:
        set_shape(shape, s->nw, s->nw);
        break;
    case ZORO_G:
        set_shape(shape, s[1].nx, s->nw);
        break;
    case ZORO_K:
        set_shape(shape, s->nu, s->nx);
        break;
    case ZORO_SIGMA:
        set_shape(shape, np, np);
        break;
    case ZORO_WEIGHT:
        set_shape(shape, s->nu + s->nx, s->nu + s->nx);
        break;
    case ZORO_WEIGHT_E:
        set_shape(shape, all[tube->problem->N].nx, all[tube->problem->N].nx);
        break;
    case ZORO_SENSOR:
        set_shape(shape, ny, s[1].nx);
        break;
    case ZORO_V:
        set_shape(shape, ny, ny);
        break;
    case ZORO_ANGLES:
        set_shape(shape, 1, ny);
        break;
    case ZORO_DISTURBANCE_G:
        set_shape(shape, s[1].nx, nd);
        break;
    case ZORO_DISTURBANCE:
        set_shape(shape, tube->now.disturbance == ZORO_BOX ? 1 : nd, nd);
        break;
    default: /* one number for each side of each row */
        set_shape(shape, 2, tube->rows.count);
    }
}

static int is_over_rows(zoro_input input)
{
    return input == ZORO_GAMMA || input == ZORO_EXTRA || input == ZORO_TAU ||
           input == ZORO_EXTRA_BACKOFF;
}

/* The entries of the input's largest matrix. */
static double largest_entries(const zoro_tube *tube, zoro_input input)
{
    const int stages = tube->uniform[input] ? 1 : zoro_input_stages(tube->problem, input);
    double most = 0.0;
    for (int k = 0, shape[2]; k < stages; k++) {
        zoro_shape(tube, input, k, shape);
        most = fmax(most, (double)shape[0] * shape[1]);
    }
    if (input == ZORO_SIGMA) /* see sigma.c */
        most += (double)tube->options.parameters * tube->options.parameters;
    return most;
}

/* A kernel may read a whole vector from the last entry on. */
static double entries_needed(const zoro_tube *tube, zoro_input input, int stagewise)
{
    const int stages = stagewise ? zoro_input_stages(tube->problem, input) : 1;
    return stages * largest_entries(tube, input) + ZORO_MAX_LANES;
}

static double entries_of_Q(const zoro_tube *tube, int stagewise)
{
    double size = 0.0;
    for (int k = 1; k <= (stagewise ? tube->problem->N : 1); k++)
        size += (double)tube->problem->stage[k].nx * zoro_ld(tube, tube->problem->stage[k].nx);
    return size;
}

static int is_uniform(const zoro_tube *tube, zoro_input input)
{
    int first[2], shape[2], same = 1;
    zoro_shape(tube, input, 0, first);
    for (int k = 1; k < zoro_input_stages(tube->problem, input); k++) {
        zoro_shape(tube, input, k, shape);
        same &= shape[0] == first[0] && shape[1] == first[1];
    }
    return same;
}

ZORO_API int zoro_model_gives(const zoro_tube *tube, zoro_input input)
{
    const zoro_model *model = tube->options.model;
    if (!model)
        return 0;
    if (input == ZORO_DISTURBANCE_G)
        return tube->now.width && model->disturbance_width == tube->now.width;
    return (input == ZORO_G && model->gives_G) || (input == ZORO_W && model->gives_W) ||
           (input == ZORO_SENSOR && model->gives_sensor) || (input == ZORO_V && model->gives_V);
}

/* Whether it has no room at all until it is set. */
static int is_rare(zoro_input input)
{
    return input == ZORO_W_ADD || input == ZORO_WEIGHT || input == ZORO_WEIGHT_E ||
           input == ZORO_TAU || input >= ZORO_DISTURBANCE_G;
}

static void lay_out_input(zoro_tube *tube, zoro_input input, zoro_arena *arena)
{
    const int rare = is_rare(input), from_model = zoro_model_gives(tube, input);

    tube->uniform[input] = (char)is_uniform(tube, input);
    const int stagewise = !rare && (from_model || !tube->uniform[input]);
    if (!rare) {
        tube->capacity[input] = entries_needed(tube, input, stagewise);
        tube->capacity[input] += is_over_rows(input) ? ZORO_MAX_LANES : 0;
        for (int i = 0; i < 2; i++)
            tube->buffer[input][i] = ZORO_TAKE(arena, double, tube->capacity[input]);
    }
    if (arena->base) /* zeros, wherever a stage's matrix is taken to start */
        tube->now.input[input] =
            (zoro_value){tube->buffer[input][0], 0, (char)stagewise, 1, (char)from_model};
}

ZORO_API void zoro_lay_out_inputs(zoro_tube *tube, zoro_arena *arena)
{
    const zoro_problem *problem = tube->problem;

    tube->gain_at = ZORO_TAKE(arena, size_t, problem->N + 1.0);
    for (int k = 0; tube->gain_at && k < problem->N; k++)
        tube->gain_at[k + 1] = tube->gain_at[k] + problem->stage[k].nu * problem->stage[k].nx;
    for (zoro_input input = 0; input < ZORO_INPUTS; input++)
        lay_out_input(tube, input, arena);

    tube->Q_has_stages = tube->options.parameters || tube->options.continuous ||
                         tube->options.order == 2 || zoro_model_gives(tube, ZORO_G) ||
                         zoro_model_gives(tube, ZORO_W) || !tube->uniform[ZORO_G] ||
                         !tube->uniform[ZORO_W] ||
                         (tube->options.residual && !tube->options.residual->correlated);
    tube->Q = ZORO_TAKE(arena, double, entries_of_Q(tube, tube->Q_has_stages));
}

/* Some zeroed arrays of `count` doubles. On failure `array` is left alone. */
ZORO_API zoro_status zoro_reserve(zoro_tube *tube, double count, int arrays, double **array)
{
    zoro_arena arena = zoro_arena_at(NULL);
    for (int i = 0; i < arrays; i++)
        ZORO_TAKE(&arena, double, count);
    const double bytes = sizeof(void *) + zoro_arena_size(&arena);
    if (tube->bytes + tube->reserved + bytes > ZORO_MAX_BYTES) {
        tube->fault = (zoro_fault){-1, -1, -1, 0.0, tube->reserved + bytes};
        return ZORO_TOO_LARGE;
    }
    void **block = calloc(1, (size_t)bytes);
    if (!block)
        return zoro_fail(tube, ZORO_NO_MEMORY, -1, -1, -1);

    *block = tube->blocks;
    tube->blocks = block;
    tube->reserved += bytes;
    arena = zoro_arena_at(block + 1);
    for (int i = 0; i < arrays; i++)
        array[i] = ZORO_TAKE(&arena, double, count);
    return ZORO_OK;
}

ZORO_API double zoro_reserved_bytes(const zoro_tube *tube)
{
    return tube->reserved;
}

ZORO_API void zoro_release(zoro_tube *tube)
{
    while (tube && tube->blocks) {
        void **block = tube->blocks;
        tube->blocks = *block;
        free(block);
    }
}

/* For the input, and for what an update makes of it. */
ZORO_API zoro_status zoro_make_room(zoro_tube *tube, zoro_input input, int stagewise)
{
    const int shapes_Q = input == ZORO_W || input == ZORO_W_ADD || input == ZORO_G;
    zoro_status status;

    if (!stagewise && !is_rare(input))
        return ZORO_OK;
    const double needed = entries_needed(tube, input, stagewise);
    if (needed > tube->capacity[input]) {
        if ((status = zoro_reserve(tube, needed, 2, tube->buffer[input])))
            return status;
        tube->capacity[input] = needed;
    }
    if (shapes_Q && stagewise && !tube->Q_has_stages) {
        if ((status = zoro_reserve(tube, entries_of_Q(tube, 1), 1, &tube->Q)))
            return status;
        tube->Q_has_stages = tube->Q_stale = 1;
    }
    return ZORO_OK;
}

/* Points the input at the buffer that the accepted state does not use. There must be room. */
ZORO_API zoro_value *zoro_rewrite(zoro_tube *tube, zoro_input input, int stagewise)
{
    zoro_value *value = &tube->now.input[input];
    *value = (zoro_value){zoro_spare(tube->buffer[input], tube->kept.input[input].data),
                          stagewise ? (int)largest_entries(tube, input) : 0, (char)stagewise, 0, 0};
    return value;
}

/* The same, for an input that the model is about to fill. */
ZORO_API void zoro_refill(zoro_tube *tube, zoro_input input)
{
    zoro_rewrite(tube, input, 1)->from_model = 1;
}
