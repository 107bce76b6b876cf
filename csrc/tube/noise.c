/* Q[k], all that a step adds to P: G W G' and the effect of uncertain parameters. */
#include "state.h"

/* W + W_add, in `room` if it has to be formed. */
ZORO_API const double *zoro_total_W(const zoro_tube *tube, int k, const double *W, double *room)
{
    const int nw = tube->problem->stage[k].nw;
    if (tube->now.input[ZORO_W_ADD].trivial)
        return W;
    const double *added = zoro_matrix(tube, ZORO_W_ADD, k);
    for (int i = 0; i < nw * nw; i++)
        room[i] = W[i] + added[i];
    return room;
}

/* Whichever of G and W the model gives, at ux. They are checked like inputs. */
static zoro_status evaluate_noise(zoro_tube *tube, int k, const double *ux, double *G, double *W)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int gives_G = zoro_from_model(tube, ZORO_G), gives_W = zoro_from_model(tube, ZORO_W);
    const zoro_call call = {{ux, s->p}, {gives_G ? G : NULL, gives_W ? W : NULL}};
    zoro_status status;

    if (!gives_G && !gives_W)
        return ZORO_OK;
    if (zoro_evaluate(&tube->caller, tube->options.model->stage[k]->noise, &call))
        return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    if (gives_G && !zoro_all_finite((size_t)s[1].nx * s->nw, G))
        return zoro_fail(tube, ZORO_NOT_FINITE, k, -1, ZORO_G);
    if (gives_W && (status = zoro_check_covariance(s->nw, W, tube->covariance_work)))
        return zoro_fail(tube, status, k, -1, ZORO_W);
    return ZORO_OK;
}

/* Where the noise is evaluated: a density in the middle of the step, and W at its start. */
static const double *noise_point(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const double *ux = s->ux, *x_next = s[1].ux + s[1].nu;
    double *middle = tube->density.middle;
    if (!tube->now.continuous)
        return ux;
    for (int i = 0; i < s->nu + s->nx; i++)
        middle[i] = i < s->nu ? ux[i] : 0.5 * (ux[i] + x_next[i - s->nu]);
    return middle;
}

/* The random noise of step k, into a padded Q. G and W are the inputs, or room for the model's. */
static zoro_status form_noise(zoro_tube *tube, int k, const double *point, double *G, double *W,
                              double *Q)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s[1].nx, nw = s->nw, ld = zoro_ld(tube, nx);
    const zoro_status status = evaluate_noise(tube, k, point, G, W);
    double *Gt = tube->work.noise.factor;

    if (status)
        return status;
    const double *total = zoro_total_W(tube, k, W, tube->work.noise.covariance);
    const int identity = tube->now.input[ZORO_G].trivial && !zoro_from_model(tube, ZORO_G);
    if (identity && nw != nx) /* G was never set */
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, k, -1, ZORO_G);
    if (tube->now.continuous)
        return zoro_discretize(tube, k, point, identity ? NULL : G, total, Q);
    if (identity) {
        zoro_copy(nx, nx, total, nw, Q, ld);
    } else {
        zoro_transpose(nx, nw, G, nw, Gt, ld);
        zoro_congruence(tube, nw, nx, total, nw, Gt, NULL, Q);
    }
    return ZORO_OK;
}

/* A fresh draw of the parameters adds S Sigma S'. */
static void add_fresh_draw(zoro_tube *tube, int k, const double *St, double *Q)
{
    const int np = tube->options.parameters, first = tube->options.constant_parameters;
    const int nx = tube->problem->stage[k + 1].nx;
    zoro_congruence(tube, np - first, nx, zoro_matrix(tube, ZORO_SIGMA, k) + first * (np + 1), np,
                    St + first * zoro_ld(tube, nx), Q, Q);
}

/* A constant draw is also correlated with the state, through Pi[k+1] = Y + S, Y = F Pi[k]. F P F'
 * holds Y Sigma Y' already, which leaves [S Y] [Sigma Sigma; Sigma 0] [S Y]'. */
