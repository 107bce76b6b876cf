/* A stage's data, and a whole sample's: the state, the references and the parameters. */
#include <float.h>

#include "acados/ocp_nlp/ocp_nlp_cost_conl.h"
#include "acados/ocp_nlp/ocp_nlp_cost_ls.h"
#include "acados/ocp_nlp/ocp_nlp_cost_nls.h"
#include "iteration.h"

/* `values` is NULL where the data cannot be read; `count` is -1 where there are none. */
typedef struct {
    double *values;
    int count;
} data_span;

static const data_span no_data = {NULL, -1};

static data_span vector_span(const struct blasfeo_dvec *vector)
{
    return (data_span){vector->pa, vector->m};
}

static data_span reference_span(const zoro_link *link, int k)
{
    const ocp_nlp_cost_config *cost = link->config->cost[k];
    void *model = link->in->cost[k];
    if (cost->initialize == ocp_nlp_cost_ls_initialize)
        return vector_span(&((ocp_nlp_cost_ls_model *)model)->y_ref);
    if (cost->initialize == ocp_nlp_cost_nls_initialize)
        return vector_span(&((ocp_nlp_cost_nls_model *)model)->y_ref);
    if (cost->initialize == ocp_nlp_cost_conl_initialize)
        return vector_span(&((ocp_nlp_cost_conl_model *)model)->y_ref);
    return no_data;
}

static data_span parameter_span(const zoro_stepper *stepper, int k)
{
    const zoro_link *link = stepper->link;
#if ZORO_PARAMETERS_IN_NLP_IN
    return (data_span){zoro_find_parameters(link, k), link->dims->np[k]};
#else
    const int count = stepper->settings.parameter_count;
    if (!stepper->settings.set_parameters)
        return no_data;
    return (data_span){count ? zoro_find_parameters(link, k) : NULL, count};
#endif
}

static void write_parameters(zoro_stepper *stepper, int k, const double *p)
{
    const data_span span = parameter_span(stepper, k);
    if (ZORO_PARAMETERS_IN_NLP_IN)
        memcpy(span.values, p, sizeof(double) * span.count);
    else
        stepper->settings.set_parameters(stepper->settings.capsule, k, (double *)p, span.count);
}

/* Data that are simply read and written in place. */
static data_span plain_span(const zoro_link *link, int k, const char *field)
{
    const zoro_stage *s = link->stage + k;
    double *ux = link->out->ux[k].pa;
    const int ns = link->dims->ns[k];

    if (!strcmp(field, "x"))
        return (data_span){ux + s->nu, s->nx};
    if (!strcmp(field, "u"))
        return (data_span){ux, s->nu};
    if (!strcmp(field, "yref") || !strcmp(field, "y_ref"))
        return reference_span(link, k);
    if (!strcmp(field, "sl") || !strcmp(field, "su"))
        return (data_span){ux + s->nu + s->nx + (field[1] == 'u') * ns, ns};
    if (!strcmp(field, "pi") && k < link->problem.N)
        return vector_span(link->out->pi + k);
    return no_data;
}

/* Those that acados's cost module has to hear of. */
static int cost_field_size(const zoro_link *link, int k, const char *field)
{
    const ocp_nlp_cost_config *cost = link->config->cost[k];
    const int ny = reference_span(link, k).count;
    if (!strcmp(field, "W"))
        return ny < 0 || cost->initialize == ocp_nlp_cost_conl_initialize ? -1 : ny * ny;
    const int of_slacks =
        (field[0] == 'z' || field[0] == 'Z') && (field[1] == 'l' || field[1] == 'u') && !field[2];
    return of_slacks ? link->dims->ns[k] : -1;
}

ZORO_API int zoro_data_size(const zoro_stepper *stepper, int stage, const char *field)
{
    const zoro_link *link = stepper->link;
    if (!field || stage < 0 || stage > link->problem.N)
        return -1;
    int size =
        (strcmp(field, "p") ? plain_span(link, stage, field) : parameter_span(stepper, stage))
            .count;
    if (size < 0)
        size = zoro_link_size(link, stage, field);
    return size < 0 ? cost_field_size(link, stage, field) : size;
}

/* As acados's own setter, whose arguments differ between releases. */
static void write_bounds_of(zoro_link *link, int k, const char *field, const double *values)
{
    ocp_nlp_constraints_config *table = link->config->constraints[k];
    table->model_set(table, link->dims->constraints[k], link->in->constraints[k], field,
                     (void *)values);
#if ZORO_MASK_IN_NLP_IN
    for (int i = 0; i < 2 * link->dims->ni[k]; i++)
        link->out->lam[k].pa[i] *= link->in->dmask[k].pa[i];
#endif
}

