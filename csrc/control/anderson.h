/* Anderson acceleration of a fixed-point iteration w <- g(w). */
#ifndef ZORO_ANDERSON_H
#define ZORO_ANDERSON_H

#include <stddef.h>

#define ZORO_ANDERSON_DEPTH 3

typedef struct {
    size_t size;
    size_t primal; /* so many entries come first, and count in full; the rest by `dual_weight` */
    double dual_weight;
    int stored, next;              /* -1 stored: not even one step is known */
    double *g, *f;                 /* the last g(w), and the weighted g(w) - w */
    double *g_changes, *f_changes; /* a ring of ZORO_ANDERSON_DEPTH vectors each */
} zoro_anderson;

#define ZORO_ANDERSON_VECTORS (2 + 2 * ZORO_ANDERSON_DEPTH)

/* `memory` holds ZORO_ANDERSON_VECTORS vectors. */
zoro_anderson zoro_anderson_at(size_t size, size_t primal, double *memory);
void zoro_anderson_restart(zoro_anderson *a);
/* The length of the weighted g - w. */
double zoro_anderson_distance(const zoro_anderson *a, const double *w, const double *g);
/* Replaces g by the mix of the last steps that best cancels g - w. Returns 0 if it stays. */
int zoro_anderson_mix(zoro_anderson *a, const double *w, double *g);

#endif
