/* The parts of recovery, and what they offer each other. All work on steps from the linearisation
 * point, as acados's QP does. */
#ifndef ZORO_RECOVERY_H
#define ZORO_RECOVERY_H

#include "../acados/link_state.h"
#include "../include/zoro/stepper.h"

#define ZORO_MOST_QPS 7 /* in one step */

/* A bound's derivative by variable i of (u, x). `DCt` has the general constraints' Jacobian. */
static inline double zoro_slope(const zoro_stage_bounds *bounds, const struct blasfeo_dmat *DCt,
                                int at, int i)
{
    const int boxes = bounds->dims.nbu + bounds->dims.nbx;
    return at < boxes ? ZORO_MODEL(bounds, idxb)[at] == i : BLASFEO_DMATEL(DCt, i, at - boxes);
}

static inline int zoro_is_bounded(const zoro_stage_bounds *bounds, int side, int at)
{
    return fabs(bounds->nominal[side * bounds->count + at]) < ZORO_INFINITY;
}

/* The QP as its solver gets it: regularised, and with the cost times `*factor`. */
static inline const ocp_qp_in *zoro_final_qp(const zoro_link *link, double *factor)
{
    *factor = 1.0;
#if ZORO_HAS_QP_SCALING
    if (link->memory->scaled_qp_in != link->memory->qp_in)
        ocp_nlp_qpscaling_memory_get(link->dims->qpscaling, link->memory->qpscaling, "obj", 0,
                                     factor);
    return link->memory->scaled_qp_in;
#else
    return link->memory->qp_in;
#endif
}

/* ---- regulator.c: the best feedback for a QP's cost, with its constraints left out ---- */

/* One of each per stage, as in acados's QP. The vectors may be NULL, for zero. */
typedef struct {
    const struct blasfeo_dmat *BAt, *hessian;
    const struct blasfeo_dvec *gap, *gradient;
} zoro_quadratic;

typedef struct {
    int nu, nv;                          /* the largest */
    double *law;                         /* per stage, (nu, nx + 1): u = -law (x, 1) */
    double *curvature;                   /* per stage: of the cost to go, along each variable */
    double *cost, *cost_to_go, *BA, *VA; /* of the stage under way */
} zoro_regulator;

ZORO_API void zoro_lay_out_regulator(zoro_regulator *r, const zoro_link *link, zoro_arena *arena);
ZORO_API void zoro_regulate(zoro_regulator *r, const zoro_link *link, const zoro_quadratic *q,
                            int passes);

static inline double *zoro_law(const zoro_regulator *r, int k)
{
    return r->law + (size_t)k * r->nu * (r->nv + 1);
}

/* ---- scales.c: units that belong to the problem, and not to the way it is written ---- */

typedef struct {
    double *path;  /* per stage: the regulator's step, within the controls' bounds */
    double **size; /* per stage: how far each variable is likely to move; 0 if nothing moves it */
    double *sizes, *amplitude, *extent, *point;
    int stride;
} zoro_scales;

ZORO_API void zoro_lay_out_scales(zoro_scales *s, const zoro_link *link, zoro_arena *arena);
/* For the QP that acados has assembled. With `keeps_sizes`, the stepper finds only the path. */
ZORO_API void zoro_find_scales(zoro_stepper *stepper);
/* How far a bound's value is likely to move. */
ZORO_API double zoro_row_size(const zoro_scales *s, const zoro_stage_bounds *bounds, int at);
/* Sizes are vast where the path runs away, as it does on an unstable plant. So a result is also
 * judged by extents: how far each variable moves in these steps, and along the plan they give. */
ZORO_API void zoro_find_extents(zoro_scales *s, const zoro_link *link,
                                const struct blasfeo_dvec *steps);
/* The same for a bound's value, and no less than its backoffs. */
ZORO_API double zoro_row_extent(const zoro_scales *s, const zoro_stage_bounds *bounds, int at);
/* After this step of the stage's (u, x): the distance to a nominal bound; negative past it. */
ZORO_API double zoro_room(const zoro_stage_bounds *bounds, int side, int at, const double *step);
ZORO_API double zoro_backoff_at(const zoro_stage_bounds *bounds, int side, int at);
ZORO_API int zoro_is_given_state(const zoro_stage_bounds *bounds, int at);
/* The next stage's step of x, into its (u, x), after a step `ux`. `gap` may be NULL for zero. */
ZORO_API void zoro_respond(const zoro_stage *s, const double *ux, const double *gap, double *next);

static inline double *zoro_path(const zoro_scales *s, int k)
{
    return s->path + (size_t)k * s->stride;
}

static inline double *zoro_extents(const zoro_scales *s, int k)
{
    return s->extent + (s->size[k] - s->sizes);
}

/* ---- relaxation.c ---- */

typedef struct zoro_relaxation zoro_relaxation;

/* How far a relaxed plan passes its bounds. */
typedef struct {
    double tightened, nominal; /* at most, each in its own units */
    double size;               /* the first in units of zoro_row_size */
    double later_sum; /* the second likewise, summed over all stages that a plan can change */
    int last_stage;   /* that passes one */
} zoro_breach;

ZORO_API zoro_status zoro_relaxation_create(const zoro_link *link, zoro_relaxation **relaxation);
/* What a relaxed QP needs; 0 until one has been timed. */
ZORO_API double zoro_usual_seconds(const zoro_relaxation *relaxation);
ZORO_API int zoro_take_relaxed_step(zoro_stepper *stepper, int all_may_give, zoro_breach *breach);

/* ---- actuators.c: the bounds that never give way ---- */

ZORO_API int zoro_limits_controls(const zoro_stage_bounds *bounds, const struct blasfeo_dmat *DCt,
                                  int at);
ZORO_API int zoro_is_never_relaxed(const zoro_stepper *stepper, int k, int side, int at);
ZORO_API void zoro_limit_control(zoro_stepper *stepper, const double *x, zoro_outcome outcome,
                                 double *u0);

/* ---- fallback.c ---- */

/* The last good plan, with the linearisation that it came from. */
typedef struct {
    double *ux; /* stage after stage, `stride` apart */
    struct blasfeo_dmat *BAt, *hessian;
    int stride;
    double age; /* in the OCP's time */
    double *gain;
} zoro_good_plan;

ZORO_API void zoro_lay_out_good_plan(zoro_good_plan *p, const zoro_link *link, zoro_arena *arena);
ZORO_API void zoro_copy_good_plan(zoro_stepper *stepper);

/* ---- recovery.c ---- */

/* The best plan that recovery has found in this step. */
typedef struct {
    double *iterate, *linearized_at;
    zoro_outcome outcome; /* ZORO_FALLBACK while there is none */
    zoro_breach breach;
    unsigned long long linearization; /* as the link counts them */
} zoro_candidate;

ZORO_API int zoro_is_recoverable(zoro_status status);
ZORO_API int zoro_expects_failure(const zoro_stepper *stepper);
ZORO_API int zoro_relax(zoro_stepper *stepper, zoro_status failure, int *all_may_give,
                        zoro_breach *breach);
ZORO_API zoro_status zoro_recover(zoro_stepper *stepper, zoro_status cause, int shifted,
                                  double *u0);

#endif
