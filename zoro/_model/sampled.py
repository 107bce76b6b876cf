"""The user's model as functions that the core runs on many samples at once.

Each takes (inputs, p) and has one dense output. The inputs differ by sample and end with theta, the
offsets of some parameters. All samples share p.
"""

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._errors import UnsupportedError
from .._native import core
from .formulation import StageModel

_NUMBERS = {name: number for number, name in enumerate(core.operations())}
_OPERATIONS = {getattr(ca, f"OP_{name}"): number for name, number in _NUMBERS.items()}


class Listing(NamedTuple):
    """A function as the `zoro_instruction`s of a program, and their constants."""

    instructions: list[tuple[int, int, int, int]]
    constants: list[float]


def listing_of(function: Any) -> Listing | None:
    """None if the core cannot run one of the function's operations, such as a spline."""
    if not function.is_a("SXFunction"):
        return None
    listing = Listing([], [])
    for i in range(function.n_instructions()):
        kind = function.instruction_id(i)
        if kind not in _OPERATIONS:
            return None
        operation, to = _OPERATIONS[kind], function.instruction_output(i)[-1]
        if kind == ca.OP_CONST:
            operands = [len(listing.constants)]
            listing.constants.append(function.instruction_constant(i))
        elif kind == ca.OP_INPUT:
            shared, *operands = function.instruction_input(i)
            operation = _NUMBERS["PARAMETER"] if shared else operation
        else:
            operands = function.instruction_input(i)
        listing.instructions.append((operation, to, operands[0], operands[-1]))
    return listing


def _function(inputs: Any, p: Any, value: Any) -> Any:
    return ca.Function("sampled", [inputs, p], [ca.vec(ca.densify(value).T)], {"cse": True})


class SampledStage:
    """One kind of stage. `positions` says where each entry of theta lies in p, if it does."""

    def __init__(self, stage: StageModel, positions: list[int | None]) -> None:
        self._stage = stage
        self._offsets = ca.DM(stage.p.numel(), len(positions))
        for column, position in enumerate(positions):
            if position is not None:
                self._offsets[position, column] = 1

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

    def dynamics(self) -> Any:
        """The `f` of a `zoro_interval` that holds (u, theta)."""
        inputs, p, r = self._residual
        if self._stage.integrator == "IRK":
            return _function(inputs, p, r)
        # The residual of an explicit model is k - f.
        rest = type(inputs).sym("v", inputs.numel() - r.numel())
        f = -ca.Function("r", [inputs, p], [r])(ca.vertcat(ca.DM.zeros(r.numel()), rest), p)
        return _function(rest, p, f)

    def jacobian(self) -> tuple[Any, Any]:
        """The entries of the residual's derivative in (unknowns, x); their rows and columns."""
        inputs, p, r = self._residual
        jacobian = ca.jacobian(r, inputs)[:, : r.numel() + self._stage.x.numel()]
        places = np.array(jacobian.sparsity().get_triplet(), dtype=np.intc)
        return _function(inputs, p, ca.vec(jacobian.nz[:])), places

    def constraints(self, h: Any) -> tuple[Any, bool]:
        """In the inputs ([z,] x, u, theta), and whether z is among them."""
        stage = self._stage
        uses_z = bool(stage.z.numel() and ca.depends_on(h, stage.z))
        symbols = [stage.z] * uses_z + [stage.x, stage.u]
        return _function(*self._trace("The constraints", symbols, h)), uses_z

    def expression(self, what: str, value: Any, with_u: bool) -> Any:
        """In the inputs (x, [u,] theta), row by row."""
        return _function(*self._trace(what, [self._stage.x] + [self._stage.u] * with_u, value))
