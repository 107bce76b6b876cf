/* Runs the tube inside acados's own solve: after each linearisation, and before its QP. */
#include <string.h>

#include "acados/dense_qp/dense_qp_hpipm.h"
#include "acados/ocp_qp/ocp_qp_hpipm.h"
#include "link_state.h"

ZORO_API zoro_status zoro_update_if_due(zoro_link *link, void *unused)
{
    (void)unused;
    const zoro_status status = link->due      ? zoro_link_update(link)
                               : link->edited ? zoro_link_tighten(link)
                                              : ZORO_OK;
    if (status)
        zoro_link_revert(link);
    else
        zoro_accept(link->tube);
    return status;
}

ZORO_API void zoro_link_automate(zoro_link *link)
{
    link->automatic = (zoro_qp_callbacks){zoro_update_if_due, NULL, NULL};
}

ZORO_API int zoro_link_is_automatic(const zoro_link *link)
{
    return link->automatic.before_qp != NULL;
}

ZORO_API zoro_status zoro_link_failure(const zoro_link *link)
{
    return link->failure;
}

/* Tells a whole linearisation from acados's passes over the constraints alone. */
static void on_dynamics(void *table, void *dims, void *model, void *opts, void *memory, void *work)
{
    const zoro_dynamics_hook *hook = table;
    zoro_link *link = hook->link;
    hook->original->update_qp_matrices(hook->original, dims, model, opts, memory, work);
    if (link->has_residual) { /* here, since the first stage is the calling thread's */
        zoro_gather_parameters(link);
        zoro_evaluate_residual(link->tube);
    }
    link->linearizations++;
    link->linearized = link->due = link->dynamics_linearized = 1;
}

/* 0.2.2 collects the modules' residuals only after this point, and the update works on those. */
static void exchange_residuals(const zoro_link *link, int into_modules)
{
    for (int k = 1; !ZORO_FEEDBACK_READS_BOUNDS && k <= link->problem.N; k++) {
        double *module = ZORO_MEMORY(link->bounds + k, fun).pa, *all = link->memory->ineq_fun[k].pa;
        memcpy(into_modules ? module : all, into_modules ? all : module,
               sizeof(double) * 2 * link->dims->ni[k]);
    }
}

/* Constraints come last at each stage. So whichever thread finishes the last of them has the whole
 * linearisation, while any others wait at the end of acados's loop. */
static void on_constraints(void *table, void *dims, void *model, void *opts, void *memory,
                           void *work)
{
    zoro_stage_bounds *bounds = table;
    zoro_link *link = bounds->link;
    zoro_linearize_constraints(bounds, dims, model, opts, memory, work);
    if (!(link->callbacks.before_qp || link->has_residual) ||
        __atomic_fetch_add(&link->stages_linearized, 1, __ATOMIC_ACQ_REL) < link->problem.N)
        return;
    link->stages_linearized = 0;
    if (link->dynamics_linearized && link->has_residual)
        zoro_add_learned_mean(link);
    if (link->dynamics_linearized && link->callbacks.before_qp && !link->failure) {
        exchange_residuals(link, 0);
        link->failure = link->callbacks.before_qp(link, link->callbacks.state);
        exchange_residuals(link, 1);
    }
    link->dynamics_linearized = 0;
}

/* HPIPM fails on NaN. Other QP solvers may drop such a constraint and report success, or keep the
 * NaN where it cannot be removed. */
static int may_reach_solver(const ocp_qp_xcond_solver_config *table, const ocp_qp_in *qp)
{
    const ocp_qp_dims *dims = qp->dim;
    int sound = 1;
    if (table->qp_solver->evaluate == ocp_qp_hpipm || table->qp_solver->evaluate == dense_qp_hpipm)
        return 1;
    for (int k = 0; k <= dims->N; k++) {
        const int nv = dims->nu[k] + dims->nx[k];
        sound &= zoro_all_finite(qp->rqz[k].m, qp->rqz[k].pa) &&
                 matrix_is_finite(qp->RSQrq + k, nv, nv, 1) &&
                 matrix_is_finite(qp->DCt + k, nv, dims->ng[k], 0);
        if (k < dims->N)
            sound &= zoro_all_finite(dims->nx[k + 1], qp->b[k].pa) &&
                     matrix_is_finite(qp->BAbt + k, nv, dims->nx[k + 1], 0);
        for (int i = 0; i < qp->d[k].m; i++) /* minus infinity is no bound */
            sound &= qp->d[k].pa[i] < INFINITY || qp->d_mask[k].pa[i] == 0.0;
    }
    return sound;
}

/* A failing QP is the one way to stop acados's loop from inside. */
#define QP_HOOK(name, member)                                                                      \
    static int name(void *table, ocp_qp_xcond_solver_dims *dims, ocp_qp_in *qp,                    \
                    ocp_qp_out *result, void *opts, void *memory, void *work)                      \
    {                                                                                              \
        const zoro_qp_hook *hook = table;                                                          \
        const zoro_link *link = hook->link;                                                        \
        const int status =                                                                         \
            link->callbacks.before_qp && link->failure ? ACADOS_QP_FAILURE                         \
            : !may_reach_solver(hook->original, qp)                                                \
                ? ACADOS_QP_FAILURE                                                                \
                : hook->original->member(hook->original, dims, qp, result, opts, memory, work);    \
        if (link->callbacks.after_qp)                                                              \
            link->callbacks.after_qp(link->callbacks.state, qp, result, status);                   \
        return status;                                                                             \
    }
QP_HOOK(on_qp, evaluate)
#if ZORO_HAS_SPLIT_CONDENSING
QP_HOOK(on_condensed_qp, condense_rhs_and_solve)

