/* The last one or two states, where they would start a vector of their own. Part of vector.h.
 *
 * By symmetry their rows of F P F' need only the other states' columns of U = P F'. What is left
 * is a small corner, which is computed along the rows of F instead. That spares U a whole column
 * of mostly empty vectors.
 */

#define LONGEST_TAIL 2 /* beyond that the corner costs more than is spared */
#define TAIL(n) ((n) % LANES <= LONGEST_TAIL ? (n) % LANES : 0)

/* Rows r to r + 3 of one column, where `height` rows exist, to the same places in `to`. */
INLINE void V(copy_four)(const struct blasfeo_dmat *M, int r, int column, int height, double *to)
{
    const double *top = M->pA + ZORO_COLUMN_AT(M, column);
#if ZORO_PANEL % 4 == 0
    (void)height;
    __builtin_memcpy(to + r, top + ZORO_ROW_AT(r, ZORO_STRIDE(M)), 4 * sizeof(double));
#else
    for (int i = r; i < r + 4 && i < height; i++)
        to[i] = top[ZORO_ROW_AT(i, ZORO_STRIDE(M))];
#endif
}

/* Turns a row of [B A] into that of [B F]. */
INLINE void V(tail_gain)(const int nx, int nu, const double *K, double *row)
{
    double *f = row + nu;
    int i = 0;
    for (; i + LANES <= nx; i += LANES) {
        vec sum = LOAD(f + i);
        ROLLED(int u = 0; u < nu; u++)
            sum = FMA(SPLAT(-row[u]), LOAD(K + u * nx + i), sum);
        STORE(f + i, sum);
    }
    for (; i < nx; i++) {
        double sum = f[i];
        ROLLED(int u = 0; u < nu; u++)
            sum -= row[u] * K[u * nx + i];
        f[i] = sum;
    }
}

/* corner = Q + f P f' for `count` rows f. As H + H', where H takes the blocks of P below the
 * diagonal and half of those on it, which are valid on both sides. */
INLINE void V(tail_corner)(const int nx, const int count, const double *const f[], const double *P,
                           const double *Q, ptrdiff_t ldq, double *corner)
{
    const int whole = nx & -LANES;
    double H[LONGEST_TAIL][LONGEST_TAIL];

    EACH(a, count) {
        const double *row = P;
        vec products[LONGEST_TAIL];
        EACH(b, count)
            products[b] = SPLAT(0.0);
        for (int j = 0; j < whole; j += LANES) {
            vec on[2] = {SPLAT(0.0), SPLAT(0.0)}, below[2] = {SPLAT(0.0), SPLAT(0.0)};
            EACH(r, LANES)
                on[r % 2] = FMA(SPLAT(f[a][j + r]), LOAD(row + r * LANES), on[r % 2]);
            row += LANES * LANES;
            for (int i = j + LANES; i < whole; i += LANES, row += LANES * LANES)
                EACH(r, LANES)
                    below[r % 2] = FMA(SPLAT(f[a][i + r]), LOAD(row + r * LANES), below[r % 2]);
            for (int i = whole; i < nx; i++, row += LANES)
                below[0] = FMA(SPLAT(f[a][i]), LOAD(row), below[0]);
            const vec sum = FMA(SPLAT(0.5), ADD(on[0], on[1]), ADD(below[0], below[1]));
            EACH(b, count)
                products[b] = FMA(sum, LOAD(f[b] + j), products[b]);
        }
        EACH(b, count) {
            double rest = 0.0;
            for (int i = 0; i < nx - whole; i++)
                for (int j = 0; j <= i; j++)
                    rest += (i == j ? 0.5 : 1.0) * f[a][whole + i] * f[b][whole + j] *
                            row[i * LANES + j];
            H[a][b] = SUM(products[b]) + rest;
        }
    }
    EACH(a, count)
        EACH(b, a + 1)
            corner[a * LANES + b] = corner[b * LANES + a] = Q[a * ldq + b] + (H[a][b] + H[b][a]);
}
