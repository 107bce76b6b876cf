"""Finds the constraints of the first stage that no control can move."""

import contextlib
from typing import Any

import casadi as ca
import numpy as np

from .._acados import is_multiphase, models
from .._spec import Plan
from .formulation import stage_models


def given_rows(ocp: Any, plan: Plan) -> set[int]:
    """The tube's rows that the initial state decides, as far as the OCP tells."""
    first = dict(enumerate(plan.rows.rows[: plan.rows.first[1]]))
    if ocp is None or plan.spec.extra_backoff is None or not first:
        return set()
    D = np.asarray((ocp.constraints[0] if is_multiphase(ocp) else ocp.constraints).D)
    moved: dict[str, Any] = {
        "g": D.reshape(len(D), -1).any(axis=1) if D.size else [False] * plan.dims[0].ng
    }
    if plan.dims[0].nh and all(isinstance(model.x, ca.SX | ca.MX) for model in models(ocp)):
        with contextlib.suppress(ValueError):  # the OCP is another solver's
            stage = stage_models(ocp, plan, "Reading the constraints")[0]
            h, free = ca.densify(stage.constraints()), ca.vertcat(stage.u, stage.z)
            moved["h"] = moved["phi"] = ca.which_depends(h, free, 1, True)
    return {
        i
        for i, row in first.items()
        if row.position < len(moved.get(row.kind, ())) and not moved[row.kind][row.position]
    }
