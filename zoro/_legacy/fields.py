"""What becomes of each field of acados 0.6.0 on a release that lacks it.

A field that the installed release has is left to it. Names are grouped by the object that holds
them, and a value is the field's default in 0.6.0.
"""

from .._acados.attributes import RENAMED
from .._acados.translation import REINSTALL
from .._errors import UnsupportedError

FIRST_STAGE = {
    "model": ["con_h_expr_0", "con_phi_expr_0", "con_r_expr_0", "con_r_in_phi_0"],
    "cost": ["Zl_0", "Zu_0", "zl_0", "zu_0"],
    "constraints": [
        "constr_type_0",
        *(f"{field}{kind}_0" for kind in ("h", "phi") for field in ("l", "u", "ls", "us")),
        *(f"{field}{kind}_0" for kind in ("h", "phi") for field in ("idxs", "Js")),
    ],
}

# These reach the solver all the same: see translation.py and solver_source.py.
TRANSLATED: dict[str, dict[str, object]] = {
    "ocp": {"name": None, "json_file": None, "zoro_description": None, "simulink_opts": None},
    "sim": {"name": None, "json_file": None},
    "solver_options": {
        "N_horizon": None,
        "cost_scaling": None,
        "nlp_solver_warm_start_first_qp": False,
        "qp_solver_mu0": 0.0,
        "reg_epsilon": 1e-4,
        **dict.fromkeys(RENAMED),
    },
}

# These change no result: they label things, are derived, or only make the code faster.
WITHOUT_EFFECT = {
    "model": ["x_labels", "u_labels", "t_label", "t", "t0", "pi", "nu_original"],
    "dims": [
        *("nh_0", "nphi_0", "nr_0", "ns_0", "nsh_0", "nsphi_0"),
        *("n_global_data", "np_global", "nx_next"),
    ],
    "solver_options": [
        *(f"ext_fun_expand_{part}" for part in ("constr", "cost", "dyn", "precompute")),
        "fixed_hess",
        "generate_hess",
        "with_batch_functionality",
    ],
    "sim.solver_options": ["ext_fun_expand_dyn", "generate_hess", "with_batch_functionality"],
}

# The templates read these, though the oldest classes do not declare them.
UNDECLARED = {
    "ocp": ["gnsf_model", "acados_link_libs", "os"],
    "sim": ["gnsf_model"],
    "model": ["dyn_impl_dae_fun", "dyn_impl_dae_fun_jac", "dyn_impl_dae_jac"],
}

_SWITCHES = """eval_residual_at_max_iter log_dual_step_norm log_primal_step_norm
    nlp_solver_warm_start_first_qp_from_nlp reg_adaptive_eps sens_forw_p store_iterates
    with_adaptive_levenberg_marquardt with_anderson_acceleration with_solution_sens_wrt_params
    with_solution_sens_wrt_params_adj with_solution_sens_wrt_params_forw
    with_value_sens_wrt_params""".split()

# Any value but the default is refused.
NEED_NEWER: dict[str, dict[str, object]] = {
    "ocp": {"p_global_values": None, "ros_opts": None},
    "sim": {"ros_opts": None, "simulink_opts": None},
    "model": dict.fromkeys(
        ["p_global", "gnsf_model", "disc_dyn_custom_jac_ux_expr", "disc_dyn_custom_hess_ux_expr"]
    ),
    "constraints": dict.fromkeys(
        field + stage for field in ("idxs_rev", "ls", "us") for stage in ("_0", "", "_e")
    ),
    "solver_options": {
        "as_rti_level": 4,
        "casadi_code_gen_options": {"mex": False, "casadi_int": "int", "casadi_real": "double"},
        "cost_discretization": "EULER",
        "nlp_qp_tol_strategy": "FIXED_QP_TOL",
        "nlp_solver_tol_min_step_norm": 0.0,
        "qp_solver_cond_block_size": None,
        "qp_solver_t0_init": 2,
        "qpscaling_scale_constraints": "NO_CONSTRAINT_SCALING",
        "qpscaling_scale_objective": "NO_OBJECTIVE_SCALING",
        "rti_log_residuals": 0,
        "solution_sens_qp_t_lam_min": 1e-9,
        "tau_min": 0.0,
        "timeout_max_time": 0.0,
        **dict.fromkeys(_SWITCHES, False),
    },
    "sim.solver_options": {"sens_forw_p": False},
}

