/* Gauss's elimination with rows exchanged. */
#include <string.h>

#include "../support/quads.h"
#include "factors.h"

/* An exchange fills in zeros, so the diagonal is kept unless it is this much smaller. */
#define PIVOT_SHARE 0.1

ZORO_API zoro_factors zoro_factors_lay_out(int n, zoro_arena *arena)
{
    zoro_factors f = {.n = 0};
    f.matrix = ZORO_TAKE(arena, double, (double)n *zoro_whole_quads(n));
    f.place = ZORO_TAKE(arena, int, n);
    f.pivots = ZORO_TAKE(arena, int, n);
    f.first = ZORO_TAKE(arena, int, 2.0 * n + 1);
    f.column = ZORO_TAKE(arena, int, (double)n *n);
    f.entry = ZORO_TAKE(arena, double, (double)n *n);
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

ZORO_PART void swap_rows(int width, double *restrict a, double *restrict b)
{
    for (int i = 0; i < width; i++) {
        const double kept = a[i];
        a[i] = b[i];
        b[i] = kept;
    }
}

/* It leaves the inverses of the pivots on the diagonal. */
ZORO_FUSED static void eliminate_columns(const zoro_factors *f)
{
    const ptrdiff_t n = f->n, ld = f->ld;
    double *m = f->matrix;
    int *below = f->column;

    for (ptrdiff_t j = 0; j < n; j++) {
        const ptrdiff_t from = j & -4;
        double *top = m + j * ld, largest = fabs(top[j]) * (1.0 / PIVOT_SHARE);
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
        const double inverse = 1.0 / top[j];

        /* With zeros up to the diagonal, a whole quad can be added. */
        zoro_quad corner = {0.0, 0.0, 0.0, 0.0};
        if (count)
            corner =
                (zoro_quad){0.0, j < from + 1 ? top[from + 1] : 0.0,
                            j < from + 2 ? top[from + 2] : 0.0, j < from + 3 ? top[from + 3] : 0.0};
        top[j] = inverse;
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

ZORO_API void zoro_factorize(const zoro_factors *f)
{
    const int n = f->n, *place = f->place;
    int *column = f->column, count = 0;
    double *entry = f->entry;

    eliminate_columns(f);
    for (int i = 0; i < n; i++) {
        const double *row = f->matrix + (size_t)i * f->ld;
        for (int upper = 0; upper < 2; upper++) {
            f->first[2 * i + upper] = count;
            /* The entry that waits for the row just before it comes last. */
            for (int j = upper ? n - 1 : 0; j != i; j += upper ? -1 : 1)
                if (row[j] != 0.0) {
                    column[count] = place[j];
                    entry[count++] = -row[j];
                }
        }
    }
    f->first[2 * n] = count;
}

ZORO_PART void substitute_row(const zoro_factors *f, int part, double scale, int width,
                              double *sides, ptrdiff_t stride)
{
    const int begin = f->first[part], count = f->first[part + 1] - begin;
    const zoro_row_sum known = {count, f->column + begin, f->entry + begin, sides, stride};
    double *row = sides + f->place[part >> 1] * stride;

    if (count || scale != 1.0)
        zoro_sum_rows(&known, width, row, scale, row);
}

ZORO_PART void substitute_rows(const zoro_factors *f, int width, double *sides, ptrdiff_t stride)
{
    for (int i = 0; i < f->n; i++) {
        if (f->pivots[i] != i)
            swap_rows(width, sides + f->place[i] * stride, sides + f->place[f->pivots[i]] * stride);
        substitute_row(f, 2 * i, 1.0, width, sides, stride);
    }
    for (int i = f->n; i-- > 0;)
        substitute_row(f, 2 * i + 1, f->matrix[(size_t)i * f->ld + i], width, sides, stride);
}

ZORO_FUSED static void substitute_sides(const zoro_factors *f, int width, double *sides, int stride)
{
    if (stride == 1) /* Newton's method, in code without loops over columns */
        substitute_rows(f, 1, sides, 1);
    else
        substitute_rows(f, width, sides, stride);
}

ZORO_API void zoro_solve_factored(const zoro_factors *f, int width, double *sides, int stride)
{
    substitute_sides(f, width, sides, stride);
}
