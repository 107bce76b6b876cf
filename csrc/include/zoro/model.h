/* Compiled model functions, with CasADi's calling convention and dense arguments. */
#ifndef ZORO_MODEL_H
#define ZORO_MODEL_H

#include "base.h"

typedef int (*zoro_function)(const double **arg, double **res, int *iw, double *w, int mem);

/* One stage's functions. Those that are not needed are NULL. */
typedef struct {
    /* ([k, u, x, t], p) -> (r, entries of dr/d[k, u, x, theta]), where r = 0 defines k:
     * (xdot, z) of a differential equation, or the next state of a discrete model. */
    zoro_function dynamics;
    zoro_function dynamics_curvature; /* ([k, u, x, t], p, seed per entry) -> d/d[k, u, x] */
    int unknowns, entries;
    const int *entry_row, *entry_column; /* sorted by column */

    zoro_function noise;           /* (ux, p) -> (G, W) */
    zoro_function noise_curvature; /* (ux, p, seed for G, seed for W) -> d/d(ux) */

    zoro_function constraints;          /* (ux, p, z) -> h */
    zoro_function constraint_curvature; /* (ux, p, seed for dh/d(ux)) -> d/d(ux) */
} zoro_functions;

typedef struct {
    const zoro_functions *const *stage; /* N + 1 */
    int gives_G, gives_W;               /* which outputs of `noise` count */
    int pointers, integers, reals;      /* the most work space that any function needs */
} zoro_model;

#endif
