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

    zoro_function constraint_curvature; /* (ux, p, seed for dh/d(ux)) -> d/d(ux) */

    /* For order 2: second derivatives along two directions. The flags are of (u, x, theta), and
     * say which of those the whole step, or the constraints, may depend on nonlinearly. */
    zoro_function dynamics_bend;   /* ([k, u, x, t], p, two of d[k, u, x, theta]) -> r'' */
    zoro_function constraint_bend; /* (ux, p, two of d(ux)) -> h'' */
    const int *dynamics_bent, *constraints_bent;

    zoro_function disturbance;           /* (ux, p) -> the disturbance's G */
    zoro_function disturbance_curvature; /* (ux, p, seed for G) -> d/d(ux) */

    /* Of the measurement on arriving at this stage. */
    zoro_function reading;          /* (x, p) -> y */
    zoro_function sensor;           /* (x, p) -> (dy/dx, V) */
    zoro_function sensor_curvature; /* (x, p, seed for dy/dx, seed for V) -> d/dx */
} zoro_functions;

typedef struct {
    const zoro_functions *const *stage; /* N + 1 */
    int gives_G, gives_W;               /* which outputs of `noise` count */
    int pointers, integers, reals;      /* the most work space that any function needs */
    int gives_sensor, gives_V;          /* and which of `sensor` */
    int disturbance_width;              /* the columns that `disturbance` gives, or 0 */
} zoro_model;

#endif
