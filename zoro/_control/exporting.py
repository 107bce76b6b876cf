"""Reads a `ZoroSolver` as it stands, for `export`."""

import copy
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._acados import changed_options, dimensions, given_ocp, is_multiphase, last_calls
from .._deploy import SolverState, write_project
from .._errors import UnsupportedError
from .._native import Input
from .._spec import FIELDS, Array
from .._tube import SavedInputs
from .stepper import STEP, Stepper

# The iterate is last, since a new bound can clear its multiplier.
_NUMBERS = (
    *"Ts scaling W Vx Vu Vz ext_cost_num_hess Zl Zu zl zu C D yref p".split(),
    *FIELDS,
    "iterate",
)


def _refuse(what: str, remedy: str) -> UnsupportedError:
    return UnsupportedError(f"export cannot take {what}. {remedy}")


def _present_ocp(acados: Any, built: Any, stepper: Stepper) -> Any:
    """A copy of the user's OCP, with the changes that only a new build can make."""
    if (ocp := copy.deepcopy(given_ocp(acados))) is None:
        raise _refuse(
            "a solver whose OCP is not known, such as a Cython solver or raw addresses",
            "Make the ZoroSolver from the OCP.",
        )
    if is_multiphase(ocp):
        raise UnsupportedError("export does not support multi-phase problems")
    if len(dimensions(built)) != len(stepper.dims):
        raise _refuse(
            "another number of intervals from set_new_time_steps", "Put that grid into the OCP."
        )
    calls = last_calls(acados)
    if (blocks := calls.get("update_qp_solver_cond_N")) is not None:
        ocp.solver_options.qp_solver_cond_N = int(blocks)
    if (shared := calls.get("set_p_global_and_precompute_dependencies")) is not None:
        ocp.p_global_values = np.array(shared, float).ravel()
    return ocp


def _numbers(stepper: Stepper, field: str) -> dict[int, Array]:
    found = {}
    for k in range(stepper.N + 1):
        if (values := stepper.numbers(k, field.encode())) is not None and values.size:
            if np.isnan(values).any() or (field not in FIELDS and np.isinf(values).any()):
                what = "The plan" if field == "iterate" else f"{field} at stage {k}"
                raise ValueError(f"{what} is not finite, so the solver cannot be exported")
            found[k] = values
    return found


def export_solver(
    stepper: Stepper, acados: Any, built: Any, folder: str | os.PathLike[str]
) -> Path:
    """`built` is the OCP that the solver `acados` was built from."""
    if stepper.correction:
        raise _refuse(f"correction={stepper.correction!r}", "Export a solver without it.")
    if stepper.custom_updates:
        raise _refuse(
            "updates, which live in this process",
            "Export a solver without them, and do their work in C between prepare and feedback.",
        )
    with stepper.replanning() as link:
        stepper.require_served(STEP)
        ocp, behaviour = _present_ocp(acados, built, stepper), stepper.behaviour
        calls: list[tuple[Any, ...]] = [("set_time_limit", behaviour.seconds)]
        calls.append(("set_sample_time", behaviour.sample_time or 0.0))
        calls += [("never_relax", *bound) for bound in behaviour.firm_bounds(stepper.dims)]
        options = changed_options(acados)
        options.pop("rti_phase", None)  # the stepper chooses it
        state = SolverState(
            inputs=SavedInputs(link).settings(),
            numbers={field: _numbers(stepper, field) for field in _NUMBERS},
            backoffs=link.input(Input.backoff, 0),
            estimate=link.estimate(),
            estimate_outlasts=link.estimate_outlasts(),
            options=options,
            calls=calls,
        )
        x0, spec = link.view.x(0).tolist(), link.plan.given
        if spec.residual:
            spec = spec.replace(residual=link.residual())
    return write_project(
        ocp, spec, folder, behaviour.recovers, behaviour.shift, state=state, start=x0
    )
