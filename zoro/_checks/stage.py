"""The nonlinear system that a tube stands for, one stage at a time."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._native import Input
from .._spec import Array, Density, Plan, arrays
from .._tube import Snapshot
from .learned import Learned, ModelError
from .model import models_of, rows
from .noise import accumulated, part_of_push, recent_root, root, times


class TrueNoise:
    """A W that the user gave in place of the tube's, checked. `G` is None to keep the tube's."""

    def __init__(self, fitted: Plan, W: Any) -> None:
        self.continuous = isinstance(W, Density)
        density = fitted.fitted_density(W) if self.continuous else None
        W, G = (density.Qc, density.G) if density else (W, None)
        self.W = fitted.per_stage("W", fitted.matrices(Input.W, W))
        self.G = None if G is None else fitted.per_stage("G", fitted.matrices(Input.G, G))


class Stage:
    """Stage k of a snapshot, for samples in columns. A `point` is (x, u, theta), stacked.

    Attributes:
        data: The snapshot's copy of this stage.
        share: How much of the stage's interval a step takes.
        constant: Which of the uncertain parameters keep their value.
        redraws: Whether there are others, which are drawn anew at each stage.
        learned: The spec's learned term, or None.
    """

    def __init__(
        self, snapshot: Snapshot, k: int, true: TrueNoise | None = None, share: float = 1.0
    ) -> None:
        self.data: Any = snapshot.stages[k]
        self.share = share
        self._snapshot, self._k, self._true = snapshot, k, true
        self._models, self._dims = models_of(snapshot), snapshot.fitted.dims[k]
        self.constant = snapshot.fitted.theta.constant
        self.redraws = not self.constant.all()
        self.learned = Learned(snapshot) if snapshot.residual else None
        self._continuous = true.continuous if true else snapshot.continuous
        nx, nu = self._dims.nx, self._dims.nu
        self._boxes = [(i - nu) % (nx + nu) for i in self.data.box_indices]
        self._guess = np.concatenate([np.zeros(nx), self.data.z])
        scheme, following = self.data.scheme, snapshot.stages[k + 1 : k + 2]
        if following and scheme and scheme.kind == "implicit":
            self._guess[:nx] = (following[0].x - self.data.x) / scheme.dt
        self._scheme: Any = scheme and dataclasses.replace(scheme, dt=share * scheme.dt)

    @functools.cached_property
    def planned(self) -> Array:
        """The plan's own point."""
        return rows(self.data.x, self.data.u, np.zeros(self._snapshot.fitted.parameters))[:, None]

    @property
    def centres(self) -> Array:
        """The values that the uncertain parameters scatter around; NaN for those that it lacks."""
        positions = self._models[self._k].uncertain
        return np.array([np.nan if i is None else self.data.p[i] for i in positions])

    def values(self, point: Array, p: Array | None = None) -> Array:
        """Every constraint's value, with other parameters if `p` is given."""
        d, data = self._dims, self.data
        parts = [point.take(self._boxes, axis=0)]
        if d.ng:
            parts.append(np.roll(data.DC[: d.ng], -d.nu, axis=1) @ point[: d.nx + d.nu])
        if d.nh and not self._models:
            parts.append(np.full((d.nh, point.shape[1]), np.nan))
        elif d.nh:
            parts.append(
                self._models[self._k].constraints(point, data.p if p is None else p, self._guess)
            )
        return np.concatenate(parts)

    def advance(self, point: Array, error: ModelError | None = None) -> Array:
        """The next state, without noise. The model's error is by default the learned mean."""
        x = self._models[self._k].advance(self._scheme, point, self.data.p, self._guess)
        if error := error or (self.learned.mean if self.learned else None):
            r = error.values(self._inputs(error.inputs, point), self.share)
            x += self._part(point, error.G @ r)
        return x

    def _inputs(self, inputs: Any, point: Array) -> Array:
        return self._at("The residual's inputs", inputs, point)[:, 0]

    def learned_root(self, point: Array) -> Array:
        """What a deviation of each output of the learned term adds to the state, at one point."""
        assert self.learned is not None
        return self.learned.G * self.learned.deviations(self._inputs(self.learned.inputs, point)).T

    @property
    def noise_size(self) -> int:
        """How many random numbers a step takes."""
        return self._dims.nx if self._continuous else self._snapshot.fitted.nw[self._k]

    def _expression(self, which: Input) -> Any:
        """This stage's expression for an input, if one still decides it."""
        if which not in self._snapshot.from_model:
            return None
        value = self._snapshot.fitted.expressions[which]
        value = value[self._k] if isinstance(value, tuple) else value
        return value if arrays.is_symbolic(value) else None

    def _source(self, name: str) -> Any:
        """G or W, as a matrix or an expression."""
        if given := getattr(self._true, name, None):
            return given[self._k]
        expression = self._expression(Input[name])
        return getattr(self.data, name) if expression is None else expression

    def _at(self, name: str, value: Any, point: Array) -> Array:
        if isinstance(value, np.ndarray):
            return value
        return self._models[self._k].evaluate(name, value, point, self.data.p)

    def _density(self, start: Array, end: Array) -> Array:
        """The root of what white noise adds, along the line from one point to the next state."""
        if self.data.scheme.kind == "discrete":
            raise ValueError("W can be a Density only for a model in continuous time")

        def local(fraction: float) -> tuple[Array, Array]:
            point = start.copy()
            point[: len(end)] += fraction * (end - start[: len(end)])
            G, W = (self._at(name, self._source(name), point) for name in "GW")
            G, W = G.reshape(G.shape[:2]), W.reshape(W.shape[:2]) + self.data.W_add
            return self._models[self._k].slope(point, self.data.p, self._guess), G @ W @ G.T

        return root(accumulated(local, self._scheme.dt))

    @functools.cached_property
    def _fixed_root(self) -> Array | None:
        """What turns unit noise into the state's, if that is the same for all samples."""
        if self._continuous:
            return self._density(self.planned, self.advance(self.planned))
        G, W = self._source("G"), self._source("W")
        numeric = isinstance(G, np.ndarray) and isinstance(W, np.ndarray)
        return G @ recent_root(W + self.data.W_add) if numeric else None

    def _part(self, point: Array, whole: Array) -> Array:
        """This step's part of what a steady force adds over the whole interval, at one point."""
        if self.share == 1 or not whole.any():
            return whole
        slope = self._models[self._k].slope(point, self.data.p, self._guess)
        return part_of_push(slope, self.data.scheme.dt, self.share) @ whole

    def noise(self, point: Array, unit: Array) -> Array:
        """What unit noise adds to the next state. Many samples share the density of the plan."""
        if self._continuous and point.shape[1] == 1:
            return self.noise_root(point) @ unit
        if self.share != 1:  # the parts of an interval are independent
            unit = unit / np.sqrt(self.share)
        if self._fixed_root is not None:
            return self._part(point, self._fixed_root @ unit)
        G, W = (self._at(name, self._source(name), point) for name in "GW")
        added = self.data.W_add if W.ndim == 2 else self.data.W_add[..., None]
        return self._part(point, times(G, times(root(W + added), unit)))

    def noise_root(self, point: Array) -> Array:
        """The matrix that turns unit noise into the next state's, at one point."""
        if self._continuous:
            return self._density(point, self.advance(point))
        return self.noise(np.repeat(point, self.noise_size, axis=1), np.eye(self.noise_size))

    @functools.cached_property
    def extent(self) -> Array:
        """Maps the unit cube or ball to the set that holds the disturbance."""
        size = self.data.disturbance_size
        return np.diag(size) if self._snapshot.disturbance == "box" else root(size)

    @property
    def push_matrix(self) -> Array:
        """What a disturbance in the unit cube or ball adds to the next state, at the plan."""
        return self.data.disturbance_G @ self.extent

    def push(self, point: Array, disturbance: Array) -> Array:
        """What each sample's disturbance, in its own units, adds at that sample's point."""
        G = self._expression(Input.disturbance_G)
        G = self.data.disturbance_G if G is None else self._at("The disturbance's G", G, point)
        return self._part(point, times(G, disturbance))

    def _sensor(self, what: str, value: Any, x_next: Array, theta: Array) -> Array:
        p: Any = self._snapshot.stages[self._k + 1].p
        return self._models[self._k + 1].evaluate(what, value, rows(x_next, theta), p, False)

    def sensor_root(self, x_next: Array, theta: Array) -> Array:
        """Turns unit noise into that of the measurement after this step; for `times`."""
        if (V := self._expression(Input.V)) is None:
            return recent_root(self.data.V)
        return root(self._sensor("The sensor's V", V, x_next, theta))

    def surprise(self, y: Array, expected: Array) -> Array:
        """The difference of two measurements, with angles the short way round."""
        difference, sensor = y - expected, self._snapshot.fitted.spec.sensor
        for i in sensor.angles if sensor else ():
            difference[i] -= 2 * np.pi * np.rint(difference[i] / (2 * np.pi))
        return difference

    def measure(self, x_next: Array, theta: Array) -> Array:
        """The measurement after this step, without noise."""
        if (y := self._expression(Input.sensor)) is None:
            return self.data.C @ x_next
        return self._sensor("The sensor's y", y, x_next, theta).reshape(-1, x_next.shape[1])
