/* Matrix products in register tiles, for any size. Part of vector.h.
 *
 * The left factor is only ever broadcast, one entry at a time. So it may be transposed, or a
 * symmetric matrix of which one triangle exists, at no cost.
 */

#define TILE_ROWS(vectors) (ACCUMULATORS / (vectors) < 8 ? ACCUMULATORS / (vectors) : 8)

/* sum += a b' for a column of entries, `apart` from each other, and a row of vectors, `b_apart`. */
INLINE void V(outer)(const int rows, const int vectors, const double *a, ptrdiff_t apart,
                     const double *b, ptrdiff_t b_apart, vec *sum)
{
    vec right[TILE_VECTORS];
    EACH(v, vectors)
        right[v] = LOAD(b + v * b_apart);
    EACH(r, rows) {
        const vec left = SPLAT(a[r * apart]);
        EACH(v, vectors) {
            sum[r * vectors + v] = FMA(left, right[v], sum[r * vectors + v]);
            IN_REGISTER(sum[r * vectors + v]);
        }
        IN_ORDER;
    }
}

/* The tile of D whose corner is (i, j). A symmetric A is read along its rows up to the diagonal,
 * and down its columns from there. */
INLINE void V(tile)(const int rows, const int vectors, const zoro_layout left,
                    const zoro_product *p, int i, int j)
{
    const int symmetric = left == ZORO_SYMMETRIC;
    const ptrdiff_t lda = left == ZORO_TRANSPOSED ? 1 : p->A_row;
    const ptrdiff_t step = symmetric ? 1 : p->A_column, ldb = p->ldb, ldd = p->ldd;
    double *d = p->D + i * ldd + j;
    const double *a = p->A + i * lda, *b = p->B + j;
    vec sum[ACCUMULATORS];

    /* The tube outgrows the caches, so ask for the tile's lines well before they are written. */
    EACH(r, rows)
        EACH(v, vectors)
            if (v * LANES % 8 == 0 && !symmetric)
                __builtin_prefetch(d + r * ldd + v * LANES, 1);
    if (!symmetric && p->C) {
        const double *c = p->C + i * p->ldc + j;
        EACH(r, rows)
            EACH(v, vectors)
                sum[r * vectors + v] = LOAD(c + r * p->ldc + v * LANES);
    } else {
        EACH(s, rows * vectors)
            sum[s] = SPLAT(0.0);
    }
    for (int k = symmetric ? i : p->depth; k > 0; k--, a += step, b += ldb)
        V(outer)(rows, vectors, a, lda, b, LANES, sum);
    if (symmetric) {
        EACH(k, rows) {
            V(outer)(k, vectors, a + k * lda, 1, b, LANES, sum);
            V(outer)(rows - k, vectors, a + k * lda + k, lda, b, LANES, sum + k * vectors);
            b += ldb;
        }
        a += rows * lda;
        for (int k = p->depth - i - rows; k > 0; k--, a += lda, b += ldb)
            V(outer)(rows, vectors, a, 1, b, LANES, sum);
    }
    EACH(r, rows)
        EACH(v, vectors)
            STORE(d + r * ldd + v * LANES, sum[r * vectors + v]);
}

