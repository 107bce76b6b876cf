/* The posterior at all queries at once, which lie along the vector lanes. With k the kernel between
 * points and queries, the mean is a' k, and the covariance is the prior's less V' V for V = L^-1 k.
 */
#include "process_state.h"

/* BLASFEO's kernel would first pack the factors, which takes as long as these loops. */
static void process_product(const zoro_process *p, zoro_product t, int lower)
{
    if (!p->kernel->uses_blasfeo) {
        p->kernel->multiply(&t, lower, NULL);
        return;
    }
    for (int i = 0; i < t.m; i++) {
        double *row = t.D + i * t.ldd;
        for (int j = 0; j < t.n; j++)
            row[j] = t.C ? t.C[i * t.ldc + j] : 0.0;
        for (int k = 0; k < t.depth; k++)
            zoro_axpy(t.n, t.A[i * t.A_row + k * t.A_column], t.B + k * t.ldb, row);
    }
}

static void load_queries(zoro_process *p, const zoro_output *o, int n, int ld, const double *z)
{
    const int nz = p->data.inputs;
    memset(p->queries[1], 0, sizeof(double) * nz * ld);
    for (int j = 0; j < n; j++) {
        zoro_scale_point(p, o, z + j * nz, p->queries[0] + j * nz);
        for (int d = 0; d < nz; d++)
            p->queries[1][d * ld + j] = p->queries[0][j * nz + d];
    }
}

static void find_mean(zoro_process *p, int r, int n, int ld, const zoro_posterior *out)
{
    const zoro_output *o = p->output + r;
    const int nz = p->data.inputs, nr = p->data.outputs, rows = out->jacobian ? 1 + nz : 1;
    const double *sum = p->partial;

    process_product(p,
                    (zoro_product){rows, n, p->data.points, o->weights, p->ld, 1, p->between, ld,
                                   NULL, 0, p->partial, ld},
                    0);
    for (int j = 0; j < n; j++) {
        out->mean[j * nr + r] = sum[j];
        for (int d = 0; d + 1 < rows; d++)
            out->jacobian[(j * nr + r) * nz + d] =
                2.0 * o->scale[d] * (sum[(1 + d) * ld + j] - p->queries[1][d * ld + j] * sum[j]);
    }
}

/* k becomes -V, a block of rows at a time. With that sign, every product adds. */
static void solve_in_blocks(zoro_process *p, const zoro_output *o, int n, int ld)
{
    for (int i = 0; i < p->data.points; i += ZORO_BLOCK) {
        const int rows = zoro_min(ZORO_BLOCK, p->data.points - i);
        const double *panel = zoro_factor_rows(o, i), *inverse = panel + i * ZORO_BLOCK;
        double *block = p->between + i * ld;
        process_product(p,
                        (zoro_product){rows, n, i, panel, 1, ZORO_BLOCK, p->between, ld, block, ld,
                                       p->partial, ld},
                        0);
        process_product(p,
                        (zoro_product){rows, n, rows, inverse, 1, ZORO_BLOCK, p->partial, ld, NULL,
                                       0, block, ld},
                        0);
    }
}

static void find_variances(zoro_process *p, int r, int n, int ld, double *variance)
{
    double *restrict known = memset(p->partial, 0, sizeof(double) * n);
    for (int i = 0; i < p->data.points; i++)
        for (int j = 0; j < n; j++)
            known[j] += p->between[i * ld + j] * p->between[i * ld + j];
    for (int j = 0; j < n; j++)
        variance[j * p->data.outputs + r] =
            known[j] > 1.0 ? 0.0 : p->data.variance[r] * (1.0 - known[j]);
}

static void find_covariance(zoro_process *p, int r, int n, int ld, double *covariance)
{
    double *prior = p->among[0], *known = p->among[1];

    p->kernel->gaussians(n, p->data.inputs, p->queries[0], p->queries[1], ld, prior);
    process_product(
        p,
        (zoro_product){n, n, p->data.points, p->between, 1, ld, p->between, ld, NULL, 0, known, ld},
        1);
    for (size_t i = 0; i < (size_t)n; i++)
        for (size_t j = 0; j <= i; j++)
            covariance[i * n + j] = covariance[j * n + i] =
                p->data.variance[r] * (prior[i * ld + j] - known[i * ld + j]);
}

ZORO_API void zoro_process_evaluate(zoro_process *p, int n, const double *z,
                                    const zoro_posterior *posterior)
{
    const int ld = zoro_pad(n, p->kernel->lanes);
    for (int r = 0; r < p->data.outputs; r++) {
        const zoro_output *o = p->output + r;
        load_queries(p, o, n, ld, z);
        p->kernel->gaussians(p->data.points, p->data.inputs, o->points, p->queries[1], ld,
                             p->between);
        find_mean(p, r, n, ld, posterior);
        if (posterior->variance || posterior->covariance)
            solve_in_blocks(p, o, n, ld);
        if (posterior->variance)
            find_variances(p, r, n, ld, posterior->variance);
        if (posterior->covariance)
            find_covariance(p, r, n, ld, posterior->covariance + (size_t)r * n * n);
    }
}
