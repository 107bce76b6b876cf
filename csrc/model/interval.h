/* The data of one interval's integration, which the forward and the reverse pass share. */
#ifndef ZORO_INTERVAL_H
#define ZORO_INTERVAL_H

#include "../include/zoro/problem.h"
#include "../support/vectors.h"
#include "caller.h"
#include "factors.h"

/* One Runge-Kutta step, as the reverse pass needs it. */
typedef struct {
    double *point;    /* per stage: [k, u, x, t] */
    double *jacobian; /* per stage: the entries of dr */
    double *X;        /* dx at the start, (nx, directions) */
    double *dk;       /* per stage: (unknowns, directions) */
} zoro_record;

typedef struct {
    const zoro_problem *problem;
    const zoro_model *model;
    zoro_caller caller;
    int parameters, keeps_records;
    zoro_record *record;

    /* The interval under way. Its directions are the rows of `seed`: d(u, x, theta). */
    const zoro_functions *f;
    zoro_scheme scheme;
    int nx, nu, nx_next, directions;
    const double *p;
    double h;
    double *seed;
    double *x, *X; /* the result, and its derivative in each direction */

    double *k, *residual, *dx, *bar_k, *bar_X, *bar_x, *bar_entries, *curvature;
    zoro_factors factors;          /* of an implicit step */
    const zoro_functions *planned; /* what their plan is for */
    int planned_stages;
} zoro_integrator;

static inline int zoro_point_size(const zoro_integrator *in)
{
    return in->f->unknowns + in->nu + in->nx + 1;
}

/* The step length times an entry of the Butcher matrix. */
static inline double zoro_coupling(const zoro_integrator *in, int i, int j)
{
    return in->h * in->scheme.a[i + in->scheme.stages * j];
}

#endif
