/* The step for sizes of which a whole row fits into a tile. `n` is a constant after inlining, so
 * every stride is one too and the tiles need no set-up. Unlike in unrolled.h the loops over the
 * depth stay, or the code would outgrow the processor's cache of decoded instructions.
 * Part of vector.h, for eight lanes.
 */

#define ROLLED _Pragma("GCC unroll 1")

/* Rows of U = P F' that lie within one block of P. The block on the diagonal is whole, so P is
 * read along its rows to the end of that block, and down its columns from there. */
INLINE void V(block_of_U)(const int n, const int first, const int rows, const double *P,
                          const double *Ft, double *U)
{
    const int vectors = VECTORS(n), ld = vectors * LANES;
    const int edge = zoro_min(n, (first / LANES + 1) * LANES);
    vec sum[ACCUMULATORS];

    EACH(s, rows * vectors)
        sum[s] = SPLAT(0.0);
    ROLLED for (int k = 0; k < edge; k++)
        V(outer)(rows, vectors, P + first * ld + k, ld, Ft + k * ld, sum);
    ROLLED for (int k = edge; k < n; k++)
        V(outer)(rows, vectors, P + k * ld + first, 1, Ft + k * ld, sum);
    EACH(s, rows * vectors)
        STORE(U + first * ld + s * LANES, sum[s]);
}

/* Rows of Q + F U, each as far as the vector that crosses the diagonal. */
INLINE void V(block_of_P)(const int n, const int first, const int rows, const double *Ft,
                          const double *U, const double *Q, double *P_next)
{
    const int ld = VECTORS(n) * LANES;
    vec sum[2 * LANES][TILE_VECTORS];
#define EACH_WANTED                                                                                \
    EACH(r, rows)                                                                                  \
        EACH(v, TILE_VECTORS)                                                                      \
            if (v * LANES <= first + r)
    EACH_WANTED
    {
        __builtin_prefetch(P_next + (first + r) * ld + v * LANES, 1);
        sum[r][v] = LOAD(Q + (first + r) * ld + v * LANES);
    }
    ROLLED for (int k = 0; k < n; k++) EACH_WANTED sum[r][v] =
        FMA(SPLAT(Ft[k * ld + first + r]), LOAD(U + k * ld + v * LANES), sum[r][v]);
    EACH_WANTED
    STORE(P_next + (first + r) * ld + v * LANES, sum[r][v]);
#undef EACH_WANTED
}

INLINE void V(blocked_step)(const int n, const zoro_view *view, const double *P, const double *K,
                            const double *Q, double *P_next, double *variance,
                            zoro_scratch *scratch)
{
    V(all_variances)(view, P, K, variance, scratch);
    if (!view->nx_next)
        return;

    const int nu = view->nu, ld = VECTORS(n) * LANES, rows = VECTORS(n) < 4 ? LANES : LANES / 2;
    const struct blasfeo_dmat BAt = *view->BAt;
    double *Z = scratch->Z, *Ft = Z + nu * ld, *U = scratch->U;

    for (int r = 0; r < nu + n; r += 4)
        EACH(v, VECTORS(n))
            V(gather_next)(&BAt, r, v * LANES, nu + n, n, Z + r * ld, ld);
    if (K)
        V(apply_gain)(view, K, Z, n);
    else
        V(poison)(nu, Z, ld);
    const int tiles = (n + rows - 1) / rows, last_tiles = tiles - 3 * LANES / rows;
    EACH(t, tiles)
        V(block_of_U)(n, t * rows, zoro_min(rows, n - t * rows), P, Ft, U);
    FROM_MEMORY;
    /* Each call takes as many rows as fill the accumulators. */
    V(block_of_P)(n, 0, zoro_min(n, 2 * LANES), Ft, U, Q, P_next);
    if (n > 2 * LANES)
        V(block_of_P)(n, 2 * LANES, zoro_min(LANES, n - 2 * LANES), Ft, U, Q, P_next);
    EACH(t, last_tiles)
        V(block_of_P)(n, 3 * LANES + t * rows, zoro_min(rows, n - 3 * LANES - t * rows), Ft, U, Q,
                      P_next);
}

#undef ROLLED
