/* One zoRO update: the paper's propagation and backoffs, from the solver's linearisation. */
#include "state.h"

/* Fills P and each row's standard deviation. */
static zoro_status propagate(zoro_tube *tube)
{
    double *const *P = tube->propagation.P, *const *deviation = tube->deviation;
    const zoro_pass pass = {
        .P0 = zoro_matrix(tube, ZORO_P0, 0),
        .K = zoro_gain(tube, 0),
        .Q = tube->Q,
        .K_stagewise = tube->now.input[ZORO_K].stagewise,
        .Q_stagewise = tube->Q_stagewise,
        .P = tube->now.P = P[P[0] == tube->kept.P],
        .variance = tube->now.deviation = deviation[deviation[0] == tube->kept.deviation],
    };
    const int spoiled = zoro_propagate(&tube->propagation, &pass, &tube->scratch);
    if (spoiled >= 0) {
        const zoro_status cause = zoro_check_linearization(tube, spoiled - 1);
        return cause ? cause : zoro_fail(tube, ZORO_OVERFLOW, spoiled, -1, -1);
    }
    tube->kernel->roots(tube->rows.count, pass.variance);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_update(zoro_tube *tube)
{
    zoro_status status;

    if (tube->now.riccati && (status = zoro_optimize_gains(tube)))
        return status;
    if ((status = zoro_collect_noise(tube)))
        return status;
    if ((status = propagate(tube)))
        return status;
    tube->now.updates++;
    return zoro_tighten(tube);
}
