/* Checks on addresses from outside, and plain copies of a solver's data. */
#ifndef ZORO_INSPECT_H
#define ZORO_INSPECT_H

#include "link.h"

typedef enum { ZORO_A_SOLVER, ZORO_UNREADABLE, ZORO_INCONSISTENT, ZORO_FOREIGN } zoro_verdict;

zoro_verdict zoro_solver_inspect(const zoro_solver *solver);
/* Whether the structures still point at each other. Freeing them usually ends that. */
int zoro_solver_intact(const zoro_solver *solver);
/* The files that acados's and BLASFEO's functions were loaded from, and BLASFEO's target. */
const char *zoro_acados_library(void);
const char *zoro_blasfeo_library(void);
int zoro_blasfeo_panel(void);

/* The least bytes of a tube, before there is a solver. `sizes` has each stage's nx, nu, nw and
 * number of rows. */
double zoro_least_size(int N, const int *sizes);

/* What the solver computes at `point`, which has each stage's (u, x): per stage the next state,
 * every constraint's value, and [B A]. The solver stays as it was. */
zoro_status zoro_link_probe(zoro_link *link, const double *point, double *values);

/* A BLASFEO matrix of the QP, as (columns, nu + nx) row-major: [B A], or with `constraints` [D C].
 */
void zoro_link_jacobian(const zoro_link *link, int stage, int constraints, double *matrix);
/* Where each box bound of the stage points in (u, x). */
const int *zoro_link_box_indices(const zoro_link *link, int stage);

#endif
