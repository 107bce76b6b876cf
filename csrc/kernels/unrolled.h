/* The step for small nx, where loops and calls would cost more than the arithmetic. `n` is a
 * constant after inlining, so all of this becomes straight-line code. Part of vector.h. */

#define AT(i, j) zoro_strip_at(n, LANES, i, j)
#define EITHER(i, j) ((i) / LANES >= (j) / LANES ? AT(i, j) : AT(j, i)) /* whichever is stored */
/* Row a of the tail lies behind the gathered rows, which spill by up to three. */
#define TAIL_AT(Z, a) ((Z) + (nu + n + 3) * (ld + (a)))

/* j = (rows of x) - K' (rows of u), from one vector's worth of gathered columns. */
INLINE void V(close_loop)(const int n, int nu, const double *K, const double *Z, vec *j)
{
    EACH(i, n)
        j[i] = LOAD(Z + (nu + i) * LANES);
    if (K)
        ROLLED(int u = 0; u < nu; u++)
            EACH(i, n)
                j[i] = FMA(SPLAT(K[u * n + i]), NEGATE(LOAD(Z + u * LANES)), j[i]);
}

/* The same in place, for rows of several vectors. */
INLINE void V(small_gain)(const int n, const int vectors, int nu, const double *K, double *Z)
{
    const int ld = vectors * LANES, most = ACCUMULATORS / vectors;
    const int tiles = (n + most - 1) / most, even = (n + tiles - 1) / tiles;
    EACH(t, tiles) {
        const int rows = zoro_min(even, n - t * even);
        double *x = Z + (nu + t * even) * ld;
        vec f[ACCUMULATORS];
        EACH(s, rows * vectors)
            f[s] = LOAD(x + s * LANES);
        ROLLED(ptrdiff_t u = 0; u < nu; u++)
            EACH(r, rows)
                EACH(v, vectors)
                    f[r * vectors + v] =
                        FMA(SPLAT(K[u * n + t * even + r]), NEGATE(LOAD(Z + u * ld + v * LANES)),
                            f[r * vectors + v]);
        EACH(s, rows * vectors)
            STORE(x + s * LANES, f[s]);
    }
}

/* One constraint per lane. */
INLINE void V(small_variances)(const int n, int nu, const zoro_columns *rows, const double *P,
                               const double *K, double *variance, double *Z)
{
    for (int first = 0; first < rows->count; first += LANES) {
        vec j[SMALL], diagonal = SPLAT(0.0), rest = SPLAT(0.0);
        ROLLED(int r = K ? 0 : nu & -4; r < nu + n; r += 4)
            V(gather_chosen)(rows, r, first, nu + n, Z + r * LANES, LANES);
        V(close_loop)(n, nu, K, Z, j);
        EACH(i, n) {
            diagonal = FMA(MUL(SPLAT(P[AT(i, i)]), j[i]), j[i], diagonal);
            if (i > 0) {
                vec sum = MUL(SPLAT(P[AT(i, 0)]), j[0]);
                EACH(k, n)
                    if (0 < k && k < i)
                        sum = FMA(SPLAT(P[AT(i, k)]), j[k], sum);
                rest = FMA(sum, j[i], rest);
            }
        }
        STORE(variance + first, FMA(SPLAT(2.0), rest, diagonal));
    }
}

/* The variances of the controls and, with two groups, of the general constraints. */
INLINE void V(small_rows)(const int n, int groups, const zoro_view *view, const zoro_sweep *sweep,
                          double *Z)
{
    double *variance = sweep->variance + view->row_at;
    ROLLED(int group = 0; group < groups; group++) {
        V(small_variances)(n, view->nu, group ? &view->general : &view->controls,
                           sweep->P + view->P_at, zoro_gain_of(sweep, view), variance, Z);
        variance += view->controls.count + view->states;
    }
}

