"""Chooses the sequences of a disturbance that need random noise on top.

Small pilots tell which bounds the noise comes near. The tube is not asked, since it may be wrong
about the noise.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from .._spec import Array
from .descent import Sequences, finite, gust_of, joined, picked
from .effort import Effort
from .rollouts import BLOCK, Gust, Rollouts
from .search import Search

_PILOT = 250  # rollouts
_AS_BAD = 0.01  # deviations: a sequence that comes this close to a bound's worst stands in for it
_SWAYED = 0.05  # deviations by which a disturbance must change the noise's effect to matter
_MOST_SWAYED = 8  # named bounds


def _gammas_of(rates: Array) -> Array:
    return -np.array([NormalDist().inv_cdf(max(rate, 1e-300)) for rate in rates])


def _spread(values: Array) -> Array:
    """The deviation of each row, which a few lost rollouts do not spoil."""
    ordered = np.sort(values, axis=1)
    spread = (ordered[:, int(0.84 * _PILOT)] - ordered[:, int(0.16 * _PILOT)]) / 2
    return np.where(np.isfinite(spread), spread, 0.0)


class _Choice:
    """Arrays follow the horizon's bounds. A loss is what noise takes off a margin."""

    def __init__(self, rollouts: Rollouts, search: Search, asked: Array, tolerances: Array) -> None:
        self._rollouts, self._search, self._tolerances = rollouts, search, tolerances
        self._bounds, self._worst = rollouts.horizon.bounds, search.margins
        self._asked, self._gammas = asked, _gammas_of(np.minimum(asked, 0.01))
        self._pushes = search.random(_PILOT)
        self._usual = self._losses(self._pushes)
        self._reach = self._rarely_more(self._usual, slice(None))
        self._candidates = np.flatnonzero(
            np.isfinite(self._worst) & (self._worst < 5 * self._reach)
        )

    def _losses(self, sequences: Sequences) -> Array:
        """(bounds, rollouts), with the same noise at each call."""
        rollouts, gust = self._rollouts, gust_of(sequences)
        return rollouts.quiet_margins(_PILOT, gust) - rollouts.margins(0, 0, _PILOT, gust)

    def _rarely_more(self, losses: Array, which: Any) -> Array:
        rare = losses.mean(axis=1) + (self._gammas[which] + 1) * losses.std(axis=1)
        reach = np.maximum(np.abs(losses).max(axis=1), rare)
        return np.where(np.isfinite(reach), reach, np.inf)

    def _seldom(self, losses: Array, which: Any) -> Array:
        """A loss that is exceeded well below the rate that is asked."""
        ranks = (np.minimum(self._asked[which], 0.5) * _PILOT / 4).astype(int)
        sampled = np.sort(losses, axis=1)[range(len(losses)), -1 - ranks]
        gammas = _gammas_of(np.minimum(self._asked[which], 0.5))
        return np.maximum(sampled, losses.mean(axis=1) + (gammas + 0.7) * losses.std(axis=1))

    def _pilots(self, sequences: Sequences, targets: Any) -> Array:
        """(targets, rollouts): the margins of each target under its own sequence, with noise."""
        margins, size = np.empty((len(targets), _PILOT)), 4 * BLOCK // _PILOT
        for first in range(0, len(targets), size):
            some = np.arange(len(targets))[first : first + size]
            of, last = np.repeat(targets[some], _PILOT), self._bounds[targets[some].max()].stage
            gust = gust_of(sequences, last, np.repeat(some, _PILOT))
            margins[some] = self._rollouts.margins(0, 0, len(of), gust, of).reshape(-1, _PILOT)
        return margins

    def worst_sequences(self, effort: Effort) -> list[Gust]:
        """Few, among which each bound within the noise's reach finds its worst."""
        bounds, worst, near = self._bounds, self._worst, self._candidates
        if _PILOT * sum(bounds[i].stage for i in near) > effort.searching:
            losses = self._usual[near]
            effort.left_out.append("Random disturbances told which bounds the noise can reach.")
        else:
            losses = worst[near, None] - self._pilots(picked(self._search.sequences, near), near)
        within = worst[near] < 1.6 * self._rarely_more(losses, near)
        near, losses = near[within], losses[within]
        # Where even the worst sequence leaves the rate far under its target, a looser fit will do.
        slack = _AS_BAD * _spread(losses) + np.fmax(worst[near] - self._seldom(losses, near), 0) / 2
        limits = worst[near] + np.maximum(slack, self._tolerances[near])
        # The verdict does not count bounds that are not tightened, so one stage of each will do.
        by_room = sorted(near, key=lambda i: -worst[i])
        loose = {bounds[i].name: i for i in by_room if bounds[i].row is None}.values()
        open_ = np.array([bounds[i].row is not None or i in loose for i in near], dtype=bool)
        gusts = []
        while open_.any():  # a late stage's sequence often serves the earlier ones
            i = near[latest := np.flatnonzero(open_)[-1]]
            gusts.append(gust_of(picked(self._search.sequences, [i]), bounds[i].stage))
            open_ &= self._rollouts.quiet_margins(2, gusts[-1])[near, 0] > limits
            open_[latest] = False
        return gusts

    def amplifying_sequences(self) -> list[Gust]:
        """A disturbance may also do harm by taking the states to where the noise is stronger."""
        sway = _spread(self._usual - self._losses(self._search.random(_PILOT)))
        swayed = sway > np.maximum(_SWAYED * _spread(self._usual), self._tolerances)
        counted = [
            int(i) for i in self._candidates if swayed[i] and self._bounds[i].row is not None
        ]
        nearest: dict[str, int] = {}
        for i in sorted(counted, key=lambda i: (self._worst[i] / self._reach[i], -sway[i])):
            nearest.setdefault(self._bounds[i].name, i)
        gusts = []
        for i in list(nearest.values())[:_MOST_SWAYED]:
            # What is worst for the pilot's worst draw is so for all, if that is of a constant.
            j = int(finite(self._usual[i]).argmax())
            noisy, start = self._rollouts.frozen(0, _PILOT, j), picked(self._pushes, [j])
            found = self._search.under_noise(i, noisy, start, _AS_BAD * self._reach)
            others = joined([found, self._search.variants(i)])
            margins = self._pilots(others, np.full(others[0].shape[1], i))
            low = np.median(margins, axis=1) - self._gammas[i] * _spread(margins)
            gusts.append(gust_of(picked(others, [low.argmin()])))
        return gusts


def worst_gusts(
    rollouts: Rollouts, search: Search, asked: Array, tolerances: Array, effort: Effort
) -> list[Gust]:
    choice = _Choice(rollouts, search, asked, tolerances)
    return choice.worst_sequences(effort) + choice.amplifying_sequences()
