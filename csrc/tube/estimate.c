/* An estimate as a block of numbers, and as the start of a tube. */
#include "estimator.h"

/* An estimate keeps twice as many ellipsoids as it has states, within these limits. */
#define FEWEST_ELLIPSOIDS 32
#define MOST_ELLIPSOIDS 64
#define MOST_SHAPE_ENTRIES (1 << 20)

ZORO_API zoro_estimate_layout zoro_lay_out_estimate(const zoro_tube *tube)
{
    const int n = zoro_max(tube->problem->stage[0].nx, tube->problem->stage[1].nx);
    const int wanted = zoro_min(zoro_max(2 * n, FEWEST_ELLIPSOIDS), MOST_ELLIPSOIDS);
    zoro_estimate_layout at = {.n = n};

    at.parameters = zoro_remembered(tube);
    at.capacity = zoro_min(wanted, zoro_max(MOST_SHAPE_ENTRIES / (n * n), 1));
    at.P = n;
    at.header = at.P + n * n;
    at.E = at.header + ZORO_HEADER;
    at.Pit = at.E + n * n;
    if (tube->options.order == 2 && tube->options.model->stage[0]->dynamics_bend)
        at.sources = n + tube->options.parameters;
    at.excess = at.Pit + at.parameters * n;
    at.link = at.excess + (at.sources ? n * n : 0);
    at.parameter_link = at.link + at.sources * n;
    at.forms = at.parameter_link + at.sources * tube->options.parameters;
    at.learned = at.forms + zoro_pairs(at.sources) * n;
    at.scale = at.learned + zoro_remembers_process(tube) * n * n;
    at.corners = zoro_ranges_of(tube) ? zoro_ranges_of(tube)->corners : 0;
    at.bias = at.scale + n * n;
    at.shape = at.bias + at.corners * n;
    at.size = at.shape + at.capacity * n * n;
    return at;
}

ZORO_API int zoro_estimate_size(const zoro_tube *tube)
{
    return zoro_lay_out_estimate(tube).size;
}

ZORO_API int zoro_estimate_length(const zoro_tube *tube, const double *estimate)
{
    const zoro_estimate_layout at = zoro_lay_out_estimate(tube);
    const int nx = (int)estimate[at.header + ZORO_AT_NX];
    return at.shape + (int)estimate[at.header + ZORO_AT_ELLIPSOIDS] * nx * nx;
}

ZORO_API zoro_status zoro_read_estimate(const zoro_tube *tube, const double *estimate,
                                        zoro_estimate_parts *parts)
{
    const zoro_estimate_layout at = zoro_lay_out_estimate(tube);
    if (!estimate)
        return ZORO_BAD_ARGUMENT;
    const double *header = estimate + at.header, nx = header[ZORO_AT_NX];
    const double ellipsoids = header[ZORO_AT_ELLIPSOIDS], sources = header[ZORO_AT_SOURCES];
    if (header[ZORO_AT_SIZE] != at.size || header[ZORO_AT_PARAMETERS] != at.parameters ||
        !(nx >= 1 && nx <= at.n && ellipsoids >= 0 && ellipsoids <= at.capacity) ||
        !(sources >= 0 && sources <= at.sources))
        return ZORO_BAD_ARGUMENT;
    *parts = (zoro_estimate_parts){.nx = (int)nx,
                                   .parameters = at.parameters,
                                   .ellipsoids = (int)ellipsoids,
                                   .corners = at.corners,
                                   .x = estimate,
                                   .bias = at.corners ? estimate + at.bias : NULL,
                                   .P = estimate + at.P,
                                   .E = estimate + at.E,
                                   .Pit = estimate + at.Pit,
                                   .shape = estimate + at.shape,
                                   .learned =
                                       zoro_remembers_process(tube) ? estimate + at.learned : NULL,
                                   .sources = (int)sources,
                                   .forms = estimate + at.forms,
                                   .link = estimate + at.link,
                                   .parameter_link = estimate + at.parameter_link,
                                   .lineage = header[ZORO_AT_LINEAGE],
                                   .clock = header[ZORO_AT_CLOCK]};
    return ZORO_OK;
}

ZORO_API zoro_status zoro_make_room_for_estimate(zoro_tube *tube)
{
    const double size = zoro_estimate_size(tube) + ZORO_MAX_LANES;
    zoro_status status = ZORO_OK;
    if (!tube->first_P)
        status = zoro_reserve(tube, zoro_square(tube->problem->stage->nx), 1, &tube->first_P);
    return status || tube->estimate[0] ? status : zoro_reserve(tube, size, 2, tube->estimate);
}

ZORO_API zoro_status zoro_use_estimate(zoro_tube *tube, const double *estimate, int outlasts)
{
    zoro_estimate_parts parts;
    zoro_status status;

    tube->now.estimate_outlasts = estimate && outlasts;
    if (!estimate) {
        tube->now.estimate = (zoro_estimate_parts){0};
        return ZORO_OK;
    }
    if (zoro_read_estimate(tube, estimate, &parts) || parts.nx != tube->problem->stage->nx ||
        (parts.ellipsoids && !tube->now.disturbance))
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, -1, -1, ZORO_P0);
    const int length = zoro_estimate_length(tube, estimate);
    if (!zoro_all_finite(length, estimate))
        return zoro_fail(tube, ZORO_NOT_FINITE, -1, -1, ZORO_P0);
    if ((status = zoro_make_room_for_estimate(tube)))
        return status;
    double *copy = zoro_spare(tube->estimate, tube->kept.estimate.x);
    return zoro_read_estimate(tube, memmove(copy, estimate, sizeof(double) * length),
                              &tube->now.estimate);
}

ZORO_API int zoro_leave_estimate(zoro_tube *tube)
{
    const int leaves = tube->now.estimate.x && !tube->now.estimate_outlasts;
    tube->now.estimate_outlasts = 0;
    if (leaves)
        zoro_use_estimate(tube, NULL, 0);
    return leaves;
}

ZORO_API const double *zoro_get_estimate(const zoro_tube *tube)
{
    return tube->now.estimate.x;
}

ZORO_API int zoro_estimate_outlasts(const zoro_tube *tube)
{
    return tube->now.estimate_outlasts;
}

/* P += Pi Sigma Pi', for a dense P and the rows of Pi'. */
ZORO_API void zoro_add_constants(const zoro_tube *tube, int nx, const double *Pit, double *P)
{
    zoro_add_spread(tube, 0, 0, tube->options.constant_parameters,
                    (zoro_spread){nx, Pit, Pit, nx, P, nx});
    zoro_mirror(nx, P, nx);
}

/* The first stage's sensitivities to the parameters; and without a sensor, its P. */
ZORO_API void zoro_start_from_estimate(zoro_tube *tube)
{
    const zoro_estimate_parts *e = &tube->now.estimate;
    const int nx = tube->problem->stage->nx, ld = zoro_ld(tube, nx);
    const size_t bytes = sizeof(double) * tube->options.parameters * ld;

    if (bytes) {
        memset(tube->Pit, 0, bytes);
        zoro_copy(e->parameters, nx, e->Pit, nx, tube->Pit, ld);
        if (tube->options.outputs)
            memcpy(tube->filter.Pit, tube->Pit, bytes);
    }
    if (e->x && !tube->options.outputs)
        zoro_add_constants(tube, nx, e->Pit, memcpy(tube->first_P, e->E, sizeof(double) * nx * nx));
}
