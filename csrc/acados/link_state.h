/* The link's private structure, and access to what acados keeps for a stage's constraints. */
#ifndef ZORO_LINK_STATE_H
#define ZORO_LINK_STATE_H

#include <math.h>

#include "acados/ocp_nlp/ocp_nlp_constraints_bgh.h"
#include "acados/ocp_nlp/ocp_nlp_constraints_bgp.h"
#include "acados/ocp_nlp/ocp_nlp_sqp_rti.h"
#include "acados_c/ocp_nlp_interface.h"

#include "../include/zoro/link.h"
#include "../include/zoro/residual.h"
#include "../support/arena.h"
#include "../support/vectors.h"
#include "zoro_features.h"

/* acados reaches a stage's constraints through a table of functions. An attached link puts this
 * copy in its place, to hear of every bound that is set. Comparing values would not do: the user
 * may set exactly the tightened one, or set it after the update. */
typedef struct {
    ocp_nlp_constraints_config table; /* first, so that acados's pointer leads here */
    ocp_nlp_constraints_config *original;
    zoro_link *link;
    int k, count;
    zoro_dims dims;
    double *present;    /* acados's: `count` lower ones, then the upper ones */
    double *nominal;    /* likewise */
    double *before;     /* room for a copy of `present`, with those of the slacks */
    double *free_value; /* 0.2.2: at the linearisation, of each row that has neither bound */
} zoro_stage_bounds;

/* Where one side of a row goes. */
typedef struct {
    const double *from;
    double *to;
#if !ZORO_FEEDBACK_READS_BOUNDS
    double *residual, sign;
#endif
} zoro_target;

/* Copies of two more tables: the first stage's dynamics, and the QP solver. */
typedef struct {
    ocp_nlp_dynamics_config table, *original;
    zoro_link *link;
} zoro_dynamics_hook;

typedef struct {
    ocp_qp_xcond_solver_config table, *original;
    zoro_link *link;
} zoro_qp_hook;

/* What runs inside acados's solve. Either may be NULL. */
typedef struct {
    /* Between each linearisation and its QP; on an acados with OpenMP, in any of its threads. */
    zoro_status (*before_qp)(zoro_link *link, void *state);
    /* After each QP, or in its place if `before_qp` failed. It need not return. */
    void (*after_qp)(void *state, const ocp_qp_in *qp, const ocp_qp_out *result, int status);
    void *state;
} zoro_qp_callbacks;

struct zoro_link {
    ocp_nlp_config *config;
    ocp_nlp_dims *dims;
    ocp_nlp_in *in;
    ocp_nlp_out *out;
    ocp_nlp_solver solver; /* a copy, since acados may replace its own */
    ocp_nlp_memory *memory;

    zoro_problem problem;
    zoro_stage *stage;
    zoro_row *row;
    int *position;
    zoro_tube *tube;
    const zoro_rows *rows;

    zoro_stage_bounds *bounds;
    zoro_target *target;
    int *first_target;
    struct blasfeo_dmat discard; /* for outputs of acados that must not reach the QP */
    void *allocation;

    /* With p_global: its values, what acados made of them, and each stage's p followed by them. */
    double *globals, *global_data, **joined_parameters;
    int globals_are_new, exposed;

    zoro_dynamics_hook dynamics;
    zoro_qp_hook qp;
    int (*evaluate)(void *, void *, void *, void *, void *, void *, void *); /* acados's own */
    zoro_qp_callbacks automatic, callbacks; /* for acados's own solves, and in charge now */
    zoro_status failure;                    /* of a callback, in this solve */
    int stages_linearized, dynamics_linearized;
    unsigned long long linearizations;

    int has_residual;
    int attached, linearized;
    int stale, moved; /* the bounds' indices have changed; the solver's memory has */
    int due;          /* no update since the last linearisation */
    int edited;       /* bounds or backoffs were set since they were last checked */
    int soiled;       /* acados's memory may hold what a failed sample has left */
};

