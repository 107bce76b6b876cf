/* Evaluates a learned term, and teaches it. */
#include "state.h"

static void lay_out_values(const zoro_tube *tube, zoro_residual_values *v, double n, int correlated,
                           zoro_arena *arena)
{
    const int nz = tube->options.residual->inputs, nr = tube->options.residual->outputs;
    const int nx = tube->largest.nx, nv = tube->largest.nu + nx;

    v->z = ZORO_TAKE(arena, double, (n * nz));
    v->z_slope = ZORO_TAKE(arena, double, (n * nz) * nv);
    v->r.mean = ZORO_TAKE(arena, double, (n * nr));
    v->r.jacobian = ZORO_TAKE(arena, double, (n * nr) * nz);
    if (correlated)
        v->r.covariance = ZORO_TAKE(arena, double, (n * n) * nr);
    else
        v->r.variance = ZORO_TAKE(arena, double, (n * nr));
    v->push = ZORO_TAKE(arena, double, (n * nx));
    v->slope = ZORO_TAKE(arena, double, (n * nx) * nv);
}

ZORO_API void zoro_lay_out_residual(zoro_tube *tube, zoro_arena *arena)
{
    const zoro_residual *residual = tube->options.residual;
    zoro_learned *l = &tube->learned;
    const int N = tube->problem->N;

    lay_out_values(tube, &l->horizon, N, residual->correlated, arena);
    lay_out_values(tube, &l->single, 1, 0, arena);
    l->status = ZORO_NO_LINEARIZATION;
    if (residual->correlated)
        zoro_lay_out_model_error(tube, arena);
    void *memory =
        residual->process ? zoro_take(arena, zoro_process_size(residual->process, N)) : 0;
    if (memory)
        l->process = zoro_process_create(residual->process, N, tube->kernel->name, memory);
}

/* Point k gets z from stage k's model. Returns whether it is finite. */
static int find_inputs(zoro_tube *tube, zoro_residual_values *v, int k, const double *ux)
{
    const zoro_stage *s = tube->problem->stage + k;
    const size_t nz = tube->options.residual->inputs, nv = s->nu + s->nx;
    const zoro_call call = {{ux, s->p}, {v->z + k * nz, v->z_slope + k * nz * nv}};
    return !zoro_evaluate(&tube->caller, tube->options.model->stage[k]->residual_inputs, &call) &&
           zoro_all_finite(nz, call.out[0]);
}

/* G r, and G dr/dz dz/d(u, x). Returns whether all of point k is finite. */
static int push_states(const zoro_tube *tube, zoro_residual_values *v, size_t k)
{
    const zoro_residual *residual = tube->options.residual;
    const int nz = residual->inputs, nr = residual->outputs;
    const int nx = tube->problem->stage->nx, nv = tube->problem->stage->nu + nx;
    const double *mean = v->r.mean + k * nr, *jacobian = v->r.jacobian + k * nr * nz;
    double *push = v->push + k * nx, *slope = v->slope + k * nx * nv;

    memset(slope, 0, sizeof(double) * nx * nv);
    for (int i = 0; i < nx; i++) {
        const double *G = residual->G + i * nr;
        push[i] = zoro_dot(nr, G, mean);
        for (int r = 0; r < nr; r++)
            for (int d = 0; G[r] != 0.0 && d < nz; d++)
                zoro_axpy(nv, G[r] * jacobian[r * nz + d], v->z_slope + (k * nz + d) * nv,
                          slope + i * nv);
    }
    return zoro_all_finite(nx, push) && zoro_all_finite((size_t)nx * nv, slope) &&
           (!v->r.variance || zoro_all_finite(nr, v->r.variance + k * nr));
}

