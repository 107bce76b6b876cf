/* Finds what model functions need besides the iterate: parameters, time steps and the tableau. */
#include <string.h>

#include "acados/ocp_nlp/ocp_nlp_cost_conl.h"
#include "acados/ocp_nlp/ocp_nlp_cost_external.h"
#include "acados/ocp_nlp/ocp_nlp_cost_nls.h"
#include "acados/ocp_nlp/ocp_nlp_dynamics_cont.h"
#include "acados/ocp_nlp/ocp_nlp_dynamics_disc.h"
#include "acados/sim/sim_erk_integrator.h"
#include "acados/sim/sim_irk_integrator.h"
#include "link_state.h"

/* NULL for discrete dynamics. */
static ocp_nlp_dynamics_cont_model *continuous_model(const zoro_link *link, int k)
{
    const int discrete =
        link->config->dynamics[k]->compute_fun == ocp_nlp_dynamics_disc_compute_fun;
    return discrete ? NULL : link->in->dynamics[k];
}

/* The length that acados integrates over. */
ZORO_API const double *zoro_interval_length(const zoro_link *link, int k)
{
    const ocp_nlp_dynamics_cont_model *model = k < link->dims->N ? continuous_model(link, k) : NULL;
    return model ? &model->T : link->in->Ts + k;
}

/* Recent releases store new time steps, but never hand them to the integrator. GNSF has built the
 * old ones into its matrices. */
ZORO_API void zoro_apply_time_steps(zoro_link *link)
{
    for (int k = 0; k < link->problem.N; k++) {
        if (*link->stage[k].dt == link->in->Ts[k])
            continue;
        const sim_config *integrator = link->config->dynamics[k]->sim_solver;
        if (integrator->evaluate == sim_erk || integrator->evaluate == sim_irk)
            continuous_model(link, k)->T = link->in->Ts[k];
    }
}

/* Returns 0 for an integrator other than ERK and IRK. */
static int read_scheme(const zoro_link *link, int k, zoro_scheme *scheme)
{
    static const double zero = 0.0, one = 1.0;
    const ocp_nlp_dynamics_config *dynamics = link->config->dynamics[k];

    if (!continuous_model(link, k)) {
        *scheme = (zoro_scheme){ZORO_DISCRETE, 1, 1, &zero, &one, &zero};
        return 1;
    }
    const int implicit = dynamics->sim_solver->evaluate == sim_irk;
    const ocp_nlp_dynamics_cont_opts *opts = zoro_nlp_opts(link)->dynamics[k];
    const sim_opts *sim = opts->sim_solver;
    *scheme = (zoro_scheme){implicit ? ZORO_IMPLICIT : ZORO_EXPLICIT,
                            sim->ns,
                            sim->num_steps,
                            sim->A_mat,
                            sim->b_vec,
                            sim->c_vec};
    return implicit || dynamics->sim_solver->evaluate == sim_erk;
}

#if ZORO_PARAMETERS_IN_NLP_IN

ZORO_API double *zoro_find_parameters(const zoro_link *link, int k)
{
    return link->in->parameter_values[k];
}

#else

static external_function_generic *last_stage_function(const zoro_link *link, int k)
{
    const ocp_nlp_cost_config *cost = link->config->cost[k];
    void *constraints = link->in->constraints[k], *model = link->in->cost[k];
    if (link->stage[k].nonlinear)
        return link->bounds[k].dims.phi
                   ? ((ocp_nlp_constraints_bgp_model *)constraints)
                         ->nl_constr_phi_o_r_fun_phi_jac_ux_z_phi_hess_r_jac_ux
                   : ((ocp_nlp_constraints_bgh_model *)constraints)->nl_constr_h_fun_jac;
    if (cost->initialize == ocp_nlp_cost_nls_initialize)
        return ((ocp_nlp_cost_nls_model *)model)->nls_y_fun;
    if (cost->initialize == ocp_nlp_cost_conl_initialize)
        return ((ocp_nlp_cost_conl_model *)model)->conl_cost_fun;
    if (cost->initialize == ocp_nlp_cost_external_initialize)
        return ((ocp_nlp_cost_external_model *)model)->ext_cost_fun;
    return NULL;
}

