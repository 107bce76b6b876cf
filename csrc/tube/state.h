/* The tube's private structure, and the steps that the core's files offer each other. */
#ifndef ZORO_TUBE_STATE_H
#define ZORO_TUBE_STATE_H

#include <string.h>

#include "../include/zoro/tube.h"
#include "../model/integrator.h"
#include "propagation.h"

typedef struct {
    double *data; /* one of the input's two buffers */
    char stagewise;
    char trivial; /* zero, or for G the identity */
    char from_model;
} zoro_value;

/* All that a failed call must leave as it was. Arrays come in pairs, and only the one that the
 * accepted state does not use is written; so reverting is one assignment. */
typedef struct {
    zoro_value input[ZORO_INPUTS];
    double *P, *deviation;
    unsigned long long updates;
    int riccati, barrier;
    double tau;
} zoro_state;

/* The largest of each dimension over the stages. */
typedef struct {
    int nx, nu, nw, rows, nonlinear;
    int any; /* of every matrix that a kernel meets */
} zoro_extent;

#define ZORO_TEMPORARIES 4

struct zoro_tube {
    const zoro_problem *problem;
    zoro_options options;
    const zoro_kernel *kernel;
    zoro_extent largest;
    zoro_propagation propagation;
    zoro_state now, kept;
    zoro_fault fault;

    double *buffer[ZORO_INPUTS][2], *deviation[2];
    size_t (*input_at)[ZORO_GAMMA]; /* per stage: where each matrix input lies, if stagewise */
    char uniform[ZORO_INPUTS];      /* the same shape at every stage */

    double *Q; /* what each step adds to P */
    int Q_stagewise, Q_stale;
    double *St, *Pit; /* per stage, padded: sensitivities of the step and of the state to theta */
    double *Sigma2;   /* [Sigma Sigma; Sigma 0] */

    zoro_rows rows;
    zoro_sides sides;
    const zoro_row **row;
    char *met;
    int any_met;

    zoro_scratch scratch;
    double *temporary[ZORO_TEMPORARIES];
    void *covariance_work;
    zoro_caller caller;
    zoro_integrator integrator;
};

static inline int zoro_ld(const zoro_tube *tube, int n)
{
    return zoro_pad(n, tube->kernel->lanes);
}

static inline double *zoro_matrix(const zoro_tube *tube, zoro_input input, int k)
{
    const zoro_value *value = &tube->now.input[input];
    return value->data + (value->stagewise ? tube->input_at[k][input] : 0);
}

/* NULL where there is no feedback. */
static inline const double *zoro_gain(const zoro_tube *tube, int k)
{
    const int none = k == tube->problem->N || tube->now.input[ZORO_K].trivial;
    return none ? NULL : zoro_matrix(tube, ZORO_K, k);
}

/* Stage k's slice of St or Pit. */
static inline double *zoro_sensitivity(const zoro_tube *tube, double *all, int k)
{
    return all + (size_t)k * tube->options.parameters * zoro_ld(tube, tube->largest.nx);
}

static inline zoro_status zoro_fail(zoro_tube *tube, zoro_status status, int stage, int row,
                                    int input)
{
    tube->fault = (zoro_fault){stage, row, input, 0.0, 0.0};
    return status;
}

static inline void zoro_multiply(zoro_tube *tube, zoro_product product)
{
    tube->kernel->multiply(&product, 0, &tube->scratch);
}

/* inputs.c */
ZORO_API void zoro_input_shape(const zoro_problem *problem, int parameters, zoro_input input, int k,
                               int shape[2]);
ZORO_API int zoro_input_stages(const zoro_problem *problem, zoro_input input);
ZORO_API zoro_value *zoro_rewrite(zoro_tube *tube, zoro_input input, int stagewise);

/* linearization.c: copies of the solver's matrices, for the passes besides the hot loop */
ZORO_API void zoro_read_BA(const zoro_tube *tube, int k, double *BA);
ZORO_API void zoro_read_F(zoro_tube *tube, int k, double *F, double *BA);
ZORO_API void zoro_read_gradient(const zoro_tube *tube, int k, int gradient, double *g);
ZORO_API void zoro_close_gradient(const zoro_tube *tube, int k, double *g);
ZORO_API void zoro_add_outer(int n, double weight, const double *g, double *lower, int ld);
ZORO_API zoro_status zoro_check_linearization(zoro_tube *tube, int k);

/* noise.c */
ZORO_API zoro_status zoro_collect_noise(zoro_tube *tube);
ZORO_API const double *zoro_total_W(const zoro_tube *tube, int k, double *room);
ZORO_API void zoro_transpose(int m, int n, const double *from, int from_ld, double *to, int to_ld);

/* riccati.c */
ZORO_API zoro_status zoro_optimize_gains(zoro_tube *tube);

/* bounds.c */
ZORO_API int zoro_retighten_row(zoro_tube *tube, int row);
ZORO_API void zoro_point_sides(zoro_tube *tube);

#endif
