/* The stepper's private structure, and the steps that this folder's files offer each other. */
#ifndef ZORO_ITERATION_H
#define ZORO_ITERATION_H

#include <setjmp.h>
#include <string.h>

#include "recovery.h"

/* The iterate `result` is `origin`, moved on by `time`. That is 0 if there is nothing to keep. */
typedef struct {
    double *origin, *result;
    double time, time_before; /* the last shift */
} zoro_shifts;

struct zoro_stepper {
    zoro_link *link;
    zoro_settings settings;
    zoro_report report;
    int recovers, shifts_itself;
    double sample_time; /* 0 for the first interval's length */
    zoro_shifts shifts;

    int takes_state, prepared, has_plan;
    int just_solved;    /* the plan is that of a solve, and has not been shifted */
    int may_unshift;    /* `prepare` has shifted such a plan, and left it in `attempt` */
    double start, mark; /* the times of the call's start, and of the last lap */

    /* What a failed call puts back. */
    double *saved_iterate, *saved_x0, *saved_data;
    double *state;    /* the first state, as its bounds give it */
    double *measured; /* a step that is learned: its (u, x), and its error */
    char *predictor;  /* what `zoro_predict` must not leave changed in acados */
    zoro_estimator *estimator;
    double lineage, clock; /* of the last sample's estimate; the first is 0 after a plain state */
    double elapsed;        /* from that one to the present sample's, or negative if unknown */

    /* For recovery. */
    zoro_regulator regulator;
    zoro_scales scales;
    zoro_relaxation *relaxation;
    zoro_good_plan good_plan;
    zoro_candidate best;
    double *attempt;     /* the iterate that the present attempt was linearised at */
    double *projection;  /* two vectors of the first stage's nu */
    char *never_relaxed; /* per stage and side, `most_bounds` apart */
    int most_bounds, any_never_relaxed;
    int skips_qp, keeps_sizes, lacked_time;
    double time_limit, first_attempt; /* seconds; the last failed attempt that was not skipped */

    /* While acados runs. */
    zoro_status withheld; /* why the QP is only assembled, or ZORO_OK */
    jmp_buf escape;
    int updates_inside, loop_status;
    int iterations_left;               /* in this run of its loop; negative once it is over */
    int qps_before;                    /* the report's count when this step or solve began */
    const zoro_solve_options *solving; /* NULL in a step */
    double last_asked;
};

static inline int zoro_most_variables(const zoro_link *link)
{
    int most = 0;
    for (int k = 0; k <= link->problem.N; k++)
        most = zoro_max(most, link->stage[k].nu + link->stage[k].nx);
    return most;
}

/* Where stages differ in size, the values stay. */
static inline void zoro_take_over(double *to, int count, const double *from, int from_count)
{
    if (count == from_count)
        memcpy(to, from, sizeof(double) * count);
}

/* As of the last lap. A solve has no time limit. */
static inline double zoro_time_left(const zoro_stepper *stepper)
{
    return stepper->solving ? INFINITY : stepper->time_limit - (stepper->mark - stepper->start);
}

/* phases.c: acados's work, with the tube's in between */
ZORO_API void zoro_lap(zoro_stepper *stepper, double *total);
ZORO_API int zoro_uses_own_loop(const zoro_stepper *stepper, zoro_call_kind call);
ZORO_API void zoro_linearize(zoro_stepper *stepper);
ZORO_API zoro_status zoro_robustify(zoro_stepper *stepper, int update);
ZORO_API zoro_status zoro_take_step(zoro_stepper *stepper);
ZORO_API double zoro_time_to_timeout(const zoro_stepper *stepper);
ZORO_API zoro_status zoro_run_own_loop(zoro_stepper *stepper, int iterations, double tolerance,
                                       int update);
ZORO_API zoro_status zoro_finish_iteration(zoro_stepper *stepper);
ZORO_API zoro_status zoro_iterate_once(zoro_stepper *stepper);

/* residuals.c */
ZORO_API int zoro_is_nearly_feasible(zoro_stepper *stepper, const ocp_qp_out *result,
                                     double *violation);
/* At the linearisation: the largest residuals of stationarity, dynamics, bounds and
 * complementarity. */
ZORO_API void zoro_residuals(const zoro_link *link, double residuals[4]);

/* diagnosis.c */
ZORO_API int zoro_stage_without_model(const zoro_link *link);
ZORO_API void zoro_diagnose(zoro_stepper *stepper);

/* iterate.c */
ZORO_API size_t zoro_iterate_size(const zoro_link *link);
ZORO_API void zoro_save_iterate(const zoro_link *link, double *saved);
ZORO_API void zoro_load_iterate(zoro_link *link, const double *saved);
ZORO_API int zoro_plan_is_finite(const zoro_link *link);
ZORO_API int zoro_iterate_equals(const zoro_link *link, const double *saved);
ZORO_API void zoro_clear_multipliers(zoro_link *link);
ZORO_API void zoro_guess(zoro_link *link, const double *x, int same_x, const double *u, int same_u);
ZORO_API void zoro_clip(const zoro_link *link, int k, int first, int count, double *values);
ZORO_API void zoro_first_state(const zoro_link *link, double *x0);

/* shift.c */
/* The stage, up to `last`, whose interval holds the moment `time` after stage k; and the share of
 * the way from its state to the next. */
ZORO_API int zoro_stage_after(const zoro_link *link, int k, int last, double time, double *share);
ZORO_API void zoro_shift_iterate(zoro_stepper *stepper, double time);
/* The iterate has been put back to what it was before that shift. */
ZORO_API void zoro_forget_last_shift(zoro_stepper *stepper);

/* solver_memory.c */
ZORO_API void zoro_choose_qp_start(const zoro_link *link, int first);
ZORO_API int zoro_choose_feedback_start(const zoro_link *link, int first,
                                        ocp_nlp_sqp_rti_opts *opts, ocp_nlp_sqp_rti_memory *memory);
ZORO_API void zoro_restore_qp_start(const zoro_link *link);
ZORO_API void zoro_drop_hot_start(const zoro_link *link);
ZORO_API void zoro_clear_solver_memory(zoro_link *link, int all_guesses);

/* sample.c */
ZORO_API size_t zoro_sample_data_size(const zoro_stepper *stepper);
ZORO_API zoro_status zoro_take_first_error(zoro_stepper *stepper, const zoro_sample *sample);
ZORO_API double zoro_time_passed(const zoro_stepper *stepper);
ZORO_API void zoro_keep_time(zoro_stepper *stepper, const zoro_sample *sample);
ZORO_API void zoro_undo_sample(zoro_stepper *stepper, const zoro_sample *sample);

/* stepper.c: the frame of every call that iterates */
ZORO_API zoro_status zoro_begin(zoro_stepper *stepper, zoro_call_kind call,
                                const zoro_sample *sample);
ZORO_API zoro_status zoro_end(zoro_stepper *stepper, const zoro_sample *sample, zoro_status status);

/* prediction.c */
ZORO_API size_t zoro_predictor_size(const zoro_link *link);
/* By the first stage's model alone, without a learned term. */
ZORO_API zoro_status zoro_nominal_step(zoro_stepper *stepper, const double *x, const double *u,
                                       double *x_next);

#endif
