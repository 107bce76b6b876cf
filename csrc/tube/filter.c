/* Feedback on a Kalman filter's estimate. With E the filter's covariance, each step does
 *
 *     M = A E A' + Q,   L = M C' (C M C' + V)^-1,   E[k+1] = M - L C M
 *
 * With that gain the estimate and its error are uncorrelated. So the estimate's covariance follows
 * the plain recursion, from zero and with L C M for Q, and the true state's is that plus E.
 *
 * The filter does not know of constant parameters. Their effect on the state and on the error is
 * followed apart, and joins E as the part of P that the recursion does not see. sensed.c has what
 * parameters do to the measurement itself.
 */
#include "state.h"

/* A measurement is left out if the others tell all but this share of its variance. That happens
 * only where V is singular. */
#define REDUNDANT 1e-13

ZORO_API void zoro_lay_out_filter(zoro_tube *tube, zoro_arena *arena)
{
    zoro_filter *f = &tube->filter;
    const int nx = tube->largest.nx;

    for (int i = 0; i < 2; i++) {
        f->unseen[i] = zoro_take_slices(tube, arena, nx);
        f->Lt[i] = zoro_take_slices(tube, arena, tube->options.outputs);
    }
    f->error = zoro_take_slices(tube, arena, nx);
    f->keep = zoro_take_slices(tube, arena, nx);
    f->Q = zoro_take_slices(tube, arena, nx);
    f->Pit = zoro_take_slices(tube, arena, tube->options.parameters);
    f->Z = zoro_take_slices(tube, arena, zoro_senses_draws(tube) ? nx : 0);
    f->Dt = ZORO_TAKE(arena, double, (double)tube->options.parameters * tube->options.outputs);
    f->V = ZORO_TAKE(arena, double, (double)tube->options.outputs * tube->options.outputs);
    f->zero = ZORO_TAKE(arena, double, zoro_square(nx));
}

/* Whichever of C and V the model gives, for the measurement after step k. They are unchecked. */
ZORO_API zoro_status zoro_evaluate_sensor(zoro_tube *tube, int k, const double *x, double *C,
                                          double *V)
{
    const int gives_C = zoro_from_model(tube, ZORO_SENSOR), gives_V = zoro_from_model(tube, ZORO_V);
    const zoro_call call = {{x, zoro_sensor_parameters(tube->problem->stage + k + 1)},
                            {gives_C ? C : NULL, gives_V ? V : NULL}};

    if ((gives_C || gives_V) &&
        zoro_evaluate(&tube->caller, tube->options.model->stage[k + 1]->sensor, &call))
        return zoro_fail(tube, ZORO_MODEL_FAILED, k + 1, -1, -1);
    return ZORO_OK;
}

/* At the state that step k arrives at. */
static zoro_status linearize_sensor(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k + 1;
    const int ny = tube->options.outputs;
    double *C = zoro_matrix(tube, ZORO_SENSOR, k), *V = zoro_matrix(tube, ZORO_V, k);
    zoro_status status = zoro_evaluate_sensor(tube, k, s->ux + s->nu, C, V);

    if (status ||
        (tube->options.parameters && (status = zoro_sense_parameters(tube, k, s->ux + s->nu))))
        return status;
    if (zoro_from_model(tube, ZORO_SENSOR) &&
        !(zoro_all_finite((size_t)ny * s->nx, C) &&
          zoro_all_finite((size_t)ny * tube->options.parameters, tube->filter.Dt)))
        return zoro_fail(tube, ZORO_NOT_FINITE, k + 1, -1, ZORO_SENSOR);
    if (zoro_from_model(tube, ZORO_V) &&
        (status = zoro_check_covariance(ny, V, tube->covariance_work)))
        return zoro_fail(tube, status, k + 1, -1, ZORO_V);
    return ZORO_OK;
}

