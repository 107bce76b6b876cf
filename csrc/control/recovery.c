/* Finds a control after a step has failed.
 *
 * The QP that failed is relaxed first. That is the end of it, unless nominal bounds had to give
 * way: the old plan may then lie on the wrong side of an obstacle, so a fresh guess gets its turn.
 */
#include "iteration.h"

/* A fresh guess must break the nominal bounds by less than this share of what the old plan does. */
#define CLEARLY_BETTER 0.5
/* A breach below this, in sizes, may be one that the prices were too low to prevent. */
#define DOUBTFUL_BREACH 1e-3

ZORO_API int zoro_is_recoverable(zoro_status status)
{
    switch (status) {
    case ZORO_QP_FAILED:
    case ZORO_CROSSED:
    case ZORO_BAD_DYNAMICS:
    case ZORO_BAD_GRADIENT:
    case ZORO_BAD_BOUND:
    case ZORO_OVERFLOW:
    case ZORO_RICCATI_FAILED:
    case ZORO_MODEL_FAILED:
    case ZORO_CORNER_FAILED:
    case ZORO_BAD_RESIDUAL:
    /* Inputs are checked when they are set, so these come from a model of the noise. */
    case ZORO_NOT_FINITE:
    case ZORO_NOT_SYMMETRIC:
    case ZORO_NOT_SEMIDEFINITE:
        return 1;
    default:
        return 0;
    }
}

/* Whether to begin with the relaxed QP: the last plan passes a bound that still lies ahead, or the
 * user's QP has failed and left no time for another. */
ZORO_API int zoro_expects_failure(const zoro_stepper *stepper)
{
    const zoro_candidate *last = &stepper->best;
    if (last->outcome == ZORO_FALLBACK)
        return stepper->recovers && stepper->lacked_time &&
               stepper->time_limit > zoro_usual_seconds(stepper->relaxation);
    return stepper->recovers && stepper->has_plan && last->outcome == ZORO_RELAXED &&
           last->breach.last_stage > 1 && last->breach.size > DOUBTFUL_BREACH;
}

static void start_from(zoro_stepper *stepper, const double *iterate)
{
    zoro_load_iterate(stepper->link, iterate);
    zoro_clear_solver_memory(stepper->link, 0);
}

/* The state stays where it is. So does the control that the old plan ends with, if that plan could
 * be linearised; it is the one guess at rest that does not depend on the origin. */
static void start_afresh(zoro_stepper *stepper, int trusts_old_plan)
{
    zoro_link *link = stepper->link;
    const zoro_stage *last = link->stage + link->problem.N - 1;
    const int holds = trusts_old_plan && stepper->has_plan && last->nu == link->stage->nu;

    zoro_load_iterate(link, stepper->saved_iterate);
    zoro_first_state(link, stepper->state);
    const double *control =
        holds ? memcpy(stepper->projection, last->ux, sizeof(double) * last->nu) : NULL;
    zoro_guess(link, stepper->state, 1, control, 1);
}

/* After an iteration that ended with `failure`. Returns whether the iterate is now a relaxed plan.
 */
ZORO_API int zoro_relax(zoro_stepper *stepper, zoro_status failure, int *all_may_give,
                        zoro_breach *breach)
{
    const zoro_link *link = stepper->link;

    if ((failure != ZORO_QP_FAILED && failure != ZORO_CROSSED) || !zoro_plan_is_finite(link) ||
        zoro_stage_without_model(link) >= 0)
        return 0;
    zoro_find_scales(stepper);
    int relaxed = zoro_take_relaxed_step(stepper, *all_may_give, breach);
    if (!relaxed && stepper->any_never_relaxed && !*all_may_give) /* x0 may be past one already */
        relaxed = zoro_take_relaxed_step(stepper, *all_may_give = 1, breach);
    stepper->keeps_sizes |= relaxed; /* so that the plans of one step can be compared */
    zoro_lap(stepper, &stepper->report.timings.feedback);
    return relaxed;
}

/* The iterate is the new plan, and `stepper->attempt` has the point that it was linearised at. */
static void choose(zoro_stepper *stepper, zoro_outcome outcome, zoro_breach breach)
{
    zoro_candidate *best = &stepper->best;
    double *const spare = best->linearized_at;
    zoro_save_iterate(stepper->link, best->iterate);
    *best = (zoro_candidate){best->iterate, stepper->attempt, outcome, breach,
                             stepper->link->linearizations};
    stepper->attempt = spare;
}

/* Whether the user's QP may be tried again, with time left to return to the best plan. */
static int may_iterate(const zoro_stepper *stepper, int times)
{
    return stepper->report.qps + 2 <= ZORO_MOST_QPS &&
           zoro_time_left(stepper) > (times + 1) * stepper->first_attempt;
}

/* The same for a QP that was skipped. If it is feasible, it is no slower than the relaxed one. */
static int may_make_up(const zoro_stepper *stepper)
{
    return !stepper->report.qps || zoro_time_left(stepper) > stepper->mark - stepper->start;
}

static zoro_status iterate_again(zoro_stepper *stepper)
{
    zoro_save_iterate(stepper->link, stepper->attempt);
    stepper->skips_qp = 0;
    return zoro_iterate_once(stepper);
}

/* A guess this crude can make a QP feasible that is not. So it takes two iterations, and the first
 * counts only if there is nothing else. */
