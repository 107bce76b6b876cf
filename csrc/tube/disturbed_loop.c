/* One step of the closed loop, as a bounded disturbance meets it: z+ = F z + G d.
 *
 * Without a sensor z is the state. With one it is (x, e), where e is the error of the estimate:
 *
 *     x+ = (A - B K) x + B K e + G d,   e+ = (I - L C) (A e + G d)
 */
#include "state.h"

/* On a small model the calls of a general copy would take as long as the sweep's products, so this
 * reads the solver's matrix entry by entry. */
static void read_plain_loop(const zoro_tube *tube, int k, double *loop, int ld)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, nd = tube->now.width, stride = ZORO_STRIDE(s->BAt);
    const double *K = zoro_gain(tube, k), *G = zoro_matrix(tube, ZORO_DISTURBANCE_G, k);

    for (int i = 0; i < s[1].nx; i++, loop += ld, G += nd) {
        const double *BA = s->BAt->pA + ZORO_COLUMN_AT(s->BAt, i);
        for (int j = 0; j < nx; j++)
            loop[j] = BA[ZORO_ROW_AT(nu + j, stride)];
        for (int u = 0; K && u < nu; u++)
            zoro_axpy(nx, -BA[ZORO_ROW_AT(u, stride)], K + u * nx, loop);
        for (int j = 0; j < nd; j++)
            loop[zoro_loop_size(tube, nx) + j] = G[j];
    }
}

/* Fills in the error's rows and columns. */
static void add_error_to_loop(zoro_tube *tube, int k, double *loop, int ld)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, next = s[1].nx;
    const double *keep = zoro_keep_of_step(tube, k), *BA = zoro_read_BA(tube, k);
    double *of_error = loop + next * ld;

    zoro_copy(next, nx, BA + s->nu, zoro_ld(tube, s->nu + nx), loop + nx, ld);
    zoro_multiply(tube, (zoro_product){next, nx + tube->now.width, next, keep, zoro_ld(tube, next),
                                       1, loop + nx, ld, NULL, 0, of_error + nx, ld});
    for (int i = 0; i < next; i++) {
        zoro_axpy(nx, -1.0, loop + i * ld, loop + i * ld + nx); /* A - F = B K */
        memset(of_error + i * ld, 0, sizeof(double) * nx);
    }
}

/* [F G] of step k, into the worst case's `loop`. Returns the distance between its rows. */
ZORO_API int zoro_read_loop(zoro_tube *tube, int k)
{
    const int ld =
        zoro_loop_size(tube, tube->problem->stage[k].nx) + tube->now.width + ZORO_MAX_LANES;
    read_plain_loop(tube, k, tube->worst_case.loop, ld);
    if (tube->options.outputs)
        add_error_to_loop(tube, k, tube->worst_case.loop, ld);
    return ld;
}
