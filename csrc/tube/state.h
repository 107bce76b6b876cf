/* The tube's private structure, and the steps that the core's files offer each other. */
#ifndef ZORO_TUBE_STATE_H
#define ZORO_TUBE_STATE_H

#include <string.h>

#include "../include/zoro/corners.h"
#include "../include/zoro/estimate.h"
#include "../model/second_order.h"
#include "forms.h"
#include "learned.h"
#include "propagation.h"

#ifndef ZORO_HAS_RANGES
#define ZORO_HAS_RANGES 1
#endif
#define ZORO_FULL_TURN 6.283185307179586

typedef struct {
    double *data; /* one of the input's two buffers */
    int stride;   /* from one stage's matrix to the next */
    char stagewise;
    char trivial; /* zero, or for G the identity; `data` need not exist then */
    char from_model;
} zoro_value;

/* sigma.c: where an uncertain parameter's row of Sigma is stored. */
typedef struct {
    int block;       /* the first parameter of its block */
    int row, column; /* where its row of the block starts, and its own position in such a row */
    int size;        /* of the block, for its first parameter; otherwise 0 */
} zoro_place;

/* All that a failed call must leave as it was. Arrays come in pairs, and only the one that the
 * accepted state does not use is written; so reverting is one assignment. */
typedef struct {
    zoro_value input[ZORO_INPUTS];
    zoro_place *place; /* per uncertain parameter */
    double *P, *deviation;
    /* NULL until an update has found them. */
    double *worst;         /* per row */
    double *reach;         /* per side and row: of the corners */
    double *shift, *drift; /* per row, and per stage */
    double *unseen, *Lt;   /* per stage; see zoro_filter */
    double *model_error;   /* per stage; see zoro_learned */
    unsigned long long updates;
    int riccati, barrier;
    int skips_corners;
    double tau;
    int continuous; /* W is a density */
    zoro_disturbance_kind disturbance;
    int width;                    /* of the disturbance */
    zoro_estimate_parts estimate; /* in place of P0, unless it is all zeros */
    int estimate_outlasts;
} zoro_state;

/* The largest of each dimension over the stages. */
typedef struct {
    int nx, nu, nw, rows, nonlinear;
    int any; /* of every matrix that fits into a work matrix */
} zoro_extent;

/* sigma.c. The last four are work space, for the square of all uncertain parameters. */
typedef struct {
    zoro_place *place[2];
    int *source;
    uint64_t *pattern;
    double *whole;
    void *work;
} zoro_blocks;

/* slopes.c, for the stage under way */
typedef struct {
    double *of_rows, *of_z;
    int *moving;
} zoro_slopes;

/* density.c: a step with its length as the unit of time. J' and G' are padded. */
typedef struct {
    int nx, nw;
    double *Jt, *Gt, *W;
} zoro_noisy_step;

typedef struct {
    zoro_noisy_step step, last;        /* the one under way, and the one that Q is of */
    double *Q, *Phit, *change, *spare; /* (nx, nx), padded */
    double *sums, *scale;              /* per state */
    int *source;                       /* per noise of a step: its column of G */
    double *middle;                    /* (u, x) */
    double *terms, *sizes, *modes, *deviation, *legendre; /* density_series.c */
    double *point, *residual, *entries;                   /* rates.c */
} zoro_density;

/* filter.c. With a sensor, the propagation's P is the covariance of the estimate. */
typedef struct {
    double *error;         /* per stage, padded and whole: its own covariance, maybe `unseen` */
    double *unseen[2];     /* likewise: the true state's covariance less the propagation's */
    double *Lt[2];         /* per step, padded: the gain, transposed */
    double *keep;          /* zoro_keep_of_step's */
    double *Q;             /* per step: the covariance of the estimate's correction */
    double *Pit;           /* per stage: the error's sensitivity to theta */
    double *Z;             /* per stage, padded; see sensed.c */
    double *Dt, *V;        /* of the measurement under way: (dy/dtheta)', and all of its noise */
    double *Ct, *padded_V; /* zoro_take_sensor's */
    double *zero;          /* the first estimate's covariance */
} zoro_filter;

