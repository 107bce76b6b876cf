"""Refuses a solver whose options would evaluate the dynamics without the learned term."""

import warnings
from typing import Any

import casadi as ca
import numpy as np

from .._errors import UnsupportedError, warn
from .._spec import Plan, in_terms_of
from .formulation import StageModel, bounded_positions, stage_models, uncertain_positions

# Each option, and its values under which only the linearisation reads the dynamics.
_SERVED: dict[str, tuple[Any, ...]] = {
    "nlp_solver_type": ("SQP", "SQP_RTI"),
    "globalization": ("FIXED_STEP",),
    "as_rti_level": (4,),
    "rti_log_residuals": (0,),
    "cost_discretization": ("EULER",),
    "with_solution_sens_wrt_params": (False,),
    "with_solution_sens_wrt_params_adj": (False,),
    "with_value_sens_wrt_params": (False,),
}


def check_residual_option(name: str, value: Any) -> None:
    """For an option of the OCP, or of `options_set`, which writes its words in lower case."""
    served = _SERVED.get(name)
    if served and (value.upper() if isinstance(value, str) else value) not in (*served, None):
        raise UnsupportedError(
            f"The solver option {name}={value!r} cannot see a spec's residual. "
            f"Use {name}={served[0]!r}."
        )


def _check_options(ocp: Any) -> None:
    options = ocp.solver_options
    with warnings.catch_warnings():  # acados has moved some, and warns at their old place
        warnings.simplefilter("ignore", DeprecationWarning)
        for owner in (options, getattr(ocp, "code_gen_options", None)):
            for name in _SERVED:
                check_residual_option(name, getattr(owner, name, None))
    if options.hessian_approx == "EXACT" and options.exact_hess_dyn:
        raise UnsupportedError(
            "hessian_approx='EXACT' would lack the curvature of the spec's residual. Use "
            "'GAUSS_NEWTON', or set exact_hess_dyn=0."
        )


def _check_inputs(stages: list[StageModel], plan: Plan) -> None:
    def has_symbols(stage: StageModel) -> bool:
        own = ca.vertcat(stage.x, stage.u, stage.p)
        return isinstance(inputs, stage.kind) and all(
            ca.depends_on(own, symbol) for symbol in ca.symvar(inputs)
        )

    inputs = plan.residual_inputs
    uncertain, bounded = uncertain_positions(stages, plan), bounded_positions(stages, plan)
    for stage, k in {stage: k for k, stage in enumerate(stages[:-1])}.items():
        if has_symbols(stage) != has_symbols(stages[0]):
            raise UnsupportedError(
                "A residual acts in every phase, so all phases' models must share the symbols of "
                "its inputs"
            )
        used = ca.which_depends(inputs, stage.p, 1, False) if stage.p.numel() else []
        if any(i is not None and used[i] for i in uncertain[k] + bounded[k]):
            raise UnsupportedError(
                "The residual's inputs cannot contain an uncertain parameter or a bounded one"
            )


def check_residual(ocp: Any, plan: Plan) -> None:
    """Also puts the model's symbols into the plan's inputs, if those come from a pickle."""
    if plan.spec.residual is None:
        return
    stages = stage_models(ocp, plan, "A spec with a residual")
    _check_options(ocp)
    if plan.spec.order == 2:
        raise UnsupportedError("order=2 would lack the curvature of the spec's residual")
    stage = stages[0]
    inputs = in_terms_of(plan.residual_inputs, ca.vertcat(stage.x, stage.u, stage.p))
    plan.residual_inputs = inputs
    if isinstance(inputs, stage.kind):
        _check_inputs(stages, plan)
    steps = np.ravel(ocp.solver_options.time_steps)
    if steps.size > 1 and np.ptp(steps) > 1e-6 * steps[0]:
        warn(
            "The grid is uneven, but the residual is added alike to each step, however long. It "
            "is right only for the steps that are as long as those of its data."
        )
