/* Runs acados's phases or its SQP loop, with the tube, custom updates and correction in between.
 * The solver's options are left as they were. */
#ifndef _POSIX_C_SOURCE
#define _POSIX_C_SOURCE 200809L
#endif
#include <float.h>
#include <time.h>

#include "acados/ocp_nlp/ocp_nlp_sqp.h"
#include "iteration.h"
#if ZORO_HAS_FUNNEL_MODULE
#include "acados/ocp_nlp/ocp_nlp_globalization_funnel.h"
#endif

#define SECONDS_BETWEEN_ASKING 0.02

enum { PREPARATION_PHASE = 1, FEEDBACK_PHASE = 2 };

/* Adds the time since the last lap to `*total`. */
ZORO_API void zoro_lap(zoro_stepper *stepper, double *total)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    const double seconds = (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
    if (total)
        *total += seconds - stepper->mark;
    stepper->mark = seconds;
}

static int asked_to_stop(zoro_stepper *stepper)
{
    const zoro_solve_options *options = stepper->solving;
    if (!options || !options->interrupted ||
        stepper->mark - stepper->last_asked < SECONDS_BETWEEN_ASKING)
        return 0;
    stepper->last_asked = stepper->mark;
    return options->interrupted(options->state);
}

/* An option that a real-time iteration ignores, or gets wrong. */
static const char *loop_option(const zoro_link *link)
{
#if ZORO_HAS_QP_SCALING
    if (link->memory->scaled_qp_in != link->memory->qp_in)
        return "qpscaling";
#endif
#if ZORO_HAS_FUNNEL_MODULE
    if (link->config->globalization->find_acceptable_iterate ==
        ocp_nlp_globalization_funnel_find_acceptable_iterate)
        return "globalization FUNNEL_L1PEN_LINESEARCH";
#endif
#if ZORO_HAS_ANDERSON
    if (zoro_nlp_opts(link)->with_anderson_acceleration)
        return "with_anderson_acceleration";
#endif
    (void)link;
    return NULL;
}

ZORO_API int zoro_uses_own_loop(const zoro_stepper *stepper, zoro_call_kind call)
{
    const zoro_link *link = stepper->link;
    if (zoro_is_rti(link->config) || ((ocp_nlp_sqp_memory *)link->solver.mem)->stat_m < 2)
        return 0;
    if (call != ZORO_SOLVE)
        return call == ZORO_STEP && ZORO_SQP_CAN_STEP_ONCE;
#if ZORO_HAS_ADAPTIVE_DAMPING
    if (zoro_nlp_opts(link)->with_adaptive_levenberg_marquardt)
        return 1;
#endif
    return stepper->settings.needs_own_loop || loop_option(link);
}

ZORO_API const char *zoro_stepper_obstacle(const zoro_stepper *stepper, zoro_call_kind call)
{
    const zoro_link *link = stepper->link;
#if ZORO_HAS_ADVANCED_STEP
    if (zoro_is_rti(link->config) &&
        ((ocp_nlp_sqp_rti_opts *)link->solver.opts)->as_rti_level != STANDARD_RTI)
        return "as_rti_level (advanced-step RTI)";
#endif
    return zoro_uses_own_loop(stepper, call) ? NULL : loop_option(link);
}

static zoro_status context_set_backoff(const zoro_context *context, int stage, const char *field,
                                       const double *values, int count)
{
    return zoro_link_set_backoff(context->private_, stage, field, values, count);
}

static zoro_status context_get_P(const zoro_context *context, int stage, double *P, int count)
{
    return zoro_link_get_P(context->private_, stage, P, count);
}

static zoro_status run_hooks(zoro_stepper *stepper)
{
    zoro_link *link = stepper->link;
    const zoro_hook *hooks = stepper->settings.hooks;
    const zoro_context context = {
        link->problem.N, link->config,        link->dims,    link->in, link->out,
        &link->solver,   context_set_backoff, context_get_P, link};
    for (int i = 0; i < stepper->settings.hook_count; i++)
        if ((stepper->report.hook_status = hooks[i].run(hooks[i].state, &context))) {
            stepper->report.failed_hook = i;
            return ZORO_USER_UPDATE_FAILED;
        }
    return zoro_link_stale(link) ? ZORO_STALE : ZORO_OK;
}

