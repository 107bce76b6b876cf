/* The extended Kalman filter, with the gain of the tube's own (kalman_gain.c). Each update maps
 * all parts of the error alike: by A in time, and by I - L C at a measurement. */
#include "estimator.h"

static void lay_out_estimator(zoro_estimator *e, const zoro_tube *tube, zoro_arena *arena)
{
    const zoro_estimate_layout at = e->at = zoro_lay_out_estimate(tube);
    const double n = zoro_max(at.n, zoro_max(tube->options.outputs, tube->options.parameters));
    double **squares[] = {&e->Ft,        &e->product,   &e->split,    e->square,
                          e->square + 1, e->square + 2, e->square + 3};

    e->block = ZORO_TAKE(arena, double, at.size + zoro_square(at.n));
    for (size_t i = 0; i < sizeof squares / sizeof *squares; i++)
        *squares[i] = ZORO_TAKE(arena, double, zoro_square(n));
    for (int i = 0; i < 2; i++)
        e->vector[i] = ZORO_TAKE(arena, double, n);
    e->weight = ZORO_TAKE(arena, double, at.n);
    e->size = ZORO_TAKE(arena, double, at.capacity + 1.0);
    e->loss = ZORO_TAKE(arena, double, (at.capacity + 1.0) * (at.capacity + 1.0));
}

ZORO_API double zoro_estimator_size(const zoro_tube *tube)
{
    zoro_arena arena = zoro_arena_at(NULL);
    zoro_estimator counted;
    ZORO_TAKE(&arena, zoro_estimator, 1);
    lay_out_estimator(&counted, tube, &arena);
    return zoro_arena_size(&arena);
}

ZORO_API zoro_estimator *zoro_estimator_create(zoro_tube *tube, void *memory)
{
    zoro_arena arena = zoro_arena_at(memory);
    zoro_estimator *e = ZORO_TAKE(&arena, zoro_estimator, 1);
    e->tube = tube;
    lay_out_estimator(e, tube, &arena);
    return e;
}

ZORO_API zoro_status zoro_estimator_start(zoro_estimator *e, int nx, const double *x,
                                          const double *P)
{
    static unsigned lineages;
    double *header = e->block + e->at.header, *E = e->block + e->at.E;

    if (!zoro_all_finite(nx, x))
        return ZORO_NOT_FINITE;
    memset(e->block, 0, sizeof(double) * e->at.shape);
    memcpy(e->block, x, sizeof(double) * nx);
    header[ZORO_AT_SIZE] = e->at.size;
    header[ZORO_AT_PARAMETERS] = e->at.parameters;
    header[ZORO_AT_LINEAGE] = __atomic_add_fetch(&lineages, 1, __ATOMIC_RELAXED);
    e->nx = nx;
    e->ellipsoids = e->sources = 0;
    if (!P)
        return ZORO_OK;
    memcpy(E, P, sizeof(double) * nx * nx);
    return zoro_check_covariance(nx, E, e->tube->covariance_work);
}

ZORO_API zoro_status zoro_estimator_load(zoro_estimator *e, const double *estimate, int nx)
{
    zoro_estimate_parts parts;
    if (zoro_read_estimate(e->tube, estimate, &parts) || parts.nx != nx)
        return ZORO_BAD_ARGUMENT;
    const int length = zoro_estimate_length(e->tube, estimate);
    memcpy(e->block, estimate, sizeof(double) * length);
    e->nx = nx;
    e->ellipsoids = parts.ellipsoids;
    e->sources = parts.sources;
    return zoro_all_finite(length, estimate) ? ZORO_OK : ZORO_NOT_FINITE;
}

ZORO_API const double *zoro_estimator_state(const zoro_estimator *e)
{
    return e->block;
}

ZORO_API zoro_status zoro_estimator_finish(zoro_estimator *e, double dt)
{
    double *header = e->block + e->at.header, *P = e->block + e->at.P;

    header[ZORO_AT_NX] = e->nx;
    header[ZORO_AT_ELLIPSOIDS] = e->ellipsoids;
    header[ZORO_AT_SOURCES] = e->sources;
    header[ZORO_AT_CLOCK] += dt;
    memcpy(P, e->block + e->at.E, sizeof(double) * e->nx * e->nx);
    if (!e->tube->options.outputs)
        zoro_add_constants(e->tube, e->nx, e->block + e->at.Pit, P);
    if (!e->tube->options.outputs && zoro_remembers_process(e->tube))
        zoro_axpy(e->nx * e->nx, 1.0, e->block + e->at.learned, P);
    return zoro_all_finite(zoro_estimate_length(e->tube, e->block), e->block)
               ? ZORO_OK
               : zoro_fail(e->tube, ZORO_OVERFLOW, 1, -1, -1);
}

