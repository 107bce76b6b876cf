/* The error of a learned term, which is one wrong function at every stage and so not white.
 *
 * A factor of the posterior's covariance between the stages splits it into independent causes. Each
 * goes through the linearised loop, with the filter if there is one, as a constant parameter does.
 *
 * An estimate holds a bound on what the same function has left in its error. How that is correlated
 * with what is to come is not known, so in each row the two deviations add up.
 */
#include "state.h"

/* A factorisation ends when no entry has more than this share of its scale left. */
#define SPENT_SHARE 1e-13

static int most_causes(const zoro_tube *tube)
{
    return zoro_max(tube->problem->N * tube->options.residual->outputs, tube->largest.nx);
}

ZORO_API void zoro_lay_out_model_error(zoro_tube *tube, zoro_arena *arena)
{
    zoro_learned *l = &tube->learned;
    const double causes = most_causes(tube), longest = zoro_max(tube->problem->N, tube->largest.nx);
    const double rows = (causes + 1.0) * zoro_ld(tube, tube->largest.nu + tube->largest.nx);

    for (int i = 0; i < 2; i++)
        l->P[i] = zoro_take_slices(tube, arena, tube->largest.nx);
    l->factor = ZORO_TAKE(arena, double, (causes * longest));
    l->rank = ZORO_TAKE(arena, int, tube->options.residual->outputs);
    l->left = ZORO_TAKE(arena, double, longest);
    l->moves = ZORO_TAKE(arena, double, rows + ZORO_MAX_LANES);
    l->next = ZORO_TAKE(arena, double, rows + ZORO_MAX_LANES);
    l->error = ZORO_TAKE(arena, double, rows + ZORO_MAX_LANES);
    l->deviation = ZORO_TAKE(arena, double, tube->rows.count);
}

/* Cholesky's method with pivots: S = F' F, for rows of F. Returns their number. An entry is
 * measured against `scale`, or for 0 against its own variance. */
static int factor_covariance(int n, const double *S, double scale, double *left, double *F)
{
    for (int i = 0; i < n; i++)
        left[i] = S[i * (n + 1)];
    for (int rank = 0; rank < n; rank++) {
        double most = SPENT_SHARE, *row = F + (size_t)rank * n;
        int pivot = -1;
        for (int i = 0; i < n; i++) {
            const double whole = scale > 0.0 ? scale : S[i * (n + 1)];
            if (whole > 0.0 && left[i] > most * whole)
                most = left[i] / whole, pivot = i;
        }
        if (pivot < 0)
            return rank;
        memcpy(row, S + (size_t)pivot * n, sizeof(double) * n);
        for (int j = 0; j < rank; j++)
            zoro_axpy(n, -F[(size_t)j * n + pivot], F + (size_t)j * n, row);
        const double inverse = 1.0 / sqrt(left[pivot]);
        for (int i = 0; i < n; i++) {
            row[i] *= inverse;
            left[i] -= row[i] * row[i];
        }
        left[pivot] = 0.0;
    }
    return n;
}

/* From each cause's state in `next`: its (u, x) in `moves`, and their covariance. */
static const double *respond(zoro_tube *tube, int k, int causes)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, ld = zoro_ld(tube, nx), wide = zoro_ld(tube, nu + nx);
    const double *K = zoro_gain(tube, k);
    zoro_learned *l = &tube->learned;
    double *covariance = tube->work.model_error.covariance, *map = tube->work.model_error.map;

    memset(map, 0, sizeof(double) * nx * wide);
    for (int i = 0; i < nx; i++) {
        map[i * wide + nu + i] = 1.0;
        for (int u = 0; K && u < nu; u++)
            map[i * wide + u] = -K[u * nx + i];
    }
    zoro_multiply(tube, (zoro_product){causes, nu + nx, nx, l->next, ld, 1, map, wide, NULL, 0,
                                       l->moves, wide});
    if (K && tube->options.outputs) { /* the feedback does not see the estimate's error */
        memset(map, 0, sizeof(double) * nx * wide);
        zoro_transpose(nu, nx, K, nx, map, wide);
        zoro_multiply(tube, (zoro_product){causes, nu + nx, nx, l->error, ld, 1, map, wide,
                                           l->moves, wide, l->moves, wide});
    }
    zoro_multiply(tube, (zoro_product){nu + nx, nu + nx, causes, l->moves, 1, wide, l->moves, wide,
                                       NULL, 0, covariance, wide});
    return covariance;
}

