"""A spec fitted to a problem's dimensions: all that the C core needs, embedded or not."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._errors import UnsupportedError
from .._native import MATRIX, STAGEWISE, Input
from . import arrays
from .arrays import Array
from .riccati import Riccati, stage_weights
from .rows import Dims, Rows
from .tighten import check_gamma
from .tube_spec import TubeSpec

_SHAPES = {
    Input.P0: "(nx, nx)",
    Input.W: "(nw, nw)",
    Input.W_add: "(nw, nw)",
    Input.G: "(nx, nw)",
    Input.K: "(nu, nx)",
    Input.Sigma: "(np, np)",
    Input.weight: "(nu + nx, nu + nx)",
    Input.weight_e: "(nx, nx)",
}
_NAMES = {Input.weight: "Riccati's weight [R S; S' Q]", Input.weight_e: "Riccati's Q_e"}


class Setting(NamedTuple):
    """The arguments of one `zoro_set`."""

    input: Input
    data: Array
    form: int


class Plan:
    def __init__(self, spec: TubeSpec, dims: list[Dims]) -> None:
        self.spec, self.dims, self.N = spec, dims, len(dims) - 1
        if self.N < 1 or any(d.nx < 1 for d in dims):
            raise UnsupportedError("A tube needs at least one step, and a state at every stage")
        self.rows = Rows(spec.tighten, dims)
        self.parameters = len(spec.parameters.covariance) if spec.parameters else 0
        if spec.G is None:
            self.nw = [d.nx for d in dims[1:]]
        else:
            self.nw = [G.shape[1] for G in self.per_stage("G", spec.G)]
        for which in (Input.W, Input.G):
            if arrays.is_symbolic(value := getattr(spec, which.name)):
                self.check_shapes(which, value)

    def per_stage(self, name: str, value: Any) -> list[Any]:
        if not arrays.is_stagewise(value):
            return [value] * self.N
        if len(value) != self.N:
            raise ValueError(
                f"{name} must have one entry per stage, N = {self.N}, not {len(value)}"
            )
        return list(value)

    def _shape(self, which: Input, k: int) -> tuple[int, int]:
        d, nw = self.dims[k], self.nw[k]
        if which in (Input.G, Input.K):
            return (self.dims[k + 1].nx, nw) if which == Input.G else (d.nu, d.nx)
        size = {
            Input.P0: self.dims[0].nx,
            Input.Sigma: self.parameters,
            Input.weight: d.nu + d.nx,
            Input.weight_e: self.dims[-1].nx,
        }.get(which, nw)
        return size, size

    def check_shapes(self, which: Input, value: Any) -> None:
        name, stagewise = _NAMES.get(which, which.name), arrays.is_stagewise(value)
        varies = self._varies(which)
        for k, matrix in enumerate(self.per_stage(name, value) if stagewise or varies else [value]):
            if matrix.shape != self._shape(which, k):
                where = f" at stage {k}" if stagewise or varies else ""
                hint = "; give one per stage" if varies and not stagewise else ""
                if which == Input.W and self.spec.G is None and not hint:
                    hint = "; without G, nw is nx"
                raise ValueError(
                    f"{name}{where} must have shape {_SHAPES[which]} = {self._shape(which, k)}, "
                    f"not {matrix.shape}{hint}"
                )

    def _varies(self, which: Input) -> bool:
        return len({self._shape(which, k) for k in range(self.N)}) > 1

    def _setting(self, which: Input, value: arrays.Matrices) -> Setting:
        self.check_shapes(which, value)
        if arrays.is_stagewise(value):
            return Setting(which, np.concatenate([matrix.ravel() for matrix in value]), STAGEWISE)
        return Setting(which, np.ravel(value), MATRIX)

    def settings(self, which: Input, value: Any) -> Iterator[Setting]:
        """Check and flatten whatever the user gave for one input."""
        if which == Input.gamma:
            gamma = check_gamma(value, self.spec.tighten)
            yield Setting(which, self.rows.gammas(gamma).ravel(), MATRIX)
        elif which == Input.K and isinstance(value, Riccati):
            yield self._setting(Input.weight, stage_weights(value))
            yield self._setting(Input.weight_e, value.Q_e)
        elif which == Input.Sigma and not self.parameters:
            raise ValueError("Sigma needs a spec with uncertain parameters")
        elif which in (Input.P0, Input.Sigma):
            yield self._setting(which, arrays.covariance(which.name, value))
        else:
            symmetric = which in (Input.W, Input.W_add)
            yield self._setting(which, arrays.matrices(which.name, value, symmetric))

    def initial_values(self) -> Iterator[tuple[Input, Any]]:
        """The spec's numeric inputs."""
        for which in (Input.P0, Input.W, Input.W_add, Input.G, Input.K, Input.gamma):
            value = getattr(self.spec, which.name)
            if value is not None and not arrays.is_symbolic(value):
                yield which, value
        if self.spec.parameters:
            yield Input.Sigma, self.spec.parameters.covariance

    def tables(self) -> dict[str, list[int]]:
        """The arrays of `zoro_plan`. A trailing 0 keeps those over the rows from being empty."""
        return {
            "nw": self.nw,
            "first": self.rows.first.tolist(),
            "position": [*(row.at for row in self.rows.rows), 0],
            "sides": [*(row.sides for row in self.rows.rows), 0],
        }

    @property
    def needs_model(self) -> bool:
        return bool(self.parameters) or arrays.is_symbolic([self.spec.G, self.spec.W])