ZORO_API zoro_status zoro_data_set(zoro_stepper *stepper, int stage, const char *field,
                                   const double *values, int count)
{
    zoro_link *link = stepper->link;
    if (count < 0 || count != zoro_data_size(stepper, stage, field) || (count && !values))
        return ZORO_BAD_ARGUMENT;
    if (!count)
        return ZORO_OK;

    const data_span plain = plain_span(link, stage, field);
    const int bound = !plain.values && zoro_link_size(link, stage, field) >= 0;
    for (int i = 0; i < count; i++) /* an infinite bound on the wrong side leaves no room */
        if (!isfinite(values[i]) && !(bound && values[i] == (*field == 'l' ? -INFINITY : INFINITY)))
            return ZORO_NOT_FINITE;
    if (plain.values)
        memcpy(plain.values, values, sizeof(double) * count);
    else if (bound)
        write_bounds_of(link, stage, field, values);
    else if (!strcmp(field, "p"))
        write_parameters(stepper, stage, values);
    else
        link->config->cost[stage]->model_set(link->config->cost[stage], link->dims->cost[stage],
                                             link->in->cost[stage], field, (void *)values);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_data_get(const zoro_stepper *stepper, int stage, const char *field,
                                   double *values, int count)
{
    const zoro_link *link = stepper->link;
    if (count < 0 || count != zoro_data_size(stepper, stage, field) || (count && !values))
        return ZORO_BAD_ARGUMENT;
    const data_span span =
        strcmp(field, "p") ? plain_span(link, stage, field) : parameter_span(stepper, stage);
    if (span.count < 0)
        return zoro_link_get(link, ZORO_NOMINAL, stage, field, values, count);
    if (count && !span.values)
        return ZORO_UNSUPPORTED;
    if (count)
        memcpy(values, span.values, sizeof(double) * count);
    return ZORO_OK;
}

/* ---- A whole sample ---- */

ZORO_API int zoro_stepper_takes_state(const zoro_stepper *stepper)
{
    const zoro_stage_bounds *bounds = stepper->link->bounds;
    const zoro_dims d = bounds->dims;
    for (int i = 0; i < d.nx; i++) {
        int found = 0;
        for (int at = d.nbu; at < d.nbu + d.nbx; at++)
            found |= ZORO_MODEL(bounds, idxb)[at] == d.nu + i;
        if (!found)
            return 0;
    }
    return d.nbx == d.nx;
}

/* These rows are never tightened, so they are simply written. Only where a bound turns finite or
 * infinite does acados's setter have more to do. `values` has the lower ones, then the upper. */
static void exchange_first_bounds(zoro_link *link, double *values)
{
    zoro_stage_bounds *bounds = link->bounds;
    const int nx = bounds->dims.nx;
    for (int side = 0; side < 2; side++, values += nx) {
        double *nominal = bounds->nominal + side * bounds->count + bounds->dims.nbu;
        int infinite = 0;
        for (int i = 0; i < nx; i++) {
            const double old = nominal[i];
            nominal[i] = bounds->present[nominal - bounds->nominal + i] = values[i];
            values[i] = old;
            infinite |= !(fabs(old) < ZORO_INFINITY && fabs(nominal[i]) < ZORO_INFINITY);
        }
        if (infinite)
            write_bounds_of(link, 0, side ? "ubx" : "lbx", nominal);
    }
}

typedef enum { CHECK_SAMPLE, APPLY_SAMPLE, UNDO_SAMPLE } sample_pass;

/* One stage's share of a sample, and where its old values go. */
static zoro_status pass_values(zoro_stepper *stepper, sample_pass pass, int k, int of_p,
                               const double *values, double **saved)
{
    const data_span span = of_p ? parameter_span(stepper, k) : reference_span(stepper->link, k);
    if (span.count <= 0)
        return ZORO_OK;
    if (pass == CHECK_SAMPLE) {
        if (!span.values && k < stepper->link->problem.N) /* they could not be put back */
            return ZORO_UNSUPPORTED;
        return zoro_all_finite(span.count, values) ? ZORO_OK : ZORO_NOT_FINITE;
    }
    if (pass == APPLY_SAMPLE && span.values)
        memcpy(*saved, span.values, sizeof(double) * span.count);
    if (pass == UNDO_SAMPLE)
        values = span.values ? *saved : NULL;
    *saved += span.count;
    if (values && of_p)
        write_parameters(stepper, k, values);
    else if (values)
        memcpy(span.values, values, sizeof(double) * span.count);
    return ZORO_OK;
}

static zoro_status pass_sample(zoro_stepper *stepper, sample_pass pass, const zoro_sample *sample)
{
    const int N = stepper->link->problem.N;
    const double *yref = sample->yref, *p = sample->p;
    double *saved = stepper->saved_data;
    zoro_status status = ZORO_OK;

    for (int k = 0; yref && k < N && !status; k++) {
        status = pass_values(stepper, pass, k, 0, yref, &saved);
        yref += sample->same_yref ? 0 : zoro_max(reference_span(stepper->link, k).count, 0);
    }
    if (sample->yref_e && !status)
        status = pass_values(stepper, pass, N, 0, sample->yref_e, &saved);
    for (int k = 0; p && k <= N && !status; k++) {
        status = pass_values(stepper, pass, k, 1, p, &saved);
        p += sample->same_p ? 0 : zoro_max(parameter_span(stepper, k).count, 0);
    }
    return status;
}

/* How many doubles `saved_data` needs. */
ZORO_API size_t zoro_sample_data_size(const zoro_stepper *stepper)
{
    size_t size = 0;
    for (int k = 0; k <= stepper->link->problem.N; k++)
        size += (size_t)zoro_max(reference_span(stepper->link, k).count, 0) +
                zoro_max(parameter_span(stepper, k).count, 0);
    return size;
}

/* The tube starts from the sample's estimate, or from P0 again after a plain state. */
ZORO_API zoro_status zoro_take_first_error(zoro_stepper *stepper, const zoro_sample *sample)
{
    zoro_link *link = stepper->link;
    if (!sample->x0)
        return ZORO_OK;
    link->due |= sample->estimated || zoro_leave_estimate(link->tube);
    return sample->estimated ? zoro_use_estimate(link->tube, sample->x0, 0) : ZORO_OK;
}

static zoro_estimate_parts estimate_of(const zoro_stepper *stepper, const zoro_sample *sample)
{
    zoro_estimate_parts parts = {0};
    if (sample->estimated)
        zoro_read_estimate(stepper->link->tube, sample->x0, &parts);
    return parts;
}

/* Negative if unknown. A clock that has run for hours rounds coarsely, and a step that fell short
 * by that would hold the last interval's control. So the time is rounded up. */
static double time_since_last(const zoro_stepper *stepper, zoro_estimate_parts parts)
{
    if (!parts.x || parts.lineage != stepper->lineage)
        return -1.0;
    const double elapsed = parts.clock - stepper->clock;
    return elapsed > 0.0 ? elapsed + 4.0 * DBL_EPSILON * parts.clock : elapsed;
}

/* Since the last sample. An estimate that descends from that one's knows it. */
ZORO_API double zoro_time_passed(const zoro_stepper *stepper)
{
    return stepper->elapsed >= 0.0 ? stepper->elapsed : zoro_sample_time(stepper);
}

/* After a sample that has not failed. */
ZORO_API void zoro_keep_time(zoro_stepper *stepper, const zoro_sample *sample)
{
    const zoro_estimate_parts parts = estimate_of(stepper, sample);
    stepper->lineage = parts.lineage;
    stepper->clock = parts.clock;
}

/* Checks all of it before it writes any. */
ZORO_API zoro_status zoro_apply_sample(zoro_stepper *stepper, const zoro_sample *sample)
{
    zoro_link *link = stepper->link;
    const zoro_dims d = link->bounds->dims;
    zoro_status status;

    if (sample->x0 && !stepper->takes_state)
        return ZORO_BAD_ARGUMENT;
    if (sample->x0 && !zoro_all_finite(d.nx, sample->x0))
        return ZORO_NOT_FINITE;
    if ((status = pass_sample(stepper, CHECK_SAMPLE, sample)) ||
        (status = zoro_take_first_error(stepper, sample)))
        return status;
    stepper->elapsed = time_since_last(stepper, estimate_of(stepper, sample));
    if (sample->x0) {
        for (int i = 0; i < d.nx; i++)
            stepper->saved_x0[i] = stepper->saved_x0[d.nx + i] =
                sample->x0[ZORO_MODEL(link->bounds, idxb)[d.nbu + i] - d.nu];
        exchange_first_bounds(link, stepper->saved_x0);
    }
    return pass_sample(stepper, APPLY_SAMPLE, sample);
}

ZORO_API void zoro_undo_sample(zoro_stepper *stepper, const zoro_sample *sample)
{
    if (sample->x0)
        exchange_first_bounds(stepper->link, stepper->saved_x0);
    pass_sample(stepper, UNDO_SAMPLE, sample);
}
