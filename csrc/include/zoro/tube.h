/* The tube: uncertainty propagation and backoffs.
 *
 *     P[k+1]     = (A - B K) P[k] (A - B K)' + G W G'
 *     backoff[i] = gamma sqrt(j P[k] j'),   j = dh_i/dx - dh_i/du K
 *
 * With all that a tube can have, a side's backoff is
 *
 *     max(0, gamma deviation + shift towards that side) + worst case + extra + the caller's own
 *
 * where the shift is the mean's, at order 2, and the worst case is the bounded disturbance's plus
 * the furthest that a corner of the bounded parameters moves the row towards that side.
 */
#ifndef ZORO_TUBE_H
#define ZORO_TUBE_H

#include "../zoro_status.h"
#include "model.h"
#include "problem.h"

typedef enum {
    ZORO_P0,
    ZORO_W,
    ZORO_W_ADD,
    ZORO_G,
    ZORO_K,
    ZORO_SIGMA,    /* covariance of the uncertain parameters; stagewise, it has N + 1 */
    ZORO_WEIGHT,   /* Riccati weight [R S; S' Q] */
    ZORO_WEIGHT_E, /* Riccati weight of the last stage */
    ZORO_GAMMA,    /* all lower sides, then all upper sides */
    ZORO_EXTRA,    /* the caller's own backoffs */
    ZORO_TAU,      /* the barrier's weight, like gamma; set it after zoro_use_riccati */
    ZORO_SENSOR,   /* dy/dx of the measurement after each step */
    ZORO_V,        /* the covariance of its noise */
    ZORO_DISTURBANCE_G,
    ZORO_DISTURBANCE,   /* a box's half-widths, as a row; or an ellipsoid's shape */
    ZORO_ANGLES,        /* a row, which is not zero for each output whose differences wrap */
    ZORO_EXTRA_BACKOFF, /* the spec's fixed amounts, like gamma */
    ZORO_INPUTS
} zoro_input;

/* How `zoro_set` reads its data. DIAGONAL and STAGEWISE combine. */
enum {
    ZORO_MATRIX = 0,
    ZORO_DIAGONAL = 1,
    ZORO_STAGEWISE = 2,
    ZORO_SCALAR = 4,
    ZORO_CONTINUOUS = 8, /* with any form of W: it is the density of white noise on dx/dt */
    ZORO_FROM_MODEL = 16 /* no data: the model gives it at each update, or the cost the weights */
};

typedef enum { ZORO_NO_DISTURBANCE, ZORO_BOX, ZORO_ELLIPSOID } zoro_disturbance_kind;

typedef struct zoro_residual zoro_residual;

typedef struct {
    const char *kernel;      /* NULL picks one that suits the processor and nx */
    const zoro_model *model; /* for expressions, parameters, a density and order 2 */
    int parameters;          /* the entries of the model's theta */
    int constant_parameters; /* so many of them, the first, have one draw for the horizon */
    int meet;                /* hard bounds that would cross meet instead */
    int outputs;             /* of the sensor; with none, feedback sees the true state */
    int order;               /* with 2, curvature moves the mean and widens P */
    int continuous;          /* W may be set as a density */
    /* A learned term, or NULL. It needs the model. */
    const zoro_residual *residual;
} zoro_options;

/* Where and why the last call failed. Fields that do not apply are -1. */
typedef struct {
    int stage, row, input; /* for ZORO_CORNER_FAILED, `row` is the corner */
    double backoff, room;  /* of crossed bounds; for ZORO_TOO_LARGE, `room` is the bytes wanted */
} zoro_fault;

typedef struct zoro_tube zoro_tube;

/* The name of the index-th kernel that this processor runs, widest first; NULL past the end. */
ZORO_API const char *zoro_kernel_name(int index);

/* Bytes for a tube. A double, so that absurd sizes cannot overflow; see ZORO_MAX_BYTES. */
ZORO_API double zoro_size(const zoro_problem *problem, const zoro_options *options);

/* `problem` must outlive the tube. NULL if this processor lacks the kernel. */
ZORO_API zoro_tube *zoro_create(const zoro_problem *problem, const zoro_options *options,
                                void *memory);

/* Call it after a stage's BAt or DCt has moved. */
ZORO_API void zoro_rebind(zoro_tube *tube);

/* An input takes the memory for per-stage values when it first gets them, and so do Riccati gains
 * and a disturbance. That can fail with ZORO_TOO_LARGE or ZORO_NO_MEMORY. An update takes none.
 * Call `zoro_release` before the tube's own memory is freed; it accepts NULL. */
ZORO_API double zoro_reserved_bytes(const zoro_tube *tube);
ZORO_API void zoro_release(zoro_tube *tube);

/* These change the tube provisionally, until `zoro_accept` or `zoro_revert`. After a failure,
 * revert. Setting K turns the Riccati pass off. */