/* M, whole, in the place of the next E. */
static double *predict_error(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int next = s[1].nx, ld = zoro_ld(tube, next), wide = zoro_ld(tube, s->nu + s->nx);
    const double *Q = tube->Q + zoro_Q_at(&tube->propagation, tube->Q_stagewise ? k : 0);
    double *At = tube->work.prediction.At, *M = zoro_stage_square(tube, tube->filter.error, k + 1);

    zoro_transpose(next, s->nx, zoro_read_BA(tube, k) + s->nu, wide, At, ld);
    zoro_congruence(tube, s->nx, next, zoro_stage_square(tube, tube->filter.error, k),
                    zoro_ld(tube, s->nx), At, Q, M);
    zoro_mirror(next, M, ld);
    if (zoro_senses_draws(tube))
        zoro_predict_with_draws(tube, k, M);
    return M;
}

/* Takes the measurements one after the other, which is an LDL' elimination of S = C M C' + V. Row
 * i of Y starts as that of C M, and ends as the state's covariance with what is new in measurement
 * i. Z gets those rows over their variances, and S the factors below its diagonal. */
static void decorrelate(int ny, int nx, int ld, double *S, double *Y, double *Z, double *pivot)
{
    for (int i = 0; i < ny; i++) {
        double *row = S + i * ny, variance = row[i];
        for (int j = 0; j < i; j++) {
            double covariance = row[j];
            for (int before = 0; before < j; before++)
                covariance -= row[before] * pivot[before] * S[j * ny + before];
            row[j] = pivot[j] != 0.0 ? covariance / pivot[j] : 0.0;
            variance -= row[j] * covariance;
            zoro_axpy(nx, -row[j], Y + j * ld, Y + i * ld);
        }
        pivot[i] = variance <= REDUNDANT * fabs(row[i]) ? 0.0 : variance;
        const double scale = pivot[i] != 0.0 ? 1.0 / pivot[i] : 0.0;
        for (int j = 0; j < nx; j++)
            Z[i * ld + j] = scale * Y[i * ld + j];
    }
}

/* For a padded M, and a dense C and V. An `Estimate` gets its gain here too. */
ZORO_API void zoro_find_gain(zoro_tube *tube, int nx, const double *C, const double *V,
                             const double *M, zoro_gain_parts gain)
{
    const int ny = tube->options.outputs, ld = zoro_ld(tube, nx);
    double *S = tube->work.measurement.S, *Y = tube->work.measurement.Y;
    double *Lt = gain.Lt, *keep = gain.keep, *correction = gain.correction;

    zoro_multiply(tube, (zoro_product){ny, nx, nx, C, nx, 1, M, ld, NULL, 0, Y, ld});
    for (int i = 0; i < ny; i++)
        for (int j = 0; j <= i; j++)
            S[i * ny + j] = V[i * ny + j] + zoro_dot(nx, C + i * nx, Y + j * ld);
    decorrelate(ny, nx, ld, S, Y, Lt, tube->work.measurement.pivot);
    zoro_multiply(tube, (zoro_product){nx, nx, ny, Y, 1, ld, Lt, ld, NULL, 0, correction, ld});
    zoro_mirror(nx, correction, ld);
    for (int i = ny - 1; i > 0; i--)
        for (int j = 0; j < i; j++)
            zoro_axpy(nx, -S[i * ny + j], Lt + i * ld, Lt + j * ld);

    zoro_multiply(tube, (zoro_product){nx, nx, ny, Lt, 1, ld, C, nx, NULL, 0, keep, ld});
    for (int i = 0; i < nx; i++)
        for (int j = 0; j < nx; j++)
            keep[i * ld + j] = (i == j) - keep[i * ld + j];
}