/* Without `update`, the backoffs and the correction stay as they are. */
ZORO_API zoro_status zoro_robustify(zoro_stepper *stepper, int update)
{
    zoro_link *link = stepper->link;
    zoro_timings *timings = &stepper->report.timings;
    zoro_correction *correction = stepper->settings.correction;
    zoro_status status = ZORO_OK;
    /* Recovery goes on with crossed bounds, and then needs all the rest too. */
    const zoro_status bearable = stepper->recovers && !stepper->solving ? ZORO_CROSSED : ZORO_OK;

    if (link->has_residual && (status = zoro_residual_status(link->tube)))
        return status;
    if (update && link->due) {
        status = zoro_link_update(link);
        zoro_lap(stepper, &timings->propagation);
    }
    if (status && status != bearable)
        return status;
    if (update && stepper->settings.hook_count) {
        const zoro_status of_hooks = run_hooks(stepper);
        zoro_lap(stepper, &timings->updates);
        if (of_hooks)
            return of_hooks;
    }
    if (link->edited && (status = zoro_link_tighten(link)) && status != bearable)
        return status;
    if (correction) {
        const zoro_status of_correction = correction->apply(correction, update);
        zoro_lap(stepper, &timings->correction);
        if (of_correction)
            return of_correction;
    }
    return status;
}

/* The tube's status, or else the failure of a QP that is skipped. */
static zoro_status unless_skipped(zoro_stepper *stepper, zoro_status status)
{
    if (status || !stepper->skips_qp)
        return status;
    stepper->report.qp =
        (zoro_qp_fault){.nlp_status = ACADOS_QP_FAILURE, .qp_status = ACADOS_QP_FAILURE};
    return ZORO_QP_FAILED;
}

static zoro_status robustify_inside(zoro_link *link, void *state)
{
    zoro_stepper *stepper = state;
    (void)link;
    zoro_lap(stepper, &stepper->report.timings.preparation);
    if (!ZORO_SQP_CAN_STEP_ONCE && stepper->iterations_left-- == 0)
        return ZORO_INTERRUPTED;
    return unless_skipped(stepper, zoro_robustify(stepper, stepper->updates_inside));
}

/* Leaves acados at once after a failure: before it prints, and before it takes a bad step. */
static void judge_qp(void *state, const ocp_qp_in *qp, const ocp_qp_out *result, int status)
{
    zoro_stepper *stepper = state;
    zoro_link *link = stepper->link;
    zoro_report *report = &stepper->report;
    const qp_info *info = result->misc;
    int finite = 1;

    (void)qp;
    if (link->failure)
        longjmp(stepper->escape, 1);
    zoro_lap(stepper, &report->timings.feedback);
    report->timings.qp += info->total_time;
    report->qps++;
    for (int k = 0; k <= link->problem.N; k++)
        finite &= zoro_all_finite(link->dims->nv[k], result->ux[k].pa);
    const int failed = status != ACADOS_SUCCESS && status != ACADOS_MAXITER;
    zoro_record_qp(link, report->qps - stepper->qps_before, status, info->num_iter);
    double violation = finite ? 0.0 : NAN;
    if (failed || !finite || (status && !zoro_is_nearly_feasible(stepper, result, &violation))) {
        report->qp = (zoro_qp_fault){.nlp_status = failed ? ACADOS_QP_FAILURE : 0,
                                     .qp_status = status,
                                     .violation = violation};
        link->failure = ZORO_QP_FAILED;
    } else if (asked_to_stop(stepper)) {
        link->failure = ZORO_INTERRUPTED;
    }
    if (link->failure)
        longjmp(stepper->escape, 1);
}

typedef int (*acados_solve)(void *, void *, void *, void *, void *, void *, void *);

/* Returns acados's status, and leaves zoro's own in the link. */
static int run_with_callbacks(zoro_stepper *stepper, acados_solve solve, void *opts, void *memory,
                              int robustifies)
{
    zoro_link *link = stepper->link;
    volatile int status = ACADOS_QP_FAILURE;

    link->failure = stepper->withheld;
    link->dynamics_linearized = 0;
    robustifies |=
        stepper->withheld; /* with that callback, a failure keeps the QP from its solver */
    link->callbacks = (zoro_qp_callbacks){robustifies ? robustify_inside : NULL, judge_qp, stepper};
    if (!setjmp(stepper->escape))
        status =
            solve(link->config, link->dims, link->in, link->out, opts, memory, link->solver.work);
    link->callbacks = (zoro_qp_callbacks){NULL, NULL, NULL};
    return status;
}

