"""Refuses a solver whose options would evaluate the dynamics without the learned term."""

from typing import Any

import casadi as ca
import numpy as np

from .._errors import UnsupportedError, warn
from .._spec import Plan, in_terms_of
from .formulation import stage_models, uncertain_positions

# Each option, and its values under which only the linearisation reads the dynamics.
_SERVED: dict[str, tuple[Any, ...]] = {
    "nlp_solver_type": ("SQP", "SQP_RTI"),
    "globalization": ("FIXED_STEP",),
    "as_rti_level": (4,),
    "rti_log_residuals": (0,),
    "cost_discretization": ("EULER",),
    "with_solution_sens_wrt_params": (False,),
    "with_value_sens_wrt_params": (False,),
}


def _check_options(options: Any) -> None:
    for name, served in _SERVED.items():
        if (value := getattr(options, name, served[0])) not in (*served, None):
            raise UnsupportedError(
                f"The solver option {name}={value!r} cannot see a spec's residual. "
                f"Use {name}={served[0]!r}."
            )
    if options.hessian_approx == "EXACT" and options.exact_hess_dyn:
        raise UnsupportedError(
            "hessian_approx='EXACT' would lack the curvature of the spec's residual. Use "
            "'GAUSS_NEWTON', or set exact_hess_dyn=0."
        )


def check_residual(ocp: Any, plan: Plan) -> None:
    """Also puts the model's symbols into the plan's inputs, if those come from a pickle."""
    if plan.spec.residual is None:
        return
    stages = stage_models(ocp, plan, "A spec with a residual")
    _check_options(ocp.solver_options)
    stage = stages[0]
    inputs = in_terms_of(plan.residual_inputs, ca.vertcat(stage.x, stage.u, stage.p))
    plan.residual_inputs = inputs
    if isinstance(inputs, stage.kind) and stage.p.numel():
        used = ca.which_depends(inputs, stage.p, 1, False)
        if any(i is not None and used[i] for i in uncertain_positions(stages, plan)[0]):
            raise UnsupportedError("The residual's inputs cannot contain an uncertain parameter")
    steps = np.ravel(ocp.solver_options.time_steps)
    if steps.size > 1 and np.ptp(steps) > 1e-6 * steps[0]:
        warn(
            "The grid is uneven, but the residual is added alike to each step, however long. It "
            "is right only for the steps that are as long as those of its data."
        )
