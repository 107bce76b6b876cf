/* A sample of the control loop. Its changes stand or fall together. */
#include <stdlib.h>

#include "iteration.h"

static void lay_out_stepper(zoro_stepper *stepper, zoro_arena *arena)
{
    const zoro_link *link = stepper->link;
    stepper->saved_iterate = ZORO_TAKE(arena, double, zoro_iterate_size(link));
    stepper->saved_x0 = ZORO_TAKE(arena, double, 2.0 * link->stage->nx);
    stepper->saved_data = ZORO_TAKE(arena, double, zoro_sample_data_size(stepper));
    stepper->state = ZORO_TAKE(arena, double, link->stage->nx);
    stepper->measured = ZORO_TAKE(arena, double, 2.0 * zoro_most_variables(link));
    stepper->shifts.origin = ZORO_TAKE(arena, double, zoro_iterate_size(link));
    stepper->shifts.result = ZORO_TAKE(arena, double, zoro_iterate_size(link));
    stepper->predictor = zoro_take(arena, zoro_predictor_size(link));
    void *filter = zoro_take(arena, zoro_estimator_size(link->tube));
    stepper->estimator = filter ? zoro_estimator_create(link->tube, filter) : NULL;

    for (int k = 0; k <= link->problem.N; k++)
        stepper->most_bounds = zoro_max(stepper->most_bounds, link->bounds[k].count);
    stepper->never_relaxed = zoro_take(arena, 2.0 * (link->problem.N + 1) * stepper->most_bounds);
    stepper->best.iterate = ZORO_TAKE(arena, double, zoro_iterate_size(link));
    stepper->best.linearized_at = ZORO_TAKE(arena, double, zoro_iterate_size(link));
    stepper->attempt = ZORO_TAKE(arena, double, zoro_iterate_size(link));
    stepper->projection = ZORO_TAKE(arena, double, 2.0 * link->stage->nu);
    zoro_lay_out_regulator(&stepper->regulator, link, arena);
    zoro_lay_out_scales(&stepper->scales, link, arena);
    zoro_lay_out_good_plan(&stepper->good_plan, link, arena);
}

ZORO_API zoro_status zoro_stepper_create(zoro_link *link, const zoro_settings *settings,
                                         zoro_stepper **created)
{
    zoro_stepper counted = {.link = link,
                            .settings = *settings,
                            .report.stage = -1,
                            .elapsed = -1.0,
                            .time_limit = INFINITY},
                 *stepper;
    zoro_arena arena = zoro_arena_at(NULL);

    lay_out_stepper(&counted, &arena);
    if (!(*created = stepper = calloc(1, sizeof *stepper + (size_t)zoro_arena_size(&arena))))
        return ZORO_NO_MEMORY;
    *stepper = counted;
    stepper->takes_state = zoro_stepper_takes_state(stepper);
    arena = zoro_arena_at(stepper + 1);
    lay_out_stepper(stepper, &arena);
    return ZORO_OK;
}

ZORO_API void zoro_stepper_destroy(zoro_stepper *stepper)
{
    if (stepper)
        free(stepper->relaxation);
    free(stepper);
}

ZORO_API void zoro_stepper_set_shifting(zoro_stepper *stepper, int shifts)
{
    stepper->shifts_itself = shifts;
}

ZORO_API zoro_status zoro_stepper_set_recovery(zoro_stepper *stepper, int recovers)
{
    zoro_status status = ZORO_OK;
    if (recovers && !stepper->relaxation)
        status = zoro_relaxation_create(stepper->link, &stepper->relaxation);
    if (recovers && !stepper->recovers && stepper->has_plan && !zoro_link_stale(stepper->link))
        zoro_copy_good_plan(stepper);
    stepper->recovers = recovers && !status;
    return status;
}

ZORO_API zoro_status zoro_stepper_set_time_limit(zoro_stepper *stepper, double seconds)
{
    if (!(seconds > 0.0))
        return ZORO_BAD_ARGUMENT;
    stepper->time_limit = seconds;
    return ZORO_OK;
}