static void add_constant_draw(zoro_tube *tube, int k, const double *St, double *Q)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int np = tube->options.constant_parameters, nx = s[1].nx;
    const int from = zoro_ld(tube, s->nx), ld = zoro_ld(tube, nx);
    double *Z = tube->work.constant_draw.Z, *F = tube->work.constant_draw.F, *Yt = Z + np * ld;
    double *Ft = tube->work.constant_draw.Ft, *next = zoro_sensitivity(tube, tube->Pit, k + 1);

    for (int i = 0; k == 0 && i < 2 * np; i++)
        memcpy(tube->Sigma2 + i * 2 * np,
               zoro_matrix(tube, ZORO_SIGMA, 0) + i % np * tube->options.parameters,
               sizeof(double) * np);
    zoro_read_F(tube, k, F);
    zoro_transpose(nx, s->nx, F, from, Ft, ld);
    zoro_multiply(tube, (zoro_product){np, nx, s->nx, zoro_sensitivity(tube, tube->Pit, k), from, 1,
                                       Ft, ld, NULL, 0, Yt, ld});
    memcpy(Z, St, sizeof(double) * np * ld);
    for (int i = 0; i < np * ld; i++)
        next[i] = St[i] + Yt[i];
    zoro_congruence(tube, 2 * np, nx, tube->Sigma2, 2 * np, Z, Q, Q);
}

static zoro_status collect_stage(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    double *Q = tube->Q + zoro_Q_at(&tube->propagation, k);
    zoro_status status = form_noise(tube, k, noise_point(tube, k), zoro_matrix(tube, ZORO_G, k),
                                    zoro_matrix(tube, ZORO_W, k), Q);
    if (!status && tube->learned.horizon.r.variance)
        zoro_add_residual_noise(
            tube, tube->learned.horizon.r.variance + k * tube->options.residual->outputs, Q,
            zoro_ld(tube, s[1].nx));
    if (status || !tube->options.parameters)
        return status;

    double *St = zoro_sensitivity(tube, tube->St, k);
    if ((status = zoro_find_sensitivity(tube, k, St, zoro_ld(tube, s[1].nx))))
        return status;
    if (tube->options.constant_parameters < tube->options.parameters)
        add_fresh_draw(tube, k, St, Q);
    if (tube->options.constant_parameters && !tube->options.outputs)
        add_constant_draw(tube, k, St, Q);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_collect_noise(zoro_tube *tube)
{
    const zoro_value *input = tube->now.input;
    const int follows_iterate = input[ZORO_G].from_model || input[ZORO_W].from_model ||
                                tube->options.parameters || tube->now.continuous ||
                                tube->options.order == 2 || tube->learned.horizon.r.variance;
    zoro_status status;

    if (!tube->Q_stale && !follows_iterate)
        return ZORO_OK;
    if (input[ZORO_G].from_model)
        zoro_refill(tube, ZORO_G);
    if (input[ZORO_W].from_model)
        zoro_refill(tube, ZORO_W);
    tube->Q_stagewise = follows_iterate || input[ZORO_W].stagewise || input[ZORO_G].stagewise ||
                        input[ZORO_W_ADD].stagewise;
    for (int k = 0; k < (tube->Q_stagewise ? tube->problem->N : 1); k++)
        if ((status = collect_stage(tube, k)))
            return status;
    tube->Q_stale = 0;
    return ZORO_OK;
}

ZORO_API zoro_status zoro_random_noise(zoro_tube *tube, int k, double *Q)
{
    const int nx = tube->problem->stage[k + 1].nx;
    double *G = zoro_from_model(tube, ZORO_G) ? tube->G_here : zoro_matrix(tube, ZORO_G, k);
    double *W = zoro_from_model(tube, ZORO_W) ? tube->W_here : zoro_matrix(tube, ZORO_W, k);
    double *padded = tube->work.noise.Q;
    const zoro_status status = form_noise(tube, k, noise_point(tube, k), G, W, padded);

    if (status)
        return status;
    zoro_copy(nx, nx, padded, zoro_ld(tube, nx), Q, nx);
    zoro_mirror(nx, Q, nx);
    return ZORO_OK;
}
