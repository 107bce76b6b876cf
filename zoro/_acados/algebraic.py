"""Mends acados's Jacobian of constraints h that contain none of the model's algebraic states.

acados generates dh/dz where its solver expects the transpose. Unless that is square, a part of it
is never set, and the solver adds whatever lies in that memory to dh/dx.
"""

import re
from types import SimpleNamespace
from typing import Any

import casadi as ca

from .._errors import warn
from .ocp import is_empty, models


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
