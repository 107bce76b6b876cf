/* The step for any size. Part of vector.h.
 *
 * F' is gathered into strips, like P. A panel of up to three of them is multiplied by P, and that
 * part of U is used up while it is still in the first cache. A tile is LANES rows of a panel, so
 * every stride in its loop is a constant.
 */

#define PANEL 3 /* strips */
#define PANEL_ROW (PANEL * LANES)

#ifndef ZORO_STRIPS_TYPES /* an embedded solver has several kernels in one translation unit */
#define ZORO_STRIPS_TYPES
typedef struct {
    ptrdiff_t nx, nx_next;
    ptrdiff_t first;      /* the panel's first column */
    ptrdiff_t apart, ldq; /* from one strip of F' to the next; from one row of Q to the next */
    const double *P, *Ft, *Q, *tail[LONGEST_TAIL];
    double *U, *P_next;
    const char *ahead; /* walks through the next stage's [B A]', which is fetched meanwhile */
    ptrdiff_t pace;
} zoro_panel;

/* One factor of a tile: how far it is to the next row or vector, and to the next term. */
typedef struct {
    const double *at;
    ptrdiff_t apart, step;
} zoro_factor;
#endif

/* In one turn of a tile's loop. Any more, and a step would outgrow the cache of decoded
 * instructions. `large` marks the tiles of the sizes that have no step of their own. */
#define TERMS(large) (LANES == 8 ? 1 : (large) ? 4 : 2)
/* A thin tile cannot hide the latency of its multiplications, so its terms take turns on sums. */
#define SETS(size) ((size) <= 3 ? 4 : (size) <= 6 ? 2 : 1)

/* A stair also sums the first vector of the block of rows that lies `above` doubles earlier. */
INLINE void V(add_terms)(const int terms, const int rows, const int vectors, const int stair,
                         ptrdiff_t above, zoro_factor *a, zoro_factor *b, vec *sum)
{
    EACH(k, terms) {
        const double *left = a->at + k * a->step, *right = b->at + k * b->step;
        vec *set = sum + k % SETS(rows * vectors) * rows * vectors;
#ifdef FULL_TERM
        if (rows == LANES && vectors == PANEL) {
            FULL_TERM(left, a->apart, right, b->apart, set);
            continue;
        }
#endif
        V(outer)(rows, vectors, left, a->apart, right, b->apart, set);
        if (stair)
            V(outer)(LANES, 1, left - above, 1, right, 0, sum + rows * vectors);
    }
    a->at += terms * a->step;
    b->at += terms * b->step;
}

/* With `fetch`, each turn also asks for a line of the next stage. */
INLINE void V(add_many)(ptrdiff_t count, const int rows, const int vectors, const int stair,
                        const int large, const int fetch, zoro_panel *p, zoro_factor *a,
                        zoro_factor *b, vec *sum)
{
    const int terms = zoro_max(TERMS(large), SETS(rows * vectors));
    const double *end = b->at + (count & -terms) * b->step;
    const ptrdiff_t above = p->apart, pace = p->pace;
    const char *ahead = p->ahead;
    ROLLED(; b->at != end; ahead += fetch * pace) {
        if (fetch)
            __builtin_prefetch(ahead);
        V(add_terms)(terms, rows, vectors, stair, above, a, b, sum);
    }
    ROLLED(count &= terms - 1; count; count--)
        V(add_terms)(1, rows, vectors, stair, above, a, b, sum);
    p->ahead = ahead;
}

INLINE void V(clear_sets)(const int size, vec *sum)
{
    const int count = SETS(size) * size;
    EACH(s, count)
        sum[s] = SPLAT(0.0);
}

INLINE vec V(join_sets)(const int size, const vec *sum)
{
    if (SETS(size) == 1)
        return sum[0];
    if (SETS(size) == 2)
        return ADD(sum[0], sum[size]);
    return ADD(ADD(sum[0], sum[size]), ADD(sum[2 * size], sum[3 * size]));
}

/* Rows of U = P F' from row i on. P is read along those rows up to the block on the diagonal, and
 * down their columns from there. */
INLINE void V(tile_of_U)(const int rows, const int vectors, const int large, zoro_panel *p,
                         ptrdiff_t i)
{
    zoro_factor a = {p->P + i * LANES, LANES, 1};
    zoro_factor b = {p->Ft + p->first / LANES * p->apart, p->apart, LANES};
    const int fetch = large && rows == LANES;
    ptrdiff_t left = p->nx;
    vec sum[ACCUMULATORS];

    V(clear_sets)(rows * vectors, sum);
    ROLLED(const ptrdiff_t end = left - i; left > end;) {
        V(add_many)(LANES, rows, vectors, 0, large, fetch, p, &a, &b, sum);
        left -= LANES;
        a.at += (left - 1) * LANES;
    }
    a.apart = 1;
    a.step = LANES;
    V(add_many)(left, rows, vectors, 0, large, fetch, p, &a, &b, sum);

    double *U = p->U + i * PANEL_ROW;
    EACH(r, rows)
        EACH(v, vectors)
            STORE(U + r * PANEL_ROW + v * LANES,
                  V(join_sets)(rows * vectors, sum + r * vectors + v));
}

