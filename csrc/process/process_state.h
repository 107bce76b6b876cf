/* A process's private structure.
 *
 * Each output works in units of its own: a point is (z - origin) / (sqrt(2) lengthscales), and its
 * kernel is exp(-distance^2). K is that kernel among the points, with noise / variance on its
 * diagonal, and L L' = K.
 */
#ifndef ZORO_PROCESS_STATE_H
#define ZORO_PROCESS_STATE_H

#include "../include/zoro/process.h"
#include "../kernels/kernel.h"
#include "../support/vectors.h"

#define ZORO_BLOCK 12 /* rows of L that one product solves for */

typedef struct {
    double noise;
    double *scale, *points; /* (inputs), and (points, inputs) */
    double *L;              /* its rows are `ld` apart */
    double *precision;      /* the diagonal of K^-1 */
    /* What an evaluation reads, besides those. */
    double *weights; /* (1 + inputs, ld): a = K^-1 y, then a times each coordinate of the points */
    double *panels;  /* see zoro_factor_rows */
} zoro_output;

struct zoro_process {
    zoro_process_data data;
    const zoro_kernel *kernel;
    double *z, *y, *origin;
    zoro_output *output;
    ptrdiff_t ld;
    unsigned turn;      /* whose precision is computed afresh next */
    double *column[2];  /* one entry for each point */
    double *queries[2]; /* (n, inputs), and padded (inputs, n) */
    double *between;    /* padded (points, n): the kernel between points and queries */
    double *partial;    /* padded, for a block of that or for the sums over it */
    double *among[2];   /* padded (n, n) */
};

/* The rows of L from `first`, a multiple of ZORO_BLOCK, in the order that a product reads them: one
 * column after the other. Minus its inverse takes the place of the block on the diagonal. */
static inline double *zoro_factor_rows(const zoro_output *o, size_t first)
{
    return o->panels + first * (first + ZORO_BLOCK) / 2;
}

/* learning.c */
ZORO_API void zoro_scale_point(const zoro_process *p, const zoro_output *o, const double *z,
                               double *point);
ZORO_API void zoro_add_point(zoro_process *p, const double *z, const double *y);
ZORO_API void zoro_find_weights(zoro_process *p);

#endif
