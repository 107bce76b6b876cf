/* The nonlinear model at many points, for sampling. */
#ifndef ZORO_SAMPLER_H
#define ZORO_SAMPLER_H

#include "model.h"
#include "problem.h"

typedef struct zoro_sampler zoro_sampler;

/* Inputs and outputs with one row per sample. NULL outputs are skipped. */
typedef struct {
    int count, np;
    const double *ux, *p;
    double *x_next, *h, *G, *W;
} zoro_samples;

ZORO_API double zoro_sampler_size(const zoro_problem *problem, const zoro_model *model);
ZORO_API zoro_sampler *zoro_sampler_create(const zoro_problem *problem, const zoro_model *model,
                                           void *memory);
/* A sample at which the model cannot be evaluated comes out as NaN. */
ZORO_API void zoro_sample(zoro_sampler *sampler, int stage, const zoro_samples *samples);

#endif
