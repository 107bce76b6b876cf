/* One zoRO update: the paper's propagation and backoffs, from the solver's linearisation. */
#include "state.h"

/* Fills P and each row's standard deviation. */
static zoro_status propagate(zoro_tube *tube)
{
    const int estimates = tube->options.outputs;
    const zoro_pass pass = {
        .P0 = estimates ? tube->filter.zero : zoro_matrix(tube, ZORO_P0, 0),
        .K = zoro_gain(tube, 0),
        .Q = estimates ? tube->filter.Q : tube->Q,
        .K_stagewise = tube->now.input[ZORO_K].stagewise,
        .Q_stagewise = estimates || tube->Q_stagewise,
        .P = tube->now.P = zoro_spare(tube->propagation.P, tube->kept.P),
        .variance = tube->now.deviation = zoro_spare(tube->deviation, tube->kept.deviation),
    };
    const int spoiled = zoro_propagate(&tube->propagation, &pass, &tube->scratch);
    if (spoiled >= 0) {
        const zoro_status cause = zoro_check_linearization(tube, spoiled - 1);
        return cause ? cause : zoro_fail(tube, ZORO_OVERFLOW, spoiled, -1, -1);
    }
    if (estimates)
        zoro_add_unseen_variances(tube, pass.variance);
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
    if (tube->options.outputs && (status = zoro_run_filter(tube)))
        return status;
    if ((status = propagate(tube)))
        return status;
    if (tube->now.disturbance && (status = zoro_find_worst_cases(tube)))
        return status;
    if (tube->options.order == 2 && (status = zoro_follow_mean(tube)))
        return status;
    tube->now.updates++;
    return zoro_tighten(tube);
}
