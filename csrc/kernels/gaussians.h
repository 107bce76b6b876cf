/* The squared exponential between two sets of points. Part of vector.h. */

/* exp(x) - 1 at x / 64 by its series, and then at the double six times over. Keeping the one
 * apart keeps the error at that of one rounding, and needs no instruction on a double's bits. */
INLINE void V(exponentials)(double *values)
{
    static const double series[] = {1.0 / 362880, 1.0 / 40320, 1.0 / 5040, 1.0 / 720, 1.0 / 120,
                                    1.0 / 24,     1.0 / 6,     1.0 / 2,    1.0};
    vec x[4], e[4];
    EACH(v, 4) {
        x[v] = MAX_OR_SECOND(SPLAT(-ZORO_FAR / 64), MUL(LOAD(values + v * LANES), SPLAT(-0x1p-6)));
        e[v] = SPLAT(series[0]);
    }
    EACH(i, 8)
        EACH(v, 4)
            e[v] = FMA(e[v], x[v], SPLAT(series[i + 1]));
    EACH(v, 4)
        e[v] = MUL(e[v], x[v]);
    EACH(i, 6)
        EACH(v, 4)
            e[v] = FMA(e[v], e[v], ADD(e[v], e[v]));
    EACH(v, 4)
        STORE(values + v * LANES, ADD(e[v], SPLAT(1.0)));
}

static TARGET void V(gaussians)(int count, int depth, const double *centres, const double *points,
                                ptrdiff_t ld, double *out)
{
    for (int i = 0; i < count; i++, centres += depth)
        for (int j = 0; j < ld; j += LANES) {
            vec square = SPLAT(0.0);
            ROLLED(int d = 0; d < depth; d++) {
                const vec apart = ADD(SPLAT(centres[d]), NEGATE(LOAD(points + d * ld + j)));
                square = FMA(apart, apart, square);
            }
            STORE(out + i * ld + j, square);
        }
    for (ptrdiff_t at = 0; at < count * ld; at += 4 * LANES)
        V(exponentials)(out + at);
}
