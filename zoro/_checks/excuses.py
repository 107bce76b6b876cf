"""By how much a step of a closed loop may pass a bound without breaking it.

Only rounding and the solver's own error are excused. That error is measured on the plans that led
to the step, so it has the constraint's units, and owes nothing to the origin or to other steps.
"""

import numpy as np

from .._errors import UnsupportedError
from .._spec import Array
from .._tube import Snapshot
from .bounds import every_side
from .model import rows
from .stage import Stage

_ROUNDING = 4 * np.finfo(float).eps
_SOLVER_TOLERANCE = 1e-6  # acados's default
_INWARD = np.array([[1.0], [-1.0]])


class Excuses:
    """For the constraints of stage k. Arrays are (2, constraints), for the two sides."""

    def __init__(self, snapshot: Snapshot, k: int) -> None:
        self._k, self._tightened = k, [b for b in every_side(snapshot, k) if b.row is not None]
        self._plans: list[Snapshot] = []
        options = snapshot.ocp.solver_options
        names = "qp_solver_tol_ineq", "nlp_solver_tol_ineq"
        asked = next(filter(None, (getattr(options, name, None) for name in names)), 0.0)
        self._control_tolerance = max(asked, _SOLVER_TOLERANCE)

    def follow(self, snapshot: Snapshot) -> None:
        """Notes a plan whose control acts on the way to the next step."""
        self._plans += [snapshot] * self._k  # a horizon of one step has no stage to compare with

    def _plan_error(self, snapshot: Snapshot) -> Array:
        """How far a plan misses its first step's dynamics, and the bounds that follow it."""
        first, stage = Stage(snapshot, 0), Stage(snapshot, 1)
        planned = stage.values(stage.planned)[:, 0]
        room = _INWARD * (planned - stage.data.nominal)
        for bound in self._tightened:
            room[bound.side, bound.at] -= snapshot.backoffs[bound.side][bound.row]
        x = first.advance(first.planned)
        reached = stage.values(rows(x, stage.planned[len(x) :]))[:, 0]
        sizes = np.abs(_gradients(stage)) @ np.abs(np.r_[first.data.u, first.data.x])
        return np.fmax(-room, 0) + np.abs(reached - planned) + _ROUNDING * sizes

    def at(self, snapshot: Snapshot, point: Array, values: Array, nominal: Array) -> Array:
        """For the step from this point (x, u, theta). Values that are not known yet are NaN."""
        plans, self._plans = self._plans, []
        stage, first = Stage(snapshot, self._k), snapshot.stages[0]
        gradients, nu, nx = _gradients(stage), len(first.u), len(first.x)
        steered, of_x = gradients[:, :nu].any(axis=1), gradients[:, nu:]
        size = np.where(np.isfinite(nominal), np.abs(nominal), 0.0)

        # What is larger than this is no inaccuracy, but a soft bound or a linearisation at work.
        most = np.where(steered, self._control_tolerance, _SOLVER_TOLERANCE) + 1e-12 * size
        most = np.fmin(most, 1e-3 * np.abs(nominal[1] - nominal[0]))
        if (P := stage.data.P) is not None:
            deviations = np.sqrt(np.sum(of_x @ P * of_x, axis=1))
            most = np.fmin(most, np.where(deviations > 0, 1e-3 * deviations, np.inf))

        # The solver has chosen the control, so all of a small excess there is its error.
        error = np.where(steered, np.inf, _ROUNDING * np.abs(of_x) @ np.abs(point[:nx, 0]))
        margins = _INWARD * (values - nominal)
        for plan in () if np.all((margins >= 0) | (margins < -most)) else plans:
            try:
                missed = self._plan_error(plan)
            except UnsupportedError:  # the user's own plant needs no model
                missed = most
            error = np.fmax(error, np.where(missed <= most, 2 * missed, 0.0))
        return _ROUNDING * size + np.minimum(np.fmax(error, 0), most)


def _gradients(stage: Stage) -> Array:
    """Of all constraints in (u, x), at the last linearisation."""
    general = stage.data.DC
    return np.concatenate([np.eye(general.shape[1])[stage.data.box_indices], general])