/* Rows of Q + F U from row i on. A stair adds the block on the diagonal that lies above them. */
INLINE void V(tile_of_P)(const int rows, const int vectors, const int stair, const int large,
                         zoro_panel *p, ptrdiff_t i)
{
    const ptrdiff_t ldq = p->ldq;
    const double *Q = p->Q + i * ldq + p->first;
    zoro_factor a = {p->Ft + i / LANES * p->apart, 1, LANES}, b = {p->U, LANES, PANEL_ROW};
    double *to[PANEL];
    vec sum[ACCUMULATORS], *upper = sum + rows * vectors;

    if (rows <= LONGEST_TAIL) /* so few rows are left over only by a tail */
        a = (zoro_factor){p->tail[0], p->tail[rows - 1] - p->tail[0], 1};
    to[0] = p->P_next + zoro_strip_at(p->nx_next, LANES, i, (int)p->first & -LANES);
    EACH(v, vectors - 1)
        to[v + 1] = to[v] + (p->nx_next - p->first - (v + 1) * LANES) * LANES;
    V(clear_sets)(rows * vectors, sum);
    EACH(r, rows)
        EACH(v, vectors) {
            if (r * LANES % 8 == 0)
                __builtin_prefetch(to[v] + r * LANES, 1);
            sum[r * vectors + v] = LOAD(Q + r * ldq + v * LANES);
        }
    EACH(r, stair * LANES) {
        if (r * LANES % 8 == 0)
            __builtin_prefetch(to[0] + (r - LANES) * LANES, 1);
        upper[r] = LOAD(Q + (r - LANES) * ldq);
    }

    V(add_many)(p->nx, rows, vectors, stair, large, 0, p, &a, &b, sum);

    EACH(r, stair * LANES)
        STORE(to[0] + (r - LANES) * LANES, upper[r]);
    EACH(v, vectors)
        EACH(r, rows)
            STORE(to[v] + r * LANES, V(join_sets)(rows * vectors, sum + r * vectors + v));
}