ZORO_API zoro_status zoro_set(zoro_tube *tube, zoro_input input, const double *data, int form);
ZORO_API void zoro_set_extra(zoro_tube *tube, int row, int side, double backoff); /* unchecked */
ZORO_API zoro_status zoro_use_riccati(zoro_tube *tube, int barrier, double tau);
/* Returns the barrier that was in use, or 0 for none. */
ZORO_API int zoro_swap_barrier(zoro_tube *tube, int barrier);
/* A disturbance of `width` entries. Set ZORO_DISTURBANCE_G and ZORO_DISTURBANCE after it. */
ZORO_API zoro_status zoro_use_disturbance(zoro_tube *tube, zoro_disturbance_kind kind, int width);
/* While they are skipped, the bounded parameters add no backoffs. */
ZORO_API void zoro_skip_corners(zoro_tube *tube, int skips);
ZORO_API zoro_status zoro_update(zoro_tube *tube);
ZORO_API void zoro_accept(zoro_tube *tube);
ZORO_API void zoro_revert(zoro_tube *tube);

/* Rows are numbered through all stages. Arrays over them come as [lower, upper]. */
typedef struct {
    int count;
    const int *first; /* N + 2: each stage's first row */
    const double *bound[2], *backoff[2];
    const char *met;     /* the two sides met instead of crossing */
    double *distance[2]; /* for the caller to fill while `zoro_needs_distances` */
} zoro_rows;

ZORO_API const zoro_rows *zoro_get_rows(const zoro_tube *tube);
ZORO_API int zoro_needs_distances(const zoro_tube *tube);

/* If the Riccati weights are the cost's, give each stage's Hessian over (u, x) before an update.
 * Its lower triangle counts. */
ZORO_API int zoro_needs_cost(const zoro_tube *tube);
ZORO_API void zoro_set_cost(zoro_tube *tube, int stage, const struct blasfeo_dmat *hessian);

/* New nominal bounds for a row; it is tightened at once by its present backoffs. */
ZORO_API void zoro_set_nominal(zoro_tube *tube, int row, double lower, double upper, int soft);

/* Tighten every row again from the last propagation, and check the result. */
ZORO_API zoro_status zoro_tighten(zoro_tube *tube);

/* One stage's P, or the value of a matrix input; `zoro_shape` gives the latter's size. */
ZORO_API void zoro_get_P(const zoro_tube *tube, int stage, double *P);
ZORO_API void zoro_get(const zoro_tube *tube, zoro_input input, int stage, double *matrix);
ZORO_API void zoro_shape(const zoro_tube *tube, zoro_input input, int stage, int shape[2]);

/* The mean state less the planned one, which is zero at order 1; and the two together. */
ZORO_API void zoro_get_drift(const zoro_tube *tube, int stage, double *drift);
ZORO_API void zoro_get_mean(const zoro_tube *tube, int stage, double *mean);
/* The Kalman gain of the measurement after this step: (nx of the next stage, outputs). */
ZORO_API void zoro_get_L(const zoro_tube *tube, int stage, double *L);

/* The covariance that one step along the iterate adds to P, without the uncertain parameters. It
 * needs no update before it, and changes no result. */
ZORO_API zoro_status zoro_random_noise(zoro_tube *tube, int stage, double *Q);

/* Per row, from the last update; NULL without a disturbance, and at order 1. */
ZORO_API const double *zoro_get_worst_cases(const zoro_tube *tube);
ZORO_API const double *zoro_get_shifts(const zoro_tube *tube);
/* How far the corners move the rows down, and then up; NULL without bounded parameters. */
ZORO_API const double *zoro_get_reaches(const zoro_tube *tube);
/* The corner that moved a side furthest in the last update, even if that failed; or -1. */
ZORO_API int zoro_furthest_corner(const zoro_tube *tube, int row, int side);

ZORO_API zoro_disturbance_kind zoro_get_disturbance_kind(const zoro_tube *tube);
ZORO_API int zoro_is_soft(const zoro_tube *tube, int row);
ZORO_API int zoro_is_continuous(const zoro_tube *tube); /* whether W is a density now */
/* The Riccati pass's barrier, or -1 if K is given. `tau` is negative if each row has its own. */
ZORO_API int zoro_get_riccati(const zoro_tube *tube, double *tau);
ZORO_API int zoro_from_model(const zoro_tube *tube, zoro_input input);
ZORO_API const double *zoro_get_deviations(const zoro_tube *tube); /* sqrt(j P j') per row */
ZORO_API unsigned long long zoro_update_count(const zoro_tube *tube);
ZORO_API const char *zoro_get_kernel(const zoro_tube *tube);
ZORO_API zoro_fault *zoro_get_fault(zoro_tube *tube);

/* The test that `zoro_set` puts a covariance to. Symmetrises `matrix` in place. */
ZORO_API double zoro_covariance_work_size(int n);
ZORO_API zoro_status zoro_check_covariance(int n, double *matrix, void *work);

#endif
