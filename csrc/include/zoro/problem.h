/* The problem: where the solver keeps its data. All of it is read in place. */
#ifndef ZORO_PROBLEM_H
#define ZORO_PROBLEM_H

#include "base.h"

typedef enum { ZORO_DISCRETE, ZORO_EXPLICIT, ZORO_IMPLICIT } zoro_scheme_kind;

typedef struct {
    zoro_scheme_kind kind;
    int stages, steps;
    const double *a, *b, *c; /* Butcher tableau; a is column-major */
} zoro_scheme;

enum { ZORO_LOWER = 1, ZORO_UPPER = 2 };
/* Or-ed with a side: leave it alone while the row is an equality, or cannot pass that bound. */
#define ZORO_UNLESS_IDLE(sides) ((sides) << 2)

/* A tightened constraint. A stage lists its controls, then its states, then the rest. */
typedef struct {
    int gradient; /* below nu + nx: that variable; from there on: a column of DCt */
    int sides;
    double least, most; /* that its value can be, anywhere */
} zoro_row;

typedef struct {
    int nx, nu, nz, nw;
    int linear, nonlinear;          /* columns of DCt, in this order */
    const struct blasfeo_dmat *BAt; /* [B A]'; unused at the last stage */
    const struct blasfeo_dmat *DCt; /* [D C]' */
    int rows;
    const zoro_row *row;
    /* Only model functions need the rest. */
    const double *ux, *z, *p, *dt;
    zoro_scheme scheme;
} zoro_stage;

typedef struct {
    int N;
    const zoro_stage *stage; /* N + 1 */
} zoro_problem;

#endif
