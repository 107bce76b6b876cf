"""Reads an array of an unusual shape by the sizes that it must have, if that leaves one meaning.

Axes name the sizes of an input in its fullest form, such as ("N", "nw", "nw"). A user may leave out
N, give a covariance by its diagonal, and add or drop axes of length 1.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np

from . import arrays
from .arrays import Array, Shape

Axes: TypeAlias = tuple[str, ...]
Sizes: TypeAlias = Mapping[str, int]


def _one_stage(axes: Axes) -> Axes:
    return axes[1:] if axes[0] == "N" else axes


def _is_covariance(axes: Axes) -> bool:
    return len(axes) > 1 and axes[-1] == axes[-2]


def _long(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def _layout(value: Any, axes: Axes, sizes: Sizes) -> Axes | None:
    """What the value's axes stand for. A square array is one matrix sooner than N diagonals."""
    one = _one_stage(axes)
    if isinstance(value, np.ndarray) and arrays.is_zero(value):
        return one
    layouts = [one, one[:1]] if _is_covariance(axes) else [one]
    if axes[0] == "N":
        per_stage = [("N", *layout) for layout in layouts]
        listed = len(value.shape) == 3 and value.shape[0] == sizes["N"] > 1  # N rows or columns
        layouts = per_stage + layouts if listed else layouts + per_stage
    fitting = (t for t in layouts if _long(tuple(sizes[a] for a in t)) == _long(value.shape))
    return next(fitting, None)


def _reshaped_expression(value: Any, shape: Shape, per_stage: bool) -> Any:
    import casadi

    if not per_stage:
        return value if value.shape == shape else casadi.reshape(value, (*shape, 1)[:2])
    rows = casadi.vertsplit(casadi.vec(value) if value.is_vector() else value)
    return [casadi.reshape(row, (*shape[1:], 1)[:2]) for row in rows]


def reshaped(value: Any, axes: Axes, sizes: Sizes) -> Any:
    """An array or expression in its full shape, once or per stage; None if it does not fit."""
    if (layout := _layout(value, axes, sizes)) is None:
        return None
    shape = tuple(sizes[axis] for axis in layout)
    if arrays.is_symbolic(value):
        return _reshaped_expression(value, shape, layout[0] == "N")
    array = np.zeros(shape) if arrays.is_zero(value) else value.reshape(shape)
    if _is_covariance(axes) and not _is_covariance(layout):
        full = np.zeros((*shape, shape[-1]))
        np.einsum("...ii->...i", full)[...] = array
        return full
    return array


def sizes_of(value: Any, axes: Axes) -> list[tuple[str, int]]:
    """Each size that a converted input implies. A name repeats if the value is one per stage."""
    one = _one_stage(axes)
    if isinstance(value, tuple):
        return [("N", len(value)), *(pair for item in value for pair in sizes_of(item, one))]
    return list(zip(axes if len(value.shape) > len(one) else one, value.shape, strict=True))


def solutions(inputs: list[tuple[Any, Axes]], sizes: Sizes) -> Iterator[Sizes]:
    """Each choice of the sizes that are still open with which all these arrays fit."""
    unknown = sorted({axis for _, axes in inputs for axis in axes} - sizes.keys())
    lengths = sorted({1}.union(*(value.shape for value, _ in inputs)) - {0})
    for choice in itertools.product(lengths, repeat=len(unknown)):
        tried = {**sizes, **dict(zip(unknown, choice, strict=True))}
        if all(_layout(value, axes, tried) for value, axes in inputs):
            yield tried


def scalar_hint(name: str, given: Shape | None) -> str:
    """For the message on a covariance that was given as one number, where it needs more."""
    if given != ():
        return ""
    return (
        f"; one number could be the variance of each entry, {name} * np.eye(n), "
        f"or of one error that they all share, {name} * np.ones((n, n))"
    )


def covariance_of(name: str, value: object, size: int) -> Array:
    """A covariance whose size is known."""
    given = arrays.numeric(name, value)
    if (full := reshaped(given, ("n", "n"), {"n": size})) is None:
        raise ValueError(
            f"{name} must have shape ({size},) or {(size, size)}, not {given.shape}"
            + scalar_hint(name, given.shape)
        )
    return arrays.covariance(name, full)
