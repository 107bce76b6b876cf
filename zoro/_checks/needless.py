"""Finds backoffs on sides that a constraint comes up to, but never passes."""

import contextlib

import numpy as np

from .._spec import Array
from .bounds import Bound
from .horizon import Horizon

_STEP = 1e-4  # of a difference quotient, in standard deviations
_ROUNDING = 1e-9  # of the backoff


class _PassedError(Exception):
    """Ends the search, since the bound is a real one."""


def _turns_back(horizon: Horizon, bound: Bound, backoff: float) -> bool:
    """Whether the least margin around the plan lies between the bound and its backoff."""
    stage = horizon.stages[bound.stage]
    nu, nominal = len(stage.data.u), stage.data.nominal[bound.side, bound.at]
    spreads = np.r_[
        np.roll(horizon.deviations(bound.stage, np.eye(nu + len(stage.data.x))), -nu),
        np.sqrt(np.diag(horizon.snapshot.Sigma[bound.stage]).clip(0)),
        horizon.snapshot.fitted.ranges.half_widths,
    ]
    size, axes = len(spreads), np.diag(spreads)
    planned = np.pad(stage.planned, [(0, size - len(stage.planned)), (0, 0)])
    around = np.c_[np.zeros(size), _STEP * np.eye(size), -_STEP * np.eye(size)]

    def margin(offset: Array) -> tuple[float, Array]:
        values = stage.values(planned + axes @ (offset[:, None] + around))[bound.at]
        margins = bound.inward * (values - nominal) / backoff
        if not (margins >= -_ROUNDING).all():
            raise _PassedError
        return margins[0], (margins[1 : size + 1] - margins[size + 1 :]) / (2 * _STEP)

    with contextlib.suppress(_PassedError):
        start, slope = margin(np.zeros(size))
        for times in (1.2, 2.0, 4.0):  # most bounds are passed soon after their tangent is
            margin(-times * start * slope / (slope @ slope))
        from scipy.optimize import minimize

        return bool(minimize(margin, np.zeros(size), jac=True, options={"gtol": 1e-9}).fun < 0.5)
    return False


def needless_backoffs(horizon: Horizon, hits: Array) -> list[str]:
    """Advice on them. `hits` counts the rollouts that broke each of the horizon's bounds."""
    broken = {bound.name for bound, count in zip(horizon.bounds, hits, strict=True) if count}
    tightest: dict[str, tuple[float, Bound, float]] = {}
    for bound, margin in zip(horizon.bounds, horizon.margins, strict=True):
        if bound.row is None or bound.field[1:] not in ("h", "phi") or bound.name in broken:
            continue
        if (backoff := float(horizon.snapshot.backoffs[bound.side][bound.row])) > 0:
            found = float(margin) / backoff, bound, backoff
            tightest[bound.name] = min(tightest.get(bound.name, found), found)
    return [
        f"{bound.name} has a backoff of {backoff:.3g} at stage {bound.stage}, but the constraint "
        "turns back before it passes that bound, as a square does at 0. If it can never pass, the "
        f"backoff only takes room from the plan: set the bound to {'-' * (not bound.side)}np.inf, "
        "or leave it out of tighten."
        for _, bound, backoff in tightest.values()
        if _turns_back(horizon, bound, backoff)
    ]
