/* Damping of a fixed-point iteration: w <- w + share f, where f is the full step from w.
 *
 * The share is 1 until the steps swing back and forth, stall or run away.
 */
#ifndef ZORO_DAMPING_H
#define ZORO_DAMPING_H

#include "step_norm.h"

typedef struct {
    double *w, *f;
} zoro_known_step;

typedef struct {
    const zoro_step_norm *norm;
    zoro_known_step first, last;
    int steps;          /* since the start, or the last return to it */
    double share;       /* of the step under way */
    double first_share; /* that the first step had */
    double most;        /* that the share may grow to */
    double shortest;    /* of the steps so far, squared */
    int stalls, growths;
} zoro_damping;

#define ZORO_DAMPING_VECTORS 4

/* `memory` holds ZORO_DAMPING_VECTORS vectors. */
zoro_damping zoro_damping_at(const zoro_step_norm *norm, double *memory);
/* Starts on another iteration. */
void zoro_damping_restart(zoro_damping *d);
/* Takes note of the step f from w, and adapts the share. `leapt` says that w is not where the last
 * step led. Returns 0 if that one overshot, and is to be taken again. */
int zoro_damping_observe(zoro_damping *d, const double *w, const double *f, int leapt);
/* Whether the steps grow without bound. Ask before the norm covers the last one. */
int zoro_damping_runs_away(const zoro_damping *d);
/* Gives up the iterate under way, for a shorter step from an earlier one. Returns 0 if there is
 * none, or if it would be too short to help. */
int zoro_damping_retreat(zoro_damping *d);
/* Where the last step leads, with its share. */
void zoro_damping_next(const zoro_damping *d, double *w);

#endif
