/* Adds points and drops them. L changes by one new row and by rotations, and both are backward
 * stable, so it needs no new factorisation however long the process learns. */
#include "process_state.h"

/* In separate sums, which the compiler may put on vector lanes. */
static double long_dot(int n, const double *a, const double *b)
{
    double sum[8] = {0.0};
    int i = 0;
    for (; i + 8 <= n; i += 8)
        for (int j = 0; j < 8; j++)
            sum[j] += a[i + j] * b[i + j];
    for (; i < n; i++)
        sum[0] += a[i] * b[i];
    return (sum[0] + sum[1]) + (sum[2] + sum[3]) + (sum[4] + sum[5]) + (sum[6] + sum[7]);
}

/* v = L^-1 v, for a v that is zero before `first`. */
static void solve_forward(const zoro_process *p, const zoro_output *o, int first, double *v)
{
    for (int i = first; i < p->data.points; i++) {
        const double *row = o->L + i * p->ld;
        v[i] = (v[i] - long_dot(i - first, row + first, v + first)) / row[i];
    }
}

/* v = L^-T v */
static void solve_backward(const zoro_process *p, const zoro_output *o, double *v)
{
    for (int i = p->data.points - 1; i >= 0; i--) {
        v[i] /= o->L[i * (p->ld + 1)];
        zoro_axpy(i, -v[i], o->L + i * p->ld, v);
    }
}

/* Column j of L^-1. */
static double *inverse_column(const zoro_process *p, const zoro_output *o, int j)
{
    double *v = memset(p->column[0], 0, sizeof(double) * p->data.points);
    v[j] = 1.0;
    solve_forward(p, o, j, v);
    return v;
}

ZORO_API void zoro_scale_point(const zoro_process *p, const zoro_output *o, const double *z,
                               double *point)
{
    for (int d = 0; d < p->data.inputs; d++)
        point[d] = (z[d] - p->origin[d]) * o->scale[d];
}

static void append_row(zoro_process *p, zoro_output *o, const double *z)
{
    const int m = p->data.points, nz = p->data.inputs;
    double *point = o->points + m * nz, *row = o->L + m * p->ld, *w = p->column[0];

    zoro_scale_point(p, o, z, point);
    zoro_blasfeo_kernel()->gaussians(m, nz, o->points, point, 1, row);
    solve_forward(p, o, 0, row);
    const double variance = fmax(1.0 - long_dot(m, row, row), 0.0) + o->noise;
    row[m] = sqrt(variance);

    solve_backward(p, o, memcpy(w, row, sizeof(double) * m));
    for (int i = 0; i < m; i++)
        o->precision[i] += w[i] * w[i] / variance;
    o->precision[m] = 1.0 / variance;
}

static void close_gap(double *rows, int width, int count, int j)
{
    memmove(rows + j * width, rows + (j + 1) * width, sizeof(double) * width * (count - j - 1));
}

/* The later rows move up, and rotate their entry of column j into the columns after it. */
static void remove_row(zoro_process *p, zoro_output *o, int j)
{
    const int m = p->data.points;
    double *cosine = inverse_column(p, o, j), *sine = p->column[1], *column = cosine;

    solve_backward(p, o, column);
    for (int i = 0; i < m; i++)
        o->precision[i] -= column[i] * column[i] / column[j];
    close_gap(o->precision, 1, m, j);
    close_gap(o->points, p->data.inputs, m, j);

    for (int i = j; i < m - 1; i++) {
        double *to = o->L + i * p->ld;
        const double *from = to + p->ld;
        double rest = from[j];
        memcpy(to, from, sizeof(double) * j);
        for (int k = j; k < i; k++) {
            to[k] = cosine[k] * from[k + 1] + sine[k] * rest;
            rest = cosine[k] * rest - sine[k] * from[k + 1];
        }
        to[i] = sqrt(from[i + 1] * from[i + 1] + rest * rest);
        cosine[i] = from[i + 1] / to[i];
        sine[i] = rest / to[i];
    }
}

/* The variance of a point, given all the others, is one over its precision. The newest stays, or a
 * process could never follow a plant that changes. */
static int least_telling(zoro_process *p)
{
    const int m = p->data.points, due = (int)(p->turn++ % (unsigned)m);
    double most = -INFINITY;
    int chosen = 0;

    for (int r = 0; r < p->data.outputs; r++) { /* sums and differences would drift */
        const double *v = inverse_column(p, p->output + r, due);
        p->output[r].precision[due] = long_dot(m, v, v);
    }
    for (int i = 0; i < m - 1; i++) {
        double share = 0.0;
        for (int r = 0; r < p->data.outputs; r++)
            share += log(p->output[r].noise * p->output[r].precision[i]);
        if (share > most + 1e-6) /* of equals, the oldest goes */
            most = share, chosen = i;
    }
    return chosen;
}

ZORO_API void zoro_add_point(zoro_process *p, const double *z, const double *y)
{
    const int m = p->data.points, nz = p->data.inputs, nr = p->data.outputs;

    if (!m)
        memcpy(p->origin, z, sizeof(double) * nz);
    memcpy(p->z + m * nz, z, sizeof(double) * nz);
    memcpy(p->y + m * nr, y, sizeof(double) * nr);
    for (int r = 0; r < nr; r++)
        append_row(p, p->output + r, z);
    if (++p->data.points <= p->data.capacity)
        return;
    const int dropped = least_telling(p);
    for (int r = 0; r < nr; r++)
        remove_row(p, p->output + r, dropped);
    close_gap(p->z, nz, m + 1, dropped);
    close_gap(p->y, nr, m + 1, dropped);
    p->data.points--;
}

static void pack_panels(const zoro_process *p, zoro_output *o)
{
    for (int i = 0; i < p->data.points; i++) {
        const int at = i % ZORO_BLOCK, first = i - at;
        const double *row = o->L + i * p->ld;
        double *panel = zoro_factor_rows(o, first), *inverse = panel + first * ZORO_BLOCK;
        for (int k = 0; k < first; k++)
            panel[k * ZORO_BLOCK + at] = row[k];
        for (int j = 0; j < ZORO_BLOCK; j++, inverse += ZORO_BLOCK) {
            double sum = j == at;
            for (int k = j; k < at; k++)
                sum += row[first + k] * inverse[k];
            inverse[at] = -sum / row[i];
        }
    }
}

ZORO_API void zoro_find_weights(zoro_process *p)
{
    const int m = p->data.points, nz = p->data.inputs, nr = p->data.outputs;
    for (int r = 0; r < nr; r++) {
        zoro_output *o = p->output + r;
        double *a = o->weights;
        for (int i = 0; i < m; i++)
            a[i] = p->data.variance[r] > 0.0 ? p->y[i * nr + r] : 0.0;
        solve_forward(p, o, 0, a);
        solve_backward(p, o, a);
        for (int d = 0; d < nz; d++)
            for (int i = 0; i < m; i++)
                a[(1 + d) * p->ld + i] = a[i] * o->points[i * nz + d];
        pack_panels(p, o);
    }
}

ZORO_API void zoro_process_learn(zoro_process *process, const double *z, const double *y)
{
    zoro_add_point(process, z, y);
    zoro_find_weights(process);
}
