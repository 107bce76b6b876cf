/* Anderson acceleration of a fixed-point iteration w <- w + share f(w). */
#ifndef ZORO_ANDERSON_H
#define ZORO_ANDERSON_H

#include "step_norm.h"

#define ZORO_ANDERSON_DEPTH 3

typedef struct {
    const zoro_step_norm *norm;
    int stored, next;              /* -1 stored: not even one step is known */
    double *w, *f;                 /* the last ones */
    double *w_changes, *f_changes; /* a ring of ZORO_ANDERSON_DEPTH vectors each */
    double *step;                  /* the mixed one */
} zoro_anderson;

#define ZORO_ANDERSON_VECTORS (3 + 2 * ZORO_ANDERSON_DEPTH)

/* `memory` holds ZORO_ANDERSON_VECTORS vectors. */
zoro_anderson zoro_anderson_at(const zoro_step_norm *norm, double *memory);
void zoro_anderson_restart(zoro_anderson *a);
/* Writes to `next` the mix of the last steps that best cancels f. Returns 0 if there is none. */
int zoro_anderson_mix(zoro_anderson *a, const double *w, const double *f, double share,
                      double *next);

#endif
