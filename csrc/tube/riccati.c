/* Feedback gains from a backward Riccati pass over the current linearisation. */
#include "state.h"

/* H = the stage's weight over (u, x), with its barrier terms. */
static void weigh_stage(zoro_tube *tube, int k, const double *weight, double *H)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nv = s->nu + s->nx, ld = zoro_ld(tube, nv);
    double *g = tube->scratch.Z;

    for (int i = 0; i < nv; i++)
        memcpy(H + i * ld, weight + i * nv, sizeof(double) * (i + 1));
    for (int r = 0; tube->now.barrier && r < s->rows; r++) {
        const int gradient = s->row[r].gradient;
        const double w = zoro_barrier_weight(tube, tube->rows.first[k] + r);
        if (gradient < nv) {
            H[gradient * (ld + 1)] += w;
        } else {
            zoro_read_gradient(tube, k, gradient, g);
            zoro_add_outer(nv, w, g, H, ld);
        }
    }
}

/* Minimises (u, x)' H (u, x) over u: K = Huu^-1 Hux and V = Hxx - Hxu K. nu is small, so an
 * LDL' elimination in place beats packing H for a library. Returns 0 if Huu is not definite. */
static int eliminate_controls(zoro_tube *tube, int nx, int nu, const double *H, double *K,
                              double *V)
{
    const int ld = zoro_ld(tube, nu + nx), nv = nu + nx;
    /* Row u of E is column u of H, reduced by the columns before; row u of L is E's over -pivot. */
    double *E = tube->scratch.Z, *L = tube->scratch.U;

    for (int u = 0; u < nu; u++) {
        double *e = E + u * nv, *l = L + u * nv;
        for (int i = u; i < nv; i++)
            e[i] = H[i * ld + u];
        for (int before = 0; before < u; before++)
            zoro_axpy(nv - u, L[before * nv + u], E + before * nv + u, e + u);
        if (!(e[u] > 0.0 && isfinite(e[u])))
            return 0;
        const double scale = -1.0 / e[u];
        for (int i = u; i < nv; i++)
            l[i] = scale * e[i];
    }
    for (int u = nu - 1; u >= 0; u--) {
        for (int i = 0; i < nx; i++)
            K[u * nx + i] = -L[u * nv + nu + i];
        for (int after = u + 1; after < nu; after++)
            zoro_axpy(nx, L[u * nv + after], K + after * nx, K + u * nx);
    }
    const zoro_product schur = {
        nx, nx, nu, L + nu, 1, nv, E + nu, nv, H + nu * (ld + 1), ld, V, zoro_ld(tube, nx)};
    tube->kernel->multiply(&schur, 1, &tube->scratch);
    /* Whatever is not finite in a column of K reaches its first row. */
    return zoro_all_finite(nu ? nx : 0, K);
}

static zoro_status explain_riccati(zoro_tube *tube, int k)
{
    for (int later = k; later <= tube->problem->N; later++) {
        const zoro_status cause = zoro_check_linearization(tube, later);
        if (cause)
            return cause;
    }
    return zoro_fail(tube, ZORO_RICCATI_FAILED, k, -1, ZORO_K);
}

ZORO_API int zoro_swap_barrier(zoro_tube *tube, int barrier)
{
    const int before = tube->now.barrier;
    tube->now.barrier = barrier;
    return before;
}

ZORO_API int zoro_needs_cost(const zoro_tube *tube)
{
    return tube->now.riccati && tube->now.input[ZORO_WEIGHT].from_model;
}

/* No result is read from the weights, so they need not be kept for a revert. */
ZORO_API void zoro_set_cost(zoro_tube *tube, int stage, const struct blasfeo_dmat *hessian)
{
    const int last = stage == tube->problem->N;
    const int nv = tube->problem->stage[stage].nu + tube->problem->stage[stage].nx;
    double *weight = zoro_matrix(tube, last ? ZORO_WEIGHT_E : ZORO_WEIGHT, last ? 0 : stage);
    for (int i = 0; i < nv; i++)
        for (int j = 0; j <= i; j++)
            weight[i * nv + j] = BLASFEO_DMATEL(hessian, i, j);
}

ZORO_API zoro_status zoro_optimize_gains(zoro_tube *tube)
{
    const zoro_stage *stage = tube->problem->stage;
    const int N = tube->problem->N;
    double *V = tube->work.gains.V, *H = tube->work.gains.H;

    if (tube->now.barrier)
        zoro_measure_extents(tube);
    /* The first control is applied at a known state, so it has no feedback. */
    memset(zoro_rewrite(tube, ZORO_K, 1)->data, 0, sizeof(double) * stage->nu * stage->nx);
    weigh_stage(tube, N, zoro_matrix(tube, ZORO_WEIGHT_E, 0), V);
    for (int k = N - 1; k > 0; k--) {
        const int nx = stage[k].nx, nu = stage[k].nu, next = stage[k + 1].nx;
        weigh_stage(tube, k, zoro_matrix(tube, ZORO_WEIGHT, k), H);
        zoro_congruence(tube, next, nu + nx, V, zoro_ld(tube, next), zoro_read_BA(tube, k), H, H);
        if (!eliminate_controls(tube, nx, nu, H, zoro_matrix(tube, ZORO_K, k), V))
            return explain_riccati(tube, k);
    }
    return ZORO_OK;
}
