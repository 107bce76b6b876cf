/* Finds what model functions need besides the iterate: parameters and the integrator's tableau. */
#include "acados/ocp_nlp/ocp_nlp_dynamics_cont.h"
#include "acados/ocp_nlp/ocp_nlp_dynamics_disc.h"
#include "acados/sim/sim_erk_integrator.h"
#include "acados/sim/sim_irk_integrator.h"
#include "site.h"

/* Returns 0 for an integrator other than ERK and IRK. */
static int read_scheme(const zoro_link *link, int k, zoro_scheme *scheme)
{
    static const double zero = 0.0, one = 1.0;
    const ocp_nlp_dynamics_config *dynamics = link->config->dynamics[k];

    if (dynamics->update_qp_matrices == ocp_nlp_dynamics_disc_update_qp_matrices) {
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

static const double *find_parameters(const zoro_link *link, int k)
{
    return link->in->parameter_values[k];
}

#else

/* Each of a stage's CasADi functions holds a copy of the parameters, as its last argument. */
static const double *find_parameters(const zoro_link *link, int k)
{
    void *holder = NULL;
    if (k == link->problem.N) {
        void *model = link->in->constraints[k];
        if (!link->stage[k].nonlinear)
            return NULL;
        holder = link->site[k].dims.phi
                     ? ((ocp_nlp_constraints_bgp_model *)model)
                           ->nl_constr_phi_o_r_fun_phi_jac_ux_z_phi_hess_r_jac_ux
                     : ((ocp_nlp_constraints_bgh_model *)model)->nl_constr_h_fun_jac;
    } else if (link->stage[k].scheme.kind == ZORO_DISCRETE) {
        holder = ((ocp_nlp_dynamics_disc_model *)link->in->dynamics[k])->disc_dyn_fun_jac;
    } else {
        void *sim = ((ocp_nlp_dynamics_cont_model *)link->in->dynamics[k])->sim_model;
        holder = link->stage[k].scheme.kind == ZORO_IMPLICIT ? ((irk_model *)sim)->impl_ode_fun
                                                             : ((erk_model *)sim)->expl_vde_for;
    }
    const external_function_param_casadi *function = holder;
    return function->args[function->in_num - 1];
}

#endif

ZORO_API zoro_status zoro_link_expose_model(zoro_link *link)
{
    for (int k = 0; k <= link->problem.N; k++) {
        if (k < link->problem.N && !read_scheme(link, k, &link->stage[k].scheme))
            return ZORO_UNSUPPORTED;
        link->stage[k].p = find_parameters(link, k);
    }
    return ZORO_OK;
}
