"""Follows the gradients of margins in a disturbance's sequence, for many bounds in one batch."""

from typing import Any, TypeAlias

import numpy as np

from .._spec import Array
from .noise import strongest_pushes
from .plant import Plant
from .rollouts import Gust, Rollouts

# The values of `Pushes` for each step and last for step -1, with one column for each sequence.
Sequences: TypeAlias = list[Array]

BATCH = 500  # sequences whose margins to all bounds are held at once
_NUDGE = 1e-3  # of a difference quotient, as a share of how far the disturbance moves a state
_FACTORS = np.array([1.0, 3.0, 1 / 3, 1.0])  # of the last stride, for each of a round's moves
_ROUNDS = 25
_NUMBERS = 4_000_000  # in the Jacobians that are held at once


def picked(sequences: Sequences, columns: Any) -> Sequences:
    return [step[:, columns] for step in sequences]


def gust_of(sequences: Sequences, last: int | None = None, columns: Any = slice(None)) -> Gust:
    return Gust(lambda k: sequences[k][:, columns], last)


def joined(parts: list[Sequences]) -> Sequences:
    return [np.hstack(steps) for steps in zip(*parts, strict=True)]


def finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def pushed(kind: str | None, step: Array) -> Any:
    """Where a step is not 0. A box's entries are free of each other, and a ball's are not."""
    return step != 0 if kind == "box" else step.any(axis=0)


