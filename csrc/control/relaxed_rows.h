/* The rows and units of the relaxed QP, apart from any solver for it. */
#ifndef ZORO_RELAXED_ROWS_H
#define ZORO_RELAXED_ROWS_H

#include "iteration.h"

/* Prices per unit, against a cost that changes by about 1 over a unit. */
#define ZORO_PRICE_OF_BACKOFF 1e3
#define ZORO_PRICE_OF_NOMINAL 1e6
#define ZORO_NEGLIGIBLE 1e-6 /* units */
#define ZORO_FAR_AWAY 1e8    /* such a bound only slows the interior-point method */

typedef struct {
    int at;    /* among the stage's bounds */
    int slack; /* -1 for none; the user's own come first */
    int is_box;
    double unit, price; /* the price of a slack of our own */
    double room[2];     /* from the path, in units; infinite for no bound */
} zoro_relaxed_row;

enum { ZORO_ROWS_PER_BOUND = 3 }; /* firm, nominal and tightened */

typedef struct {
    zoro_relaxed_row *row;
    int *first, *slacks; /* per stage: its first row, and how many slacks it has */
    double *unit;        /* per stage: of u, x and the user's slacks; 0 for a given state */
    int stride;          /* of `unit` */
    double cost_unit;
    double dearness; /* raises our prices above those of the user's slacks */
} zoro_relaxed_rows;

static inline double *zoro_units(const zoro_relaxed_rows *r, int k)
{
    return r->unit + (size_t)k * r->stride;
}

ZORO_API void zoro_lay_out_relaxed_rows(zoro_relaxed_rows *r, const zoro_link *link,
                                        zoro_arena *arena);
ZORO_API void zoro_choose_units(zoro_relaxed_rows *r, const zoro_stepper *stepper);
ZORO_API double zoro_gradient_at(const ocp_qp_in *qp, int k, int i, const double *step);
/* Soft bounds that are more than `reach` units from the path are left out. */
ZORO_API void zoro_list_relaxed_rows(zoro_relaxed_rows *r, const zoro_stepper *stepper,
                                     double reach, int all_may_give);
/* Returns 0 if these steps of each stage's (u, x) pass a bound that was left out. */
ZORO_API int zoro_measure_breach(zoro_stepper *stepper, const struct blasfeo_dvec *steps,
                                 double reach, zoro_breach *breach);

#endif
