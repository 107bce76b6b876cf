/* Order 2: how the curvature of the dynamics and of the constraints moves their means.
 *
 * If z = (u, x, theta) scatters with covariance S around the plan plus m, then to second order a
 * function of it has its mean at f + f' m + trace(f'' S) / 2. The trace is the sum of the second
 * derivatives along the columns of a root of S, so no Hessian is ever formed. With a sensor the
 * estimate is taken to have the state's mean.
 */
#include "state.h"

/* A root leaves out what is less than this share of each variance. */
#define NEGLIGIBLE 1e-12

ZORO_API void zoro_lay_out_mean(zoro_tube *tube, zoro_arena *arena)
{
    for (int i = 0; i < 2; i++) {
        tube->mean.shift[i] = ZORO_TAKE(arena, double, tube->rows.count);
        tube->mean.drift[i] = zoro_take_slices(tube, arena, 1);
    }
    tube->mean.bends = ZORO_TAKE(arena, double, tube->largest.nonlinear);
}

/* The parameters' rows and columns of S, and what else the propagation's P lacks of them. */
static void spread_parameters(zoro_tube *tube, int k, double *S)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int np = tube->options.parameters, nv = s->nu + s->nx, n = nv + np;
    const double *Sigma = zoro_matrix(tube, ZORO_SIGMA, 0);
    double *Yt = tube->temporary[1], *cross = S + nv * n;

    zoro_copy(np, np, Sigma, np, cross + nv, n);
    if (!tube->options.constant_parameters)
        return;
    zoro_response_to_constants(tube, k, Yt);
    for (int p = 0; p < np; p++) {
        for (int q = 0; q < np; q++)
            zoro_axpy(nv, Sigma[p * np + q], Yt + q * nv, cross + p * n);
        for (int i = 0; tube->options.outputs && i < nv; i++)
            zoro_axpy(nv, Yt[p * nv + i], cross + p * n, S + i * n);
    }
}

/* The covariance of stage k's (u, x, theta), whole and unpadded. */
static void spread_of_stage(zoro_tube *tube, int k, double *S)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, n = nu + nx + tube->options.parameters;
    const double *K = zoro_gain(tube, k);
    double *P = S + nu * (n + 1);

    memset(S, 0, sizeof(double) * n * n);
    zoro_read_P(&tube->propagation, tube->now.P, k, P, n);
    for (int u = 0; K && u < nu; u++) {
        double *row = S + u * n;
        for (int i = 0; i < nx; i++)
            S[(nu + i) * n + u] = row[nu + i] = -zoro_dot(nx, K + u * nx, P + i * n);
        for (int v = 0; v <= u; v++)
            row[v] = -zoro_dot(nx, K + v * nx, row + nu);
    }
    for (int i = 0; tube->options.outputs && i < nx; i++)
        zoro_axpy(nx, 1.0, zoro_stage_square(tube, tube->filter.error, k) + i * zoro_ld(tube, nx),
                  P + i * n);
    if (tube->options.parameters)
        spread_parameters(tube, k, S);
    zoro_mirror(n, S, n);
}

/* Rows whose outer products add up to S, which is used up. Returns how many. This is Cholesky's
 * method, with the pivot that has most of its variance left, so S may be singular and its entries
 * may have any units. */
static int take_root(int n, double *S, double *root, double *scale)
{
    for (int i = 0; i < n; i++)
        scale[i] = S[i * (n + 1)] > 0.0 ? 1.0 / S[i * (n + 1)] : 0.0;
    for (int rank = 0; rank < n; rank++, root += n) {
        double most = NEGLIGIBLE;
        int pivot = -1;
        for (int i = 0; i < n; i++)
            if (S[i * (n + 1)] * scale[i] > most) {
                most = S[i * (n + 1)] * scale[i];
                pivot = i;
            }
        if (pivot < 0)
            return rank;
        const double inverse = 1.0 / sqrt(S[pivot * (n + 1)]);
        for (int i = 0; i < n; i++)
            root[i] = S[pivot * n + i] * inverse;
        scale[pivot] = 0.0;
        for (int i = 0; i < n; i++)
            if (scale[i] != 0.0)
                zoro_axpy(n, -root[i], root, S + i * n);
    }
    return n;
}

