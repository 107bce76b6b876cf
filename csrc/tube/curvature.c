/* Order 2: what the curvature of the dynamics and of the constraints does to their moments.
 *
 * Let z = (u, x, theta) be Gaussian around the plan plus m, with covariance S = sum(v v') over the
 * columns v of a root. With b(v, w) = f''[v, w], a function of z has to second order
 *
 *     mean       = f + f' m + sum(b(v, v)) / 2
 *     covariance = f' S f'^T + sum(b(v, w) b(v, w)') / 2, over all v and all w
 *
 * Good gains make the first term of the covariance vanish at a bound, and then the others are all
 * that is left. For the dynamics the last term joins Q, so each stage needs the P that the stages
 * before it made: this pass carries one P along, ahead of the propagation. With a sensor, the
 * estimate is taken to have the state's mean.
 */
#include <float.h>

#include "state.h"

/* A root leaves out what is less than this share of each variance. */
#define NEGLIGIBLE 1e-12

ZORO_API void zoro_lay_out_curvature(zoro_tube *tube, zoro_arena *arena)
{
    zoro_curvature *c = &tube->curvature;
    const zoro_extent e = tube->largest;
    const double n = e.nu + e.nx + tube->options.parameters;

    for (int i = 0; i < 2; i++) {
        c->shift[i] = ZORO_TAKE(arena, double, tube->rows.count);
        c->drift[i] = zoro_take_slices(tube, arena, 1);
    }
    c->variance = ZORO_TAKE(arena, double, tube->rows.count);
    c->P = ZORO_TAKE(arena, double, zoro_square(e.nx));
    c->spread = ZORO_TAKE(arena, double, n *n);
    c->of_rows = ZORO_TAKE(arena, double, e.nonlinear);
    c->Bt = ZORO_TAKE(arena, double, n *(n + 1) / 2 * zoro_ld(tube, e.nx));
}

ZORO_API void zoro_start_curvature(zoro_tube *tube)
{
    zoro_curvature *c = &tube->curvature;
    const int nx = tube->problem->stage->nx;
    tube->now.shift = zoro_spare(c->shift, tube->kept.shift);
    tube->now.drift = zoro_spare(c->drift, tube->kept.drift); /* stage 0's stays zero */
    zoro_copy(nx, nx, zoro_first_P(tube), nx, c->P, zoro_ld(tube, nx));
}

/* The parameters' rows and columns of S, and what else the propagation's P lacks of them. */
static void spread_parameters(zoro_tube *tube, int k, double *S)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int np = tube->options.parameters, nv = s->nu + s->nx, n = nv + np;
    const double *Sigma = zoro_matrix(tube, ZORO_SIGMA, 0);
    double *Yt = tube->work.spread.Yt, *cross = S + nv * n;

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
    zoro_copy(nx, nx, tube->curvature.P, zoro_ld(tube, nx), P, n);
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

/* Rows whose outer products add up to the stage's spread, as far as the `bent` variables go.
 * Returns how many. This is Cholesky's method with the pivot that has most of its variance left,
 * so the spread may be singular, and its entries may have any units. */
static int take_root(zoro_tube *tube, int n, const int *bent, double *root)
{
    double *S = tube->work.bend.S, *scale = tube->work.bend.scale;

    memcpy(S, tube->curvature.spread, sizeof(double) * n * n);
    for (int i = 0; i < n; i++)
        scale[i] = bent[i] && S[i * (n + 1)] > DBL_MIN ? 1.0 / S[i * (n + 1)] : 0.0;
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
            root[i] = scale[i] != 0.0 ? S[pivot * n + i] * inverse : 0.0;
        scale[pivot] = 0.0;
        for (int i = 0; i < n; i++)
            if (scale[i] != 0.0)
                zoro_axpy(n, -root[i], root, S + i * n);
    }
    return n;
}

/* What the mean of (u, x) does to the rows, and to the next state, through the linearisation. */
static void carry_drift(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nv = s->nu + s->nx, first = tube->rows.first[k];
    const double *K = zoro_gain(tube, k), *drift = zoro_slice(tube, tube->now.drift, 1, k);
    double *offset = tube->work.drift.offset, *g = tube->work.drift.g;

    for (int u = 0; u < s->nu; u++)
        offset[u] = K ? -zoro_dot(s->nx, K + u * s->nx, drift) : 0.0;
    memcpy(offset + s->nu, drift, sizeof(double) * s->nx);
    for (int r = 0; r < s->rows; r++) {
        zoro_read_gradient(tube, k, s->row[r].gradient, g);
        tube->now.shift[first + r] = zoro_dot(nv, g, offset);
        tube->curvature.variance[first + r] = 0.0;
    }
    if (k == tube->problem->N)
        return;
    double *next = zoro_slice(tube, tube->now.drift, 1, k + 1);
    const double *BA = zoro_read_BA(tube, k);
    for (int i = 0; i < s[1].nx; i++)
        next[i] = zoro_dot(nv, BA + i * zoro_ld(tube, nv), offset);
}

