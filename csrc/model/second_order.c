/* Differentiating r = 0 twice along a direction v gives J k'' = -(r''[v, v] + dr/dx x''). That is
 * linear in the second derivatives, so one solve serves the sum over all directions. */
#include "second_order.h"
#include "stage_equations.h"

static double *copy_direction(const double *from, int count, int directions, double *to)
{
    for (int i = 0; i < count; i++)
        to[i] = from[i * directions];
    return to + count;
}

/* source -= the sum of r''[v, v] at stage i. */
static int subtract_bends(zoro_integrator *in, const zoro_record *record, int i, double *source)
{
    const int nk = in->f->unknowns, nd = in->directions;
    const double *theta = in->seed + (in->nu + in->nx) * nd;
    const zoro_call call = {{record->point + i * zoro_point_size(in), in->p, in->direction},
                            {in->bend_r}};

    zoro_stage_directions(in, record, i);
    for (int d = 0; d < nd; d++) {
        double *v = copy_direction(record->dk + i * nk * nd + d, nk, nd, in->direction);
        v = copy_direction(in->seed + d, in->nu, nd, v);
        v = copy_direction(in->dx + d, in->nx, nd, v);
        copy_direction(theta + d, in->parameters, nd, v);
        if (zoro_evaluate(&in->caller, in->f->dynamics_bend, &call))
            return 0;
        zoro_axpy(nk, -1.0, in->bend_r, source);
    }
    return 1;
}

ZORO_API int zoro_bend_stages(zoro_integrator *in, const zoro_record *record)
{
    const zoro_functions *f = in->f;
    const int nk = f->unknowns, x_at = nk + in->nu;

    memset(in->bend_k, 0, sizeof(double) * in->scheme.stages * nk);
    for (int i = 0; i < in->scheme.stages; i++) {
        double *source = in->bend_k + i * nk;
        if (!subtract_bends(in, record, i, source))
            return 0;
        for (int e = 0; e < f->entries; e++) {
            const int c = f->entry_column[e] - x_at;
            if (c >= 0 && c < in->nx)
                source[f->entry_row[e]] -= record->jacobian[i * f->entries + e] * in->bend[c];
        }
    }
    zoro_solve_stages(in, record->jacobian, 0, 1, in->bend_k);
    return 1;
}
