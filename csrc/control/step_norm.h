/* Measures the steps of an iterate in no units: each variable against the range that it covers.
 *
 * Only what the next QP depends on counts: the controls and states, and with a correction the
 * multipliers of the tube's rows. The rest follows from those.
 */
#ifndef ZORO_STEP_NORM_H
#define ZORO_STEP_NORM_H

#include "../include/zoro/link.h"

typedef struct {
    size_t size;        /* of a saved iterate */
    double least_range; /* keeps rounding in a variable that rests from counting as a step */
    int *variable;      /* per entry, or -1 if it does not count; the stages share variables */
    int primal;         /* so many variables are controls and states */
    double *low, *high; /* per variable */
    double *weight;     /* per entry */
} zoro_step_norm;

#define ZORO_STEP_NORM_VECTORS 4

/* `memory` holds ZORO_STEP_NORM_VECTORS zeroed iterates. */
zoro_step_norm zoro_step_norm_at(const zoro_link *link, int multipliers, double least_range,
                                 double *memory);
void zoro_step_norm_forget(zoro_step_norm *norm);
/* Widens the ranges to hold this iterate. */
void zoro_step_norm_cover(zoro_step_norm *norm, const double *iterate);

double zoro_step_product(const zoro_step_norm *norm, const double *a, const double *b);
/* The largest share of its range by which a control or a state moves. */
double zoro_step_reach(const zoro_step_norm *norm, const double *step);
/* w += factor f, of which the entries that count take only their share. */
void zoro_add_step(const zoro_step_norm *norm, double factor, double share, const double *f,
                   double *w);

#endif
