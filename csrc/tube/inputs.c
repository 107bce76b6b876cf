/* Checks and stores a tube's inputs, and makes a call's changes stand or fall together. */
#include <string.h>

#include "state.h"

ZORO_API int zoro_input_stages(const zoro_problem *problem, zoro_input input)
{
    return input == ZORO_P0 || input == ZORO_SIGMA || input == ZORO_WEIGHT_E ? 1 : problem->N;
}

ZORO_API void zoro_input_shape(const zoro_problem *problem, int parameters, zoro_input input, int k,
                               int shape[2])
{
    const zoro_stage *s = problem->stage + k;
    switch (input) {
    case ZORO_G:
        shape[0] = s[1].nx;
        shape[1] = s->nw;
        return;
    case ZORO_K:
        shape[0] = s->nu;
        shape[1] = s->nx;
        return;
    case ZORO_P0:
        shape[0] = problem->stage[0].nx;
        break;
    case ZORO_SIGMA:
        shape[0] = parameters;
        break;
    case ZORO_WEIGHT:
        shape[0] = s->nu + s->nx;
        break;
    case ZORO_WEIGHT_E:
        shape[0] = problem->stage[problem->N].nx;
        break;
    default:
        shape[0] = s->nw;
    }
    shape[1] = shape[0];
}

ZORO_API void zoro_shape(const zoro_tube *tube, zoro_input input, int stage, int shape[2])
{
    zoro_input_shape(tube->problem, tube->options.parameters, input, stage, shape);
}

/* Points the input at the buffer that the accepted state does not use. */
ZORO_API zoro_value *zoro_rewrite(zoro_tube *tube, zoro_input input, int stagewise)
{
    zoro_value *value = &tube->now.input[input];
    double *const *pair = tube->buffer[input];
    *value = (zoro_value){pair[pair[0] == tube->kept.input[input].data], (char)stagewise, 0, 0};
    return value;
}

static zoro_status check_amount(double amount)
{
    return !isfinite(amount) ? ZORO_NOT_FINITE : amount < 0.0 ? ZORO_NEGATIVE : ZORO_OK;
}

static zoro_status set_gamma(zoro_tube *tube, const double *data, int form)
{
    const int count = 2 * tube->rows.count, step = form != ZORO_SCALAR;
    double *gamma = zoro_rewrite(tube, ZORO_GAMMA, 0)->data;
    for (int i = 0; i < (step ? count : 1); i++)
        if (check_amount(data[i]))
            return zoro_fail(tube, check_amount(data[i]), -1, -1, ZORO_GAMMA);
    for (int i = 0; i < count; i++)
        gamma[i] = data[i * step];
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

ZORO_API zoro_status zoro_set(zoro_tube *tube, zoro_input input, const double *data, int form)
{
    const int covariance = input != ZORO_G && input != ZORO_K;
    const int stagewise = (form & ZORO_STAGEWISE) != 0;

    if (data && input == ZORO_GAMMA)
        return set_gamma(tube, data, form);
    if (!data || input >= ZORO_GAMMA || form & ZORO_SCALAR ||
        (form & ZORO_DIAGONAL && !covariance) || (!stagewise && !tube->uniform[input]))
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, -1, -1, input);

    const int stages = stagewise ? zoro_input_stages(tube->problem, input) : 1;
    zoro_value *value = zoro_rewrite(tube, input, stages > 1);
    double *matrix = value->data;
    value->trivial = 1;
    for (int k = 0; k < stages; k++) {
        int shape[2];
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
        const zoro_status status =
            covariance ? zoro_check_covariance(shape[0], matrix, tube->covariance_work)
            : zoro_all_finite(size, matrix) ? ZORO_OK
                                            : ZORO_NOT_FINITE;
        if (status)
            return zoro_fail(tube, status, stagewise ? k : -1, -1, input);
        value->trivial = value->trivial && is_trivial(input, shape, matrix);
        matrix += size;
    }
    if (input == ZORO_K)
        tube->now.riccati = 0;
    tube->Q_stale |= input == ZORO_W || input == ZORO_W_ADD || input == ZORO_G;
    return ZORO_OK;
}

ZORO_API zoro_status zoro_use_riccati(zoro_tube *tube, int barrier, double tau)
{
    if (barrier < 0 || barrier > 2 || check_amount(tau))
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, -1, -1, ZORO_K);
    tube->now.riccati = 1;
    tube->now.barrier = barrier;
    tube->now.tau = tau;
    return ZORO_OK;
}

ZORO_API void zoro_accept(zoro_tube *tube)
{
    tube->kept = tube->now;
}

ZORO_API void zoro_revert(zoro_tube *tube)
{
    tube->now = tube->kept;
    tube->Q_stale = 1;
    zoro_point_sides(tube);
    for (int row = 0; row < tube->rows.count; row++)
        zoro_retighten_row(tube, row);
}
