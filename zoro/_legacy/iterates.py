"""Today's classes for a solver's iterate, for releases that lack them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from .._spec import Array

FIELDS = ("x", "u", "z", "sl", "su", "pi", "lam")


@dataclasses.dataclass
class AcadosOcpFlattenedIterate:
    """An iterate, with each field's stages joined in one vector."""

    x: Array
    u: Array
    z: Array
    sl: Array
    su: Array
    pi: Array
    lam: Array

    def _paired(self, other: Any, operation: Callable[[Array, Array], Any]) -> list[Any]:
        return [operation(getattr(self, field), getattr(other, field)) for field in FIELDS]

    def allclose(self, other: Any, rtol: float = 1e-5, atol: float = 1e-6) -> bool:
        return all(self._paired(other, lambda a, b: np.allclose(a, b, rtol, atol)))

    def __add__(self, other: Any) -> "AcadosOcpFlattenedIterate":
        return AcadosOcpFlattenedIterate(*self._paired(other, np.add))

    def __sub__(self, other: Any) -> "AcadosOcpFlattenedIterate":
        return AcadosOcpFlattenedIterate(*self._paired(other, np.subtract))

    def inf_norm(self) -> float:
        return float(np.max([np.abs(getattr(self, field)).max(initial=0) for field in FIELDS]))


@dataclasses.dataclass
class AcadosOcpIterate:
    """An iterate, with one vector per stage in each field. `x_traj` is another name for `x`."""

    x: list[Array]
    u: list[Array]
    z: list[Array]
    sl: list[Array]
    su: list[Array]
    pi: list[Array]
    lam: list[Array]

    def __getattr__(self, name: str) -> Any:
        if name.removesuffix("_traj") not in vars(self):
            raise AttributeError(f"AcadosOcpIterate has no attribute {name!r}")
        return vars(self)[name.removesuffix("_traj")]

    def flatten(self) -> AcadosOcpFlattenedIterate:
        return AcadosOcpFlattenedIterate(*(np.hstack([[], *getattr(self, f)]) for f in FIELDS))

    def allclose(self, other: Any, rtol: float = 1e-5, atol: float = 1e-8) -> bool:
        return self.flatten().allclose(other.flatten(), rtol, atol)
