/* Finds a control after a step has failed. With that step, it solves at most seven QPs. */
#include "iteration.h"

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
    /* Inputs are checked when they are set, so these come from a model of the noise. */
    case ZORO_NOT_FINITE:
    case ZORO_NOT_SYMMETRIC:
    case ZORO_NOT_SEMIDEFINITE:
        return 1;
    default:
        return 0;
    }
}

static void start_from_old_plan(zoro_stepper *stepper, int shifted)
{
    zoro_load_iterate(stepper->link, stepper->saved_iterate);
    if (shifted)
        zoro_shift_iterate(stepper->link);
    zoro_clear_solver_memory(stepper->link, 0);
}

static void start_afresh(zoro_stepper *stepper, int shifted)
{
    start_from_old_plan(stepper, shifted);
    zoro_first_state(stepper->link, stepper->state);
    zoro_guess(stepper->link, stepper->state, 1, NULL, 1);
}

/* ZORO_OK if the iterate is now a relaxed plan. */
static zoro_status relax(zoro_stepper *stepper)
{
    /* Old multipliers could make an exact Hessian indefinite. */
    zoro_clear_multipliers(stepper->link);
    zoro_linearize(stepper);
    const zoro_status status = zoro_robustify(stepper, 1);
    if (status && status != ZORO_CROSSED)
        return status;
    const int relaxed =
        zoro_stage_without_model(stepper->link) < 0 && zoro_take_relaxed_step(stepper);
    zoro_lap(stepper, &stepper->report.timings.feedback);
    return relaxed ? ZORO_OK : ZORO_QP_FAILED;
}

/* The old plan is the better guess, unless it lies on the wrong side of an obstacle. So a fresh
 * one gets its turn where nominal bounds gave way, and wins if it breaks them much less. */
static zoro_status give_way(zoro_stepper *stepper, int shifted)
{
    zoro_report *report = &stepper->report;

    start_from_old_plan(stepper, shifted);
    const zoro_status old = relax(stepper);
    if (old ? !zoro_is_recoverable(old) : report->nominal_violation == 0.0)
        return old;
    const double violation = report->violation, nominal = report->nominal_violation;
    zoro_save_iterate(stepper->link, stepper->candidate);

    start_afresh(stepper, shifted);
    const zoro_status fresh = relax(stepper);
    if (old || (fresh ? !zoro_is_recoverable(fresh) : report->nominal_violation < 0.5 * nominal))
        return fresh;

    /* The tube has to belong to the plan that is kept. */
    start_from_old_plan(stepper, shifted);
    zoro_clear_multipliers(stepper->link);
    zoro_linearize(stepper);
    const zoro_status status = zoro_robustify(stepper, 1);
    zoro_load_iterate(stepper->link, stepper->candidate);
    report->violation = violation;
    report->nominal_violation = nominal;
    return status == ZORO_CROSSED ? ZORO_OK : status;
}

/* u = u_plan - K (x - x_plan), at the stage of the last good plan that belongs to this sample. */
static void apply_old_law(zoro_stepper *stepper, int shifted, const double *x, double *u0)
{
    zoro_link *link = stepper->link;
    const zoro_stage *first = link->stage;
    const int N = link->problem.N, nu = first->nu, nx = first->nx;

    zoro_link_revert(link);
    start_from_old_plan(stepper, shifted);
    stepper->shifts += shifted && stepper->shifts < N;
    stepper->age += stepper->has_plan && stepper->age < N - 1;
    int k = stepper->age;
    while (first[k].nu != nu || first[k].nx != nx)
        k--;
    const double *planned = first[zoro_max(k - stepper->shifts, 0)].ux;

    zoro_get(link->tube, ZORO_K, k, stepper->gain);
    for (int i = 0; i < nu; i++) {
        double feedback = 0.0;
        for (int j = 0; j < nx; j++)
            feedback += stepper->gain[i * nx + j] * (x[j] - planned[nu + j]);
        u0[i] = planned[i] - (isfinite(feedback) && stepper->has_plan ? feedback : 0.0);
    }
    zoro_clip(link, 0, 0, nu, u0);
}

ZORO_API void zoro_keep_plan(zoro_stepper *stepper)
{
    zoro_save_iterate(stepper->link, stepper->saved_iterate);
    stepper->has_plan = 1;
    stepper->age = stepper->shifts = 0;
}

ZORO_API void zoro_fall_back(zoro_stepper *stepper, const double *x, double *u0)
{
    apply_old_law(stepper, 0, x, u0);
}

/* Fails only for what no retry can mend, such as a custom update's error. */
ZORO_API zoro_status zoro_recover(zoro_stepper *stepper, zoro_status cause, int shifted, double *u0)
{
    zoro_report *report = &stepper->report;
    zoro_fault *fault = zoro_get_fault(stepper->link->tube);
    const zoro_fault first_fault = *fault;
    const zoro_qp_fault first_qp = report->qp;

    start_afresh(stepper, shifted);
    zoro_status status = zoro_iterate_once(stepper);
    if (!status) /* a guess this crude can make a QP feasible that is not */
        status = zoro_iterate_once(stepper);
    report->outcome = ZORO_RESTARTED;
    if (zoro_is_recoverable(status)) {
        status = give_way(stepper, shifted);
        report->outcome = ZORO_RELAXED;
    }
    if (zoro_is_recoverable(status)) {
        zoro_first_state(stepper->link, stepper->state);
        apply_old_law(stepper, shifted, stepper->state, u0);
        report->violation = report->nominal_violation = 0.0;
        report->outcome = ZORO_FALLBACK;
    } else if (status) {
        return status;
    }
    report->overcome = cause;
    report->qp = first_qp;
    *fault = first_fault;
    return ZORO_OK;
}
