/* Attaches a link, so that bounds set through acados become nominal bounds. See zoro_stage_bounds.
 */
#include <string.h>

#include "link_state.h"

static const double *copy_bounds(const zoro_stage_bounds *bounds)
{
    return memcpy(bounds->before, bounds->present,
                  sizeof(double) * 2 * bounds->link->dims->ni[bounds->k]);
}

/* Returns the bounds as they were. */
static const double *restore_nominal(const zoro_stage_bounds *bounds)
{
    const double *before = copy_bounds(bounds);
    memcpy(bounds->present, bounds->nominal, sizeof(double) * 2 * bounds->count);
    return before;
}

/* Rows are tied to the variables that they bounded when the link was made. */
static int indices_changed(const zoro_stage_bounds *bounds)
{
    const zoro_link *link = bounds->link;
    for (int row = link->rows->first[bounds->k]; row < link->rows->first[bounds->k + 1]; row++) {
        const int at = link->position[row];
        if (at < bounds->dims.nbu + bounds->dims.nbx &&
            ZORO_MODEL(bounds, idxb)[at] != link->row[row].gradient)
            return 1;
    }
    return 0;
}

static int on_model_set(void *table, void *dims, void *model, const char *field, void *value)
{
    zoro_stage_bounds *bounds = table;
    const double *before = restore_nominal(bounds);
    const int status = bounds->original->model_set(bounds->original, dims, model, field, value);
    bounds->link->stale |= indices_changed(bounds);
    zoro_take_bounds(bounds, before);
    return status;
}

#if ZORO_HAS_BOUND_GETTER
/* A bound reads back as it was set. A tightened one would be tightened again when it is set. */
static void on_model_get(void *table, void *dims, void *model, const char *field, void *value)
{
    zoro_stage_bounds *bounds = table;
    const double *before = restore_nominal(bounds);
    bounds->original->model_get(bounds->original, dims, model, field, value);
    memcpy(bounds->present, before, sizeof(double) * 2 * bounds->count);
}
#endif

#if !ZORO_FEEDBACK_READS_BOUNDS
/* acados leaves the slacks out here, which would turn soft bounds at stage 0 into hard ones. */
static void on_bounds_update(void *table, void *dims, void *model, void *opts, void *memory,
                             void *work)
{
    zoro_stage_bounds *bounds = table;
    const int ns = bounds->link->dims->ns[bounds->k], count = bounds->count;
    const double *ux = bounds->link->out->ux[bounds->k].pa,
                 *slacks = ux + bounds->dims.nu + bounds->dims.nx;
    double *residual = ZORO_MEMORY(bounds, fun).pa;
    bounds->original->bounds_update(bounds->original, dims, model, opts, memory, work);
    for (int slack = 0; slack < ns; slack++) {
        const int at = ZORO_MODEL(bounds, idxs)[slack];
        if (at >= bounds->dims.nbu + bounds->dims.nbx)
            continue;
        const double value = ux[ZORO_MODEL(bounds, idxb)[at]];
        residual[at] = bounds->present[at] - value - slacks[slack];
        residual[count + at] = value - bounds->present[count + at] - slacks[ns + slack];
    }
}
#endif

/* acados calls this only to build new solver memory, which ends the one that the link reads. */
static void *on_memory_assign(void *table, void *dims, void *opts, void *raw_memory)
{
    zoro_stage_bounds *bounds = table;
    bounds->link->moved = 1;
    return bounds->original->memory_assign(bounds->original, dims, opts, raw_memory);
}

ZORO_API zoro_link *zoro_link_of(const zoro_solver *solver)
{
    ocp_nlp_constraints_config *table = ((ocp_nlp_config *)solver->config)->constraints[0];
    return table->model_set == on_model_set ? ((zoro_stage_bounds *)table)->link : NULL;
}

ZORO_API zoro_status zoro_link_attach(zoro_link *link)
{
    const ocp_nlp_constraints_config *first = link->config->constraints[0];
    if (first->model_set != ocp_nlp_constraints_bgh_model_set &&
        first->model_set != ocp_nlp_constraints_bgp_model_set)
        return ZORO_OCCUPIED;

    for (int k = 0; k <= link->problem.N; k++) {
        zoro_stage_bounds *bounds = link->bounds + k;
        bounds->original = link->config->constraints[k];
        bounds->table = *bounds->original;
        bounds->table.model_set = on_model_set;
        bounds->table.memory_assign = on_memory_assign;
#if ZORO_HAS_BOUND_GETTER
        bounds->table.model_get = on_model_get;
#endif
#if !ZORO_FEEDBACK_READS_BOUNDS
        bounds->table.bounds_update = on_bounds_update;
#endif
        link->config->constraints[k] = &bounds->table;
        zoro_take_bounds(bounds, copy_bounds(bounds));
        zoro_refresh_residuals(bounds);
    }
    zoro_hook_solve(link);
    link->attached = 1;
    return ZORO_OK;
}

ZORO_API void zoro_link_detach(zoro_link *link)
{
    if (!link->attached)
        return;
    zoro_unhook_solve(link);
    for (int k = 0; k <= link->problem.N; k++) {
        zoro_stage_bounds *bounds = link->bounds + k;
        const double *before = restore_nominal(bounds);
        link->config->constraints[k] = bounds->original;
        if (!link->moved)
            zoro_move_residuals(bounds, before);
    }
    link->attached = 0;
}
