/* Builds a tube on a solver's memory, and runs its updates. */
#include <stdlib.h>

#include "link_state.h"

ZORO_API int zoro_solver_horizon(const zoro_solver *solver)
{
    return ((ocp_nlp_dims *)solver->dims)->N;
}

ZORO_API zoro_dims zoro_solver_dims(const zoro_solver *solver, int stage)
{
    const ocp_nlp_dims *all = solver->dims;
    void *d = all->constraints[stage];
    const ocp_nlp_config *config = solver->config;
    const int phi = config->constraints[stage]->initialize == ocp_nlp_constraints_bgp_initialize;
    return (zoro_dims){
        .nx = all->nx[stage],
        .nu = all->nu[stage],
        .nz = all->nz[stage],
        .nbu = ZORO_MEMBER(phi, dims, d, nbu),
        .nbx = ZORO_MEMBER(phi, dims, d, nbx),
        .ng = ZORO_MEMBER(phi, dims, d, ng),
        .nh = phi ? ((ocp_nlp_constraints_bgp_dims *)d)->nphi
                  : ((ocp_nlp_constraints_bgh_dims *)d)->nh,
        .phi = phi,
    };
}

static int count_bounds(zoro_dims d)
{
    return d.nbu + d.nbx + d.ng + d.nh;
}

static int plan_fits(const zoro_solver *solver, const zoro_plan *plan)
{
    if (plan->N != zoro_solver_horizon(solver) || plan->N < 1)
        return 0;
    for (int k = 0; k <= plan->N; k++) {
        const zoro_dims d = zoro_solver_dims(solver, k);
        if (d.nx < 1 || (k == plan->N && d.nu))
            return 0;
        for (int row = plan->first[k], before = -1; row < plan->first[k + 1]; row++) {
            if (plan->position[row] <= before || plan->position[row] >= count_bounds(d))
                return 0;
            before = plan->position[row];
        }
    }
    return 1;
}

static void lay_out_link(zoro_link *link, const zoro_solver *solver, const zoro_plan *plan,
                         zoro_arena *arena)
{
    const int N = plan->N, rows = plan->first[N + 1];
    const ocp_nlp_dims *dims = solver->dims;
    int largest = 0;

    link->stage = ZORO_TAKE(arena, zoro_stage, N + 1.0);
    link->bounds = ZORO_TAKE(arena, zoro_stage_bounds, N + 1.0);
    link->row = ZORO_TAKE(arena, zoro_row, rows);
    link->position = ZORO_TAKE(arena, int, rows);
    link->target = ZORO_TAKE(arena, zoro_target, 2.0 * rows);
    link->first_target = ZORO_TAKE(arena, int, N + 2.0);
    for (int k = 0; k <= N; k++) {
        const zoro_dims d = zoro_solver_dims(solver, k);
        double *nominal = ZORO_TAKE(arena, double, 2.0 * count_bounds(d));
        double *before = ZORO_TAKE(arena, double, 2.0 * dims->ni[k]);
        double *free_value = ZORO_TAKE(arena, double, count_bounds(d));
        if (link->bounds)
            link->bounds[k] = (zoro_stage_bounds){.link = link,
                                                  .k = k,
                                                  .count = count_bounds(d),
                                                  .dims = d,
                                                  .nominal = nominal,
                                                  .before = before,
                                                  .free_value = free_value};
        largest = zoro_max(largest, d.nu + d.nx + d.ng + d.nh);
    }
    zoro_take_dmat(arena, largest, largest, &link->discard);
    zoro_lay_out_globals(link, dims, arena);
}

static void find_memory(zoro_link *link, const ocp_nlp_solver *solver)
{
    link->solver = *solver;
    link->config->get(link->config, link->dims, solver->mem, "nlp_mem", &link->memory);
    for (int k = 0; k <= link->problem.N; k++) {
        link->stage[k].BAt = k < link->problem.N ? link->memory->qp_in->BAbt + k : NULL;
        link->stage[k].DCt = link->memory->qp_in->DCt + k;
    }
}

static void describe_problem(zoro_link *link, const zoro_plan *plan)
{
    link->problem = (zoro_problem){plan->N, link->stage};
    for (int k = 0; k <= plan->N; k++) {
        zoro_stage_bounds *bounds = link->bounds + k;
        const zoro_dims d = bounds->dims;
        const int last = k == plan->N, boxes = d.nbu + d.nbx;

        bounds->present = ZORO_MODEL(bounds, d).pa;
        link->stage[k] = (zoro_stage){
            .nx = d.nx,
            .nu = d.nu,
            .nz = d.nz,
            .nw = last ? 0 : plan->nw[k],
            .linear = d.ng,
            .nonlinear = d.nh,
            .rows = plan->first[k + 1] - plan->first[k],
            .row = link->row + plan->first[k],
            .ux = link->out->ux[k].pa,
            .z = link->out->z[k].pa,
            .dt = zoro_interval_length(link, k),
        };
        for (int row = plan->first[k]; row < plan->first[k + 1]; row++) {
            const int at = link->position[row] = plan->position[row];
            const int gradient =
                at < boxes ? ZORO_MODEL(bounds, idxb)[at] : d.nu + d.nx + at - boxes;
            link->row[row] = (zoro_row){gradient, plan->sides[row], plan->range[2 * row],
                                        plan->range[2 * row + 1]};
        }
    }
}