/* U = P F', for rows of F' of that many vectors. */
INLINE void V(small_U)(const int n, const int vectors, const double *P, const double *Ft, vec *U)
{
    const int ld = vectors * LANES, most = ACCUMULATORS / vectors;
    const int tiles = (n + most - 1) / most, even = (n + tiles - 1) / tiles;
    EACH(t, tiles) {
        const int rows = zoro_min(even, n - t * even);
        vec sum[ACCUMULATORS];
        EACH(k, n) {
            FROM_MEMORY;
            EACH(r, rows)
                EACH(v, vectors) {
                    const vec a = SPLAT(P[EITHER(t * even + r, k)]),
                              b = LOAD(Ft + k * ld + v * LANES);
                    if (k)
                        sum[r * vectors + v] = FMA(a, b, sum[r * vectors + v]);
                    else
                        sum[r * vectors + v] = MUL(a, b);
                }
        }
        EACH(s, rows * vectors)
            U[t * even * vectors + s] = sum[s];
        /* GCC would keep all of U in registers, and spill the next tiles' sums instead. */
        if (n * vectors > ACCUMULATORS)
            __asm__("" ::"r"(U) : "memory");
    }
}

/* The first `body` columns of the lower triangle of Q + F U, in that many rows from `first` on. */
INLINE void V(small_P)(const int n, const int body, const int first, const int rows,
                       const double *Ft, const double *const tail[], const vec *U, const double *Q,
                       double *P_next)
{
    const int vectors = VECTORS(body), ld = vectors * LANES, ldq = VECTORS(n) * LANES;
    vec sum[SMALL][SMALL / 4];
#define EACH_WANTED()                                                                              \
    EACH(r, rows)                                                                                  \
        EACH(v, vectors)                                                                           \
            if (v * LANES <= first + r)
    EACH_WANTED()
        sum[r][v] = LOAD(Q + (first + r) * ldq + v * LANES);
    EACH(k, n) {
        EACH_WANTED()
            sum[r][v] =
                FMA(SPLAT(first + r < body ? Ft[k * ld + first + r] : tail[first + r - body][k]),
                    U[k * vectors + v], sum[r][v]);
        IN_ORDER;
    }
    EACH_WANTED()
        STORE(P_next + AT(first + r, v * LANES), sum[r][v]);
#undef EACH_WANTED
    FROM_MEMORY;
}

/* Without a gain B is not used, but a NaN in it must still show in F. */
INLINE void V(small_poison)(const int n, const int vectors, const int count, ptrdiff_t nu,
                            double *Z)
{
    const int ld = vectors * LANES;
    double *last = Z + (nu + n - 1) * ld;
    vec f[SMALL / 4];
    EACH(v, vectors)
        f[v] = LOAD(last + v * LANES);
    ROLLED(ptrdiff_t u = 0; u < nu; u++) {
        EACH(v, vectors)
            f[v] = FMA(SPLAT(0.0), LOAD(Z + u * ld + v * LANES), f[v]);
        EACH(a, count)
            f[0] = FMA(SPLAT(0.0), SPLAT(TAIL_AT(Z, a)[u]), f[0]);
    }
    EACH(v, vectors)
        STORE(last + v * LANES, f[v]);
}

/* Fills Z with the rows of [B F]', and behind them with the tail's `count` rows of [B F]. With
 * `shared`, the general constraints' gradients take the lanes that F' leaves empty. */
