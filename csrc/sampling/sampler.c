/* The nonlinear model at many points: its step, its constraints and its noise. */
#include <string.h>

#include "../include/zoro/sampler.h"
#include "../model/integrator.h"

struct zoro_sampler {
    zoro_integrator integrator;
};

ZORO_API double zoro_sampler_size(const zoro_problem *problem, const zoro_model *model)
{
    zoro_arena arena = zoro_arena_at(NULL);
    zoro_integrator counted;
    ZORO_TAKE(&arena, zoro_sampler, 1);
    zoro_integrator_lay_out(&counted, problem, model, 0, 0, 0, &arena);
    return zoro_arena_size(&arena);
}

ZORO_API zoro_sampler *zoro_sampler_create(const zoro_problem *problem, const zoro_model *model,
                                           void *memory)
{
    zoro_arena arena = zoro_arena_at(memory);
    zoro_sampler *sampler = ZORO_TAKE(&arena, zoro_sampler, 1);
    zoro_integrator_lay_out(&sampler->integrator, problem, model, 0, 0, 0, &arena);
    return sampler;
}

static double *sample_row(double *all, size_t sample, int size)
{
    return all ? all + sample * size : NULL;
}

static void spoil(double *values, int count)
{
    for (int i = 0; values && i < count; i++)
        values[i] = NAN;
}

ZORO_API void zoro_sample(zoro_sampler *sampler, int stage, const zoro_samples *samples)
{
    zoro_integrator *in = &sampler->integrator;
    const zoro_stage *s = in->problem->stage + stage;
    const zoro_functions *f = in->model->stage[stage];
    const int last = stage == in->problem->N, next = last ? 0 : s[1].nx;

    for (size_t i = 0; i < (size_t)samples->count; i++) {
        const double *ux = samples->ux + i * (s->nu + s->nx), *p = samples->p + i * samples->np;
        double *x_next = sample_row(samples->x_next, i, next);
        const zoro_call constraints = {{ux, p, in->k + s->nx},
                                       {sample_row(samples->h, i, s->nonlinear)}};
        const zoro_call noise = {
            {ux, p},
            {sample_row(samples->G, i, next * s->nw), sample_row(samples->W, i, s->nw * s->nw)}};

        if (samples->h && f->constraints) {
            const int has_z = last || !s->nz || zoro_integrate(in, stage, ux, p, 0, 1);
            if (!has_z || zoro_evaluate(&in->caller, f->constraints, &constraints))
                spoil(constraints.out[0], s->nonlinear);
        }
        if ((samples->G || samples->W) && zoro_evaluate(&in->caller, f->noise, &noise)) {
            spoil(noise.out[0], next * s->nw);
            spoil(noise.out[1], s->nw * s->nw);
        }
        if (x_next && zoro_integrate(in, stage, ux, p, 0, 0))
            memcpy(x_next, in->x, sizeof(double) * next);
        else
            spoil(x_next, next);
    }
}
