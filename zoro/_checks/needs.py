"""What the rollouts of a plan ask of each backoff."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from .._spec import Array
from .trial import Trial

# Shares of the rate that was asked. A widened bound aims at the second, and may end between the
# other two. That leaves room for the error of sampling on both sides.
_AT_MOST, _AIM, _AT_LEAST = 0.85, 0.7, 0.5
# Likewise where nothing is random: the room beyond the worst case found, as shares of that case.
_SPARE = (0.01, 0.03, 0.06)
_FALSE_ALARM = 0.002  # how often any bound of a tube that is just right seems to fail
_PILOT = 500


@dataclass(frozen=True)
class Needs:
    """Arrays of shape (2, rows), like the backoffs. They are 0 or False where no bound is.

    Attributes:
        fails: The bound breaks significantly more often than was asked.
        short: It is not yet clearly under that rate.
        near: It is not far under it.
        change: What brings the backoff to its aim, were the plan to rest on it. It is limited,
            since the wild rollouts of a plan that fails say little about one that holds.
        active: The plan rests on the tightened bound, or is too near to the nominal one.
        lost: More rollouts do not reach the bound than may break it.
        slack: The plan itself passes the tightened bound, which must be soft.
        given: The initial state decides the constraint.
        met: The two sides have met instead of crossing.
    """

    fails: Any
    short: Any
    near: Any
    change: Array
    active: Any
    lost: Any
    slack: Any
    given: Any
    met: Any


def needs_of(trial: Trial, samples: int, seed: int, threads: int, caution: float) -> Needs:
    """`caution` is 1 at first. A larger one lowers the rates that are aimed at."""
    horizon, asked, tolerances = trial.horizon, trial.asked, trial.tolerances
    snapshot, margins = horizon.snapshot, horizon.margins
    which = [i for i, bound in enumerate(horizon.bounds) if bound.row is not None]
    bounds: list[Any] = [horizon.bounds[i] for i in which]
    places = [b.side for b in bounds], [b.row for b in bounds]

    def by_row(values: Any) -> Any:
        table = np.zeros(np.shape(snapshot.backoffs), dtype=np.asarray(values).dtype)
        table[places] = np.asarray(values)[which]
        return table

    shares = np.array([[_AT_MOST], [_AIM], [_AT_LEAST]]) / caution
    errors = -NormalDist().inv_cdf(_FALSE_ALARM / max(len(which), 1))
    doubt = errors * np.sqrt(asked * (1 - asked) / samples)
    found = trial.overshoots(np.vstack([asked + doubt, shares * asked]), samples, seed, threads)
    if not trial.rollouts.is_random:
        found[1:] += caution**4 * np.outer(_SPARE, np.maximum(margins + found[0], 0.0))
    fails, short, _, near = found > tolerances

    backoffs = np.zeros(len(asked))
    backoffs[which] = np.array(snapshot.backoffs)[places]
    change = np.maximum(margins - backoffs, 0.0) + found[2] - tolerances
    if np.any((change > 2 * backoffs)[which]):
        usual = margins + trial.overshoots(np.full(len(asked), 0.1), _PILOT, seed)
        most = 2 * np.maximum(backoffs, np.where(usual < math.inf, usual, 0.0))
        change = np.where(change < math.inf, np.minimum(change, most), most / 4)
    leeway = 1e-2 * backoffs + tolerances
    by_control: Any = horizon.gradients(0)[:, : len(snapshot.stages[0].u)].any(axis=1)
    return Needs(
        fails=by_row(fails),
        short=by_row(short),
        near=by_row(near),
        change=by_row(change),
        active=by_row((margins < backoffs + leeway) | (found[2] > tolerances)),
        lost=by_row(found[2] == math.inf),
        slack=by_row(margins < backoffs - leeway),
        given=by_row([not (b.stage or by_control[b.at]) for b in horizon.bounds]),
        met=by_row([b.row in snapshot.met for b in horizon.bounds]),
    )
