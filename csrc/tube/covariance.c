/* Tells a covariance with rounding errors from a matrix that is none. */
#include "blasfeo_d_blasfeo_api.h"

#include "../include/zoro/tube.h"
#include "../support/arena.h"
#include "../support/vectors.h"

#define SMALL_COVARIANCE 8

ZORO_API double zoro_covariance_work_size(int n)
{
    return 3 * ZORO_LINE + 2 * ZORO_GUARD + zoro_dmat_bytes(n, n) + sizeof(double) * (double)n;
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

/* The same, where packing and calling BLASFEO would cost more than the arithmetic. */
static int small_is_definite(int n, double *matrix, double *slack)
{
    double L[SMALL_COVARIANCE][SMALL_COVARIANCE], D[SMALL_COVARIANCE], LD[SMALL_COVARIANCE];
    for (int i = 0; i < n && i < SMALL_COVARIANCE; i++) {
        D[i] = matrix[i * n + i] + slack[i];
        for (int j = 0; j < i; j++) {
            LD[j] = matrix[i * n + j];
            for (int k = 0; k < j; k++)
                LD[j] -= LD[k] * L[j][k];
            L[i][j] = LD[j] / D[j];
            D[i] -= LD[j] * L[i][j];
        }
        if (!(D[i] > 0.0))
            return 0;
    }
    return 1;
}

ZORO_API zoro_status zoro_check_covariance(int n, double *matrix, void *work)
{
    double *slack = work, largest = 0.0;
    int diagonal = 1;

    if (!zoro_all_finite((size_t)n * n, matrix))
        return ZORO_NOT_FINITE;

    /* Each variance may be off by single-precision rounding of its own size, and by a little of
     * the largest. A tolerance from the largest alone would pass anything in a small state. */
    for (int i = 0; i < n; i++)
        largest = matrix[i * n + i] > largest ? matrix[i * n + i] : largest;
    const double relative = 1.2e-7 * (2.0 + sqrt(n)), absolute = 5e-11 * largest;
    for (int i = 0; i < n; i++) {
        if (matrix[i * n + i] < -absolute)
            return ZORO_NOT_SEMIDEFINITE;
        slack[i] = relative * fabs(matrix[i * n + i]) + absolute;
    }

    for (int i = 1; i < n; i++)
        for (int j = 0; j < i; j++) {
            double *below = matrix + i * n + j, *above = matrix + j * n + i;
            if (*below != *above) {
                if (fabs(*below - *above) > sqrt(slack[i]) * sqrt(slack[j]))
                    return ZORO_NOT_SYMMETRIC;
                *below = *above = 0.5 * *below + 0.5 * *above;
            }
            diagonal &= *below == 0.0;
        }
    if (diagonal)
        return ZORO_OK;
    const int definite =
        (n <= SMALL_COVARIANCE ? small_is_definite : is_definite)(n, matrix, slack);
    return definite ? ZORO_OK : ZORO_NOT_SEMIDEFINITE;
}
