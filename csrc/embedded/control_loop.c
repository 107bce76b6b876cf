/* The functions of zoro_update.h that run whole samples. Included after interface.c. */

static zoro_stepper *stepper_of(embedded_capsule *capsule)
{
    return ((embedded_state *)capsule->custom_update_memory)->stepper;
}

/* Whether `count` fits one vector of this size (1), one for each of the stages (0), or neither. */
static int same_for_all(const double *values, int count, int size, int stages)
{
    return !values ? (count ? -1 : 0) : count == stages * size ? 0 : count == size ? 1 : -1;
}

/* As above, for a field whose size may differ at the first stage. */
static int same_at_stages(const zoro_stepper *stepper, const char *field, const double *values,
                          int count, int first, int stages)
{
    int total = 0, uniform = 1;
    for (int k = first; k < first + stages; k++) {
        total += zoro_max(zoro_data_size(stepper, k, field), 0);
        uniform &= zoro_data_size(stepper, k, field) == zoro_data_size(stepper, first, field);
    }
    if (values && !total)
        return -1;
    return uniform ? same_for_all(values, count, total / stages, stages)
                   : same_for_all(values, count, total, 1);
}

/* Checks the counts, and puts P0 and a waiting gamma into the tube. */
static zoro_status open_sample(embedded_capsule *capsule, const zoro_sample_data *data,
                               zoro_sample *sample)
{
    const zoro_sample_data none = {0};
    const zoro_stepper *stepper = stepper_of(capsule);
    const zoro_link *link = link_of(capsule);
    const int N = link->problem.N;

    data = data ? data : &none;
    *sample = (zoro_sample){
        .yref = data->yref,
        .yref_e = data->yref_e,
        .p = data->p,
        .same_yref = same_at_stages(stepper, "yref", data->yref, data->yref_count, 0, N),
        .same_p = same_at_stages(stepper, "p", data->p, data->p_count, 0, N + 1)};
    if (sample->same_yref < 0 || sample->same_p < 0 ||
        same_at_stages(stepper, "yref", data->yref_e, data->yref_e_count, N, 1) < 0)
        return ZORO_BAD_ARGUMENT;
    return data->P0 || data->P0_count
               ? set_by_count(link->tube, ZORO_P0, data->P0, data->P0_count, 0)
               : ZORO_OK;
}

static zoro_status step_from(embedded_capsule *capsule, const double *x0, int estimated,
                             const zoro_sample_data *data, double *u0)
{
    REQUIRE_TUBE(capsule);
    zoro_sample sample;
    const int unclear = estimated && (!x0 || (data && data->P0));
    zoro_status status = u0 && !unclear ? open_sample(capsule, data, &sample) : ZORO_BAD_ARGUMENT;
    sample.x0 = x0;
    sample.estimated = estimated;
    if (!status && !(status = apply_gamma(capsule->custom_update_memory)))
        status = zoro_step(stepper_of(capsule), &sample, u0);
    if (!status && SOLVER(zoro_outcome)(capsule, NULL) == ZORO_FALLBACK) /* P0 was reverted */
        status = open_sample(capsule, data, &sample);
    return conclude(capsule, status);
}

zoro_status SOLVER(zoro_step)(embedded_capsule *capsule, const double *x0,
                              const zoro_sample_data *data, double *u0)
{
    return step_from(capsule, x0, 0, data, u0);
}

zoro_status SOLVER(zoro_step_estimate)(embedded_capsule *capsule, const double *estimate,
                                       const zoro_sample_data *data, double *u0)
{
    return step_from(capsule, estimate, 1, data, u0);
}

zoro_status SOLVER(zoro_prepare)(embedded_capsule *capsule, const zoro_sample_data *data)
{
    REQUIRE_TUBE(capsule);
    zoro_sample sample;
    const zoro_status status = open_sample(capsule, data, &sample);
    return conclude(capsule, status ? status : zoro_prepare(stepper_of(capsule), &sample));
}

static zoro_status feedback_from(embedded_capsule *capsule, const double *x0, int estimated,
                                 double *u0)
{
    REQUIRE_TUBE(capsule);
    const zoro_status status =
        u0 && (x0 || !estimated) ? apply_gamma(capsule->custom_update_memory) : ZORO_BAD_ARGUMENT;
    return conclude(capsule,
                    status ? status : zoro_feedback(stepper_of(capsule), x0, estimated, u0));
}

zoro_status SOLVER(zoro_feedback)(embedded_capsule *capsule, const double *x0, double *u0)
{
    return feedback_from(capsule, x0, 0, u0);
}

zoro_status SOLVER(zoro_feedback_estimate)(embedded_capsule *capsule, const double *estimate,
                                           double *u0)
{
    return feedback_from(capsule, estimate, 1, u0);
}

zoro_step_report SOLVER(zoro_report)(embedded_capsule *capsule)
{
    if (!link_of(capsule))
        return (zoro_step_report){ZORO_FALLBACK, SOLVER(zoro_status)(capsule, NULL), -1, 0.0, 0.0};
    const zoro_report *r = zoro_stepper_report(stepper_of(capsule));
    return (zoro_step_report){r->outcome, r->overcome, r->stage, r->violation,
                              r->nominal_violation};
}

