/* Calls a compiled model function. */
#ifndef ZORO_CALLER_H
#define ZORO_CALLER_H

#include "../include/zoro/model.h"
#include "../support/arena.h"

/* Work space for calling a model function. */
typedef struct {
    const double **arg;
    double **res;
    int *iw;
    double *w;
} zoro_caller;

typedef struct {
    const double *in[4];
    double *out[2];
} zoro_call;

static inline void zoro_caller_lay_out(zoro_caller *caller, const zoro_model *model,
                                       zoro_arena *arena)
{
    caller->arg = ZORO_TAKE(arena, const double *, model->pointers + 4.0);
    caller->res = ZORO_TAKE(arena, double *, model->pointers + 2.0);
    caller->iw = ZORO_TAKE(arena, int, model->integers);
    caller->w = ZORO_TAKE(arena, double, model->reals);
}

static inline int zoro_evaluate(const zoro_caller *caller, zoro_function function,
                                const zoro_call *call)
{
    for (int i = 0; i < 4; i++)
        caller->arg[i] = call->in[i];
    caller->res[0] = call->out[0];
    caller->res[1] = call->out[1];
    return function(caller->arg, caller->res, caller->iw, caller->w, 0);
}

#endif
