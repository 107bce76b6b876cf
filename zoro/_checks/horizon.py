"""A plan with its constraints, and the closed loop linearised around it."""

import functools
from typing import Any

import numpy as np

from .._errors import NotLinearizedError
from .._spec import Array
from .._tube import Snapshot
from .bounds import Bound, limits
from .joint_spread import joint_spreads, parameter_slopes
from .kalman import filter_along
from .model import models_of
from .noise import strongest_pushes
from .stage import Stage


class Horizon:
    """What rollouts and plots share. Without the model, nonlinear constraints are NaN.

    Attributes:
        stages: The N + 1 stages, as the tube models them.
        bounds: Every finite bound of every stage, tightened or not, in the order of the stages.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        if snapshot.stages[0].P is None:
            raise NotLinearizedError("The tube has not been propagated yet")
        self.snapshot, self.N = snapshot, snapshot.fitted.N
        self.models = models_of(snapshot)
        self.stages = [Stage(snapshot, k) for k in range(self.N + 1)]
        self.bounds = [bound for k in range(self.N + 1) for bound in limits(snapshot, k)]

    @functools.cached_property
    def _filter(self) -> tuple[list[Array], list[Array]]:
        return filter_along(self.snapshot, self.stages if self.models else [])

    @property
    def gains(self) -> list[Array]:
        """The filter's, for the measurement after each step; none without a sensor."""
        return self._filter[0]

    @functools.cached_property
    def values(self) -> list[Array]:
        """Per stage, every constraint's value on the plan."""
        return [stage.values(stage.planned)[:, 0] for stage in self.stages]

    def gradients(self, k: int) -> Array:
        """Of every constraint of stage k, in (u, x)."""
        data = self.snapshot.stages[k]
        return np.vstack([np.eye(len(data.u) + len(data.x))[data.box_indices], data.DC])

    def _split(self, k: int, gradients: Array) -> tuple[Array, Array]:
        """Gradients in the true state and, through the feedback, in the estimate."""
        data: Any = self.snapshot.stages[k]
        by_u, by_x = np.split(gradients, [len(data.u)], axis=1)
        return by_x, np.zeros_like(by_x) if k == self.N else -by_u @ data.K

    @functools.cached_property
    def _joint_spreads(self) -> list[Array]:
        """Empty without uncertain parameters."""
        uncertain = self.models and self.snapshot.Sigma.any()
        return joint_spreads(self.snapshot, self.stages, self.gains) if uncertain else []

    def constraint_deviations(self, k: int) -> Array:
        """Of every constraint of stage k, with the uncertain parameters that it contains."""
        stage, slopes = self.stages[k], None
        if self._joint_spreads:
            slopes = parameter_slopes(self.snapshot, stage.values, stage.planned)
        return self.deviations(k, self.gradients(k), slopes)

    def deviations(self, k: int, gradients: Array, slopes: Array | None = None) -> Array:
        """Of functions at stage k, with these gradients in (u, x) and these slopes in theta."""
        by_x, by_estimate = self._split(k, gradients)
        P: Any = self.snapshot.stages[k].P
        both = by_x + by_estimate
        variance = np.sum(both @ P * both, axis=1)
        if self._joint_spreads:  # they add what P cannot tell
            ux, theta = np.split(self._joint_spreads[k], [gradients.shape[1]])
            moves = gradients @ ux + (0.0 if slopes is None else slopes @ theta)
            variance += np.sum(moves**2 - (both @ ux[-len(P) :]) ** 2, axis=1)
        elif self.gains:  # the estimate's error is uncorrelated with it, and the feedback misses it
            error = self._filter[1][k]
            variance += np.sum(by_x @ error * by_x - both @ error * both, axis=1)
        return np.sqrt(np.maximum(variance, 0.0))

    def drift(self, k: int, gradient: Array) -> float:
        """How far the mean of a tube of order 2 moves a function with this gradient in (u, x)."""
        if self.snapshot.mean is None:
            return 0.0
        offset = self.snapshot.mean[k] - self.snapshot.stages[k].x
        return float(np.add(*self._split(k, gradient[None]))[0] @ offset)

    def worst_case(self, at: list[int], gradients: list[Array]) -> tuple[Array, list[Array]]:
        """How far the disturbance can raise each function of (u, x) at its stage in `at`.

        Also gives the sequences that do so: per step, one column for each function, in the unit
        cube or ball. They follow from the adjoint of the linearised state and estimate. A last
        entry, for step -1, is the worst that an `Estimate` remembers of the first state's error.
        """
        total, sequences = np.zeros(len(at)), []
        by_x = by_estimate = np.zeros((len(at), len(self.snapshot.stages[-1].x)))
        for k in range(self.N, -1, -1):
            if here := [i for i, stage in enumerate(at) if stage == k]:
                by_x, by_estimate = by_x.copy(), by_estimate.copy()
                by_x[here], by_estimate[here] = self._split(
                    k, np.array([gradients[i] for i in here])
                )
            if not k:
                break
            stage = self.stages[k - 1]
            # What the measurement does not correct stays with the estimate's own prediction.
            seen = by_estimate @ self.gains[k - 1] @ stage.data.C if self.gains else by_estimate
            by_x, by_estimate = by_x + seen, by_estimate - seen

            effect = (by_x @ stage.push_matrix).T
            sequences.append(strongest_pushes(self.snapshot.disturbance, effect))
            total += np.sum(sequences[-1] * effect, axis=0)

            B, A = np.split(stage.data.BA, [len(stage.data.u)], axis=1)
            by_x, by_estimate = by_x @ A, by_estimate @ A - (by_x + by_estimate) @ B @ stage.data.K
        first = self.furthest_error(by_x.T)
        return total + np.sum(by_x.T * first, axis=0), [*sequences[::-1], first]

    def furthest_error(self, directions: Array) -> Array:
        """For each column, the most that past disturbances can have left in the first state."""
        error, memory = np.zeros(directions.shape), self.snapshot.memory
        for shape in memory.shapes if memory else ():
            along = shape @ directions
            length = np.sqrt(np.maximum(np.sum(along * directions, axis=0), 0.0))
            error += along / np.where(length, length, np.inf)
        return error

    def worst_for(self, bounds: list[Bound]) -> tuple[Array, list[Array]]:
        """`worst_case` towards each of these bounds."""
        found = {k: self.gradients(k) for k in {bound.stage for bound in bounds}}
        gradients = [-bound.inward * found[bound.stage][bound.at] for bound in bounds]
        return self.worst_case([bound.stage for bound in bounds], gradients)

    def steady_effects(self) -> list[Array]:
        """How far a steady push in the unit cube or ball moves each of `bounds` outwards, per entry
        of it, if the feedback sees the true state."""
        moved = np.zeros(self.stages[0].push_matrix.shape)
        effects = []
        for k, stage in enumerate(self.stages):
            effects.append(np.add(*self._split(k, self.gradients(k))) @ moved)
            if k < self.N:
                moved = (
                    stage.data.BA @ np.vstack([-stage.data.K @ moved, moved]) + stage.push_matrix
                )
        return [-bound.inward * effects[bound.stage][bound.at] for bound in self.bounds]

    @functools.cached_property
    def margins(self) -> Array:
        """The plan's distance to each of `bounds`."""
        stages, values = self.snapshot.stages, self.values
        return np.array(
            [
                b.inward * (values[b.stage][b.at] - stages[b.stage].nominal[b.side, b.at])
                for b in self.bounds
            ]
        )
