/* The derivatives of one step of the filter. The Kalman gain minimises the next E, so its own
 * change does not count. M is split into that E and the estimate's correction, so with
 * D = bar_E[k+1] - L[k+1], and H for the gain:
 *
 *     bar_M = L[k+1] + (I - H C)' D (I - H C),   bar_C = -2 H' D E[k+1],   bar_V = H' D H
 *     bar_E[k] = A' bar_M A,                     bar_A = 2 bar_M A E[k]
 */
#include "reverse.h"

ZORO_API void zoro_lay_out_filter_gradient(zoro_filter_gradient *f, const zoro_tube *tube,
                                           zoro_arena *arena)
{
    const int nx = tube->largest.nx;
    f->bar_E = ZORO_TAKE(arena, double, zoro_square(nx));
    f->bar_M = ZORO_TAKE(arena, double, zoro_square(nx));
    f->bar_A = ZORO_TAKE(arena, double, zoro_square(nx));
    f->bar_C = ZORO_TAKE(arena, double, (double)tube->options.outputs *nx);
    f->bar_V = ZORO_TAKE(arena, double, (double)tube->options.outputs * tube->options.outputs);
}

static void reverse_measurement(zoro_filter_gradient *f, zoro_tube *tube, int k, const double *L)
{
    const int ny = tube->options.outputs, nx = tube->problem->stage[k + 1].nx;
    const int ld = zoro_ld(tube, nx);
    double *D = f->bar_E, *HD = tube->work.reverse_filter.HD, *HDE = tube->work.reverse_filter.HDE;

    zoro_mirror(nx, D, ld);
    for (int i = 0; i < nx; i++)
        zoro_axpy(nx, -1.0, L + i * ld, D + i * ld);
    zoro_congruence(tube, nx, nx, D, ld, zoro_keep_of_step(tube, k), L, f->bar_M);
    zoro_mirror(nx, f->bar_M, ld);

    zoro_multiply(tube, (zoro_product){ny, nx, nx, zoro_slice(tube, tube->now.Lt, ny, k), ld, 1, D,
                                       ld, NULL, 0, HD, ld});
    zoro_multiply(tube, (zoro_product){ny, nx, nx, HD, ld, 1,
                                       zoro_stage_square(tube, tube->filter.error, k + 1), ld, NULL,
                                       0, HDE, ld});
    const double of_C = zoro_from_model(tube, ZORO_SENSOR), of_V = zoro_from_model(tube, ZORO_V);
    for (int i = 0; i < ny; i++) {
        for (int j = 0; j < nx; j++)
            f->bar_C[i * nx + j] = -2.0 * of_C * HDE[i * ld + j];
        for (int j = 0; j < ny; j++)
            f->bar_V[i * ny + j] =
                of_V * zoro_dot(nx, HD + i * ld, zoro_slice(tube, tube->now.Lt, ny, k) + j * ld);
    }
}

ZORO_API void zoro_reverse_filter(zoro_filter_gradient *f, zoro_tube *tube, int k, const double *L)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, next = s[1].nx, ld = zoro_ld(tube, nx);
    double *A = tube->work.reverse_filter.A, *MA = tube->scratch.U;

    reverse_measurement(f, tube, k, L);
    zoro_copy(next, nx, zoro_read_BA(tube, k) + s->nu, zoro_ld(tube, s->nu + nx), A, ld);
    zoro_congruence(tube, next, nx, f->bar_M, zoro_ld(tube, next), A, NULL, f->bar_E);
    zoro_multiply(tube, (zoro_product){next, nx, nx, MA, ld, 1,
                                       zoro_stage_square(tube, tube->filter.error, k), ld, NULL, 0,
                                       f->bar_A, ld});
}
