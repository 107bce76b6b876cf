/* The solver's Runge-Kutta step, with the derivatives that acados does not give: with respect to
 * parameters, and of its Jacobian. Only the right-hand side comes from CasADi; generating code for
 * a whole implicit step would take minutes. */
#ifndef ZORO_INTEGRATOR_H
#define ZORO_INTEGRATOR_H

#include "arena.h"
#include "zoro.h"

/* Work space for calling a model function. */
typedef struct {
    const double **arg;
    double **res;
    int *iw;
    double *w;
} zoro_caller;

typedef struct {
    const double *in[4];
    double *out[2];
} zoro_call;

static inline void zoro_caller_lay_out(zoro_caller *caller, const zoro_model *model,
                                       zoro_arena *arena)
{
    caller->arg = ZORO_TAKE(arena, const double *, model->pointers + 4.0);
    caller->res = ZORO_TAKE(arena, double *, model->pointers + 2.0);
    caller->iw = ZORO_TAKE(arena, int, model->integers);
    caller->w = ZORO_TAKE(arena, double, model->reals);
}

static inline int zoro_evaluate(const zoro_caller *caller, zoro_function function,
                                const zoro_call *call)
{
    for (int i = 0; i < 4; i++)
        caller->arg[i] = call->in[i];
    caller->res[0] = call->out[0];
    caller->res[1] = call->out[1];
    return function(caller->arg, caller->res, caller->iw, caller->w, 0);
}

/* One Runge-Kutta step, as the reverse pass needs it. */
typedef struct {
    double *point;    /* per stage: [k, u, x, t] */
    double *jacobian; /* per stage: the entries of dr */
    double *X;        /* dx at the start, (nx, directions) */
    double *dk;       /* per stage: (unknowns, directions) */
} zoro_record;

typedef struct {
    const zoro_problem *problem;
    const zoro_model *model;
    zoro_caller caller;
    int parameters, keeps_records;
    zoro_record *record;

    /* The interval under way. Its directions are the rows of `seed`: d(u, x, theta). */
    const zoro_functions *f;
    zoro_scheme scheme;
    int nx, nu, nx_next, directions;
    const double *p;
    double h;
    double *seed;
    double *x, *X; /* the result, and its derivative in each direction */

    double *k, *residual, *dx, *bar_k, *bar_X, *bar_x, *bar_entries, *curvature, *column;
    struct blasfeo_dmat matrix, sides;
    void *matrix_memory, *sides_memory;
    int *pivots;
} zoro_integrator;

ZORO_API void zoro_integrator_lay_out(zoro_integrator *in, const zoro_problem *problem,
                                      const zoro_model *model, int parameters, int directions,
                                      int keeps_records, zoro_arena *arena);

/* Integrates stage k's interval from ux, along `directions` seeds. With `instant` the interval
 * has no length, which leaves (xdot, z) at ux in `k`. Returns 0 on failure. */
ZORO_API int zoro_integrate(zoro_integrator *in, int k, const double *ux, const double *p,
                            int directions, int instant);

/* d(step)/d(theta) at the iterate, (nx, parameters); NULL on failure. */
ZORO_API const double *zoro_sensitivity_to_parameters(zoro_integrator *in, int k);

/* After zoro_integrate, with `bar_X` filled: gradient += d<bar_X, X>/d(ux). 0 on failure. */
int zoro_integrate_back(zoro_integrator *in, double *gradient);

/* ---- Shared by the forward and the reverse pass (stage_equations.c) ---- */

static inline int zoro_point_size(const zoro_integrator *in)
{
    return in->f->unknowns + in->nu + in->nx + 1;
}

/* The step length times an entry of the Butcher matrix. */
static inline double zoro_coupling(const zoro_integrator *in, int i, int j)
{
    return in->h * in->scheme.a[i + in->scheme.stages * j];
}

static inline void zoro_axpy(int n, double alpha, const double *restrict x, double *restrict y)
{
    for (int i = 0; i < n; i++)
        y[i] += alpha * x[i];
}

/* J is the derivative of all stages' residuals with respect to all their unknowns. These factor J
 * or J', and then solve with it for `width` row-major right-hand sides in place. */
ZORO_API void zoro_factor_stages(zoro_integrator *in, const double *jacobian, int transposed);
ZORO_API void zoro_solve_stages(zoro_integrator *in, const double *jacobian, int transposed,
                                int width, double *sides);

#endif