# Solver options that tune a feature, under the option that switches it on. Like acados, we pass
# over them while it is off.
TUNING: dict[str, dict[str, object]] = {
    "as_rti_level": {"as_rti_iter": 1},
    "globalization": {
        "globalization_funnel_fraction_switching_condition": 1e-3,
        "globalization_funnel_init_increase_factor": 15.0,
        "globalization_funnel_init_upper_bound": 1.0,
        "globalization_funnel_initial_penalty_parameter": 1.0,
        "globalization_funnel_kappa": 0.9,
        "globalization_funnel_sufficient_decrease_factor": 0.9,
        "globalization_funnel_use_merit_fun_only": False,
    },
    "nlp_qp_tol_strategy": {
        "nlp_qp_tol_min_comp": 1e-11,
        "nlp_qp_tol_min_eq": 1e-10,
        "nlp_qp_tol_min_ineq": 1e-10,
        "nlp_qp_tol_min_stat": 1e-9,
        "nlp_qp_tol_reduction_factor": 0.1,
        "nlp_qp_tol_safety_factor": 0.1,
    },
    "nlp_solver_type": {
        "allow_direction_mode_switch_to_nominal": True,
        "byrd_omojokon_slack_relaxation_factor": 1.00001,
        "search_direction_mode": "NOMINAL_QP",
        "use_constraint_hessian_in_feas_qp": False,
    },
    "qpscaling_scale_objective": {
        "qpscaling_lb_norm_inf_grad_obj": 1e-4,
        "qpscaling_ub_max_abs_eig": 1e5,
    },
    "reg_adaptive_eps": {"reg_max_cond_block": 1e7, "reg_min_epsilon": 1e-8},
    "rti_log_residuals": {"rti_log_only_available_residuals": 0},
    "timeout_max_time": {"timeout_heuristic": "LAST"},
    "with_adaptive_levenberg_marquardt": {
        "adaptive_levenberg_marquardt_lam": 5.0,
        "adaptive_levenberg_marquardt_mu0": 1e-3,
        "adaptive_levenberg_marquardt_mu_min": 1e-16,
        "adaptive_levenberg_marquardt_obj_scalar": 2.0,
    },
    "with_anderson_acceleration": {"anderson_activation_threshold": 10.0},
}

# Values that 0.6.0 takes for a field that every release has.
NEWER_VALUES: dict[str, tuple[object, ...]] = {
    "collocation_type": ("EXPLICIT_RUNGE_KUTTA",),
    **dict.fromkeys(("cost_type_0", "cost_type", "cost_type_e"), ("AUTO",)),
    "globalization": ("FUNNEL_L1PEN_LINESEARCH",),
    "nlp_solver_max_iter": (0,),
    "nlp_solver_type": ("DDP", "SQP_WITH_FEASIBLE_QP"),
    "qp_solver": ("PARTIAL_CONDENSING_CLARABEL",),
    "qp_solver_warm_start": (3,),
    "regularize_method": ("GERSHGORIN_LEVENBERG_MARQUARDT",),
}

# The fields of code_gen_options. Earlier releases keep these on the problem, and the rest among
# its solver options.
PATHS = ["acados_include_path", "acados_lib_path", "code_export_directory", "json_file"]
CODE_GEN_OPTIONS = [
    *PATHS,
    "casadi_code_gen_options",
    *(f"ext_fun_expand_{part}" for part in ("constr", "cost", "dyn", "precompute")),
    "ext_fun_compile_flags",
    "generate_hess",
    "model_external_shared_lib_dir",
    "model_external_shared_lib_name",
    "sens_forw_p",
    *(f"with_solution_sens_wrt_params{way}" for way in ("", "_adj", "_forw")),
    "with_value_sens_wrt_params",
]

