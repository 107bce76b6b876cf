"""Mends or refuses what acados gets wrong in a model with algebraic states.

acados generates dh/dz where its solver expects the transpose. Unless that is square, a part of it
is never set, and the solver adds whatever lies in that memory to dh/dx. That is mended for
constraints h that contain no z. Costs on which acados ends the process are refused.
"""

import re
from types import SimpleNamespace
from typing import Any

import casadi as ca

from .._errors import UnsupportedError, warn
from .ocp import is_empty, is_multiphase, models


def mended_by_z(h: Any, by_z: Any) -> Any:
    """dh/dz as acados generates it, or in the shape that its solver expects if h contains no z."""
    is_due = by_z.numel() and by_z.is_zero() and by_z.size1() == h.numel()
    return by_z.T if is_due else by_z


def mend_jacobians(generation: Any) -> None:
    """Patch acados's module `casadi_function_generation`."""

    def function(name: str, inputs: Any, outputs: Any, *rest: Any, **more: Any) -> Any:
        if found := re.search(r"_constr_h(_0|_e)?_fun_jac_uxt_zt(_hess)?$", name):
            at, outputs = 3 if found[2] else 2, list(outputs)
            outputs[at] = mended_by_z(outputs[0], outputs[at])
        return ca.Function(name, inputs, outputs, *rest, **more)

    generation.ca = SimpleNamespace(**vars(ca) | {"Function": function})


def warn_if_unmended(ocp: Any) -> None:
    """For the problem of a solver that was built without that patch."""
    for model in models(ocp):
        constraints = (getattr(model, "con_h_expr_0", model.con_h_expr), model.con_h_expr)
        if not is_empty(model.z) and any(
            not is_empty(h) and h.numel() != model.z.numel() for h in constraints
        ):
            return warn(
                "acados can compute a wrong Jacobian of con_h_expr in a model with algebraic "
                "states, and so a wrong backoff. zoro mends that in solvers that are built after "
                "`import zoro.acados`, so put that line first."
            )


def check_costs(ocp: Any) -> None:
    """For a problem that is to be solved. Its model alone can still be integrated."""
    options = ocp.solver_options
    discretization = getattr(options, "cost_discretization", None)
    for phase, model in enumerate(models(ocp)):
        if is_empty(model.z):
            continue
        if is_multiphase(ocp):
            cost, stages = ocp.cost[phase], ocp.N_list[phase]
            if by_phase := getattr(ocp.mocp_opts, "cost_discretization", None):
                discretization = by_phase[phase]
        else:
            cost, stages = ocp.cost, getattr(options, "N_horizon", None) or ocp.dims.N or 0
        first = (not phase and cost.cost_type_0) or cost.cost_type
        kinds = (first, cost.cost_type)[:stages]  # the last stage has no algebraic states
        if kinds and discretization == "INTEGRATOR":
            raise UnsupportedError(
                "acados ends the process on the cost_discretization 'INTEGRATOR' in a model with "
                "algebraic states. Use 'EULER'."
            )
        if (
            "NONLINEAR_LS" in kinds
            and options.hessian_approx == "EXACT"
            and options.exact_hess_cost
        ):
            raise UnsupportedError(
                "acados ends the process on the exact Hessian of a 'NONLINEAR_LS' cost in a model "
                "with algebraic states. Set solver_options.exact_hess_cost = 0."
            )
