"""One plan on trial: the rollouts that it takes to judge each of its bounds."""

import functools
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np

from .._spec import Array
from .rollouts import BLOCK, Gust, Rollouts, Tally, in_blocks
from .search import Search, picked
from .tolerances import tolerances_of

_PILOT = 250  # rollouts that tell whether the noise comes near a bound
_AS_BAD = 0.01  # deviations: a sequence that comes this close to a bound's worst stands in for it


class Trial:
    """Its arrays follow the horizon's `bounds`.

    Args:
        risks: (2, rows): the rate that is asked of each side. By default it is the snapshot's.
        tolerance: One for all bounds, in place of each one's own.

    Attributes:
        asked: The rate of each bound: 1 if it is not tightened, and else 0 if nothing is random.
        quiet: The margins with no noise and no disturbance.
        worst: The margins under each bound's worst sequence, or None without a disturbance.
        reach: How far the disturbance moves each bound in the linearised loop.
        gusts: Random disturbances, and then the worst sequences that need noise on top.
    """

    def __init__(
        self, rollouts: Rollouts, risks: Array | None = None, tolerance: float | None = None
    ) -> None:
        self.rollouts, self.horizon = rollouts, (horizon := rollouts.horizon)
        bounds, risks = horizon.bounds, horizon.snapshot.risks if risks is None else risks
        self.asked = np.array(
            [1.0 if b.row is None else rollouts.is_random * risks[b.side, b.row] for b in bounds]
        )
        with np.errstate(all="ignore"):
            self.quiet = rollouts.quiet_margins(2, Gust())[:, 0]
            self._search = Search(rollouts) if horizon.snapshot.disturbance and bounds else None
            self.worst = self._search.margins if self._search else None
            self.reach = self._search.reach if self._search else np.zeros(len(bounds))
            if tolerance is None:
                self.tolerances = tolerances_of(horizon, self.reach, self.quiet)
            else:
                self.tolerances = np.full(len(bounds), tolerance)
            self.gusts = [Gust()]
            if self._search and rollouts.is_random:
                self.gusts += self._worst_gusts(self._search)

    def _noise_reach(self, losses: Array, bounds: Any) -> Array:
        """From what the noise took off the margins in a pilot, what it rarely exceeds."""
        risks = np.clip(self.asked[bounds], 1e-300, 0.01)
        rare = 1 - np.array([NormalDist().inv_cdf(risk) for risk in risks])
        reach = np.maximum(losses.max(axis=1), losses.mean(axis=1) + rare * losses.std(axis=1))
        return np.where(np.isfinite(reach), np.abs(reach), np.inf)

    def _near(self, search: Search) -> tuple[Any, Array]:
        """The bounds that the noise comes near on top of their worst sequence, and its deviation.

        That is found by sampling, since the tube may be wrong about the noise.
        """
        rollouts, bounds = self.rollouts, self.horizon.bounds
        pushes: Any = rollouts.random_pushes(np.random.default_rng(0), _PILOT)
        gust = Gust([pushes(k) for k in (*range(self.horizon.N), -1)].__getitem__)
        losses = rollouts.quiet_margins(_PILOT, gust) - rollouts.margins(0, 0, _PILOT, gust)
        near = search.margins < 5 * self._noise_reach(losses, slice(None))
        candidates = np.flatnonzero(near & np.isfinite(search.margins))
        for first in range(0, len(candidates), size := 4 * BLOCK // _PILOT):
            of = np.repeat(some := candidates[first : first + size], _PILOT)
            gust = Gust(lambda k, of=of: search.sequences[k][:, of], bounds[some[-1]].stage)  # type: ignore[misc]
            margins = rollouts.margins(0, 0, len(of), gust, of).reshape(-1, _PILOT)
            losses[some] = search.margins[some, None] - margins
        losses = losses[candidates]
        near = search.margins[candidates] < 1.6 * self._noise_reach(losses, candidates)
        lower, upper = np.quantile(losses, [0.16, 0.84], axis=1) if len(losses) else (near, near)
        return candidates[near], np.nan_to_num(upper[near] * 0.5 - lower[near] * 0.5, posinf=0.0)

    def _worst_gusts(self, search: Search) -> list[Gust]:
        """Few sequences, among which each bound within the noise's reach finds its worst."""
        bounds, (near, deviations) = self.horizon.bounds, self._near(search)
        # The verdict does not count bounds that are not tightened, so one stage of each will do.
        by_room = sorted(near, key=lambda i: -search.margins[i])
        loose = {bounds[i].name: i for i in by_room if bounds[i].row is None}.values()
        open_ = np.array([bounds[i].row is not None or i in loose for i in near], dtype=bool)
        limits = search.margins[near] + np.maximum(_AS_BAD * deviations, self.tolerances[near])
        gusts = []
        while open_.any():  # a late stage's sequence often serves the earlier ones
            pushes = self.gust_for(near[latest := np.flatnonzero(open_)[-1]]).pushes
            gusts.append(Gust(pushes, bounds[near[latest]].stage))
            open_ &= self.rollouts.quiet_margins(2, gusts[-1])[near, 0] > limits
            open_[latest] = False
        return gusts

    def gust_for(self, i: int) -> Gust:
        """The worst sequence of bound i, if there is a disturbance."""
        pushes = picked(self._search.sequences, [i]).__getitem__ if self._search else None
        return Gust(pushes, self.horizon.bounds[i].stage)

    def tallies(
        self, gust: Gust, seed: int, start: int, stop: int, threads: int
    ) -> Iterator[Tally]:
        """One for each block of the rollouts from `start`, a multiple of BLOCK, to `stop`."""
        run = functools.partial(self.rollouts.tally, seed, gust=gust, tolerances=self.tolerances)
        return in_blocks(run, start, stop, threads)

    def overshoots(self, rates: Array, samples: int, seed: int, threads: int = 1) -> Array:
        """How far past each nominal bound the rollouts lie, but for this share of them.

        That is the highest quantile under any of `gusts`, and no less than what the worst sequence
        gives alone. It is negative where there is room left, and inf if too many rollouts are lost.

        Args:
            rates: One for each bound, or rows of such, which give rows of results.
        """
        rates = np.where(self.asked < 1, rates, 0.0)
        ranks = np.minimum((rates * samples).astype(int), samples - 1)
        kept, each = int(ranks.max(initial=0)) + 1, np.arange(len(self.asked))
        least = np.broadcast_to(np.inf if self.worst is None else self.worst, ranks.shape)
        for gust in self.gusts:
            lowest = np.empty((len(each), 0))
            run = functools.partial(self.rollouts.margins, seed, gust=gust)
            for margins in in_blocks(run, 0, samples, threads):
                lowest = np.hstack([lowest, margins])
                if lowest.shape[1] > kept:
                    lowest = np.partition(lowest, kept - 1, axis=1)[:, :kept]
            least = np.minimum(least, np.sort(lowest, axis=1)[each, ranks])
        return -least
