/* The derivatives of a step and of the constraints in the uncertain parameters.
 *
 * A row with the slopes d = dh/dp, which also moves by r with theta through (u, x), has the
 * variance
 *
 *     j P j'  +  d Sigma d'  +  2 d Sigma r'
 *
 * r is zero for a fresh draw, unless the feedback has seen that draw through the sensor. d is
 * sparse, and a parameter that only the constraints contain costs nothing else.
 */
#include "state.h"

ZORO_API void zoro_lay_out_slopes(zoro_tube *tube, zoro_arena *arena)
{
    int nz = 0;
    for (int k = 0; k < tube->problem->N; k++)
        nz = zoro_max(nz, tube->problem->stage[k].nz);
    tube->slopes.of_rows = ZORO_TAKE(arena, double, tube->options.model->most_slopes);
    tube->slopes.of_z = ZORO_TAKE(arena, double, (double)nz * tube->options.parameters);
    tube->slopes.moving = ZORO_TAKE(arena, int, tube->options.parameters);
}

/* Gives the integrator a direction for each entry of theta that stage k's dynamics contain, and
 * lists those in `moving`. Returns how many. */
static int seed_moving(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_functions *f = tube->options.model->stage[k];
    const int nv = s->nu + s->nx;
    int *moving = tube->slopes.moving, count = 0;

    for (int e = 0; e < f->entries; e++) {
        const int p = f->entry_column[e] - f->unknowns - nv;
        if (p >= 0 && (!count || moving[count - 1] != p))
            moving[count++] = p;
    }
    memset(tube->integrator.seed, 0, sizeof(double) * (nv + tube->options.parameters) * count);
    for (int i = 0; i < count; i++)
        tube->integrator.seed[(nv + moving[i]) * count + i] = 1.0;
    return count;
}

/* From n rows with a column for each moving entry, to a row for each entry of theta. */
static void scatter_moving(const zoro_tube *tube, int n, int count, const double *from, double *to,
                           int ld)
{
    memset(to, 0, sizeof(double) * tube->options.parameters * ld);
    for (int i = 0; i < count; i++)
        zoro_transpose(n, 1, from + i, count, to + tube->slopes.moving[i] * ld, ld);
}

/* S = d(step)/d(theta) at the iterate, transposed. */
ZORO_API zoro_status zoro_find_sensitivity(zoro_tube *tube, int k, double *St, int ld)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int count = seed_moving(tube, k);

    if (count && !zoro_integrate(&tube->integrator, k, s->ux, s->p, count, 0))
        return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    scatter_moving(tube, s[1].nx, count, tube->integrator.X, St, ld);
    return ZORO_OK;
}

/* Those of stage k's constraints, which must have some. They last until the next call. */
ZORO_API zoro_status zoro_find_slopes(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_functions *f = tube->options.model->stage[k];
    zoro_integrator *in = &tube->integrator;
    zoro_call call = {{s->ux, s->p}, {tube->slopes.of_rows}};

    if (f->slopes_need_z) {
        const int count = seed_moving(tube, k);
        if (!zoro_integrate(in, k, s->ux, s->p, count, 1))
            return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
        scatter_moving(tube, s->nz, count, in->record->dk + s->nx * count, tube->slopes.of_z,
                       s->nz);
        call.in[2] = in->k + s->nx;
        call.in[3] = tube->slopes.of_z;
    }
    return zoro_evaluate(&tube->caller, f->slopes, &call)
               ? zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1)
               : ZORO_OK;
}

/* 2 d Sigma r', where `Yt` is the stage's response to theta. */
static double correlated_variance(zoro_tube *tube, int k, int r, zoro_row_slopes d,
                                  const double *Yt)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nv = s->nu + s->nx;
    double *g = tube->work.slopes.g, sum = 0.0;

    if (!d.count)
        return 0.0;
    zoro_read_gradient(tube, k, s->row[r].gradient, g);
    for (int p = 0; p < zoro_remembered(tube); p++) {
        const double covariance = zoro_covariance_with(tube, d, tube->options.model->followed[p]);
        if (covariance != 0.0)
            sum += covariance * zoro_dot(nv, g, Yt + p * nv);
    }
    return 2.0 * sum;
}

/* d Sigma d' */
static double own_variance(const zoro_tube *tube, zoro_row_slopes d)
{
    double sum = 0.0;
    for (int e = 0; e < d.count; e++) {
        const double covariance = zoro_covariance_with(tube, d, d.parameter[e]);
        sum += covariance != 0.0 ? covariance * d.value[e] : 0.0;
    }
    return sum;
}

/* The same for a position in the plane, without loops. It is NaN if any slope is. */
static double planar_variance(const zoro_tube *tube, zoro_row_slopes d)
{
    const zoro_place a = tube->now.place[d.parameter[0]], b = tube->now.place[d.parameter[1]];
    const double shared = a.block == b.block ? 2.0 * d.Sigma[a.row + b.column] : 0.0;
    return d.value[0] * (d.Sigma[a.row + a.column] * d.value[0] + shared * d.value[1]) +
           d.value[1] * d.Sigma[b.row + b.column] * d.value[1];
}

static zoro_status add_stage_variances(zoro_tube *tube, int k, double *restrict variance)
{
    const int correlated = zoro_remembered(tube), rows = tube->problem->stage[k].rows;
    const zoro_status status = zoro_find_slopes(tube, k);
    double *Yt = tube->work.slopes.Yt;

    if (status)
        return status;
    for (int r = 0; r < rows; r++) {
        const zoro_row_slopes d = zoro_slopes_of(tube, k, r);
        double sum = d.count == 2 ? planar_variance(tube, d) : NAN;
        if (!isfinite(sum) && !isfinite(sum = own_variance(tube, d)) &&
            !zoro_all_finite(d.count, d.value))
            return zoro_fail(tube, ZORO_BAD_GRADIENT, k, tube->rows.first[k] + r, -1);
        variance[r] += sum;
    }
    if (correlated)
        zoro_response_to_constants(tube, k, Yt);
    for (int r = 0; correlated && r < rows; r++)
        variance[r] += correlated_variance(tube, k, r, zoro_slopes_of(tube, k, r), Yt);
    return ZORO_OK;
}

/* What the rows' own dependence on the parameters adds to j P j'. */
ZORO_API zoro_status zoro_add_own_variances(zoro_tube *tube, double *variance)
{
    zoro_status status = ZORO_OK;
    for (int k = 0; k <= tube->problem->N && !status; k++)
        if (tube->options.model->stage[k]->slopes)
            status = add_stage_variances(tube, k, variance + tube->rows.first[k]);
    return status;
}
