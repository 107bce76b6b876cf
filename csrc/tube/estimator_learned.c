/* A learned term in the filter's time update. A part of a step gets its share as in substep.c. */
#include "estimator.h"

/* Leaves this share of the term as the tube's single one, and adds its slope to A' in `Ft`. */
ZORO_API zoro_status zoro_predict_residual(zoro_estimator *e, double share)
{
    zoro_tube *tube = e->tube;
    const zoro_stage *s = tube->problem->stage;
    const int nx = s->nx, nv = s->nu + nx;
    const zoro_status status = zoro_evaluate_single_residual(tube, s->ux);
    const zoro_residual_values *v = &tube->learned.single;

    if (status)
        return status;
    if (share != 1.0) {
        zoro_find_split(e, share);
        zoro_take_share(e, v->push, 1);
    }
    for (int j = 0; j < nx; j++) {
        double *column = v->slope + s->nu + j;
        if (share != 1.0)
            zoro_take_share(e, column, nv);
        for (int i = 0; i < nx; i++)
            e->Ft[j * zoro_ld(tube, nx) + i] += column[i * nv];
    }
    return ZORO_OK;
}

/* However two errors are correlated, the covariance of their sum is at most (a + b) (A / a + B /
 * b). With their sizes for a and b, that is exact for two that are alike. */
static void add_correlated(int n, double *A, const double *B)
{
    double a = 0.0, b = 0.0;
    for (int i = 0; i < n * n; i += n + 1)
        if (A[i] + B[i] > 0.0) {
            a += fmax(A[i], 0.0) / (A[i] + B[i]);
            b += B[i] / (A[i] + B[i]);
        }
    const double ratio = a > 0.0 && b > 0.0 ? sqrt(a) / sqrt(b) : 0.0;
    for (int i = 0; i < n * n; i++)
        A[i] += ratio > 0.0 ? B[i] + A[i] / ratio + B[i] * ratio : B[i];
}

ZORO_API void zoro_add_residual_error(zoro_estimator *e, double share)
{
    const zoro_residual_values *v = &e->tube->learned.single;
    const int nx = e->nx;
    double *Q = memset(e->square[0], 0, sizeof(double) * nx * nx);

    zoro_axpy(nx, 1.0, v->push, e->block);
    zoro_add_residual_noise(e->tube, v->r.variance, Q, nx);
    if (share != 1.0)
        zoro_map_square(e, nx, nx, e->split, Q);
    if (zoro_remembers_process(e->tube))
        add_correlated(nx, e->block + e->at.learned, Q);
    else
        zoro_axpy(nx * nx, 1.0 / share, Q, e->block + e->at.E);
}
