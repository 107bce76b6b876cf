/* Anderson's type II update, from the normal equations of its small least-squares problem. */
#include <math.h>

#include "../support/vectors.h"
#include "anderson.h"

#define DEPTH ZORO_ANDERSON_DEPTH
#define REGULARIZATION 1e-10
#define LARGEST_COEFFICIENT 1e3

zoro_anderson zoro_anderson_at(size_t size, size_t primal, double *memory)
{
    return (zoro_anderson){size,
                           primal,
                           1.0,
                           -1,
                           0,
                           memory,
                           memory + size,
                           memory + 2 * size,
                           memory + (2 + DEPTH) * size};
}

void zoro_anderson_restart(zoro_anderson *a)
{
    a->stored = -1;
    a->next = 0;
}

static double weighted_step(const zoro_anderson *a, const double *w, const double *g, size_t i)
{
    return (g[i] - w[i]) * (i < a->primal ? 1.0 : a->dual_weight);
}

double zoro_anderson_distance(const zoro_anderson *a, const double *w, const double *g)
{
    double sum = 0.0;
    for (size_t i = 0; i < a->size; i++)
        sum += weighted_step(a, w, g, i) * weighted_step(a, w, g, i);
    return sqrt(sum);
}

static double dot(size_t size, const double *x, const double *y)
{
    double sum = 0.0;
    for (size_t i = 0; i < size; i++)
        sum += x[i] * y[i];
    return sum;
}

/* Minimises |f - f_changes c|. Returns 0 if the steps are too alike to tell. */
static int fit(const zoro_anderson *a, double c[DEPTH])
{
    const int m = a->stored;
    double gram[DEPTH][DEPTH];

    for (int i = 0; i < m; i++) {
        const double *column = a->f_changes + i * a->size;
        c[i] = dot(a->size, column, a->f);
        for (int j = 0; j <= i; j++)
            gram[i][j] = gram[j][i] = dot(a->size, column, a->f_changes + j * a->size);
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

int zoro_anderson_mix(zoro_anderson *a, const double *w, double *g)
{
    double *g_change = a->g_changes + a->next * a->size, c[DEPTH];
    double *f_change = a->f_changes + a->next * a->size;

    for (size_t i = 0; i < a->size; i++) {
        const double f = weighted_step(a, w, g, i);
        g_change[i] = g[i] - a->g[i];
        f_change[i] = f - a->f[i];
        a->g[i] = g[i];
        a->f[i] = f;
    }
    if (a->stored >= 0)
        a->next = (a->next + 1) % DEPTH;
    a->stored += a->stored < DEPTH;
    if (!a->stored)
        return 0;
    if (!fit(a, c)) {
        a->stored = a->next = 0;
        return 0;
    }
    for (int i = 0; i < a->stored; i++)
        zoro_axpy((int)a->size, -c[i], a->g_changes + i * a->size, g);

    /* A mix that goes against the plain step heads for a point which the iteration runs from. */
    double agreement = 0.0;
    for (size_t i = 0; i < a->size; i++)
        agreement += weighted_step(a, w, g, i) * a->f[i];
    if (agreement > 0.0)
        return 1;
    memcpy(g, a->g, sizeof(double) * a->size);
    a->stored = a->next = 0;
    return 0;
}