static external_function_generic *dynamics_function(const zoro_link *link, int k)
{
    const ocp_nlp_dynamics_cont_model *model = continuous_model(link, k);
    if (!model)
        return ((ocp_nlp_dynamics_disc_model *)link->in->dynamics[k])->disc_dyn_fun_jac;
    const sim_config *integrator = link->config->dynamics[k]->sim_solver;
    if (integrator->evaluate == sim_irk)
        return ((irk_model *)model->sim_model)->impl_ode_fun;
    return integrator->evaluate == sim_erk ? ((erk_model *)model->sim_model)->expl_vde_for : NULL;
}

/* Each of a stage's functions holds a copy of the parameters. NULL if none is within reach. */
ZORO_API double *zoro_find_parameters(const zoro_link *link, int k)
{
    const external_function_generic *holder =
        (k < link->problem.N ? dynamics_function : last_stage_function)(link, k);
    if (!holder)
        return NULL;
    if (holder->evaluate != external_function_param_casadi_wrapper)
        return ((const external_function_param_generic *)holder)->p;
    const external_function_param_casadi *function = (const void *)holder;
    return function->args[function->in_num - 1];
}

#endif

#if ZORO_HAS_GLOBAL_DATA

ZORO_API void zoro_lay_out_globals(zoro_link *link, const ocp_nlp_dims *dims, zoro_arena *arena)
{
    if (!dims->np_global)
        return;
    link->globals = ZORO_TAKE(arena, double, dims->np_global);
    link->global_data = ZORO_TAKE(arena, double, dims->n_global_data);
    link->joined_parameters = ZORO_TAKE(arena, double *, dims->N + 1.0);
    for (int k = 0; k <= dims->N; k++) {
        double *joined = ZORO_TAKE(arena, double, (double)dims->np[k] + dims->np_global);
        if (joined)
            link->joined_parameters[k] = joined;
    }
    link->globals_are_new = 1;
}

ZORO_API zoro_status zoro_link_set_globals(zoro_link *link, const double *values, int count)
{
    if (!values || !link->globals || count != link->dims->np_global)
        return ZORO_BAD_ARGUMENT;
    if (!zoro_all_finite(count, values))
        return ZORO_NOT_FINITE;
    memcpy(link->globals, values, sizeof(double) * count);
    link->globals_are_new = 1;
    return ZORO_OK;
}

ZORO_API zoro_status zoro_gather_parameters(zoro_link *link)
{
    const ocp_nlp_dims *dims = link->dims;
    const size_t derived = sizeof(double) * dims->n_global_data;

    if (!link->globals || !link->exposed)
        return ZORO_OK;
    if (link->globals_are_new)
        memcpy(link->global_data, link->in->global_data, derived);
    else if (memcmp(link->global_data, link->in->global_data, derived))
        return ZORO_GLOBALS_CHANGED;
    link->globals_are_new = 0;
    for (int k = 0; k <= dims->N; k++) {
        double *joined = link->joined_parameters[k];
        memcpy(joined, link->in->parameter_values[k], sizeof(double) * dims->np[k]);
        memcpy(joined + dims->np[k], link->globals, sizeof(double) * dims->np_global);
    }
    return ZORO_OK;
}

#else

ZORO_API void zoro_lay_out_globals(zoro_link *link, const ocp_nlp_dims *dims, zoro_arena *arena)
{
    (void)link, (void)dims, (void)arena;
}

ZORO_API zoro_status zoro_link_set_globals(zoro_link *link, const double *values, int count)
{
    (void)link, (void)values, (void)count;
    return ZORO_BAD_ARGUMENT;
}

ZORO_API zoro_status zoro_gather_parameters(zoro_link *link)
{
    (void)link;
    return ZORO_OK;
}

#endif

ZORO_API zoro_status zoro_link_expose_model(zoro_link *link)
{
    int supported = 1;
    zoro_apply_time_steps(link);
    for (int k = 0; k <= link->problem.N; k++) {
        zoro_stage *s = link->stage + k;
        supported &= k == link->problem.N || read_scheme(link, k, &s->scheme);
        s->p = link->globals ? link->joined_parameters[k] : zoro_find_parameters(link, k);
    }
    link->exposed = 1;
    const zoro_status status = zoro_gather_parameters(link);
    return supported ? status : ZORO_UNSUPPORTED;
}
