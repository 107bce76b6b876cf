/* Uncertain parameters that the sensor contains, with D = dy/d(theta).
 *
 * The measurement at a stage has that stage's draw, like its constraints and the step that follows.
 * It leaves -L D theta in the error. To the filter a fresh draw is noise: D Sigma D' joins V.
 *
 * If that draw moves the next state too, by S, then estimate and error are no longer uncorrelated.
 * With Z = cov(estimate, error), and X and Y for their responses to the draw, a step has
 *
 *     M += A Y Sigma S' + its transpose,   Z- = F (Z A' + X Sigma S'),   Z[k+1] = Z- (I - L C)'
 *
 * and the estimate's covariance gains Z- - Z[k+1] and its transpose.
 */
#include "state.h"

/* D' of the measurement after step k, into the filter's `Dt`. It is unchecked. */
ZORO_API zoro_status zoro_sense_parameters(zoro_tube *tube, int k, const double *x)
{
    const zoro_function slopes = tube->options.model->stage[k + 1]->sensor_slopes;
    const zoro_call call = {{x, zoro_sensor_parameters(tube->problem->stage + k + 1)},
                            {tube->filter.Dt}};

    memset(tube->filter.Dt, 0, sizeof(double) * tube->options.parameters * tube->options.outputs);
    if (slopes && zoro_from_model(tube, ZORO_SENSOR) && zoro_evaluate(&tube->caller, slopes, &call))
        return zoro_fail(tube, ZORO_MODEL_FAILED, k + 1, -1, -1);
    return ZORO_OK;
}

/* Over the entries of theta that are drawn anew. */
static void add_draws(const zoro_tube *tube, int k, zoro_spread spread)
{
    zoro_add_spread(tube, k, tube->options.constant_parameters, tube->options.parameters, spread);
}

/* V + D Sigma D', for the gain after step k. */
ZORO_API const double *zoro_noise_with_draws(zoro_tube *tube, int k, const double *V)
{
    const int ny = tube->options.outputs;
    zoro_filter *f = &tube->filter;

    if (!zoro_senses_draws(tube))
        return V;
    memcpy(f->V, V, sizeof(double) * ny * ny);
    add_draws(tube, k + 1, (zoro_spread){ny, f->Dt, f->Dt, ny, f->V, ny});
    return f->V;
}

/* Pi' += sign D' L' for the first `count` entries of theta. L' is padded. */
ZORO_API void zoro_add_sensed(const zoro_tube *tube, int count, double sign, int nx,
                              const double *Lt, double *Pit, int ld)
{
    const int ny = tube->options.outputs;
    for (int p = 0; p < count; p++)
        for (int i = 0; i < ny; i++)
            if (tube->filter.Dt[p * ny + i] != 0.0)
                zoro_axpy(nx, sign * tube->filter.Dt[p * ny + i], Lt + i * zoro_ld(tube, nx),
                          Pit + p * ld);
}

/* to = from matrix', for `rows` rows of n entries and a matrix of shape (m, n). */
static void times_transpose(int rows, int n, int m, const double *from, int from_ld,
                            const double *matrix, int ld, double *to, int to_ld)
{
    for (int r = 0; r < rows; r++)
        for (int i = 0; i < m; i++)
            to[r * to_ld + i] = zoro_dot(n, from + r * from_ld, matrix + i * ld);
}

/* Completes step k's M, and puts Z- in the place of the next Z. */
ZORO_API void zoro_predict_with_draws(zoro_tube *tube, int k, double *M)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int np = tube->options.parameters, nx = s->nx, next = s[1].nx;
    const int from = zoro_ld(tube, nx), ld = zoro_ld(tube, next), wide = zoro_ld(tube, s->nu + nx);
    const double *St = zoro_sensitivity(tube, tube->St, k);
    const double *of_error = zoro_sensitivity(tube, tube->filter.Pit, k);
    double *F = tube->work.draws.F, *given = tube->work.draws.given;
    double *mapped = tube->work.draws.mapped, *Z = zoro_stage_square(tube, tube->filter.Z, k + 1);

    zoro_read_F(tube, k, F);
    const double *A = zoro_read_BA(tube, k) + s->nu;
    times_transpose(np, nx, next, of_error, from, A, wide, mapped, ld);
    add_draws(tube, k, (zoro_spread){next, mapped, St, ld, M, ld});
    add_draws(tube, k, (zoro_spread){next, St, mapped, ld, M, ld});

    times_transpose(nx, nx, next, zoro_stage_square(tube, tube->filter.Z, k), from, A, wide, mapped,
                    ld);
    zoro_multiply(tube, (zoro_product){next, next, nx, F, from, 1, mapped, ld, NULL, 0, Z, ld});
    memcpy(given, zoro_sensitivity(tube, tube->Pit, k), sizeof(double) * np * from);
    zoro_axpy(np * from, -1.0, of_error, given);
    times_transpose(np, nx, next, given, from, F, from, mapped, ld);
    add_draws(tube, k, (zoro_spread){next, mapped, St, ld, Z, ld});
}

/* From Z- to the next Z, once step k has its gain and its correction. */
ZORO_API void zoro_measure_with_draws(zoro_tube *tube, int k)
{
    const int nx = tube->problem->stage[k + 1].nx, ld = zoro_ld(tube, nx);
    double *Z = zoro_stage_square(tube, tube->filter.Z, k + 1), *kept = tube->work.draws.mapped;
    double *Q = tube->filter.Q + zoro_Q_at(&tube->propagation, k);

    times_transpose(nx, nx, nx, Z, ld, zoro_keep_of_step(tube, k), ld, kept, ld);
    for (int i = 0; i < nx; i++)
        for (int j = 0; j < nx; j++) {
            const double moved = Z[i * ld + j] - kept[i * ld + j];
            Q[i * ld + j] += moved;
            Q[j * ld + i] += moved;
        }
    zoro_copy(nx, nx, kept, ld, Z, ld);
}
