/* A tube's rows under acados's names for its bound vectors. */
#include <string.h>

#include "link_state.h"

ZORO_API zoro_field zoro_find_field(const zoro_link *link, int stage, const char *name)
{
    const zoro_field unknown = {0, 0, -1};
    if (!name || (*name != 'l' && *name != 'u') || stage < 0 || stage > link->problem.N)
        return unknown;

    const zoro_dims d = link->bounds[stage].dims;
    const char *const kinds[] = {"bu", "bx", "g", "h", "phi"};
    const int counts[] = {d.nbu, d.nbx, d.ng, d.phi ? 0 : d.nh, d.phi ? d.nh : 0};
    for (int i = 0, start = 0; i < 5; start += counts[i++])
        if (!strcmp(name + 1, kinds[i]))
            return (zoro_field){*name == 'u', start, counts[i]};
    return unknown;
}

/* The row that tightens entry i of the field, or -1. */
static int find_row(const zoro_link *link, int stage, zoro_field field, int i)
{
    for (int row = link->rows->first[stage]; row < link->rows->first[stage + 1]; row++)
        if (link->position[row] == field.start + i)
            return link->row[row].sides & 1 << field.side ? row : -1;
    return -1;
}

ZORO_API int zoro_link_size(const zoro_link *link, int stage, const char *field)
{
    return zoro_find_field(link, stage, field).count;
}

ZORO_API zoro_status zoro_link_get(const zoro_link *link, zoro_quantity quantity, int stage,
                                   const char *name, double *values, int count)
{
    const zoro_field field = zoro_find_field(link, stage, name);
    if (field.count < 0 || field.count != count || (count && !values))
        return ZORO_BAD_ARGUMENT;

    const zoro_stage_bounds *bounds = link->bounds + stage;
    for (int i = 0; i < count; i++) {
        const int row = find_row(link, stage, field, i);
        if (quantity == ZORO_NOMINAL)
            values[i] = bounds->nominal[field.side * bounds->count + field.start + i];
        else
            values[i] = row < 0 ? 0.0 : link->rows->backoff[field.side][row];
    }
    return ZORO_OK;
}

ZORO_API const double *zoro_link_nominal(const zoro_link *link, int stage, int *count)
{
    *count = link->bounds[stage].count;
    return link->bounds[stage].nominal;
}

ZORO_API zoro_status zoro_link_get_P(const zoro_link *link, int stage, double *P, int count)
{
    if (!P || stage < 0 || stage > link->problem.N ||
        count != link->stage[stage].nx * link->stage[stage].nx)
        return ZORO_BAD_ARGUMENT;
    zoro_get_P(link->tube, stage, P);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_link_set_backoff(zoro_link *link, int stage, const char *name,
                                           const double *values, int count)
{
    const zoro_field field = zoro_find_field(link, stage, name);
    if (field.count < 0 || field.count != count || (count && !values))
        return ZORO_BAD_ARGUMENT;

    /* All are checked before any is stored. */
    for (int i = 0; i < count; i++) {
        if (!isfinite(values[i]) || values[i] < 0.0)
            return isfinite(values[i]) ? ZORO_NEGATIVE : ZORO_NOT_FINITE;
        if (values[i] != 0.0 && find_row(link, stage, field, i) < 0)
            return ZORO_BAD_ARGUMENT;
    }
    for (int i = 0; i < count; i++) {
        const int row = find_row(link, stage, field, i);
        if (row >= 0)
            zoro_set_extra(link->tube, row, field.side, values[i]);
    }
    link->edited = 1;
    return ZORO_OK;
}
