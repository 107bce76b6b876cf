/* Parameters that lie in a range: the corners of that range, and the model to roll them out on. */
#ifndef ZORO_CORNERS_H
#define ZORO_CORNERS_H

#include "sampler.h"

/* One stage's programs. Their inputs end with theta, each sample's offset of the bounded
 * parameters from those in the solver. Those that are not needed are NULL. */
typedef struct {
    const zoro_program *f, *jacobian; /* as in zoro_interval, where (u, theta) is held */
    const int *entry_row, *entry_column;
    const zoro_program *constraints; /* ([z,] x, u, theta) -> h */
    int constraints_take_z;
    const zoro_program *reading; /* (x, theta) -> y, on arriving at this stage */
} zoro_stage_programs;

struct zoro_ranges {
    int parameters, corners;
    const double *theta;                     /* (corners, parameters) */
    const zoro_stage_programs *const *stage; /* N + 1 */
};

#endif
