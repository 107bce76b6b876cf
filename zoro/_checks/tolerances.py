"""By how much a rollout of a plan must pass a bound to count as breaking it."""

import numpy as np

from .._spec import Array
from .bounds import is_limit
from .horizon import Horizon

_ROUNDING = 16 * np.finfo(float).eps


def _most(horizon: Horizon, spreads: Array) -> Array:
    """How much of an error in the plan may pass for the solver's own inaccuracy."""
    # The first and the last stage, and each phase, may have other constraints by one name.
    groups: dict[object, list[int]] = {}
    for i, bound in enumerate(horizon.bounds):
        groups.setdefault((horizon.models[bound.stage], bound.name), []).append(i)
    most = 1e-3 * spreads
    for group in groups.values():
        first, own = horizon.bounds[group[0]], spreads[group]
        extent = np.fmax.reduce(np.abs(horizon.margins[group]))
        if not (certain := ~(own > 1e-8 * extent)).any():
            continue
        # Where nothing is uncertain, the other stages give a scale, or else the opposite bound.
        both = horizon.snapshot.stages[first.stage].nominal[:, first.at]
        gap = both[1] - both[0] if is_limit(both).all() else 0.0
        other = 1e-9 * gap if certain.all() else 1e-3 * own[~certain].min()
        most[np.array(group)[certain]] = max(1e-6 * extent, other)
    return most


def tolerances_of(horizon: Horizon, reach: Array, quiet: Array) -> Array:
    """One for each of the horizon's bounds.

    It forgives what the solver has left undone at that bound, up to a thousandth of the tube's
    width there, and rounding. So it follows a change of units, and neither the origin nor what the
    rollouts do has a say in it.

    Args:
        reach: How far the disturbance can move each bound.
        quiet: The margins of the rollout with no noise and no disturbance.
    """
    snapshot, stages = horizon.snapshot, range(horizon.N + 1)
    gradients = [horizon.gradients(k) for k in stages]
    deviations = [horizon.constraint_deviations(k) for k in stages]
    sizes = [
        np.abs(gradient) @ np.abs(np.r_[stage.u, stage.x]) + np.abs(values)
        for gradient, stage, values in zip(gradients, snapshot.stages, horizon.values, strict=True)
    ]
    bounds = horizon.bounds
    spreads = np.nan_to_num(reach + [deviations[b.stage][b.at] for b in bounds], posinf=0.0)
    backoffs = [0.0 if b.row is None else snapshot.backoffs[b.side][b.row] for b in bounds]
    undone = np.maximum(backoffs - horizon.margins, 0.0) + np.abs(quiet - horizon.margins)
    rounding = _ROUNDING * np.nan_to_num([sizes[b.stage][b.at] for b in bounds], posinf=0.0)
    return np.fmin(2 * undone + 1e-5 * spreads, _most(horizon, spreads)) + rounding
