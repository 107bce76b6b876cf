/* A bound on what the earlier steps can still add to a worst case, so that a long sweep may stop.
 *
 * The steps before stage k move a row by lambda' z, where z is the loop's state there. That is at
 * most |lambda|' r, if no disturbance takes z[i] beyond r[i]. The worst case of z[i] is a sum of T
 * terms, so by Cauchy and Schwarz it is at most the root of T times the sum of their squares. That
 * sum is the diagonal of Z[k+1] = F Z F' + G S G', where a box has the squares of its half-widths
 * for S. The bound is loose, but it decays as fast as lambda does.
 */
#include "state.h"

#define SHORT_HORIZON 200    /* up to which the bound costs more than it saves */
#define REVIEW_EVERY 16      /* stages */
#define DECAYED_SHARE 1e-9   /* of a worst case */
#define SQUARES_MARGIN 1e-10 /* on Z's diagonal, or rounding could hide a difference of states */

ZORO_API zoro_status zoro_reserve_decay(zoro_tube *tube, int width)
{
    zoro_worst_case *w = &tube->worst_case;
    const double size = zoro_loop_size(tube, tube->largest.nx);
    const int N = tube->problem->N;

    if (N <= SHORT_HORIZON)
        return ZORO_OK;
    const zoro_status status = zoro_reserve(tube, zoro_square(size + width), 3, w->squares);
    return status ? status : zoro_reserve(tube, (N / REVIEW_EVERY + 1) * size, 1, &w->radii);
}

/* r of stage k, or NULL where the sweep is not reviewed. */
static double *radii_at(const zoro_tube *tube, int k)
{
    double *all = tube->worst_case.radii;
    if (!all || k == 0 || k % REVIEW_EVERY)
        return NULL;
    return all + (size_t)(k / REVIEW_EVERY) * zoro_loop_size(tube, tube->largest.nx);
}

/* An estimate's ellipsoids start the state and the error alike. */
static void start_squares(const zoro_tube *tube, double *Z)
{
    const zoro_estimate_parts *e = &tube->now.estimate;
    const int nx = tube->problem->stage->nx, size = zoro_loop_size(tube, nx);
    const int ld = zoro_ld(tube, size);

    memset(Z, 0, sizeof(double) * size * ld);
    for (int n = 0; n < e->ellipsoids; n++)
        for (int i = 0; i < size; i++)
            for (int j = 0; j < size; j++)
                Z[i * ld + j] += e->shape[(n * nx + i % nx) * nx + j % nx];
}

static void advance_squares(zoro_tube *tube, int k, double *Z)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int size = zoro_loop_size(tube, s->nx), next = zoro_loop_size(tube, s[1].nx);
    const int nd = tube->now.width, ld = zoro_ld(tube, next), loop_ld = zoro_read_loop(tube, k);
    const double *loop = tube->worst_case.loop, *set = zoro_matrix(tube, ZORO_DISTURBANCE, k);
    double *Ft = tube->worst_case.squares[1], *Gt = Ft + size * ld;
    double *ZFt = tube->worst_case.squares[2], *SGt = ZFt + size * ld;

    tube->kernel->transpose(next, size + nd, loop, loop_ld, Ft);
    zoro_multiply(tube, (zoro_product){size, next, size, Z, 1, zoro_ld(tube, size), Ft, ld, NULL, 0,
                                       ZFt, ld});
    if (tube->now.disturbance == ZORO_ELLIPSOID)
        zoro_multiply(tube, (zoro_product){nd, next, nd, set, 1, nd, Gt, ld, NULL, 0, SGt, ld});
    for (int i = 0; tube->now.disturbance == ZORO_BOX && i < nd; i++)
        for (int j = 0; j < next; j++)
            SGt[i * ld + j] = set[i] * (set[i] * Gt[i * ld + j]);
    zoro_multiply(tube, (zoro_product){next, next, size + nd, Ft, 1, ld, ZFt, ld, NULL, 0, Z, ld});
    for (int i = 0; i < next; i++)
        Z[i * (ld + 1)] *= 1.0 + SQUARES_MARGIN;
}

/* Before a sweep. */
ZORO_API void zoro_find_radii(zoro_tube *tube)
{
    const int per_step = tube->now.disturbance == ZORO_BOX ? tube->now.width : 1;
    double *Z = tube->worst_case.squares[0];

    if (!tube->worst_case.radii)
        return;
    start_squares(tube, Z);
    for (int k = 1; k < tube->problem->N; k++) {
        const int size = zoro_loop_size(tube, tube->problem->stage[k].nx);
        const double terms = (double)k * per_step + tube->now.estimate.ellipsoids;
        double *radii = radii_at(tube, k);
        advance_squares(tube, k - 1, Z);
        for (int i = 0; radii && i < size; i++)
            radii[i] = sqrt(terms * fabs(Z[i * (zoro_ld(tube, size) + 1)]));
    }
}

/* A column whose bound is negligible gets it, and leaves the sweep. The last takes its place. */
ZORO_API void zoro_drop_decayed(zoro_tube *tube, int k, double *lambda, int ld)
{
    zoro_worst_case *w = &tube->worst_case;
    const int size = zoro_loop_size(tube, tube->problem->stage[k].nx);
    const double *radii = radii_at(tube, k);

    for (int c = w->columns - 1; radii && c >= 0; c--) {
        double rest = 0.0;
        for (int i = 0; i < size; i++)
            rest += fabs(lambda[i * ld + c]) * radii[i];
        if (!(rest <= DECAYED_SHARE * w->sum[c]))
            continue;
        const int last = --w->columns;
        tube->now.worst[w->row[c]] = w->sum[c] + rest;
        w->row[c] = w->row[last];
        w->sum[c] = w->sum[last];
        for (int i = 0; i < size; i++)
            lambda[i * ld + c] = lambda[i * ld + last];
    }
}
