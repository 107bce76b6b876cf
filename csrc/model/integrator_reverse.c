/* The reverse pass: how a weighted sum of the step's derivatives changes with (u, x).
 * A name with `bar` is the derivative of that sum with respect to what the name says. */
#include <string.h>

#include "integrator.h"
#include "stage_equations.h"

/* Adds to bar_k its share of bar_x, and solves for the multipliers of the stage equations. */
static void solve_multipliers(zoro_integrator *in, const zoro_record *record, int width,
                              double *bar_k, double *bar_x)
{
    for (int i = 0; i < in->scheme.stages; i++)
        zoro_axpy(in->nx_next * width, in->h * in->scheme.b[i], bar_x,
                  bar_k + i * in->f->unknowns * width);
    if (in->scheme.kind == ZORO_DISCRETE)
        memset(bar_x, 0, sizeof(double) * in->nx * width);
    zoro_solve_stages(in, record->jacobian, 1, width, bar_k, width);
}

static double dot(int n, const double *a, const double *b)
{
    double sum[4] = {0.0, 0.0, 0.0, 0.0};
    int i = 0;
    for (; i + 4 <= n; i += 4)
        for (int lane = 0; lane < 4; lane++)
            sum[lane] += a[i + lane] * b[i + lane];
    for (; i < n; i++)
        sum[0] += a[i] * b[i];
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* The derivative of stage i's state in each direction, into `dx`. */
static void find_stage_directions(zoro_integrator *in, const zoro_record *record, int i)
{
    const int size = in->nx * in->directions, block = in->f->unknowns * in->directions;
    memcpy(in->dx, record->X, sizeof(double) * size);
    for (int j = 0; j < in->scheme.stages; j++)
        if (zoro_coupling(in, i, j) != 0.0)
            zoro_axpy(size, zoro_coupling(in, i, j), record->dk + j * block, in->dx);
}

/* Through the differentiated equations of stage i: into bar_X, and by way of the Jacobian's
 * entries into the point at which they were evaluated. */
static int reverse_derivatives(zoro_integrator *in, const zoro_record *record, int i,
                               double *bar_point)
{
    const zoro_functions *f = in->f;
    const int nk = f->unknowns, nd = in->directions, x_at = nk + in->nu;

    find_stage_directions(in, record, i);
    for (int e = 0; e < f->entries; e++) {
        const int c = f->entry_column[e], of_x = c >= x_at && c < x_at + in->nx;
        const double *multiplier = in->bar_k + (i * nk + f->entry_row[e]) * nd;
        const double *direction = c < nk ? record->dk + (i * nk + c) * nd
                                  : of_x ? in->dx + (c - x_at) * nd
                                         : in->seed + (c - nk) * nd;
        in->bar_entries[e] = -dot(nd, multiplier, direction);
        if (of_x)
            zoro_axpy(nd, -record->jacobian[i * f->entries + e], multiplier,
                      in->bar_X + (c - x_at) * nd);
    }
    const zoro_call call = {{record->point + i * zoro_point_size(in), in->p, in->bar_entries},
                            {bar_point}};
    return !zoro_evaluate(&in->caller, f->dynamics_curvature, &call);
}

/* Through the stage equations themselves, with each stage's point as a source. */
static void reverse_values(zoro_integrator *in, const zoro_record *record, double *bar_u)
{
    const zoro_functions *f = in->f;
    const int nk = f->unknowns, nu = in->nu, nx = in->nx, stages = in->scheme.stages;
    double *bar_k = in->residual;

    memset(bar_k, 0, sizeof(double) * stages * nk);
    for (int i = 0; i < stages; i++) {
        const double *bar_point = in->curvature + i * zoro_point_size(in);
        zoro_axpy(nk, 1.0, bar_point, bar_k + i * nk);
        for (int j = 0; j < stages; j++)
            if (zoro_coupling(in, i, j) != 0.0)
                zoro_axpy(nx, zoro_coupling(in, i, j), bar_point + nk + nu, bar_k + j * nk);
    }
    solve_multipliers(in, record, 1, bar_k, in->bar_x);

    for (int i = 0; i < stages; i++) {
        double *bar_ux = in->curvature + i * zoro_point_size(in) + nk;
        for (int e = 0; e < f->entries; e++) {
            const int c = f->entry_column[e] - nk;
            if (c >= 0 && c < nu + nx)
                bar_ux[c] -= record->jacobian[i * f->entries + e] * bar_k[i * nk + f->entry_row[e]];
        }
        zoro_axpy(nu, 1.0, bar_ux, bar_u);
        zoro_axpy(nx, 1.0, bar_ux + nu, in->bar_x);
    }
}

int zoro_integrate_back(zoro_integrator *in, double *gradient)
{
    const int stages = in->scheme.stages, nd = in->directions;

    memset(in->bar_x, 0, sizeof(double) * in->nx_next);
    for (int step = in->scheme.steps - 1; step >= 0; step--) {
        const zoro_record *record = in->record + step;
        zoro_factor_stages(in, record->jacobian, 1);
        memset(in->bar_k, 0, sizeof(double) * stages * in->f->unknowns * nd);
        solve_multipliers(in, record, nd, in->bar_k, in->bar_X);
        for (int i = 0; i < stages; i++)
            if (!reverse_derivatives(in, record, i, in->curvature + i * zoro_point_size(in)))
                return 0;
        reverse_values(in, record, gradient);
    }
    zoro_axpy(in->nx, 1.0, in->bar_x, gradient + in->nu);
    return 1;
}