ZORO_API const zoro_report *zoro_stepper_report(const zoro_stepper *stepper)
{
    return &stepper->report;
}

ZORO_API int zoro_stepper_prepared(const zoro_stepper *stepper)
{
    return stepper->prepared;
}

ZORO_API zoro_status zoro_begin(zoro_stepper *stepper, zoro_call_kind call,
                                const zoro_sample *sample)
{
    if (zoro_link_stale(stepper->link))
        return ZORO_STALE;
    if (zoro_stepper_obstacle(stepper, call))
        return ZORO_UNSUPPORTED;
    const zoro_status status = zoro_apply_sample(stepper, sample);
    if (!status) {
        zoro_save_iterate(stepper->link, stepper->saved_iterate);
        zoro_lap(stepper, NULL);
        stepper->report = (zoro_report){.outcome = ZORO_SOLVED, .stage = -1};
        stepper->start = stepper->mark;
        stepper->prepared = stepper->qps_before = 0;
        stepper->skips_qp = call != ZORO_SOLVE && zoro_expects_failure(stepper);
    }
    return status;
}

/* A damped step stops short of the measured state. */
static void start_plan_at_state(zoro_stepper *stepper)
{
    const zoro_stage *s = stepper->link->stage;
    zoro_first_state(stepper->link, stepper->state);
    memcpy(stepper->link->out->ux->pa + s->nu, stepper->state, sizeof(double) * s->nx);
}

/* Whether a saved plan was made for the present state. */
static int starts_at_state(const zoro_stepper *stepper, const double *iterate)
{
    const zoro_stage *s = stepper->link->stage;
    int same = 1;
    for (int i = 0; same && i < s->nx; i++) {
        double x = iterate[s->nu + i];
        zoro_clip(stepper->link, 0, s->nu + i, 1, &x);
        same = x == iterate[s->nu + i];
    }
    return same;
}

ZORO_API zoro_status zoro_end(zoro_stepper *stepper, const zoro_sample *sample, zoro_status status)
{
    zoro_link *link = stepper->link;
    if (status) {
        zoro_load_iterate(link, stepper->saved_iterate);
        zoro_undo_sample(stepper, sample);
        if (!link->moved) {
            zoro_clear_solver_memory(link, 0);
            zoro_record_status(link, ACADOS_QP_FAILURE);
        }
    } else if (stepper->report.outcome != ZORO_FALLBACK) {
        start_plan_at_state(stepper);
        stepper->has_plan = 1;
        stepper->just_solved = stepper->solving != NULL;
        stepper->best.outcome = stepper->report.outcome;
        if (stepper->recovers)
            zoro_copy_good_plan(stepper);
    } else {
        stepper->just_solved = 0;
    }
    if (!status)
        zoro_keep_time(stepper, sample);
    return status;
}