/* Each dense row becomes F times itself, with m entries, by way of padded rows in `room`. */
static void map_rows(zoro_estimator *e, int count, int m, double *rows, double *room)
{
    const int n = e->nx, ld = zoro_ld(e->tube, m);

    if (!count)
        return;
    zoro_multiply(e->tube, (zoro_product){count, m, n, rows, n, 1, e->Ft, ld, NULL, 0, room, ld});
    zoro_copy(count, m, room, ld, rows, m);
}

/* The error becomes F times itself, with m entries. */
static void map_error(zoro_estimator *e, int m)
{
    const int n = e->nx;
    double *room = e->tube->curvature.forms.half;

    zoro_map_square(e, n, m, e->Ft, e->block + e->at.E);
    if (e->ellipsoids)
        zoro_map_square(e, n, m, e->Ft, e->block + e->at.scale);
    for (int i = 0; i < e->ellipsoids; i++) /* with these, nx never changes */
        zoro_map_square(e, n, m, e->Ft, e->block + e->at.shape + i * n * n);
    map_rows(e, e->at.parameters, m, e->block + e->at.Pit, e->product);
    if (zoro_remembers_process(e->tube))
        zoro_map_square(e, n, m, e->Ft, e->block + e->at.learned);
    if (e->at.sources)
        zoro_map_square(e, n, m, e->Ft, e->block + e->at.excess);
    map_rows(e, e->sources, m, e->block + e->at.link, room);
    map_rows(e, zoro_pairs(e->sources), m, e->block + e->at.forms, room);
    e->nx = m;
}

/* The error gains T theta, for a dense T' and the draw of stage k. */
static void add_response(zoro_estimator *e, int k, const double *Tt)
{
    const zoro_tube *tube = e->tube;
    const int nx = e->nx, np = tube->options.parameters, fresh = tube->options.constant_parameters;
    double *E = e->block + e->at.E, *Pit = e->block + e->at.Pit;

    zoro_add_spread(tube, k, fresh, np, (zoro_spread){nx, Tt, Tt, nx, E, nx});
    zoro_add_spread(tube, k, fresh, e->at.parameters, (zoro_spread){nx, Tt, Pit, nx, E, nx});
    zoro_add_spread(tube, k, fresh, e->at.parameters, (zoro_spread){nx, Pit, Tt, nx, E, nx});
    zoro_mirror(nx, E, nx);
    zoro_axpy(e->at.parameters * nx, 1.0, Tt, Pit);
    for (int v = 0; v < e->sources; v++)
        for (int p = 0; p < np; p++)
            zoro_axpy(nx, e->block[e->at.parameter_link + v * np + p], Tt + p * nx,
                      e->block + e->at.link + v * nx);
}

/* ---- In time ---- */

/* What would act alike over a whole step counts 1 / share times, since the parts of the step are
 * taken to be independent. The step uses up the fresh draw. */
static zoro_status add_parameters(zoro_estimator *e, double share)
{
    const int nx = e->nx, np = e->tube->options.parameters;
    const int fresh = e->tube->options.constant_parameters;
    double *St = e->square[0];
    const zoro_status status = zoro_find_sensitivity(e->tube, 0, St, nx);

    if (status)
        return status;
    for (int i = fresh * nx; i < np * nx; i++)
        St[i] /= sqrt(share);
    add_response(e, 0, St);
    memset(e->block + e->at.Pit + fresh * nx, 0, sizeof(double) * (e->at.parameters - fresh) * nx);
    for (int v = 0; v < e->sources; v++)
        memset(e->block + e->at.parameter_link + v * np + fresh, 0, sizeof(double) * (np - fresh));
    return ZORO_OK;
}

static zoro_status add_noise(zoro_estimator *e, double share)
{
    const int per_step = share != 1.0 && !e->tube->now.continuous;
    double *Q = e->square[0];
    const zoro_status status = zoro_random_noise(e->tube, 0, Q);

    if (status)
        return status;
    if (per_step)
        zoro_map_square(e, e->nx, e->nx, e->split, Q);
    zoro_axpy(e->nx * e->nx, per_step ? 1.0 / share : 1.0, Q, e->block + e->at.E);
    return ZORO_OK;
}

static zoro_status add_bounded(zoro_estimator *e, double share)
{
    zoro_tube *tube = e->tube;
    const int nd = tube->now.width;
    double *G = tube->worst_case.loop;
    zoro_status status;

    if (!zoro_from_model(tube, ZORO_DISTURBANCE_G))
        zoro_get(tube, ZORO_DISTURBANCE_G, 0, G);
    else if ((status = zoro_evaluate_entry(tube, 0, G)))
        return status;
    for (int j = 0; share != 1.0 && j < nd; j++)
        zoro_take_share(e, G + j, nd);
    zoro_add_disturbance(e, G);
    return ZORO_OK;
}

