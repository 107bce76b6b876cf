/* The zoRO core: uncertainty propagation, backoffs and their derivatives.
 *
 *     P[k+1]     = (A - B K) P[k] (A - B K)' + G W G'
 *     backoff[i] = gamma sqrt(j P[k] j'),   j = dh_i/dx - dh_i/du K
 *
 * Every object is sized first, then built in zeroed memory that the caller owns. After that
 * nothing allocates, prints or touches global state. Plain arrays are row-major and unpadded,
 * and a stage's variables are ordered (u, x), as in acados.
 */
#ifndef ZORO_H
#define ZORO_H

#include <stddef.h>

#include "zoro_status.h"

/* An embedded build makes the whole core private to one translation unit. */
#ifndef ZORO_API
#define ZORO_API
#endif

#define ZORO_MAX_BYTES 2147483648.0 /* the largest workspace */
#define ZORO_INFINITY 1e10          /* a bound at or past this is no bound */

struct blasfeo_dmat;

/* ---- Compiled model functions (CasADi's calling convention, dense arguments) ---- */

typedef int (*zoro_function)(const double **arg, double **res, int *iw, double *w, int mem);

/* One stage's functions. Those that are not needed are NULL. */
typedef struct {
    /* ([k, u, x, t], p) -> (r, entries of dr/d[k, u, x, theta]), where r = 0 defines k:
     * (xdot, z) of a differential equation, or the next state of a discrete model. */
    zoro_function dynamics;
    zoro_function dynamics_curvature; /* ([k, u, x, t], p, seed per entry) -> d/d[k, u, x] */
    int unknowns, entries;
    const int *entry_row, *entry_column; /* sorted by column */

    zoro_function noise;           /* (ux, p) -> (G, W) */
    zoro_function noise_curvature; /* (ux, p, seed for G, seed for W) -> d/d(ux) */

    zoro_function constraints;          /* (ux, p, z) -> h */
    zoro_function constraint_curvature; /* (ux, p, seed for dh/d(ux)) -> d/d(ux) */
} zoro_functions;

typedef struct {
    const zoro_functions *const *stage; /* N + 1 */
    int gives_G, gives_W;               /* which outputs of `noise` count */
    int pointers, integers, reals;      /* the most work space that any function needs */
} zoro_model;

/* ---- The problem: where the solver keeps its data. All of it is read in place. ---- */

typedef enum { ZORO_DISCRETE, ZORO_EXPLICIT, ZORO_IMPLICIT } zoro_scheme_kind;

typedef struct {
    zoro_scheme_kind kind;
    int stages, steps;
    const double *a, *b, *c; /* Butcher tableau; a is column-major */
} zoro_scheme;

enum { ZORO_LOWER = 1, ZORO_UPPER = 2 };
/* Or-ed with a side: leave that side alone while the row is an equality. */
#define ZORO_UNLESS_EQUAL(sides) ((sides) << 2)

/* A tightened constraint. A stage lists its controls, then its states, then the rest. */
typedef struct {
    int gradient; /* below nu + nx: that variable; from there on: a column of DCt */
    int sides;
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

/* ---- The tube ---- */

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

#ifndef ZORO_EMBEDDED

/* ---- The gradient of sum(multiplier * backoff) over every stage's (u, x) ---- */

typedef struct zoro_adjoint zoro_adjoint;

/* `whole` also follows each backoff through P; otherwise only its own stage counts. */
ZORO_API double zoro_adjoint_size(const zoro_tube *tube, const zoro_model *model, int whole);
ZORO_API zoro_adjoint *zoro_adjoint_create(zoro_tube *tube, const zoro_model *model, int whole,
                                           void *memory);
ZORO_API double *zoro_adjoint_multipliers(zoro_adjoint *adjoint, int side); /* fill, per row */
ZORO_API zoro_status zoro_adjoint_sweep(zoro_adjoint *adjoint);
ZORO_API const double *zoro_adjoint_gradient(const zoro_adjoint *adjoint, int stage);

/* ---- The nonlinear model at many points, for sampling ---- */

typedef struct zoro_sampler zoro_sampler;

/* Inputs and outputs with one row per sample. NULL outputs are skipped. */
typedef struct {
    int count, np;
    const double *ux, *p;
    double *x_next, *h, *G, *W;
} zoro_samples;

ZORO_API double zoro_sampler_size(const zoro_problem *problem, const zoro_model *model);
ZORO_API zoro_sampler *zoro_sampler_create(const zoro_problem *problem, const zoro_model *model,
                                           void *memory);
/* A sample at which the model cannot be evaluated comes out as NaN. */
ZORO_API void zoro_sample(zoro_sampler *sampler, int stage, const zoro_samples *samples);

#endif
#endif