/* disturbance.c */
typedef struct {
    double *worst[2];
    double *loop;               /* one step's [F G] */
    double *sweep[2];           /* a column per row of the tube */
    int width;                  /* the most that these can serve */
    int columns, *row;          /* how many are in the sweep, and whose each is */
    double *sum;                /* per column: its worst case so far */
    double *radii, *squares[3]; /* decay.c; NULL on a short horizon */
} zoro_worst_case;

/* corners.c. Arrays have a column for each lane. */
typedef struct {
    int lanes;
    double *reach[2];
    int *furthest;  /* per side and row: the corner that `reach` is of */
    double *offset; /* of (u, x), from the plan */
    double *point;  /* (x, u, theta), with room for z before it */
    double *result, *moved, *guess;
    void *work; /* the sampler's */
} zoro_corners;

/* curvature_filter.c. All are padded, and but for `predicted` their rows are of (s, t). */
typedef struct {
    double *excess, *Ft, *St, *enters, *stays, *product;
    int pairs; /* the rows of `predicted` */
    double *predicted, *added;
} zoro_curved_filter;

/* curvature.c */
typedef struct {
    double *shift[2], *drift[2];
    double *variance;  /* per row: what it gains besides j P j' */
    double *P;         /* the Gaussian part of the propagation's, at the stage under way; padded */
    zoro_forms forms;  /* of that stage's variables */
    double *gradients; /* of its rows, in the forms */
    double *of_rows, *of_step; /* second derivatives of the constraints, and the step's forms */
    int pairs;                 /* the rows of `of_step` */
    zoro_second_order second_order;
    zoro_curved_filter filter;
} zoro_curvature;

/* One step of the forms: their response to the last ones and to the parameters, both transposed,
 * and the forms that it adds. `covariance` takes the terms between old and new. All are padded. */
typedef struct {
    const double *Ft, *St, *added;
    double *covariance;
} zoro_loop;

/* Three work matrices, under the names that each pass gives them. A pass owns them from its first
 * write to its last read, and runs no other pass of this list in between. */
/* clang-format off */
typedef union {
    double *all[3];
    struct { double *V, *H; } gains;                      /* riccati.c */
    struct { double *covariance, *factor, *Q; } noise;    /* noise.c, with density.c */
    struct { double *Z, *F, *Ft; } constant_draw;         /* noise.c */
    struct { double *g, *Yt; } slopes;                    /* slopes.c, and adjoint.c */
    struct { double *F, *given, *mapped; } draws;         /* sensed.c */
    struct { double *At; } prediction;                    /* filter.c */
    struct { double *S, *Y, *factors; } measurement;      /* kalman_gain.c */
    struct { double *Yt, *predicted; } constants;         /* filter.c */
    struct { double *g, *Yt, *moves; } unseen;
    struct { double *offset, *g; } drift;                 /* curvature.c */
    struct { double *Yt; } spread;
    struct { double *F, *Ft; } advance;
    struct { double *covariance, *g, *map; } model_error; /* model_error.c */
    struct { double *G, *bar_W, *bar_G; } reverse_noise;  /* adjoint.c */
    struct { double *XtL, *bar_Yt; } reverse_parameters;
    struct { double *HD, *HDE, *A; } reverse_filter;      /* filter_reverse.c */
    struct { double *g; } reverse_row;                    /* disturbance_reverse.c */
} zoro_work;
/* clang-format on */

struct zoro_tube {
    const zoro_problem *problem;
    zoro_options options;
    const zoro_kernel *kernel;
    zoro_extent largest;
    zoro_propagation propagation;
    zoro_state now, kept;
    zoro_fault fault;

    double *buffer[ZORO_INPUTS][2], *deviation[2];
    double capacity[ZORO_INPUTS]; /* of each buffer, in doubles */
    size_t *gain_at;              /* per stage: the hot loop wants K without gaps */
    char uniform[ZORO_INPUTS];    /* the same shape at every stage */

    double *Q; /* what each step adds to P */
    int Q_stagewise, Q_stale, Q_has_stages;
    double *St, *Pit; /* per stage, padded: sensitivities of the step and of the state to theta */
    double *Sigma2;   /* [Sigma Sigma; Sigma 0] */
    double *G_here, *W_here; /* from the model, at a point that is not the iterate */

