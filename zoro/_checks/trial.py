"""One plan on trial: the rollouts that it takes to judge each of its bounds."""

import functools
from collections.abc import Iterator

import numpy as np

from .._spec import Array
from .descent import finite, gust_of, picked
from .effort import Effort
from .gusts import worst_gusts
from .range_search import RangeSearch
from .rollouts import Gust, Rollouts, Tally, in_blocks
from .search import Search
from .tolerances import tolerances_of


class Trial:
    """Its arrays follow the horizon's `bounds`.

    Args:
        risks: (2, rows): the rate that is asked of each side. By default it is the snapshot's.
        tolerance: One for all bounds, in place of each one's own.
        limited: Whether its `effort` has limits.

    Attributes:
        asked: The rate of each bound: 1 if it is not tightened, and else 0 if nothing is random.
        quiet: The margins with no noise and no disturbance.
        worst: The margins under each bound's worst sequence and bounded parameters, or None
            without either.
        reach: How far the disturbance moves each bound in the linearised loop.
        range_search: That for the worst bounded parameters, if there are any.
        gusts: Random disturbances, and then the worst sequences that need noise on top.
    """

    def __init__(
        self,
        rollouts: Rollouts,
        risks: Array | None = None,
        tolerance: float | None = None,
        limited: bool = False,
    ) -> None:
        self.rollouts, self.horizon = rollouts, (horizon := rollouts.horizon)
        bounds, risks = horizon.bounds, horizon.snapshot.risks if risks is None else risks
        self.asked = np.array(
            [1.0 if b.row is None else rollouts.is_random * risks[b.side, b.row] for b in bounds]
        )
        with np.errstate(all="ignore"):
            self.effort = effort = Effort(horizon, limited)
            self.quiet = rollouts.quiet_margins(2, Gust())[:, 0]
            windy = horizon.snapshot.disturbance and bounds
            self._search = Search(rollouts, effort) if windy else None
            self.worst = self._search.margins if self._search else None
            self.reach = self._search.reach if self._search else np.zeros(len(bounds))
            reach, self.range_search = self.reach, None
            if horizon.snapshot.fitted.ranges and bounds:
                self.range_search = RangeSearch(rollouts, self._search)
                self.worst = self.range_search.margins
                reach = np.fmax(reach, finite(self.quiet - self.range_search.at_corners))
            if tolerance is None:
                self.tolerances = tolerances_of(horizon, reach, self.quiet)
            else:
                self.tolerances = np.full(len(bounds), tolerance)
            self.gusts = [Gust()]
            if self._search and rollouts.is_random:
                self.gusts += worst_gusts(
                    rollouts, self._search, self.asked, self.tolerances, effort
                )
            if self.range_search and rollouts.is_random:
                self.gusts += self.range_search.gusts(self.asked, self.tolerances)

    def gust_for(self, i: int) -> Gust:
        """The worst sequence of bound i, if there is a disturbance; and its worst parameters."""
        if self.range_search:
            return self.range_search.gust_for(i)
        search, last = self._search, self.horizon.bounds[i].stage
        return gust_of(picked(search.sequences, [i]), last) if search else Gust(last=last)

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
