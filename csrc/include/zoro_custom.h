/* For writing a custom update in C. It runs in ZoroSolver after the tube's own update and before
 * the feedback phase, without the GIL. */
#ifndef ZORO_CUSTOM_H
#define ZORO_CUSTOM_H

#include "zoro_status.h"

typedef struct zoro_context zoro_context;

struct zoro_context {
    int N;
    /* For acados's own C interface. A bound set through it is the new nominal bound. */
    void *nlp_config, *nlp_dims, *nlp_in, *nlp_out, *nlp_solver;
    /* Adds `values` to the ellipsoid's backoffs of a bound vector such as "ubx", until they are
     * set again. One value per position; 0 where the spec does not tighten. */
    zoro_status (*set_backoff)(const zoro_context *context, int stage, const char *field,
                               const double *values, int count);
    /* Copies P[stage], of `count` = nx * nx entries. */
    zoro_status (*get_P)(const zoro_context *context, int stage, double *P, int count);
    void *private_;
};

/* Anything but 0 stops the step. */
typedef int (*zoro_custom_update)(void *state, const zoro_context *context);

#endif
