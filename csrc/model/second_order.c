/* Differentiating r = 0 along two directions v and w gives J k'' = -(r''[v, w] + dr/dx x''). So the
 * second derivatives solve the same linear system as the first ones. */
#include "second_order.h"
#include "stage_equations.h"

/* `count` rows of a matrix with a column per direction, into each direction's vector. */
static double *gather_directions(const zoro_integrator *in, const double *from, int count, int size,
                                 double *to)
{
    for (int i = 0; i < count; i++)
        for (int d = 0; d < in->directions; d++)
            to[d * size + i] = from[i * in->directions + d];
    return to + count;
}

/* source = -r''[v, w] at stage i, with a column per pair. */
static int evaluate_bends(zoro_integrator *in, const zoro_record *record, int i, double *source)
{
    const int nk = in->f->unknowns, nd = in->directions;
    const int size = nk + in->nu + in->nx + in->parameters;
    const double *point = record->point + i * zoro_point_size(in);
    double *to = in->direction;

    zoro_stage_directions(in, record, i);
    to = gather_directions(in, record->dk + i * nk * nd, nk, size, to);
    to = gather_directions(in, in->seed, in->nu, size, to);
    to = gather_directions(in, in->dx, in->nx, size, to);
    gather_directions(in, in->seed + (in->nu + in->nx) * nd, in->parameters, size, to);
    for (int v = 0; v < nd; v++)
        for (int w = 0; w <= v; w++, source++) {
            const zoro_call call = {
                {point, in->p, in->direction + v * size, in->direction + w * size}, {in->bend_r}};
            if (zoro_evaluate(&in->caller, in->f->dynamics_bend, &call))
                return 0;
            for (int row = 0; row < nk; row++)
                source[row * in->pairs] = -in->bend_r[row];
        }
    return 1;
}

ZORO_API int zoro_bend_stages(zoro_integrator *in, const zoro_record *record, int step)
{
    const zoro_functions *f = in->f;
    const int nk = f->unknowns, x_at = nk + in->nu, pairs = in->pairs;

    for (int i = 0; i < in->scheme.stages; i++) {
        double *source = in->bend_k + i * nk * pairs;
        if (!evaluate_bends(in, record, i, source))
            return 0;
        for (int e = 0; step && e < f->entries; e++) { /* x'' starts at zero */
            const int c = f->entry_column[e] - x_at;
            if (c >= 0 && c < in->nx)
                zoro_axpy(pairs, -record->jacobian[i * f->entries + e], in->bend + c * pairs,
                          source + f->entry_row[e] * pairs);
        }
    }
    zoro_solve_stages(in, record->jacobian, 0, pairs, in->bend_k);
    return 1;
}