    double *estimate[2], *first_P; /* reserved; the last is an estimate's, with its parameters */

    zoro_rows rows;
    zoro_sides sides;
    const zoro_row **row;
    double *row_extent; /* the size of each row's constraint, for a barrier */
    double *fixed;      /* reserved: the sum of the two inputs that are plain backoffs */
    char *met;
    int any_met;

    zoro_scratch scratch;
    zoro_work work;
    double *BA; /* zoro_read_BA's */
    void *covariance_work;
    zoro_caller caller;
    zoro_integrator integrator;

    zoro_blocks Sigma;
    zoro_slopes slopes;
    zoro_density density;
    zoro_filter filter;
    zoro_worst_case worst_case;
    zoro_corners corners;
    zoro_curvature curvature;
    zoro_learned learned;

    void *blocks;           /* reserved since creation; each points to the one before */
    double bytes, reserved; /* at creation, and since */
};

static inline int zoro_ld(const zoro_tube *tube, int n)
{
    return zoro_pad(n, tube->kernel->lanes);
}

/* NULL without bounded parameters. A build that has none thereby drops the sampler. */
static inline const zoro_ranges *zoro_ranges_of(const zoro_tube *tube)
{
    return ZORO_HAS_RANGES && tube->options.model ? tube->options.model->ranges : NULL;
}

/* Doubles for a padded matrix of at most n rows and columns, with what a kernel may spill. */
static inline double zoro_square(double n)
{
    return (n + 4.0) * (n + 2.0 * ZORO_MAX_LANES);
}

/* The one of a pair that the accepted state does not use. */
static inline double *zoro_spare(double *const pair[2], const double *kept)
{
    return pair[pair[0] == kept];
}

static inline double *zoro_matrix(const zoro_tube *tube, zoro_input input, int k)
{
    const zoro_value *value = &tube->now.input[input];
    if (!value->stagewise)
        return value->data;
    return value->data + (input == ZORO_K ? tube->gain_at[k] : (size_t)k * value->stride);
}

/* NULL where there is no feedback. The first control cannot know an estimate's error. */
static inline const double *zoro_gain(const zoro_tube *tube, int k)
{
    const int none = k == tube->problem->N || tube->now.input[ZORO_K].trivial ||
                     (k == 0 && tube->now.estimate.x);
    return none ? NULL : zoro_matrix(tube, ZORO_K, k);
}

/* Stage k's slice of an array that has room for `rows` padded rows of states at each stage. */
static inline double *zoro_slice(const zoro_tube *tube, double *all, int rows, int k)
{
    return all + (size_t)k * rows * zoro_ld(tube, tube->largest.nx);
}

static inline double *zoro_sensitivity(const zoro_tube *tube, double *all, int k)
{
    return zoro_slice(tube, all, tube->options.parameters, k);
}

static inline double *zoro_stage_square(const zoro_tube *tube, double *all, int k)
{
    return zoro_slice(tube, all, tube->largest.nx, k);
}

static inline double *zoro_take_slices(const zoro_tube *tube, zoro_arena *arena, int rows)
{
    return ZORO_TAKE(arena, double,
                     (tube->problem->N + 1.0) * rows * zoro_ld(tube, tube->largest.nx));
}

static inline zoro_status zoro_fail(zoro_tube *tube, zoro_status status, int stage, int row,
                                    int input)
{
    tube->fault = (zoro_fault){stage, row, input, 0.0, 0.0};
    return status;
}

/* The lower triangle of out = Q + Z' S Z. It leaves S Z in scratch.U. Q and S may be `out`. */
static inline void zoro_congruence(zoro_tube *tube, int n, int m, const double *S, int lds,
                                   const double *Z, const double *Q, double *out)
{
    tube->kernel->congruence(n, m, S, lds, Z, Q, out, tube->scratch.U, &tube->scratch);
}

/* The propagation's P0 and Q. With a sensor they are the estimate's. */
static inline const double *zoro_first_P(const zoro_tube *tube)
{
    if (tube->options.outputs)
        return tube->filter.zero;
    return tube->now.estimate.x ? tube->first_P : zoro_matrix(tube, ZORO_P0, 0);
}

