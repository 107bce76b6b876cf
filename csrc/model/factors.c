/* Gauss's elimination. Looking for the zeros takes longer than the arithmetic, so it follows a plan
 * as long as the diagonal will do for pivots. Otherwise it looks, and exchanges rows. */
#include <string.h>

#include "../support/quads.h"
#include "factors.h"

/* An exchange fills in zeros, so the diagonal is kept unless a row's rounding would be magnified
 * more than this. Along a chain of rows the factors multiply, so a limit on each would not do. */
#define MOST_MAGNIFIED 100.0

static zoro_pattern take_pattern(double n, zoro_arena *arena)
{
    zoro_pattern pattern;
    pattern.first = ZORO_TAKE(arena, int, 2 * n + 1);
    pattern.column = ZORO_TAKE(arena, int, (n * n));
    pattern.place = ZORO_TAKE(arena, int, (n * n));
    return pattern;
}

ZORO_API zoro_factors zoro_factors_lay_out(int n, zoro_arena *arena)
{
    zoro_factors f = {.n = 0};
    f.matrix = ZORO_TAKE(arena, double, (double)n *zoro_whole_quads(n));
    f.place = ZORO_TAKE(arena, int, n);
    f.pivots = ZORO_TAKE(arena, int, n);
    f.first_below = ZORO_TAKE(arena, int, n + 1.0);
    f.below = ZORO_TAKE(arena, int, 0.5 * n * n);
    f.planned = take_pattern(n, arena);
    f.found = take_pattern(n, arena);
    f.entry = ZORO_TAKE(arena, double, (double)n *n);
    f.inverse = ZORO_TAKE(arena, double, n);
    f.magnified = ZORO_TAKE(arena, double, n);
    return f;
}

ZORO_API void zoro_clear_factors(zoro_factors *f, int stages, int unknowns)
{
    if (f->stages != stages || f->n != stages * unknowns) {
        f->stages = stages;
        f->n = stages * unknowns;
        f->ld = zoro_whole_quads(f->n);
        for (int i = 0; i < f->n; i++)
            f->place[i] = i % stages * unknowns + i / stages;
    }
    memset(f->matrix, 0, sizeof(double) * f->n * f->ld);
}

/* In each row, the entry that waits for the row just before it comes last. */
static void find_pattern(const zoro_factors *f, const zoro_pattern *pattern)
{
    int count = 0;
    for (int i = 0; i < f->n; i++) {
        const double *row = f->matrix + (size_t)i * f->ld;
        for (int upper = 0; upper < 2; upper++) {
            pattern->first[2 * i + upper] = count;
            for (int j = upper ? f->n - 1 : 0; j != i; j += upper ? -1 : 1)
                if (row[j] != 0.0) {
                    pattern->column[count] = j;
                    pattern->place[count++] = f->place[j];
                }
        }
    }
    pattern->first[2 * f->n] = count;
}

/* Lists the rows that have an entry below the diagonal in column j, and returns their number. */
ZORO_PART int find_below(const zoro_factors *f, ptrdiff_t j, int *below)
{
    const ptrdiff_t n = f->n, ld = f->ld;
    int count = 0;
    for (ptrdiff_t i = j + 1; i < n; i++)
        if (f->matrix[i * ld + j] != 0.0)
            below[count++] = (int)i;
    return count;
}

/* Sums of positive numbers never vanish. */
ZORO_API void zoro_plan_factors(zoro_factors *f)
{
    f->first_below[0] = 0;
    for (ptrdiff_t j = 0; j < f->n; j++) {
        int *below = f->below + f->first_below[j];
        const int count = find_below(f, j, below);
        double *right = f->matrix + j + 1;
        for (int e = 0; e < count; e++)
            zoro_add_row(f->n - j - 1, 1.0, right + j * f->ld, right + (ptrdiff_t)below[e] * f->ld);
        f->first_below[j + 1] = f->first_below[j] + count;
    }
    find_pattern(f, &f->planned);
}

ZORO_PART void swap_rows(int width, double *restrict a, double *restrict b)
{
    for (int i = 0; i < width; i++) {
        const double kept = a[i];
        a[i] = b[i];
        b[i] = kept;
    }
}

/* Takes row j from the rows below, in the whole quads between two columns. What is left in column j
 * is L's entry times the pivot. */
