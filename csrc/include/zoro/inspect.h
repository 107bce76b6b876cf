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

/* acados's setter, for the bound vectors that its Python interface cannot reach. Unchecked. */
void zoro_solver_set_bounds(const zoro_solver *solver, int stage, const char *field,
                            double *values);

/* A BLASFEO matrix of the QP, as (columns, nu + nx) row-major: [B A], or with `constraints` [D C].
 */
void zoro_link_jacobian(const zoro_link *link, int stage, int constraints, double *matrix);
/* Where each box bound of the stage points in (u, x). */
const int *zoro_link_box_indices(const zoro_link *link, int stage);

#endif