class Descent:
    """Keeps each bound's record over all its quiet rollouts. A target is a bound's number.

    Args:
        scales: For each stage, how far the disturbance moves each state, (nx, 1).

    Attributes:
        margins: Each bound's least margin, or -inf if the model could not follow a sequence to it.
        sequences: The one that gave it, for each bound.
        state_size: The most states of a stage, those of a filter included.
        cut_short: Whether a descent has run out of steps.
    """

    def __init__(self, rollouts: Rollouts, scales: list[Array], like: Sequences) -> None:
        self._rollouts, self._horizon, self._scales = (
            rollouts,
            (horizon := rollouts.horizon),
            scales,
        )
        self._kind = horizon.snapshot.disturbance
        self._stages = np.array([bound.stage for bound in horizon.bounds])
        self.state_size = max(map(len, scales)) * (2 if horizon.gains else 1)
        self.cut_short = False
        self.margins = np.full(len(horizon.bounds), np.inf)
        self.sequences = [np.zeros((len(step), len(horizon.bounds))) for step in like]

    def try_batch(self, sequences: Sequences) -> Array:
        """Gives the margins, (bounds, sequences), and keeps the sequences that beat a record."""
        margins = self._rollouts.quiet_margins(sequences[0].shape[1], gust_of(sequences))
        least, which = margins.min(axis=1), margins.argmin(axis=1)
        better = least < self.margins
        self.margins[better] = least[better]
        for kept, step in zip(self.sequences, sequences, strict=True):
            kept[:, better] = step[:, which[better]]
        return margins

    def try_all(self, sequences: Sequences, targets: Any = None) -> Array:
        """Gives each sequence's margin to its target, if there are targets."""
        own = np.zeros(count := sequences[0].shape[1])
        for first in range(0, count, BATCH):
            margins = self.try_batch(picked(sequences, some := slice(first, first + BATCH)))
            if targets is not None:
                own[some] = margins[targets[some], range(margins.shape[1])]
        return own

    def _slopes(self, targets: Any, sequences: Sequences) -> Sequences:
        """The gradient of each target's margin in its sequence.

        Each rollout has a twin for each state and each entry of the disturbance. They are nudged
        away from it for one step at a time, and the adjoint then chains the steps' differences.
        """
        count, size, nd = len(targets), self.state_size, len(sequences[0])
        width, nudges, changes = 1 + size + nd, list[Array](), list[Array]()

        def pushes(k: int) -> Array:
            twins = np.repeat(sequences[k][:, None], width, axis=1)
            if k >= 0:
                twins[range(nd), range(1 + size, width)] += _NUDGE
            return twins.reshape(len(twins), -1)

        def visit(k: int, plant: Plant) -> None:
            parts = [plant.x] if plant.estimate is None else [plant.x, plant.estimate]
            twins = np.vstack(parts).reshape(-1, width, count)
            changes.append(finite(twins[:, 1:] - twins[:, :1]))
            offset = np.abs(plant.x[:, :count] - self._horizon.snapshot.stages[k].x[:, None])
            nudges.append(_NUDGE * np.tile(finite(offset) + self._scales[k], (len(parts), 1)))
            twins[:] = twins[:, :1]
            twins[range(len(twins)), range(1, 1 + len(twins))] += nudges[-1]
            for part, new in zip(parts, np.split(twins, len(parts)), strict=True):
                part[:] = new.reshape(part.shape)

        gust = Gust(pushes, last := int(self._stages[targets].max()))
        margins = self._rollouts.quiet_margins(width * count, gust, np.tile(targets, width), visit)
        direct = finite(margins.reshape(width, count)[1:] - margins[:count])
        slopes, effects = [np.zeros(step.shape) for step in sequences], np.zeros(direct.shape)
        for k in range(last, -1, -1):
            effects = np.where(self._stages[targets] == k, direct, effects)
            adjoint = finite(effects[: len(nudges[k])] / nudges[k])
            effects = np.einsum("ic,ijc->jc", adjoint, changes[k])
            slopes[k - 1] = finite(effects[size:] / _NUDGE) if k else adjoint[: len(slopes[-1])]
        return slopes

    def _corner(self, sequences: Sequences, slopes: Sequences) -> Sequences:
        """The extreme sequence that the slopes point to."""
        steps = [
            np.where(pushed(self._kind, slope), strongest_pushes(self._kind, -slope), step)
            for step, slope in zip(sequences[:-1], slopes, strict=False)
        ]
        return [*steps, self._horizon.furthest_error(-slopes[-1])]

    def _within(self, step: Array) -> Array:
        length = np.abs(step) if self._kind == "box" else np.linalg.norm(step, axis=0)
        return step / np.maximum(length, 1.0)

    def _moves(
        self, now: Sequences, before: Sequences, slopes: Sequences, stride: Array
    ) -> Sequences:
        """For a worst case inside the set: a long stride, a short one, and one with momentum."""
        steepest, moves = np.abs(np.vstack(slopes[:-1])).max(axis=0), [self._corner(now, slopes)]
        for factor, momentum in zip(_FACTORS[1:], (0.0, 0.0, 0.9), strict=True):
            move = [
                self._within(
                    new + momentum * (new - old) - factor * stride * finite(slope / steepest)
                )
                for new, old, slope in zip(now[:-1], before, slopes, strict=False)
            ]
            share = np.minimum(factor * stride / 2, 1.0)
            moves.append([*move, now[-1] + share * (moves[0][-1] - now[-1])])
        return joined(moves)

    def descend(
        self, targets: Any, sequences: Sequences, enough: Array, steps: float = np.inf
    ) -> None:
        """From each sequence on its target, until a round gains less than is `enough` for that, or
        until it has taken about that many steps of the model."""
        size = self.state_size
        most = max(_NUMBERS // (self._horizon.N * size * (size + len(sequences[0]))), 1)
        order = np.argsort(self._stages[targets], kind="stable")  # early ones roll less far
        for first in range(0, len(order), most):
            some = order[first : first + most]
            share = steps * len(some) / len(order)
            self._descend_batch(targets[some], picked(sequences, some), enough, share)

    def _descend_batch(
        self, targets: Any, now: Sequences, least_gains: Array, steps: float
    ) -> None:
        margins, before, stride = self.try_all(now, targets), now, np.full(len(targets), 0.5)
        for _ in range(_ROUNDS):
            if steps <= 0:
                self.cut_short = True
                return
            steps -= len(targets) * self._stages[targets].max() * (self.state_size + len(now[0]))
            slopes, enough = self._slopes(targets, now), least_gains[targets]
            way = np.vstack(now) - np.vstack(self._corner(now, slopes))
            going = (np.sum(np.vstack(slopes) * way, axis=0) > enough) & (stride > 1e-3)
            if not (count := np.count_nonzero(going := going & np.isfinite(margins))):
                return
            targets, margins, stride = targets[going], margins[going], stride[going]
            now, before, slopes = (picked(part, going) for part in (now, before, slopes))
            moves = self._moves(now, before, slopes, stride)
            found = self.try_all(moves, np.tile(targets, len(_FACTORS))).reshape(-1, count)
            best, gains = found.argmin(axis=0), found.min(axis=0) < margins - enough[going]
            moves = picked(moves, best * count + np.arange(count))
            before, now = now, [np.where(gains, *pair) for pair in zip(moves, now, strict=True)]
            margins = np.where(gains, found.min(axis=0), margins)
            stride = np.minimum(stride * np.where(gains, _FACTORS[best], 0.05), 10.0)