ZORO_PART void subtract_row(const zoro_factors *f, ptrdiff_t j, int count, const int *below,
                            ptrdiff_t first, ptrdiff_t last)
{
    const ptrdiff_t ld = f->ld, from = first & -4;
    double *m = f->matrix;
    const double *top = m + j * ld, inverse = f->inverse[j], magnified = f->magnified[j];
    const zoro_quad_bits right = (zoro_quad){0.0, 1.0, 2.0, 3.0} > (double)(j - from);
    const zoro_quad corner = (zoro_quad)((zoro_quad_bits)ZORO_QUAD(top + from) & right);

    for (int e = 0; e < count; e++) {
        double *row = m + below[e] * ld;
        const double factor = row[j] * inverse, passed_on = fabs(factor) * magnified;
        if (passed_on > f->magnified[below[e]])
            f->magnified[below[e]] = passed_on;
        ZORO_QUAD(row + from) -= factor * corner;
        for (ptrdiff_t c = from + 4; c <= last; c += 4)
            ZORO_QUAD(row + c) -= factor * ZORO_QUAD(top + c);
    }
}

/* Returns whether it could keep to the plan. */
ZORO_FUSED static int eliminate_columns(const zoro_factors *f, int planned)
{
    const ptrdiff_t n = f->n, ld = f->ld;
    double *m = f->matrix, *magnified = f->magnified;

    for (ptrdiff_t j = 0; j < n; j++)
        magnified[j] = 1.0;
    for (ptrdiff_t j = 0; j < n; j++) {
        int *below = planned ? f->below + f->first_below[j] : f->found.column;
        const int count =
            planned ? f->first_below[j + 1] - f->first_below[j] : find_below(f, j, below);
        double *top = m + j * ld, largest = MOST_MAGNIFIED / magnified[j] * fabs(top[j]);
        ptrdiff_t best = j, first = j + 1, last = n - 1;
        for (int e = 0; e < count; e++)
            if (fabs(m[below[e] * ld + j]) > largest)
                largest = fabs(m[(best = below[e]) * ld + j]);
        f->pivots[j] = (int)best;
        if (best != j) {
            swap_rows(f->ld, top, m + best * ld);
            swap_rows(1, magnified + j, magnified + best);
            planned = 0;
        }
        f->inverse[j] = 1.0 / top[j];
        if (planned) {
            const int *upper = f->planned.first + 2 * j + 1;
            if (!count || upper[0] == upper[1])
                continue;
            last = f->planned.column[upper[0]];
            first = f->planned.column[upper[1] - 1];
        }
        if (count)
            subtract_row(f, j, count, below, first, last);
    }
    return planned;
}

ZORO_FUSED static void gather_entries(const zoro_factors *f, const zoro_pattern *p)
{
    const double *row = f->matrix, *inverse = f->inverse;
    const int *column = p->column;
    double *entry = f->entry;

    for (ptrdiff_t i = 0, e = 0; i < f->n; i++, row += f->ld) {
        for (; e < p->first[2 * i + 1]; e++)
            entry[e] = -row[column[e]] * inverse[column[e]];
        for (; e < p->first[2 * i + 2]; e++)
            entry[e] = -row[column[e]];
    }
}

ZORO_API void zoro_factorize(zoro_factors *f, int as_planned)
{
    if (!(f->follows_plan = eliminate_columns(f, as_planned)))
        find_pattern(f, &f->found);
    gather_entries(f, f->follows_plan ? &f->planned : &f->found);
}

ZORO_PART void substitute_rows(const zoro_factors *f, int width, double *sides, ptrdiff_t stride)
{
    const zoro_pattern p = f->follows_plan ? f->planned : f->found;
    const int *place = f->place;
    const double *entry = f->entry, *inverse = f->inverse;

    for (int i = 0; !f->follows_plan && i < f->n; i++)
        if (f->pivots[i] != i)
            swap_rows(width, sides + place[i] * stride, sides + place[f->pivots[i]] * stride);
    for (ptrdiff_t i = 0; i < f->n; i++) {
        const int e = p.first[2 * i], count = p.first[2 * i + 1] - e;
        double *row = sides + place[i] * stride;
        if (count)
            zoro_sum_rows(&(zoro_row_sum){count, p.place + e, entry + e, sides, stride}, width, row,
                          1.0, row);
    }
    for (ptrdiff_t i = f->n; i-- > 0;) {
        const int e = p.first[2 * i + 1], count = p.first[2 * i + 2] - e;
        double *row = sides + place[i] * stride;
        zoro_sum_rows(&(zoro_row_sum){count, p.place + e, entry + e, sides, stride}, width, row,
                      inverse[i], row);
    }
}

ZORO_FUSED static void substitute_column(const zoro_factors *f, double *side)
{
    substitute_rows(f, 1, side, 1);
}

ZORO_FUSED static void substitute_sides(const zoro_factors *f, int width, double *sides, int stride)
{
    substitute_rows(f, width, sides, stride);
}

ZORO_API void zoro_solve_factored(const zoro_factors *f, int width, double *sides, int stride)
{
    if (stride == 1)
        substitute_column(f, sides);
    else
        substitute_sides(f, width, sides, stride);
}