/* The stage's spread, and the mean of its (u, x) less the plan's. */
typedef struct {
    const double *root, *offset;
    int rank, size;
} stage_moments;

static zoro_status shift_rows(zoro_tube *tube, int k, stage_moments z)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_function bend = tube->options.model->stage[k]->constraint_bend;
    const int nv = s->nu + s->nx;
    double *shift = tube->now.shift + tube->rows.first[k], *g = tube->temporary[0];

    for (int r = 0; r < s->rows; r++) {
        zoro_read_gradient(tube, k, s->row[r].gradient, g);
        shift[r] = zoro_dot(nv, g, z.offset);
    }
    for (int d = 0; bend && d < z.rank; d++) {
        const zoro_call call = {{s->ux, s->p, z.root + d * z.size}, {tube->mean.bends}};
        if (zoro_evaluate(&tube->caller, bend, &call))
            return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
        for (int r = 0; r < s->rows; r++)
            if (s->row[r].gradient >= nv + s->linear)
                shift[r] += 0.5 * tube->mean.bends[s->row[r].gradient - nv - s->linear];
    }
    if (zoro_all_finite(s->rows, shift))
        return ZORO_OK;
    const zoro_status cause = zoro_check_linearization(tube, k);
    return cause ? cause : zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
}

static zoro_status advance_drift(zoro_tube *tube, int k, stage_moments z)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nv = s->nu + s->nx;
    double *next = zoro_slice(tube, tube->now.drift, 1, k + 1), *BA = tube->temporary[0];

    zoro_read_BA(tube, k, BA);
    for (int i = 0; i < s[1].nx; i++)
        next[i] = zoro_dot(nv, BA + i * zoro_ld(tube, nv), z.offset);
    if (!z.rank || !tube->options.model->stage[k]->dynamics_bend)
        return ZORO_OK;
    zoro_transpose(z.rank, z.size, z.root, z.size, tube->integrator.seed, z.rank);
    const double *bend = zoro_bend_of_step(&tube->integrator, k, z.rank);
    if (!bend)
        return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    zoro_axpy(s[1].nx, 0.5, bend, next);
    return ZORO_OK;
}

static stage_moments moments_of_stage(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_functions *f = tube->options.model->stage[k];
    const double *K = zoro_gain(tube, k), *drift = zoro_slice(tube, tube->now.drift, 1, k);
    double *S = tube->temporary[0], *root = tube->temporary[2], *offset = tube->temporary[3];
    stage_moments z = {root, offset, 0, s->nu + s->nx + tube->options.parameters};

    for (int u = 0; u < s->nu; u++)
        offset[u] = K ? -zoro_dot(s->nx, K + u * s->nx, drift) : 0.0;
    memcpy(offset + s->nu, drift, sizeof(double) * s->nx);
    if (f->dynamics_bend || f->constraint_bend) {
        spread_of_stage(tube, k, S);
        z.rank = take_root(z.size, S, root, tube->temporary[1]);
    }
    return z;
}

ZORO_API zoro_status zoro_follow_mean(zoro_tube *tube)
{
    zoro_status status = ZORO_OK;

    tube->now.shift = zoro_spare(tube->mean.shift, tube->kept.shift);
    tube->now.drift = zoro_spare(tube->mean.drift, tube->kept.drift); /* stage 0's stays zero */
    for (int k = 0; k <= tube->problem->N && !status; k++) {
        const stage_moments z = moments_of_stage(tube, k);
        status = shift_rows(tube, k, z);
        if (!status && k < tube->problem->N)
            status = advance_drift(tube, k, z);
    }
    return status;
}
