/* Gauss's elimination with rows exchanged. */
#include "factors.h"

ZORO_API zoro_factors zoro_factors_lay_out(int n, zoro_arena *arena)
{
    zoro_factors f = {.n = n, .ld = (n + ZORO_LANE_BLOCK - 1) & -ZORO_LANE_BLOCK};
    f.matrix = ZORO_TAKE(arena, double, (double)n *f.ld);
    f.pivot_row = ZORO_TAKE(arena, double, f.ld);
    f.pivots = ZORO_TAKE(arena, int, n);
    f.first = ZORO_TAKE(arena, int, 2.0 * n + 1);
    f.column = ZORO_TAKE(arena, int, (double)n *n);
    f.entry = ZORO_TAKE(arena, double, (double)n *n);
    return f;
}

static inline void swap_lanes(int lanes, double *restrict a, double *restrict b)
{
    ZORO_EACH_BLOCK(first, lanes)
        ZORO_IN_BLOCK(l) {
            const double kept = a[first + l];
            a[first + l] = b[first + l];
            b[first + l] = kept;
        }
}

/* It leaves the inverses of the pivots on the diagonal. */
ZORO_WIDE static void eliminate_columns(const zoro_factors *f)
{
    const size_t n = f->n, ld = f->ld;
    double *m = f->matrix;

    for (size_t j = 0; j < n; j++) {
        const size_t from = j & -(size_t)ZORO_LANE_BLOCK;
        size_t best = j;
        double largest = fabs(m[j * ld + j]);
        for (size_t i = j + 1; i < n; i++)
            if (fabs(m[i * ld + j]) > largest)
                largest = fabs(m[(best = i) * ld + j]);
        f->pivots[j] = (int)best;
        if (best != j)
            swap_lanes(f->ld, m + j * ld, m + best * ld);
        const double inverse = m[j * ld + j] = 1.0 / m[j * ld + j];

        /* With zeros up to the diagonal, a whole block can be added. */
        zoro_copy_lanes((int)(ld - from), m + j * ld + from, f->pivot_row);
        for (size_t c = from; c <= j; c++)
            f->pivot_row[c - from] = 0.0;
        for (double *row = m + (j + 1) * ld; row < m + n * ld; row += ld)
            if (row[j] != 0.0) {
                const double factor = row[j] * inverse;
                zoro_add_lanes((int)(ld - from), -factor, f->pivot_row, row + from);
                row[j] = factor;
            }
    }
}

ZORO_API void zoro_factorize(const zoro_factors *f)
{
    const int n = f->n;
    int *restrict column = f->column, count = 0;
    double *restrict entry = f->entry;

    eliminate_columns(f);
    for (int i = 0; i < n; i++) {
        const double *row = f->matrix + (size_t)i * f->ld;
        for (int upper = 0; upper < 2; upper++) {
            f->first[2 * i + upper] = count;
            /* The entry that waits for the row just before it comes last. */
            for (int j = upper ? n - 1 : 0; j != i; j += upper ? -1 : 1) {
                column[count] = j;
                entry[count] = row[j];
                count += row[j] != 0.0;
            }
        }
    }
    f->first[2 * n] = count;
}

/* Compilers do not keep a block of plain doubles in registers from one entry to the next. */
typedef double half_block __attribute__((vector_size(4 * ZORO_LANE_BLOCK), aligned(8), may_alias));

static inline void substitute_row(const zoro_factors *f, int part, double scale, int lanes,
                                  zoro_lanes *sides)
{
    const int begin = f->first[part], end = f->first[part + 1];
    ZORO_EACH_BLOCK(first, lanes) {
        half_block *side = (half_block *)(sides[part / 2] + first), low = side[0], high = side[1];
        for (int e = begin; e < end; e++) {
            const half_block *known = (const half_block *)(sides[f->column[e]] + first);
            low -= f->entry[e] * known[0];
            high -= f->entry[e] * known[1];
        }
        side[0] = scale * low;
        side[1] = scale * high;
    }
}

ZORO_WIDE static void substitute_lanes(const zoro_factors *f, int lanes, zoro_lanes *sides)
{
    for (int i = 0; i < f->n; i++) {
        if (f->pivots[i] != i)
            swap_lanes(lanes, sides[i], sides[f->pivots[i]]);
        substitute_row(f, 2 * i, 1.0, lanes, sides);
    }
    for (int i = f->n; i-- > 0;)
        substitute_row(f, 2 * i + 1, f->matrix[(size_t)i * f->ld + i], lanes, sides);
}

ZORO_API void zoro_solve_lanes(const zoro_factors *f, int lanes, zoro_lanes *sides)
{
    substitute_lanes(f, lanes, sides);
}
