"""Words the C core's status codes as exceptions."""

from collections.abc import Callable
from typing import Any

from .. import _errors
from .._native import COMPLAINTS, Input, Status, core
from .._spec import Row
from .remedies import Remedies

# Status: the exception, and its message with {stage} and {row} to fill in.
_MESSAGES: dict[int, tuple[type[_errors.ZoroError], str]] = {
    Status.NO_LINEARIZATION: (
        _errors.NotLinearizedError,
        "The solver has no linearisation yet. Run the preparation phase first: prepare(), or "
        "solve() with rti_phase 1. On an SQP solver, solve once.",
    ),
    Status.BAD_DYNAMICS: (
        _errors.NumericalError,
        "The linearisation of the dynamics at stage {stage} is not finite. Check the iterate and "
        "the parameters there.",
    ),
    Status.BAD_GRADIENT: (
        _errors.NumericalError,
        "The linearisation of {row} at stage {stage} is not finite. Check the iterate there: a "
        "distance has no gradient at zero.",
    ),
    Status.BAD_BOUND: (_errors.NumericalError, "The nominal bound {row} at stage {stage} is NaN."),
    Status.OVERFLOW: (
        _errors.NumericalError,
        "The tube overflows at stage {stage}.",
    ),
    Status.RICCATI_FAILED: (
        _errors.NumericalError,
        "The Riccati pass breaks down at stage {stage}: R + B'VB is not finite and positive "
        "definite.",
    ),
    Status.MODEL_FAILED: (
        _errors.NumericalError,
        "The model's derivatives at stage {stage} are not finite, or its implicit step does not "
        "converge. Check the iterate and the parameters there.",
    ),
    Status.BAD_RESIDUAL: (
        _errors.NumericalError,
        "The residual, its Jacobian, its variance or its inputs are not finite at stage {stage}.",
    ),
    Status.RESIDUAL_FAILED: (
        _errors.NotLinearizedError,
        "The Residual's function raised an exception in the last linearisation. Linearise again.",
    ),
    Status.NO_MEMORY: (_errors.ZoroError, "There is not enough memory for the tube."),
    Status.UNSUPPORTED: (
        _errors.UnsupportedError,
        "The model's functions support only ERK, IRK and discrete dynamics.",
    ),
    Status.OCCUPIED: (
        _errors.UnsupportedError,
        "This solver already has a tube, from zoro.embed. Update it with custom_update.",
    ),
    Status.GLOBALS_CHANGED: (
        _errors.UnsupportedError,
        "p_global was changed where zoro cannot see its values. Use the solver's own "
        "set_p_global_and_precompute_dependencies.",
    ),
    Status.STALE: (
        _errors.StaleSolverError,
        "The solver was re-created, or its bounds' indices were changed.",
    ),
}
_ADVICE: dict[int, Callable[[Remedies], str]] = {
    Status.OVERFLOW: Remedies.for_overflow,
    Status.RICCATI_FAILED: Remedies.for_riccati,
}
_NAMES = {
    Input.sensor: "the Jacobian of the sensor's y",
    Input.disturbance_G: "the disturbance's G",
}


def _crossed(
    row: Row, backoff: float, room: float, remedies: Remedies
) -> _errors.CrossedBoundsError:
    if room > 0:
        advice = remedies.for_crossing(row)
    elif room == 0:
        advice = "It is an equality: leave it out of tighten, as 'all' does."
    else:
        advice = "The nominal lower bound lies above the upper one."
    return _errors.CrossedBoundsError(
        f"Tightening {row} at stage {row.stage} would make the bounds cross: the backoff is "
        f"{backoff:.6g} in all, and the room between them {room:.6g}. {advice}",
        stage=row.stage,
        field=list(row.fields())[-1][1],
        position=row.position,
        backoff=backoff,
        room=room,
    )


def _runaway(corner: int, stage: int, remedies: Remedies) -> _errors.NumericalError:
    ranges = remedies.plan.ranges
    return _errors.NumericalError(
        f"At the corner {ranges.describe(ranges.corners[corner])} of the BoundedParameters, the "
        f"model runs away or gives NaN at stage {stage}. {remedies.for_corner()}",
        stage=stage,
    )


def error_for(
    status: int, fault: dict[str, Any] | None, remedies: Remedies | None, size: float
) -> Exception:
    """`fault` is the core's `zoro_fault`. It and `remedies` are None if there is no tube yet."""
    if status == Status.TOO_LARGE:
        size += fault["room"] if fault else 0.0  # what it has reserved since, and asks for now
        return _errors.UnsupportedError(
            f"The workspace would be past the limit of {core.MAX_BYTES / 2**30:g} GiB "
            f"(the tube's takes {size / 2**30:.3g} GiB)."
        )
    fault = fault or {"stage": -1, "row": -1, "input": -1}
    rows = remedies.plan.rows.rows if remedies else []
    stage, row = fault["stage"], rows[fault["row"]] if 0 <= fault["row"] < len(rows) else None
    if status == Status.CROSSED and row and remedies:
        return _crossed(row, fault["backoff"], fault["room"], remedies)
    if status == Status.CORNER_FAILED and remedies:
        return _runaway(fault["row"], stage, remedies)
    if status in _MESSAGES:
        kind, message = _MESSAGES[status]
        if status in _ADVICE and remedies:
            message += f" {_ADVICE[status](remedies)}"
        return kind(
            message.format(stage=stage, row=row), stage=stage if "{stage}" in message else None
        )
    if fault["input"] < 0:
        return ValueError("The solver's idxbx or idxbu points outside the state or the controls")
    where = f" at stage {stage}" if stage >= 0 else ""
    complaint = COMPLAINTS.get(status, "does not fit the tube")
    which = Input(fault["input"])
    return ValueError(f"{_NAMES.get(which, which.name)}{where} {complaint}")
