/* Differentiating r = 0 along two directions v and w gives J k'' = -(r''[v, w] + dr/dx x''). So the
 * second derivatives solve the same linear system as the first ones. There are many more pairs
 * than unknowns, so the step's response to r'' and x'' is found once, and one product serves all.
 */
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

/* r''[v, w] at stage i, into rows of `width`, one for each pair. */
static int evaluate_bends(zoro_integrator *in, const zoro_record *record, int i, double *source,
                          int width)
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
        for (int w = 0; w <= v; w++, source += width) {
            const zoro_call call = {
                {point, in->p, in->direction + v * size, in->direction + w * size}, {source}};
            if (zoro_evaluate(&in->caller, in->f->dynamics_bend, &call))
                return 0;
        }
    return 1;
}

/* How x'' after the step responds to each entry of r'', and then to each of x'' before it. */
static void find_response(zoro_integrator *in, const zoro_record *record, int step)
{
    const zoro_functions *f = in->f;
    const int nk = f->unknowns, n = in->scheme.stages * nk, nx = in->nx_next, ld = in->bends->ld;
    double *of_x = in->response + n * ld;

    memset(in->inverse, 0, sizeof(double) * n * n);
    for (int r = 0; r < n; r++)
        in->inverse[r * (n + 1)] = 1.0;
    zoro_solve_stages(in, record->jacobian, 0, n, in->inverse);
    memset(in->response, 0, sizeof(double) * (n + in->nx) * ld);
    for (int i = 0; i < in->scheme.stages; i++)
        for (int x = 0; x < nx; x++)
            for (int r = 0; r < n; r++)
                in->response[r * ld + x] -=
                    in->h * in->scheme.b[i] * in->inverse[(i * nk + x) * n + r];
    if (!step) /* x'' starts at zero */
        return;
    for (int x = 0; x < nx; x++)
        of_x[x * (ld + 1)] = 1.0;
    for (int e = 0; e < f->entries; e++) {
        const int x = f->entry_column[e] - nk - in->nu;
        for (int i = 0; x >= 0 && x < nx && i < in->scheme.stages; i++)
            zoro_axpy(nx, record->jacobian[i * f->entries + e],
                      in->response + (i * nk + f->entry_row[e]) * ld, of_x + x * ld);
    }
}

ZORO_API int zoro_bend_stages(zoro_integrator *in, const zoro_record *record, int step)
{
    const zoro_bends *bends = in->bends;
    const int nk = in->f->unknowns, n = in->scheme.stages * nk, width = step ? n + in->nx : n;
    const int pairs = in->directions * (in->directions + 1) / 2;

    for (int i = 0; i < in->scheme.stages; i++)
        if (!evaluate_bends(in, record, i, in->causes + i * nk, width))
            return 0;
    for (int pair = 0; step && pair < pairs; pair++)
        memcpy(in->causes + pair * width + n, bends->rows + pair * bends->ld,
               sizeof(double) * in->nx);
    find_response(in, record, step);
    bends->multiply(bends, pairs, in->nx_next, width, in->causes, in->response);
    for (int pair = 0; pair < pairs; pair++)
        if (!zoro_all_finite(in->nx_next, bends->rows + pair * bends->ld))
            return 0;
    return 1;
}
