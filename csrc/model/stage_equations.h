/* Linear systems in the stage unknowns of one Runge-Kutta step. */
#ifndef ZORO_STAGE_EQUATIONS_H
#define ZORO_STAGE_EQUATIONS_H

#include "interval.h"

/* J is the derivative of all stages' residuals with respect to all their unknowns. These factor J
 * or J', and then solve with it for `width` row-major right-hand sides in place. */
ZORO_API void zoro_factor_stages(zoro_integrator *in, const double *jacobian, int transposed);
ZORO_API void zoro_solve_stages(zoro_integrator *in, const double *jacobian, int transposed,
                                int width, double *sides, int stride);

#endif
