/* Compiled model functions, with CasADi's calling convention and dense arguments. */
#ifndef ZORO_MODEL_H
#define ZORO_MODEL_H

#include "base.h"

typedef int (*zoro_function)(const double **arg, double **res, int *iw, double *w, int mem);

/* The Hessians of a function's curved rows, in the variables that any of them has. A Hessian
 * consists of lines, one for each of its own variables, and a line of the terms that are not zero.
 *
 * Where the code for those would be too long, there are no lines or terms. The function then takes
 * two directions of the variables besides, and gives each row's second derivative along them. */
typedef struct {
    zoro_function evaluate; /* (point, p) -> entries, which terms may share */
    int entries, terms, rows, variables;
    const int *row, *variable;             /* their numbers among all of the function's */
    const int *first_line;                 /* per row, and the end */
    const int *line_variable, *first_term; /* per line, and the end of the terms */
    const int *term_variable, *term_entry;
} zoro_hessians;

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

    /* The entries of dh/dp, over all uncertain parameters. Those of the nonlinear constraint i
     * start at slope_start[i], and `slope_parameter` has each entry's column. */
    zoro_function slopes;           /* (ux, p, z, (dz/dtheta)') -> entries */
    zoro_function slopes_curvature; /* (ux, p, seed per entry) -> d/d(ux) */
    const int *slope_start, *slope_parameter;
    int slopes_need_z;

    /* For order 2. The flags are of (u, x, theta), and say which of those the whole step, or the
     * constraints, may depend on nonlinearly. */
    const zoro_hessians *dynamics_bend;   /* of r at [k, u, x, t], in [k, u, x, theta] */
    const zoro_hessians *constraint_bend; /* of h at ux, in (u, x, theta) */
    const int *dynamics_bent, *constraints_bent;

    zoro_function disturbance;           /* (ux, p) -> the disturbance's G */
    zoro_function disturbance_curvature; /* (ux, p, seed for G) -> d/d(ux) */

    zoro_function residual_inputs; /* (ux, p) -> (z, dz/d(ux)) of a learned term */

    /* Of the measurement on arriving at this stage. */
    zoro_function reading;          /* (x, p) -> y */
    zoro_function sensor;           /* (x, p) -> (dy/dx, V) */
    zoro_function sensor_slopes;    /* (x, p) -> (dy/dtheta)' */
    zoro_function sensor_curvature; /* (x, p, seed for dy/dx, seed for V) -> d/dx */
} zoro_functions;

typedef struct zoro_ranges zoro_ranges; /* see corners.h */

typedef struct {
    /* The uncertain parameters, in the order of Sigma. theta are those that the tube follows along
     * the horizon, because they reach the state; see zoro_options. */
    int uncertain, most_slopes;
    const int *is_constant; /* per parameter */
    const int *followed;    /* per entry of theta: its parameter */
    int senses_draws;       /* the sensor contains one that is drawn anew */

    const zoro_functions *const *stage; /* N + 1 */
    int gives_G, gives_W;               /* which outputs of `noise` count */
    int pointers, integers, reals;      /* the most work space that any function needs */
    int gives_sensor, gives_V;          /* and which of `sensor` */
    int disturbance_width;              /* the columns that `disturbance` gives, or 0 */
    const zoro_ranges *ranges;          /* NULL without bounded parameters */
} zoro_model;

#endif
