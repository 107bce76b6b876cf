/* The step for small nx, where loops and calls would cost more than the arithmetic. `n` is a
 * constant after inlining, so all of this becomes straight-line code. Part of vector.h. */

#define LOWER(P, ld, i, k) (P)[(i) > (k) ? (i) * (ld) + (k) : (k) * (ld) + (i)]

/* j = (rows of x) - K' (rows of u), from one vector's worth of gathered columns. */
INLINE void V(close_loop)(const int n, int nu, const double *K, const double *Z, const int ld,
                          vec *j)
{
    EACH(i, n)
        j[i] = LOAD(Z + (nu + i) * ld);
    if (K)
        for (int u = 0; u < nu; u++) {
            const vec input = -LOAD(Z + u * ld);
            EACH(i, n)
                j[i] = FMA(SPLAT(K[u * n + i]), input, j[i]);
        }
}

/* The same in place, for all columns. */
INLINE void V(small_gain)(const int n, int nu, const double *K, double *Z, const int ld)
{
    if (K)
        EACH(v, ld / LANES) {
            vec f[SMALL];
            V(close_loop)(n, nu, K, Z + v * LANES, ld, f);
            EACH(i, n)
                STORE(Z + (nu + i) * ld + v * LANES, f[i]);
        }
    else
        V(poison)(nu, Z, ld);
    FROM_MEMORY;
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
                EACH(k, n)
                    if (0 < k && k < i)
                        sum = FMA(SPLAT(P[i * ld + k]), j[k], sum);
                rest = FMA(sum, j[i], rest);
            }
        }
        STORE(variance + first, FMA(SPLAT(2.0), rest, diagonal));
    }
}

/* out = P Ft, or if `second` the lower triangle of Q + F U; the first `body` columns of either. */
INLINE void V(small_product)(const int n, const int body, const double *left,
                             const double *const tail[], const double *right, const double *Q,
                             const int second, double *out)
{
    const int vectors = VECTORS(body), ld = vectors * LANES;
    const int ldp = VECTORS(n) * LANES, most = ACCUMULATORS / vectors;
    const int tiles = (n + most - 1) / most, rows = (n + tiles - 1) / tiles;
#define WANTED (t * rows + r < n && (!second || v * LANES <= t * rows + r))
    EACH(t, tiles) {
        vec sum[ACCUMULATORS];
        EACH(r, rows)
            EACH(v, vectors)
                sum[r * vectors + v] =
                    second && WANTED ? LOAD(Q + (t * rows + r) * ldp + v * LANES) : SPLAT(0.0);
        EACH(k, n)
            EACH(r, rows)
                EACH(v, vectors)
                    if (WANTED) {
                        const int i = t * rows + r;
                        const vec a = SPLAT(!second    ? LOWER(left, ldp, i, k)
                                            : i < body ? left[k * ld + i]
                                                       : tail[i - body][k]);
                        sum[r * vectors + v] =
                            FMA(a, LOAD(right + k * ld + v * LANES), sum[r * vectors + v]);
                    }
        EACH(r, rows)
            EACH(v, vectors)
                if (WANTED)
                    STORE(out + (t * rows + r) * (second ? ldp : ld) + v * LANES,
                          sum[r * vectors + v]);
        FROM_MEMORY;
    }
#undef WANTED
}

INLINE void V(small_advance)(const int n, const zoro_view *view, const double *P, const double *K,
                             const double *Q, double *P_next, zoro_scratch *scratch)
{
    const int nu = view->nu, body = n - TAIL(n), ld = VECTORS(body) * LANES;
    const int ldp = VECTORS(n) * LANES, corner = body * (ldp + 1);
    const struct blasfeo_dmat BAt = *view->BAt;
    double *Z = scratch->Z, *Ft = Z + nu * ld, *U = scratch->U;
    const double *tail[LONGEST_TAIL];

    EACH(a, n - body)
        tail[a] = V(tail_row)(n, nu, &BAt, body + a, K, scratch->tail + a * (nu + n + 4));
    for (int r = 0; r < nu + n; r += 4)
        EACH(v, VECTORS(body))
            V(gather_next)(&BAt, r, v * LANES, nu + n, body, Z + r * ld, ld);
    V(small_gain)(n, nu, K, Z, ld);
    V(small_product)(n, body, P, tail, Ft, NULL, 0, U);
    V(small_product)(n, body, Ft, tail, U, Q, 1, P_next);
    if (TAIL(n))
        V(tail_corner)(n, TAIL(n), tail, P, Q + corner, P_next + corner, ldp);
}

INLINE void V(small_step)(const int n, const zoro_view *view, const double *P, const double *K,
                          const double *Q, double *P_next, double *variance, zoro_scratch *scratch)
{
    if (view->nx_next)
        V(small_advance)(n, view, P, K, Q, P_next, scratch);
    for (int group = 0; group < 2; group++) {
        const zoro_columns *rows = group ? &view->general : &view->controls;
        V(small_variances)(n, view->nu, rows, P, K, variance, scratch->Z);
        if (!group)
            variance = V(state_variances)(view, P, variance + rows->count);
    }
}

/* Where the general constraints fit into the lanes that F' leaves empty. U = P [F' J'] then holds
 * P j' at no cost, and a variance is its product with j. */
INLINE void V(shared_step)(const int n, const zoro_view *view, const double *P, const double *K,
                           const double *Q, double *P_next, double *variance, zoro_scratch *scratch)
{
    const int nu = view->nu, ld = VECTORS(n) * LANES, last = ld - LANES;
    const struct blasfeo_dmat BAt = *view->BAt;
    double *Z = scratch->Z, *Ft = Z + nu * ld, *U = scratch->U;
    const double *top[LANES];
    int stride[LANES];
    vec sum = SPLAT(0.0);

    if (view->controls.count)
        V(small_variances)(n, nu, &view->controls, P, K, variance, Z);
    variance = V(state_variances)(view, P, variance + view->controls.count);

    EACH(c, LANES) {
        const int state = last + c < n;
        top[c] = state ? BAt.pA + ZORO_COLUMN_AT(&BAt, last + c)
                       : view->general.base + view->general.offset[last + c - n];
        stride[c] = state ? ZORO_STRIDE(&BAt) : view->general.stride;
    }
    for (int r = 0; r < nu + n; r += 4) {
        EACH(v, last / LANES)
            V(gather_next)(&BAt, r, v * LANES, nu + n, n, Z + r * ld, ld);
        V(gather)(top, stride, r, nu + n, Z + r * ld + last, ld);
    }
    V(small_gain)(n, nu, K, Z, ld);
    V(small_product)(n, n, P, NULL, Ft, NULL, 0, U);
    V(small_product)(n, n, Ft, NULL, U, Q, 1, P_next);
    EACH(i, n)
        sum = FMA(LOAD(Ft + i * ld + last), LOAD(U + i * ld + last), sum);
    STORE(U + last, sum);
    EACH(c, ld - n)
        variance[c] = U[n + c];
}

#undef LOWER
