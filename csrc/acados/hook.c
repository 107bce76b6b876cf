/* Attaches a link, so that bounds set through acados become nominal bounds. See zoro_site. */
#include <string.h>

#include "site.h"

static void restore_nominal(const zoro_site *site)
{
    memcpy(site->bounds, site->nominal, sizeof(double) * 2 * site->count);
}

/* Takes the solver's bounds as nominal, and tightens them by the present backoffs. */
static void adopt_bounds(zoro_site *site)
{
    zoro_link *link = site->link;
    zoro_read_nominal(site);
    link->edited = 1;
    if (link->stale)
        return;
    zoro_write_bounds(link, site->k, site->k + 1);
    zoro_refresh_residuals(site);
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
    restore_nominal(site);
    const int status = site->original->model_set(site->original, dims, model, field, value);
    site->link->stale |= indices_changed(site);
    adopt_bounds(site);
    return status;
}

/* acados calls this only to build new solver memory, which ends the one that the link reads. */
static void *on_memory_assign(void *table, void *dims, void *opts, void *raw_memory)
{
    zoro_site *site = table;
    site->link->stale = 1;
    return site->original->memory_assign(site->original, dims, opts, raw_memory);
}

ZORO_API const ocp_nlp_constraints_config *zoro_stock_table(const ocp_nlp_config *config, int k)
{
    const ocp_nlp_constraints_config *table = config->constraints[k];
    return table->model_set == on_model_set ? ((const zoro_site *)table)->original : table;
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
        link->config->constraints[k] = &site->table;
        adopt_bounds(site);
    }
    link->attached = 1;
    return ZORO_OK;
}

ZORO_API void zoro_link_detach(zoro_link *link)
{
    for (int k = 0; link->attached && k <= link->problem.N; k++) {
        zoro_site *site = link->site + k;
        link->config->constraints[k] = site->original;
        restore_nominal(site);
        if (!link->stale)
            zoro_refresh_residuals(site);
    }
    link->attached = 0;
}
