"""Rolls the nonlinear model out under the tube's feedback, and counts what breaks.

Rollouts come in blocks of a fixed size, each with a random stream of its own, and only sums are
kept. So memory does not grow with their number, and a seed's result does not depend on which
thread runs which block.
"""

import copy
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .._spec import Array, GaussianProcess
from .horizon import Horizon
from .learned import remembered_error
from .noise import Noise, extreme_pushes, recent_root, root, unit_noise
from .plant import Plant
from .range_points import at_random, between_corners
from .stage import Stage, TrueNoise

BLOCK = 2500
# Gives each sample's disturbance at a step, in the unit cube or ball; and at step -1, the error
# that earlier ones have left in the first state.
Pushes: TypeAlias = Callable[[int], Array]
_T = TypeVar("_T")


class Gust(NamedTuple):
    """The disturbance of some rollouts, random if `pushes` is None; and the stage they end at.

    `offsets` are those of the bounded parameters, in one column or one for each rollout. Without
    them, those are random if the disturbance is, and else the solver's.
    """

    pushes: Pushes | None = None
    last: int | None = None
    offsets: Array | None = None


@dataclass
class Tally:
    """Sums over rollouts. Those of the states are of their offsets from the plan.

    Attributes:
        hits: For each bound, how many rollouts broke it.
        joint: How many broke any tightened bound.
        lost: How many the model could not follow.
    """

    samples: int
    hits: Any
    joint: int
    lost: int
    first: list[Array]
    second: list[Array]

    def add(self, other: "Tally") -> None:
        self.samples += other.samples
        self.hits += other.hits
        self.joint += other.joint
        self.lost += other.lost
        for own, more in zip(self.first + self.second, other.first + other.second, strict=True):
            own += more


def _streams(seed: int, number: int) -> list[np.random.Generator]:
    """Those of one block's noise, and of its pushes."""
    streams = np.random.SeedSequence(seed, spawn_key=(number,)).spawn(2)
    return [np.random.Generator(np.random.SFC64(stream)) for stream in streams]


