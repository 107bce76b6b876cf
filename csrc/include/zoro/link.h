/* Joins a tube to an acados solver. Nothing outside csrc/acados knows acados's structures. */
#ifndef ZORO_LINK_H
#define ZORO_LINK_H

#include "tube.h"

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
    const double *range; /* per row, its least and its most */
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

/* From now on acados's own solves update the tube, after each linearisation and before its QP.
 * If that fails, so does the solve, and `zoro_link_failure` says why. */
ZORO_API void zoro_link_automate(zoro_link *link);
ZORO_API int zoro_link_is_automatic(const zoro_link *link);
ZORO_API zoro_status zoro_link_failure(const zoro_link *link);
/* The option that acados can set but not tell; 0 for a solver that has no phases. */
ZORO_API int zoro_link_rti_phase(const zoro_link *link);

/* The link that is attached to this solver, if any. */
ZORO_API zoro_link *zoro_link_of(const zoro_solver *solver);
/* Whether the link has lost its solver's memory, or the variables that its rows bound. */
ZORO_API int zoro_link_stale(const zoro_link *link);
/* Takes up the memory that acados has made anew, as for other condensing. Otherwise idle. */
ZORO_API void zoro_link_follow(zoro_link *link, const void *nlp_solver);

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
/* All of a stage's nominal bounds: `count` lower ones, then the upper ones. */
ZORO_API const double *zoro_link_nominal(const zoro_link *link, int stage, int *count);
ZORO_API zoro_status zoro_link_get_P(const zoro_link *link, int stage, double *P, int count);
/* Takes effect with the next update or zoro_link_tighten. */
ZORO_API zoro_status zoro_link_set_backoff(zoro_link *link, int stage, const char *field,
                                           const double *values, int count);

/* Each row's distance from the linearisation point to its nominal bounds, into zoro_rows. */
ZORO_API void zoro_link_measure(zoro_link *link);

/* Lets model functions see the solver's parameters and integrator. */
ZORO_API zoro_status zoro_link_expose_model(zoro_link *link);
/* acados keeps only what it computes from p_global, so the link must be told of each new value.
 * Model functions find it behind each stage's p. */
ZORO_API zoro_status zoro_link_set_globals(zoro_link *link, const double *values, int count);

#endif
