/* The solver's Runge-Kutta step, differentiated twice along each pair of directions. */
#ifndef ZORO_SECOND_ORDER_H
#define ZORO_SECOND_ORDER_H

#include "hessians.h"
#include "integrator.h"

typedef struct {
    zoro_contraction contraction;
    double *causes;   /* a row for each, of zoro_room_for_pairs */
    double *response; /* of the state to each cause; padded like the result */
} zoro_second_order;

/* The caller lends its fastest product: rows = A' B, for A (depth, m) with rows `lda` apart, and
 * B (depth, n) with rows `ld` apart. */
typedef struct zoro_bends {
    int count;
    const double *directions; /* rows of d(u, x, theta) */
    int stride;
    double *rows; /* the result, for each pair */
    int ld;       /* at most 15 more than a row's length */
    void (*multiply)(const struct zoro_bends *, int m, int n, int depth, const double *A, int lda,
                     const double *B);
    void *owner;
} zoro_bends;

/* How many directions the integrator needs for the pairs of so many. */
ZORO_API int zoro_directions_for_bends(const zoro_problem *problem, const zoro_model *model,
                                       int directions);

/* The contraction also serves the constraints, along `others` directions. */
ZORO_API zoro_second_order zoro_second_order_lay_out(const zoro_problem *problem,
                                                     const zoro_model *model, int directions,
                                                     int others, zoro_arena *arena);

/* Step k's second derivatives at the iterate. 0 on failure. */
ZORO_API int zoro_bends_of_step(zoro_integrator *in, const zoro_second_order *room, int k,
                                const zoro_bends *bends);

#endif
