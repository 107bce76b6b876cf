/* The derivatives of the worst cases. Each is a maximum over the sequences d, so its derivative is
 * that of j x[m] with the worst sequence held, where x[k+1] = F x[k] + G d[k] from x[0], which is
 * zero or the worst point of an estimate's ellipsoids:
 *
 *     d/dF[k] = lambda[k+1] x[k]',   d/dG[k] = lambda[k+1] d[k]',   d/dj = x[m]
 */
#include "reverse.h"

/* An interior point method leaves no multiplier at exactly zero. */
#define SLACK_ROW 1e-10

ZORO_API void zoro_lay_out_worst_gradient(zoro_worst_gradient *w, const zoro_tube *tube,
                                          const zoro_model *model, zoro_arena *arena)
{
    const int nx = tube->largest.nx;
    w->G_size = (size_t)nx * model->disturbance_width;
    w->bar_F = zoro_take_slices(tube, arena, nx);
    w->bar_G = ZORO_TAKE(arena, double, (double)tube->problem->N * w->G_size);
    w->bar_j = ZORO_TAKE(arena, double, (double)tube->rows.count *nx);
    w->F = zoro_take_slices(tube, arena, nx);
    w->lambda = zoro_take_slices(tube, arena, 1);
    for (int i = 0; i < 2; i++)
        w->state[i] = ZORO_TAKE(arena, double, nx);
}

/* The point of step k's set that goes furthest along G' lambda. Where all points tie, zero. */
static const double *worst_point(zoro_tube *tube, int k, const double *lambda)
{
    const int nd = tube->now.width;
    const double *G = zoro_matrix(tube, ZORO_DISTURBANCE_G, k);
    const double *set = zoro_matrix(tube, ZORO_DISTURBANCE, k);
    double *v = tube->worst_case.sweep[0], *d = tube->worst_case.sweep[1];

    memset(v, 0, sizeof(double) * nd);
    for (int i = 0; i < tube->problem->stage[k + 1].nx; i++)
        zoro_axpy(nd, lambda[i], G + i * nd, v);
    if (tube->now.disturbance == ZORO_BOX) {
        for (int i = 0; i < nd; i++)
            d[i] = set[i] * ((v[i] > 0.0) - (v[i] < 0.0));
        return d;
    }
    for (int i = 0; i < nd; i++)
        d[i] = zoro_dot(nd, set + i * nd, v);
    const double square = zoro_dot(nd, v, d), scale = square > 0.0 ? 1.0 / sqrt(square) : 0.0;
    for (int i = 0; i < nd; i++)
        d[i] *= scale;
    return d;
}

/* lambda[k] for k from m down to 0. */
static void carry_row_back(zoro_worst_gradient *w, zoro_tube *tube, int m, int gradient)
{
    const zoro_stage *stage = tube->problem->stage;
    double *g = tube->work.reverse_row.g;

    zoro_read_gradient(tube, m, gradient, g);
    zoro_close_gradient(tube, m, g);
    memcpy(zoro_slice(tube, w->lambda, 1, m), g + stage[m].nu, sizeof(double) * stage[m].nx);
    for (int k = m - 1; k >= 0; k--) {
        const int nx = stage[k].nx, ld = zoro_ld(tube, nx);
        const double *F = zoro_stage_square(tube, w->F, k);
        const double *later = zoro_slice(tube, w->lambda, 1, k + 1);
        double *lambda = zoro_slice(tube, w->lambda, 1, k);
        memset(lambda, 0, sizeof(double) * nx);
        for (int i = 0; i < stage[k + 1].nx; i++)
            zoro_axpy(nx, later[i], F + i * ld, lambda);
    }
}

static void find_worst_start(const zoro_estimate_parts *e, const double *lambda, double *x,
                             double *point)
{
    for (int n = 0; n < e->ellipsoids; n++) {
        for (int i = 0; i < e->nx; i++)
            point[i] = zoro_dot(e->nx, e->shape + (n * e->nx + i) * e->nx, lambda);
        const double square = zoro_dot(e->nx, point, lambda);
        zoro_axpy(e->nx, square > 0.0 ? 1.0 / sqrt(square) : 0.0, point, x);
    }
}

static void follow_worst_sequence(zoro_worst_gradient *w, zoro_tube *tube, int m, double pull,
                                  double *bar_j)
{
    const zoro_stage *stage = tube->problem->stage;
    const int nd = tube->now.width, of_G = zoro_from_model(tube, ZORO_DISTURBANCE_G);

    memset(w->state[0], 0, sizeof(double) * stage->nx);
    find_worst_start(&tube->now.estimate, w->lambda, w->state[0], w->state[1]);
    for (int k = 0; k < m; k++) {
        const int nx = stage[k].nx, ld = zoro_ld(tube, nx);
        const double *F = zoro_stage_square(tube, w->F, k), *x = w->state[k & 1];
        const double *G = zoro_matrix(tube, ZORO_DISTURBANCE_G, k);
        const double *lambda = zoro_slice(tube, w->lambda, 1, k + 1);
        const double *d = worst_point(tube, k, lambda);
        double *bar_F = zoro_stage_square(tube, w->bar_F, k), *next = w->state[~k & 1];
        for (int i = 0; i < stage[k + 1].nx; i++) {
            next[i] = zoro_dot(nx, F + i * ld, x) + zoro_dot(nd, G + i * nd, d);
            zoro_axpy(nx, 0.5 * pull * lambda[i], x, bar_F + i * ld);
            if (of_G)
                zoro_axpy(nd, pull * lambda[i], d, w->bar_G + k * w->G_size + i * nd);
        }
    }
    zoro_axpy(stage[m].nx, pull, w->state[m & 1], bar_j);
}

ZORO_API void zoro_reverse_disturbance(zoro_worst_gradient *w, zoro_tube *tube, const double *pull)
{
    const int N = tube->problem->N, nx = tube->largest.nx, *first = tube->rows.first;
    double strongest = 0.0;

    memset(w->bar_F, 0, sizeof(double) * N * nx * zoro_ld(tube, nx));
    memset(w->bar_G, 0, sizeof(double) * N * w->G_size);
    memset(w->bar_j, 0, sizeof(double) * tube->rows.count * nx);
    for (int k = 0; k < N; k++)
        zoro_read_F(tube, k, zoro_stage_square(tube, w->F, k));
    for (int row = 0; row < tube->rows.count; row++)
        strongest = fmax(strongest, fabs(pull[row]) * tube->now.worst[row]);

    for (int m = 0; m <= N; m++)
        for (int row = first[m]; row < first[m + 1]; row++)
            if (fabs(pull[row]) * tube->now.worst[row] > SLACK_ROW * strongest) {
                carry_row_back(w, tube, m, tube->row[row]->gradient);
                follow_worst_sequence(w, tube, m, pull[row], w->bar_j + (size_t)row * nx);
            }
}