/* Order 2, from the error before the step: the mean's drift, and a padded covariance. */
static zoro_status find_bend(zoro_estimator *e, double *drift, double *Q)
{
    zoro_tube *tube = e->tube;
    const int nx = e->nx, nu = tube->problem->stage->nu, np = tube->options.parameters;
    const int n = nu + nx + np, next = tube->problem->stage[1].nx;
    const double *Sigma = zoro_matrix(tube, ZORO_SIGMA, 0), *Pit = e->block + e->at.Pit;
    zoro_forms *f = &tube->curvature.forms;
    double *S = f->spread, *P = e->square[0], *cross = S + (nu + nx) * n + nu;

    memset(S, 0, sizeof(double) * n * n);
    zoro_add_constants(tube, nx, Pit, memcpy(P, e->block + e->at.E, sizeof(double) * nx * nx));
    zoro_axpy(nx * nx, -1.0, e->block + e->at.excess, P);
    zoro_copy(nx, nx, P, nx, S + nu * (n + 1), n);
    for (int p = 0; p < np; p++) {
        memcpy(cross + p * n + nx, Sigma + p * np, sizeof(double) * np);
        for (int q = 0; q < e->at.parameters; q++)
            zoro_axpy(nx, Sigma[p * np + q], Pit + q * nx, cross + p * n);
    }
    zoro_mirror(n, S, n);
    memset(drift, 0, sizeof(double) * next);
    memset(Q, 0, sizeof(double) * next * zoro_ld(tube, next));
    f->size = n;
    f->count = nx;
    zoro_recall_forms(tube,
                      &(zoro_estimate_parts){.nx = nx,
                                             .parameters = e->at.parameters,
                                             .sources = e->sources,
                                             .forms = e->block + e->at.forms,
                                             .link = e->block + e->at.link,
                                             .parameter_link = e->block + e->at.parameter_link});
    zoro_start_root(f);
    if (!zoro_bend_step(tube, 0, drift, Q))
        return zoro_fail(tube, ZORO_MODEL_FAILED, 0, -1, -1);
    e->sources = f->rank;
    zoro_copy(f->rank, nx, f->root + nu, n, e->block + e->at.link, nx);
    zoro_copy(f->rank, np, f->root + nu + nx, n, e->block + e->at.parameter_link, np);
    zoro_copy(zoro_pairs(f->rank), nx, f->present, zoro_ld(tube, nx), e->block + e->at.forms, nx);
    return ZORO_OK;
}

/* What find_bend has found, once the error has taken the step. The forms link the parts of a step,
 * except through parameters that each part draws anew. */
static void add_bend(zoro_estimator *e, double share, const double *drift, const double *Q)
{
    zoro_tube *tube = e->tube;
    zoro_curvature *c = &tube->curvature;
    const int nx = e->nx, redrawn = tube->options.parameters > tube->options.constant_parameters;
    double *E = e->block + e->at.E, *cross = memset(e->square[0], 0, sizeof(double) * nx * nx);

    zoro_axpy(nx, 1.0, drift, e->block);
    for (int i = 0; i < nx; i++)
        zoro_axpy(nx, redrawn ? 1.0 / share : 1.0, Q + i * zoro_ld(tube, nx), E + i * nx);
    zoro_add_forms(tube, &c->forms, c->pairs, c->of_step, e->block + e->at.forms, nx, cross, nx);
    zoro_axpy(nx * nx, 1.0, cross, E);
    zoro_axpy(nx * nx, 1.0, cross, e->block + e->at.excess);
}

ZORO_API zoro_status zoro_estimator_advance(zoro_estimator *e, double share, int order)
{
    zoro_tube *tube = e->tube;
    const zoro_stage *s = tube->problem->stage;
    const int next = s[1].nx, ld = zoro_ld(tube, next);
    const int bends = order == 2 && e->at.sources;
    double *drift = e->vector[0], *bend = e->square[1];
    zoro_status status;

    if ((status = zoro_check_dynamics(tube, 0)))
        return status;
    zoro_transpose(next, s->nx, zoro_read_BA(tube, 0) + s->nu, zoro_ld(tube, s->nu + s->nx), e->Ft,
                   ld);
    if ((tube->options.residual && (status = zoro_predict_residual(e, share))) ||
        (bends && (status = find_bend(e, drift, bend))))
        return status;
    if (zoro_ranges_of(tube) && (status = zoro_advance_biases(tube, e->block + e->at.bias)))
        return status;
    map_error(e, next);
    memcpy(e->block, s[1].ux + s[1].nu, sizeof(double) * next);
    if (bends)
        add_bend(e, share, drift, bend);
    if (share != 1.0)
        zoro_find_split(e, share);
    if (tube->options.residual)
        zoro_add_residual_error(e, share);
    if ((status = add_noise(e, share)) ||
        (tube->options.parameters && (status = add_parameters(e, share))))
        return status;
    return tube->now.disturbance ? add_bounded(e, share) : ZORO_OK;
}

