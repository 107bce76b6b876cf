"""A base for values that are checked once and then never change."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import Self

from . import arrays, readings
from .arrays import Shape
from .readings import Axes, Sizes


def _copied(value: Any) -> Any:
    """A copy as one array or expression in the user's own shape; None if it is no such thing."""
    if not arrays.is_symbolic(value):
        return None if (array := arrays.regular(value)) is None else arrays.frozen(array)
    return arrays.joined(value) if isinstance(value, list | tuple) else type(value)(value)


class Matrix(NamedTuple):
    """An argument as its constructor read it and as the user gave it, and its axes."""

    stored: Any
    given: Any
    axes: Axes


class Frozen:
    """Subclasses store their constructor's arguments under the same names, through `_freeze`."""

    def _freeze(self, **fields: object) -> None:
        vars(self).update(fields)

    def _remember(self, **arguments: object) -> None:
        """Only a problem can settle what some shapes mean, and messages name what was given."""
        self._freeze(_given={name: _copied(value) for name, value in arguments.items()})

    def __setattr__(self, name: str, value: object) -> None:
        change = f"{name}=..." if name in self._arguments() else "..."
        raise AttributeError(
            f"{type(self).__name__} is immutable; `replace({change})` makes a changed copy"
        )

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _arguments(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            return {k: plain(v) for k, v in value.items()} if isinstance(value, Mapping) else value

        return {name: plain(value) for name, value in vars(self).items() if name[0] != "_"}

    def _original_arguments(self) -> dict[str, Any]:
        given = vars(self).get("_given", {})
        return self._arguments() | {name: as_given(self, name) for name in given}

    def replace(self, **changes: object) -> Self:
        """A copy with some of the constructor's arguments changed."""
        return type(self)(**(self._original_arguments() | changes))

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._original_arguments()), ()

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            return (
                f"<{'x'.join(map(str, value.shape))}>" if hasattr(value, "shape") else repr(value)
            )

        fields = [
            f"{name}={v!r}" if isinstance(v, Frozen) else f"{name}={brief(v)}"
            for name, v in self._arguments().items()
            if v is not None
        ]
        return f"{type(self).__name__}({', '.join(fields)})"


def as_given(owner: Frozen, name: str) -> Any:
    """An argument in the user's own shape if it is one array, and otherwise as it is stored."""
    given = vars(owner).get("_given", {}).get(name)
    return given if isinstance(given, np.ndarray) else vars(owner)[name]


def given_shape(owner: Frozen, name: str) -> Shape | None:
    """The shape in which the constructor got an argument, if it had just one."""
    return arrays.shape_of(vars(owner).get("_given", {}).get(name))


def matrices_of(owner: Frozen, **axes: Axes) -> dict[str, Matrix]:
    """Those of the owner's arguments that are given, and are matrices."""
    stored, given = vars(owner), vars(owner)["_given"]
    return {
        name: Matrix(stored[name], given[name], axes[name])
        for name in axes
        if not isinstance(stored[name], Frozen | None)
    }


def _agree_as_stored(matrices: Iterable[Matrix], sizes: Sizes) -> bool:
    found = {*sizes.items()}.union(*(readings.sizes_of(m.stored, m.axes) for m in matrices))
    return len(found) == len(dict(found))


def _overrules(matrix: Matrix, solution: Sizes, sizes: Sizes) -> bool:
    """Whether it would split a matrix that fits the state as it is. The fault is then another's:
    with G = eye(3) and W = 0.1, the user does not mean one column of G for each of three stages."""
    if "nx" not in matrix.axes or matrix.given.shape == ():
        return False
    known = {axis: size for axis, size in sizes.items() if axis != "nw"}
    fits_the_state = _agree_as_stored([matrix], {**known, "nx": solution["nx"]})
    return fits_the_state and not _agree_as_stored([matrix], solution)


def _solutions(matrices: Iterable[Matrix], sizes: Sizes) -> list[Sizes]:
    readable = []
    for matrix in matrices:
        if matrix.given is not None:
            readable.append(matrix)
        elif _agree_as_stored([matrix], sizes):
            sizes = {**sizes, **dict(readings.sizes_of(matrix.stored, matrix.axes))}
        else:
            return []
    found = readings.solutions([(m.given, m.axes) for m in readable], sizes)
    return [s for s in found if not any(_overrules(m, s, sizes) for m in readable)]


def can_agree(matrices: Mapping[str, Matrix], **sizes: int) -> bool:
    """Whether there is a problem that they all fit."""
    return bool(_solutions(matrices.values(), sizes))


def refitted(matrices: Mapping[str, Matrix], sizes: Sizes) -> dict[str, Any]:
    """The matrices that fit these sizes only when they are reshaped, in their full shape.

    What fits in no way is left out, and so meets the usual check of its shape.
    """
    coupled = {name: m for name, m in matrices.items() if not sizes.keys() >= set(m.axes)}
    changes = {}
    for group in [coupled, *({n: m} for n, m in matrices.items() if n not in coupled)]:
        if _agree_as_stored(group.values(), sizes):
            continue
        found = _solutions(group.values(), sizes)
        if len(found) > 1:
            first, second = (
                " and ".join(f"{a} = {n}" for a, n in choice.items() if a not in sizes)
                for choice in (found[0], found[-1])
            )
            raise ValueError(
                f"The shapes of {' and '.join(group)} can be read with {first} or with {second}. "
                "Give whole matrices, and N of them for one per stage."
            )
        for name, matrix in group.items():
            if found and not _agree_as_stored([matrix], found[0]):
                changes[name] = readings.reshaped(matrix.given, matrix.axes, found[0])
    return changes
