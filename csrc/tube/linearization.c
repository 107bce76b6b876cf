/* Copies of the solver's matrices in the kernels' format, for the passes besides the hot loop. */
#include "state.h"

/* [B A], padded. It lasts until the next call of this, or of zoro_read_F. */
ZORO_API const double *zoro_read_BA(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nv = s->nu + s->nx, ld = zoro_ld(tube, nv), stride = ZORO_STRIDE(s->BAt);
    double *BA = tube->BA;
    for (int i = 0; i < s[1].nx; i++, BA += ld) {
        const double *column = s->BAt->pA + ZORO_COLUMN_AT(s->BAt, i);
#if ZORO_PANEL % 4 == 0
        /* What spills into the next row is overwritten in turn. */
        for (int r = 0; r < nv; r += 4)
            memcpy(BA + r, column + ZORO_ROW_AT(r, stride), 4 * sizeof(double));
#else
        for (int r = 0; r < nv; r++)
            BA[r] = column[ZORO_ROW_AT(r, stride)];
#endif
    }
    return tube->BA;
}

ZORO_FUSED static void close_loop(zoro_tube *tube, int k, double *F)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, ld = zoro_ld(tube, nu + nx);
    const double *K = zoro_gain(tube, k), *BA = zoro_read_BA(tube, k);
    for (int i = 0; i < s[1].nx; i++, BA += ld, F += zoro_ld(tube, nx)) {
        zoro_copy_row(nx, BA + nu, F);
        for (int u = 0; K && u < nu; u++)
            zoro_add_row(nx, -BA[u], K + u * nx, F);
    }
}

/* F = A - B K, padded. */
ZORO_API void zoro_read_F(zoro_tube *tube, int k, double *F)
{
    close_loop(tube, k, F);
}

/* A row's gradient with respect to (u, x). */
ZORO_API void zoro_read_gradient(const zoro_tube *tube, int k, int gradient, double *g)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nv = s->nu + s->nx;
    for (int i = 0; i < nv; i++)
        g[i] = gradient < nv ? i == gradient : BLASFEO_DMATEL(s->DCt, i, gradient - nv);
}

/* Turns the gradient's x part into j = dh/dx - dh/du K. */
ZORO_API void zoro_close_gradient(const zoro_tube *tube, int k, double *g)
{
    const zoro_stage *s = tube->problem->stage + k;
    const double *K = zoro_gain(tube, k);
    for (int u = 0; K && u < s->nu; u++)
        zoro_axpy(s->nx, -g[u], K + u * s->nx, g + s->nu);
}

static int column_is_finite(const struct blasfeo_dmat *matrix, int rows, int column)
{
    for (int i = 0; i < rows; i++)
        if (!isfinite(BLASFEO_DMATEL(matrix, i, column)))
            return 0;
    return 1;
}

ZORO_API zoro_status zoro_check_dynamics(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    for (int i = 0; k < tube->problem->N && i < s[1].nx; i++)
        if (!column_is_finite(s->BAt, s->nu + s->nx, i))
            return zoro_fail(tube, ZORO_BAD_DYNAMICS, k, -1, -1);
    return ZORO_OK;
}

/* Looks for the cause after a result has turned out not to be finite. */
ZORO_API zoro_status zoro_check_linearization(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nv = s->nu + s->nx;
    if (zoro_check_dynamics(tube, k))
        return ZORO_BAD_DYNAMICS;
    for (int r = 0; r < s->rows; r++)
        if (s->row[r].gradient >= nv && !column_is_finite(s->DCt, nv, s->row[r].gradient - nv))
            return zoro_fail(tube, ZORO_BAD_GRADIENT, k, tube->rows.first[k] + r, -1);
    return ZORO_OK;
}

/* For a covariance at stage k that is not finite. */
ZORO_API zoro_status zoro_explain_overflow(zoro_tube *tube, int k)
{
    const zoro_status cause = zoro_check_linearization(tube, k - 1);
    return cause ? cause : zoro_fail(tube, ZORO_OVERFLOW, k, -1, -1);
}