/* From M to the next E in place, with step k's gain. */
static void measure(zoro_tube *tube, int k, double *M)
{
    const int nx = tube->problem->stage[k + 1].nx, ld = zoro_ld(tube, nx);
    const zoro_gain_parts gain = {zoro_slice(tube, tube->now.Lt, tube->options.outputs, k),
                                  zoro_stage_square(tube, tube->filter.keep, k),
                                  tube->filter.Q + zoro_Q_at(&tube->propagation, k)};

    zoro_find_gain(tube, nx, zoro_matrix(tube, ZORO_SENSOR, k),
                   zoro_noise_with_draws(tube, k, zoro_matrix(tube, ZORO_V, k)), M, gain);
    for (int i = 0; i < nx; i++)
        zoro_axpy(nx, -1.0, gain.correction + i * ld, M + i * ld);
    if (zoro_senses_draws(tube))
        zoro_measure_with_draws(tube, k);
}

/* How stage k's (u, x) move with each entry of theta: a row each, unpadded. A fresh draw moves them
 * only through the sensor. It also serves a tube without one. */
ZORO_API void zoro_response_to_constants(zoro_tube *tube, int k, double *Yt)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, ld = zoro_ld(tube, nx);
    const double *K = zoro_gain(tube, k);

    for (int p = 0; p < tube->options.parameters; p++, Yt += nu + nx) {
        const double *state = zoro_sensitivity(tube, tube->Pit, k) + p * ld;
        memcpy(Yt + nu, state, sizeof(double) * nx);
        for (int u = 0; u < nu; u++) {
            Yt[u] = K ? -zoro_dot(nx, K + u * nx, state) : 0.0;
            if (K && tube->options.outputs)
                Yt[u] +=
                    zoro_dot(nx, K + u * nx, zoro_sensitivity(tube, tube->filter.Pit, k) + p * ld);
        }
    }
}

/* A constant parameter moves the next state by [B A] (u, x) + S, and the next error by
 * (I - L C) (A e + S) - L D. The next stage's fresh draw has only the last term. */
static void follow_constants(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nv = s->nu + nx, next = s[1].nx;
    const int ld = zoro_ld(tube, next), wide = zoro_ld(tube, nv);
    const double *keep = zoro_stage_square(tube, tube->filter.keep, k), *BA = zoro_read_BA(tube, k);
    double *Yt = tube->work.constants.Yt, *predicted = tube->work.constants.predicted;
    double *errors = zoro_sensitivity(tube, tube->filter.Pit, k + 1);

    memset(errors, 0, sizeof(double) * tube->options.parameters * ld);
    zoro_response_to_constants(tube, k, Yt);
    for (int p = 0; p < tube->options.constant_parameters; p++) {
        const double *S = zoro_sensitivity(tube, tube->St, k) + p * ld;
        const double *error = zoro_sensitivity(tube, tube->filter.Pit, k) + p * zoro_ld(tube, nx);
        double *next_state = zoro_sensitivity(tube, tube->Pit, k + 1) + p * ld;
        for (int i = 0; i < next; i++) {
            next_state[i] = S[i] + zoro_dot(nv, BA + i * wide, Yt + p * nv);
            predicted[i] = S[i] + zoro_dot(nx, BA + i * wide + s->nu, error);
        }
        for (int i = 0; i < next; i++)
            errors[p * ld + i] = zoro_dot(next, keep + i * ld, predicted);
    }
    zoro_add_sensed(tube, tube->options.parameters, -1.0, next,
                    zoro_slice(tube, tube->now.Lt, tube->options.outputs, k), errors, ld);
}

