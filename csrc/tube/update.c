/* One zoRO update: the paper's propagation and backoffs, from the solver's linearisation. */
#include <string.h>

#include "state.h"

static int P_is_finite(const zoro_tube *tube, int k)
{
    const int nx = tube->problem->stage[k].nx, ld = zoro_ld(tube, nx);
    const double *P = tube->now.P + tube->node[k].P_at;
    int finite = 1;
    for (int i = 0; i < nx; i++)
        finite &= isfinite(P[i * (ld + 1)]) != 0;
    return finite;
}

/* Fills P and each row's standard deviation. */
static void propagate(zoro_tube *tube)
{
    const int N = tube->problem->N, nx = tube->problem->stage[0].nx, ld = zoro_ld(tube, nx);
    const double *P0 = zoro_matrix(tube, ZORO_P0, 0);
    double *P = tube->now.P = tube->P[tube->P[0] == tube->kept.P];
    double *variance = tube->now.deviation =
        tube->deviation[tube->deviation[0] == tube->kept.deviation];

    for (int i = 0; i < nx; i++)
        memcpy(P + i * ld, P0 + i * nx, sizeof(double) * nx);
    for (int k = 0; k <= N; k++) {
        const zoro_node *node = tube->node + k;
        node->step(&node->view, P + node->P_at, zoro_gain(tube, k),
                   tube->Q + (tube->Q_stagewise ? node->Q_at : 0), P + node[k < N].P_at,
                   variance + tube->rows.first[k], &tube->scratch);
    }
    /* The last stage's vectors spill past its rows. */
    memset(variance + tube->rows.count, 0, sizeof(double) * ZORO_MAX_LANES);
    tube->kernel->roots(tube->rows.count, variance);
}

/* NaN and infinity survive every later step, so the last P tells whether any is at fault. */
static zoro_status check_tube(zoro_tube *tube)
{
    if (P_is_finite(tube, tube->problem->N))
        return ZORO_OK;
    int k = 1;
    while (P_is_finite(tube, k))
        k++;
    const zoro_status cause = zoro_check_linearization(tube, k - 1);
    return cause ? cause : zoro_fail(tube, ZORO_OVERFLOW, k, -1, -1);
}

ZORO_API zoro_status zoro_update(zoro_tube *tube)
{
    zoro_status status;

    if (tube->now.riccati && (status = zoro_optimize_gains(tube)))
        return status;
    if ((status = zoro_collect_noise(tube)))
        return status;
    propagate(tube);
    if ((status = check_tube(tube)))
        return status;
    tube->now.updates++;
    return zoro_tighten(tube);
}