static inline const double *zoro_propagated_noise(const zoro_tube *tube)
{
    return tube->options.outputs ? tube->filter.Q : tube->Q;
}

/* Whether constant parameters reach P by way of the filter, and not through Q. */
static inline int zoro_filters_constants(const zoro_tube *tube)
{
    return tube->options.outputs && tube->options.constant_parameters;
}

static inline int zoro_uncertain(const zoro_tube *tube)
{
    return tube->options.model ? tube->options.model->uncertain : 0;
}

static inline int zoro_senses_draws(const zoro_tube *tube)
{
    return tube->options.model && tube->options.model->senses_draws;
}

/* How many entries of theta, the first, a stage's (u, x) can be correlated with. */
static inline int zoro_remembered(const zoro_tube *tube)
{
    return zoro_senses_draws(tube) ? tube->options.parameters : tube->options.constant_parameters;
}

/* An entry of Sigma. `stored` is the stage's zoro_matrix, which starts with theta's covariance. */
static inline double zoro_covariance_of(const zoro_tube *tube, const double *stored, int i, int j)
{
    const zoro_place *place = tube->now.place;
    return place[i].block == place[j].block ? stored[place[i].row + place[j].column] : 0.0;
}

/* A row's derivatives in the uncertain parameters, with its stage's Sigma. */
typedef struct {
    int count;
    const int *parameter;
    const double *value, *Sigma;
} zoro_row_slopes;

/* After zoro_find_slopes. r counts the rows of stage k. */
static inline zoro_row_slopes zoro_slopes_of(const zoro_tube *tube, int k, int r)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_functions *f = tube->options.model->stage[k];
    const int i = s->row[r].gradient - s->nu - s->nx - s->linear;
    const int first = i < 0 ? 0 : f->slope_start[i], end = i < 0 ? 0 : f->slope_start[i + 1];
    return (zoro_row_slopes){end - first, f->slope_parameter + first, tube->slopes.of_rows + first,
                             zoro_matrix(tube, ZORO_SIGMA, k)};
}

/* Of d p with parameter i. A parameter that is certain may have any slope, even NaN. */
static inline double zoro_covariance_with(const zoro_tube *tube, zoro_row_slopes d, int i)
{
    double sum = 0.0;
    for (int e = 0; e < d.count; e++) {
        const double covariance = zoro_covariance_of(tube, d.Sigma, i, d.parameter[e]);
        sum += covariance != 0.0 ? covariance * d.value[e] : 0.0;
    }
    return sum;
}

/* A solver may keep no parameters for a last stage that has no use for them itself. */
static inline const double *zoro_sensor_parameters(const zoro_stage *s)
{
    return s->p ? s->p : s[-1].p;
}

/* storage.c */
ZORO_API int zoro_input_stages(const zoro_problem *problem, zoro_input input);
ZORO_API void zoro_lay_out_inputs(zoro_tube *tube, zoro_arena *arena);
ZORO_API int zoro_model_gives(const zoro_tube *tube, zoro_input input);
ZORO_API zoro_status zoro_reserve(zoro_tube *tube, double count, int arrays, double **array);
ZORO_API zoro_status zoro_make_room(zoro_tube *tube, zoro_input input, int stagewise);
ZORO_API zoro_value *zoro_rewrite(zoro_tube *tube, zoro_input input, int stagewise);
ZORO_API void zoro_refill(zoro_tube *tube, zoro_input input);

/* matrices.c */
ZORO_API void zoro_multiply_in_halves(zoro_tube *tube, const zoro_product *product);
ZORO_API void zoro_copy(int m, int n, const double *from, int from_ld, double *to, int to_ld);
ZORO_API void zoro_transpose(int m, int n, const double *from, int from_ld, double *to, int to_ld);
ZORO_API void zoro_mirror(int n, double *lower, int ld);
ZORO_API void zoro_add_outer(int n, double weight, const double *g, double *lower, int ld);
ZORO_API double zoro_dot(int n, const double *a, const double *b);
ZORO_API double zoro_quadratic_form(int n, const double *S, int ld, const double *v);