/* Returns 0 if it is not finite. */
static int store_unseen(zoro_tube *tube, int k)
{
    const int nx = tube->problem->stage[k].nx, ld = zoro_ld(tube, nx);
    const int np = tube->options.parameters;
    double *unseen = zoro_stage_square(tube, tube->now.unseen, k);
    int finite = 1;

    memcpy(unseen, zoro_stage_square(tube, tube->filter.error, k), sizeof(double) * nx * ld);
    if (zoro_filters_constants(tube)) {
        zoro_congruence(tube, tube->options.constant_parameters, nx,
                        zoro_matrix(tube, ZORO_SIGMA, 0), np, zoro_sensitivity(tube, tube->Pit, k),
                        unseen, unseen);
        zoro_mirror(nx, unseen, ld);
    }
    for (int i = 0; zoro_senses_draws(tube) && i < nx; i++) {
        const double *Z = zoro_stage_square(tube, tube->filter.Z, k);
        for (int j = 0; j < nx; j++)
            unseen[i * ld + j] += Z[i * ld + j] + Z[j * ld + i];
    }
    for (int i = 0; i < nx; i++)
        finite &= isfinite(unseen[i * (ld + 1)]) != 0;
    return finite;
}

ZORO_API void zoro_start_filter(zoro_tube *tube)
{
    const int nx = tube->problem->stage->nx;
    zoro_filter *f = &tube->filter;

    tube->now.unseen = zoro_spare(f->unseen, tube->kept.unseen);
    tube->now.Lt = zoro_spare(f->Lt, tube->kept.Lt);
    if (zoro_from_model(tube, ZORO_SENSOR))
        zoro_refill(tube, ZORO_SENSOR);
    if (zoro_from_model(tube, ZORO_V))
        zoro_refill(tube, ZORO_V);
    zoro_copy(nx, nx, tube->now.estimate.x ? tube->now.estimate.E : zoro_matrix(tube, ZORO_P0, 0),
              nx, f->error, zoro_ld(tube, nx));
    store_unseen(tube, 0);
}

ZORO_API zoro_status zoro_filter_step(zoro_tube *tube, int k)
{
    const zoro_status status = linearize_sensor(tube, k);
    if (status)
        return status;
    measure(tube, k, predict_error(tube, k));
    if (zoro_remembered(tube))
        follow_constants(tube, k);
    return store_unseen(tube, k + 1) ? ZORO_OK : zoro_explain_overflow(tube, k + 1);
}

/* 2 j Z dh/dx', where estimate and error are correlated. It uses up the gradient. */
static double shared_variance(zoro_tube *tube, int k, double *g)
{
    const zoro_stage *s = tube->problem->stage + k;
    const double *Z = zoro_stage_square(tube, tube->filter.Z, k);
    double *by_error = tube->work.unseen.moves;

    for (int i = 0; i < s->nx; i++)
        by_error[i] = zoro_dot(s->nx, Z + i * zoro_ld(tube, s->nx), g + s->nu);
    zoro_close_gradient(tube, k, g);
    return 2.0 * zoro_dot(s->nx, g + s->nu, by_error);
}

/* The controls do not see the error, so it reaches a row through dh/dx alone. */
ZORO_API void zoro_add_unseen_variances(zoro_tube *tube, double *variance)
{
    const int np = tube->options.constant_parameters, ld = tube->options.parameters;
    double *g = tube->work.unseen.g, *Yt = tube->work.unseen.Yt, *moves = tube->work.unseen.moves;

    for (int k = 0; k <= tube->problem->N; k++) {
        const zoro_stage *s = tube->problem->stage + k;
        const double *error = zoro_stage_square(tube, tube->filter.error, k);
        const int nv = s->nu + s->nx;
        if (np)
            zoro_response_to_constants(tube, k, Yt);
        for (int r = 0; r < s->rows; r++, variance++) {
            zoro_read_gradient(tube, k, s->row[r].gradient, g);
            for (int p = 0; p < np; p++)
                moves[p] = zoro_dot(nv, g, Yt + p * nv);
            *variance += zoro_quadratic_form(s->nx, error, zoro_ld(tube, s->nx), g + s->nu) +
                         zoro_quadratic_form(np, zoro_matrix(tube, ZORO_SIGMA, 0), ld, moves);
            if (zoro_senses_draws(tube))
                *variance += shared_variance(tube, k, g);
        }
    }
}
