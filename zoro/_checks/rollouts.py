"""Rolls the nonlinear model out under the tube's feedback, and counts what breaks.

Rollouts come in blocks of a fixed size, each with a random stream of its own, and only sums are
kept. So memory does not grow with their number, and a seed's result does not depend on which
thread runs which block.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._spec import Array
from .horizon import Horizon
from .noise import Noise, extreme_pushes, root, unit_noise
from .plant import Plant
from .stage import Stage, TrueNoise

BLOCK = 2500
# Gives each sample's disturbance at a step, in the unit cube or ball; and at step -1, the error
# that earlier ones have left in the first state.
Pushes: TypeAlias = Callable[[int], Array]


@dataclass
class Tally:
    """Sums over rollouts. Those of the states are of their offsets from the plan.

    Attributes:
        hits: For each bound, how many rollouts broke it.
        joint: How many broke any tightened bound.
        lost: How many the model could not follow.
        margins: (3, bounds): the count, the sum and the sum of squares of each tightened bound's
            margins, over the blocks that broke it.
    """

    samples: int
    hits: Any
    joint: int
    lost: int
    first: list[Array]
    second: list[Array]
    margins: Array

    def add(self, other: "Tally") -> None:
        self.samples += other.samples
        self.hits += other.hits
        self.joint += other.joint
        self.lost += other.lost
        self.margins += other.margins
        for own, more in zip(self.first + self.second, other.first + other.second, strict=True):
            own += more


class Rollouts:
    """`W`, `P0` and `Sigma` are the true ones. `tolerance` is None for each bound's own."""

    def __init__(
        self,
        horizon: Horizon,
        noise: Noise,
        W: TrueNoise | None,
        P0: Array,
        Sigma: Array,
        tolerance: float | None,
    ) -> None:
        snapshot, bounds, N = horizon.snapshot, horizon.bounds, horizon.N
        self._horizon, self._noise, self._roots = horizon, noise, (root(P0), root(Sigma))
        self._stages = horizon.stages
        if W is not None:
            self._stages = [Stage(snapshot, k, W) for k in range(N + 1)]
        self._sizes = [len(P0)]
        for k, stage in enumerate(self._stages[:-1]):
            self._sizes += [len(Sigma)] * (k == 0 or stage.redraws) + [stage.noise_size]
            self._sizes += [snapshot.fitted.outputs] if horizon.gains else []

        first = np.searchsorted([bound.stage for bound in bounds], range(N + 2))
        self._spans = [slice(*pair) for pair in itertools.pairwise(first)]
        self._at = np.array([bound.at for bound in bounds], dtype=int)
        self._inward = np.array([float(bound.inward) for bound in bounds])
        self._nominal = np.array([snapshot.stages[b.stage].nominal[b.side, b.at] for b in bounds])
        self._tightened = np.array([bound.row is not None for bound in bounds], dtype=bool)

        self.worst_margins, reach = self._try_worst_sequences()
        own = tolerance is None
        self.tolerances = horizon.tolerances(reach) if own else np.full(len(bounds), tolerance)

    def _roll(self, units: Iterator[Array], pushes: Pushes | None) -> Iterator[tuple[Array, Array]]:
        """At each stage, the states' offsets from the plan and the constraints' values."""
        horizon, start = self._horizon, self._stages[0].data.x[:, None]
        x, theta = start + self._roots[0] @ next(units), None
        if pushes:
            x += pushes(-1)
        if (memory := horizon.snapshot.memory) and memory.Pi.size:
            theta = self._roots[1] @ next(units)
            x += memory.Pi @ theta
        plant = Plant(x, np.repeat(start, x.shape[1], axis=1) if horizon.gains else None, theta)
        for k, stage in enumerate(self._stages):
            data, offset = stage.data, plant.x - stage.data.x[:, None]
            seen = offset if plant.estimate is None else plant.estimate - data.x[:, None]
            u = offset[:0] if k == horizon.N else data.u[:, None] - data.K @ seen
            yield offset, stage.values(plant.apply(stage, u, lambda: self._roots[1] @ next(units)))
            if k < horizon.N:
                plant.advance(stage, next(units), stage.extent @ pushes(k) if pushes else None)
                if horizon.gains:
                    plant.observe(stage, horizon.gains[k], next(units))

    def _least_margins(self, span: slice, values: Array) -> Array:
        at, inward = self._at[span], self._inward[span]
        nearest = np.where(inward > 0, values.min(axis=1)[at], values.max(axis=1)[at])
        return inward * (nearest - self._nominal[span])

    def _try_worst_sequences(self) -> tuple[Array | None, Array]:
        """Each bound's least margin under all bounds' worst sequences, and its linear reach."""
        bounds = self._horizon.bounds
        least, reach = np.full(len(bounds), np.inf), np.zeros(len(bounds))
        if not self._horizon.snapshot.disturbance:
            return None, reach
        for first in range(0, len(bounds), 500):
            some = bounds[first : first + 500]
            reach[first : first + 500], sequences = self._horizon.worst_for(some)
            quiet = (np.zeros((size, len(some))) for size in self._sizes)
            rolled = self._roll(quiet, sequences.__getitem__)
            for span, (_, values) in zip(self._spans, rolled, strict=True):
                least[span] = np.minimum(least[span], self._least_margins(span, values))
        return least, reach

    def _random_first_errors(self, rng: np.random.Generator, count: int) -> Array:
        """Extreme ones, in directions that are random whatever the states' units are."""
        memory, nx = self._horizon.snapshot.memory, len(self._stages[0].data.x)
        if not memory or not len(memory.shapes):
            return np.zeros((nx, 1))
        sizes = np.sqrt(np.einsum("kii->i", memory.shapes))
        directions = rng.standard_normal((nx, count)) / np.where(sizes, sizes, np.inf)[:, None]
        return self._horizon.furthest_error(directions)

    def _random_pushes(self, rng: np.random.Generator, count: int) -> Pushes | None:
        """Every other rollout keeps its first disturbance, as in a steady wind."""
        if not (kind := self._horizon.snapshot.disturbance):
            return None
        steady: dict[int, Array] = {}

        def pushes(k: int) -> Array:
            if k < 0:
                return self._random_first_errors(rng, count)
            unit = extreme_pushes(rng, kind, self._stages[k].push_matrix.shape[1], count)
            unit[:, ::2] = steady.setdefault(len(unit), unit)[:, ::2]
            return unit

        return pushes

    def block(self, seed: int, number: int, count: int, pushes: Pushes | None) -> Tally:
        """One block of rollouts, under these disturbances or else under random ones."""
        streams = np.random.SeedSequence(seed, spawn_key=(number,)).spawn(2)
        rng, other = (np.random.Generator(np.random.SFC64(stream)) for stream in streams)
        units = unit_noise(rng, self._noise, count, self._sizes)
        bounds, safe = len(self._at), np.ones(count, dtype=bool)
        tally = Tally(count, np.zeros(bounds, dtype=int), 0, 0, [], [], np.zeros((3, bounds)))
        ones = np.ones(count)
        with np.errstate(all="ignore"):
            rolled = self._roll(units, pushes or self._random_pushes(other, count))
            for span, (offset, values) in zip(self._spans, rolled, strict=True):
                clear = self._least_margins(span, values) >= -self.tolerances[span]
                for i in span.start + np.flatnonzero(~clear):
                    row, inward = values[self._at[i]], self._inward[i]
                    limit = self._nominal[i] - inward * self.tolerances[i]
                    kept = row >= limit if inward > 0 else row <= limit
                    tally.hits[i] = count - np.count_nonzero(kept)
                    if self._tightened[i]:
                        safe &= kept
                        margin = inward * (row - self._nominal[i])
                        tally.margins[:, i] = count, margin @ ones, margin @ margin
                tally.first.append(offset @ ones)
                tally.second.append(offset @ offset.T)
        tally.joint, tally.lost = count - int(safe.sum()), int(np.isnan(offset[0]).sum())
        return tally

    def blocks(
        self, seed: int, start: int, stop: int, pushes: Pushes | None, threads: int
    ) -> Iterator[Tally]:
        """The rollouts from `start`, a multiple of the block's size, to `stop`, in order."""

        def run(first: int) -> Tally:
            return self.block(seed, first // BLOCK, min(BLOCK, stop - first), pushes)

        firsts = range(start, stop, BLOCK)
        if threads == 1 or len(firsts) == 1:
            return map(run, firsts)
        self.block(seed, 1, 1, pushes)  # prepares the model here: CasADi's symbols are not safe
        return _in_threads(run, firsts, threads)


def _in_threads(run: Callable[[int], Tally], items: Iterable[int], threads: int) -> Iterator[Tally]:
    pool, pending = ThreadPoolExecutor(threads), deque[Future[Tally]]()
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
