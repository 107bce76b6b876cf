"""Speaks up where a constraint's backoff would be wrong although every input is right."""

import contextlib
from typing import Any

import casadi as ca
import numpy as np

from .._acados import models
from .._errors import UnsupportedError
from .._spec import Dims, Plan
from .formulation import StageModel, stage_models


def _jacobian_fault(stage: StageModel, d: Dims) -> str | None:
    """acados adds dh/dz dz/dx at an offset of ng rows instead of ng columns; and for h, though not
    for phi, it takes dh/dz for its transpose."""
    by_z = ca.jacobian(stage.constraints(), stage.z)
    if by_z.is_zero():
        return None
    if d.ng:
        return "next to linear constraints. Write those (C, D) as nonlinear ones"
    if not d.phi and not (by_z.is_square() and ca.is_equal(by_z, by_z.T, 4)):
        return "unless dh/dz is square and symmetric. Write them as phi constraints"
    return None


def check_constraints(ocp: Any, plan: Plan) -> None:
    general = sorted({row.stage for row in plan.rows.rows if row.kind not in ("bu", "bx")})
    exposed = [
        k
        for k in general
        if k < plan.N
        and (d := plan.dims[k]).nz
        and d.nh
        and (d.ng or not (d.phi or d.nh == d.nz == 1))
    ]
    stages = stage_models(ocp, plan, "A model with algebraic states") if exposed else []
    for stage, k in {stages[k]: k for k in reversed(exposed)}.items():
        if fault := _jacobian_fault(stage, plan.dims[k]):
            raise UnsupportedError(
                f"At stage {k}, acados computes a wrong Jacobian for nonlinear constraints on "
                f"algebraic states {fault}, or express them in x and u.",
                stage=k,
            )


def moved_by_parameters(ocp: Any, plan: Plan) -> set[int]:
    """The states whose own equation has a parameter, and which a zero there may hold still."""
    if ocp is None or not all(isinstance(model.x, ca.SX | ca.MX) for model in models(ocp)):
        return set()
    moved: set[int] = set()
    with contextlib.suppress(ValueError):  # the OCP is another solver's
        for stage in set(stage_models(ocp, plan, "Reading the dynamics")[:-1]):
            readable = stage.integrator in ("ERK", "IRK", "DISCRETE")
            if readable and stage.model.dyn_ext_fun_type == "casadi" and stage.p.numel():
                k, _, r = stage.residual()
                rows = np.flatnonzero(ca.which_depends(ca.densify(r), stage.p, 1, True))
                if len(rows):
                    moved.update(
                        np.flatnonzero(ca.which_depends(r[rows.tolist()], k, 1, False)).tolist()
                    )
    return moved
