/* Q[k], all that a step adds to P: G W G' and the effect of uncertain parameters. */
#include <string.h>

#include "state.h"

ZORO_API void zoro_transpose(int m, int n, const double *from, int from_ld, double *to, int to_ld)
{
    for (int i = 0; i < m; i++)
        for (int j = 0; j < n; j++)
            to[j * to_ld + i] = from[i * from_ld + j];
}

/* W + W_add, in `room` if it has to be formed. */
ZORO_API const double *zoro_total_W(const zoro_tube *tube, int k, double *room)
{
    const double *W = zoro_matrix(tube, ZORO_W, k), *added = zoro_matrix(tube, ZORO_W_ADD, k);
    const int nw = tube->problem->stage[k].nw;
    if (tube->now.input[ZORO_W_ADD].trivial)
        return W;
    for (int i = 0; i < nw * nw; i++)
        room[i] = W[i] + added[i];
    return room;
}

/* State-dependent G and W at the current iterate. They are stored and checked like inputs. */
static zoro_status evaluate_noise(zoro_tube *tube)
{
    const int gives_G = zoro_from_model(tube, ZORO_G), gives_W = zoro_from_model(tube, ZORO_W);
    if (gives_G)
        zoro_rewrite(tube, ZORO_G, 1)->from_model = 1;
    if (gives_W)
        zoro_rewrite(tube, ZORO_W, 1)->from_model = 1;
    tube->Q_stale = 1;

    for (int k = 0; k < tube->problem->N; k++) {
        const zoro_stage *s = tube->problem->stage + k;
        double *G = gives_G ? zoro_matrix(tube, ZORO_G, k) : NULL;
        double *W = gives_W ? zoro_matrix(tube, ZORO_W, k) : NULL;
        const zoro_call call = {{s->ux, s->p}, {G, W}};
        zoro_status status;
        if (zoro_evaluate(&tube->caller, tube->options.model->stage[k]->noise, &call))
            return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
        if (G && !zoro_all_finite((size_t)s[1].nx * s->nw, G))
            return zoro_fail(tube, ZORO_NOT_FINITE, k, -1, ZORO_G);
        if (W && (status = zoro_check_covariance(s->nw, W, tube->covariance_work)))
            return zoro_fail(tube, status, k, -1, ZORO_W);
    }
    return ZORO_OK;
}

static void form_GWG(zoro_tube *tube, int k, double *Q)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s[1].nx, nw = s->nw, ld = zoro_ld(tube, nx);
    const double *W = zoro_total_W(tube, k, tube->temporary[0]);
    double *Gt = tube->temporary[1];

    if (tube->now.input[ZORO_G].trivial) {
        for (int i = 0; i < nx; i++)
            memcpy(Q + i * ld, W + i * nw, sizeof(double) * nx);
        return;
    }
    if (k == 0 || tube->now.input[ZORO_G].stagewise)
        zoro_transpose(nx, nw, zoro_matrix(tube, ZORO_G, k), nw, Gt, ld);
    tube->kernel->congruence(nw, nx, W, nw, Gt, NULL, Q, tube->scratch.U, &tube->scratch);
}

/* With S = d(step)/d(theta), a fresh draw adds S Sigma S'. A constant one is also correlated with
 * the state, through Pi[k+1] = Y + S, Y = F Pi[k]; F P F' holds Y Sigma Y' already, which leaves
 * [S Y] [Sigma Sigma; Sigma 0] [S Y]'. */
static zoro_status add_parameters(zoro_tube *tube, int k, double *Q)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int np = tube->options.parameters, nx = s[1].nx, ld = zoro_ld(tube, nx);
    double *St = zoro_sensitivity(tube, tube->St, k), *Z = tube->temporary[0];
    const double *S = zoro_sensitivity_to_parameters(&tube->integrator, k);

    if (!S)
        return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    zoro_transpose(nx, np, S, np, St, ld);
    if (!tube->options.constant_parameters) {
        tube->kernel->congruence(np, nx, zoro_matrix(tube, ZORO_SIGMA, 0), np, St, Q, Q,
                                 tube->scratch.U, &tube->scratch);
        return ZORO_OK;
    }

    double *F = tube->temporary[1], *Ft = tube->temporary[2], *Yt = Z + np * ld;
    double *next = zoro_sensitivity(tube, tube->Pit, k + 1);
    const int from = zoro_ld(tube, s->nx);
    zoro_read_F(tube, k, F, Ft);
    zoro_transpose(nx, s->nx, F, from, Ft, ld);
    zoro_multiply(tube, (zoro_product){np, nx, s->nx, zoro_sensitivity(tube, tube->Pit, k), from, 1,
                                       Ft, ld, NULL, 0, Yt, ld});
    memcpy(Z, St, sizeof(double) * np * ld);
    for (int i = 0; i < np * ld; i++)
        next[i] = St[i] + Yt[i];
    tube->kernel->congruence(2 * np, nx, tube->Sigma2, 2 * np, Z, Q, Q, tube->scratch.U,
                             &tube->scratch);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_collect_noise(zoro_tube *tube)
{
    const zoro_value *input = tube->now.input;
    const int N = tube->problem->N, np = tube->options.parameters;
    zoro_status status = ZORO_OK;

    if ((input[ZORO_G].from_model || input[ZORO_W].from_model) && (status = evaluate_noise(tube)))
        return status;
    if (!tube->Q_stale && !np)
        return ZORO_OK;

    tube->Q_stagewise =
        np || input[ZORO_W].stagewise || input[ZORO_G].stagewise || input[ZORO_W_ADD].stagewise;
    for (int k = 0; k < (tube->Q_stagewise ? N : 1); k++) {
        const zoro_stage *s = tube->problem->stage + k;
        if (input[ZORO_G].trivial && s->nw != s[1].nx) /* G was never set */
            return zoro_fail(tube, ZORO_BAD_ARGUMENT, k, -1, ZORO_G);
        form_GWG(tube, k, tube->Q + zoro_Q_at(&tube->propagation, k));
    }
    tube->Q_stale = 0;

    for (int i = 0; i < 2 * np; i++)
        memcpy(tube->Sigma2 + i * 2 * np, input[ZORO_SIGMA].data + i % np * np,
               sizeof(double) * np);
    for (int k = 0; np && k < N && !status; k++)
        status = add_parameters(tube, k, tube->Q + zoro_Q_at(&tube->propagation, k));
    return status;
}