static zoro_status try_fresh_guess(zoro_stepper *stepper, int trusts_old_plan, int *all_may_give)
{
    const zoro_candidate *best = &stepper->best;
    const int alone = best->outcome == ZORO_FALLBACK;
    const double to_beat = alone ? INFINITY : CLEARLY_BETTER * best->breach.later_sum;

    for (int i = 0; i < 2 && may_iterate(stepper, alone ? 0 : 2 - i); i++) {
        zoro_breach breach = {.last_stage = -1};
        if (!i)
            start_afresh(stepper, trusts_old_plan);
        const zoro_status status = iterate_again(stepper);
        if (status && !zoro_is_recoverable(status))
            return status;
        if ((status && !zoro_relax(stepper, status, all_may_give, &breach)) ||
            !(breach.later_sum < to_beat))
            break;
        if (i || alone)
            choose(stepper, status ? ZORO_RELAXED : ZORO_RESTARTED, breach);
        if (status)
            zoro_clear_solver_memory(stepper->link, 0);
    }
    return ZORO_OK;
}

/* The tube has to belong to the plan that is kept. */
static zoro_status return_to_best(zoro_stepper *stepper)
{
    const zoro_candidate *best = &stepper->best;
    zoro_status status = ZORO_OK;

    if (best->linearization != stepper->link->linearizations) {
        start_from(stepper, best->linearized_at);
        zoro_linearize(stepper);
        status = zoro_robustify(stepper, 1);
    }
    zoro_load_iterate(stepper->link, best->iterate);
    return status == ZORO_CROSSED ? ZORO_OK : status;
}

/* Leaves the best plan that it finds in `stepper->best`. */
static zoro_status search(zoro_stepper *stepper, zoro_status cause)
{
    zoro_candidate *best = &stepper->best;
    const int fresh_has_lost =
        stepper->has_plan && best->outcome == ZORO_RELAXED && best->breach.later_sum > 0.0;
    const int last_stage = zoro_min(best->breach.last_stage, stepper->link->problem.N - 2);
    const int unguessed = cause == ZORO_QP_FAILED && stepper->report.qp.unguessed;
    int all_may_give = 0;
    zoro_breach breach;

    best->outcome = ZORO_FALLBACK;
    zoro_save_iterate(stepper->link, stepper->attempt);
    const int relaxed = !unguessed && zoro_relax(stepper, cause, &all_may_give, &breach);
    zoro_clear_solver_memory(stepper->link, 0);
    if (relaxed)
        choose(stepper, ZORO_RELAXED, breach);
    if (stepper->skips_qp && cause == ZORO_QP_FAILED && may_make_up(stepper) &&
        !(relaxed && breach.size > DOUBTFUL_BREACH)) {
        start_from(stepper, relaxed ? best->linearized_at : stepper->attempt);
        const zoro_status status = iterate_again(stepper);
        if (!status)
            choose(stepper, ZORO_SOLVED, (zoro_breach){.last_stage = -1});
        if (!zoro_is_recoverable(status))
            return status;
        best->linearization = stepper->link->linearizations; /* at the same point */
    }
    /* A fresh guess that lost a sample ago will lose again, if the plan comes back inside as soon.
     */
    if (relaxed && (breach.later_sum == 0.0 || (fresh_has_lost && breach.last_stage <= last_stage)))
        return ZORO_OK;
    return try_fresh_guess(stepper, relaxed, &all_may_give);
}

/* Fails only for what no retry can mend, such as a custom update's error. */
ZORO_API zoro_status zoro_recover(zoro_stepper *stepper, zoro_status cause, int shifted, double *u0)
{
    zoro_report *report = &stepper->report;
    zoro_candidate *best = &stepper->best;
    zoro_fault *fault = zoro_get_fault(stepper->link->tube);
    const zoro_fault first_fault = *fault;
    const zoro_qp_fault first_qp = report->qp;
    const int skipped = stepper->skips_qp;

    if (!skipped)
        stepper->first_attempt = report->timings.preparation + report->timings.propagation +
                                 report->timings.correction + report->timings.updates +
                                 report->timings.feedback;
    zoro_status status = search(stepper, cause);
    if (!status && best->outcome != ZORO_FALLBACK)
        status = return_to_best(stepper);
    stepper->keeps_sizes = 0;
    if (status)
        best->outcome = ZORO_FALLBACK;
    if (status && !zoro_is_recoverable(status))
        return status;
    if (best->outcome == ZORO_FALLBACK) {
        zoro_load_iterate(stepper->link, stepper->saved_iterate);
        zoro_first_state(stepper->link, stepper->state);
        zoro_fall_back(stepper, stepper->state, u0);
        if (shifted) {
            zoro_forget_last_shift(stepper);
            zoro_shift_iterate(stepper, zoro_time_passed(stepper));
        }
    } else {
        report->violation = best->breach.tightened;
        report->nominal_violation = best->breach.nominal;
    }
    zoro_lap(stepper, &report->timings.feedback);
    stepper->lacked_time = isfinite(stepper->time_limit) && cause == ZORO_QP_FAILED && !skipped &&
                           first_qp.suspect != ZORO_SUSPECT_MODEL;
    report->outcome = best->outcome;
    report->overcome = best->outcome == ZORO_SOLVED ? ZORO_OK : cause;
    if (report->overcome)
        report->stage = cause != ZORO_QP_FAILED ? first_fault.stage
                        : first_qp.suspect      ? first_qp.stage
                                                : -1;
    report->qp = first_qp;
    *fault = first_fault;
    return ZORO_OK;
}
