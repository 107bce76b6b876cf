/* What a caller can read from a tube. */
#include "state.h"

ZORO_API void zoro_get_P(const zoro_tube *tube, int stage, double *P)
{
    zoro_read_P(&tube->propagation, tube->now.P, stage, P, tube->problem->stage[stage].nx);
}

ZORO_API void zoro_get(const zoro_tube *tube, zoro_input input, int stage, double *matrix)
{
    const double *stored = zoro_matrix(tube, input, stage);
    const int identity = input == ZORO_G && tube->now.input[input].trivial;
    int shape[2];
    zoro_shape(tube, input, stage, shape);
    for (int i = 0; i < shape[0]; i++)
        for (int j = 0; j < shape[1]; j++)
            *matrix++ = identity ? i == j : *stored++;
}

ZORO_API int zoro_from_model(const zoro_tube *tube, zoro_input input)
{
    return tube->now.input[input].from_model;
}

ZORO_API const zoro_rows *zoro_get_rows(const zoro_tube *tube)
{
    return &tube->rows;
}

ZORO_API const double *zoro_get_deviations(const zoro_tube *tube)
{
    return tube->now.deviation;
}

ZORO_API int zoro_needs_distances(const zoro_tube *tube)
{
    return tube->now.riccati && tube->now.barrier;
}

ZORO_API unsigned long long zoro_update_count(const zoro_tube *tube)
{
    return tube->now.updates;
}

ZORO_API const char *zoro_get_kernel(const zoro_tube *tube)
{
    return tube->kernel->name;
}

ZORO_API zoro_fault *zoro_get_fault(zoro_tube *tube)
{
    return &tube->fault;
}
