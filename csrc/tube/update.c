/* One zoRO update: the paper's propagation and backoffs, from the solver's linearisation. */
#include "state.h"

/* Curvature and the filter both change what a step adds to P, by what they found at its start. */
static zoro_status refine_noise(zoro_tube *tube)
{
    const int N = tube->problem->N, curved = tube->options.order == 2;
    zoro_status status;

    if (tube->options.outputs)
        zoro_start_filter(tube);
    if (curved)
        zoro_start_curvature(tube);
    for (int k = 0; k < N; k++) {
        if (curved && (status = zoro_bend_stage(tube, k)))
            return status;
        if (tube->options.outputs && (status = zoro_filter_step(tube, k)))
            return status;
        if (curved && (status = zoro_advance_spread(tube, k)))
            return status;
    }
    return curved ? zoro_bend_stage(tube, N) : ZORO_OK;
}

/* Fills P and each row's standard deviation. */
static zoro_status propagate(zoro_tube *tube)
{
    const zoro_pass pass = {
        .P0 = zoro_first_P(tube),
        .K = tube->now.input[ZORO_K].trivial ? NULL : zoro_matrix(tube, ZORO_K, 0),
        .Q = zoro_propagated_noise(tube),
        .K_stagewise = tube->now.input[ZORO_K].stagewise,
        .Q_stagewise = tube->options.outputs || tube->Q_stagewise,
        .starts_open = tube->now.estimate.x != NULL,
        .P = tube->now.P = zoro_spare(tube->propagation.P, tube->kept.P),
        .variance = tube->now.deviation = zoro_spare(tube->deviation, tube->kept.deviation),
    };
    const int spoiled = zoro_propagate(&tube->propagation, &pass, &tube->scratch);
    zoro_status status;

    if (spoiled >= 0)
        return zoro_explain_overflow(tube, spoiled);
    if (zoro_uncertain(tube) && (status = zoro_add_own_variances(tube, pass.variance)))
        return status;
    if (tube->options.outputs)
        zoro_add_unseen_variances(tube, pass.variance);
    if (tube->options.order == 2)
        zoro_axpy(tube->rows.count, 1.0, tube->curvature.variance, pass.variance);
    if (tube->learned.horizon.r.covariance)
        zoro_add_model_error(tube, pass.variance);
    tube->kernel->roots(tube->rows.count, pass.variance);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_update(zoro_tube *tube)
{
    zoro_status status;

    if (tube->options.residual && (status = zoro_residual_status(tube)))
        return status;
    if (tube->now.riccati && (status = zoro_optimize_gains(tube)))
        return status;
    if (tube->first_P)
        zoro_start_from_estimate(tube);
    if ((status = zoro_collect_noise(tube)))
        return status;
    if ((tube->options.outputs || tube->options.order == 2) && (status = refine_noise(tube)))
        return status;
    if ((status = propagate(tube)))
        return status;
    if (tube->now.disturbance && (status = zoro_find_worst_cases(tube)))
        return status;
    if (zoro_ranges_of(tube) && !tube->now.skips_corners && (status = zoro_roll_out_corners(tube)))
        return status;
    tube->now.updates++;
    return zoro_tighten(tube);
}
