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

static void start_from_old_plan(zoro_driver *driver, int shifted)
{
    zoro_load_iterate(driver->link, driver->saved_iterate);
    if (shifted)
        zoro_shift_iterate(driver->link);
    zoro_clear_solver_memory(driver->link, 0);
}

static void start_afresh(zoro_driver *driver, int shifted)
{
    start_from_old_plan(driver, shifted);
    zoro_first_state(driver->link, driver->state);
    zoro_guess(driver->link, driver->state, 1, NULL, 1);
}

/* ZORO_OK if the iterate is now a relaxed plan. */
static zoro_status relax(zoro_driver *driver)
{
    /* Old multipliers could make an exact Hessian indefinite. */
    zoro_clear_multipliers(driver->link);
    zoro_linearize(driver);
    const zoro_status status = zoro_robustify(driver, 1);
    if (status && status != ZORO_CROSSED)
        return status;
    const int relaxed =
        zoro_stage_without_model(driver->link) < 0 && zoro_take_relaxed_step(driver);
    zoro_lap(driver, &driver->report.timings.feedback);
    return relaxed ? ZORO_OK : ZORO_QP_FAILED;
}

/* The old plan is the better guess, unless it lies on the wrong side of an obstacle. So a fresh
 * one gets its turn where nominal bounds gave way, and wins if it breaks them much less. */
static zoro_status give_way(zoro_driver *driver, int shifted)
{
    zoro_report *report = &driver->report;

    start_from_old_plan(driver, shifted);
    const zoro_status old = relax(driver);
    if (old ? !zoro_is_recoverable(old) : report->nominal_violation == 0.0)
        return old;
    const double violation = report->violation, nominal = report->nominal_violation;
    zoro_save_iterate(driver->link, driver->candidate);

    start_afresh(driver, shifted);
    const zoro_status fresh = relax(driver);
    if (old || (fresh ? !zoro_is_recoverable(fresh) : report->nominal_violation < 0.5 * nominal))
        return fresh;

    /* The tube has to belong to the plan that is kept. */
    start_from_old_plan(driver, shifted);
    zoro_clear_multipliers(driver->link);
    zoro_linearize(driver);
    const zoro_status status = zoro_robustify(driver, 1);
    zoro_load_iterate(driver->link, driver->candidate);
    report->violation = violation;
    report->nominal_violation = nominal;
    return status == ZORO_CROSSED ? ZORO_OK : status;
}

/* u = u_plan - K (x - x_plan), at the stage of the last good plan that belongs to this sample. */
static void apply_old_law(zoro_driver *driver, int shifted, double *u0)
{
    zoro_link *link = driver->link;
    const zoro_stage *first = link->stage;
    const int N = link->problem.N, nu = first->nu, nx = first->nx;

    zoro_link_revert(link);
    start_from_old_plan(driver, shifted);
    driver->shifts += shifted && driver->shifts < N;
    driver->age += driver->has_plan && driver->age < N - 1;
    int k = driver->age;
    while (first[k].nu != nu || first[k].nx != nx)
        k--;
    const double *planned = first[zoro_max(k - driver->shifts, 0)].ux;

    zoro_first_state(link, driver->state);
    zoro_get(link->tube, ZORO_K, k, driver->gain);
    for (int i = 0; i < nu; i++) {
        double feedback = 0.0;
        for (int j = 0; j < nx; j++)
            feedback += driver->gain[i * nx + j] * (driver->state[j] - planned[nu + j]);
        u0[i] = planned[i] - (isfinite(feedback) && driver->has_plan ? feedback : 0.0);
    }
    zoro_clip(link, 0, 0, nu, u0);
}

/* Fails only for what no retry can mend, such as a custom update's error. */
ZORO_API zoro_status zoro_recover(zoro_driver *driver, zoro_status cause, int shifted, double *u0)
{
    zoro_report *report = &driver->report;
    zoro_fault *fault = zoro_get_fault(driver->link->tube);
    const zoro_fault first_fault = *fault;
    const zoro_qp_fault first_qp = report->qp;

    start_afresh(driver, shifted);
    zoro_status status = zoro_iterate_once(driver);
    if (!status) /* a guess this crude can make a QP feasible that is not */
        status = zoro_iterate_once(driver);
    report->outcome = ZORO_RESTARTED;
    if (zoro_is_recoverable(status)) {
        status = give_way(driver, shifted);
        report->outcome = ZORO_RELAXED;
    }
    if (zoro_is_recoverable(status)) {
        apply_old_law(driver, shifted, u0);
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
