/* Linear systems in the stage unknowns of one Runge-Kutta step. */
#include "../support/quads.h"
#include "stage_equations.h"

ZORO_API void zoro_factor_stages(zoro_integrator *in, const double *jacobian, int transposed)
{
    const zoro_functions *f = in->f;
    const int stages = in->scheme.stages, nk = f->unknowns, x_at = nk + in->nu;

    if (in->scheme.kind != ZORO_IMPLICIT)
        return;
    zoro_clear_factors(&in->factors, stages, nk);
    const zoro_factors J = in->factors;
    const ptrdiff_t down = transposed ? 1 : J.ld, across = transposed ? J.ld : 1;
    for (int e = 0; e < f->entries; e++) {
        const int row = f->entry_row[e], c = f->entry_column[e], of_x = c >= x_at;
        if (of_x ? c >= x_at + in->nx : c >= nk)
            continue;
        const int column = of_x ? c - x_at : c;
        double *block = transposed ? zoro_factor_entry(&J, 0, column, 0, row)
                                   : zoro_factor_entry(&J, 0, row, 0, column);
        /* A stage depends on its own unknowns, and through x on those of every stage. */
        for (int i = 0; i < stages; i++) {
            const double slope = jacobian[i * f->entries + e];
            if (!of_x)
                block[i * (down + across)] += slope;
            for (int j = 0; of_x && j < stages; j++)
                block[i * down + j * across] += zoro_coupling(in, i, j) * slope;
        }
    }
    zoro_factorize(&J);
}

/* For an explicit scheme J has identities on its diagonal and nothing above. */
ZORO_FUSED static void substitute(zoro_integrator *in, const double *jacobian, int transposed,
                                  int width, double *sides)
{
    const zoro_functions *f = in->f;
    const int stages = in->scheme.stages, x_at = f->unknowns + in->nu, block = f->unknowns * width;

    for (int step = 1; step < stages; step++) {
        const int i = transposed ? stages - step : step;
        for (int j = 0; j < i; j++) {
            const double coupling = zoro_coupling(in, i, j);
            for (int e = 0; coupling != 0.0 && e < f->entries; e++) {
                const int c = f->entry_column[e] - x_at;
                if (c < 0 || c >= in->nx)
                    continue;
                double *late = sides + i * block + f->entry_row[e] * width;
                double *early = sides + j * block + c * width;
                zoro_add_row(width, -coupling * jacobian[i * f->entries + e],
                             transposed ? late : early, transposed ? early : late);
            }
        }
    }
}

ZORO_API void zoro_solve_stages(zoro_integrator *in, const double *jacobian, int transposed,
                                int width, double *sides)
{
    if (in->scheme.kind == ZORO_IMPLICIT)
        zoro_solve_factored(&in->factors, width, sides, width);
    else
        substitute(in, jacobian, transposed, width, sides);
}
