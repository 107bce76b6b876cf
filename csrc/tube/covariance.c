/* Tells a covariance with rounding errors from a matrix that is none. */
#include <float.h>

#include "blasfeo_d_blasfeo_api.h"

#include "../include/zoro/tube.h"
#include "../support/arena.h"
#include "../support/vectors.h"

#ifndef SMALL_COVARIANCE /* an embedded build lowers it to its own sizes, to compile sooner */
#define SMALL_COVARIANCE 12
#endif
#if defined(__GNUC__) && !ZORO_GUARD
#define UNROLLED(...) _Pragma("GCC unroll 12") for (__VA_ARGS__)
#define INLINED inline __attribute__((always_inline))
#else
#define UNROLLED(...) for (__VA_ARGS__)
#define INLINED
#endif

ZORO_API double zoro_covariance_work_size(int n)
{
    return 3 * ZORO_LINE + 2 * ZORO_GUARD + zoro_dmat_bytes(n, n) + sizeof(double) * (double)n;
}

/* Fails where two entries that should be equal differ by more than rounding. */
static int symmetrize(int n, double *matrix, const double *slack)
{
    for (int i = 1; i < n; i++)
        for (int j = 0; j < i; j++) {
            double *below = matrix + i * n + j, *above = matrix + j * n + i;
            /* Divided, since a product of slacks could leave the range of a double. */
            const double gap = *below - *above;
            if (*below == *above)
                continue;
            if (!(gap / slack[i] * (gap / slack[j]) <= 1.0))
                return 0;
            *below = *above = 0.5 * *below + 0.5 * *above;
        }
    return 1;
}

/* Whether matrix + diag(slack) has a Cholesky factor. The work space follows `slack`. */
static int is_definite(int n, double *matrix, double *slack)
{
    struct blasfeo_dmat factor;
    blasfeo_create_dmat(n, n, &factor, zoro_arena_at(slack + n).base);
    blasfeo_pack_dmat(n, n, matrix, n, &factor, 0, 0);
    for (int i = 0; i < n; i++)
        BLASFEO_DMATEL(&factor, i, i) += slack[i];
    blasfeo_dpotrf_l(n, &factor, 0, 0, &factor, 0, 0);
    for (int i = 0; i < n; i++)
        if (!(BLASFEO_DMATEL(&factor, i, i) > 0.0)) /* BLASFEO zeroes a pivot that fails */
            return 0;
    return 1;
}

/* The same as straight-line code, where calling BLASFEO would cost more than the arithmetic. */
static INLINED int small_is_definite(const int n, const double *matrix, const double *slack)
{
    double L[SMALL_COVARIANCE][SMALL_COVARIANCE], LD[SMALL_COVARIANCE][SMALL_COVARIANCE];
    UNROLLED(int j = 0; j < n; j++) {
        double pivot = matrix[j * n + j] + slack[j];
        UNROLLED(int k = 0; k < j; k++)
            pivot -= LD[j][k] * L[j][k];
        if (!(pivot > 0.0))
            return 0;
        UNROLLED(int i = j + 1; i < n; i++) {
            LD[i][j] = matrix[i * n + j];
            UNROLLED(int k = 0; k < j; k++)
                LD[i][j] -= LD[i][k] * L[j][k];
            L[i][j] = LD[i][j] / pivot;
        }
    }
    return 1;
}

/* For finite entries, the verdict. Any other entry makes one of the tests fail. */
static INLINED zoro_status examine(const int n, const int small, double *matrix, double *slack)
{
    double largest = 0.0;

    /* Each variance may be off by single-precision rounding of its own size, and by a little of
     * the largest. A tolerance from the largest alone would pass anything in a small state. */
    for (int i = 0; i < n; i++)
        largest = matrix[i * n + i] > largest ? matrix[i * n + i] : largest;
    if (largest > DBL_MAX)
        return ZORO_NOT_FINITE;
    const double relative = 1.2e-7 * (2.0 + sqrt(n)), absolute = 5e-11 * largest;
    for (int i = 0; i < n; i++) {
        if (!(matrix[i * n + i] >= -absolute))
            return ZORO_NOT_SEMIDEFINITE;
        slack[i] = relative * fabs(matrix[i * n + i]) + absolute;
    }

    /* Bits are compared in bulk, since most matrices are symmetric to the last one. */
    uint64_t differences = 0, entries = 0;
    for (int i = 1; i < n; i++)
        for (int j = 0; j < i; j++) {
            uint64_t below, above;
            memcpy(&below, matrix + i * n + j, sizeof below);
            memcpy(&above, matrix + j * n + i, sizeof above);
            differences |= below ^ above;
            entries |= below | above;
        }
    if (differences && !symmetrize(n, matrix, slack))
        return ZORO_NOT_SYMMETRIC;
    if (!(entries << 1)) /* diagonal, whatever the signs of its zeros */
        return ZORO_OK;
    const int definite =
        small ? small_is_definite(n, matrix, slack) : is_definite(n, matrix, slack);
    return definite ? ZORO_OK : ZORO_NOT_SEMIDEFINITE;
}

static zoro_status examine_any(int n, double *matrix, double *slack)
{
    /* clang-format off */
#define SIZE(size) size <= SMALL_COVARIANCE && n == size ? examine(size, 1, matrix, slack) :
    return SIZE(1) SIZE(2) SIZE(3) SIZE(4) SIZE(5) SIZE(6) SIZE(7) SIZE(8) SIZE(9) SIZE(10) SIZE(11)
           SIZE(12) examine(n, 0, matrix, slack);
    /* clang-format on */
#undef SIZE
}

ZORO_API zoro_status zoro_check_covariance(int n, double *matrix, void *work)
{
    const zoro_status status = examine_any(n, matrix, work);
    return !status || zoro_all_finite((size_t)n * n, matrix) ? status : ZORO_NOT_FINITE;
}

#undef UNROLLED
#undef INLINED