static int skip_condensing(void *table, ocp_qp_xcond_solver_dims *dims, ocp_qp_in *qp,
                           ocp_qp_out *result, void *opts, void *memory, void *work)
{
    (void)table, (void)dims, (void)qp, (void)result, (void)opts, (void)memory, (void)work;
    return ACADOS_SUCCESS;
}

/* Condensing in two halves can pair a slack with another's price, so a QP with slacks is condensed
 * whole, in the feedback phase. */
static void hook_split_condensing(zoro_link *link)
{
    int slacks = 0;
    for (int k = 0; k <= link->problem.N; k++)
        slacks += link->dims->ns[k];
    link->qp.table.condense_rhs_and_solve = slacks ? on_qp : on_condensed_qp;
    if (slacks)
        link->qp.table.condense_lhs = skip_condensing;
}
#endif

ZORO_API int zoro_link_rti_phase(const zoro_link *link)
{
    const ocp_nlp_sqp_rti_opts *opts = link->solver.opts;
    return zoro_is_rti(link->config) ? (int)opts->rti_phase : 0;
}

typedef enum { LINEARIZES_ONLY, SOLVES_ONLY, DOES_BOTH } solve_kind;

static solve_kind kind_of_solve(const zoro_link *link)
{
    const ocp_nlp_sqp_rti_opts *opts = link->solver.opts;
    if (!zoro_is_rti(link->config) || opts->rti_phase == 0)
        return DOES_BOTH;
    if (opts->rti_phase == 2)
        return SOLVES_ONLY;
#if ZORO_HAS_ADVANCED_STEP
    if (opts->as_rti_level != STANDARD_RTI)
        return DOES_BOTH;
#endif
    return LINEARIZES_ONLY;
}

/* acados's own solve, which leaves nothing of a failure to the next one. */
static int solve_on_sound_memory(zoro_link *link, void *in, void *out)
{
    const solve_kind kind = kind_of_solve(link);
    const ocp_nlp_solver *solver = &link->solver;

    if (link->soiled && !link->moved && kind != SOLVES_ONLY) {
        zoro_restart_qp_solver(link);
        zoro_renew_if_soiled(link);
    }
    const int status = link->evaluate(solver->config, solver->dims, in, out, solver->opts,
                                      solver->mem, solver->work);
    if (link->moved || kind == LINEARIZES_ONLY)
        return status;
#if !ZORO_HAS_START_FROM_ITERATE /* later releases end a cold start themselves */
    const ocp_nlp_sqp_rti_opts *rti = solver->opts;
    if (zoro_is_rti(link->config) && rti->warm_start_first_qp)
        zoro_set_qp_warm_start(link, rti->qp_warm_start);
#endif
    link->soiled |= status == ACADOS_QP_FAILURE || status == ACADOS_NAN_DETECTED;
    for (int k = 0; k <= link->problem.N; k++) /* some QP solvers call NaN a success */
        link->soiled |= !zoro_all_finite(link->dims->nv[k], link->memory->qp_out->ux[k].pa);
    return status;
}

static int on_solve(void *config, void *dims, void *in, void *out, void *opts, void *memory,
                    void *work)
{
    zoro_link *link = ((zoro_stage_bounds *)((ocp_nlp_config *)config)->constraints[0])->link;
    const ocp_nlp_solver present = {
        .config = config, .dims = dims, .opts = opts, .mem = memory, .work = work};
    const zoro_qp_callbacks automatic = link->automatic;
    int status = ACADOS_QP_FAILURE;

    zoro_link_follow(link, &present);
    zoro_apply_time_steps(link);
    if (!automatic.before_qp)
        return solve_on_sound_memory(link, in, out);

    /* A plain preparation leaves the update to the feedback phase, which may have a newer P0. */
    const solve_kind kind = kind_of_solve(link);
    link->failure = link->stale                          ? ZORO_STALE
                    : in != link->in || out != link->out ? ZORO_UNSUPPORTED
                                                         : ZORO_OK;
    if (!link->failure && kind == SOLVES_ONLY)
        link->failure = automatic.before_qp(link, automatic.state);
    if (!link->failure) {
        link->dynamics_linearized = 0;
        if (kind == DOES_BOTH)
            link->callbacks = automatic;
        status = solve_on_sound_memory(link, in, out);
        link->callbacks = (zoro_qp_callbacks){NULL, NULL, NULL};
        link->due |= kind == DOES_BOTH; /* likewise after an advanced step */
    }
    if (link->failure && !link->moved)
        zoro_record_status(link, ACADOS_QP_FAILURE);
    return link->failure ? ACADOS_QP_FAILURE : status;
}

ZORO_API void zoro_hook_solve(zoro_link *link)
{
    ocp_nlp_config *config = link->config;

    for (int k = 0; k <= link->problem.N; k++)
        link->bounds[k].table.update_qp_matrices = on_constraints;
    link->dynamics = (zoro_dynamics_hook){*config->dynamics[0], config->dynamics[0], link};
    link->dynamics.table.update_qp_matrices = on_dynamics;
    config->dynamics[0] = &link->dynamics.table;
    link->qp = (zoro_qp_hook){*config->qp_solver, config->qp_solver, link};
    link->qp.table.evaluate = on_qp;
#if ZORO_HAS_SPLIT_CONDENSING
    hook_split_condensing(link);
#endif
    config->qp_solver = &link->qp.table;
    link->evaluate = config->evaluate;
    config->evaluate = on_solve;
}

ZORO_API void zoro_unhook_solve(zoro_link *link)
{
    link->config->dynamics[0] = link->dynamics.original;
    link->config->qp_solver = link->qp.original;
    link->config->evaluate = link->evaluate;
}
