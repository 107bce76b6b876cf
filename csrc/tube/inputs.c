/* Checks and stores a tube's inputs, and makes a call's changes stand or fall together. */
#include "state.h"

static zoro_status check_amount(double amount)
{
    return !isfinite(amount) ? ZORO_NOT_FINITE : amount < 0.0 ? ZORO_NEGATIVE : ZORO_OK;
}

static zoro_status check_amounts(size_t count, const double *amounts)
{
    zoro_status status = ZORO_OK;
    for (size_t i = 0; i < count && !status; i++)
        status = check_amount(amounts[i]);
    return status;
}

/* gamma, tau or the extra backoff. */
static zoro_status set_factors(zoro_tube *tube, zoro_input input, const double *data, int form)
{
    const int count = 2 * tube->rows.count, step = form != ZORO_SCALAR;
    zoro_status status = check_amounts(step ? count : 1, data);
    if (status)
        return zoro_fail(tube, status, -1, -1, input);
    if ((status = zoro_make_room(tube, input, 0)))
        return status;
    if (input == ZORO_EXTRA_BACKOFF && !tube->fixed &&
        (status = zoro_reserve(tube, count + 2.0 * ZORO_MAX_LANES, 1, &tube->fixed)))
        return status;
    double *factors = zoro_rewrite(tube, input, 0)->data;
    for (int i = 0; i < count; i++)
        factors[i] = data[i * step];
    if (input == ZORO_EXTRA_BACKOFF)
        zoro_sum_fixed(tube, 0, count);
    zoro_point_sides(tube);
    return ZORO_OK;
}

ZORO_API void zoro_set_extra(zoro_tube *tube, int row, int side, double backoff)
{
    const double *kept = tube->kept.input[ZORO_EXTRA].data;
    const int count = tube->rows.count;
    if (tube->now.input[ZORO_EXTRA].data == kept) {
        memcpy(zoro_rewrite(tube, ZORO_EXTRA, 0)->data, kept, sizeof(double) * 2 * count);
        zoro_point_sides(tube);
    }
    tube->now.input[ZORO_EXTRA].data[side * count + row] = backoff;
    zoro_sum_fixed(tube, side * count + row, 1);
}

static int is_trivial(zoro_input input, const int shape[2], const double *matrix)
{
    if (input == ZORO_G && shape[0] != shape[1])
        return 0;
    for (int i = 0; i < shape[0]; i++)
        for (int j = 0; j < shape[1]; j++)
            if (*matrix++ != (input == ZORO_G && i == j))
                return 0;
    return 1;
}

static int is_covariance(const zoro_tube *tube, zoro_input input)
{
    if (input == ZORO_DISTURBANCE)
        return tube->now.disturbance == ZORO_ELLIPSOID;
    return input != ZORO_G && input != ZORO_K && input != ZORO_SENSOR &&
           input != ZORO_DISTURBANCE_G && input != ZORO_ANGLES;
}

static zoro_status check_matrix(zoro_tube *tube, zoro_input input, const int shape[2],
                                double *matrix)
{
    const size_t size = (size_t)shape[0] * shape[1];
    /* A disturbance may be wider than anything that the tube was made for. */
    void *work = input == ZORO_DISTURBANCE ? tube->worst_case.loop : tube->covariance_work;
    if (is_covariance(tube, input))
        return zoro_check_covariance(shape[0], matrix, work);
    if (input == ZORO_DISTURBANCE)
        return check_amounts(size, matrix);
    return zoro_all_finite(size, matrix) ? ZORO_OK : ZORO_NOT_FINITE;
}