/* Inline, since a copy of the argument takes as long as a small product. */
static inline void zoro_multiply(zoro_tube *tube, zoro_product product)
{
    if (tube->kernel->uses_blasfeo)
        zoro_multiply_in_halves(tube, &product);
    else
        tube->kernel->multiply(&product, 0, &tube->scratch);
}

/* Where only the lower triangle need be right. */
static inline void zoro_multiply_lower(zoro_tube *tube, zoro_product product)
{
    if (tube->kernel->uses_blasfeo)
        zoro_multiply_in_halves(tube, &product);
    else
        tube->kernel->multiply(&product, 1, &tube->scratch);
}

/* linearization.c: copies of the solver's matrices, for the passes besides the hot loop */
ZORO_API const double *zoro_read_BA(zoro_tube *tube, int k);
ZORO_API void zoro_read_F(zoro_tube *tube, int k, double *F);
ZORO_API void zoro_read_gradient(const zoro_tube *tube, int k, int gradient, double *g);
ZORO_API void zoro_close_gradient(const zoro_tube *tube, int k, double *g);
ZORO_API zoro_status zoro_check_dynamics(zoro_tube *tube, int k);
ZORO_API zoro_status zoro_check_linearization(zoro_tube *tube, int k);
ZORO_API zoro_status zoro_explain_overflow(zoro_tube *tube, int k);

/* sigma.c */
typedef struct {
    int n;
    const double *Xt, *Yt;
    int ld;
    double *out;
    int out_ld;
} zoro_spread;
ZORO_API void zoro_lay_out_Sigma(zoro_tube *tube, zoro_arena *arena);
ZORO_API zoro_status zoro_store_Sigma(zoro_tube *tube, const double *data, int form);
ZORO_API void zoro_get_Sigma(const zoro_tube *tube, int k, double *dense);
ZORO_API void zoro_add_spread(const zoro_tube *tube, int k, int first, int end, zoro_spread s);

/* slopes.c */
ZORO_API void zoro_lay_out_slopes(zoro_tube *tube, zoro_arena *arena);
ZORO_API zoro_status zoro_find_sensitivity(zoro_tube *tube, int k, double *St, int ld);
ZORO_API zoro_status zoro_find_slopes(zoro_tube *tube, int k);
ZORO_API zoro_status zoro_add_own_variances(zoro_tube *tube, double *variance);

/* sensed.c */
ZORO_API zoro_status zoro_sense_parameters(zoro_tube *tube, int k, const double *x);
ZORO_API const double *zoro_noise_with_draws(zoro_tube *tube, int k, const double *V);
ZORO_API void zoro_add_sensed(const zoro_tube *tube, int count, double sign, int nx,
                              const double *Lt, double *Pit, int ld);
ZORO_API void zoro_predict_with_draws(zoro_tube *tube, int k, double *M);
ZORO_API void zoro_measure_with_draws(zoro_tube *tube, int k);

/* noise.c */
ZORO_API zoro_status zoro_collect_noise(zoro_tube *tube);
ZORO_API const double *zoro_total_W(const zoro_tube *tube, int k, const double *W, double *room);

/* density.c */
ZORO_API void zoro_lay_out_density(zoro_tube *tube, zoro_arena *arena);
ZORO_API zoro_status zoro_discretize(zoro_tube *tube, int k, const double *ux, const double *G,
                                     const double *W, double *Q);

/* density_series.c */
ZORO_API void zoro_lay_out_series(zoro_tube *tube, zoro_arena *arena);
ZORO_API void zoro_sum_magnitudes(int m, int n, const double *weights, const double *M, int ld,
                                  double *sums);
ZORO_API int zoro_sum_series(zoro_tube *tube, const zoro_noisy_step *step, int degree, double *Q);

/* rates.c */
ZORO_API void zoro_lay_out_rates(zoro_tube *tube, zoro_arena *arena);
ZORO_API int zoro_find_rates(zoro_tube *tube, int k, const double *ux, double *Jt);

/* estimate.c */
ZORO_API void zoro_start_from_estimate(zoro_tube *tube);
ZORO_API void zoro_add_constants(const zoro_tube *tube, int nx, const double *Pit, double *P);

