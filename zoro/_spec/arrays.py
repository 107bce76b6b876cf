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
Shape: TypeAlias = tuple[int, ...]


def is_symbolic(value: object) -> bool:
    """Whether it is a CasADi expression, or a sequence with one in it."""
    if isinstance(value, list | tuple):
        return any(is_symbolic(item) for item in value)
    return type(value).__module__.startswith("casadi") and type(value).__name__ in ("SX", "MX")


def _dense(value: Any) -> Any:
    if isinstance(value, list | tuple):
        items = [_dense(item) for item in value]
        if all(isinstance(item, numbers.Number) for item in items):
            return items
        # Beside a number a 1 x 1 matrix is a number too, and beside a vector a column is a vector.
        return items if len(set(map(np.ndim, items))) == 1 else list(map(np.squeeze, items))
    if hasattr(value, "toarray"):  # casadi.DM and SciPy's sparse matrices
        return value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    return value


def shape_of(value: Any) -> Shape | None:
    """None for an expression, and for stages whose shapes differ."""
    if isinstance(value, list | tuple):
        shapes = {shape_of(item) for item in value}
        inner = shapes.pop() if len(shapes) == 1 else None
        return None if inner is None else (len(value), *inner)
    if isinstance(value, numbers.Number):
        return ()
    shape = getattr(value, "shape", None)
    return shape if isinstance(shape, tuple) and not is_symbolic(value) else None


def numeric(name: str, value: object) -> Array:
    """A new, C-ordered array of doubles."""
    if is_symbolic(value):
        raise TypeError(
            f"{name} must be numeric here; only a spec's G, W, y and V take expressions"
        )
    try:
        array = np.asarray(_dense(value))
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths") from error
    exact = array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat)
    if array.dtype.kind not in "fiub" and not exact:
        found = "complex numbers" if array.dtype.kind == "c" else type(value).__name__
        raise TypeError(f"{name} must hold real numbers, not {found}")
    return np.array(array, dtype=np.float64, order="C")


def regular(value: object) -> Array | None:
    """As `numeric`, but None for whatever is not one block of numbers."""
    try:
        return numeric("", value)
    except (TypeError, ValueError):
        return None


def is_zero(array: Array) -> bool:
    """Whether it is a plain 0, which stands for zeros of any shape."""
    return array.ndim == 0 and array.item() == 0


def finite(name: str, value: object) -> Array:
    array = numeric(name, value)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array


def vector(name: str, value: object, size: int | None = None) -> Array:
    """A finite 1-D array. Rows, columns and scalars count."""
    array = finite(name, value)
    if size and is_zero(array):
        return np.zeros(size)
    if array.squeeze().ndim > 1:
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


def _one_number(value: object) -> Any:
    """The number that it is, or that an array of one entry holds."""
    dense = None if isinstance(value, list | tuple) else _dense(value)
    if isinstance(dense, np.ndarray | np.generic) and dense.size == 1:
        dense = dense.item()
    return dense if isinstance(dense, numbers.Real) else None


def count(name: str, value: object, least: int) -> int:
    """A whole number of any type, such as 1e4."""
    number = _one_number(value)
    if number is None or isinstance(number, bool) or number % 1 != 0:
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(number)


def flag(name: str, value: object) -> bool:
    """True or False, or 1 or 0."""
    if (number := _one_number(value)) not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(number)


def covariance(name: str, value: object) -> Array:
    """A symmetric, positive semidefinite matrix, from one or from its diagonal."""
    array, detail = numeric(name, value), ""
    if array.ndim < 2 or (array.ndim == 2 and 1 in array.shape):
        detail = f"; with shape {array.shape} it is read as a diagonal" if array.size > 1 else ""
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
        raise ValueError(f"{name} {COMPLAINTS[status]}{detail}")
    return array


def matrix(name: str, value: object) -> Array:
    """A finite 2-D array. A 1-D G is a column, and anything else that is 1-D a row."""
    array = finite(name, value)
    if array.ndim > 2:
        raise ValueError(f"{name} must be a matrix, not of shape {array.shape}")
    if array.ndim < 2:
        return array.reshape((-1, 1) if name.startswith("G") else (1, -1))
    return array


