"""From an OCP to the solver and the spec that a `ZoroSolver` runs on."""

import copy
import os
import warnings
from typing import Any

import numpy as np

from .._acados import build_solver, consistent_copy, dimensions, is_multiphase, take_description
from .._native import Status, core
from .._spec import Plan, as_spec
from .._tube import error_for
from .behaviour import Behaviour


def _refuse_before_building(ocp: Any, spec: Any, behaviour: Behaviour) -> None:
    """A build can take minutes, so a spec that does not fit or is too large shows first."""
    if is_multiphase(ocp):
        if type(spec).__name__ not in ("ZoroDescription", "dict"):
            as_spec(spec, None)
        return
    consistent = consistent_copy(ocp)
    with warnings.catch_warnings():  # attaching gives them
        warnings.simplefilter("ignore")
        plan = Plan(as_spec(spec, consistent), dimensions(consistent))
        list(behaviour.firm_bounds(plan.dims))
    columns = [
        [d.nx for d in plan.dims],
        [d.nu for d in plan.dims],
        [*plan.nw, 0],
        np.diff(plan.rows.first),
    ]
    size = core.workspace_size(np.array(columns, dtype=np.intc).T.copy())
    if size > core.MAX_BYTES:
        raise error_for(Status.TOO_LARGE, None, None, size)


def solver_and_spec(
    ocp: Any, spec: Any, behaviour: Behaviour, build_dir: str | os.PathLike[str] | None
) -> tuple[Any, Any]:
    """Build without acados's own zoRO update, whose description serves where there is no spec."""
    ocp = copy.deepcopy(ocp)
    description = take_description(ocp)
    if (spec := description if spec is None else spec) is None:
        raise TypeError("spec is needed, because the ocp has no zoro_description")
    _refuse_before_building(ocp, spec, behaviour)
    return build_solver(ocp, build_dir), spec
