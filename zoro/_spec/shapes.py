"""The shape that each input must have at each stage, and the message if it has another."""

from typing import Any, NamedTuple

import numpy as np

from .._native import Input
from . import arrays, readings
from .arrays import Shape
from .rows import Dims

# Per input: the name that users know it by, and the sizes of its rows and columns.
_INPUTS = {
    Input.P0: ("P0", "nx", "nx"),
    Input.W: ("W", "nw", "nw"),
    Input.W_add: ("W_add", "nw", "nw"),
    Input.G: ("G", "next nx", "nw"),
    Input.K: ("K", "nu", "nx"),
    Input.Sigma: ("Sigma", "np", "np"),
    Input.sensor: ("The sensor's y", "ny", "next nx"),
    Input.V: ("The sensor's V", "ny", "ny"),
    Input.disturbance_G: ("The disturbance's G", "next nx", "nd"),
}


class Expected(NamedTuple):
    """An input's name and the names of its two sizes, at these stages."""

    name: str
    rows: str
    columns: str
    stages: range


def per_stage(name: str, value: Any, N: int) -> list[Any]:
    if not arrays.is_stagewise(value):
        return [value] * N
    if len(value) != N:
        raise ValueError(f"{name} must have one entry per stage, N = {N}, not {len(value)}")
    return list(value)


class Shapes:
    """`fixed` has the sizes that are the same at every stage: np and ny."""

    def __init__(self, dims: list[Dims], nw: list[int], fixed: dict[str, int]) -> None:
        self.N = len(dims) - 1
        self._sizes = {name: [size] * (self.N + 1) for name, size in fixed.items()} | {
            "nx": [d.nx for d in dims],
            "nu": [d.nu for d in dims],
            "next nx": [d.nx for d in dims[1:]],
            "nw": nw,
        }

    def expected(self, which: Input) -> Expected:
        return Expected(*_INPUTS[which], range(1 if which in (Input.P0, Input.Sigma) else self.N))

    def reshaped(self, which: Input, value: object) -> object:
        """A run-time input in its full shape, if it fits in any way; otherwise as it is."""
        _, *axes, stages = self.expected(which)
        found = {(axis, self._sizes[axis][k]) for axis in axes for k in stages}
        sizes, array = dict(found), arrays.regular(value)
        if array is None or len(found) > len(sizes):
            return value
        if which == Input.G and array.shape[-2:-1] == (sizes["next nx"],):
            # Whole matrices are neither split into columns nor joined, as in a spec.
            if array.shape[:-2] in ((), (self.N,)):
                return value
            if array.shape[:-2] == (1,):
                return array[0]
        if which == Input.W_add and array.shape == (self.N, sizes["nw"]):
            return np.array([np.diag(row) for row in array])  # even if it is square
        per_stage = () if which == Input.P0 else ("N",)
        count = self.N + (which == Input.Sigma)
        full = readings.reshaped(array, (*per_stage, *axes), sizes | {"N": count})
        if which == Input.W_add and full is not None:
            return np.broadcast_to(full, (self.N, *full.shape[-2:]))
        return value if full is None else full

    def check(
        self, expected: Expected, value: Any, given: Shape | None, hint: str = "", nd: int = 0
    ) -> None:
        """`value` is converted already; `given` is the shape that it came in, if that is known."""
        name, *axes, stages = expected
        sizes = self._sizes | {"nd": [nd] * self.N}
        shapes = {k: tuple(sizes[axis][k] for axis in axes) for k in stages}
        stagewise, varies = arrays.is_stagewise(value), len(set(shapes.values())) > 1
        matrices = per_stage(name, value, self.N) if stagewise else [value] * (self.N + 1)
        for k, shape in shapes.items():
            if matrices[k].shape == shape:
                continue
            found = matrices[k].shape if given is None else given[1:] if stagewise else given
            if stagewise and given:
                hint = f"; all stages together have shape {given}{hint}"
            elif varies and not stagewise:
                hint = "; give one per stage"
            elif len(found) == 1 and found[0] == shape[0] * shape[1]:
                hint = "; a flattened matrix must be reshaped"
            elif axes[0] == axes[1]:
                hint += readings.scalar_hint(name.split()[-1], given)
            where = f" at stage {k}" if stagewise or varies else ""
            symbols = ", ".join(axis.removeprefix("next ") for axis in axes)
            diagonal = f" or be a diagonal of {shape[0]}" if axes[0] == axes[1] else ""
            raise ValueError(
                f"{name}{where} must have shape ({symbols}) = {shape}{diagonal}, not {found}{hint}"
            )
