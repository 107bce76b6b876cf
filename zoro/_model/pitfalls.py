"""Speaks up where a constraint's backoff would be wrong although every input is right."""

import contextlib
from typing import Any

import casadi as ca
import numpy as np

from .._acados import models
from .._errors import UnsupportedError
from .._native import Input
from .._spec import Dims, Plan
from .formulation import StageModel, bounded_positions, stage_models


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


def _check_algebraic(ocp: Any, plan: Plan) -> None:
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


def _check_ranges(ocp: Any, plan: Plan) -> None:
    """The random noise and the disturbance are propagated at the solver's own parameters."""
    stages = stage_models(ocp, plan, "A spec with BoundedParameters")
    positions = bounded_positions(stages, plan)
    for which, value in plan.expressions.items():
        first = int(which == Input.V)
        for k, each in enumerate(plan.per_stage(which.name, value), first):
            stage, widths = stages[k], zip(positions[k], plan.ranges.half_widths, strict=True)
            if which == Input.sensor or not (isinstance(each, stage.kind) and stage.p.numel()):
                continue
            used = ca.which_depends(each, stage.p, 1, False)
            if any(i is not None and used[i] and width for i, width in widths):
                name = "The disturbance's G" if which == Input.disturbance_G else which.name
                raise UnsupportedError(
                    f"{name} at stage {k} depends on one of the BoundedParameters, but the tube "
                    "would evaluate it at the solver's value alone. Put the value that makes it "
                    "largest in place of the symbol.",
                    stage=k,
                )


def check_constraints(ocp: Any, plan: Plan) -> None:
    _check_algebraic(ocp, plan)
    if plan.ranges:
        _check_ranges(ocp, plan)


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