# Methods, and names in the package, that only a newer acados can supply.
NEWER_METHODS = {
    "ocp": """add_linear_constraint augment_with_t0_param copy_path_cost_to_stage_0
        create_default_initial_iterate detect_cost_type dump_to_json
        ensure_solution_sensitivities_available formulate_constraint_as_Huber_penalty
        formulate_constraint_as_L2_penalty generate_external_functions get_initial_cost_expression
        get_path_cost_expression get_terminal_cost_expression remove_all_constraints
        render_templates to_dict translate_cost_to_external_cost
        translate_initial_cost_term_to_external translate_intermediate_cost_term_to_external
        translate_nls_cost_to_conl translate_terminal_cost_term_to_external
        translate_to_feasibility_problem""".split(),
    "model": "reformulate_with_polynomial_control serialize substitute to_dict".split(),
    "solver": """constraints_get cost_get dims_get eval_adjoint_solution_sensitivity
        eval_and_get_optimal_value_gradient eval_and_get_optimal_value_hessian
        eval_solution_sensitivity get_hessian_block get_initial_residuals get_iterates get_last_qp
        get_last_relaxed_qp get_optimal_value_gradient get_qp_scaling_constraints
        get_qp_scaling_objective is_code_reuse_possible options_get qp_diagnostics reset_sens_out
        set_p_global_and_precompute_dependencies setup_qp_matrices_and_factorize""".split(),
}
NEWER_NAMES = """AcadosCasadiOcp AcadosCasadiOcpQp AcadosCasadiOcpQpSolver AcadosCasadiOcpSolver
    AcadosCostConstraintEvaluator AcadosMultiphaseOcp AcadosOcpBatchSolver AcadosOcpIterates
    AcadosOcpQp AcadosOcpQpOptions AcadosOcpQpSolver AcadosOcpSimulinkOptions AcadosParam
    AcadosParamManager AcadosSimBatchSolver GnsfDims GnsfModel create_acados_cmap
    create_model_with_cost_state get_acados_colors huber_loss mpc_utils one_sided_huber_penalty
    penalty_utils plot_contraction_rates plot_convergence plot_utils ros2
    symmetric_huber_penalty""".split()


# A newer acados is no remedy for these, or not the whole one.
_DEAD_ENDS = {
    "solver_options.nlp_solver_type": "No acados gives it a tube. Use 'SQP' or 'SQP_RTI'.",
    "solver_options.N_horizon": "A tube needs at least one step, on any acados.",
    "model.t": "Make the time a state or a parameter.",
}
_ON_SQP = " Then use it with the nlp_solver_type 'SQP'."
_ALSO = {
    "solver_options.as_rti_level": " Then use zoro.attach, since ZoroSolver does not take it.",
    "solver_options.globalization": _ON_SQP,
    "solver_options.qpscaling_scale_constraints": _ON_SQP,
    "solver_options.qpscaling_scale_objective": _ON_SQP,
    "solver_options.with_anderson_acceleration": _ON_SQP,
}


def needs_newer(what: str) -> UnsupportedError:
    """The refusal of `what`, which starts with the name of the field or method."""
    name = what.split()[0]
    if name in _DEAD_ENDS:
        return UnsupportedError(f"{what} is not supported. {_DEAD_ENDS[name]}")
    return UnsupportedError(
        f"{what} needs a newer acados than the one that zoro uses. Build acados 0.6.0 yourself, "
        f"and {REINSTALL}.{_ALSO.get(name, '')}"
    )


def defaults(group: str) -> dict[str, object]:
    """The newer fields of a group that have a default of their own."""
    tuning = TUNING.values() if group == "solver_options" else []
    tables = [TRANSLATED.get(group, {}), NEED_NEWER.get(group, {}), *tuning]
    return {name: default for table in tables for name, default in table.items()}


def with_verdict(group: str) -> set[str]:
    """Every field of a group that these tables account for."""
    lists = (FIRST_STAGE, WITHOUT_EFFECT, UNDECLARED)
    return {*defaults(group), *(name for table in lists for name in table.get(group, []))}
