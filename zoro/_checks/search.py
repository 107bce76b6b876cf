"""Searches the nonlinear loop for each bound's worst sequence of a bounded disturbance.

The search first tries many sequences: the linearisation's worst ones for each bound and each state,
steady ones and random ones. From several of those it then follows each bound's gradient, for all
bounds in one batch. It finds local minima, so it can show that a bound breaks, but never prove
that none does. Its seed is fixed, so that one plan has one result.
"""

from typing import Any, TypeAlias

import numpy as np

from .._spec import Array
from .noise import strongest_pushes
from .plant import Plant
from .rollouts import Gust, Rollouts

# The values of `Pushes` for each step and last for step -1, with one column for each sequence.
Sequences: TypeAlias = list[Array]

_BATCH = 500  # sequences whose margins to all bounds are held at once
_NUDGE = 1e-3  # of a difference quotient, as a share of how far the disturbance moves a state
_STRIDES = (2.0, 0.4, 0.08)  # along the gradient, in the unit cube or ball
_ROUNDS = 25
_PROGRESS = 1e-5  # of a bound's range: a round that gains less is the last
_STEPS = 1_500_000  # of the model in one round. Beyond that, bounds with most room are left out.
_NUMBERS = 4_000_000  # in the Jacobians that are held at once


def picked(sequences: Sequences, columns: Any) -> Sequences:
    return [step[:, columns] for step in sequences]


def _joined(parts: list[Sequences]) -> Sequences:
    return [np.hstack(steps) for steps in zip(*parts, strict=True)]


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


