/* The solver's Runge-Kutta step, with the derivatives that acados does not give: with respect to
 * parameters, and of its Jacobian. Only the right-hand side comes from CasADi; generating code for
 * a whole implicit step would take minutes. */
#ifndef ZORO_INTEGRATOR_H
#define ZORO_INTEGRATOR_H

#include "interval.h"

/* `keeps_records` makes room for zoro_integrate_back. */
ZORO_API void zoro_integrator_lay_out(zoro_integrator *in, const zoro_problem *problem,
                                      const zoro_model *model, int parameters, int directions,
                                      int keeps_records, zoro_arena *arena);

/* Integrates stage k's interval from ux, along `directions` seeds. With `instant` the interval
 * has no length, which leaves (xdot, z) at ux in `k`. Returns 0 on failure. */
ZORO_API int zoro_integrate(zoro_integrator *in, int k, const double *ux, const double *p,
                            int directions, int instant);

/* These give NULL on failure. d(dx/dt)/dx at ux, (nx, nx): */
ZORO_API const double *zoro_rate_jacobian(zoro_integrator *in, int k, const double *ux);

/* The parts of zoro_integrate. Between a step's two, its `dk` holds the right-hand sides. Each
 * works on the first `width` directions, and the others must be zero. */
ZORO_API void zoro_begin_interval(zoro_integrator *in, int k, const double *ux, const double *p,
                                  int directions, int instant);
ZORO_API int zoro_begin_step(zoro_integrator *in, const zoro_record *record, const double *u,
                             int step, int width);
ZORO_API void zoro_end_step(zoro_integrator *in, const zoro_record *record, int width);
ZORO_API int zoro_interval_is_finite(const zoro_integrator *in);

/* After zoro_integrate, with `bar_X` filled: gradient += d<bar_X, X>/d(ux). 0 on failure. */
int zoro_integrate_back(zoro_integrator *in, double *gradient);

#endif
