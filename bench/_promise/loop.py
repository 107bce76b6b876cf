"""The loop of the manual around a plant, and what its runs say about the promise."""

import itertools
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

import zoro

from .._problems.problem import Array
from . import plants
from .plants import ASKED, BOUNDED, DT, NOISES, PARAMETERS, START, WALL, Plant

_GROUPS = NOISES, BOUNDED, PARAMETERS  # a spec takes one kind of each
KINDS: list[tuple[str, ...]] = [(kind,) for group in _GROUPS for kind in group]
KINDS += [pair for two in itertools.combinations(_GROUPS, 2) for pair in itertools.product(*two)]
SETUPS = {
    "state": (False, False),
    "delay": (False, True),
    "sensor": (True, False),
    "sensor and delay": (True, True),
}
APPROACH = 4  # steps to reach the wall, which no rate counts
AIM = 4  # the worst wind aims at every such step
TOLERANCE = 1e-6  # of the QP solver
_KICKS = 4


class Count(NamedTuple):
    """What the runs under one wind gave.

    Attributes:
        rate: The share of the counted steps that ended past the wall.
        error: Its standard error.
        used: How much of the first stage's backoff the loop needed: 1 if the quantile that was
            asked for lies on the wall, and 0 if it lies a whole backoff before it.
        furthest: How far any step went past the wall.
        unsolved: The number of steps that needed recovery.
    """

    rate: float
    error: float
    used: float
    furthest: float
    unsolved: int


@dataclass
class Case:
    """One plant with some kinds of uncertainty. A delay is one step long.

    Where a sensor meets a bounded disturbance alone, the linear plant starts from a known state, so
    that nothing is random. The pendulum's spec gets the small W that the manual advises instead.
    """

    stock: Any
    plant: Plant
    kinds: tuple[str, ...]
    sensor: bool
    delay: bool
    iterations: int = 1

    def __post_init__(self) -> None:
        spec = plants.spec(self.plant, self.kinds, self.sensor, self.stock.acados_ocp.model.x)
        self.bounded = next((kind for kind in self.kinds if kind in BOUNDED), None)
        only_bounded = self.kinds == (self.bounded,)
        listens = only_bounded and self.sensor and self.plant is plants.PENDULUM
        self.asked = 0.0 if only_bounded and not listens else ASKED
        if listens:
            spec = spec.replace(W=plants.listening_noise(self.kinds[0]))
        self.solver = zoro.ZoroSolver(self.stock, spec, on_failure="recover", shift=True)
        for k in range(plants.N + 1):
            self.solver.set(k, "p", np.array(self.plant.p))
        self._P0 = plants.P0 * (self.sensor and self.asked > 0)
        self._met: list[zoro.Estimate] = []  # in the last run

    def _run(self, winds: Array, draws: Array, constant: float) -> tuple[Array, Array, int]:
        """The position after each step, the backoff that was meant for it, and the recoveries.

        `draws` has a row of standard normal numbers for the start, and one for each step.
        """
        solver, plant, kinds = self.solver, self.plant, self.kinds
        pushes = winds @ plants.G.T + ("W" in kinds) * np.sqrt(plants.W) * draws[1:, :2]
        offsets = ("fresh" in kinds) * draws[1:, 2] + ("constant" in kinds) * constant
        offsets, misreadings = np.sqrt(plants.SIGMA) * offsets, np.sqrt(plants.V) * draws[1:, 3]
        kicks = np.sqrt(plants.DENSITY * DT / _KICKS) * draws[1:, 4:].reshape(-1, _KICKS, 2)
        positions, backoffs = np.empty((2, len(winds)))

        solver.initialize(START)
        x, acting, unsolved = START + np.sqrt(self._P0) * draws[0, :2], np.zeros(1), 0
        estimate, self._met = solver.estimate(START, self._P0), []
        for k in range(len(winds)):
            if self.sensor:
                estimate = estimate.correct([plant.reading(x[0]) + misreadings[k]])
            else:
                estimate = solver.estimate(x)
            if self.delay:
                estimate = estimate.predict(acting)
            self._met.append(estimate)
            for _ in range(self.iterations):
                u = solver.step(estimate)
            if self.delay:
                u, acting = acting, u
            elif self.sensor:
                estimate = estimate.predict(u)
            white = kicks[k] if "Density" in kinds else None
            x = plant.advance(x, u.item(), offsets[k].item(), white) + pushes[k]
            positions[k], backoffs[k] = x[0], solver.tube.backoff(1, "ubx")[0]
            unsolved += solver.outcome != "solved"
        return positions, np.roll(backoffs, int(self.delay)), unsolved

    def _responses(self) -> Array:
        """(AIM, 2): what each entry of one step's disturbance does to the next positions."""
        quiet, winds = (
            np.zeros((APPROACH + AIM + 1, 4 + 2 * _KICKS)),
            np.zeros((3, APPROACH + AIM, 2)),
        )
        winds[1:, APPROACH] = np.diag(plants.HALF_WIDTHS)
        calm, *pushed = (self._run(wind, quiet, 0.0)[0][APPROACH:] for wind in winds)
        return np.transpose(pushed - calm) / plants.HALF_WIDTHS

    def _count(self, period: Array, steps: int, seed: int) -> Count:
        """Under a wind that repeats. Only the last step of each period counts."""
        length = APPROACH + (2 * AIM if "constant" in self.kinds else 12 * AIM)
        runs, rng = max(steps // length, 2), np.random.default_rng(seed)
        winds = np.resize(period, (length, 2))
        # One constant from each of equally likely ranges, so that few runs cover its tails.
        constants = map(NormalDist().inv_cdf, (np.arange(runs) + rng.random(runs)) / runs)
        found = [
            self._run(winds, rng.standard_normal((length + 1, 4 + 2 * _KICKS)), constant)
            for constant in constants
        ]
        positions, backoffs, unsolved = map(np.array, zip(*found, strict=True))
        counted = np.s_[:, APPROACH + len(period) - 1 :: len(period)]
        past = positions[counted] - WALL
        shares = np.mean(past > TOLERANCE, axis=1)
        # Steps of a run depend on each other, and neighbouring runs have nearly one constant.
        variance = max(np.mean(np.diff(shares) ** 2) / 2 / runs, ASKED * (1 - ASKED) / past.size)
        used = 1 + np.quantile(past / backoffs[counted], 1 - self.asked)
        error = np.sqrt(variance) if self.asked else 0.0
        return Count(shares.mean(), error, used, positions.max() - WALL, unsolved.sum())

    def calibrate(self) -> None:
        """As the manual says to for a curved model: from estimates that the loop meets."""
        self.counts(0, 0)
        starts = self._met[APPROACH], self._met[-1]
        zoro.Tube(self.solver, zoro.calibrate(self.solver, starts))

    def counts(self, steps: int, seed: int) -> dict[str, Count]:
        """For each wind, from about this many steps.

        The "steady" wind is the one that holds the mass closest to the wall. The "worst" one
        changes so as to take it furthest at one step, by the loop's own response to a pulse.
        """
        if self.bounded is None:
            return {"none": self._count(np.zeros((1, 2)), steps, seed)}
        responses, steps = self._responses(), steps if self.asked else 0
        winds = {"steady": [responses.sum(axis=0)], "worst": list(responses[::-1])}
        return {
            name: self._count(
                np.array([plants.strongest(self.bounded, e) for e in effects]), steps, seed
            )
            for name, effects in winds.items()
        }
