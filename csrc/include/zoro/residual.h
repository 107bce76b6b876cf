/* A learned term of the dynamics: x[k+1] = f(x, u) + G r(z), where the model gives z(u, x, p).
 * Whoever owns the linearisation adds r's mean to it, and the tube adds its uncertainty. */
#ifndef ZORO_RESIDUAL_H
#define ZORO_RESIDUAL_H

#include "process.h"
#include "tube.h"

/* Fills in the mean, the Jacobian and the variance at n points. Returns 0 unless it has failed. */
typedef int (*zoro_residual_function)(void *state, int n, const double *z,
                                      const zoro_posterior *posterior);

/* It must outlive the tube, though a process's data need not. nx is the same at every stage. */
struct zoro_residual {
    int inputs, outputs;
    const double *G, *G_inverse;      /* (nx, outputs), and a left inverse */
    const zoro_process_data *process; /* or NULL, for `function` */
    int correlated;                   /* the tube has the process's covariance between stages */
    zoro_residual_function function;
    void *state;
};

/* Evaluates r along the iterate, for the next update. If that fails, so does the update. */
ZORO_API void zoro_evaluate_residual(zoro_tube *tube);
/* How that went. A failure sets the tube's fault. */
ZORO_API zoro_status zoro_residual_status(zoro_tube *tube);
/* From that evaluation: G r (nx), and its derivative by (u, x), as a row for each state. */
ZORO_API const double *zoro_residual_push(const zoro_tube *tube, int stage);
ZORO_API const double *zoro_residual_slope(const zoro_tube *tube, int stage);

/* Teaches the process that f is off by `error` (nx) at the first stage's (u, x). */
ZORO_API zoro_status zoro_learn_error(zoro_tube *tube, const double *ux, const double *error);
/* Gives the process these points in place of all that it holds. */
ZORO_API zoro_status zoro_replace_points(zoro_tube *tube, int points, const double *z,
                                         const double *y);
/* NULL if the tube has none. */
ZORO_API const zoro_process *zoro_get_process(const zoro_tube *tube);

#endif
