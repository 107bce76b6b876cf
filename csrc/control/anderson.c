/* Anderson's type II update, from the normal equations of its small least-squares problem. */
#include <math.h>

#include "../support/vectors.h"
#include "anderson.h"

#define DEPTH ZORO_ANDERSON_DEPTH
#define REGULARIZATION 1e-10
#define LARGEST_COEFFICIENT 1e3

zoro_anderson zoro_anderson_at(const zoro_step_norm *norm, double *memory)
{
    const size_t size = norm->size;
    return (zoro_anderson){.norm = norm,
                           .stored = -1,
                           .w = memory,
                           .f = memory + size,
                           .step = memory + 2 * size,
                           .w_changes = memory + 3 * size,
                           .f_changes = memory + (3 + DEPTH) * size};
}

void zoro_anderson_restart(zoro_anderson *a)
{
    a->stored = -1;
    a->next = 0;
}

/* Minimises |f - f_changes c|. Returns 0 if the steps are too alike to tell. */
static int fit(const zoro_anderson *a, double c[DEPTH])
{
    const int m = a->stored;
    double gram[DEPTH][DEPTH];

    for (int i = 0; i < m; i++) {
        const double *column = a->f_changes + i * a->norm->size;
        c[i] = zoro_step_product(a->norm, column, a->f);
        for (int j = 0; j <= i; j++)
            gram[i][j] = gram[j][i] =
                zoro_step_product(a->norm, column, a->f_changes + j * a->norm->size);
        gram[i][i] *= 1.0 + REGULARIZATION;
    }
    for (int i = 0; i < m; i++)
        for (int below = i + 1; below < m; below++) {
            const double factor = gram[below][i] / gram[i][i];
            zoro_axpy(m, -factor, gram[i], gram[below]);
            c[below] -= factor * c[i];
        }
    for (int i = m - 1; i >= 0; i--) {
        for (int j = i + 1; j < m; j++)
            c[i] -= gram[i][j] * c[j];
        c[i] /= gram[i][i];
        if (!(fabs(c[i]) < LARGEST_COEFFICIENT))
            return 0;
    }
    return 1;
}

static void store(zoro_anderson *a, const double *w, const double *f)
{
    double *w_change = a->w_changes + a->next * a->norm->size;
    double *f_change = a->f_changes + a->next * a->norm->size;

    for (size_t i = 0; i < a->norm->size; i++) {
        w_change[i] = w[i] - a->w[i];
        f_change[i] = f[i] - a->f[i];
        a->w[i] = w[i];
        a->f[i] = f[i];
    }
    if (a->stored >= 0)
        a->next = (a->next + 1) % DEPTH;
    a->stored += a->stored < DEPTH;
}

int zoro_anderson_mix(zoro_anderson *a, const double *w, const double *f, double share,
                      double *next)
{
    const int size = (int)a->norm->size;
    double c[DEPTH];

    store(a, w, f);
    if (a->stored && fit(a, c)) {
        memset(a->step, 0, sizeof(double) * size);
        zoro_add_step(a->norm, 1.0, share, f, a->step);
        for (int i = 0; i < a->stored; i++) {
            zoro_axpy(size, -c[i], a->w_changes + i * a->norm->size, a->step);
            zoro_add_step(a->norm, -c[i], share, a->f_changes + i * a->norm->size, a->step);
        }
        /* A mix that goes against the plain step heads for a point which the iteration runs from.
         */
        if (zoro_step_product(a->norm, a->step, f) > 0.0) {
            for (int i = 0; i < size; i++)
                next[i] = w[i] + a->step[i];
            return 1;
        }
    }
    a->stored = a->next = 0;
    return 0;
}