static void record_stage(zoro_tube *tube, int k, const double *covariance)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nv = s->nu + s->nx, ld = zoro_ld(tube, s->nx), wide = zoro_ld(tube, nv);
    double *P = zoro_stage_square(tube, tube->now.model_error, k), *g = tube->work.model_error.g;

    for (int i = 0; i < s->nx; i++)
        zoro_axpy(s->nx, 1.0, covariance + (s->nu + i) * wide + s->nu, P + i * ld);
    for (int r = 0; r < s->rows; r++) {
        zoro_read_gradient(tube, k, s->row[r].gradient, g);
        const double variance = zoro_quadratic_form(nv, covariance, wide, g);
        tube->learned.deviation[tube->rows.first[k] + r] += variance < 0.0 ? 0.0 : sqrt(variance);
    }
}

/* Adds what step k's error of the term does to the next state, for each cause. */
static void push_causes(const zoro_tube *tube, int k, double *rows)
{
    const zoro_learned *l = &tube->learned;
    const int nx = tube->problem->stage->nx, nr = tube->options.residual->outputs;
    const int ld = zoro_ld(tube, nx), N = tube->problem->N;
    for (int r = 0, first = 0; r < nr; first += l->rank[r++]) {
        const double *of_step = l->factor + (size_t)first * N + k;
        for (int i = 0; i < nx; i++) {
            const double entry = tube->options.residual->G[i * nr + r];
            for (size_t c = 0; entry != 0.0 && c < (size_t)l->rank[r]; c++)
                rows[(first + c) * ld + i] += entry * of_step[c * N];
        }
    }
}

/* x+ = [B A] (u, x) + G r and e+ = (I - L C) (A e + G r), with an r only if they are `pushed`. */
static void advance_causes(zoro_tube *tube, int k, int causes, int pushed)
{
    const int nx = tube->problem->stage->nx, nu = tube->problem->stage->nu;
    const int ld = zoro_ld(tube, nx), wide = zoro_ld(tube, nu + nx);
    zoro_learned *l = &tube->learned;
    double *map = tube->work.model_error.map;

    zoro_transpose(nx, nu + nx, zoro_read_BA(tube, k), wide, map, ld);
    zoro_multiply(tube, (zoro_product){causes, nx, nu + nx, l->moves, wide, 1, map, ld, NULL, 0,
                                       l->next, ld});
    if (pushed)
        push_causes(tube, k, l->next);
    if (!tube->options.outputs)
        return;
    zoro_multiply(tube, (zoro_product){causes, nx, nx, l->error, ld, 1, map + nu * ld, ld, NULL, 0,
                                       l->moves, ld});
    if (pushed)
        push_causes(tube, k, l->moves);
    zoro_transpose(nx, nx, zoro_keep_of_step(tube, k), ld, map, ld);
    zoro_multiply(tube,
                  (zoro_product){causes, nx, nx, l->moves, ld, 1, map, ld, NULL, 0, l->error, ld});
}

/* From the first state's error in `next`, which is the estimate's too. */
static void follow_causes(zoro_tube *tube, int causes, int pushed)
{
    memcpy(tube->learned.error, tube->learned.next,
           sizeof(double) * causes * zoro_ld(tube, tube->largest.nx));
    for (int k = 0; causes && k <= tube->problem->N; k++) {
        record_stage(tube, k, respond(tube, k, causes));
        if (k < tube->problem->N)
            advance_causes(tube, k, causes, pushed);
    }
}

ZORO_API void zoro_add_model_error(zoro_tube *tube, double *variance)
{
    zoro_learned *l = &tube->learned;
    const zoro_process_data *process = zoro_process_contents(l->process);
    const int N = tube->problem->N, nx = tube->largest.nx, ld = zoro_ld(tube, nx);
    int causes = 0;

    tube->now.model_error = zoro_spare(l->P, tube->kept.model_error);
    memset(tube->now.model_error, 0, sizeof(double) * (N + 1) * nx * ld);
    memset(l->deviation, 0, sizeof(double) * tube->rows.count);
    for (int r = 0; r < process->outputs; causes += l->rank[r++])
        l->rank[r] =
            factor_covariance(N, l->horizon.r.covariance + (size_t)r * N * N, process->variance[r],
                              l->left, l->factor + (size_t)causes * N);
    memset(l->next, 0, sizeof(double) * causes * ld);
    follow_causes(tube, causes, 1);

    if (tube->now.estimate.learned) {
        causes = factor_covariance(nx, tube->now.estimate.learned, 0.0, l->left, l->factor);
        zoro_copy(causes, nx, l->factor, nx, l->next, ld);
        follow_causes(tube, causes, 0);
    }
    for (int row = 0; row < tube->rows.count; row++)
        variance[row] += l->deviation[row] * l->deviation[row];
}
