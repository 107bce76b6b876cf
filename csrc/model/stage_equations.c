/* Linear systems in the stage unknowns of one Runge-Kutta step. */
#include <string.h>

#include "blasfeo_d_blasfeo_api.h"
#include "stage_equations.h"

ZORO_API void zoro_factor_stages(zoro_integrator *in, const double *jacobian, int transposed)
{
    const zoro_functions *f = in->f;
    const int stages = in->scheme.stages, nk = f->unknowns, n = stages * nk, x_at = nk + in->nu;
    struct blasfeo_dmat *J = &in->matrix;

    if (in->scheme.kind != ZORO_IMPLICIT)
        return;
    blasfeo_create_dmat(n, n, J, in->matrix_memory);
    memset(in->matrix_memory, 0, blasfeo_memsize_dmat(n, n));
    for (int i = 0; i < stages; i++, jacobian += f->entries)
        for (int e = 0; e < f->entries; e++) {
            const int row = i * nk + f->entry_row[e], c = f->entry_column[e];
            const int of_x = c >= x_at && c < x_at + in->nx;
            if (c >= nk && !of_x)
                continue;
            /* A stage depends on its own unknowns, and through x on those of every stage. */
            for (int j = of_x ? 0 : i; j < (of_x ? stages : i + 1); j++) {
                const int column = j * nk + (of_x ? c - x_at : c);
                const int r = transposed ? column : row, s = transposed ? row : column;
                BLASFEO_DMATEL(J, r, s) += (of_x ? zoro_coupling(in, i, j) : 1.0) * jacobian[e];
            }
        }
    blasfeo_dgetrf_rp(n, n, J, 0, 0, J, 0, 0, in->pivots);
}

/* For an explicit scheme J has identities on its diagonal and nothing above. */
static void substitute(zoro_integrator *in, const double *jacobian, int transposed, int width,
                       double *sides)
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
                zoro_axpy(width, -coupling * jacobian[i * f->entries + e],
                          transposed ? late : early, transposed ? early : late);
            }
        }
    }
}

ZORO_API void zoro_solve_stages(zoro_integrator *in, const double *jacobian, int transposed,
                                int width, double *sides)
{
    const int n = in->scheme.stages * in->f->unknowns;
    struct blasfeo_dmat *J = &in->matrix, *B = &in->sides;

    if (in->scheme.kind != ZORO_IMPLICIT) {
        substitute(in, jacobian, transposed, width, sides);
    } else if (width == 1) {
        struct blasfeo_dvec b;
        blasfeo_create_dvec(n, &b, in->column);
        memcpy(b.pa, sides, sizeof(double) * n);
        blasfeo_dvecpe(n, in->pivots, &b, 0);
        blasfeo_dtrsv_lnu(n, J, 0, 0, &b, 0, &b, 0);
        blasfeo_dtrsv_unn(n, J, 0, 0, &b, 0, &b, 0);
        memcpy(sides, b.pa, sizeof(double) * n);
    } else {
        blasfeo_create_dmat(n, width, B, in->sides_memory);
        blasfeo_pack_tran_dmat(width, n, sides, width, B, 0, 0);
        blasfeo_drowpe(n, in->pivots, B);
        blasfeo_dtrsm_llnu(n, width, 1.0, J, 0, 0, B, 0, 0, B, 0, 0);
        blasfeo_dtrsm_lunn(n, width, 1.0, J, 0, 0, B, 0, 0, B, 0, 0);
        blasfeo_unpack_tran_dmat(n, width, B, 0, 0, sides, width);
    }
}