#define DEFINE_TILES(rows, vectors)                                                                \
    static TARGET void V(U_##rows##_##vectors)(zoro_panel * p, ptrdiff_t i)                        \
    {                                                                                              \
        V(tile_of_U)(rows, vectors, 1, p, i);                                                      \
    }                                                                                              \
    static TARGET void V(P_##rows##_##vectors)(zoro_panel * p, ptrdiff_t i)                        \
    {                                                                                              \
        V(tile_of_P)(rows, vectors, 0, 1, p, i);                                                   \
    }
#define LIST_TILES(rows, vectors) {V(U_##rows##_##vectors), V(P_##rows##_##vectors)},
/* clang-format off */
#define WIDTHS(X, rows) X(rows, 1) X(rows, 2) X(rows, 3)
#define LOW_SHAPES(X) WIDTHS(X, 1) WIDTHS(X, 2) WIDTHS(X, 3) WIDTHS(X, 4)
#if LANES == 8
#define SHAPES(X) LOW_SHAPES(X) WIDTHS(X, 5) WIDTHS(X, 6) WIDTHS(X, 7) WIDTHS(X, 8)
#else
#define SHAPES LOW_SHAPES
#endif
/* clang-format on */
SHAPES(DEFINE_TILES)
static const struct {
    void (*of_U)(zoro_panel *, ptrdiff_t), (*of_P)(zoro_panel *, ptrdiff_t);
} V(shapes)[] = {SHAPES(LIST_TILES)};
#define SHAPE(rows, vectors)                                                                       \
    V(shapes)[PANEL * ((rows) < LANES ? (rows) - 1 : LANES - 1) + (vectors) - 1]

OUTLINE void V(stair_of_P)(zoro_panel *p, ptrdiff_t i)
{
    V(tile_of_P)(LANES, 2, 1, 1, p, i);
}

INLINE void V(panel_of_U)(zoro_panel *p, int vectors)
{
    for (ptrdiff_t i = 0; i < p->nx; i += LANES)
        SHAPE(p->nx - i, vectors).of_U(p, i);
}

INLINE void V(panel_of_P)(zoro_panel *p, int vectors)
{
    ptrdiff_t i = p->first;
    int wanted = 1;
    if (vectors > 1 && i + 2 * LANES <= p->nx_next) {
        V(stair_of_P)(p, i + LANES);
        i += 2 * LANES;
        wanted += 2;
    }
    for (; i < p->nx_next; i += LANES)
        SHAPE(p->nx_next - i, zoro_min(wanted++, vectors)).of_P(p, i);
}

/* Both products for a panel where all sizes are constants, so that the tiles need no set-up. */
INLINE void V(known_panel)(const int n, const int first, const int vectors, zoro_panel *p)
{
    const int whole = n & -LANES, stair = vectors > 1 && first + 2 * LANES <= n;
    const int below = first + (stair ? 2 * LANES : first < whole ? LANES : 0);
    p->first = first;
    ROLLED(ptrdiff_t i = 0; i < whole; i += LANES)
        V(tile_of_U)(LANES, vectors, 0, p, i);
    if (n > whole)
        V(tile_of_U)(n - whole, vectors, 0, p, whole);
    FROM_MEMORY;
    if (below > first)
        V(tile_of_P)(LANES, 1 + stair, stair, 0, p, below - LANES);
    ROLLED(ptrdiff_t i = below; i < whole; i += LANES)
        V(tile_of_P)(LANES, vectors, 0, 0, p, i);
    if (n > whole)
        V(tile_of_P)(n - whole, vectors, 0, 0, p, whole);
}

/* In one strip: (rows of x) -= K' (rows of u). */
OUTLINE void V(apply_gain)(int nx, int nu, const double *K, double *strip)
{
    double *x = strip + nu * LANES;
    const int whole = nx & -8;
    for (int i = 0; i < whole; i += 8) {
        vec f[8];
        EACH(r, 8)
            f[r] = LOAD(x + (i + r) * LANES);
        ROLLED(int u = 0; u < nu; u++)
            EACH(r, 8)
                f[r] = FMA(SPLAT(K[u * nx + i + r]), NEGATE(LOAD(strip + u * LANES)), f[r]);
        EACH(r, 8)
            STORE(x + (i + r) * LANES, f[r]);
    }
    for (int i = whole; i < nx; i++) {
        vec f = LOAD(x + i * LANES);
        ROLLED(int u = 0; u < nu; u++)
            f = FMA(SPLAT(K[u * nx + i]), NEGATE(LOAD(strip + u * LANES)), f);
        STORE(x + i * LANES, f);
    }
}

/* Without a gain B is not used, but a NaN in it must still show: add 0 B' to F's first column. */
INLINE void V(poison)(int nu, double *strip)
{
    vec f = LOAD(strip + nu * LANES);
    ROLLED(int u = 0; u < nu; u++)
        f = FMA(SPLAT(0.0), LOAD(strip + u * LANES), f);
    STORE(strip + nu * LANES, f);
}

/* Gathering writes four rows at a time. */
#define STRIP_SIZE(view) ((ptrdiff_t)(((view)->nu + (view)->nx + 3) & -4) * LANES)

OUTLINE void V(variances)(const zoro_view *view, const zoro_columns *rows, const double *P,
                          const double *K, double *variance, zoro_scratch *scratch)
{
    const int nx = view->nx, nu = view->nu;
    zoro_panel p = {.nx = nx,
                    .apart = STRIP_SIZE(view),
                    .P = P,
                    .Ft = scratch->Z + nu * LANES,
                    .U = scratch->U,
                    .ahead = (const char *)P};

    for (int first = 0, vectors; first < rows->count; first += vectors * LANES) {
        vectors = V(share)(VECTORS(rows->count - first), PANEL);
        for (int v = 0; v < vectors; v++) {
            double *strip = scratch->Z + v * p.apart;
            for (int r = 0; r < nu + nx; r += 4)
                V(gather_chosen)(rows, r, first + v * LANES, nu + nx, strip + r * LANES, LANES);
            if (K)
                V(apply_gain)(nx, nu, K, strip);
        }
        V(panel_of_U)(&p, vectors);
        for (int v = 0; v < vectors; v++) {
            vec sum = SPLAT(0.0);
            for (int i = 0; i < nx; i++)
                sum = FMA(LOAD(p.Ft + v * p.apart + i * LANES),
                          LOAD(p.U + i * PANEL_ROW + v * LANES), sum);
            STORE(variance + first + v * LANES, sum);
        }
    }
}

/* Fills the strips of F' and the tail's rows. Returns 0 times the tail's part of B, for the same
 * reason as V(poison). n is the size of both states where that is a constant, and else 0. */
INLINE double V(gather_F)(const int n, const zoro_view *view, const double *K, zoro_panel *p,
                          zoro_scratch *scratch)
{
    const int nx = n ? n : view->nx, nu = view->nu, next = n ? n : view->nx_next;
    const int tail = TAIL(next), body = next - tail;
    const struct blasfeo_dmat BAt = *view->BAt;
    double *Z = scratch->Z, spoiled = 0.0;

    if (n) {
        ROLLED(int r = 0; r < nu + nx; r += 4)
            EACH(v, VECTORS(body))
                V(gather_next)(&BAt, r, v * LANES, nu + nx, body, Z + v * p->apart + r * LANES,
                               LANES);
    } else {
        V(gather_strips)(view->BAt, nu + nx, body, Z, p->apart);
    }
    for (int v = 0; v < VECTORS(body); v++)
        if (K)
            V(apply_gain)(nx, nu, K, Z + v * p->apart);
        else
            V(poison)(nu, Z + v * p->apart);
    for (int a = 0; a < tail; a++) {
        double *row = scratch->tail + a * (nu + nx + 4);
        ROLLED(int r = 0; r < nu + nx; r += 4)
            V(copy_four)(&BAt, r, body + a, nu + nx, row);
        if (K)
            V(tail_gain)(nx, nu, K, row);
        ROLLED(int u = 0; u < nu; u++)
            spoiled += 0.0 * row[u];
        p->tail[a] = row + nu;
    }
    return spoiled;
}

INLINE void V(advance)(const int n, const zoro_view *view, const zoro_operands *at,
                       zoro_scratch *scratch)
{
    const int nx = n ? n : view->nx, nu = view->nu, next = n ? n : view->nx_next;
    const int tail = TAIL(next), body = next - tail;
    zoro_panel p = {.nx = nx,
                    .nx_next = next,
                    .apart = STRIP_SIZE(view),
                    .ldq = zoro_pad(next, LANES),
                    .P = at->P,
                    .Ft = scratch->Z + nu * LANES,
                    .Q = at->Q,
                    .U = scratch->U,
                    .P_next = at->P_next};
    p.ahead = (const char *)at->P; /* if there is nothing to fetch */

    if (!n && view[1].nx_next && body && nx >= LANES) {
        const ptrdiff_t turns =
            (VECTORS(body) + PANEL - 1) / PANEL * (p.nx / LANES) * (nx / TERMS(1));
        p.ahead = (const char *)view[1].BAt->pA;
        p.pace =
            (ptrdiff_t)sizeof(double) * (view[1].nu + next + 3) * (view[1].nx_next + 3) / turns;
    }
    const double spoiled = V(gather_F)(n, view, at->K, &p, scratch);

    const int known = n ? (VECTORS(body) + PANEL - 1) / PANEL : 0;
    int first = 0;
    EACH(panel, known) {
        const int vectors = (VECTORS(body - first) + known - panel - 1) / (known - panel);
        if (vectors == 3)
            V(known_panel)(n, first, 3, &p);
        else
            V(known_panel)(n, first, 2, &p);
        first += vectors * LANES;
    }
    for (int vectors; !n && p.first < body; p.first += vectors * LANES) {
        vectors = V(share)(VECTORS(body - (int)p.first), PANEL);
        V(panel_of_U)(&p, vectors);
        V(panel_of_P)(&p, vectors);
    }
    if (tail) {
        const double *Q = at->Q + body * (p.ldq + 1);
        double *corner = at->P_next + zoro_strip_at(next, LANES, body, body);
        if (tail == 1)
            V(tail_corner)(nx, 1, p.tail, at->P, Q, p.ldq, corner);
        else
            V(tail_corner)(nx, 2, p.tail, at->P, Q, p.ldq, corner);
        *corner += spoiled;
    }
}

INLINE void V(strip_steps)(const int n, const zoro_view *view, const zoro_view *end,
                           const zoro_sweep *sweep, zoro_scratch *scratch)
{
    for (; view < end; view++) {
        const zoro_operands at = zoro_operands_of(sweep, view);
        double *states = at.variance + view->controls.count;
        if (view->controls.count && at.K)
            V(variances)(view, &view->controls, at.P, at.K, at.variance, scratch);
        else
            for (int r = 0; r < view->controls.count; r++)
                at.variance[r] = 0.0;
        V(state_variances)(view, at.P, states);
        if (view->general.count)
            V(variances)(view, &view->general, at.P, at.K, states + view->states, scratch);
        if (view->nx_next)
            V(advance)(n, view, &at, scratch);
    }
}

#undef PANEL
#undef PANEL_ROW
#undef TERMS
#undef SETS
#undef DEFINE_TILES
#undef LIST_TILES
#undef WIDTHS
#undef LOW_SHAPES
#undef SHAPES
#undef SHAPE
#undef STRIP_SIZE
