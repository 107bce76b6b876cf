"""One kind of stage of the user's model, evaluated for many samples at once.

Arrays have one row per variable and one column per sample. `theta` is each sample's offset of the
uncertain parameters and then of the bounded ones, and `p` is shared by all. A point that ends
before the bounded ones has them at the solver's values.
"""

import functools
import weakref
from typing import Any

import numpy as np

from .._errors import UnsupportedError
from .._model import SampledStage, bounded_positions, stage_models, uncertain_positions
from .._native import core
from .._spec import Array, Plan
from .._tube import Scheme, Snapshot
from .programs import program

_INSTANT = Scheme("implicit", 1, 0.0, np.zeros((1, 1)), np.ones(1), np.zeros(1))


def rows(*blocks: Array) -> Array:
    return np.ascontiguousarray(np.concatenate(blocks))


class Model:
    """Each of its functions is prepared when it is first used."""

    def __init__(
        self, stage: Any, uncertain: list[int | None], bounded: list[int | None], phi: bool
    ) -> None:
        self._stage, self._phi, self._nx = stage, phi, stage.x.numel()
        self.uncertain, self._entries = uncertain, len(uncertain + bounded)
        self._sampled = SampledStage(stage, uncertain + bounded)
        self._expressions: dict[int, tuple[Any, core.Program]] = {}

    @functools.cached_property
    def _jacobian(self) -> tuple[core.Program, Any]:
        function, places = self._sampled.jacobian()
        return program(function), places

    @functools.cached_property
    def _dynamics(self) -> core.Dynamics:
        f = program(self._sampled.dynamics())
        if self._stage.integrator != "IRK":
            return core.Dynamics(self._nx, f, None, b"")
        jacobian, places = self._jacobian
        return core.Dynamics(self._nx, f, jacobian, places.tobytes())

    @functools.cached_property
    def _constraints(self) -> tuple[core.Program, bool]:
        function, uses_z = self._sampled.constraints(self._stage.constraints(self._phi))
        return program(function), uses_z

    def _whole(self, point: Array, with_u: bool = True) -> Array:
        missing = self._nx + with_u * self._stage.u.numel() + self._entries - len(point)
        return rows(point, np.zeros((missing, point.shape[1]))) if missing else point

    def advance(
        self, scheme: Scheme | None, point: Array, p: Array, guess: Array, unknowns: bool = False
    ) -> Array:
        """The next states for points (x, u, theta). Newton's method starts from `guess`."""
        dynamics = self._dynamics
        if scheme is None:
            raise UnsupportedError("Sampling does not support this solver's integrator")
        tableau = np.ascontiguousarray(scheme.a.T), scheme.b, scheme.c
        discrete = scheme.kind == "discrete"
        return dynamics.advance(
            discrete, scheme.steps, *tableau, scheme.dt, self._whole(point), p, guess, unknowns
        )

    def constraints(self, point: Array, p: Array, guess: Array) -> Array:
        """The nonlinear constraints at points (x, u, theta)."""
        (function, uses_z), point = self._constraints, self._whole(point)
        if uses_z:
            point = rows(self.advance(_INSTANT, point, p, guess, unknowns=True)[self._nx :], point)
        return function.map(point, p)

    def slope(self, point: Array, p: Array, guess: Array) -> Array:
        """The Jacobian of dx/dt in x, at one point (x, u, theta)."""
        k, (function, places) = self.advance(_INSTANT, point, p, guess, True), self._jacobian
        inputs = rows(k, point[: self._nx], np.zeros((1, 1)), self._whole(point)[self._nx :])
        jacobian = np.zeros((len(k), len(k) + self._nx))
        jacobian[tuple(places)] = function.map(inputs, p)[:, 0]
        try:
            return -np.linalg.solve(jacobian[:, : len(k)], jacobian[:, len(k) :])[: self._nx]
        except np.linalg.LinAlgError:
            return np.full((self._nx, self._nx), np.nan)

    def evaluate(self, what: str, value: Any, point: Array, p: Array, with_u: bool = True) -> Array:
        """An expression at points (x, u, theta), or (x, theta), as (rows, columns, samples)."""
        if id(value) not in self._expressions:
            function = self._sampled.expression(what, value, with_u)
            self._expressions[id(value)] = value, program(function)
        values = self._expressions[id(value)][1].map(self._whole(point, with_u), p)
        return values.reshape(*value.shape, point.shape[1])


# For as long as a tube lives: the OCP that its models were made from, and those.
_known = weakref.WeakKeyDictionary[Plan, tuple[Any, list[Model]]]()


def models_of(snapshot: Snapshot) -> list[Model]:
    """One for each of the N + 1 stages, or none if the snapshot was taken without the model."""
    if snapshot.stages[0].p is None:
        return []
    ocp, models = _known.get(snapshot.fitted, (None, []))
    if models and ocp is snapshot.ocp:
        return models
    stages = stage_models(snapshot.ocp, snapshot.fitted, "Sampling")
    uncertain = uncertain_positions(stages, snapshot.fitted)
    bounded = bounded_positions(stages, snapshot.fitted)
    made: dict[object, Model] = {}
    for stage, first, rest, d in zip(stages, uncertain, bounded, snapshot.fitted.dims, strict=True):
        if stage not in made:
            made[stage] = Model(stage, first, rest, d.phi)
    _known[snapshot.fitted] = snapshot.ocp, (models := [made[stage] for stage in stages])
    return models