static zoro_status set_matrices(zoro_tube *tube, zoro_input input, const double *data, int form)
{
    const int stagewise = (form & ZORO_STAGEWISE) != 0;
    const int stages = stagewise ? zoro_input_stages(tube->problem, input) : 1;
    zoro_status status;

    if (!data || form & ZORO_SCALAR || (form & ZORO_DIAGONAL && !is_covariance(tube, input)) ||
        (!stagewise && !tube->uniform[input]))
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, -1, -1, input);
    if ((status = zoro_make_room(tube, input, stages > 1)))
        return status;

    zoro_value *value = zoro_rewrite(tube, input, stages > 1);
    value->trivial = 1;
    for (int k = 0, shape[2]; k < stages; k++) {
        double *matrix = zoro_matrix(tube, input, k);
        zoro_shape(tube, input, k, shape);
        const size_t size = (size_t)shape[0] * shape[1];
        if (form & ZORO_DIAGONAL) {
            memset(matrix, 0, sizeof(double) * size);
            for (int i = 0; i < shape[0]; i++)
                matrix[i * (shape[0] + 1)] = *data++;
        } else {
            memcpy(matrix, data, sizeof(double) * size);
            data += size;
        }
        if ((status = check_matrix(tube, input, shape, matrix)))
            return zoro_fail(tube, status, stagewise ? k : -1, -1, input);
        value->trivial = value->trivial && is_trivial(input, shape, matrix);
    }
    return ZORO_OK;
}

/* It reads as trivial until an update has filled it. */
static zoro_status leave_to_model(zoro_tube *tube, zoro_input input)
{
    zoro_status status;
    if (input != ZORO_WEIGHT && input != ZORO_WEIGHT_E && !zoro_model_gives(tube, input))
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, -1, -1, input);
    if (tube->now.input[input].from_model)
        return ZORO_OK;
    if ((status = zoro_make_room(tube, input, 1)))
        return status;
    zoro_refill(tube, input);
    tube->now.input[input].trivial = 1;
    return ZORO_OK;
}

static int takes(const zoro_tube *tube, zoro_input input, int form)
{
    if (form & ZORO_CONTINUOUS)
        return input == ZORO_W && tube->options.continuous;
    if (input == ZORO_DISTURBANCE || input == ZORO_DISTURBANCE_G)
        return tube->now.disturbance != ZORO_NO_DISTURBANCE;
    return input != ZORO_EXTRA && (unsigned)input < ZORO_INPUTS;
}

ZORO_API zoro_status zoro_set(zoro_tube *tube, zoro_input input, const double *data, int form)
{
    const int factors = input == ZORO_GAMMA || input == ZORO_TAU || input == ZORO_EXTRA_BACKOFF;

    if (!takes(tube, input, form) || (factors && !data))
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, -1, -1, input);
    if (factors)
        return set_factors(tube, input, data, form);
    if (input == ZORO_SIGMA)
        return zoro_store_Sigma(tube, data, form);
    if (input == ZORO_P0)
        zoro_use_estimate(tube, NULL, 0);
    if (input == ZORO_K)
        tube->now.riccati = 0;
    if (input == ZORO_W)
        tube->now.continuous = (form & ZORO_CONTINUOUS) != 0;
    tube->Q_stale |= input == ZORO_W || input == ZORO_W_ADD || input == ZORO_G;
    return form & ZORO_FROM_MODEL ? leave_to_model(tube, input)
                                  : set_matrices(tube, input, data, form);
}

ZORO_API zoro_status zoro_use_riccati(zoro_tube *tube, int barrier, double tau)
{
    zoro_value *input = tube->now.input;
    if (barrier < 0 || barrier > 2 || check_amount(tau) || !input[ZORO_WEIGHT].data ||
        !input[ZORO_WEIGHT_E].data)
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, -1, -1, ZORO_K);
    tube->now.riccati = 1;
    tube->now.barrier = barrier;
    tube->now.tau = tau;
    input[ZORO_TAU].trivial = 1;
    return zoro_make_room(tube, ZORO_K, 1);
}

ZORO_API void zoro_accept(zoro_tube *tube)
{
    tube->kept = tube->now;
}

ZORO_API void zoro_revert(zoro_tube *tube)
{
    tube->now = tube->kept;
    tube->Q_stale = 1;
    zoro_sum_fixed(tube, 0, 2 * tube->rows.count);
    zoro_point_sides(tube);
    for (int row = 0; row < tube->rows.count; row++)
        zoro_retighten_row(tube, row);
}
