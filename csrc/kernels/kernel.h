/* The table of dense operations that each instruction set fills.
 *
 * Matrices are row-major. A "padded" one has its rows a whole number of vectors apart; the
 * padding holds junk that never reaches a result. Of a symmetric matrix only the lower triangle
 * is valid, and for P and Q the rest of each whole vector that crosses the diagonal.
 *
 * P alone is kept in strips: its first `lanes` columns row after row, then the next ones from the
 * diagonal down, and so on. That is about half of a square, and no stride depends on the size.
 */
#ifndef ZORO_KERNEL_H
#define ZORO_KERNEL_H

#include <float.h>

#include "../include/zoro/base.h"
#include "../support/arena.h"

#define ZORO_MAX_LANES 8
#define ZORO_FAR 40.0 /* exp(-ZORO_FAR) is lost beside 1 */

/* Entry (r, c) of a BLASFEO matrix M is pA[ZORO_ROW_AT(r, ZORO_STRIDE(M)) + ZORO_COLUMN_AT(M, c)].
 */
#if defined(MF_PANELMAJ) && !defined(LA_EXTERNAL_BLAS_WRAPPER)
#define ZORO_PANEL D_PS
#define ZORO_STRIDE(M) ((M)->cn)
#define ZORO_COLUMN_AT(M, c) ((c) * D_PS)
#else
#define ZORO_PANEL 1
#define ZORO_STRIDE(M) 1
#define ZORO_COLUMN_AT(M, c) ((c) * (M)->m)
#endif
#define ZORO_ROW_AT(r, stride)                                                                     \
    (((r) & -ZORO_PANEL) * (ptrdiff_t)(stride) + ((r) & (ZORO_PANEL - 1)))

/* Chosen columns of a BLASFEO matrix. `offset` repeats its last entry to a whole vector. */
typedef struct {
    const double *base;
    const int *offset;
    int stride, count;
} zoro_columns;

static inline double zoro_column_entry(const zoro_columns *columns, int r, int c)
{
    return columns->base[columns->offset[c] + ZORO_ROW_AT(r, columns->stride)];
}

/* Where entry (i, j) of an (n, n) matrix in strips lies. Row i must reach the strip of column j. */
static inline ptrdiff_t zoro_strip_at(ptrdiff_t n, int lanes, ptrdiff_t i, int j)
{
    const ptrdiff_t first = j & -lanes;
    return first * n - first * (first + lanes) / 2 + i * lanes + (j - first);
}

/* What the hot loop needs of one stage. */
typedef struct {
    int nx, nu, nx_next; /* nx_next is 0 at the last stage */
    int states;
    const int *diagonal; /* where the tightened states' variances lie in P */
    const struct blasfeo_dmat *BAt;
    zoro_columns controls, general;  /* gradients with respect to (u, x) */
    size_t P_at, K_at, Q_at, row_at; /* where the stage's part of each array starts */
} zoro_view;

typedef struct {
    double *Z, *U;                 /* (n + 4)(n + 16) each, for the largest nu + nx or rows n */
    double *tail;                  /* two rows of [B A], each 4 longer */
    struct blasfeo_dmat matrix[7]; /* for the BLASFEO kernel alone */
    const double *held_P, *held_Q; /* what it has packed already */
} zoro_scratch;

/* The arrays of one pass over the horizon. A mask is 0 where all stages share a matrix. */
typedef struct {
    double *P, *variance;
    const double *K, *Q; /* K is NULL for zero */
    size_t K_mask, Q_mask;
} zoro_sweep;

/* One stage's part of them. */
typedef struct {
    const double *P, *K, *Q;
    double *P_next, *variance;
} zoro_operands;

static inline const double *zoro_gain_of(const zoro_sweep *sweep, const zoro_view *view)
{
    return sweep->K && view->nx_next ? sweep->K + (view->K_at & sweep->K_mask) : NULL;
}

static inline zoro_operands zoro_operands_of(const zoro_sweep *sweep, const zoro_view *view)
{
    return (zoro_operands){sweep->P + view->P_at, zoro_gain_of(sweep, view),
                           sweep->Q + (view->Q_at & sweep->Q_mask), sweep->P + view[1].P_at,
                           sweep->variance + view->row_at};
}

/* For each stage from `view` up to `end`: variance = j P j' for its rows, with a vector to spare,
 * and P_next = F P F' + Q for F = A - B K. A non-finite A or B always shows on P_next's diagonal.
 * The stages have the same nu, and the last of the horizon comes alone. The view at `end` is read
 * too, for where P_next goes and for what to fetch ahead. */
typedef void (*zoro_steps)(const zoro_view *view, const zoro_view *end, const zoro_sweep *sweep,
                           zoro_scratch *scratch);

/* Arrays over all rows, padded to a whole vector. */
typedef struct {
    const double *gamma[2], *extra[2];
    double *active[2]; /* 1 where the side is tightened and finite, else 0 */
    double *nominal[2];
    double *overlap; /* by how much the bounds may cross */
    double *backoff[2], *bound[2];
} zoro_sides;

