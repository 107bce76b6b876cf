"""Turns what users pass for a matrix into checked arrays."""

import numbers
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._errors import UnsupportedError
from .._native import COMPLAINTS, core

Array: TypeAlias = NDArray[np.float64]
# One matrix (2-D), one per stage (3-D), or one per stage with shapes that differ (a tuple).
Matrices: TypeAlias = Array | tuple[Array, ...]


def is_symbolic(value: object) -> bool:
    """Whether it is a CasADi expression, or a sequence with one in it."""
    if isinstance(value, list | tuple):
        return any(is_symbolic(item) for item in value)
    return type(value).__module__.startswith("casadi") and type(value).__name__ in ("SX", "MX")


def _dense(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_dense(item) for item in value]
    if hasattr(value, "toarray"):  # casadi.DM and SciPy's sparse matrices
        return value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return value


def numeric(name: str, value: object) -> Array:
    """A new, C-ordered array of doubles."""
    if is_symbolic(value):
        raise TypeError(f"{name} must be numeric here; only a TubeSpec's G and W take expressions")
    try:
        array = np.asarray(_dense(value))
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths") from error
    exact = array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat)
    if array.dtype.kind not in "fiub" and not exact:
        found = "complex numbers" if array.dtype.kind == "c" else type(value).__name__
        raise TypeError(f"{name} must hold real numbers, not {found}")
    return np.array(array, dtype=np.float64, order="C")


def finite(name: str, value: object) -> Array:
    array = numeric(name, value)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array


def vector(name: str, value: object, size: int | None = None) -> Array:
    """A finite 1-D array. Rows, columns and scalars count."""
    array = finite(name, value)
    if array.ndim > 2 or (array.ndim == 2 and 1 not in array.shape):
        raise ValueError(f"{name} must be a vector, not of shape {array.shape}")
    if size is not None and array.size != size:
        raise ValueError(f"{name} must have {size} entries, not {array.size}")
    return array.reshape(-1)


def amount(name: str, value: object) -> float:
    """One finite number that is not negative."""
    array = finite(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, not of shape {array.shape}")
    if array.item() < 0:
        raise ValueError(f"{name} must not be negative, but is {array.item()}")
    return array.item()


def count(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def covariance(name: str, value: object) -> Array:
    """A symmetric, positive semidefinite matrix, from one or from its diagonal."""
    array = numeric(name, value)
    if array.ndim < 2 or (array.ndim == 2 and 1 in array.shape):
        if 8 * array.size**2 > core.MAX_BYTES:
            raise UnsupportedError(f"{name} has {array.size} rows: past the workspace limit")
        array = np.diag(array.reshape(-1))
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(
            f"{name} must be a square matrix or a diagonal, not of shape {array.shape}"
        )
    if array.size and (status := core.check_covariance(array)):
        if status not in COMPLAINTS:
            raise UnsupportedError(f"{name} has {len(array)} rows: past the workspace limit")
        raise ValueError(f"{name} {COMPLAINTS[status]}")
    return array


def matrix(name: str, value: object) -> Array:
    """A finite 2-D array. A 1-D G is a column, and anything else that is 1-D a row."""
    array = finite(name, value)
    if array.ndim > 2:
        raise ValueError(f"{name} must be a matrix, not of shape {array.shape}")
    if array.ndim < 2:
        return array.reshape((-1, 1) if name.startswith("G") else (1, -1))
    return array


def _stages(name: str, value: Any) -> list[Any] | None:
    """The value's items, if they are one per stage."""
    if isinstance(value, list | tuple):
        shapes = {numeric(f"{name} at stage {k}", item).shape for k, item in enumerate(value)}
        if len(shapes) > 1 and (name in ("W", "W_add") or all(len(s) == 2 for s in shapes)):
            return list(value)
    array = numeric(name, value)
    return list(array) if array.ndim == 3 or (name == "W_add" and array.ndim == 2) else None


def matrices(name: str, value: object, symmetric: bool) -> Matrices:
    """One matrix or one per stage, checked and read-only."""
    convert = covariance if symmetric else matrix
    stages = _stages(name, value)
    if stages is None:
        if name == "W_add":
            raise ValueError("W_add must have one entry per stage: (N, nw) or (N, nw, nw)")
        return frozen(convert(name, value))
    items = [convert(f"{name} at stage {k}", item) for k, item in enumerate(stages)]
    if len({item.shape for item in items}) == 1:
        return frozen(np.stack(items))
    return tuple(frozen(item) for item in items)


def is_stagewise(value: object) -> bool:
    return isinstance(value, tuple) or getattr(value, "ndim", 2) == 3


def frozen(array: Array) -> Array:
    """A view of immutable bytes, which cannot be made writable again."""
    return np.frombuffer(array.tobytes(), dtype=np.float64).reshape(array.shape)


def stacked(items: list[Array]) -> Any:
    """One array if all have the same shape, else the list."""
    return np.stack(items) if len({item.shape for item in items}) == 1 else items
