"""Every solver option has a verdict: with no noise the control is stock acados's, or the option is
refused by name. Options that go well together share a solver, since each takes seconds to build."""

import numpy as np
import pytest
from cases import NEW
from small import pendulum, swinging

import zoro

X0, QUIET = np.array([0.3, 0.5]), swinging(W=[0.0, 0.0])
OPTIONS = {
    name
    for name in dir(type(NEW.solver_options))
    if isinstance(getattr(type(NEW.solver_options), name), property)
}
SQP = {"nlp_solver_type": "SQP", "nlp_solver_max_iter": 200}


def either(value, *names):
    """An option that releases name differently."""
    return dict.fromkeys(names, value)


def globalization(**values):
    return {key: value for name, value in values.items() for key in (name, f"globalization_{name}")}


# The first option of a group is its subject: without it, the group is skipped.
GROUPS = {
    "integrator": {
        "integrator_type": "IRK",
        "collocation_type": "GAUSS_RADAU_IIA",
        "sim_method_num_stages": 3,
        "sim_method_num_steps": 2,
        "sim_method_newton_iter": 4,
        "sim_method_newton_tol": 1e-10,
        "sim_method_jac_reuse": True,
        "time_steps": np.linspace(0.05, 0.15, 12),
        "tf": 1.2,
        "cost_scaling": np.linspace(1, 2, 13),
        "qp_solver_cond_N": 4,
        "hpipm_mode": "ROBUST",
        "qp_solver_cond_block_size": [3, 3, 3, 3, 0],
        "qp_solver_ric_alg": 0,
        "qp_solver_cond_ric_alg": 0,
        "qp_solver_iter_max": 80,
        "qp_solver_mu0": 10.0,
        "qp_solver_t0_init": 1,
        "qp_tol": 1e-9,
        "rti_log_residuals": 1,
        "rti_log_only_available_residuals": 1,
        "as_rti_iter": 2,
        "tau_min": 1e-12,
    },
    "exact Hessian": SQP
    | {
        "hessian_approx": "EXACT",
        "regularize_method": "MIRROR",
        "reg_epsilon": 1e-3,
        "reg_adaptive_eps": True,
        "reg_max_cond_block": 1e6,
        "reg_min_epsilon": 1e-7,
        "exact_hess_constr": 0,
        "exact_hess_cost": 1,
        "exact_hess_dyn": 1,
        "ext_cost_num_hess": 0,
        "levenberg_marquardt": 1e-4,
        "qp_solver": "FULL_CONDENSING_HPIPM",
        "qp_solver_warm_start": 1,
        "nlp_solver_warm_start_first_qp": True,
        **either(0.8, "nlp_solver_step_length", "globalization_fixed_step_length"),
        **globalization(full_step_dual=1),
        **{
            f"{solver}_solver_tol_{kind}": 1e-8
            for solver in ("nlp", "qp")
            for kind in ("stat", "eq", "ineq", "comp")
        },
    },
    "line search": {"globalization": "MERIT_BACKTRACKING"}
    | SQP
    | {
        **globalization(
            alpha_min=0.01,
            alpha_reduction=0.6,
            eps_sufficient_descent=1e-3,
            line_search_use_sufficient_descent=1,
        ),
        "globalization_use_SOC": 1,
        "nlp_solver_ext_qp_res": 1,
        "tol": 1e-7,
        "store_iterates": True,
        "log_primal_step_norm": True,
        "log_dual_step_norm": True,
        "eval_residual_at_max_iter": True,
        "nlp_solver_tol_min_step_norm": 1e-13,
        "timeout_max_time": 100.0,
        "timeout_heuristic": "AVERAGE",
        "print_level": 0,
    },
    "funnel": {
        "globalization_funnel_kappa": 0.8,
        "globalization": "FUNNEL_L1PEN_LINESEARCH",
        "globalization_funnel_fraction_switching_condition": 1e-2,
        "globalization_funnel_init_increase_factor": 10.0,
        "globalization_funnel_init_upper_bound": 2.0,
        "globalization_funnel_initial_penalty_parameter": 0.5,
        "globalization_funnel_sufficient_decrease_factor": 0.8,
        "globalization_funnel_use_merit_fun_only": False,
    }
    | SQP,
    "Anderson": {"with_anderson_acceleration": True, "anderson_activation_threshold": 10.0} | SQP,
    "adaptive": {
        "with_adaptive_levenberg_marquardt": True,
        "adaptive_levenberg_marquardt_lam": 4.0,
        "adaptive_levenberg_marquardt_mu0": 1e-2,
        "adaptive_levenberg_marquardt_mu_min": 1e-12,
        "adaptive_levenberg_marquardt_obj_scalar": 1.0,
        "nlp_qp_tol_strategy": "ADAPTIVE_CURRENT_RES_JOINT",
        "nlp_qp_tol_reduction_factor": 1e-2,
        "nlp_qp_tol_safety_factor": 0.01,
        **{f"nlp_qp_tol_min_{kind}": 1e-10 for kind in ("stat", "eq", "ineq", "comp")},
    }
    | SQP,
    "scaling": {
        "qpscaling_scale_objective": "OBJECTIVE_GERSHGORIN",
        "qpscaling_scale_constraints": "INF_NORM",
        "qpscaling_ub_max_abs_eig": 0.5,
        "qpscaling_lb_norm_inf_grad_obj": 1e-3,
    }
    | SQP,
    "fixed Hessian": {
        "fixed_hess": 1,
        "nlp_solver_warm_start_first_qp_from_nlp": True,
        "sens_forw_p": True,
        "solution_sens_qp_t_lam_min": 1e-8,
    }
    | SQP,  # 0.4.5 exits while it creates an SQP_RTI solver with that warm start
    "advanced step": {"as_rti_level": 3, "as_rti_iter": 1},
    "feasible QP": {
        "search_direction_mode": "BYRD_OMOJOKUN",
        "nlp_solver_type": "SQP_WITH_FEASIBLE_QP",
        "allow_direction_mode_switch_to_nominal": False,
        "byrd_omojokon_slack_relaxation_factor": 1.1,
        "use_constraint_hessian_in_feas_qp": True,
    },
}
REFUSED = {"feasible QP": "SQP_WITH_FEASIBLE_QP"}
# Where only acados's own loop can serve, the calls that run phases may refuse with these words.
PHASES_REFUSE = {
    "funnel": "FUNNEL",
    "Anderson": "with_anderson_acceleration",
    "scaling": "qpscaling",
    "advanced step": "as_rti_level",
}
# These restate another option, or choose what is compiled. No iteration reads them.
BUILD_ONLY = {
    "N_horizon",
    "Tsim",
    "shooting_nodes",
    "cost_discretization",
    "custom_templates",
    "custom_update_copy",
    "custom_update_filename",
    "custom_update_header_filename",
    "ext_fun_compile_flags",
    "ext_fun_expand_constr",
    "ext_fun_expand_cost",
    "ext_fun_expand_dyn",
    "ext_fun_expand_precompute",
    "model_external_shared_lib_dir",
    "model_external_shared_lib_name",
    "with_batch_functionality",
    "with_solution_sens_wrt_params",
    "with_value_sens_wrt_params",
    "num_threads_in_batch_solve",
}


