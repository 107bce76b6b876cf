/* Linear systems in the stage unknowns of one Runge-Kutta step. */
#include "../support/quads.h"
#include "stage_equations.h"

/* J or J'. Without a Jacobian, it gets a number wherever it can have one. */
ZORO_FUSED static void fill_stages(zoro_integrator *in, const double *jacobian, int transposed)
{
    const zoro_functions *f = in->f;
    const int stages = in->scheme.stages, nk = f->unknowns, x_at = nk + in->nu;
    const double h = in->h, *a = in->scheme.a;

    zoro_clear_factors(&in->factors, stages, nk);
    const zoro_factors *J = &in->factors;
    const ptrdiff_t down = transposed ? 1 : J->ld, across = transposed ? J->ld : 1;
    for (int e = 0; e < f->entries && f->entry_column[e] < x_at + in->nx; e++) {
        const int row = f->entry_row[e], c = f->entry_column[e], column = c < nk ? c : c - x_at;
        if (column < 0)
            continue;
        double *block = transposed ? zoro_factor_entry(J, 0, column, 0, row)
                                   : zoro_factor_entry(J, 0, row, 0, column);
        /* A stage depends on its own unknowns, and through x on those of every stage. */
        for (int i = 0; i < stages; i++, block += down) {
            const double slope = jacobian ? jacobian[i * f->entries + e] : 1.0;
            if (c < nk)
                block[i * across] = slope;
            else
                for (int j = 0; j < stages; j++)
                    block[j * across] += jacobian ? h * a[i + stages * j] * slope : 1.0;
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
