/* Whole iterations on a linked solver. */
#ifndef ZORO_DRIVER_H
#define ZORO_DRIVER_H

#include "../zoro_custom.h"
#include "adjoint.h"
#include "link.h"

typedef struct {
    double preparation, propagation, correction, updates, feedback, qp;
} zoro_timings;

typedef struct {
    zoro_custom_update run;
    void *state;
} zoro_hook;

typedef struct {
    zoro_link *link;
    zoro_adjoint *adjoint; /* NULL without a correction */
    const zoro_hook *hooks;
    int hook_count;

    int prepared;
    unsigned long long updates_when_prepared;
    zoro_timings timings; /* seconds; every call adds to them */
    int nlp_status, qp_status, failed_hook, hook_status;
    double violation; /* of a QP that stopped at its iteration limit */
} zoro_driver;

/* NULL, or the name of the solver's option that keeps zoro from running its iterations. */
const char *zoro_driver_obstacle(const zoro_link *link);

void zoro_prepare(zoro_driver *driver);
/* The tube's update unless it has run since the preparation, then hooks and correction. */
zoro_status zoro_robustify(zoro_driver *driver);
/* Exchanges x0 with the bounds of the first state. `x0` holds 2 nx values, and with `restore`
 * is what an earlier call left there; otherwise its first nx are the state. */
void zoro_swap_initial_state(zoro_driver *driver, double *x0, int restore);
/* Solves the QP and takes the step. */
zoro_status zoro_feedback(zoro_driver *driver);
/* All of the above. x0 may be NULL; on failure its bounds are put back. */
zoro_status zoro_iterate(zoro_driver *driver, int prepare, double *x0);

/* At the linearisation: the largest residuals of stationarity, dynamics, bounds and
 * complementarity, then the largest entry of the last step. */
void zoro_residuals(zoro_driver *driver, double residuals[5]);
/* The objective at the linearisation. */
double zoro_cost(zoro_driver *driver);

#endif
