/* Transposition, and the solution of a symmetric system by rows. Part of vector.h. */

static TARGET void V(transpose_rows)(int m, int n, const double *from, ptrdiff_t from_ld,
                                     double *to)
{
    const ptrdiff_t ld = zoro_pad(m, LANES);
    for (int i = 0; i < m; i += LANES) {
        const double *source[LANES];
        EACH(c, LANES)
            source[c] = from + zoro_min(i + c, m - 1) * from_ld;
        for (int j = 0; j < n; j += 4) {
            vec row[4];
            V(transpose)(source, row);
            EACH(r, 4)
                STORE(to + (j + r) * ld + i, row[r]);
            EACH(c, LANES)
                source[c] += 4;
        }
    }
}

/* to = from + the sum of `count` rows, each times its factor. The rows are taken in the order in
 * which they were finished, so that only the last one is waited for. */
typedef struct {
    int count;
    const double *factor, *row;
    ptrdiff_t factor_step, row_step;
} V(terms);

INLINE void V(add_vectors)(const int vectors, V(terms) t, const double *from, double *to)
{
    vec sum[3];
    EACH(v, vectors)
        sum[v] = LOAD(from + v * LANES);
    ROLLED(; t.count > 0; t.count--, t.factor += t.factor_step, t.row += t.row_step) {
        const vec factor = SPLAT(*t.factor);
        EACH(v, vectors)
            sum[v] = FMA(factor, LOAD(t.row + v * LANES), sum[v]);
    }
    EACH(v, vectors)
        STORE(to + v * LANES, sum[v]);
}

INLINE void V(add_rows)(int length, V(terms) terms, const double *from, double *to)
{
    int j = 0;
    for (; j + 2 * LANES < length; j += 3 * LANES, terms.row += 3 * LANES)
        V(add_vectors)(3, terms, from + j, to + j);
    if (j + LANES < length)
        V(add_vectors)(2, terms, from + j, to + j);
    else if (j < length)
        V(add_vectors)(1, terms, from + j, to + j);
}

INLINE void V(scale_row)(int length, double scale, const double *from, double *to)
{
    ROLLED(int j = 0; j < length; j += LANES)
        STORE(to + j, MUL(SPLAT(scale), LOAD(from + j)));
}

static TARGET void V(solve)(const zoro_system *system)
{
    const zoro_system s = *system;
    const ptrdiff_t lds = zoro_pad(s.n, LANES), ld = zoro_pad(s.width, LANES);

    for (int i = 0; i < s.n; i++) {
        const int first = i & -LANES;
        double *S = s.S + i * lds, *Y = s.Y + i * ld;
        const double whole = S[i];
        V(add_rows)(s.n - first, (V(terms)){i, s.factors + i, s.S + first, lds, lds}, S + first,
                    S + first);
        const double scale = zoro_pivot_scale(S[i], whole);
        V(scale_row)(s.n - first, -scale, S + first, s.factors + i * lds + first);
        V(add_rows)(s.width, (V(terms)){i, s.factors + i, s.Y, lds, ld}, Y, Y);
        V(scale_row)(s.width, scale, Y, s.Z + i * ld);
        for (int j = 0; j < s.width; j += 8) /* X has left the caches, unlike the rest */
            __builtin_prefetch(s.X + i * ld + j, 1);
    }
    for (int last = s.n - 1, i = last; i >= 0; i--)
        V(add_rows)(s.width,
                    (V(terms)){last - i, s.factors + i * lds + last, s.X + last * ld, -1, -ld},
                    s.Z + i * ld, s.X + i * ld);
}
