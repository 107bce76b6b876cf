/* The tube: uncertainty propagation and backoffs.
 *
 *     P[k+1]     = (A - B K) P[k] (A - B K)' + G W G'
 *     backoff[i] = gamma sqrt(j P[k] j'),   j = dh_i/dx - dh_i/du K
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
    ZORO_SIGMA,    /* covariance of the uncertain parameters */
    ZORO_WEIGHT,   /* Riccati weight [R S; S' Q] */
    ZORO_WEIGHT_E, /* Riccati weight of the last stage */
    ZORO_GAMMA,    /* all lower sides, then all upper sides */
    ZORO_EXTRA,    /* the caller's own backoffs */
    ZORO_INPUTS
} zoro_input;

/* How `zoro_set` reads its data. DIAGONAL and STAGEWISE combine. */
enum { ZORO_MATRIX = 0, ZORO_DIAGONAL = 1, ZORO_STAGEWISE = 2, ZORO_SCALAR = 4 };

typedef struct {
    const char *kernel;      /* NULL picks one that suits the processor and nx */
    const zoro_model *model; /* for state-dependent noise and uncertain parameters */
    int parameters;          /* how many are uncertain */
    int constant_parameters; /* one draw for the horizon, not one per step */
    int meet;                /* hard bounds that would cross meet instead */
} zoro_options;

/* Where and why the last call failed. Fields that do not apply are -1. */
typedef struct {
    int stage, row, input;
    double backoff, room;
} zoro_fault;

typedef struct zoro_tube zoro_tube;

/* The name of the index-th kernel that this processor runs, widest first; NULL past the end. */
ZORO_API const char *zoro_kernel_name(int index);

/* Bytes for a tube. A double, so that absurd sizes cannot overflow; see ZORO_MAX_BYTES. */
ZORO_API double zoro_size(const zoro_problem *problem, const zoro_options *options);

/* `problem` must outlive the tube. NULL if this processor lacks the kernel. */
ZORO_API zoro_tube *zoro_create(const zoro_problem *problem, const zoro_options *options,
                                void *memory);

/* These change the tube provisionally, until `zoro_accept` or `zoro_revert`. After a failure,
 * revert. Setting K turns the Riccati pass off. */
ZORO_API zoro_status zoro_set(zoro_tube *tube, zoro_input input, const double *data, int form);
ZORO_API void zoro_set_extra(zoro_tube *tube, int row, int side, double backoff); /* unchecked */
ZORO_API zoro_status zoro_use_riccati(zoro_tube *tube, int barrier, double tau);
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

/* New nominal bounds for a row; it is tightened at once by its present backoffs. */
ZORO_API void zoro_set_nominal(zoro_tube *tube, int row, double lower, double upper, int soft);

/* Tighten every row again from the last propagation, and check the result. */
ZORO_API zoro_status zoro_tighten(zoro_tube *tube);

/* One stage's P, or the value of a matrix input; `zoro_shape` gives the latter's size. */
ZORO_API void zoro_get_P(const zoro_tube *tube, int stage, double *P);
ZORO_API void zoro_get(const zoro_tube *tube, zoro_input input, int stage, double *matrix);
ZORO_API void zoro_shape(const zoro_tube *tube, zoro_input input, int stage, int shape[2]);

ZORO_API int zoro_from_model(const zoro_tube *tube, zoro_input input);
ZORO_API const double *zoro_get_deviations(const zoro_tube *tube); /* sqrt(j P j') per row */
ZORO_API unsigned long long zoro_update_count(const zoro_tube *tube);
ZORO_API const char *zoro_get_kernel(const zoro_tube *tube);
ZORO_API zoro_fault *zoro_get_fault(zoro_tube *tube);

/* The test that `zoro_set` puts a covariance to. Symmetrises `matrix` in place. */
ZORO_API double zoro_covariance_work_size(int n);
ZORO_API zoro_status zoro_check_covariance(int n, double *matrix, void *work);

#endif
