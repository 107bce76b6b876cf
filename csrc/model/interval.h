/* The data of one interval's integration, which the forward and the reverse pass share. */
#ifndef ZORO_INTERVAL_H
#define ZORO_INTERVAL_H

#include "../include/zoro/problem.h"
#include "../support/vectors.h"
#include "caller.h"

/* One Runge-Kutta step, as the reverse pass needs it. */
typedef struct {
    double *point;    /* per stage: [k, u, x, t] */
    double *jacobian; /* per stage: the entries of dr */
    double *X;        /* dx at the start, (nx, directions) */
    double *dk;       /* per stage: (unknowns, directions) */
} zoro_record;

/* Where second derivatives go: a row for each pair of directions. The caller lends its fastest
 * product: rows = A B, for a dense A (m, depth) and a B (depth, n) with rows `ld` apart. */
typedef struct zoro_bends {
    double *rows;
    int ld; /* at most 15 more than a row's length */
    void (*multiply)(const struct zoro_bends *, int m, int n, int depth, const double *A,
                     const double *B);
    void *owner;
} zoro_bends;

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

    /* Unless `bends` is NULL, also the result's second derivative along each pair of directions. */
    const zoro_bends *bends;
    double *causes, *inverse, *response, *direction;

    double *k, *residual, *dx, *bar_k, *bar_X, *bar_x, *bar_entries, *curvature, *column;
    struct blasfeo_dmat matrix, sides;
    void *matrix_memory, *sides_memory;
    int *pivots;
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

/* The derivative of stage i's state in each direction, into `dx`. */
static inline void zoro_stage_directions(zoro_integrator *in, const zoro_record *record, int i)
{
    const int size = in->nx * in->directions, block = in->f->unknowns * in->directions;
    memcpy(in->dx, record->X, sizeof(double) * size);
    for (int j = 0; j < in->scheme.stages; j++)
        if (zoro_coupling(in, i, j) != 0.0)
            zoro_axpy(size, zoro_coupling(in, i, j), record->dk + j * block, in->dx);
}

#endif