/* ---- At a measurement ---- */

/* What the sensor should read at the estimate, with its Jacobians and its noise. */
static zoro_status read_sensor(zoro_estimator *e, double *expected, double *C, double *V)
{
    zoro_tube *tube = e->tube;
    const int gives_C = zoro_from_model(tube, ZORO_SENSOR);
    const zoro_call call = {{e->block, zoro_sensor_parameters(tube->problem->stage + 1)},
                            {expected}};

    zoro_get(tube, ZORO_SENSOR, 0, C);
    zoro_get(tube, ZORO_V, 0, V);
    if (gives_C && zoro_evaluate(&tube->caller, tube->options.model->stage[1]->reading, &call))
        return zoro_fail(tube, ZORO_MODEL_FAILED, 1, -1, -1);
    for (int i = 0; !gives_C && i < tube->options.outputs; i++)
        expected[i] = zoro_dot(e->nx, C + i * e->nx, e->block);
    const zoro_status status = zoro_evaluate_sensor(tube, 0, e->block, C, V);
    return status || !tube->options.parameters ? status : zoro_sense_parameters(tube, 0, e->block);
}

/* Turns what was expected into the surprise. A missing entry gets zeros there, in C, D and V, and
 * the gain leaves such a measurement out. */
static void find_surprise(const zoro_estimator *e, const double *y, double *surprise, double *C,
                          double *V)
{
    const zoro_value *angles = &e->tube->now.input[ZORO_ANGLES];
    const int ny = e->tube->options.outputs;

    for (int i = 0; i < ny; i++) {
        surprise[i] = isnan(y[i]) ? 0.0 : y[i] - surprise[i];
        if (!angles->trivial && angles->data[i] != 0.0)
            surprise[i] = remainder(surprise[i], ZORO_FULL_TURN);
        if (!isnan(y[i]))
            continue;
        memset(C + i * e->nx, 0, sizeof(double) * e->nx);
        for (int j = 0; j < ny; j++)
            V[i * ny + j] = V[j * ny + i] = 0.0;
        for (int p = 0; p < e->tube->options.parameters; p++)
            e->tube->filter.Dt[p * ny + i] = 0.0;
    }
}

ZORO_API zoro_status zoro_estimator_measure(zoro_estimator *e, const double *y, const double *V)
{
    zoro_tube *tube = e->tube;
    const int nx = e->nx, ny = tube->options.outputs, ld = zoro_ld(tube, nx);
    const int np = tube->options.parameters;
    double *C = e->square[0], *noise = e->square[1], *Lt = e->square[2], *keep = e->square[3];
    double *surprise = e->vector[0], *E = e->block + e->at.E;
    zoro_status status;

    for (int i = 0; i < ny; i++)
        if (isinf(y[i]))
            return zoro_fail(tube, ZORO_NOT_FINITE, -1, -1, -1);
    if ((status = read_sensor(e, surprise, C, noise)))
        return status;
    if (V)
        memcpy(noise, V, sizeof(double) * ny * ny);
    find_surprise(e, y, surprise, C, noise);
    if (!zoro_all_finite(ny, surprise) || !zoro_all_finite((size_t)ny * nx, C) ||
        !zoro_all_finite((size_t)ny * np, tube->filter.Dt))
        return zoro_fail(tube, ZORO_NOT_FINITE, -1, -1, ZORO_SENSOR);
    if ((status = zoro_check_covariance(ny, noise, tube->covariance_work)))
        return zoro_fail(tube, status, -1, -1, ZORO_V);

    zoro_copy(nx, nx, E, nx, e->product, ld);
    zoro_take_sensor(tube, nx, C, zoro_noise_with_draws(tube, 0, noise));
    zoro_find_gain(tube, nx, e->product, Lt, e->split);
    zoro_find_keep(tube, nx, Lt, C, keep);
    if (zoro_ranges_of(tube) &&
        (status = zoro_correct_biases(tube, e->block, Lt, e->block + e->at.bias)))
        return status;
    for (int i = 0; i < ny; i++)
        zoro_axpy(nx, surprise[i], Lt + i * ld, e->block);
    /* Joseph's form stays semidefinite under rounding. */
    zoro_transpose(nx, nx, keep, ld, e->Ft, ld);
    map_error(e, nx);
    zoro_map_square(e, ny, nx, Lt, noise);
    zoro_axpy(nx * nx, 1.0, noise, E);
    if (np) {
        double *Tt = memset(e->square[0], 0, sizeof(double) * np * nx);
        zoro_add_sensed(tube, np, -1.0, nx, Lt, Tt, nx);
        add_response(e, 1, Tt);
    }
    return ZORO_OK;
}
