"""Searches the nonlinear loop for each bound's worst sequence of a bounded disturbance.

The search first tries many sequences: the linearisation's worst ones for each bound and each state,
steady ones and random ones. From several of those it then follows each bound's gradient, for all
bounds in one batch. It finds local minima, so it can show that a bound breaks, but never prove
that none does. Its seed is fixed, so that one plan has one result.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._spec import Array
from .descent import BATCH, Descent, Sequences, finite, gust_of, joined, picked, pushed
from .effort import Effort
from .plant import Plant
from .rollouts import Rollouts

_PROGRESS = 1e-5  # of a bound's range and ten deviations: a round that gains less is the last
_STEPS = 400_000  # of the model in one round. Beyond that, bounds with most room are left out.
_FEWEST_ROUNDS = 3  # that a limited effort must leave room for
_VARIANTS = 12


class Search:
    """The search is done once this is made.

    Attributes:
        margins: Each bound's least margin, or -inf if the model could not follow a sequence to it.
        sequences: The one that gave it, for each bound.
        reach: How far the disturbance moves each bound in the linearised loop.
    """

    def __init__(self, rollouts: Rollouts, effort: Effort) -> None:
        self._steps = effort.searching
        self._rollouts, self._horizon = rollouts, (horizon := rollouts.horizon)
        self._kind, self._rng = horizon.snapshot.disturbance, np.random.default_rng(0)
        reach, linear = horizon.worst_for(horizon.bounds)
        self.reach: Array = reach
        self._scales = self._scales_under(random := self.random(BATCH))
        descent = Descent(rollouts, self._scales, linear)
        self.margins: Array = descent.margins
        self.sequences: Sequences = descent.sequences
        descent.try_all(linear)

        # Where a state is far out, a dead zone may have ended that hides any slope near the plan.
        stride = 1 + sum(map(len, self._scales)) // (2 * BATCH)
        descent.try_all(self._filled(self._for_the_states(range(horizon.N, 0, -stride))))
        unsteady = descent.try_batch(random)[:, 1::2].argmin(axis=1)
        ranges = np.maximum(finite(horizon.margins - self.margins), finite(reach))

        targets = self._promising(ranges, descent.state_size, np.inf)
        wanted, targets = len(targets), self._promising(ranges, descent.state_size, self._steps)
        deviations = [
            0 if b.row is None else horizon.snapshot.deviations[b.row] for b in horizon.bounds
        ]
        enough = _PROGRESS * (ranges + 10 * np.array(deviations))
        starts = [
            picked(self.sequences, targets),
            self._filled(picked(linear, targets)),
            picked(random, 1 + 2 * unsteady[targets]),
            self.random(len(targets)),
        ]
        descent.descend(np.tile(targets, len(starts)), joined(starts), enough, self._steps)
        # One bound's sequence is often a better start for another, and more so when it is moved
        # in time, since what is worst for one stage is so for the next a step later.
        for by in (1, -1):
            descent.try_all(self._delayed(picked(self.sequences, targets), by))
        descent.descend(targets, picked(self.sequences, targets), enough, self._steps / 4)
        if len(targets) < wanted:
            effort.left_out.append(
                f"The search refined the worst sequences of only the {len(targets)} bounds with "
                "the least room."
            )
        if descent.cut_short:
            effort.left_out.append("The search stopped while it still found worse sequences.")

    def under_noise(self, i: int, noisy: Rollouts, start: Sequences, enough: Array) -> Sequences:
        """The worst sequence of bound i, for rollouts that all get one draw of the noise."""
        descent = Descent(noisy, self._scales, start)
        descent.descend(np.full(4, i), joined([start, self.random(3)]), enough, self._steps / 16)
        return picked(descent.sequences, [i])

    def random(self, count: int) -> Sequences:
        """Extreme ones, of which every other is steady."""
        pushes: Any = self._rollouts.random_pushes(self._rng, count)
        return [pushes(k) for k in (*range(self._horizon.N), -1)]

    def _filled(self, sequences: Sequences, other: Sequences | None = None) -> Sequences:
        """With other pushes where the linearisation sees no effect, as on top of a parabola."""
        other = other or self.random(sequences[0].shape[1])
        return [
            np.where(pushed(self._kind, step), step, filler)
            for step, filler in zip(sequences[:-1], other, strict=False)
        ] + sequences[-1:]

    def _for_the_states(self, at_stages: Iterable[int]) -> Sequences:
        """Those that take each state furthest up and down at these stages, to first order."""
        stages, at, gradients = self._horizon.snapshot.stages, [], []
        for k in at_stages:
            states = np.eye(len(stages[k].u) + len(stages[k].x))[len(stages[k].u) :]
            at += [k] * 2 * len(states)
            gradients += [*states, *-states]
        return self._horizon.worst_case(at, gradients)[1]

    def variants(self, i: int) -> Sequences:
        """Some that take a state far just before bound i, with or without a push towards that."""
        extreme = self._for_the_states([max(self._horizon.bounds[i].stage - 1, 0)])
        moving = np.flatnonzero(np.vstack(extreme).any(axis=0))
        if not len(moving := self._rng.permutation(moving)[:_VARIANTS]):
            return picked(self.sequences, [i])
        extreme, own = picked(extreme, moving), picked(self.sequences, [i] * len(moving))
        linear = self._horizon.worst_for([self._horizon.bounds[i]] * len(moving))[1]
        extreme = self._filled(extreme, own)
        return joined([extreme, self._filled(linear, extreme)])

    @staticmethod
    def _delayed(sequences: Sequences, by: int) -> Sequences:
        last = len(sequences) - 2
        return [sequences[min(max(k - by, 0), last)] for k in range(last + 1)] + sequences[-1:]

    def _scales_under(self, sequences: Sequences) -> list[Array]:
        """How far each state moves at each stage, in all but the wildest rollouts."""
        scales = []

        def visit(k: int, plant: Plant) -> None:
            offsets = np.abs(plant.x - self._horizon.snapshot.stages[k].x[:, None])
            scales.append(np.quantile(finite(offsets), 0.75, axis=1)[:, None])

        self._rollouts.quiet_margins(BATCH, gust_of(sequences), visit=visit)
        return scales

    def _promising(self, ranges: Array, state_size: int, limit: float) -> Any:
        """The bounds to descend on: all that can move, or on a large problem those with the least
        room and the nearest stage of each other one."""
        movable = np.flatnonzero(np.isfinite(self.margins) & (ranges > 0))
        order = movable[np.argsort(self.margins[movable] / ranges[movable], kind="stable")]
        steps = 4 * self._horizon.N * (state_size + len(self.sequences[0]))
        nearest = {self._horizon.bounds[i].name: i for i in order[::-1]}
        most = int(min(max(_STEPS // steps, 50), limit / _FEWEST_ROUNDS / steps))
        return np.array(sorted({*order[:most], *nearest.values()}), dtype=int)