/* These return 0 if the model fails. */
static int bend_rows(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_functions *f = tube->options.model->stage[k];
    const int n = s->nu + s->nx + tube->options.parameters, nonlinear = s->nu + s->nx + s->linear;
    double *root = tube->work.bend.root, *b = tube->curvature.of_rows;
    double *shift = tube->now.shift + tube->rows.first[k];
    double *variance = tube->curvature.variance + tube->rows.first[k];
    const int rank = take_root(tube, n, f->constraints_bent, root);

    for (int v = 0; v < rank; v++)
        for (int w = 0; w <= v; w++) {
            const zoro_call call = {{s->ux, s->p, root + v * n, root + w * n}, {b}};
            if (zoro_evaluate(&tube->caller, f->constraint_bend, &call))
                return 0;
            for (int r = s->rows - 1; r >= 0 && s->row[r].gradient >= nonlinear; r--) {
                const double bend = b[s->row[r].gradient - nonlinear];
                shift[r] += v == w ? 0.5 * bend : 0.0;
                variance[r] += (v == w ? 0.5 : 1.0) * bend * bend;
            }
        }
    return zoro_all_finite(s->rows, variance);
}

/* From the spread: adds to the next state's drift, and to its padded Q. */
ZORO_API int zoro_bend_step(zoro_tube *tube, int k, double *drift, double *Q)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int n = s->nu + s->nx + tube->options.parameters, nx = s[1].nx, ld = zoro_ld(tube, nx);
    double *root = tube->work.bend.root, *Bt = tube->curvature.Bt;
    const int rank = take_root(tube, n, tube->options.model->stage[k]->dynamics_bent, root);
    const int pairs = rank * (rank + 1) / 2;

    if (!rank)
        return 1;
    zoro_transpose(rank, n, root, n, tube->integrator.seed, rank);
    const double *B = zoro_bends_of_step(&tube->integrator, k, rank);
    if (!B)
        return 0;
    zoro_transpose(nx, pairs, B, pairs, Bt, ld);
    for (int v = 0; v < rank; v++) {
        double *twice = Bt + v * (v + 3) / 2 * ld; /* b(v, v) */
        zoro_axpy(nx, 0.5, twice, drift);
        for (int i = 0; i < nx; i++)
            twice[i] *= sqrt(0.5);
    }
    zoro_mirror(nx, Q, ld);
    zoro_multiply(tube, (zoro_product){nx, nx, pairs, Bt, 1, ld, Bt, ld, Q, ld, Q, ld});
    return 1;
}

/* Stage k's shifts, and the next drift; and what curvature adds to the rows' variances and to Q. */
ZORO_API zoro_status zoro_bend_stage(zoro_tube *tube, int k)
{
    const zoro_functions *f = tube->options.model->stage[k];

    carry_drift(tube, k);
    if (f->constraint_bend || f->dynamics_bend)
        spread_of_stage(tube, k, tube->curvature.spread);
    if ((!f->constraint_bend || bend_rows(tube, k)) &&
        (!f->dynamics_bend || zoro_bend_step(tube, k, zoro_slice(tube, tube->now.drift, 1, k + 1),
                                             tube->Q + zoro_Q_at(&tube->propagation, k))))
        return ZORO_OK;
    const zoro_status cause = zoro_check_linearization(tube, k);
    return cause ? cause : zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
}

/* Once step k's noise is complete. */
ZORO_API zoro_status zoro_advance_spread(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s[1].nx, from = zoro_ld(tube, s->nx), ld = zoro_ld(tube, nx);
    const double *Q = zoro_propagated_noise(tube) + zoro_Q_at(&tube->propagation, k);
    double *F = tube->work.advance.F, *Ft = tube->work.advance.Ft, *P = tube->curvature.P;
    double trace = 0.0;

    zoro_read_F(tube, k, F);
    zoro_transpose(nx, s->nx, F, from, Ft, ld);
    zoro_congruence(tube, s->nx, nx, P, from, Ft, Q, P);
    zoro_mirror(nx, P, ld);
    for (int i = 0; i < nx; i++)
        trace += P[i * (ld + 1)];
    /* Curvature squares it, and must not be blamed for what comes of that. */
    return isfinite(trace * trace) ? ZORO_OK : zoro_explain_overflow(tube, k + 1);
}