def test_every_option_has_a_verdict():
    assert OPTIONS - BUILD_ONLY.union(*GROUPS.values()) == set()


def stock_controls(stock, steps):
    """Of one `solve` after another, each in two phases where the solver needs that."""
    controls = []
    for bound in ("lbx", "ubx"):
        stock.set(0, bound, X0)
    for _ in range(steps):
        for phase in (1, 2) if stock.advanced else (0,):
            if phase:
                stock.options_set("rti_phase", phase)
            stock.solve()
        controls.append(stock.get(0, "u"))
    return controls


def compare(make, kind, refusal=None):
    """`make(attach)` gives a new solver, which it passes to `attach` at the right moment."""
    converges = kind == "SQP"
    expected = stock_controls(make(lambda stock: stock), 1 if converges else 30)
    attached = make(lambda stock: zoro.attach(stock, QUIET) and stock)
    np.testing.assert_allclose(stock_controls(attached, len(expected)), expected, atol=1e-7)

    for call in ("solve", "step", "feedback"):
        try:
            solver = make(lambda stock: zoro.ZoroSolver(stock, QUIET))
            if call == "solve":
                solution = solver.solve(X0, max_iter=200)
                assert solution.converged and solution.residual < 1e-4
            for step in range(0 if call == "solve" else 60):
                control = (
                    solver.step(X0) if call == "step" else solver.prepare() or solver.feedback(X0)
                )
                np.testing.assert_allclose(solver.x[0], X0, atol=1e-9)
                if step == 0 and not converges:
                    np.testing.assert_allclose(control, expected[0], atol=1e-7)
        except zoro.UnsupportedError as error:
            assert refusal and refusal in str(error)
            assert call != "solve" or not converges
        else:
            np.testing.assert_allclose(solver.u[0], expected[-1], rtol=1e-3)