zoro_outcome SOLVER(zoro_outcome)(embedded_capsule *capsule, double *violation)
{
    const zoro_step_report report = SOLVER(zoro_report)(capsule);
    if (violation)
        *violation = report.violation;
    return report.outcome;
}

zoro_step_timings SOLVER(zoro_timings)(embedded_capsule *capsule)
{
    if (!link_of(capsule))
        return (zoro_step_timings){0.0, 0.0, 0.0, 0.0};
    const zoro_timings *t = &zoro_stepper_report(stepper_of(capsule))->timings;
    return (zoro_step_timings){t->preparation, t->propagation, t->feedback, t->qp};
}

zoro_status SOLVER(zoro_never_relax)(embedded_capsule *capsule, const char *key, int position)
{
    REQUIRE_TUBE(capsule);
    const int N = link_of(capsule)->problem.N;
    const size_t length = key ? strcspn(key, "_") : 0;
    char field[8] = "";
    zoro_status status = length && length < sizeof field ? ZORO_OK : ZORO_BAD_ARGUMENT;

    if (status || (key[length] && strcmp(key + length, "_0") && strcmp(key + length, "_e")))
        return conclude(capsule, ZORO_BAD_ARGUMENT);
    memcpy(field, key, length);
    /* The path's stages are all alike, so the first of them fails if any does. */
    const int first = !key[length] ? 1 : key[length + 1] == 'e' ? N : 0;
    for (int k = first; !status && (k == first || (!key[length] && k < N)); k++)
        status = zoro_stepper_never_relax(stepper_of(capsule), k, field, position);
    return conclude(capsule, status);
}

zoro_status SOLVER(zoro_set_time_limit)(embedded_capsule *capsule, double seconds)
{
    REQUIRE_TUBE(capsule);
    return conclude(capsule, zoro_stepper_set_time_limit(stepper_of(capsule), seconds));
}

zoro_status SOLVER(zoro_set_sample_time)(embedded_capsule *capsule, double time)
{
    REQUIRE_TUBE(capsule);
    return conclude(capsule, zoro_stepper_set_sample_time(stepper_of(capsule), time));
}

zoro_status SOLVER(zoro_configure)(embedded_capsule *capsule, int recover, int shift)
{
    REQUIRE_TUBE(capsule);
    const zoro_status status = zoro_stepper_set_recovery(stepper_of(capsule), recover);
    if (!status)
        zoro_stepper_set_shifting(stepper_of(capsule), shift != 0);
    return conclude(capsule, status);
}

zoro_status SOLVER(zoro_initialize)(embedded_capsule *capsule, const double *x, int x_count,
                                    const double *u, int u_count)
{
    REQUIRE_TUBE(capsule);
    zoro_stepper *stepper = stepper_of(capsule);
    const int N = link_of(capsule)->problem.N;
    const int same_x = same_at_stages(stepper, "x", x, x_count, 0, N + 1);
    const int same_u = same_at_stages(stepper, "u", u, u_count, 0, N);

    if (!x || same_x < 0 || same_u < 0)
        return conclude(capsule, ZORO_BAD_ARGUMENT);
    if (!zoro_all_finite(x_count, x) || !zoro_all_finite(u_count, u))
        return conclude(capsule, ZORO_NOT_FINITE);
    zoro_initialize(stepper, x, same_x, u, same_u);
    return conclude(capsule, ZORO_OK);
}

zoro_status SOLVER(zoro_shift)(embedded_capsule *capsule)
{
    REQUIRE_TUBE(capsule);
    zoro_shift(stepper_of(capsule));
    return conclude(capsule, ZORO_OK);
}

zoro_status SOLVER(zoro_shift_by)(embedded_capsule *capsule, double time)
{
    REQUIRE_TUBE(capsule);
    return conclude(capsule, zoro_shift_by(stepper_of(capsule), time));
}

zoro_status SOLVER(zoro_predict)(embedded_capsule *capsule, const double *x, const double *u,
                                 const double *P, double *x_next, double *P_next)
{
    REQUIRE_TUBE(capsule);
    if (!x || !u || !x_next || !P_next)
        return conclude(capsule, ZORO_BAD_ARGUMENT);
    return conclude(capsule, zoro_predict(stepper_of(capsule), x, u, P, x_next, P_next));
}

zoro_status SOLVER(zoro_set)(embedded_capsule *capsule, int stage, const char *field,
                             const double *values, int count)
{
    REQUIRE_TUBE(capsule);
    return zoro_numbers_set(stepper_of(capsule), stage, field, values, count);
}

zoro_status SOLVER(zoro_get)(embedded_capsule *capsule, int stage, const char *field,
                             double *values, int count)
{
    REQUIRE_TUBE(capsule);
    return zoro_numbers_get(stepper_of(capsule), stage, field, values, count);
}