/* acados does not check idxbu and idxbx itself. */
static int indices_in_range(const zoro_link *link)
{
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage_bounds *bounds = link->bounds + k;
        const zoro_dims d = bounds->dims;
        for (int at = 0; at < d.nbu + d.nbx; at++) {
            const int index = ZORO_MODEL(bounds, idxb)[at] - (at < d.nbu ? 0 : d.nu);
            if (index < 0 || index >= (at < d.nbu ? d.nu : d.nx))
                return 0;
        }
    }
    return 1;
}

static void list_targets(zoro_link *link)
{
    zoro_target *target = link->target;
    for (int k = 0; k <= link->problem.N; k++) {
        zoro_stage_bounds *bounds = link->bounds + k;
        for (int row = link->rows->first[k]; row < link->rows->first[k + 1]; row++)
            for (int side = 0; side < 2; side++) {
                const int at = side * bounds->count + link->position[row];
                if (!(link->row[row].sides & 1 << side))
                    continue;
                target->from = link->rows->bound[side] + row;
                target->to = bounds->present + at;
#if !ZORO_FEEDBACK_READS_BOUNDS
                target->residual = zoro_stored_residuals(bounds) + at;
                target->sign = side ? -1.0 : 1.0;
#endif
                target++;
            }
        link->first_target[k + 1] = (int)(target - link->target);
    }
}

static zoro_status create_tube(zoro_link *link, const zoro_plan *plan, double *bytes)
{
    zoro_status status;
    if (!indices_in_range(link))
        return ZORO_BAD_ARGUMENT;
    if (plan->options.model && (status = zoro_link_expose_model(link)))
        return status;

    const double size = zoro_size(&link->problem, &plan->options);
    if ((*bytes += size) > ZORO_MAX_BYTES)
        return ZORO_TOO_LARGE;
    if (!(link->allocation = calloc(1, (size_t)size)))
        return ZORO_NO_MEMORY;
    if (!(link->tube = zoro_create(&link->problem, &plan->options, link->allocation)))
        return plan->options.kernel ? ZORO_UNSUPPORTED : ZORO_NO_MEMORY;
    link->rows = zoro_get_rows(link->tube);
    list_targets(link);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_link_create(const zoro_solver *solver, const zoro_plan *plan,
                                      zoro_link **created, double *bytes)
{
    zoro_arena arena = zoro_arena_at(NULL);
    zoro_link counted, *link;

    *created = NULL;
    if (!plan_fits(solver, plan))
        return ZORO_BAD_ARGUMENT;
    lay_out_link(&counted, solver, plan, &arena);
    if ((*bytes = sizeof *link + zoro_arena_size(&arena)) > ZORO_MAX_BYTES)
        return ZORO_TOO_LARGE;
    if (!(link = calloc(1, (size_t)*bytes)))
        return ZORO_NO_MEMORY;

    *link = (zoro_link){.config = solver->config,
                        .dims = solver->dims,
                        .in = solver->in,
                        .out = solver->out,
                        .has_residual = plan->options.residual != NULL,
                        .due = 1};
    arena = zoro_arena_at(link + 1);
    lay_out_link(link, solver, plan, &arena);
    describe_problem(link, plan);
    find_memory(link, solver->solver);

    const zoro_status status = create_tube(link, plan, bytes);
    if (status)
        zoro_link_destroy(link);
    else
        *created = link;
    return status;
}

ZORO_API void zoro_link_destroy(zoro_link *link)
{
    if (!link)
        return;
    zoro_release(link->tube);
    free(link->allocation);
    free(link);
}

ZORO_API zoro_tube *zoro_link_tube(const zoro_link *link)
{
    return link->tube;
}

ZORO_API const zoro_problem *zoro_link_problem(const zoro_link *link)
{
    return &link->problem;
}

ZORO_API int zoro_link_stale(const zoro_link *link)
{
    return link->stale || link->moved;
}

ZORO_API void zoro_link_follow(zoro_link *link, const void *nlp_solver)
{
    if (!link->moved || link->stale)
        return;
    find_memory(link, nlp_solver);
    zoro_rebind(link->tube);
    list_targets(link);
    link->moved = link->linearized = 0;
    link->due = 1;
    zoro_write_bounds(link, 0, link->problem.N + 1);
}

static zoro_status hand_over(zoro_link *link, zoro_status status)
{
    if (!status) {
        zoro_write_bounds(link, 0, link->problem.N + 1);
        link->edited = 0;
    }
    return status;
}

ZORO_API zoro_status zoro_link_update(zoro_link *link)
{
    zoro_status status;
    if (zoro_link_stale(link))
        return ZORO_STALE;
    if (!link->linearized && !zoro_link_linearized(link))
        return ZORO_NO_LINEARIZATION;
    if (link->globals && (status = zoro_gather_parameters(link)))
        return status;
    if (zoro_needs_cost(link->tube) && (status = zoro_link_weigh(link)))
        return status;
    if (zoro_needs_distances(link->tube))
        zoro_link_measure(link);
    status = hand_over(link, zoro_update(link->tube));
    link->due = status != ZORO_OK;
    return status;
}

ZORO_API zoro_status zoro_link_tighten(zoro_link *link)
{
    return zoro_link_stale(link) ? ZORO_STALE : hand_over(link, zoro_tighten(link->tube));
}

ZORO_API void zoro_link_revert(zoro_link *link)
{
    const unsigned long long updates = zoro_update_count(link->tube);
    zoro_revert(link->tube);
    link->due |= updates != zoro_update_count(link->tube);
    link->edited = 1;
    if (link->attached && !zoro_link_stale(link))
        zoro_write_bounds(link, 0, link->problem.N + 1);
}
