"""One kind of stage of the user's model, evaluated for many samples at once.

Arrays have one row per variable and one column per sample. `theta` is each sample's offset of the
uncertain parameters, and `p` is shared by all.
"""

import functools
import weakref
from typing import Any

import casadi as ca
import numpy as np

from .._errors import UnsupportedError
from .._model import stage_models, uncertain_positions
from .._native import core
from .._spec import Array, Plan
from .._tube import Scheme, Snapshot
from .programs import program

_INSTANT = Scheme("implicit", 1, 0.0, np.zeros((1, 1)), np.ones(1), np.zeros(1))


def rows(*blocks: Array) -> Array:
    return np.ascontiguousarray(np.concatenate(blocks))


class Model:
    """Each of its functions is prepared when it is first used."""

    def __init__(self, stage: Any, uncertain: list[int | None], phi: bool) -> None:
        self._stage, self._phi, self._nx = stage, phi, stage.x.numel()
        self._offsets = ca.DM(stage.p.numel(), len(uncertain))
        for column, position in enumerate(uncertain):
            if position is not None:
                self._offsets[position, column] = 1
        self._expressions: dict[int, tuple[Any, core.Program]] = {}

    def _trace(self, what: str, symbols: list[Any], value: Any) -> tuple[Any, Any, Any]:
        """New inputs (symbols, theta) and p, and the value in terms of those."""
        point = ca.vertcat(*symbols)
        function = self._stage.function(what, [point, self._stage.p], [value])
        kind, size = ca.SX if function.is_a("SXFunction") else ca.MX, point.numel()
        inputs, p = (
            kind.sym("v", size + self._offsets.size2()),
            kind.sym("p", self._offsets.size1()),
        )
        true_p = p + ca.mtimes(self._offsets, inputs[size:]) if self._offsets.nnz() else p
        return inputs, p, function(inputs[:size], true_p)

    @staticmethod
    def _program(inputs: Any, p: Any, value: Any) -> core.Program:
        flat = ca.vec(ca.densify(value).T)
        return program(ca.Function("sampled", [inputs, p], [flat], {"cse": True}))

    @functools.cached_property
    def _residual(self) -> tuple[Any, Any, Any]:
        """In the inputs (unknowns, x, t, u, theta)."""
        stage = self._stage
        if stage.integrator not in ("ERK", "IRK", "DISCRETE"):
            raise UnsupportedError(f"Sampling does not support {stage.integrator}")
        if stage.model.dyn_ext_fun_type != "casadi":
            raise UnsupportedError("Sampling does not support generic (C) dynamics")
        k, t, r = stage.residual()
        return self._trace("The dynamics", [k, stage.x, t, stage.u], r)

    @functools.cached_property
    def _jacobian(self) -> tuple[core.Program, Any]:
        """The entries of the residual's derivative in (unknowns, x), and their places."""
        inputs, p, r = self._residual
        jacobian = ca.jacobian(r, inputs)[:, : r.numel() + self._nx]
        places = np.array(jacobian.sparsity().get_triplet(), dtype=np.intc)
        return self._program(inputs, p, ca.vec(jacobian.nz[:])), places

    @functools.cached_property
    def _dynamics(self) -> core.Dynamics:
        inputs, p, r = self._residual
        if self._stage.integrator == "IRK":
            jacobian, places = self._jacobian
            return core.Dynamics(self._nx, self._program(inputs, p, r), jacobian, places.tobytes())
        # The residual of an explicit model is k - f.
        rest = type(inputs).sym("v", inputs.numel() - r.numel())
        f = -ca.Function("r", [inputs, p], [r])(ca.vertcat(ca.DM.zeros(r.numel()), rest), p)
        return core.Dynamics(self._nx, self._program(rest, p, f), None, b"")

    @functools.cached_property
    def _constraints(self) -> tuple[core.Program, bool]:
        stage, h = self._stage, self._stage.constraints(self._phi)
        uses_z = bool(stage.z.numel() and ca.depends_on(h, stage.z))
        symbols = [stage.z] * uses_z + [stage.x, stage.u]
        return self._program(*self._trace("The constraints", symbols, h)), uses_z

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
            discrete, scheme.steps, *tableau, scheme.dt, point, p, guess, unknowns
        )

    def constraints(self, point: Array, p: Array, guess: Array) -> Array:
        """The nonlinear constraints at points (x, u, theta)."""
        function, uses_z = self._constraints
        if uses_z:
            point = rows(self.advance(_INSTANT, point, p, guess, unknowns=True)[self._nx :], point)
        return function.map(point, p)

    def slope(self, point: Array, p: Array, guess: Array) -> Array:
        """The Jacobian of dx/dt in x, at one point (x, u, theta)."""
        k, (function, places) = self.advance(_INSTANT, point, p, guess, True), self._jacobian
        inputs = rows(k, point[: self._nx], np.zeros((1, 1)), point[self._nx :])
        jacobian = np.zeros((len(k), len(k) + self._nx))
        jacobian[tuple(places)] = function.map(inputs, p)[:, 0]
        try:
            return -np.linalg.solve(jacobian[:, : len(k)], jacobian[:, len(k) :])[: self._nx]
        except np.linalg.LinAlgError:
            return np.full((self._nx, self._nx), np.nan)

    def evaluate(self, what: str, value: Any, point: Array, p: Array, with_u: bool = True) -> Array:
        """An expression at points (x, u, theta), or (x, theta), as (rows, columns, samples)."""
        if id(value) not in self._expressions:
            symbols = [self._stage.x] + [self._stage.u] * with_u
            self._expressions[id(value)] = value, self._program(*self._trace(what, symbols, value))
        return self._expressions[id(value)][1].map(point, p).reshape(*value.shape, point.shape[1])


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
    made: dict[object, Model] = {}
    for stage, positions, d in zip(stages, uncertain, snapshot.fitted.dims, strict=True):
        if stage not in made:
            made[stage] = Model(stage, positions, d.phi)
    _known[snapshot.fitted] = snapshot.ocp, (models := [made[stage] for stage in stages])
    return models