/* D = C + A B. A has any strides; B, C and D have room for a whole last vector. C may be NULL. */
typedef struct {
    int m, n, depth;
    const double *A;
    ptrdiff_t A_row, A_column;
    const double *B;
    ptrdiff_t ldb;
    const double *C;
    ptrdiff_t ldc;
    double *D;
    ptrdiff_t ldd;
} zoro_product;

/* S X = Y, for a semidefinite S (n, n) and Y (n, width). With S = L D L', Y becomes L^-1 Y, and Z
 * gets D^-1 times that. S is read on and above its diagonal and ruined, and `factors` is work space
 * of its size. All are padded. */
typedef struct {
    int n, width;
    double *S, *factors, *Y, *Z, *X;
} zoro_system;

/* The entry of D^-1 for a pivot that is left of a whole diagonal entry. An equation is left out if
 * the earlier ones tell all but a rounding of it, or if the inverse could overflow. */
static inline double zoro_pivot_scale(double pivot, double whole)
{
    return pivot <= 1e-13 * fabs(whole) + DBL_MIN ? 0.0 : 1.0 / pivot;
}

/* What a tile knows of A when it is compiled: nothing, that A_row is 1, or that it is symmetric. */
typedef enum { ZORO_STRIDED, ZORO_TRANSPOSED, ZORO_SYMMETRIC } zoro_layout;

typedef struct {
    const char *name;
    int lanes;
    int uses_blasfeo;
    int (*available)(void);
    zoro_steps (*steps_for)(const zoro_view *view);
    /* Variances to standard deviations, in place; rounding below zero counts as zero. */
    void (*roots)(int count, double *values);
    /* Backoffs and tightened bounds. Nonzero if any row crossed or is not finite. */
    int (*tighten)(int count, const double *deviation, const zoro_sides *sides);
    /* out = Q + Z' S Z and U = S Z, for S (n, n) and Z (n, m). All but S are padded; Q may be
     * NULL, or `out` itself. */
    void (*congruence)(int n, int m, const double *S, ptrdiff_t lds, const double *Z,
                       const double *Q, double *out, double *U, zoro_scratch *scratch);
    /* With `lower`, D need only be right on and below its diagonal. */
    void (*multiply)(const zoro_product *product, int lower, zoro_scratch *scratch);
    /* Of (m, n) into a padded matrix with three rows to spare. It reads three entries too far. */
    void (*transpose)(int m, int n, const double *from, ptrdiff_t from_ld, double *to);
    void (*solve)(const zoro_system *system);
    /* out[i][j] = exp(-|centre i - point j|^2), to a rounding of 1. Centres are rows, and points
     * the columns of a padded matrix. `out` is padded alike, and has four vectors to spare. */
    void (*gaussians)(int count, int depth, const double *centres, const double *points,
                      ptrdiff_t ld, double *out);
} zoro_kernel;

/* The distance between padded rows, at most n + 15. Long rows lie an odd number of cache lines
 * apart, or a column would crowd into a few of the cache's sets. */
static inline int zoro_pad(int n, int lanes)
{
    return n > 44 && lanes > 1 ? ((n + 7) & -8) | 8 : (n + lanes - 1) & -lanes;
}

/* One row of `tighten`. Returns whether it is in order. */
static inline int zoro_tighten_row(int row, double deviation, const zoro_sides *s)
{
    for (int side = 0; side < 2; side++)
        s->backoff[side][row] =
            s->active[side][row] * (s->gamma[side][row] * deviation + s->extra[side][row]);
    s->bound[0][row] = s->nominal[0][row] + s->backoff[0][row];
    s->bound[1][row] = s->nominal[1][row] - s->backoff[1][row];
    return s->bound[0][row] - s->bound[1][row] <= s->overlap[row];
}

/* The extension shows these, so that the tests can check the very code that was installed. */
#pragma GCC visibility push(default)
#if defined(__GNUC__) && defined(__x86_64__)
#define ZORO_HAS_X86
#if !defined(ZORO_ONLY_NX) || ZORO_ONLY_NX > 4 /* else it is never chosen, and slow to compile */
#define ZORO_HAS_AVX512
ZORO_API const zoro_kernel *zoro_avx512_kernel(void);
#endif
ZORO_API const zoro_kernel *zoro_avx2_kernel(void);
#elif defined(__GNUC__) && defined(__aarch64__)
#define ZORO_HAS_NEON
ZORO_API const zoro_kernel *zoro_neon_kernel(void);
#endif
ZORO_API const zoro_kernel *zoro_blasfeo_kernel(void);
#pragma GCC visibility pop

/* By name, or for a NULL name the one that suits nx states. NULL if it cannot run here. */
ZORO_API const zoro_kernel *zoro_find_kernel(const char *name, int nx);

#endif