static int run_phase(zoro_stepper *stepper, int phase)
{
    /* SQP has no phases, but keeps all its data in the part that it shares with SQP_RTI. So
     * SQP_RTI runs on that, with a stand-in for the little that is its own. */
    zoro_link *link = stepper->link;
    const int rti = zoro_is_rti(link->config);
    double statistics[32] = {0.0};
    ocp_nlp_sqp_rti_memory stand_in = {
        .nlp_mem = link->memory, .stat = statistics, .stat_m = 2, .stat_n = 8};
    ocp_nlp_sqp_rti_opts opts = {.nlp_opts = zoro_nlp_opts(link)};
    if (rti)
        opts = *(ocp_nlp_sqp_rti_opts *)link->solver.opts;
#if ZORO_HAS_ADVANCED_STEP
    opts.as_rti_level = STANDARD_RTI;
#endif
    opts.rti_phase = phase;
    ocp_nlp_sqp_rti_memory *memory = rti ? link->solver.mem : &stand_in;
    if (phase == PREPARATION_PHASE) {
        zoro_renew_if_soiled(link);
        return run_with_callbacks(stepper, ocp_nlp_sqp_rti, &opts, memory, 0);
    }

    const ocp_qp_xcond_solver_config table = link->qp.table;
    if (zoro_choose_feedback_start(link, stepper->report.qps == stepper->qps_before, &opts,
                                   memory)) {
#if ZORO_HAS_SPLIT_CONDENSING /* only a QP that is condensed whole takes that start */
        link->qp.table.condense_rhs_and_solve = table.evaluate;
#endif
    }
    const int status = run_with_callbacks(stepper, ocp_nlp_sqp_rti, &opts, memory, 0);
    link->qp.table = table;
    zoro_restore_qp_start(link);
    return status;
}

ZORO_API void zoro_linearize(zoro_stepper *stepper)
{
    zoro_apply_time_steps(stepper->link);
    run_phase(stepper, PREPARATION_PHASE);
    zoro_lap(stepper, &stepper->report.timings.preparation);
}

/* What acados's run comes to. */
static zoro_status conclude_run(zoro_stepper *stepper, int nlp_status)
{
    zoro_link *link = stepper->link;
    zoro_status status = link->failure;

    link->failure = ZORO_OK;
    zoro_lap(stepper, &stepper->report.timings.feedback);
    if (!status && (nlp_status || !zoro_plan_is_finite(link))) {
        stepper->report.qp =
            (zoro_qp_fault){.nlp_status = nlp_status ? nlp_status : ACADOS_NAN_DETECTED};
        status = ZORO_QP_FAILED;
    }
    if (status == ZORO_QP_FAILED)
        zoro_diagnose(stepper);
    zoro_record_status(link, status ? ACADOS_QP_FAILURE : ACADOS_SUCCESS);
    zoro_record_iterations(link, stepper->report.qps - stepper->qps_before);
    return status;
}

/* Solves the prepared QP, and takes its step. */
ZORO_API zoro_status zoro_take_step(zoro_stepper *stepper)
{
    zoro_link *link = stepper->link;
    if (!zoro_is_rti(link->config)) { /* users of SQP expect these */
        double residuals[4];
        zoro_residuals(link, residuals);
        zoro_record_residuals(link, stepper->report.qps - stepper->qps_before, residuals);
    }
    return conclude_run(stepper, run_phase(stepper, FEEDBACK_PHASE));
}

static void limit_loop(zoro_link *link, int iterations, double tolerance)
{
#if ZORO_TOLERANCES_IN_NLP_OPTS
    ocp_nlp_opts *opts = zoro_nlp_opts(link);
#else
    ocp_nlp_sqp_opts *opts = link->solver.opts;
#endif
    /* acados's setter would change the QP solver's tolerances too. */
    opts->tol_stat = tolerance;
    if (tolerance > 0.0)
        opts->tol_eq = opts->tol_ineq = opts->tol_comp = tolerance;
#if ZORO_SQP_CAN_STEP_ONCE
    zoro_nlp_opts(link)->eval_residual_at_max_iter = 0;
#else
    iterations++; /* this acados prints at its limit, so `robustify_inside` ends the run */
#endif
    link->config->opts_set(link->config, link->solver.opts, "max_iter", &iterations);
}

