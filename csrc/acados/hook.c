/* Attaches a link, so that bounds set through acados become nominal bounds. See zoro_site. */
#include <string.h>

#include "site.h"

static const double *copy_bounds(const zoro_site *site)
{
    return memcpy(site->before, site->bounds, sizeof(double) * 2 * site->link->dims->ni[site->k]);
}

/* Returns the bounds as they were. */
static const double *restore_nominal(const zoro_site *site)
{
    const double *before = copy_bounds(site);
    memcpy(site->bounds, site->nominal, sizeof(double) * 2 * site->count);
    return before;
}

/* Rows are tied to the variables that they bounded when the link was made. */
static int indices_changed(const zoro_site *site)
{
    const zoro_link *link = site->link;
    for (int row = link->rows->first[site->k]; row < link->rows->first[site->k + 1]; row++) {
        const int at = link->position[row];
        if (at < site->dims.nbu + site->dims.nbx &&
            ZORO_MODEL(site, idxb)[at] != link->row[row].gradient)
            return 1;
    }
    return 0;
}

static int on_model_set(void *table, void *dims, void *model, const char *field, void *value)
{
    zoro_site *site = table;
    const double *before = restore_nominal(site);
    const int status = site->original->model_set(site->original, dims, model, field, value);
    site->link->stale |= indices_changed(site);
    zoro_take_bounds(site, before);
    return status;
}

#if ZORO_HAS_BOUND_GETTER
/* A bound reads back as it was set. A tightened one would be tightened again when it is set. */
static void on_model_get(void *table, void *dims, void *model, const char *field, void *value)
{
    zoro_site *site = table;
    const double *before = restore_nominal(site);
    site->original->model_get(site->original, dims, model, field, value);
    memcpy(site->bounds, before, sizeof(double) * 2 * site->count);
}
#endif

#if !ZORO_FEEDBACK_READS_BOUNDS
/* acados leaves the slacks out here, which would turn soft bounds at stage 0 into hard ones. */
static void on_bounds_update(void *table, void *dims, void *model, void *opts, void *memory,
                             void *work)
{
    zoro_site *site = table;
    const int ns = site->link->dims->ns[site->k], count = site->count;
    const double *ux = site->link->out->ux[site->k].pa,
                 *slacks = ux + site->dims.nu + site->dims.nx;
    double *residual = ZORO_MEMORY(site, fun).pa;
    site->original->bounds_update(site->original, dims, model, opts, memory, work);
    for (int slack = 0; slack < ns; slack++) {
        const int at = ZORO_MODEL(site, idxs)[slack];
        if (at >= site->dims.nbu + site->dims.nbx)
            continue;
        const double value = ux[ZORO_MODEL(site, idxb)[at]];
        residual[at] = site->bounds[at] - value - slacks[slack];
        residual[count + at] = value - site->bounds[count + at] - slacks[ns + slack];
    }
}
#endif

/* acados calls this only to build new solver memory, which ends the one that the link reads. */
static void *on_memory_assign(void *table, void *dims, void *opts, void *raw_memory)
{
    zoro_site *site = table;
    site->link->moved = 1;
    return site->original->memory_assign(site->original, dims, opts, raw_memory);
}

ZORO_API zoro_link *zoro_link_of(const zoro_solver *solver)
{
    ocp_nlp_constraints_config *table = ((ocp_nlp_config *)solver->config)->constraints[0];
    return table->model_set == on_model_set ? ((zoro_site *)table)->link : NULL;
}

ZORO_API zoro_status zoro_link_attach(zoro_link *link)
{
    const ocp_nlp_constraints_config *first = link->config->constraints[0];
    if (first->model_set != ocp_nlp_constraints_bgh_model_set &&
        first->model_set != ocp_nlp_constraints_bgp_model_set)
        return ZORO_OCCUPIED;

    for (int k = 0; k <= link->problem.N; k++) {
        zoro_site *site = link->site + k;
        site->original = link->config->constraints[k];
        site->table = *site->original;
        site->table.model_set = on_model_set;
        site->table.memory_assign = on_memory_assign;
#if ZORO_HAS_BOUND_GETTER
        site->table.model_get = on_model_get;
#endif
#if !ZORO_FEEDBACK_READS_BOUNDS
        site->table.bounds_update = on_bounds_update;
#endif
        link->config->constraints[k] = &site->table;
        zoro_take_bounds(site, copy_bounds(site));
        zoro_refresh_residuals(site);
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
        zoro_site *site = link->site + k;
        const double *before = restore_nominal(site);
        link->config->constraints[k] = site->original;
        if (!link->moved)
            zoro_move_residuals(site, before);
    }
    link->attached = 0;
}
