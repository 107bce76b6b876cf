/* The vector kernel, written once. Each instruction set's file defines the macros that are
 * undefined at the bottom, V(transpose) and V(available), and then includes this.
 *
 * A step gathers F' = (A - B K)' from acados's panels into rows, then forms U = P F' and the lower
 * triangle of Q + F U: 1.5 nx^3 multiplications, and no transposition besides the gathering.
 */

#define OUTLINE static __attribute__((noinline)) TARGET
#define VECTORS(n) (((n) + LANES - 1) / LANES)
#if ZORO_GUARD
/* A sanitizer sees the same accesses in one copy of the code, which builds sooner. */
#define INLINE static TARGET
#define EACH(i, count) for (int i = 0; i < (count); i++)
#elif defined(__clang__)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(i, count) _Pragma("clang loop unroll(full)") for (int i = 0; i < (count); i++)
#else
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(i, count) _Pragma("GCC unroll 24") for (int i = 0; i < (count); i++)
#endif
/* Broadcasts from memory are free, from registers they are not: keep stores from being forwarded.
 */
#define FROM_MEMORY __asm__("" ::: "memory")

#include "tiles.h"

/* Rows r to r + 3 of LANES columns, where `height` rows exist. */
INLINE void V(gather)(const double *const top[LANES], const int stride[LANES], int r, int height,
                      double *to, ptrdiff_t ld)
{
#if ZORO_PANEL % 4 == 0
    const double *column[LANES];
    vec row[4];
    (void)height;
    EACH(c, LANES)
        column[c] = top[c] + ZORO_ROW_AT(r, stride[c]);
    V(transpose)(column, row);
    EACH(i, 4)
        STORE(to + i * ld, row[i]);
#else
    for (int i = 0; i < 4 && r + i < height; i++)
        EACH(c, LANES)
            to[i * ld + c] = top[c][ZORO_ROW_AT(r + i, stride[c])];
#endif
}

/* Of the columns from `first` on. Lanes past `width` repeat the last one. */
INLINE void V(gather_next)(const struct blasfeo_dmat *M, int r, int first, int height, int width,
                           double *to, ptrdiff_t ld)
{
    const double *top[LANES];
    int stride[LANES];
    EACH(c, LANES) {
        top[c] = M->pA + ZORO_COLUMN_AT(M, (ptrdiff_t)zoro_min(first + c, width - 1));
        stride[c] = ZORO_STRIDE(M);
    }
    V(gather)(top, stride, r, height, to + first, ld);
}

/* The first `width` columns. Whole vectors have a loop of their own, with constant offsets. */
OUTLINE void V(gather_all)(const struct blasfeo_dmat *M, int height, int width, double *to,
                           ptrdiff_t ld)
{
    const struct blasfeo_dmat matrix = *M;
    const int whole = width & -LANES;
    for (int r = 0; r < height; r += 4) {
        struct blasfeo_dmat part = matrix;
        for (int c = 0; c < whole; c += LANES, part.pA += ZORO_COLUMN_AT(M, LANES))
            V(gather_next)(&part, r, 0, height, LANES, to + r * ld + c, ld);
    }
    for (int r = 0; whole < width && r < height; r += 4)
        V(gather_next)(&matrix, r, whole, height, width, to + r * ld, ld);
}

INLINE void V(gather_chosen)(const zoro_columns *columns, int r, int first, int height, double *to,
                             ptrdiff_t ld)
{
    const double *top[LANES];
    int stride[LANES];
    EACH(c, LANES) {
        top[c] = columns->base + columns->offset[first + c];
        stride[c] = columns->stride;
    }
    V(gather)(top, stride, r, height, to, ld);
}

/* Without a gain B is not used, but a NaN in it must still show: add 0 B' to F's first column. */
INLINE void V(poison)(int nu, double *Z, const int ld)
{
    for (int c = 0; c < ld; c += LANES) {
        vec f = LOAD(Z + nu * ld + c);
        for (int u = 0; u < nu; u++)
            f = FMA(SPLAT(0.0), LOAD(Z + u * ld + c), f);
        STORE(Z + nu * ld + c, f);
    }
}

INLINE double *V(state_variances)(const zoro_view *view, const double *P, double *variance)
{
    const int count = view->states, *diagonal = view->diagonal;
    for (int r = 0; r < count; r++)
        variance[r] = P[diagonal[r]];
    return variance + count;
}

#include "tail.h"

/* (rows of x) -= K' (rows of u), in place. */
static TARGET void V(apply_gain)(const zoro_view *view, const double *K, double *Z, int width)
{
    const int ld = zoro_pad(width, LANES);
    double *X = Z + view->nu * ld;
    const zoro_product product = {view->nx, width, view->nu, K, 1, view->nx, Z, ld, X, ld, X, ld};
    for (double *z = Z; z < X; z += LANES)
        STORE(z, -LOAD(z));
    V(product)(&product, 0, 0);
}

static TARGET void V(variances)(const zoro_view *view, const zoro_columns *rows, const double *P,
                                const double *K, double *variance, zoro_scratch *scratch)
{
    const int nx = view->nx, nu = view->nu, ld = zoro_pad(rows->count, LANES);
    double *Z = scratch->Z, *Jt = Z + nu * ld, *U = scratch->U;
    const zoro_product product = {nx,   rows->count, nx, P, zoro_pad(nx, LANES), 1, Jt, ld,
                                  NULL, 0,           U,  ld};
    for (int r = 0; r < nu + nx; r += 4)
        for (int c = 0; c < rows->count; c += LANES)
            V(gather_chosen)(rows, r, c, nu + nx, Z + r * ld + c, ld);
    if (K)
        V(apply_gain)(view, K, Z, rows->count);
    V(product)(&product, 1, 0);
    for (int c = 0; c < rows->count; c += LANES) {
        vec sum = SPLAT(0.0);
        for (int i = 0; i < nx; i++)
            sum = FMA(LOAD(Jt + i * ld + c), LOAD(U + i * ld + c), sum);
        STORE(variance + c, sum);
    }
}

