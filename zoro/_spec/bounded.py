"""Model parameters that are known to lie in a range."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import UnsupportedError
from . import arrays
from .arrays import Array
from .parameters import Parameters, Which, check_which

MOST_RANGES = 6


class BoundedParameters(Parameters):
    """Entries of `model.p` that are constant, and within a distance of the values in the solver.

    Each update rolls out the nonlinear model under the tube's feedback at every corner of the
    range, where each parameter is at one of its two ends. Each side's backoff gains the largest
    deviation from the plan towards that side, which gamma does not scale. The worst case need not
    lie at a corner, so `validate` and `study` try the inside of the range too.

    Args:
        which: CasADi symbols from `model.p`, their names, or their positions in it.
        half_widths: The distances in the parameters' own units and in the same order, (np,). At
            most six in one spec may be above zero, since each doubles the corners.

    Example:
        ```python
        mass = zoro.BoundedParameters("mass", half_widths=[0.2])
        spec = spec.replace(parameters=mass)  # for a model with a parameter of this name
        ```
    """

    __module__ = "zoro"

    half_widths: Array

    def __init__(self, which: Which, half_widths: ArrayLike) -> None:
        items, widths = check_which(which), arrays.vector("half_widths", half_widths)
        if not widths.size:
            raise ValueError("half_widths is empty; it needs an entry for each parameter")
        if (widths < 0).any():
            raise ValueError(f"half_widths must not be negative, but is {widths}")
        self._freeze(which=items, half_widths=arrays.frozen(widths))
        _check_count(widths)


def _check_count(half_widths: Array) -> None:
    if (count := np.count_nonzero(half_widths)) > MOST_RANGES:
        raise UnsupportedError(
            f"BoundedParameters has {count} half_widths above zero, which make 2**{count} corners. "
            f"At most {MOST_RANGES} are supported: keep those that matter most, and state the "
            "others as UncertainParameters with constant=True."
        )


class Ranges:
    """The entries of all of a spec's `BoundedParameters`, one group after the other.

    Attributes:
        groups: The `BoundedParameters`.
        half_widths: Of all entries.
        corners: (corners, entries): their offsets from the solver's values, in the core's order.
    """

    def __init__(self, groups: list[BoundedParameters]) -> None:
        self.groups = groups
        self.half_widths = np.array([width for group in groups for width in group.half_widths])
        _check_count(self.half_widths)
        ends = [(-width, width) if width else (0.0,) for width in self.half_widths]
        self.corners: Array = np.array(list(itertools.product(*ends)))

    def __bool__(self) -> bool:
        return bool(self.groups)

    def _names(self) -> list[str]:
        names: list[str] = []
        for group in self.groups:
            count = len(group.half_widths)
            own = [name for item in group.which for name in _names_of(item)]
            whole = ", ".join(own) if len(own) == 1 else f"({', '.join(own)})"
            names += own if len(own) == count else [f"{whole}[{i}]" for i in range(count)]
        return names

    def describe(self, offsets: Array) -> str:
        """A point of the range, such as "(mass + 0.2, p[3] - 1)"."""
        pairs = zip(self._names(), offsets, strict=True)
        terms = (f"{name} {'-' if by < 0 else '+'} {abs(by):.4g}" for name, by in pairs)
        return f"({', '.join(terms)})"


def _names_of(item: Any) -> list[str]:
    if isinstance(item, int):
        return [f"p[{item}]"]
    return [item] if isinstance(item, str) else [str(item[i]) for i in range(item.numel())]
