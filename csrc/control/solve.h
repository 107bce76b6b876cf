/* The state of a solve, and the steps that its files offer each other. */
#ifndef ZORO_SOLVE_H
#define ZORO_SOLVE_H

#include "anderson.h"
#include "damping.h"
#include "iteration.h"

typedef struct {
    zoro_status status;
    zoro_fault fault;
    zoro_qp_fault qp;
} zoro_solve_failure;

/* An iteration w <- g(w) on the solver's iterate. */
typedef struct {
    double *from; /* the w under way */
    zoro_damping damping;
    zoro_anderson anderson;
    int mixed, setbacks;
} zoro_fixed_point;

typedef struct {
    zoro_stepper *stepper;
    const zoro_solve_options *options;
    zoro_convergence *result;
    double *backoffs; /* of the last update */
    int updates, rests;

    zoro_step_norm norm;
    double *step, *next;     /* the last full step, and room for an iterate */
    zoro_fixed_point steps;  /* from one QP to the next */
    zoro_fixed_point rounds; /* with backoffs at convergence, from one update to the next */
    int in_round;

    int own_loop, stuck;
    double residual_before_run;

    zoro_solve_failure failure; /* the first of its kind */
    zoro_status fatal;
    int relaxed_steps, left_bounds;
} zoro_solve_state;

/* solve_steps.c */
double zoro_last_step(const zoro_link *link);
void zoro_forget_steps(zoro_fixed_point *it);
void zoro_measure_step(zoro_solve_state *s, const double *from);
int zoro_go_back(zoro_solve_state *s, zoro_fixed_point *it);
int zoro_follow_step(zoro_solve_state *s, zoro_fixed_point *it);
zoro_status zoro_solve_qp(zoro_solve_state *s);

/* solve_rescue.c */
/* Soft bounds that cross raise no failure. Returns whether it has tried a step away from them. */
int zoro_avoid_huge_gains(zoro_solve_state *s);
/* ZORO_OK if the solve can go on. With `retries`, it does so from the present iterate. */
zoro_status zoro_overcome(zoro_solve_state *s, zoro_status status, int retries);

#endif