INLINE void V(small_gather)(const int n, const int count, const int shared, ptrdiff_t nu,
                            const zoro_view *view, const double *K, double *Z)
{
    const int body = n - count, vectors = VECTORS(body), ld = vectors * LANES, last = ld - LANES;
    const int height = (int)nu + n;
    const struct blasfeo_dmat BAt = *view->BAt;
    const double *top[LANES];
    int stride[LANES];

    EACH(c, LANES) {
        const int state = !shared || last + c < n;
        top[c] = state ? BAt.pA + ZORO_COLUMN_AT(&BAt, zoro_min(last + c, body - 1))
                       : view->general.base + view->general.offset[last + c - n];
        stride[c] = state ? ZORO_STRIDE(&BAt) : view->general.stride;
    }
    ROLLED(int r = 0; r < height; r += 4) {
        EACH(a, count)
            V(copy_four)(&BAt, r, body + a, height, TAIL_AT(Z, a));
        EACH(v, vectors - 1)
            V(gather_next)(&BAt, r, v * LANES, height, body, Z + r * ld + v * LANES, ld);
        V(gather)(top, stride, r, height, Z + r * ld + last, ld);
    }
    if (K) {
        V(small_gain)(n, vectors, (int)nu, K, Z);
        EACH(a, count)
            V(tail_gain)(n, (int)nu, K, TAIL_AT(Z, a));
    } else {
        V(small_poison)(n, vectors, count, nu, Z);
    }
    FROM_MEMORY;
}

typedef void (*V(rows_function))(int groups, const zoro_view *, const zoro_sweep *, double *Z);

/* Each turn gathers for the stage after the one that it multiplies, since the way from acados's
 * panels to F' is a long chain of waits. With `shared`, U = P [F' J'] holds P j' at no cost, and
 * a variance is its product with j. */
INLINE void V(small_steps)(const int n, const int shared, V(rows_function) rows,
                           const zoro_view *next, const zoro_view *end, const zoro_sweep *sweep,
                           zoro_scratch *scratch)
{
    const int count = n > LANES && !shared ? TAIL(n) : 0, body = n - count;
    const int vectors = VECTORS(body), ld = vectors * LANES, ldq = VECTORS(n) * LANES;
    /* Where the triangle has too many sums for one tile, its last four rows make a second. */
    const int upper = n * vectors - ld * (vectors - 1) / 2 <= ACCUMULATORS ? n : n - 4;
    const ptrdiff_t nu = next->nu;
    const zoro_view *const first = next;
    const double *P = sweep->P + first->P_at;
    double *coming = scratch->Z, *Z = scratch->U;

    if (!first->nx_next) {
        rows(2, first, sweep, Z);
        V(state_variances)(first, P, sweep->variance + first->row_at + first->controls.count);
        return;
    }
    for (; next != end + 1; next++) {
        double *const gathered = coming;
        coming = Z;
        Z = gathered;
        if (next != end)
            V(small_gather)(n, count, shared, nu, next,
                            sweep->K ? sweep->K + (next->K_at & sweep->K_mask) : NULL, coming);
        if (next == first)
            continue;

        const zoro_view *view = next - 1;
        const double *Ft = Z + nu * ld, *Q = sweep->Q + (view->Q_at & sweep->Q_mask);
        const double *const tail[] = {TAIL_AT(Z, 0) + nu, TAIL_AT(Z, 1) + nu};
        double *P_next = sweep->P + next->P_at, general[LANES];
        vec U[SMALL * SMALL / 4], sum = SPLAT(0.0);
        if (count)
            V(tail_corner)(n, count, tail, P, Q + body * (ldq + 1), ldq, P_next + AT(body, body));
        V(small_U)(n, vectors, P, Ft, U);
        EACH(i, shared * n)
            sum = FMA(LOAD(Ft + (i + 1) * ld - LANES), U[(i + 1) * vectors - 1], sum);
        STORE(general, sum);
        FROM_MEMORY;
        V(small_P)(n, body, 0, upper, Ft, tail, U, Q, P_next);
        if (upper < n)
            V(small_P)(n, body, upper, 4, Ft, tail, U, Q, P_next);

        /* In the order of the rows, since each group's vectors spill into the next. */
        if (__builtin_expect(view->controls.count | (shared ? 0 : view->general.count), 0))
            rows(2 - shared, view, sweep, Z);
        double *variance = sweep->variance + view->row_at + view->controls.count;
        V(state_variances)(view, P, variance);
        EACH(c, shared * (ld - n))
            variance[view->states + c] = general[n % LANES + c];
        P = P_next;
    }
}

#undef TAIL_AT
#undef AT
#undef EITHER
