/* Gauss's elimination. Looking for the zeros takes longer than the arithmetic, so it follows a plan
 * as long as the diagonal will do for pivots. Otherwise it looks, and exchanges rows. */
#include <string.h>

#include "../support/quads.h"
#include "factors.h"

/* An exchange fills in zeros, so the diagonal is kept unless it is this many times too small. */
#define LARGEST_FACTOR 10.0
/* A plan goes entry by entry. With more operations than this for each of the matrix's, whole rows
 * are faster. */
#define PLANNED_OPERATIONS 3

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
    f.row = ZORO_TAKE(arena, double, n);
    f.planned = take_pattern(n, arena);
    f.found = take_pattern(n, arena);
    f.entry = ZORO_TAKE(arena, double, (double)n *n);
    f.inverse = ZORO_TAKE(arena, double, n);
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

/* Adds row i of the matrix to a pattern and to `entry`. The entry that waits for the row just
 * before it comes last. */
static void list_row(const zoro_factors *f, const zoro_pattern *pattern, int i)
{
    const double *row = f->matrix + (size_t)i * f->ld;
    int count = i ? pattern->first[2 * i] : (pattern->first[0] = 0);

    for (int upper = 0; upper < 2; upper++) {
        for (int j = upper ? f->n - 1 : 0; j != i; j += upper ? -1 : 1)
            if (row[j] != 0.0) {
                pattern->column[count] = j;
                pattern->place[count] = f->place[j];
                f->entry[count++] = -row[j];
            }
        pattern->first[2 * i + upper + 1] = count;
    }
}

ZORO_API void zoro_plan_factors(zoro_factors *f)
{
    const int *first = f->planned.first;
    double spare = (double)PLANNED_OPERATIONS * f->n * f->n;

    for (int i = 0; i < f->n && spare >= 0.0; i++) {
        double *row = f->matrix + (size_t)i * f->ld;
        for (int j = 0; j < i; j++)
            for (int e = first[2 * j + 1]; row[j] != 0.0 && e < first[2 * j + 2]; e++, spare--)
                row[f->planned.column[e]] = 1.0;
        list_row(f, &f->planned, i);
    }
    f->has_plan = spare >= 0.0;
}

/* It leaves the matrix as it is. 0 if a pivot is too small. */
ZORO_FUSED static int eliminate_by_plan(const zoro_factors *f)
{
    const int *first = f->planned.first, *column = f->planned.column;
    double *row = f->row, *entry = f->entry, *inverse = f->inverse;

    for (ptrdiff_t i = 0; i < f->n; i++) {
        const double *given = f->matrix + i * f->ld;
        const ptrdiff_t begin = first[2 * i], middle = first[2 * i + 1], end = first[2 * i + 2];
        row[i] = given[i];
        for (ptrdiff_t e = begin; e < end; e++)
            row[column[e]] = given[column[e]];
        for (ptrdiff_t e = begin; e < middle; e++) {
            const ptrdiff_t j = column[e];
            const double factor = row[j] * inverse[j];
            if (!(fabs(factor) <= LARGEST_FACTOR))
                return 0;
            entry[e] = -factor;
            for (ptrdiff_t above = first[2 * j + 2] - 1; above >= first[2 * j + 1]; above--)
                row[column[above]] += factor * entry[above];
        }
        for (ptrdiff_t e = middle; e < end; e++)
            entry[e] = -row[column[e]];
        inverse[i] = 1.0 / row[i];
    }
    return 1;
}

ZORO_PART void swap_rows(int width, double *restrict a, double *restrict b)
{
    for (int i = 0; i < width; i++) {
        const double kept = a[i];
        a[i] = b[i];
        b[i] = kept;
    }
}

ZORO_FUSED static void eliminate_columns(const zoro_factors *f)
{
    const ptrdiff_t n = f->n, ld = f->ld;
    double *m = f->matrix;
    int *below = f->found.column;

    for (ptrdiff_t j = 0; j < n; j++) {
        const ptrdiff_t from = j & -4;
        double *top = m + j * ld, largest = fabs(top[j]) * LARGEST_FACTOR;
        int count = 0, best = (int)j;
        for (ptrdiff_t i = j + 1; i < n; i++)
            if (m[i * ld + j] != 0.0) {
                below[count++] = (int)i;
                if (fabs(m[i * ld + j]) > largest)
                    largest = fabs(m[(best = (int)i) * ld + j]);
            }
        f->pivots[j] = best;
        if (best != j)
            swap_rows(f->ld, top, m + best * ld);
        const double inverse = f->inverse[j] = 1.0 / top[j];

        /* With zeros up to the diagonal, a whole quad can be added. */
        const zoro_quad corner = {0.0, j < from + 1 ? top[from + 1] : 0.0,
                                  j < from + 2 ? top[from + 2] : 0.0,
                                  j < from + 3 ? top[from + 3] : 0.0};
        for (int e = 0; e < count; e++) {
            double *row = m + below[e] * ld;
            const double factor = row[j] * inverse;
            ZORO_QUAD(row + from) -= factor * corner;
            for (ptrdiff_t c = from + 4; c < ld; c += 4)
                ZORO_QUAD(row + c) -= factor * ZORO_QUAD(top + c);
            row[j] = factor;
        }
    }
}

ZORO_API void zoro_factorize(zoro_factors *f, int as_planned)
{
    if ((f->follows_plan = as_planned && f->has_plan && eliminate_by_plan(f)))
        return;
    eliminate_columns(f);
    for (int i = 0; i < f->n; i++)
        list_row(f, &f->found, i);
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
