/* Linear systems in the stage unknowns of one Runge-Kutta step. */
#include "../support/quads.h"
#include "stage_equations.h"

/* J or J'. Without a Jacobian, it gets a positive number wherever it can have one. */
ZORO_PART void fill_stages(zoro_integrator *in, const double *jacobian, int transposed)
{
    const int stages = in->scheme.stages, nk = in->f->unknowns, entries = in->f->entries;
    const int x_at = nk + in->nu, x_end = x_at + in->nx;
    const int *row = in->f->entry_row, *column = in->f->entry_column;
    const zoro_factors *J = &in->factors;
    int own = 0, first = 0, end = 0;

    zoro_clear_factors(&in->factors, stages, nk);
    for (; end < entries && column[end] < x_end; end++) {
        own += column[end] < nk;
        first += column[end] < x_at;
    }
    const ptrdiff_t to_row = zoro_factor_entry(J, 0, 1, 0, 0) - J->matrix;
    const ptrdiff_t down = transposed ? stages : to_row, across = transposed ? to_row : stages;
    /* A stage depends on its own unknowns, and through x on those of every stage. */
    for (int i = 0; i < stages; i++) {
        const double *slope = jacobian ? jacobian + i * entries : NULL;
        double *block = zoro_factor_entry(J, i, 0, i, 0);
        for (int e = 0; e < own; e++)
            block[row[e] * down + column[e] * across] = slope ? slope[e] : 1.0;
        for (int j = 0; j < stages; j++) {
            const double coupling = zoro_coupling(in, i, j);
            block =
                transposed ? zoro_factor_entry(J, j, 0, i, 0) : zoro_factor_entry(J, i, 0, j, 0);
            for (int e = first; e < end; e++)
                block[row[e] * down + (column[e] - x_at) * across] +=
                    slope ? coupling * slope[e] : 1.0;
        }
    }
}

ZORO_API void zoro_factor_stages(zoro_integrator *in, const double *jacobian, int transposed)
{
    if (in->scheme.kind != ZORO_IMPLICIT)
        return;
    if (in->planned != in->f || in->planned_stages != in->scheme.stages) {
        fill_stages(in, NULL, 0);
        zoro_plan_factors(&in->factors);
        in->planned = in->f;
        in->planned_stages = in->scheme.stages;
    }
    fill_stages(in, jacobian, transposed);
    zoro_factorize(&in->factors, !transposed);
}

/* For an explicit scheme J has identities on its diagonal and nothing above. */
ZORO_FUSED static void substitute(zoro_integrator *in, const double *jacobian, int transposed,
                                  int width, double *sides, int stride)
{
    const zoro_functions *f = in->f;
    const int stages = in->scheme.stages, x_at = f->unknowns + in->nu, block = f->unknowns * stride;

    for (int step = 1; step < stages; step++) {
        const int i = transposed ? stages - step : step;
        for (int j = 0; j < i; j++) {
            const double coupling = zoro_coupling(in, i, j);
            for (int e = 0; coupling != 0.0 && e < f->entries; e++) {
                const int c = f->entry_column[e] - x_at;
                if (c < 0 || c >= in->nx)
                    continue;
                double *late = sides + i * block + f->entry_row[e] * stride;
                double *early = sides + j * block + c * stride;
                zoro_add_row(width, -coupling * jacobian[i * f->entries + e],
                             transposed ? late : early, transposed ? early : late);
            }
        }
    }
}

ZORO_API void zoro_solve_stages(zoro_integrator *in, const double *jacobian, int transposed,
                                int width, double *sides, int stride)
{
    if (in->scheme.kind == ZORO_IMPLICIT)
        zoro_solve_factored(&in->factors, width, sides, stride);
    else
        substitute(in, jacobian, transposed, width, sides, stride);
}