static zoro_status finish_step(zoro_stepper *stepper, const zoro_sample *sample, zoro_status status,
                               int shifted, double *u0)
{
    const zoro_link *link = stepper->link;
    if (stepper->recovers && zoro_is_recoverable(status))
        status = zoro_recover(stepper, status, shifted, u0);
    if (zoro_end(stepper, sample, status) && shifted)
        zoro_forget_last_shift(stepper);
    if (status)
        return status;
    if (stepper->report.outcome == ZORO_FALLBACK) /* which has reverted the tube */
        return zoro_take_first_error(stepper, sample);
    for (int i = 0; i < link->stage->nu; i++)
        u0[i] = link->stage->ux[i];
    if (stepper->recovers)
        zoro_limit_control(stepper, stepper->state, stepper->report.outcome, u0);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_step(zoro_stepper *stepper, const zoro_sample *sample, double *u0)
{
    const zoro_status status = zoro_begin(stepper, ZORO_STEP, sample);
    if (status)
        return status;
    const int shifts = stepper->shifts_itself &&
                       !(stepper->just_solved && starts_at_state(stepper, stepper->saved_iterate));
    if (shifts)
        zoro_shift_iterate(stepper, zoro_time_passed(stepper));
    return finish_step(stepper, sample, zoro_iterate_once(stepper), shifts, u0);
}

ZORO_API zoro_status zoro_prepare(zoro_stepper *stepper, const zoro_sample *sample)
{
    const zoro_status status = zoro_begin(stepper, ZORO_PHASES, sample);
    if (status)
        return status;
    /* Only the feedback phase will see whether this is still the sample of a solve. */
    stepper->may_unshift = stepper->shifts_itself && stepper->just_solved;
    if (stepper->may_unshift)
        zoro_save_iterate(stepper->link, stepper->attempt);
    if (stepper->shifts_itself)
        zoro_shift(stepper);
    zoro_linearize(stepper);
    if (stepper->link->has_residual &&
        zoro_residual_status(stepper->link->tube) == ZORO_RESIDUAL_FAILED)
        return finish_step(stepper, sample, ZORO_RESIDUAL_FAILED, stepper->shifts_itself, NULL);
    stepper->prepared = 1;
    return ZORO_OK;
}

ZORO_API zoro_status zoro_feedback(zoro_stepper *stepper, const double *x0, int estimated,
                                   double *u0)
{
    const zoro_sample sample = {.x0 = x0, .estimated = estimated};
    const zoro_timings so_far = stepper->report.timings;
    zoro_status status =
        stepper->prepared ? zoro_begin(stepper, ZORO_PHASES, &sample) : ZORO_NO_LINEARIZATION;
    if (status)
        return status;
    stepper->report.timings = so_far;
    if (stepper->may_unshift && starts_at_state(stepper, stepper->attempt)) {
        zoro_load_iterate(stepper->link, stepper->attempt);
        zoro_save_iterate(stepper->link, stepper->saved_iterate);
        zoro_linearize(stepper);
    }
    stepper->may_unshift = 0;
    status = zoro_finish_iteration(stepper);
    /* If the tube has failed, the linearisation is untouched. */
    stepper->prepared = status && !stepper->recovers && !stepper->report.qps;
    return finish_step(stepper, &sample, status, 0, u0);
}

ZORO_API zoro_status zoro_shift_by(zoro_stepper *stepper, double time)
{
    if (!(time >= 0.0) || isinf(time))
        return ZORO_BAD_ARGUMENT;
    zoro_shift_iterate(stepper, time);
    stepper->prepared = stepper->just_solved = 0;
    return ZORO_OK;
}

ZORO_API void zoro_shift(zoro_stepper *stepper)
{
    zoro_shift_by(stepper, zoro_sample_time(stepper));
}

ZORO_API void zoro_forget_plan(zoro_stepper *stepper)
{
    stepper->prepared = stepper->has_plan = stepper->just_solved = 0;
    stepper->lacked_time = 0;
    zoro_clear_solver_memory(stepper->link, 1);
}

ZORO_API void zoro_initialize(zoro_stepper *stepper, const double *x, int same_x, const double *u,
                              int same_u)
{
    if (!x)
        zoro_first_state(stepper->link, stepper->state);
    zoro_guess(stepper->link, x ? x : stepper->state, same_x || !x, u, same_u);
    zoro_forget_plan(stepper);
}

typedef struct {
    zoro_report report;
    zoro_candidate best;
    int has_plan, just_solved, lacked_time;
} stepper_history;

ZORO_API size_t zoro_history_size(void)
{
    return sizeof(stepper_history);
}

ZORO_API void zoro_save_history(const zoro_stepper *stepper, void *saved)
{
    *(stepper_history *)saved = (stepper_history){stepper->report, stepper->best, stepper->has_plan,
                                                  stepper->just_solved, stepper->lacked_time};
}

ZORO_API void zoro_load_history(zoro_stepper *stepper, const void *saved)
{
    const stepper_history *h = saved;
    stepper->report = h->report;
    stepper->best.outcome = h->best.outcome;
    stepper->best.breach = h->best.breach;
    stepper->has_plan = h->has_plan;
    stepper->just_solved = h->just_solved;
    stepper->lacked_time = h->lacked_time;
    if (stepper->recovers && stepper->has_plan)
        zoro_copy_good_plan(stepper);
}
