/* The recursion P[k+1] = F P[k] F' + Q[k] on the kernels, and the storage of P and Q. */
#ifndef ZORO_PROPAGATION_H
#define ZORO_PROPAGATION_H

#include "../include/zoro/problem.h"
#include "../kernels/kernel.h"

/* Stages in a row that the same code serves. */
typedef struct {
    zoro_steps steps;
    int end;
} zoro_run;

typedef struct {
    const zoro_problem *problem;
    const zoro_kernel *kernel;
    zoro_view *view; /* N + 1, and one that is empty */
    zoro_run *run;
    double *P[2]; /* two tubes, so that a failed update leaves the accepted one alone */
} zoro_propagation;

/* What one pass reads and writes. */
typedef struct {
    const double *P0; /* plain */
    const double *K;  /* plain, one stage after the other if stagewise; NULL for no feedback */
    const double *Q;  /* padded; stage k's is at zoro_Q_at if stagewise */
    int K_stagewise, Q_stagewise;
    int starts_open;  /* stage 0 has no feedback, whatever K says */
    double *P;        /* one of the propagation's two */
    double *variance; /* j P j' per row, with two vectors to spare */
} zoro_pass;

ZORO_API void zoro_propagation_lay_out(zoro_propagation *propagation, const zoro_problem *problem,
                                       const zoro_kernel *kernel, zoro_arena *arena);
/* After the stages' BAt and DCt have moved. Their sizes must be as before. */
ZORO_API void zoro_propagation_rebind(zoro_propagation *propagation);
/* Returns -1, or the first stage whose P is not finite. */
ZORO_API int zoro_propagate(const zoro_propagation *propagation, const zoro_pass *pass,
                            zoro_scratch *scratch);
/* The whole symmetric P of stage k, with its rows `ld` apart. */
ZORO_API void zoro_read_P(const zoro_propagation *propagation, const double *P, int k,
                          double *whole, int ld);

static inline size_t zoro_Q_at(const zoro_propagation *propagation, int k)
{
    return propagation->view[k].Q_at;
}

#endif