class Rollouts:
    """`W`, `P0` and `Sigma` are the true ones, or None for the tube's.

    A margin is the distance to one of the horizon's nominal bounds, and negative beyond it.
    """

    def __init__(
        self,
        horizon: Horizon,
        noise: Noise = "gaussian",
        W: TrueNoise | None = None,
        P0: Array | None = None,
        Sigma: Array | None = None,
    ) -> None:
        snapshot, bounds, N = horizon.snapshot, horizon.bounds, horizon.N
        P0, Sigma = snapshot.P0 if P0 is None else P0, snapshot.Sigma if Sigma is None else Sigma
        self.horizon, self.noise, redraws = horizon, noise, horizon.stages[0].redraws
        self._draws = [recent_root(each) for each in Sigma[: None if redraws else 1]]
        self._Pi = snapshot.memory.Pi if snapshot.memory else np.zeros((len(P0), Sigma.shape[1]))
        fresh = self._Pi * ~snapshot.fitted.theta.constant  # whose effect P0 holds already
        self._first = root(P0 - fresh @ Sigma[0] @ fresh.T)
        self._stages = horizon.stages
        if W is not None:
            self._stages = [Stage(snapshot, k, W) for k in range(N + 1)]
        self._sizes = [len(P0), Sigma.shape[1]]
        self._learned, self._remembered = (start := horizon.stages[0]).learned, None
        if self._learned:
            self._sizes.append(N * self._learned.G.shape[1])
            if snapshot.memory and snapshot.memory.learned is not None:
                push = start.learned_root(start.planned)
                self._remembered = remembered_error(snapshot.memory.learned, push)
                self._sizes.append(len(P0))
        for stage in self._stages[:-1]:
            self._sizes += [stage.noise_size] + [Sigma.shape[1]] * redraws
            self._sizes += [snapshot.fitted.outputs] if horizon.gains else []
        self.quiet_noise = [np.zeros((size, 1)) for size in self._sizes]
        spreads = [P0, Sigma, *(stage.P for stage in snapshot.stages), *(W.W if W else ())]
        if isinstance(snapshot.residual, GaussianProcess):
            spreads.append(snapshot.residual.variance)
        self.is_random = any(map(np.any, spreads))

        first = np.searchsorted([bound.stage for bound in bounds], range(N + 2))
        self._spans = [slice(*pair) for pair in itertools.pairwise(first)]
        self._at = np.array([bound.at for bound in bounds], dtype=int)
        self._inward = np.array([float(bound.inward) for bound in bounds])
        self._nominal = np.array([snapshot.stages[b.stage].nominal[b.side, b.at] for b in bounds])

    def _roll(
        self, units: Iterator[Array], gust: Gust, visit: Callable[[int, Plant], None] | None = None
    ) -> Iterator[tuple[slice, Array, Array]]:
        """At each stage: its bounds, the states' offsets from the plan, and the constraints."""
        horizon, start, pushes = self.horizon, self._stages[0].data.x[:, None], gust.pushes
        x, theta = start + self._first @ next(units), self._draws[0] @ next(units)
        if pushes:
            x += pushes(-1)
        x += self._Pi @ theta
        plant = Plant(x, np.repeat(start, x.shape[1], axis=1) if horizon.gains else None, theta)
        if self._learned:
            plant.error = self._learned.for_rollouts(drawn := next(units))
            if self._remembered is not None:
                x += self._remembered @ np.vstack([drawn[: self._learned.G.shape[1]], next(units)])
        if gust.offsets is not None:
            plant.offsets = np.broadcast_to(gust.offsets, (len(gust.offsets), x.shape[1]))
            if memory := horizon.snapshot.memory:
                x += between_corners(horizon.snapshot.fitted.ranges, memory.biases, gust.offsets)
        for k, stage in enumerate(self._stages):
            if visit:
                visit(k, plant)
            data, offset = stage.data, plant.x - stage.data.x[:, None]
            seen = offset if plant.estimate is None else plant.estimate - data.x[:, None]
            u = offset[:0] if k == horizon.N else data.u[:, None] - data.K @ seen
            point = plant.apply(u)
            yield self._spans[k], offset, stage.values(point)
            if k in (horizon.N, gust.last):
                return
            plant.advance(stage, next(units), stage.extent @ pushes(k) if pushes else None)
            if stage.redraws:
                plant.redraw(stage, self._draws[k + 1] @ next(units))
            if horizon.gains:
                plant.observe(stage, horizon.gains[k], next(units))

    def random_pushes(self, rng: np.random.Generator, count: int) -> Pushes | None:
        """Extreme ones. Every other rollout keeps its first, as in a steady wind."""
        if not (kind := self.horizon.snapshot.disturbance):
            return None
        steady: dict[int, Array] = {}

        def pushes(k: int) -> Array:
            if k < 0:
                return self._random_first_errors(rng, count)
            unit = extreme_pushes(rng, kind, self._stages[k].push_matrix.shape[1], count)
            unit[:, ::2] = steady.setdefault(len(unit), unit)[:, ::2]
            return unit

        return pushes

    def _random_first_errors(self, rng: np.random.Generator, count: int) -> Array:
        """Extreme ones, in directions that are random whatever the states' units are."""
        memory, nx = self.horizon.snapshot.memory, len(self._stages[0].data.x)
        if not memory or not len(memory.shapes):
            return np.zeros((nx, count))
        sizes = np.sqrt(np.einsum("kii->i", memory.shapes))
        directions = rng.standard_normal((nx, count)) / np.where(sizes, sizes, np.inf)[:, None]
        return self.horizon.furthest_error(directions)

    def _noisy(
        self, seed: int, number: int, count: int, gust: Gust
    ) -> Iterator[tuple[slice, Array, Array]]:
        rng, other = _streams(seed, number)
        units = unit_noise(rng, self.noise, count, self._sizes)
        if gust.pushes is None:
            gust = gust._replace(pushes=self.random_pushes(other, count))
            if gust.offsets is None and (ranges := self.horizon.snapshot.fitted.ranges):
                gust = gust._replace(offsets=at_random(ranges, other, count))
        return self._roll(units, gust)

    def _margins(
        self, rolled: Iterator[tuple[slice, Array, Array]], count: int, of: Any = None
    ) -> Array:
        margins = np.full(count if of is not None else (len(self._at), count), np.inf)
        with np.errstate(all="ignore"):
            for span, _, values in rolled:
                if of is None:
                    beyond = values[self._at[span]] - self._nominal[span, None]
                    margins[span] = self._inward[span, None] * beyond
                else:
                    i = of[here := np.flatnonzero((span.start <= of) & (of < span.stop))]
                    margins[here] = self._inward[i] * (values[self._at[i], here] - self._nominal[i])
        margins[np.isnan(margins)] = -np.inf
        return margins

    def margins(self, seed: int, number: int, count: int, gust: Gust, of: Any = None) -> Array:
        """(bounds, count) for one block; or (count,) if `of` picks a bound for each rollout.

        They are -inf once a rollout is lost, and inf after its last stage.
        """
        return self._margins(self._noisy(seed, number, count, gust), count, of)

    def quiet_margins(
        self,
        count: int,
        gust: Gust,
        of: Any = None,
        visit: Callable[[int, Plant], None] | None = None,
    ) -> Array:
        """`margins` with nothing random. `visit` may move the plant as it reaches each stage."""
        units = (np.repeat(unit, count, axis=1) for unit in self.quiet_noise)
        return self._margins(self._roll(units, gust, visit), count, of)

    def frozen(self, seed: int, count: int, which: int) -> "Rollouts":
        """A copy whose quiet rollouts all get the noise of one rollout in a first block."""
        other, units = (
            copy.copy(self),
            unit_noise(_streams(seed, 0)[0], self.noise, count, self._sizes),
        )
        other.quiet_noise = [unit[:, [which]] for unit in units]
        return other

    def tally(self, seed: int, number: int, count: int, gust: Gust, tolerances: Array) -> Tally:
        """The sums over one block, in which a margin below -tolerance counts as broken."""
        bounds, safe, ones = self.horizon.bounds, np.ones(count, dtype=bool), np.ones(count)
        tally = Tally(count, np.zeros(len(bounds), dtype=int), 0, 0, [], [])
        limits = self._nominal - self._inward * tolerances
        with np.errstate(all="ignore"):
            for span, offset, values in self._noisy(seed, number, count, gust):
                at, inward = self._at[span], self._inward[span]
                nearest = np.where(inward > 0, values.min(axis=1)[at], values.max(axis=1)[at])
                for i in span.start + np.flatnonzero(~(inward * (nearest - limits[span]) >= 0)):
                    row = values[self._at[i]]
                    kept = row >= limits[i] if self._inward[i] > 0 else row <= limits[i]
                    tally.hits[i] = count - np.count_nonzero(kept)
                    if bounds[i].row is not None:
                        safe &= kept
                if gust.pushes is None:
                    tally.first.append(offset @ ones)
                    tally.second.append(offset @ offset.T)
        tally.joint, tally.lost = count - int(safe.sum()), int(np.isnan(offset[0]).sum())
        return tally


def in_blocks(run: Callable[[int, int], _T], start: int, stop: int, threads: int) -> Iterator[_T]:
    """`run(number, count)` for the rollouts from `start`, a multiple of BLOCK, to `stop`."""

    def block(first: int) -> _T:
        return run(first // BLOCK, min(BLOCK, stop - first))

    firsts = range(start, stop, BLOCK)
    if threads == 1 or len(firsts) == 1:
        return map(block, firsts)
    run(0, 2)  # prepares the model here: CasADi's symbols are not safe
    return _in_threads(block, firsts, threads)


def _in_threads(run: Callable[[int], _T], items: Iterable[int], threads: int) -> Iterator[_T]:
    pool, pending = ThreadPoolExecutor(threads), deque[Future[_T]]()
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
