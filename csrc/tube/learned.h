/* What a tube keeps for a learned term. */
#ifndef ZORO_LEARNED_H
#define ZORO_LEARNED_H

#include "../include/zoro/residual.h"
#include "../support/arena.h"

/* The term at some points. */
typedef struct {
    double *z, *z_slope; /* per point: (inputs), and (inputs, nu + nx) */
    zoro_posterior r;
    double *push, *slope; /* per point: (nx), and (nx, nu + nx) */
} zoro_residual_values;

typedef struct {
    zoro_process *process;
    zoro_residual_values horizon, single; /* the filter and learning leave the horizon's alone */
    zoro_status status;                   /* of the horizon's evaluation */
    int failed_stage;

    /* model_error.c */
    double *P[2];         /* per stage, padded: what the correlated error adds */
    double *factor;       /* a row of N for each independent cause */
    int *rank;            /* how many of them belong to each entry of r */
    double *left;         /* for the factorisation */
    double *moves, *next; /* a padded row for each cause: of (u, x), and of the next x */
    double *error;        /* likewise, of the estimate's error */
    double *deviation;    /* per row of the tube */
} zoro_learned;

/* residual.c */
ZORO_API void zoro_lay_out_residual(zoro_tube *tube, zoro_arena *arena);
ZORO_API zoro_status zoro_evaluate_single_residual(zoro_tube *tube, const double *ux);
/* Q += G diag(variance) G' */
ZORO_API void zoro_add_residual_noise(const zoro_tube *tube, const double *variance, double *Q,
                                      int ld);

/* model_error.c */
ZORO_API void zoro_lay_out_model_error(zoro_tube *tube, zoro_arena *arena);
ZORO_API void zoro_add_model_error(zoro_tube *tube, double *variance);

#endif