class Search:
    """The search is done once this is made.

    Attributes:
        margins: Each bound's least margin, or -inf if the model could not follow a sequence to it.
        sequences: The one that gave it, for each bound.
        reach: How far the disturbance moves each bound in the linearised loop.
    """

    def __init__(self, rollouts: Rollouts) -> None:
        self._rollouts, self._horizon = rollouts, (horizon := rollouts.horizon)
        self._kind, self._rng = horizon.snapshot.disturbance, np.random.default_rng(0)
        self._stages = np.array([bound.stage for bound in horizon.bounds])
        reach, linear = horizon.worst_for(horizon.bounds)
        self.reach: Array = reach
        self.margins: Array = np.full(len(horizon.bounds), np.inf)
        self.sequences = [step.copy() for step in linear]
        self._try(linear)

        random = self._random(_BATCH)
        self._scales = self._scales_under(random)
        self._try(extreme := self._for_the_states())
        pool = _joined([random, picked(extreme, slice(None, None, 1 + extreme[0].shape[1] // 500))])
        found = self._try_batch(pool)
        self._ranges = np.maximum(_finite(horizon.margins - self.margins), _finite(self.reach))

        targets = self._promising()
        starts = [
            picked(self.sequences, targets),
            self._filled(picked(linear, targets)),
            picked(pool, 1 + 2 * found[targets, 1:_BATCH:2].argmin(axis=1)),  # not steady
            self._random(len(targets)),
        ]
        self._descend(np.tile(targets, len(starts)), _joined(starts))
        # One bound's sequence is often a better start for another, and more so when it is moved
        # in time, since what is worst for one stage is so for the next a step later.
        for by in (1, -1):
            self._try(self._delayed(picked(self.sequences, targets), by))
        self._descend(targets, picked(self.sequences, targets))

    # ---- Where to start ----

    def _random(self, count: int) -> Sequences:
        pushes: Any = self._rollouts.random_pushes(self._rng, count)
        return [pushes(k) for k in (*range(self._horizon.N), -1)]

    def _filled(self, sequences: Sequences) -> Sequences:
        """With random pushes where the linearisation sees no effect, as on top of a parabola."""
        other = self._random(sequences[0].shape[1])
        return [
            np.where(step != 0 if self._kind == "box" else step.any(axis=0), step, filler)
            for step, filler in zip(sequences[:-1], other, strict=False)
        ] + sequences[-1:]

    def _for_the_states(self) -> Sequences:
        """Those that take each state furthest, where a dead zone may end that hides any slope."""
        stages, at, gradients = self._horizon.snapshot.stages, [], []
        stride = 1 + 2 * sum(len(stage.x) for stage in stages) // (4 * _BATCH)
        for k in range(self._horizon.N, 0, -stride):
            states = np.eye(len(stages[k].u) + len(stages[k].x))[len(stages[k].u) :]
            at += [k] * 2 * len(states)
            gradients += [*states, *-states]
        return self._filled(self._horizon.worst_case(at, gradients)[1])

    @staticmethod
    def _delayed(sequences: Sequences, by: int) -> Sequences:
        last = len(sequences) - 2
        return [sequences[min(max(k - by, 0), last)] for k in range(last + 1)] + sequences[-1:]

    def _scales_under(self, sequences: Sequences) -> list[Array]:
        """How far each state moves at each stage, in all but the wildest rollouts."""
        scales = []

        def visit(k: int, plant: Plant) -> None:
            offsets = np.abs(plant.x - self._horizon.snapshot.stages[k].x[:, None])
            scales.append(np.quantile(_finite(offsets), 0.75, axis=1)[:, None])

        self._rollouts.quiet_margins(_BATCH, Gust(sequences.__getitem__), visit=visit)
        return scales

    @property
    def _state_size(self) -> int:
        return max(map(len, self._scales)) * (2 if self._horizon.gains else 1)

    def _promising(self) -> Any:
        """The bounds to descend on: all that can move, or on a large problem those with the least
        room and the nearest stage of each other one."""
        movable = np.flatnonzero(np.isfinite(self.margins) & (self._ranges > 0))
        order = movable[np.argsort(self.margins[movable] / self._ranges[movable], kind="stable")]
        steps = 4 * self._horizon.N * (self._state_size + len(self.sequences[0]))
        nearest = {self._horizon.bounds[i].name: i for i in order[::-1]}
        return np.array(sorted({*order[: max(_STEPS // steps, 50)], *nearest.values()}), dtype=int)

    # ---- The descent ----

    def _try_batch(self, sequences: Sequences) -> Array:
        """Gives the margins, (bounds, sequences), and keeps the sequences that beat a record."""
        margins = self._rollouts.quiet_margins(sequences[0].shape[1], Gust(sequences.__getitem__))
        least, which = margins.min(axis=1), margins.argmin(axis=1)
        better = least < self.margins
        self.margins[better] = least[better]
        for kept, step in zip(self.sequences, sequences, strict=True):
            kept[:, better] = step[:, which[better]]
        return margins

    def _try(self, sequences: Sequences, targets: Any = None) -> Array:
        """Gives each sequence's margin to its target, if there are targets."""
        own = np.zeros(count := sequences[0].shape[1])
        for first in range(0, count, _BATCH):
            margins = self._try_batch(picked(sequences, some := slice(first, first + _BATCH)))
            if targets is not None:
                own[some] = margins[targets[some], range(margins.shape[1])]
        return own

    def _slopes(self, targets: Any, sequences: Sequences) -> Sequences:
        """The gradient of each target's margin in its sequence.

        Each rollout has a twin for each state and each entry of the disturbance. They are nudged
        away from it for one step at a time, and the adjoint then chains the steps' differences.
        """
        count, size, nd = len(targets), self._state_size, len(sequences[0])
        width, nudges, changes = 1 + size + nd, list[Array](), list[Array]()

        def pushes(k: int) -> Array:
            twins = np.repeat(sequences[k][:, None], width, axis=1)
            if k >= 0:
                twins[range(nd), range(1 + size, width)] += _NUDGE
            return twins.reshape(len(twins), -1)

        def visit(k: int, plant: Plant) -> None:
            parts = [plant.x] if plant.estimate is None else [plant.x, plant.estimate]
            twins = np.vstack(parts).reshape(-1, width, count)
            changes.append(_finite(twins[:, 1:] - twins[:, :1]))
            offset = np.abs(plant.x[:, :count] - self._horizon.snapshot.stages[k].x[:, None])
            nudges.append(_NUDGE * np.tile(_finite(offset) + self._scales[k], (len(parts), 1)))
            twins[:] = twins[:, :1]
            twins[range(len(twins)), range(1, 1 + len(twins))] += nudges[-1]
            for part, new in zip(parts, np.split(twins, len(parts)), strict=True):
                part[:] = new.reshape(part.shape)

        gust = Gust(pushes, last := int(self._stages[targets].max()))
        margins = self._rollouts.quiet_margins(width * count, gust, np.tile(targets, width), visit)
        direct = _finite(margins.reshape(width, count)[1:] - margins[:count])
        slopes, effects = [np.zeros(step.shape) for step in sequences], np.zeros(direct.shape)
        for k in range(last, -1, -1):
            effects = np.where(self._stages[targets] == k, direct, effects)
            adjoint = _finite(effects[: len(nudges[k])] / nudges[k])
            effects = np.einsum("ic,ijc->jc", adjoint, changes[k])
            slopes[k - 1] = _finite(effects[size:] / _NUDGE) if k else adjoint[: len(slopes[-1])]
        return slopes

    def _moves(self, sequences: Sequences, slopes: Sequences) -> list[Sequences]:
        """The extreme sequence that the slopes point to, and some that lie nearer."""
        kind, corner = self._kind, []
        for step, slope in zip(sequences[:-1], slopes, strict=False):
            sloped = slope != 0 if kind == "box" else slope.any(axis=0)
            corner.append(np.where(sloped, strongest_pushes(kind, -slope), step))
        error = self._horizon.furthest_error(-slopes[-1])
        moves, steepest = [[*corner, error]], np.abs(np.vstack(slopes[:-1])).max(axis=0)
        for stride in _STRIDES:
            move = []
            for step, slope in zip(sequences[:-1], slopes, strict=False):
                new = step - stride * _finite(slope / steepest)
                length = np.abs(new) if kind == "box" else np.linalg.norm(new, axis=0)
                move.append(new / np.maximum(length, 1.0))
            moves.append([*move, sequences[-1] + stride / 4 * (error - sequences[-1])])
        return moves

    def _descend(self, targets: Any, sequences: Sequences) -> None:
        size = self._state_size
        most = max(_NUMBERS // (self._horizon.N * size * (size + len(sequences[0]))), 1)
        order = np.argsort(self._stages[targets], kind="stable")  # early ones roll less far
        for first in range(0, len(order), most):
            some = order[first : first + most]
            self._descend_batch(targets[some], picked(sequences, some))

    def _descend_batch(self, targets: Any, sequences: Sequences) -> None:
        margins = self._try(sequences, targets)
        for _ in range(_ROUNDS):
            slopes = self._slopes(targets, sequences)
            moves = self._moves(sequences, slopes)
            hope = np.sum(np.vstack(slopes) * (np.vstack(sequences) - np.vstack(moves[0])), axis=0)
            going = np.flatnonzero(hope > _PROGRESS * self._ranges[targets])
            if not len(going):
                return
            tried, targets = _joined([picked(move, going) for move in moves]), targets[going]
            found = self._try(tried, np.tile(targets, len(moves))).reshape(len(moves), -1)
            least, best = found.min(axis=0), found.argmin(axis=0) * len(going) + range(len(going))
            gains = np.isfinite(least) & (
                margins[going] - least > _PROGRESS * self._ranges[targets]
            )
            if not gains.any():
                return
            targets, margins, sequences = targets[gains], least[gains], picked(tried, best[gains])