def built(ocp, advanced=False):
    stock = zoro.build_solver(ocp)
    stock.advanced = advanced
    return stock


@pytest.mark.parametrize("group", GROUPS)
def test_options_of_the_ocp(group):
    if (subject := next(iter(GROUPS[group]))) not in OPTIONS:
        pytest.skip(f"this acados has no {subject}")
    options = {name: value for name, value in GROUPS[group].items() if name in OPTIONS}
    ocp = pendulum(options.pop("integrator_type", "ERK"), **options)
    if group in REFUSED:
        for attach in (zoro.attach, zoro.ZoroSolver):
            with pytest.raises(zoro.UnsupportedError, match=REFUSED[group]):
                attach(zoro.build_solver(ocp), QUIET)
        return
    kind, advanced = ocp.solver_options.nlp_solver_type, group == "advanced step"
    compare(lambda attach: attach(built(ocp, advanced)), kind, PHASES_REFUSE.get(group))


AT_RUN_TIME = [
    either(0.7, "step_length", "globalization_fixed_step_length") | globalization(full_step_dual=1),
    {
        "levenberg_marquardt": 1e-3,
        "qp_warm_start": 1,
        "warm_start_first_qp": 1,
        "qp_mu0": 5.0,
        "qp_t0_init": 1,
        "qp_tau_min": 1e-14,
        "tau_min": 1e-14,
        "qp_print_level": 0,
        "print_level": 0,
    }
    | {
        f"{prefix}tol_{kind}": 1e-8
        for prefix in ("", "qp_")
        for kind in ("stat", "eq", "ineq", "comp")
    },
    {
        "globalization": "merit_backtracking",
        "globalization_use_SOC": 1,
        "initialize_t_slacks": 1,
        "max_iter": 90,
    }
    | globalization(
        alpha_min=0.01,
        alpha_reduction=0.6,
        eps_sufficient_descent=1e-3,
        line_search_use_sufficient_descent=1,
    ),
    {
        "with_adaptive_levenberg_marquardt": True,
        "adaptive_levenberg_marquardt_mu0": 1e-2,
        "adaptive_levenberg_marquardt_lam": 4.0,
        "adaptive_levenberg_marquardt_mu_min": 1e-12,
        "anderson_activation_threshold": 1.0,
    },
]


@pytest.mark.parametrize("kind", ["SQP", "SQP_RTI"])
@pytest.mark.parametrize("options", AT_RUN_TIME, ids=lambda options: next(iter(options)))
def test_options_set_after_attaching(options, kind):
    ocp = pendulum(nlp_solver_type=kind)
    trial, taken = zoro.ZoroSolver(ocp, QUIET), {}
    for name, value in options.items():
        try:
            trial.options_set(name, value)
            taken[name] = value
        except Exception as error:  # acados's own have no narrower type
            assert name in str(error)

    def make(attach):
        solver = attach(built(ocp))
        for name, value in taken.items():
            getattr(solver, "acados", solver).options_set(name, value)
        return solver

    compare(make, kind)


@pytest.mark.skipif("as_rti_level" not in OPTIONS, reason="this acados has no as_rti_level")
def test_advanced_steps_switched_on_later_are_refused():
    solver = zoro.ZoroSolver(pendulum(), QUIET)
    solver.step(X0)
    solver.acados.options_set("as_rti_level", 3)
    for call in (solver.step, solver.solve, lambda _: solver.prepare()):
        with pytest.raises(zoro.UnsupportedError, match="as_rti_level"):
            call(X0)