def _stages(name: str, value: Any, symmetric: bool) -> list[Any] | None:
    """The value's items, if they are one per stage."""
    if isinstance(value, list | tuple):
        shapes = {numeric(f"{name} at stage {k}", item).shape for k, item in enumerate(value)}
        if len(shapes) > 1 and (name in ("W", "W_add", "Qc") or all(len(s) == 2 for s in shapes)):
            return list(value)
    array = numeric(name, value)
    # An array that can be neither a covariance nor its diagonal has a diagonal in each row.
    oblong = array.ndim == 2 and 1 not in array.shape and len(set(array.shape)) == 2
    diagonals = symmetric and oblong
    if name == "W_add" and array.ndim == 2:  # there a square has too, unless it cannot
        diagonals = len(set(array.shape)) == 2 or not np.any(array < 0)
    return list(array) if array.ndim == 3 or diagonals else None


def matrices(name: str, value: object, symmetric: bool) -> Matrices:
    """One matrix or one per stage, checked and read-only."""
    convert = covariance if symmetric else matrix
    stages = _stages(name, value, symmetric)
    if stages is None:
        return frozen(convert(name, value))
    items = [convert(f"{name} at stage {k}", item) for k, item in enumerate(stages)]
    if len({item.shape for item in items}) == 1:
        return frozen(np.stack(items))
    return tuple(frozen(item) for item in items)


def joined(value: Any) -> Any:
    """A list of scalar expressions and numbers, or of rows of them, as one matrix; or else None."""
    import casadi

    rows = [item if isinstance(item, list | tuple) else [item] for item in value]
    entries = [entry for row in rows for entry in row]
    shapes = {entry.shape if hasattr(entry, "is_scalar") else shape_of(entry) for entry in entries}
    kinds = {type(entry) for entry in entries if is_symbolic(entry)}
    if shapes <= {(), (1,), (1, 1)} and len(kinds) == len(set(map(len, rows))) == 1:
        return casadi.blockcat([list(row) for row in rows])
    return None


def matrices_or_expressions(name: str, value: Any, symmetric: bool) -> Any:
    """As `matrices`, but each may also be a CasADi expression."""
    if not is_symbolic(value):
        return matrices(name, value, symmetric)

    import casadi

    if isinstance(value, list | tuple) and any(
        isinstance(item, list | tuple) and is_symbolic(item) for item in value
    ):
        if (value := joined(value)) is None:
            raise TypeError(
                f"{name} must be one CasADi matrix, or one per stage; see casadi.blockcat"
            )
    elif isinstance(value, list | tuple):
        converted = {id(item): matrices_or_expressions(name, item, symmetric) for item in value}
        return tuple(converted[id(item)] for item in value)  # repeats stay identical
    if symmetric and value.is_vector():
        return casadi.diag(value)
    if symmetric and not value.is_square():
        raise ValueError(
            f"{name} must be a square matrix or a diagonal, not of shape {value.shape}"
        )
    return type(value)(value)


def same_expressions(value: Any, other: Any) -> bool:
    """Whether two results of `matrices_or_expressions` are the same."""
    if value is other:
        return True
    if isinstance(value, tuple) and isinstance(other, tuple):
        return len(value) == len(other) and all(map(same_expressions, value, other))
    if type(value) is not type(other) or value.shape != other.shape:
        return False
    if not is_symbolic(value):
        return np.array_equal(value, other)

    import casadi

    return casadi.is_equal(value, other, 2)


def sizes(value: Any, axis: int) -> set[int]:
    """The lengths that one matrix, or one per stage, have along an axis. None has none."""
    if value is None:
        return set()
    return {matrix.shape[axis] for matrix in (value if is_stagewise(value) else [value])}


def is_stagewise(value: object) -> bool:
    return isinstance(value, tuple) or getattr(value, "ndim", 2) == 3


def frozen(array: Array) -> Array:
    """A view of immutable bytes, which cannot be made writable again."""
    return np.frombuffer(array.tobytes(), dtype=np.float64).reshape(array.shape)


def stacked(items: list[Array]) -> Any:
    """One array if all have the same shape, else the list."""
    return np.stack(items) if len({item.shape for item in items}) == 1 else items