/* kalman_gain.c */
ZORO_API void zoro_take_sensor(zoro_tube *tube, int nx, const double *C, const double *V);
ZORO_API void zoro_find_gain(zoro_tube *tube, int nx, const double *M, double *Lt,
                             double *correction);
ZORO_API void zoro_find_keep(zoro_tube *tube, int nx, const double *Lt, const double *C,
                             double *keep);
ZORO_API const double *zoro_keep_of_step(zoro_tube *tube, int k);

/* filter.c */
ZORO_API zoro_status zoro_evaluate_sensor(zoro_tube *tube, int k, const double *x, double *C,
                                          double *V);
ZORO_API void zoro_lay_out_filter(zoro_tube *tube, zoro_arena *arena);
ZORO_API void zoro_start_filter(zoro_tube *tube);
ZORO_API zoro_status zoro_filter_step(zoro_tube *tube, int k);
ZORO_API void zoro_add_unseen_variances(zoro_tube *tube, double *variance);
ZORO_API void zoro_response_to_constants(zoro_tube *tube, int k, double *Yt);

/* disturbed_loop.c */
static inline int zoro_loop_size(const zoro_tube *tube, int nx)
{
    return tube->options.outputs ? 2 * nx : nx;
}

ZORO_API int zoro_read_loop(zoro_tube *tube, int k);

/* decay.c */
ZORO_API zoro_status zoro_reserve_decay(zoro_tube *tube, int width);
ZORO_API void zoro_find_radii(zoro_tube *tube);
ZORO_API void zoro_drop_decayed(zoro_tube *tube, int k, double *lambda, int ld);

/* disturbance.c */
ZORO_API zoro_status zoro_evaluate_entry(zoro_tube *tube, int k, double *G);
ZORO_API zoro_status zoro_find_worst_cases(zoro_tube *tube);

/* corners.c */
ZORO_API void zoro_lay_out_corners(zoro_tube *tube, zoro_arena *arena);
ZORO_API zoro_status zoro_roll_out_corners(zoro_tube *tube);
ZORO_API zoro_status zoro_advance_biases(zoro_tube *tube, double *bias);
ZORO_API zoro_status zoro_correct_biases(zoro_tube *tube, const double *x, const double *Lt,
                                         double *bias);

/* curvature.c */
ZORO_API int zoro_most_curved(const zoro_tube *tube);
ZORO_API void zoro_lay_out_curvature(zoro_tube *tube, zoro_arena *arena);
ZORO_API void zoro_start_curvature(zoro_tube *tube);
ZORO_API void zoro_recall_forms(zoro_tube *tube, const zoro_estimate_parts *e);
ZORO_API int zoro_bend_step(zoro_tube *tube, int k, double *drift, double *Q);
ZORO_API zoro_status zoro_bend_stage(zoro_tube *tube, int k);
ZORO_API zoro_status zoro_advance_spread(zoro_tube *tube, int k);

/* curvature_filter.c */
ZORO_API void zoro_lay_out_curved_filter(zoro_tube *tube, double pairs, zoro_arena *arena);
ZORO_API int zoro_bend_prediction(zoro_tube *tube, int k);
ZORO_API zoro_loop zoro_close_curved_filter(zoro_tube *tube, int k, const double *Ft);
ZORO_API void zoro_show_excess(zoro_tube *tube, int k);
ZORO_API double zoro_excess_variance(const zoro_tube *tube, const double *j);

/* barrier.c */
ZORO_API void zoro_measure_extents(zoro_tube *tube);
ZORO_API double zoro_barrier_weight(const zoro_tube *tube, int row);

/* riccati.c */
ZORO_API zoro_status zoro_optimize_gains(zoro_tube *tube);

/* bounds.c */
ZORO_API int zoro_retighten_row(zoro_tube *tube, int row);
ZORO_API void zoro_point_sides(zoro_tube *tube);
ZORO_API void zoro_sum_fixed(zoro_tube *tube, int first, int count);
ZORO_API double zoro_random_backoff(const zoro_tube *tube, int row, int side);

#endif