/* What is left of acados's `timeout_max_time`, as of the last lap. It counts for a whole call. */
ZORO_API double zoro_time_to_timeout(const zoro_stepper *stepper)
{
#if ZORO_HAS_TIMEOUT
    const ocp_nlp_sqp_opts *opts = stepper->link->solver.opts;
    if (!zoro_is_rti(stepper->link->config) && opts->timeout_max_time > 0.0)
        return opts->timeout_max_time - (stepper->mark - stepper->start);
#endif
    (void)stepper;
    return INFINITY;
}

/* A solve may take several runs, which share acados's logs. Returns acados's status. */
static int run_loop(zoro_stepper *stepper, int iterations, double tolerance)
{
    zoro_link *link = stepper->link;
    const int room = ((ocp_nlp_sqp_memory *)link->solver.mem)->stat_m - 1;
    const int length = stepper->iterations_left = zoro_min(iterations, room);
    const int logged = zoro_min(stepper->report.qps - stepper->qps_before, room - length);

    limit_loop(link, length, tolerance);
    zoro_move_logs(link, logged);
    stepper->qps_before += logged;
    int status =
        run_with_callbacks(stepper, link->evaluate, link->solver.opts, link->solver.mem, 1);
    stepper->qps_before -= logged;
    zoro_move_logs(link, -logged);
    if (stepper->iterations_left < 0) {
        link->failure = ZORO_OK;
        status = ACADOS_MAXITER;
    }
    return status;
}

/* acados's own SQP loop, with its globalisation, scaling and acceleration. Running out of
 * iterations or time is no failure, provided that a step was taken. */
ZORO_API zoro_status zoro_run_own_loop(zoro_stepper *stepper, int iterations, double tolerance,
                                       int update)
{
    zoro_link *link = stepper->link;
    ocp_nlp_sqp_opts *opts = link->solver.opts;
    const ocp_nlp_sqp_opts own = *opts;
    const ocp_nlp_opts shared = *opts->nlp_opts;
    const int qps = stepper->report.qps;

#if ZORO_HAS_TIMEOUT
    if (own.timeout_max_time > 0.0 && iterations > 1 && qps > stepper->qps_before)
        opts->timeout_max_time = fmax(zoro_time_to_timeout(stepper), DBL_MIN);
#endif
    if (stepper->settings.hook_count) /* a custom update in Python must stay in this thread */
        opts->nlp_opts->num_threads = 1;
    stepper->updates_inside = update;
    zoro_apply_time_steps(link);
    zoro_renew_if_soiled(link);
    zoro_choose_qp_start(link, 1);
    int status = run_loop(stepper, iterations, tolerance);
    *opts = own;
    *opts->nlp_opts = shared;
    zoro_restore_qp_start(link);

    stepper->loop_status = status;
    if (status != ACADOS_NAN_DETECTED && status != ACADOS_QP_FAILURE &&
        stepper->report.qps > (iterations > 1 ? stepper->qps_before : qps))
        status = ACADOS_SUCCESS;
    return conclude_run(stepper, status);
}

/* After a linearisation: the tube, the QP and its step. Where that QP is not to be solved, acados
 * still assembles it for recovery. */
ZORO_API zoro_status zoro_finish_iteration(zoro_stepper *stepper)
{
    zoro_status status = unless_skipped(stepper, zoro_robustify(stepper, 1));
    if (status && !((stepper->recovers || stepper->skips_qp) &&
                    (status == ZORO_CROSSED || status == ZORO_QP_FAILED)))
        return status;
    stepper->withheld = status;
    status = zoro_take_step(stepper);
    stepper->withheld = ZORO_OK;
    return status;
}

/* Linearisation, the tube, the QP and its step. */
ZORO_API zoro_status zoro_iterate_once(zoro_stepper *stepper)
{
    stepper->qps_before = stepper->report.qps;
    if (zoro_uses_own_loop(stepper, ZORO_STEP))
        return zoro_run_own_loop(stepper, 1, 0.0, 1);
    zoro_linearize(stepper);
    return zoro_finish_iteration(stepper);
}
