/* The parts of the adjoint sweep for a disturbance and for a sensor. A name with `bar` is the
 * derivative of sum(multiplier * backoff) with respect to what the name says. Those of F and A are
 * halved, as in adjoint.c. */
#ifndef ZORO_REVERSE_H
#define ZORO_REVERSE_H

#include "state.h"

typedef struct {
    double *bar_F; /* per step, padded */
    double *bar_G; /* per step, plain; only of a G from the model */
    double *bar_j; /* per row, `largest.nx` apart */
    double *F, *lambda, *state[2];
    size_t G_size;
} zoro_worst_gradient;

ZORO_API void zoro_lay_out_worst_gradient(zoro_worst_gradient *w, const zoro_tube *tube,
                                          const zoro_model *model, zoro_arena *arena);
/* `pull` is each row's multiplier for its worst case. */
ZORO_API void zoro_reverse_disturbance(zoro_worst_gradient *w, zoro_tube *tube, const double *pull);

typedef struct {
    double *bar_E, *bar_M, *bar_A; /* padded; see filter.c */
    double *bar_C, *bar_V;         /* plain */
} zoro_filter_gradient;

ZORO_API void zoro_lay_out_filter_gradient(zoro_filter_gradient *f, const zoro_tube *tube,
                                           zoro_arena *arena);
/* Takes bar_E back over step k, and fills the rest. L is that of the estimate's next covariance. */
ZORO_API void zoro_reverse_filter(zoro_filter_gradient *f, zoro_tube *tube, int k, const double *L);

#endif
