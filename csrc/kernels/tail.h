/* The last one or two states, where they would start a vector of their own. Part of vector.h.
 *
 * By symmetry their rows of F P F' need only the other states' columns of U = P F'. What is left
 * is a small corner, which is computed along the rows of F instead. That spares U a whole column
 * of mostly empty vectors.
 */

#define LONGEST_TAIL (LANES > 2 ? 2 : 1) /* beyond that the corner costs more than is spared */
#define TAIL(n) ((n) > LANES && (n) % LANES <= LONGEST_TAIL ? (n) % LANES : 0)

/* Row `state` of F, copied to `room`. Returns where it starts there. */
INLINE const double *V(tail_row)(const int nx, int nu, const struct blasfeo_dmat *BAt, int state,
                                 const double *K, double *room)
{
    const double *column = BAt->pA + ZORO_COLUMN_AT(BAt, state);
    double *f = room + nu;
#if ZORO_PANEL % 4 == 0
    for (int r = 0; r < nu + nx; r += 4)
        __builtin_memcpy(room + r, column + ZORO_ROW_AT(r, ZORO_STRIDE(BAt)), 4 * sizeof(double));
#else
    for (int r = 0; r < nu + nx; r++)
        room[r] = column[ZORO_ROW_AT(r, ZORO_STRIDE(BAt))];
#endif
    for (int u = 0; u < nu; u++) {
        const double b = room[u];
        int i = 0;
        if (!K) {
            f[nx - 1] += 0.0 * b; /* a NaN in B must show */
            continue;
        }
        for (; i + LANES <= nx; i += LANES)
            STORE(f + i, FMA(SPLAT(-b), LOAD(K + u * nx + i), LOAD(f + i)));
        for (; i < nx; i++)
            f[i] -= b * K[u * nx + i];
    }
    return f;
}

/* corner = Q + f P f' for `count` rows f. As H + H', where H takes the blocks of P below the
 * diagonal and half of those on it, which are valid on both sides. */
INLINE void V(tail_corner)(const int nx, const int count, const double *const f[], const double *P,
                           const double *Q, double *corner, ptrdiff_t ld)
{
    const int whole = nx / LANES * LANES;
    const ptrdiff_t ldp = zoro_pad(nx, LANES);
    double H[LONGEST_TAIL][LONGEST_TAIL];

    for (int a = 0; a < count; a++) {
        vec products[LONGEST_TAIL];
        EACH(b, LONGEST_TAIL)
            products[b] = SPLAT(0.0);
        for (int j = 0; j < whole; j += LANES) {
            vec sum[2] = {SPLAT(0.0), SPLAT(0.0)};
            EACH(r, LANES)
                sum[r % 2] = FMA(SPLAT(f[a][j + r]), LOAD(P + (j + r) * ldp + j), sum[r % 2]);
            sum[0] = SPLAT(0.5) * (sum[0] + sum[1]);
            sum[1] = SPLAT(0.0);
            for (int i = j + LANES; i < whole; i += LANES)
                EACH(r, LANES)
                    sum[r % 2] = FMA(SPLAT(f[a][i + r]), LOAD(P + (i + r) * ldp + j), sum[r % 2]);
            for (int i = whole; i < nx; i++)
                sum[1] = FMA(SPLAT(f[a][i]), LOAD(P + i * ldp + j), sum[1]);
            EACH(b, LONGEST_TAIL)
                if (b < count)
                    products[b] = FMA(sum[0] + sum[1], LOAD(f[b] + j), products[b]);
        }
        EACH(b, LONGEST_TAIL)
            if (b < count) {
                H[a][b] = SUM(products[b]);
                for (int i = whole; i < nx; i++)
                    for (int j = whole; j <= i; j++)
                        H[a][b] += (i == j ? 0.5 : 1.0) * f[a][i] * f[b][j] * P[i * ldp + j];
            }
    }
    for (int a = 0; a < count; a++)
        for (int b = 0; b <= a; b++)
            corner[a * ld + b] = corner[b * ld + a] = Q[a * ld + b] + (H[a][b] + H[b][a]);
}
