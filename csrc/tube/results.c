/* What a caller can read from a tube. */
#include "state.h"

ZORO_API void zoro_get_P(const zoro_tube *tube, int stage, double *P)
{
    const int nx = tube->problem->stage[stage].nx;
    zoro_read_P(&tube->propagation, tube->now.P, stage, P, nx);
    double *const parts[] = {tube->now.unseen, tube->now.model_error};
    for (int part = 0; part < 2; part++)
        for (int i = 0; parts[part] && i < nx; i++)
            zoro_axpy(nx, 1.0, zoro_stage_square(tube, parts[part], stage) + i * zoro_ld(tube, nx),
                      P + i * nx);
}

ZORO_API void zoro_get_drift(const zoro_tube *tube, int stage, double *drift)
{
    for (int i = 0; i < tube->problem->stage[stage].nx; i++)
        drift[i] = tube->now.drift ? zoro_slice(tube, tube->now.drift, 1, stage)[i] : 0.0;
}

ZORO_API void zoro_get_mean(const zoro_tube *tube, int stage, double *mean)
{
    const zoro_stage *s = tube->problem->stage + stage;
    zoro_get_drift(tube, stage, mean);
    zoro_axpy(s->nx, 1.0, s->ux + s->nu, mean);
}

ZORO_API void zoro_get_L(const zoro_tube *tube, int stage, double *L)
{
    const int nx = tube->problem->stage[stage + 1].nx, ny = tube->options.outputs;
    if (tube->now.Lt)
        zoro_transpose(ny, nx, zoro_slice(tube, tube->now.Lt, ny, stage), zoro_ld(tube, nx), L, ny);
    else
        memset(L, 0, sizeof(double) * nx * ny);
}

ZORO_API void zoro_get(const zoro_tube *tube, zoro_input input, int stage, double *matrix)
{
    const double *stored = tube->now.input[input].trivial ? NULL : zoro_matrix(tube, input, stage);
    int shape[2];

    if (input == ZORO_SIGMA) {
        zoro_get_Sigma(tube, stage, matrix);
        return;
    }
    zoro_shape(tube, input, stage, shape);
    for (int i = 0; i < shape[0]; i++)
        for (int j = 0; j < shape[1]; j++)
            *matrix++ = stored ? *stored++ : input == ZORO_G && i == j;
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

ZORO_API const double *zoro_get_worst_cases(const zoro_tube *tube)
{
    return tube->now.worst;
}

ZORO_API const double *zoro_get_reaches(const zoro_tube *tube)
{
    return tube->now.reach;
}

ZORO_API const double *zoro_get_shifts(const zoro_tube *tube)
{
    return tube->now.shift;
}

ZORO_API zoro_disturbance_kind zoro_get_disturbance_kind(const zoro_tube *tube)
{
    return tube->now.disturbance;
}

ZORO_API int zoro_is_soft(const zoro_tube *tube, int row)
{
    return tube->sides.overlap[row] > 0.0;
}

ZORO_API int zoro_get_riccati(const zoro_tube *tube, double *tau)
{
    *tau = tube->now.input[ZORO_TAU].trivial ? tube->now.tau : -1.0;
    return tube->now.riccati ? tube->now.barrier : -1;
}

ZORO_API int zoro_is_continuous(const zoro_tube *tube)
{
    return tube->now.continuous;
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