/* At the first n stages, or for one point at `ux`. `stage` is set to the one at fault. */
static zoro_status evaluate_values(zoro_tube *tube, zoro_residual_values *v, int n,
                                   const double *ux, int *stage)
{
    const zoro_residual *residual = tube->options.residual;

    for (*stage = 0; *stage < n; ++*stage)
        if (!find_inputs(tube, v, *stage, ux ? ux : tube->problem->stage[*stage].ux))
            return ZORO_BAD_RESIDUAL;
    if (tube->learned.process)
        zoro_process_evaluate(tube->learned.process, n, v->z, &v->r);
    else if (residual->function(residual->state, n, v->z, &v->r))
        return ZORO_RESIDUAL_FAILED;
    for (*stage = 0; *stage < n; ++*stage)
        if (!push_states(tube, v, *stage))
            return ZORO_BAD_RESIDUAL;
    return ZORO_OK;
}

ZORO_API void zoro_evaluate_residual(zoro_tube *tube)
{
    zoro_learned *l = &tube->learned;
    l->status = evaluate_values(tube, &l->horizon, tube->problem->N, NULL, &l->failed_stage);
}

ZORO_API zoro_status zoro_residual_status(zoro_tube *tube)
{
    const zoro_learned *l = &tube->learned;
    return l->status ? zoro_fail(tube, l->status, l->failed_stage, -1, -1) : ZORO_OK;
}

ZORO_API zoro_status zoro_evaluate_single_residual(zoro_tube *tube, const double *ux)
{
    int stage;
    const zoro_status status = evaluate_values(tube, &tube->learned.single, 1, ux, &stage);
    return status ? zoro_fail(tube, status, 0, -1, -1) : ZORO_OK;
}

ZORO_API const double *zoro_residual_push(const zoro_tube *tube, int stage)
{
    return tube->learned.horizon.push + (size_t)stage * tube->problem->stage->nx;
}

ZORO_API const double *zoro_residual_slope(const zoro_tube *tube, int stage)
{
    const zoro_stage *s = tube->problem->stage;
    return tube->learned.horizon.slope + (size_t)stage * s->nx * (s->nu + s->nx);
}

ZORO_API void zoro_add_residual_noise(const zoro_tube *tube, const double *variance, double *Q,
                                      int ld)
{
    const int nx = tube->problem->stage->nx, nr = tube->options.residual->outputs;
    const double *G = tube->options.residual->G;
    for (int i = 0; i < nx; i++)
        for (int r = 0; r < nr; r++)
            for (int j = 0; G[i * nr + r] != 0.0 && j < nx; j++)
                Q[i * ld + j] += G[i * nr + r] * variance[r] * G[j * nr + r];
}

ZORO_API zoro_status zoro_learn_error(zoro_tube *tube, const double *ux, const double *error)
{
    zoro_residual_values *v = &tube->learned.single;
    const int nx = tube->problem->stage->nx;
    int sound = 1;

    if (!tube->learned.process)
        return ZORO_UNSUPPORTED;
    if (!find_inputs(tube, v, 0, ux))
        return zoro_fail(tube, ZORO_BAD_RESIDUAL, 0, -1, -1);
    for (int r = 0; r < tube->options.residual->outputs; r++) {
        v->r.mean[r] = zoro_dot(nx, tube->options.residual->G_inverse + r * nx, error);
        sound &= fabs(v->r.mean[r]) < ZORO_HUGE_DATUM;
    }
    for (int d = 0; d < tube->options.residual->inputs; d++)
        sound &= fabs(v->z[d]) < ZORO_HUGE_DATUM;
    if (sound)
        zoro_process_learn(tube->learned.process, v->z, v->r.mean);
    return sound ? ZORO_OK : zoro_fail(tube, ZORO_BAD_RESIDUAL, 0, -1, -1);
}

ZORO_API zoro_status zoro_replace_points(zoro_tube *tube, int points, const double *z,
                                         const double *y)
{
    if (!tube->learned.process)
        return ZORO_UNSUPPORTED;
    zoro_process_restart(tube->learned.process, points, z, y);
    return ZORO_OK;
}

ZORO_API const zoro_process *zoro_get_process(const zoro_tube *tube)
{
    return tube->learned.process;
}
