/* Small operations on row-major matrices, for the passes besides the hot loop. */
#include "state.h"

/* The BLASFEO kernel packs its factors into matrices of a fixed size, so it gets a larger product
 * in halves. */
ZORO_API void zoro_multiply_in_halves(zoro_tube *tube, const zoro_product *product)
{
    zoro_product p = *product;
    const int longest = zoro_max(zoro_max(p.m, p.n), p.depth), half = longest / 2;
    if (longest <= tube->largest.any) {
        tube->kernel->multiply(&p, 0, &tube->scratch);
        return;
    }
    zoro_product rest = p;
    if (longest == p.m) {
        rest.m -= p.m = half;
        rest.A += half * p.A_row;
        rest.C = p.C ? p.C + half * p.ldc : NULL;
        rest.D += half * p.ldd;
    } else if (longest == p.n) {
        rest.n -= p.n = half;
        rest.B += half;
        rest.C = p.C ? p.C + half : NULL;
        rest.D += half;
    } else {
        rest.depth -= p.depth = half;
        rest.A += half * p.A_column;
        rest.B += half * p.ldb;
        rest.C = p.D;
        rest.ldc = p.ldd;
    }
    zoro_multiply_in_halves(tube, &p);
    zoro_multiply_in_halves(tube, &rest);
}

ZORO_API void zoro_copy(int m, int n, const double *from, int from_ld, double *to, int to_ld)
{
    for (int i = 0; i < m; i++)
        memcpy(to + i * to_ld, from + i * from_ld, sizeof(double) * n);
}

ZORO_API void zoro_transpose(int m, int n, const double *from, int from_ld, double *to, int to_ld)
{
    for (int i = 0; i < m; i++)
        for (int j = 0; j < n; j++)
            to[j * to_ld + i] = from[i * from_ld + j];
}

/* Makes a symmetric matrix whole. */
ZORO_API void zoro_mirror(int n, double *lower, int ld)
{
    for (int i = 1; i < n; i++)
        for (int j = 0; j < i; j++)
            lower[j * ld + i] = lower[i * ld + j];
}

/* lower += weight g g' */
ZORO_API void zoro_add_outer(int n, double weight, const double *g, double *lower, int ld)
{
    for (int i = 0; i < n; i++)
        if (g[i] != 0.0)
            zoro_axpy(i + 1, weight * g[i], g, lower + i * ld);
}

ZORO_API double zoro_dot(int n, const double *a, const double *b)
{
    double sum = 0.0;
    for (int i = 0; i < n; i++)
        sum += a[i] * b[i];
    return sum;
}

/* v' S v, from the lower triangle. */
ZORO_API double zoro_quadratic_form(int n, const double *S, int ld, const double *v)
{
    double sum = 0.0;
    for (int i = 0; i < n; i++, S += ld) {
        if (v[i] == 0.0)
            continue;
        double row = 0.5 * S[i] * v[i];
        for (int j = 0; j < i; j++)
            row += S[j] * v[j];
        sum += v[i] * row;
    }
    return 2.0 * sum;
}
