/* A sample of the control loop. Its changes stand or fall together. */
#include <stdlib.h>

#include "iteration.h"

static void lay_out_driver(zoro_driver *driver, zoro_arena *arena)
{
    const zoro_link *link = driver->link;
    driver->saved_iterate = ZORO_TAKE(arena, double, zoro_iterate_size(link));
    driver->saved_x0 = ZORO_TAKE(arena, double, 2.0 * link->stage->nx);
    driver->saved_data = ZORO_TAKE(arena, double, zoro_sample_data_size(driver));
    driver->state = ZORO_TAKE(arena, double, link->stage->nx);
    driver->candidate = ZORO_TAKE(arena, double, zoro_iterate_size(link));
    driver->gain = ZORO_TAKE(arena, double, (double)link->stage->nu * link->stage->nx);
    driver->predictor = zoro_take(arena, zoro_predictor_size(link));
}

ZORO_API zoro_status zoro_driver_create(zoro_link *link, const zoro_settings *settings,
                                        zoro_driver **created)
{
    zoro_driver counted = {.link = link, .settings = *settings}, *driver;
    zoro_arena arena = zoro_arena_at(NULL);

    lay_out_driver(&counted, &arena);
    if (!(*created = driver = calloc(1, sizeof *driver + (size_t)zoro_arena_size(&arena))))
        return ZORO_NO_MEMORY;
    *driver = counted;
    driver->takes_state = zoro_takes_state(link);
    arena = zoro_arena_at(driver + 1);
    lay_out_driver(driver, &arena);
    return ZORO_OK;
}

ZORO_API void zoro_driver_destroy(zoro_driver *driver)
{
    if (driver)
        free(driver->relaxation);
    free(driver);
}

ZORO_API void zoro_driver_set_shifting(zoro_driver *driver, int shifts)
{
    driver->shifts_itself = shifts;
}

ZORO_API zoro_status zoro_driver_set_recovery(zoro_driver *driver, int recovers)
{
    zoro_status status = ZORO_OK;
    if (recovers && !driver->relaxation)
        status = zoro_relaxation_create(driver->link, &driver->relaxation);
    driver->recovers = recovers && !status;
    return status;
}

ZORO_API const zoro_report *zoro_driver_report(const zoro_driver *driver)
{
    return &driver->report;
}

ZORO_API int zoro_driver_prepared(const zoro_driver *driver)
{
    return driver->prepared;
}

ZORO_API zoro_status zoro_begin(zoro_driver *driver, zoro_call_kind call, const zoro_sample *sample)
{
    if (zoro_link_stale(driver->link))
        return ZORO_STALE;
    if (zoro_driver_obstacle(driver, call))
        return ZORO_UNSUPPORTED;
    const zoro_status status = zoro_apply_sample(driver, sample);
    if (!status) {
        zoro_save_iterate(driver->link, driver->saved_iterate);
        zoro_lap(driver, NULL);
        driver->report = (zoro_report){.outcome = ZORO_SOLVED};
        driver->prepared = driver->qps_before = 0;
    }
    return status;
}

/* A damped step stops short of the measured state. */
static void start_plan_at_state(zoro_driver *driver)
{
    const zoro_stage *s = driver->link->stage;
    double *x = driver->link->out->ux->pa + s->nu;
    zoro_first_state(driver->link, driver->state);
    for (int i = 0; i < s->nx; i++)
        if (fabs(x[i] - driver->state[i]) > 1e-12 * (1.0 + fabs(x[i])))
            x[i] = driver->state[i];
}

ZORO_API zoro_status zoro_end(zoro_driver *driver, const zoro_sample *sample, zoro_status status)
{
    zoro_link *link = driver->link;
    if (status) {
        zoro_load_iterate(link, driver->saved_iterate);
        zoro_undo_sample(driver, sample);
        if (!link->moved) {
            zoro_clear_solver_memory(link, 0);
            zoro_record_status(link, ACADOS_QP_FAILURE);
        }
    } else if (driver->report.outcome != ZORO_FALLBACK) {
        start_plan_at_state(driver);
        driver->has_plan = 1;
        driver->age = driver->shifts = 0;
    }
    return status;
}

static zoro_status finish_step(zoro_driver *driver, const zoro_sample *sample, zoro_status status,
                               int shifted, double *u0)
{
    const zoro_link *link = driver->link;
    if (driver->recovers && zoro_is_recoverable(status))
        status = zoro_recover(driver, status, shifted, u0);
    if (zoro_end(driver, sample, status) || driver->report.outcome == ZORO_FALLBACK)
        return status;
    for (int i = 0; i < link->stage->nu; i++)
        u0[i] = link->stage->ux[i];
    if (driver->recovers) /* the QP keeps its bounds only to its tolerance */
        zoro_clip(link, 0, 0, link->stage->nu, u0);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_step(zoro_driver *driver, const zoro_sample *sample, double *u0)
{
    const zoro_status status = zoro_begin(driver, ZORO_STEP, sample);
    if (status)
        return status;
    if (driver->shifts_itself)
        zoro_shift_iterate(driver->link);
    return finish_step(driver, sample, zoro_iterate_once(driver), driver->shifts_itself, u0);
}

ZORO_API zoro_status zoro_prepare(zoro_driver *driver, const zoro_sample *sample)
{
    const zoro_status status = zoro_begin(driver, ZORO_PHASES, sample);
    if (status)
        return status;
    if (driver->shifts_itself)
        zoro_shift(driver);
    zoro_linearize(driver);
    driver->prepared = 1;
    return ZORO_OK;
}

ZORO_API zoro_status zoro_feedback(zoro_driver *driver, const double *x0, double *u0)
{
    const zoro_sample sample = {.x0 = x0};
    const zoro_timings so_far = driver->report.timings;
    zoro_status status =
        driver->prepared ? zoro_begin(driver, ZORO_PHASES, &sample) : ZORO_NO_LINEARIZATION;
    if (status)
        return status;
    driver->report.timings = so_far;
    if ((status = zoro_robustify(driver, 1)))
        driver->prepared = !driver->recovers; /* the linearisation is untouched */
    else
        status = zoro_take_step(driver);
    return finish_step(driver, &sample, status, 0, u0);
}

ZORO_API void zoro_shift(zoro_driver *driver)
{
    zoro_shift_iterate(driver->link);
    driver->shifts += driver->shifts < driver->link->problem.N;
    driver->prepared = 0;
}

ZORO_API void zoro_forget_plan(zoro_driver *driver)
{
    driver->prepared = driver->has_plan = driver->age = driver->shifts = 0;
}

ZORO_API void zoro_initialize(zoro_driver *driver, const double *x, int same_x, const double *u,
                              int same_u)
{
    if (!x)
        zoro_first_state(driver->link, driver->state);
    zoro_guess(driver->link, x ? x : driver->state, same_x || !x, u, same_u);
    zoro_forget_plan(driver);
}