/* Each tile is a function. Inlined into one, they would share a set-up as long as a small tile. */
#define DEFINE_TILE(rows, vectors, left)                                                           \
    SIZED(tile_##rows##_##vectors##_##left, (const zoro_product *p, int i, int j), (p, i, j))      \
    {                                                                                              \
        if (vectors <= TILE_VECTORS && rows <= TILE_ROWS(vectors))                                 \
            V(tile)(rows, vectors, ZORO_##left, p, i, j);                                          \
    }
#define LIST_TILE(rows, vectors, left) V(tile_##rows##_##vectors##_##left),
/* clang-format off */
#define TILES_OF_WIDTH(X, vectors, left)                                                           \
    X(1, vectors, left) X(2, vectors, left) X(3, vectors, left) X(4, vectors, left)                \
    X(5, vectors, left) X(6, vectors, left) X(7, vectors, left) X(8, vectors, left)
#define TILES_FOR(X, left)                                                                         \
    TILES_OF_WIDTH(X, 1, left) TILES_OF_WIDTH(X, 2, left)                                          \
    TILES_OF_WIDTH(X, 3, left) TILES_OF_WIDTH(X, 4, left)
#define TILES(X) TILES_FOR(X, STRIDED) TILES_FOR(X, TRANSPOSED) TILES_FOR(X, SYMMETRIC)
/* clang-format on */
TILES(DEFINE_TILE)
static void (*const V(tiles)[])(const zoro_product *, int, int) = {TILES(LIST_TILE)};

/* The next share of `left` items when at most `most` go at a time. The last three shares are
 * evened out: a thin tile cannot hide the latency of its multiplications, and equal tiles run the
 * same code. */
INLINE int V(share)(int left, int most)
{
    if (left <= most)
        return left;
    return left <= 2 * most ? (left + 1) / 2 : left < 3 * most ? (left + 2) / 3 : most;
}

static const int V(most_rows)[] = {0, TILE_ROWS(1), TILE_ROWS(2), TILE_ROWS(3), TILE_ROWS(4)};
#define TILE(left, rows, vectors) V(tiles)[32 * (left) + 8 * ((vectors) - 1) + (rows) - 1]

OUTLINE void V(all_tiles)(const zoro_product *p, zoro_layout left, int lower)
{
    for (int j = 0, width; j < p->n; j += width * LANES) {
        width = V(share)((p->n - j + LANES - 1) / LANES, TILE_VECTORS);
        for (int i = lower ? j : 0, rows; i < p->m; i += rows) {
            /* On the diagonal, tiles that end where a vector does waste the least. */
            const int diagonal = lower && i - j + LANES < width * LANES;
            rows = diagonal ? zoro_min(LANES, p->m - i) : V(share)(p->m - i, V(most_rows)[width]);
            const int vectors = lower ? zoro_min(width, (i + rows - j + LANES - 1) / LANES) : width;
            TILE(left, rows, vectors)(p, i, j);
        }
    }
}

/* A symmetric A has no C. `lower`: only the lower triangle of D is wanted. Where one tile covers
 * D, the loops over the tiles would take as long as the arithmetic. */
INLINE void V(product)(const zoro_product *p, zoro_layout left, int lower)
{
    const unsigned vectors = VECTORS((unsigned)p->n);
    if (vectors - 1 < TILE_VECTORS && p->m - 1u < (unsigned)V(most_rows)[vectors])
        TILE(left, p->m, vectors)(p, 0, 0);
    else
        V(all_tiles)(p, left, lower);
}

static TARGET void V(multiply)(const zoro_product *product, int lower, zoro_scratch *scratch)
{
    (void)scratch;
    V(product)(product, product->A_row == 1 ? ZORO_TRANSPOSED : ZORO_STRIDED, lower);
}

static TARGET void V(congruence)(int n, int m, const double *S, ptrdiff_t lds, const double *Z,
                                 const double *Q, double *out, double *U, zoro_scratch *scratch)
{
    const ptrdiff_t ld = zoro_pad(m, LANES);
    const zoro_product half = {n, m, n, S, lds, 1, Z, ld, NULL, 0, U, ld};
    const zoro_product whole = {m, m, n, Z, 1, ld, U, ld, Q, ld, out, ld};
    (void)scratch;
    V(product)(&half, ZORO_SYMMETRIC, 0);
    V(product)(&whole, ZORO_TRANSPOSED, 1);
}

#undef TILE_ROWS
#undef DEFINE_TILE
#undef LIST_TILE
#undef TILES_OF_WIDTH
#undef TILES_FOR
#undef TILES
#undef TILE
