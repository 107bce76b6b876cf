/* Matrix products in register tiles, for any size. Part of vector.h.
 *
 * The left factor is only ever broadcast, one entry at a time. So it may be transposed, or a
 * symmetric matrix of which one triangle exists, at no cost.
 */

#define TILE_ROWS(vectors) (ACCUMULATORS / (vectors) < 8 ? ACCUMULATORS / (vectors) : 8)

/* sum += a b' for a column of `rows` entries, `apart` from each other, and a row of vectors. */
INLINE void V(outer)(const int rows, const int vectors, const double *a, ptrdiff_t apart,
                     const double *b, vec *sum)
{
    vec right[TILE_VECTORS];
    EACH(v, vectors)
        right[v] = LOAD(b + v * LANES);
    EACH(r, rows) {
        const vec left = SPLAT(a[r * apart]);
        EACH(v, vectors)
            sum[r * vectors + v] = FMA(left, right[v], sum[r * vectors + v]);
    }
}

/* The tile of D whose corner is (i, j). A symmetric A is read along its rows up to the diagonal,
 * and down its columns from there. */
INLINE void V(tile)(const int rows, const int vectors, const zoro_product *p, int symmetric, int i,
                    int j)
{
    const ptrdiff_t lda = p->A_row, step = p->A_column, ldb = p->ldb, ldd = p->ldd;
    double *d = p->D + i * ldd + j;
    const double *a = p->A + i * lda, *b = p->B + j;
    vec sum[ACCUMULATORS];

    /* The tube outgrows the caches, so ask for the tile's lines well before they are written. */
    EACH(r, rows)
        EACH(v, vectors)
            if (v * LANES % 8 == 0 && !symmetric)
                __builtin_prefetch(d + r * ldd + v * LANES, 1);
    if (p->C) {
        const double *c = p->C + i * p->ldc + j;
        EACH(r, rows)
            EACH(v, vectors)
                sum[r * vectors + v] = LOAD(c + r * p->ldc + v * LANES);
    } else {
        EACH(s, rows * vectors)
            sum[s] = SPLAT(0.0);
    }
    for (int k = symmetric ? i : p->depth; k > 0; k--, a += step, b += ldb)
        V(outer)(rows, vectors, a, lda, b, sum);
    if (symmetric) {
        EACH(k, rows) {
            V(outer)(k, vectors, a + k * lda, 1, b, sum);
            V(outer)(rows - k, vectors, a + k * lda + k, lda, b, sum + k * vectors);
            b += ldb;
        }
        a += rows * lda;
        for (int k = p->depth - i - rows; k > 0; k--, a += lda, b += ldb)
            V(outer)(rows, vectors, a, 1, b, sum);
    }
    EACH(r, rows)
        EACH(v, vectors)
            STORE(d + r * ldd + v * LANES, sum[r * vectors + v]);
}

#define TILE_CASE(rows, vectors)                                                                   \
    case 8 * (vectors) + (rows) - 9:                                                               \
        if ((vectors) <= TILE_VECTORS && (rows) <= TILE_ROWS(vectors))                             \
            V(tile)(rows, vectors, p, symmetric, i, j);                                            \
        break;
/* clang-format off */
#define TILE_CASES(vectors)                                                                        \
    TILE_CASE(1, vectors) TILE_CASE(2, vectors) TILE_CASE(3, vectors) TILE_CASE(4, vectors)        \
    TILE_CASE(5, vectors) TILE_CASE(6, vectors) TILE_CASE(7, vectors) TILE_CASE(8, vectors)
/* clang-format on */

/* The next share of `left` items when at most `most` go at a time. The last two shares are
 * evened out, because a thin tile cannot hide the latency of its multiplications. */
INLINE int V(share)(int left, int most)
{
    return left <= most ? left : left < 2 * most ? (left + 1) / 2 : most;
}

/* `symmetric`: A is. `lower`: only the lower triangle of D is wanted. */
static TARGET void V(product)(const zoro_product *p, int symmetric, int lower)
{
    static const int most_rows[] = {0, TILE_ROWS(1), TILE_ROWS(2), TILE_ROWS(3), TILE_ROWS(4)};
    for (int j = 0, width; j < p->n; j += width * LANES) {
        width = V(share)((p->n - j + LANES - 1) / LANES, TILE_VECTORS);
        for (int i = lower ? j : 0, rows; i < p->m; i += rows) {
            rows = V(share)(p->m - i, most_rows[width]);
            const int vectors = lower ? zoro_min(width, (i + rows - j + LANES - 1) / LANES) : width;
            switch (8 * vectors + rows - 9) {
                TILE_CASES(1) TILE_CASES(2) TILE_CASES(3) TILE_CASES(4)
            }
        }
    }
}

static TARGET void V(multiply)(const zoro_product *product, int lower, zoro_scratch *scratch)
{
    (void)scratch;
    V(product)(product, 0, lower);
}

static TARGET void V(congruence)(int n, int m, const double *S, ptrdiff_t lds, const double *Z,
                                 const double *Q, double *out, double *U, zoro_scratch *scratch)
{
    const ptrdiff_t ld = zoro_pad(m, LANES);
    const zoro_product half = {n, m, n, S, lds, 1, Z, ld, NULL, 0, U, ld};
    const zoro_product whole = {m, m, n, Z, 1, ld, U, ld, Q, ld, out, ld};
    (void)scratch;
    V(product)(&half, 1, 0);
    V(product)(&whole, 0, 1);
}

#undef TILE_ROWS
#undef TILE_CASE
#undef TILE_CASES
