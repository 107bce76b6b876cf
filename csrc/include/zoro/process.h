/* Gaussian processes that share their points: one for each output, with the prior mean 0 and
 *
 *     k(z, z') = variance exp(-sum(((z - z') / lengthscales)^2) / 2)
 *
 * Neither learning nor an evaluation allocates.
 */
#ifndef ZORO_PROCESS_H
#define ZORO_PROCESS_H

#include "base.h"

/* The least noise, as a share of the variance. It keeps repeated points apart. */
#define ZORO_LEAST_NOISE 1e-10
#define ZORO_HUGE_DATUM 1e150 /* its square would overflow */

typedef struct {
    int inputs, outputs, capacity;
    const double *lengthscales;     /* (outputs, inputs) */
    const double *variance, *noise; /* per output */
    int points;                     /* to begin with; past the capacity, they are learned in turn */
    const double *z, *y;            /* (points, inputs) and (points, outputs) */
} zoro_process_data;

typedef struct zoro_process zoro_process;

/* For evaluations at up to `queries` points at once, on the kernel of this name. */
ZORO_API double zoro_process_size(const zoro_process_data *data, int queries);
ZORO_API zoro_process *zoro_process_create(const zoro_process_data *data, int queries,
                                           const char *kernel, void *memory);

/* Adds a finite point in O(capacity^2). At capacity, the older point that the others predict best
 * makes room. */
ZORO_API void zoro_process_learn(zoro_process *process, const double *z, const double *y);
/* Forgets all, and learns these points in turn. They must not be its own. */
ZORO_API void zoro_process_restart(zoro_process *process, int points, const double *z,
                                   const double *y);
/* Its present data, which live in the process. */
ZORO_API const zoro_process_data *zoro_process_contents(const zoro_process *process);

/* The posterior of the functions, without the noise, at n points. Any but `mean` may be NULL. */
typedef struct {
    double *mean;       /* (n, outputs) */
    double *jacobian;   /* (n, outputs, inputs) */
    double *variance;   /* (n, outputs) */
    double *covariance; /* (outputs, n, n) */
} zoro_posterior;

ZORO_API void zoro_process_evaluate(zoro_process *process, int n, const double *z,
                                    const zoro_posterior *posterior);

#endif
