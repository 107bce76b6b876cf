/* The step for small nx, where loops and calls would cost more than the arithmetic. `n` is a
 * constant after inlining, so all of this becomes straight-line code. Part of vector.h. */

#define VECTORS(n) (((n) + LANES - 1) / LANES)
#define LOWER(P, ld, i, k) (P)[(i) > (k) ? (i) * (ld) + (k) : (k) * (ld) + (i)]

/* j = (rows of x) - K' (rows of u), from one vector's worth of gathered columns. */
INLINE void V(close_loop)(const int n, int nu, const double *K, const double *Z, const int ld, vec *j)
{
    EACH(i, n) j[i] = LOAD(Z + (nu + i) * ld);
    if (K)
        for (int u = 0; u < nu; u++) {
            const vec input = -LOAD(Z + u * ld);
            EACH(i, n) j[i] = FMA(SPLAT(K[u * n + i]), input, j[i]);
        }
}

/* One constraint per lane. */
INLINE void V(small_variances)(const int n, int nu, const zoro_columns *rows, const double *P,
                               const double *K, double *variance, double *Z)
{
    const int ld = VECTORS(n) * LANES;
    for (int first = 0; first < rows->count; first += LANES) {
        vec j[SMALL], diagonal = SPLAT(0.0), rest = SPLAT(0.0);
        for (int r = K ? 0 : nu & -4; r < nu + n; r += 4)
            V(gather_chosen)(rows, r, first, nu + n, Z + r * LANES, LANES);
        V(close_loop)(n, nu, K, Z, LANES, j);
        EACH(i, n) {
            diagonal = FMA(SPLAT(P[i * ld + i]) * j[i], j[i], diagonal);
            if (i > 0) {
                vec sum = SPLAT(P[i * ld]) * j[0];
                EACH(k, n) if (0 < k && k < i) sum = FMA(SPLAT(P[i * ld + k]), j[k], sum);
                rest = FMA(sum, j[i], rest);
            }
        }
        STORE(variance + first, FMA(SPLAT(2.0), rest, diagonal));
    }
}

/* out = P Ft if Q is NULL; else the lower triangle of out = Q + Ft' U. */
INLINE void V(small_product)(const int n, const double *left, const double *right, const double *Q,
                             const int second, double *out)
{
    const int vectors = VECTORS(n), ld = vectors * LANES;
    const int most = ACCUMULATORS / vectors, tiles = (n + most - 1) / most;
    const int rows = (n + tiles - 1) / tiles;
#define WANTED (t * rows + r < n && (!second || v * LANES <= t * rows + r))
    EACH(t, tiles) {
        vec sum[ACCUMULATORS];
        EACH(r, rows) EACH(v, vectors) sum[r * vectors + v] =
            second && WANTED ? LOAD(Q + (t * rows + r) * ld + v * LANES) : SPLAT(0.0);
        EACH(k, n) EACH(r, rows) EACH(v, vectors) if (WANTED) {
            const int i = t * rows + r;
            const vec a = SPLAT(second ? left[k * ld + i] : LOWER(left, ld, i, k));
            sum[r * vectors + v] = FMA(a, LOAD(right + k * ld + v * LANES), sum[r * vectors + v]);
        }
        EACH(r, rows) EACH(v, vectors) if (WANTED)
            STORE(out + (t * rows + r) * ld + v * LANES, sum[r * vectors + v]);
    }
#undef WANTED
}

INLINE void V(small_step)(const int n, const zoro_view *view, const double *P, const double *K,
                          const double *Q, double *P_next, double *variance, zoro_scratch *scratch)
{
    const int nu = view->nu, ld = VECTORS(n) * LANES;
    double *Z = scratch->Z, *U = scratch->U;

    if (view->nx_next) {
        double *Ft = Z + nu * ld;
        for (int r = 0; r < nu + n; r += 4)
            EACH(v, VECTORS(n)) V(gather_next)(view->BAt, r, v * LANES, nu + n, n, Z + r * ld, ld);
        if (K)
            EACH(v, VECTORS(n)) {
                vec f[SMALL];
                V(close_loop)(n, nu, K, Z + v * LANES, ld, f);
                EACH(i, n) STORE(Ft + i * ld + v * LANES, f[i]);
            }
        else
            V(poison)(nu, Z, ld);
        FROM_MEMORY;
        V(small_product)(n, P, Ft, NULL, 0, U);
        FROM_MEMORY;
        V(small_product)(n, Ft, U, Q, 1, P_next);
    }
    for (int group = 0; group < 2; group++) {
        const zoro_columns *rows = group ? &view->general : &view->controls;
        V(small_variances)(n, nu, rows, P, K, variance, Z);
        if (!group)
            variance = V(state_variances)(view, P, variance + rows->count);
    }
}

#undef VECTORS
#undef LOWER