/* The two constraint modules have members of the same names in different structures. */
#define ZORO_MEMBER(phi, kind, object, member)                                                     \
    (*((phi) ? &((ocp_nlp_constraints_bgp_##kind *)(object))->member                               \
             : &((ocp_nlp_constraints_bgh_##kind *)(object))->member))
#define ZORO_MODEL(bounds, member)                                                                 \
    ZORO_MEMBER((bounds)->dims.phi, model, (bounds)->link->in->constraints[(bounds)->k], member)
#define ZORO_MEMORY(bounds, member)                                                                \
    ZORO_MEMBER((bounds)->dims.phi, memory, (bounds)->link->memory->constraints[(bounds)->k],      \
                member)

/* The options and work space of SQP and of SQP_RTI both begin with the part that they share. */
static inline ocp_nlp_opts *zoro_nlp_opts(const zoro_link *link)
{
    return *(ocp_nlp_opts **)link->solver.opts;
}

static inline ocp_nlp_workspace *zoro_nlp_work(const zoro_link *link)
{
    return *(ocp_nlp_workspace **)link->solver.work;
}

static inline int zoro_is_rti(const ocp_nlp_config *config)
{
    return config->opts_calculate_size == ocp_nlp_sqp_rti_opts_calculate_size;
}

/* 0.2.2's feedback phase takes stage 0 from the constraint module's own copy. */
static inline double *zoro_stored_residuals(const zoro_stage_bounds *bounds)
{
    return bounds->k ? bounds->link->memory->ineq_fun[bounds->k].pa : ZORO_MEMORY(bounds, fun).pa;
}

/* A row's slack among the stage's, or -1 if it is hard. */
static inline int zoro_slack_of(const zoro_stage_bounds *bounds, int at)
{
#if ZORO_HAS_REVERSE_SLACK_INDEX
    if (ZORO_MODEL(bounds, use_idxs_rev))
        return ZORO_MODEL(bounds, idxs_rev)[at];
#endif
    for (int slack = 0; slack < bounds->link->dims->ns[bounds->k]; slack++)
        if (ZORO_MODEL(bounds, idxs)[slack] == at)
            return slack;
    return -1;
}

static inline int matrix_is_finite(const struct blasfeo_dmat *matrix, int rows, int columns,
                                   int lower)
{
    for (int j = 0; j < columns; j++)
        for (int i = lower ? j : 0; i < rows; i++)
            if (!isfinite(BLASFEO_DMATEL(matrix, i, j)))
                return 0;
    return 1;
}

/* fields.c: where a bound vector such as "ubx" lies among a stage's bounds. */
typedef struct {
    int side, start, count; /* the count is -1 for an unknown stage or name */
} zoro_field;
ZORO_API zoro_field zoro_find_field(const zoro_link *link, int stage, const char *name);

/* qp_bounds.c */
ZORO_API int zoro_link_linearized(zoro_link *link);
ZORO_API void zoro_take_bounds(zoro_stage_bounds *bounds, const double *before);
ZORO_API void zoro_linearize_constraints(zoro_stage_bounds *bounds, void *dims, void *model,
                                         void *opts, void *memory, void *work);
ZORO_API void zoro_evaluate_constraints(zoro_stage_bounds *bounds);
ZORO_API void zoro_refresh_residuals(zoro_stage_bounds *bounds);
ZORO_API void zoro_move_residuals(zoro_stage_bounds *bounds, const double *before);
ZORO_API void zoro_write_bounds(zoro_link *link, int first_stage, int end_stage);
ZORO_API double zoro_constraint_value(const zoro_stage_bounds *bounds,
                                      int at); /* at the linearisation */
ZORO_API double zoro_distance_to_bound(const zoro_stage_bounds *bounds, int side, int at);

/* model_data.c */
ZORO_API void zoro_lay_out_globals(zoro_link *link, const ocp_nlp_dims *dims, zoro_arena *arena);
ZORO_API double *zoro_find_parameters(const zoro_link *link, int k);
ZORO_API zoro_status zoro_gather_parameters(zoro_link *link);
ZORO_API const double *zoro_interval_length(const zoro_link *link, int k);
ZORO_API void zoro_apply_time_steps(zoro_link *link);

/* learned_mean.c */
ZORO_API void zoro_add_learned_mean(zoro_link *link);

/* cost_weights.c */
ZORO_API zoro_status zoro_link_weigh(zoro_link *link);

/* renewal.c */
ZORO_API int zoro_scrub(void *start, const void *end);
ZORO_API void zoro_scrub_work_space(const zoro_link *link);
ZORO_API void zoro_restart_qp_solver(const zoro_link *link);
ZORO_API void zoro_set_qp_warm_start(const zoro_link *link, int level);
ZORO_API void zoro_restart_integrators(const zoro_link *link, int with_z);
ZORO_API void zoro_renew_if_soiled(zoro_link *link);

/* statistics.c */
ZORO_API void zoro_record_status(zoro_link *link, int status);
ZORO_API void zoro_record_iterations(zoro_link *link, int count);
ZORO_API void zoro_record_residuals(zoro_link *link, int iteration, const double residuals[4]);
ZORO_API void zoro_record_qp(zoro_link *link, int iteration, int status, int qp_iterations);
ZORO_API void zoro_move_logs(zoro_link *link, int rows);

/* solve_hook.c */
ZORO_API void zoro_hook_solve(zoro_link *link);
ZORO_API void zoro_unhook_solve(zoro_link *link);
ZORO_API zoro_status zoro_update_if_due(zoro_link *link, void *unused);

#endif
