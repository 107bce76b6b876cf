"""Searches the range of the bounded parameters for each bound's worst values.

It tries the corners and a fixed spread of points, and then closes in on each bound's worst one. So
it can show that a bound breaks, but never prove that none does.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from .._spec import Array
from .descent import finite, gust_of
from .range_points import inside
from .rollouts import BLOCK, Gust, Rollouts
from .search import Search

_SPREAD = 500  # points
_ROUNDS, _TRIES = 6, 8  # of closing in, and for each bound in a round
_PILOT = 250  # rollouts
_AS_BAD = 0.02  # deviations: values that come this close to a bound's worst stand in for them


class RangeSearch:
    """The search is done once this is made. With a disturbance, each bound has its worst sequence.

    Attributes:
        margins: Each bound's least margin, or -inf if the model could not be followed to it.
        offsets: (parameters, bounds): the values that gave it, less those in the solver.
        at_corners: Each bound's least margin over the corners alone.
    """

    def __init__(self, rollouts: Rollouts, search: Search | None) -> None:
        self._rollouts, self._search = rollouts, search
        self._ranges = ranges = rollouts.horizon.snapshot.fitted.ranges
        self._each = each = np.arange(len(rollouts.horizon.bounds))
        self.margins: Array = np.full(len(each), np.inf)
        self.offsets: Array = np.zeros((len(ranges.half_widths), len(each)))

        corners, widths = ranges.corners.T, ranges.half_widths[:, None]
        self._try_for_all(corners)
        if search:
            self._try(np.repeat(each, corners.shape[1]), np.tile(corners, len(each)))
        self.at_corners = self.margins.copy()
        if search:
            self._try(each, 0 * self.offsets)
        # Some of these are pushed out onto the faces and the edges.
        spread = np.clip(1.25 * inside(ranges, np.arange(_SPREAD)), -widths, widths)
        self._try(each, self._try_for_all(np.c_[0 * widths, spread]))
        radius = 2 * _SPREAD ** (-1 / max(int(np.count_nonzero(widths)), 1))
        for turn in range(_ROUNDS):
            steps = radius * 0.6**turn * inside(ranges, turn * _TRIES + np.arange(_TRIES))
            near = np.repeat(self.offsets, _TRIES, axis=1) + np.tile(steps, len(each))
            self._try(np.repeat(each, _TRIES), np.clip(near, -widths, widths))

    def _gust(self, bounds: Any, offsets: Array, last: int | None = None) -> Gust:
        gust = gust_of(self._search.sequences, last, bounds) if self._search else Gust(last=last)
        return gust._replace(offsets=offsets)

    def _keep(self, bounds: Any, margins: Array, offsets: Array) -> None:
        order = np.argsort(-margins, kind="stable")  # of several for one bound, the last counts
        order = order[margins[order] < self.margins[bounds[order]]]
        self.margins[bounds[order]] = margins[order]
        self.offsets[:, bounds[order]] = offsets[:, order]

    def _try_for_all(self, offsets: Array) -> Array:
        """Without a disturbance. Gives each bound's worst of them."""
        margins = self._rollouts.quiet_margins(offsets.shape[1], Gust(offsets=offsets))
        worst: Array = offsets[:, margins.argmin(axis=1)]
        self._keep(self._each, margins.min(axis=1), worst)
        return worst

    def _try(self, bounds: Any, offsets: Array) -> None:
        """Each column for its own bound."""
        for first in range(0, len(bounds), BLOCK):
            some, values = bounds[first : first + BLOCK], offsets[:, first : first + BLOCK]
            margins = self._rollouts.quiet_margins(len(some), self._gust(some, values), some)
            self._keep(some, margins, values)

    def gust_for(self, i: int) -> Gust:
        return self._gust([i], self.offsets[:, [i]], self._rollouts.horizon.bounds[i].stage)

    def _pilot(self, corner: Array) -> tuple[Array, Array]:
        """The mean and the deviation of each margin, with noise."""
        still = gust_of([0 * s[:, :1] for s in self._search.sequences]) if self._search else Gust()
        margins = self._rollouts.margins(0, 0, _PILOT, still._replace(offsets=corner))
        return margins.mean(axis=1), finite(margins.std(axis=1))

    def gusts(self, asked: Array, tolerances: Array) -> list[Gust]:
        """Few values, among which each tightened bound within the noise's reach finds its worst."""
        gammas = -np.array([NormalDist().inv_cdf(rate) for rate in np.clip(asked, 1e-300, 0.01)])
        corners = self._ranges.corners[..., None]
        means, deviations = np.array([self._pilot(corner) for corner in corners]).swapaxes(0, 1)
        near = (asked < 1) & np.isfinite(self.margins)
        near &= self.margins < 2 * (gammas + 1) * deviations.max(axis=0)
        limits = self.margins + np.maximum(_AS_BAD * deviations.min(axis=0), tolerances)

        # A corner may also do harm by making the noise stronger.
        gusts, open_ = [], near.copy()
        for number in np.unique((means - gammas * deviations).argmin(axis=0)[near]):
            gusts.append(Gust(offsets=corners[number]))
            open_ &= self._rollouts.quiet_margins(2, gusts[-1])[:, 0] > limits
        while open_.any():  # a late stage's values often serve the earlier ones
            gusts.append(self.gust_for(latest := int(np.flatnonzero(open_)[-1])))
            open_ &= self._rollouts.quiet_margins(2, gusts[-1])[:, 0] > limits
            open_[latest] = False
        return gusts
