/* What a part of a step gets of the noise and the disturbance, which are given per whole step.
 *
 * With A for a share 1 / r of the step, r equal pushes g add up to M g, where M is the sum of A^i
 * for i below r. So each part gets M^-1 of the step's push, which is exact for a steady force on a
 * linear model. The pushes of the parts are free to differ, so together they reach no less far.
 * Likewise r M^-1 Q M^-T for each part adds up to Q at least.
 */
#include "estimator.h"

/* out = X Y, all padded. `out` may be either. */
static void multiply_squares(zoro_estimator *e, const double *X, const double *Y, double *out)
{
    const int n = e->nx, ld = zoro_ld(e->tube, n);
    zoro_multiply(e->tube, (zoro_product){n, n, n, X, ld, 1, Y, ld, NULL, 0, e->product, ld});
    zoro_copy(n, n, e->product, ld, out, ld);
}

static void set_diagonal(int n, int ld, double value, double *matrix)
{
    memset(matrix, 0, sizeof(double) * n * ld);
    for (int i = 0; i < n; i++)
        matrix[i * (ld + 1)] = value;
}

/* The whole powers by doubling, and a fraction of one by two terms of the binomial series. */
static void sum_powers(zoro_estimator *e, double r, const double *A, double *sum)
{
    const int n = e->nx, ld = zoro_ld(e->tube, n);
    const double whole = floor(r), fraction = r - whole, slope = fraction * (fraction - 1.0) / 2.0;
    double *power = e->square[1], *term = e->square[2];
    int bits;
    double digits = frexp(whole, &bits);

    set_diagonal(n, ld, 0.0, sum);
    set_diagonal(n, ld, 1.0, power);
    while (bits--) {
        multiply_squares(e, power, sum, term);
        zoro_axpy(n * ld, 1.0, term, sum);
        multiply_squares(e, power, power, power);
        if ((digits *= 2.0) >= 1.0) {
            digits -= 1.0;
            zoro_axpy(n * ld, 1.0, power, sum);
            multiply_squares(e, power, A, power);
        }
    }
    multiply_squares(e, power, A, term);
    zoro_axpy(n * ld, fraction - slope, power, sum);
    zoro_axpy(n * ld, slope, term, sum);
}

/* Gauss and Jordan's method, which ruins M. Returns 0 if that is singular. */
static int invert_square(int n, int ld, double *M, double *inverse)
{
    int finite = 1;
    set_diagonal(n, ld, 1.0, inverse);
    for (int j = 0; j < n; j++) {
        int pivot = j;
        for (int i = j + 1; i < n; i++)
            pivot = fabs(M[i * ld + j]) > fabs(M[pivot * ld + j]) ? i : pivot;
        const double scale = 1.0 / M[pivot * ld + j];
        for (int side = 0; side < 2; side++) {
            double *to = (side ? inverse : M) + j * ld, *from = to + (pivot - j) * ld;
            for (int c = 0; c < n; c++) {
                const double entry = from[c];
                from[c] = to[c];
                to[c] = scale * entry;
            }
        }
        for (int i = 0; i < n; i++)
            if (i != j) {
                zoro_axpy(n, -M[i * ld + j], inverse + j * ld, inverse + i * ld);
                zoro_axpy(n, -M[i * ld + j], M + j * ld, M + i * ld);
            }
    }
    for (int i = 0; i < n; i++)
        finite &= zoro_all_finite(n, inverse + i * ld);
    return finite;
}

/* From A' in `Ft` to M^-T in `split`. */
ZORO_API void zoro_find_split(zoro_estimator *e, double share)
{
    const int ld = zoro_ld(e->tube, e->nx);
    sum_powers(e, 1.0 / share, e->Ft, e->square[0]);
    if (!invert_square(e->nx, ld, e->square[0], e->split))
        set_diagonal(e->nx, ld, share, e->split);
}

/* A step's push becomes a part's, by `split`. Its nx entries are `apart` from each other. */
ZORO_API void zoro_take_share(zoro_estimator *e, double *column, int apart)
{
    const int nx = e->nx;
    double *part = memset(e->vector[0], 0, sizeof(double) * nx);
    for (int i = 0; i < nx; i++)
        zoro_axpy(nx, column[i * apart], e->split + i * zoro_ld(e->tube, nx), part);
    zoro_transpose(1, nx, part, nx, column, apart);
}
