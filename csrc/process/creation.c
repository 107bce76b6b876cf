/* Sizes a process, and lays it out in the caller's memory. */
#include "process_state.h"

static double *take_copy(zoro_arena *arena, const double *values, int count)
{
    double *copy = ZORO_TAKE(arena, double, count);
    return copy ? memcpy(copy, values, sizeof(double) * count) : NULL;
}

static zoro_process *lay_out_process(const zoro_process_data *data, int queries, zoro_arena *arena)
{
    zoro_process counted, *made = ZORO_TAKE(arena, zoro_process, 1), *p = made ? made : &counted;
    const int nz = data->inputs, nr = data->outputs;
    /* A new point joins before an old one leaves. */
    const double room = data->capacity + 1.0, wide = queries + 2.0 * ZORO_MAX_LANES;

    p->data = *data;
    p->ld = zoro_pad(data->capacity + 1, ZORO_MAX_LANES);
    p->data.lengthscales = take_copy(arena, data->lengthscales, nr * nz);
    p->data.variance = take_copy(arena, data->variance, nr);
    p->data.noise = take_copy(arena, data->noise, nr);
    p->data.z = p->z = ZORO_TAKE(arena, double, (room * nz));
    p->data.y = p->y = ZORO_TAKE(arena, double, (room * nr));
    p->data.points = 0;
    p->origin = ZORO_TAKE(arena, double, nz);
    p->output = ZORO_TAKE(arena, zoro_output, nr);
    for (int r = 0; r < nr; r++) {
        zoro_output unused, *o = made ? p->output + r : &unused;
        o->scale = ZORO_TAKE(arena, double, nz);
        o->points = ZORO_TAKE(arena, double, (room * nz));
        o->L = ZORO_TAKE(arena, double, (room * p->ld));
        o->precision = ZORO_TAKE(arena, double, room);
        o->weights = ZORO_TAKE(arena, double, (1.0 + nz) * p->ld);
        o->panels = ZORO_TAKE(arena, double, (room + ZORO_BLOCK) * (room + 2 * ZORO_BLOCK) / 2);
    }
    p->between = ZORO_TAKE(arena, double, (room + 4.0) * wide);
    p->partial = ZORO_TAKE(arena, double, zoro_max(ZORO_BLOCK, 1 + nz) * wide);
    for (int i = 0; i < 2; i++) {
        p->column[i] = ZORO_TAKE(arena, double, room);
        p->queries[i] = ZORO_TAKE(arena, double, (nz * wide));
        p->among[i] = ZORO_TAKE(arena, double, (queries + 4.0) * wide);
    }
    return made;
}

ZORO_API double zoro_process_size(const zoro_process_data *data, int queries)
{
    zoro_arena arena = zoro_arena_at(NULL);
    lay_out_process(data, queries, &arena);
    return zoro_arena_size(&arena);
}

ZORO_API zoro_process *zoro_process_create(const zoro_process_data *data, int queries,
                                           const char *kernel, void *memory)
{
    zoro_arena arena = zoro_arena_at(memory);
    zoro_process *p = lay_out_process(data, queries, &arena);
    const int nz = data->inputs, nr = data->outputs;

    if (!(p->kernel = zoro_find_kernel(kernel, 0)))
        return NULL;
    for (int r = 0; r < nr; r++) {
        const double share = data->variance[r] > 0.0 ? data->noise[r] / data->variance[r] : 1.0;
        p->output[r].noise = fmin(fmax(share, ZORO_LEAST_NOISE), 1.0 / ZORO_LEAST_NOISE);
        for (int d = 0; d < nz; d++)
            p->output[r].scale[d] = sqrt(0.5) / data->lengthscales[r * nz + d];
    }
    zoro_process_restart(p, data->points, data->z, data->y);
    return p;
}

ZORO_API void zoro_process_restart(zoro_process *p, int points, const double *z, const double *y)
{
    p->data.points = 0;
    p->turn = 0;
    for (size_t i = 0; i < (size_t)points; i++)
        zoro_add_point(p, z + i * p->data.inputs, y + i * p->data.outputs);
    zoro_find_weights(p);
}

ZORO_API const zoro_process_data *zoro_process_contents(const zoro_process *process)
{
    return &process->data;
}
