/* The Kalman gain L = M C' (C M C' + V)^-1, for the tube's filter and for an `Estimate`. */
#include "state.h"

/* Copies a dense C and V, for the gains that follow. */
ZORO_API void zoro_take_sensor(zoro_tube *tube, int nx, const double *C, const double *V)
{
    const int ny = tube->options.outputs;
    tube->kernel->transpose(ny, nx, C, nx, tube->filter.Ct);
    zoro_copy(ny, ny, V, ny, tube->filter.padded_V, zoro_ld(tube, ny));
}

/* L', and the lower triangle of L C M, from that of M. All are padded. The measurements are taken
 * one after the other, which eliminates C M C' + V, and one that the others imply is left out. */
ZORO_API void zoro_find_gain(zoro_tube *tube, int nx, const double *M, double *Lt,
                             double *correction)
{
    const int ny = tube->options.outputs, ld = zoro_ld(tube, nx);
    double *S = tube->work.measurement.S, *factors = tube->work.measurement.factors;
    double *Y = tube->work.measurement.Y, *U = tube->scratch.U;
    const int whole = ny <= tube->kernel->lanes; /* a triangle comes in whole vectors */
    double *lower = whole ? S : factors;

    zoro_congruence(tube, nx, ny, M, ld, tube->filter.Ct, tube->filter.padded_V, lower);
    tube->kernel->transpose(nx, ny, U, zoro_ld(tube, ny), Y);
    if (!whole)
        tube->kernel->transpose(ny, ny, lower, zoro_ld(tube, ny), S);
    tube->kernel->solve(&(zoro_system){ny, nx, S, factors, Y, U, Lt});
    zoro_multiply_lower(tube, (zoro_product){nx, nx, ny, Y, 1, ld, U, ld, NULL, 0, correction, ld});
}

/* I - L C, padded, for a dense C. */
ZORO_API void zoro_find_keep(zoro_tube *tube, int nx, const double *Lt, const double *C,
                             double *keep)
{
    const int ny = tube->options.outputs, ld = zoro_ld(tube, nx);

    zoro_multiply(tube, (zoro_product){nx, nx, ny, Lt, 1, ld, C, nx, NULL, 0, keep, ld});
    for (int i = 0; i < nx * ld; i++)
        keep[i] = -keep[i];
    for (int i = 0; i < nx; i++)
        keep[i * (ld + 1)] += 1.0;
}

/* That of step k, once it has its gain. It lasts until the next call. */
ZORO_API const double *zoro_keep_of_step(zoro_tube *tube, int k)
{
    double *keep = tube->filter.keep;
    zoro_find_keep(tube, tube->problem->stage[k + 1].nx,
                   zoro_slice(tube, tube->now.Lt, tube->options.outputs, k),
                   zoro_matrix(tube, ZORO_SENSOR, k), keep);
    return keep;
}
