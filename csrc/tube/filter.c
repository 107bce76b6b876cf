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

/* If not, the filter's error is all that the propagation does not see, and is stored as that. */
static int more_is_unseen(const zoro_tube *tube)
{
    return zoro_remembered(tube) || tube->options.order == 2;
}

ZORO_API void zoro_lay_out_filter(zoro_tube *tube, zoro_arena *arena)
{
    zoro_filter *f = &tube->filter;
    const int nx = tube->largest.nx;

    for (int i = 0; i < 2; i++) {
        f->unseen[i] = zoro_take_slices(tube, arena, nx);
        f->Lt[i] = zoro_take_slices(tube, arena, tube->options.outputs);
    }
    f->error = zoro_take_slices(tube, arena, more_is_unseen(tube) ? nx : 0);
    f->keep = ZORO_TAKE(arena, double, zoro_square(nx));
    f->Ct = ZORO_TAKE(arena, double, zoro_square(zoro_max(nx, tube->options.outputs)));
    f->padded_V = ZORO_TAKE(arena, double, zoro_square(tube->options.outputs));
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

/* The lower triangle of M, in the place of the next E. */
static double *predict_error(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int next = s[1].nx, wide = zoro_ld(tube, s->nu + s->nx);
    const double *Q = tube->Q + zoro_Q_at(&tube->propagation, tube->Q_stagewise ? k : 0);
    double *At = tube->work.prediction.At, *M = zoro_stage_square(tube, tube->filter.error, k + 1);

    tube->kernel->transpose(next, s->nx, zoro_read_BA(tube, k) + s->nu, wide, At);
    zoro_congruence(tube, s->nx, next, zoro_stage_square(tube, tube->filter.error, k),
                    zoro_ld(tube, s->nx), At, Q, M);
    if (zoro_senses_draws(tube))
        zoro_predict_with_draws(tube, k, M);
    return M;
}

/* From M to the next E in place, with step k's gain. */
static void measure(zoro_tube *tube, int k, double *M)
{
    const int nx = tube->problem->stage[k + 1].nx, ld = zoro_ld(tube, nx);
    const zoro_value *input = tube->now.input;
    const double *C = zoro_matrix(tube, ZORO_SENSOR, k);
    double *Lt = zoro_slice(tube, tube->now.Lt, tube->options.outputs, k);
    double *correction = tube->filter.Q + zoro_Q_at(&tube->propagation, k);

    if (k == 0 || input[ZORO_SENSOR].stagewise || input[ZORO_V].stagewise ||
        zoro_senses_draws(tube))
        zoro_take_sensor(tube, nx, C, zoro_noise_with_draws(tube, k, zoro_matrix(tube, ZORO_V, k)));
    zoro_find_gain(tube, nx, M, Lt, correction);
    zoro_axpy(nx * ld, -1.0, correction, M);
    zoro_mirror(nx, M, ld);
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
    const double *keep = zoro_keep_of_step(tube, k), *BA = zoro_read_BA(tube, k);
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

    if (more_is_unseen(tube))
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
    if (!more_is_unseen(tube))
        f->error = tube->now.unseen;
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
            const int state = s->row[r].gradient - s->nu;
            if (state < s->nx && !zoro_remembered(tube)) { /* a bound on one variable */
                *variance += state < 0 ? 0.0 : error[state * (zoro_ld(tube, s->nx) + 1)];
                continue;
            }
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
