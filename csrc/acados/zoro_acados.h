/* Joins the core to an acados solver. Nothing outside this folder knows acados's structures. */
#ifndef ZORO_ACADOS_H
#define ZORO_ACADOS_H

#include "../zoro.h"
#include "../zoro_custom.h"

typedef struct {
    void *config, *dims, *in, *out, *solver;
} zoro_solver;

/* A stage's bounds come in this order: controls, states, linear, nonlinear. */
typedef struct {
    int nx, nu, nz, nbu, nbx, ng, nh;
    int phi; /* the nonlinear ones are convex-over-nonlinear */
} zoro_dims;

ZORO_API int zoro_solver_horizon(const zoro_solver *solver);
ZORO_API zoro_dims zoro_solver_dims(const zoro_solver *solver, int stage);

/* ---- A tube on a solver ---- */

typedef struct {
    int N;
    const int *nw;       /* N */
    const int *first;    /* N + 2: each stage's first row */
    const int *position; /* per row, among its stage's bounds; rising within a stage */
    const int *sides;    /* per row, as in zoro_row */
    zoro_options options;
} zoro_plan;

typedef struct zoro_link zoro_link;

/* Allocates, and leaves the solver alone. `bytes` is set even if that is too much. */
ZORO_API zoro_status zoro_link_create(const zoro_solver *solver, const zoro_plan *plan,
                                      zoro_link **link, double *bytes);
/* Only when detached, or once the solver is gone. */
ZORO_API void zoro_link_destroy(zoro_link *link);

/* While attached, the solver holds the tightened bounds, and whatever is set through acados
 * becomes the nominal bound. Detaching puts the nominal bounds back. */
ZORO_API zoro_status zoro_link_attach(zoro_link *link);
ZORO_API void zoro_link_detach(zoro_link *link);

/* The link that is attached to this solver, if any; and whether acados has since re-created the
 * solver's memory, after which the link can only be detached. */
ZORO_API zoro_link *zoro_link_of(const zoro_solver *solver);
ZORO_API int zoro_link_stale(const zoro_link *link);

ZORO_API zoro_tube *zoro_link_tube(const zoro_link *link);
ZORO_API const zoro_problem *zoro_link_problem(const zoro_link *link);

/* The core's calls of the same names, with the solver's bounds kept in step. */
ZORO_API zoro_status zoro_link_update(zoro_link *link);
ZORO_API zoro_status zoro_link_tighten(zoro_link *link);
ZORO_API void zoro_link_revert(zoro_link *link);

/* Bound vectors by acados's names, such as "ubx". The size is -1 for an unknown stage or name. */
typedef enum { ZORO_NOMINAL, ZORO_BACKOFF } zoro_quantity;
ZORO_API int zoro_link_size(const zoro_link *link, int stage, const char *field);
ZORO_API zoro_status zoro_link_get(const zoro_link *link, zoro_quantity quantity, int stage,
                                   const char *field, double *values, int count);
ZORO_API zoro_status zoro_link_get_P(const zoro_link *link, int stage, double *P, int count);
/* Takes effect with the next update or zoro_link_tighten. */
ZORO_API zoro_status zoro_link_set_backoff(zoro_link *link, int stage, const char *field,
                                           const double *values, int count);

/* Each row's distance from the linearisation point to its nominal bounds, into zoro_rows. */
ZORO_API void zoro_link_measure(zoro_link *link);

/* Lets model functions see the solver's parameters and integrator. */
ZORO_API zoro_status zoro_link_expose_model(zoro_link *link);

#ifndef ZORO_EMBEDDED

/* ---- Checks on addresses from outside ---- */

typedef enum { ZORO_A_SOLVER, ZORO_UNREADABLE, ZORO_INCONSISTENT, ZORO_FOREIGN } zoro_verdict;

zoro_verdict zoro_solver_inspect(const zoro_solver *solver);
/* Whether the structures still point at each other. Freeing them usually ends that. */
int zoro_solver_intact(const zoro_solver *solver);
/* The files that acados's and BLASFEO's functions were loaded from, and BLASFEO's target. */
const char *zoro_acados_library(void);
const char *zoro_blasfeo_library(void);
int zoro_blasfeo_panel(void);

/* acados's setter, for the bound vectors that its Python interface cannot reach. Unchecked. */
void zoro_solver_set_bounds(const zoro_solver *solver, int stage, const char *field,
                            double *values);

/* ---- Whole iterations ---- */

typedef struct {
    double preparation, propagation, correction, updates, feedback, qp;
} zoro_timings;

typedef struct {
    zoro_custom_update run;
    void *state;
} zoro_hook;

typedef struct {
    zoro_link *link;
    zoro_adjoint *adjoint; /* NULL without a correction */
    const zoro_hook *hooks;
    int hook_count;

    int prepared;
    unsigned long long updates_when_prepared;
    zoro_timings timings; /* seconds; every call adds to them */
    int nlp_status, qp_status, failed_hook, hook_status;
    double violation; /* of a QP that stopped at its iteration limit */
} zoro_driver;

/* NULL, or the name of the solver's option that keeps zoro from running its iterations. */
const char *zoro_driver_obstacle(const zoro_link *link);

void zoro_prepare(zoro_driver *driver);
/* The tube's update unless it has run since the preparation, then hooks and correction. */
zoro_status zoro_robustify(zoro_driver *driver);
/* Exchanges x0 with the bounds of the first state. `x0` holds 2 nx values, and with `restore`
 * is what an earlier call left there; otherwise its first nx are the state. */
void zoro_swap_initial_state(zoro_driver *driver, double *x0, int restore);
/* Solves the QP and takes the step. */
zoro_status zoro_feedback(zoro_driver *driver);
/* All of the above. x0 may be NULL; on failure its bounds are put back. */
zoro_status zoro_iterate(zoro_driver *driver, int prepare, double *x0);

/* At the linearisation: the largest residuals of stationarity, dynamics, bounds and
 * complementarity, then the largest entry of the last step. */
void zoro_residuals(zoro_driver *driver, double residuals[5]);
/* The objective at the linearisation. */
double zoro_cost(zoro_driver *driver);

/* A BLASFEO matrix of the QP, as (columns, nu + nx) row-major: [B A], or with `constraints` [D C].
 */
void zoro_link_jacobian(const zoro_link *link, int stage, int constraints, double *matrix);
/* Where each box bound of the stage points in (u, x). */
const int *zoro_link_box_indices(const zoro_link *link, int stage);

#endif
#endif