static TARGET void V(advance)(const zoro_view *view, const double *P, const double *K,
                              const double *Q, double *P_next, zoro_scratch *scratch)
{
    const struct blasfeo_dmat BAt = *view->BAt;
    const int nx = view->nx, nu = view->nu, tail = TAIL(view->nx_next), body = view->nx_next - tail;
    const ptrdiff_t ld = zoro_pad(body, LANES), ldp = zoro_pad(nx, LANES);
    const ptrdiff_t ldq = zoro_pad(view->nx_next, LANES);
    double *Z = scratch->Z, *Ft = Z + nu * ld, *U = scratch->U;
    const double *f[LONGEST_TAIL] = {NULL};

    V(gather_all)(&BAt, nu + nx, body, Z, ld);
    for (int a = 0; a < tail; a++)
        f[a] = V(tail_row)(nx, nu, &BAt, body + a, K, scratch->tail + a * (nu + nx + 4));
    if (K)
        V(apply_gain)(view, K, Z, body);
    else
        V(poison)(nu, Z, ld);

    /* One tile's width of U at a time, so that it is used up while still in the first cache. */
    for (int j = 0, step; j < body; j += step) {
        step = LANES * V(share)((body - j + LANES - 1) / LANES, TILE_VECTORS);
        const int n = zoro_min(step, body - j);
        const ptrdiff_t diagonal = j * (ldq + 1), bottom = body * ldq + j;
        V(product)(&(zoro_product){nx, n, nx, P, ldp, 1, Ft + j, ld, NULL, 0, U, step}, 1, 0);
        V(product)(&(zoro_product){body - j, n, nx, Ft + j, 1, ld, U, step, Q + diagonal, ldq,
                                   P_next + diagonal, ldq},
                   0, 1);
        if (tail)
            V(product)(&(zoro_product){tail, n, nx, f[0], nu + nx + 4, 1, U, step, Q + bottom, ldq,
                                       P_next + bottom, ldq},
                       0, 0);
    }
    if (tail)
        V(tail_corner)(nx, tail, f, P, Q + body * (ldq + 1), P_next + body * (ldq + 1), ldq);
}

OUTLINE void V(all_variances)(const zoro_view *view, const double *P, const double *K,
                              double *variance, zoro_scratch *scratch)
{
    if (K && view->controls.count)
        V(variances)(view, &view->controls, P, K, variance, scratch);
    else
        for (int r = 0; r < view->controls.count; r++)
            variance[r] = 0.0;
    variance = V(state_variances)(view, P, variance + view->controls.count);
    if (view->general.count)
        V(variances)(view, &view->general, P, K, variance, scratch);
}

static TARGET void V(step)(const zoro_view *view, const double *P, const double *K, const double *Q,
                           double *P_next, double *variance, zoro_scratch *scratch)
{
    V(all_variances)(view, P, K, variance, scratch);
    if (view->nx_next)
        V(advance)(view, P, K, Q, P_next, scratch);
}

#include "sizes.h"

static TARGET void V(roots)(int count, double *values)
{
    for (int i = 0; i < count; i += LANES) {
        const vec value = LOAD(values + i);
        /* 0 * value keeps minus infinity from passing for zero. */
        STORE(values + i, FMA(SPLAT(0.0), value, SQRT(MAX_OR_SECOND(SPLAT(0.0), value))));
    }
}

static TARGET int V(tighten)(int count, const double *deviation, const zoro_sides *sides)
{
    const zoro_sides s = *sides;
    int trouble = 0;
    for (int i = 0; i < count; i += LANES) {
        vec backoff[2];
        EACH(side, 2) {
            backoff[side] =
                LOAD(s.active[side] + i) *
                (LOAD(s.gamma[side] + i) * LOAD(deviation + i) + LOAD(s.extra[side] + i));
            STORE(s.backoff[side] + i, backoff[side]);
        }
        const vec lower = LOAD(s.nominal[0] + i) + backoff[0];
        const vec upper = LOAD(s.nominal[1] + i) - backoff[1];
        STORE(s.bound[0] + i, lower);
        STORE(s.bound[1] + i, upper);
        trouble |= ANY_NOT_LE(lower - upper, LOAD(s.overlap + i));
    }
    return trouble;
}

ZORO_API const zoro_kernel *KERNEL(void)
{
    static const zoro_kernel kernel = {
        .name = NAME,
        .lanes = LANES,
        .available = V(available),
        .step_for = V(step_for),
        .roots = V(roots),
        .tighten = V(tighten),
        .congruence = V(congruence),
        .multiply = V(multiply),
    };
    return &kernel;
}

#undef INLINE
#undef OUTLINE
#undef VECTORS
#undef EACH
#undef FROM_MEMORY
#undef TAIL
#undef LONGEST_TAIL

#undef KERNEL /* the function that returns the table */
#undef V      /* prefixes a name, so that all kernels fit into one translation unit */
#undef NAME
#undef TARGET /* the function attribute that enables the instructions */
#undef LANES
#undef ACCUMULATORS /* registers that a tile may fill */
#undef TILE_VECTORS /* the widest tile, at most 4 */
#undef vec
#undef LOAD
#undef STORE
#undef SPLAT
#undef FMA /* a * b + c */
#undef SUM /* of the lanes */
#undef SQRT
#undef MAX_OR_SECOND /* the larger; NaN if the second is */
#undef ANY_NOT_LE
