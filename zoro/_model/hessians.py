"""The sparse Hessians of a function's rows, in the layout of a `zoro_hessians`."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.intp]

# Straight code for all entries is fastest, but can be the square of the variables times as long as
# the function's own. It may have this many operations, or this many times those of the Jacobian.
_FEW_OPERATIONS, _GROWTH = 4000, 3
# It is not even tried where differentiating would go through more operations than this.
_MOST_SWEPT = 100_000


@dataclass(frozen=True)
class Hessians:
    """`entries` is an expression in `inputs`. The tables are the members of the C structure."""

    inputs: list[Any]
    entries: Any
    tables: dict[str, Indices]
    nonlinear: NDArray[np.bool_]  # whether each variable is in any Hessian


def _operations(inputs: list[Any], value: Any) -> int:
    return int(ca.Function("count", inputs, [value], {"cse": True}).n_instructions())


def _terms(jacobian: Any, variables: Any) -> tuple[Indices, Indices, Indices, Indices]:
    """The lower triangles' nonzeros: the row, two variables, and the entry of the Jacobian."""
    row, first = (np.array(part, dtype=np.intp) for part in jacobian.sparsity().get_triplet())
    pattern = ca.jacobian_sparsity(ca.vec(jacobian.nz[:]), variables)
    slope, second = (np.array(part, dtype=np.intp) for part in pattern.get_triplet())
    lower = second <= first[slope]
    return row[slope[lower]], first[slope[lower]], second[lower], slope[lower]


def _straight(
    inputs: list[Any], jacobian: Any, variables: Any, slope: Indices, second: Indices
) -> tuple[Any, Indices] | None:
    """Each term's own expression, and where it is among those that differ. None if too long."""
    if not isinstance(jacobian, ca.SX):
        return None
    slopes = ca.vec(jacobian.nz[:])
    length = _operations(inputs, slopes)
    allowed = max(_FEW_OPERATIONS, _GROWTH * length)
    sweeps = ca.jacobian_sparsity(slopes, variables).uni_coloring().size2()
    if len(slope) > allowed or sweeps * length > _MOST_SWEPT:
        return None
    terms = ca.jacobian(slopes, variables)[(second * slopes.numel() + slope).tolist()]
    terms = ca.cse(ca.densify(terms))
    _, distinct, entry = np.unique(
        [term.element_hash() for term in ca.vertsplit(ca.vec(terms))],
        return_index=True,
        return_inverse=True,
    )
    # Hashes are addresses, and the generated text must not depend on them.
    entries = ca.vec(terms[np.sort(distinct).tolist()])
    entry = np.argsort(np.argsort(distinct))[entry]
    return (entries, entry) if _operations(inputs, entries) <= allowed else None


def _along_a_pair(value: Any, variables: Any, moved: list[int]) -> tuple[list[Any], Any]:
    """Two directions of the `moved` variables, and the second derivative along them.

    Two forward sweeps keep the code a few times as long as the value's, whatever the sizes.
    """
    kind = type(variables)
    directions = [kind.sym(name, len(moved)) for name in "vw"]
    for direction in directions:
        parts = dict(zip(moved, ca.vertsplit(direction), strict=True))
        along = ca.vertcat(*(parts.get(i, kind(1, 1)) for i in range(variables.numel())))
        value = ca.jtimes(value, variables, along)
    return directions, value


def _tables(lower: Indices) -> dict[str, Indices]:
    """From a column for each term of the lower triangles: its row, two variables, and entry."""
    row, first, second, entry = np.unique(np.hstack([lower, lower[[0, 2, 1, 3]]]), axis=1)
    variable = np.unique(first)
    lines, first_term = np.unique([row, first], axis=1, return_index=True)
    rows, first_line = np.unique(lines[0], return_index=True)
    return {
        "row": rows,
        "variable": variable,
        "first_line": np.append(first_line, lines.shape[1]),
        "line_variable": np.searchsorted(variable, lines[1]),
        "first_term": np.append(first_term, len(row)),
        "term_variable": np.searchsorted(variable, second),
        "term_entry": entry,
    }


def hessians(value: Any, point: Any, p: Any, size: int, theta: list[int | None]) -> Hessians | None:
    """In the point's first `size` entries and in theta. None if `value` is linear in them."""
    inputs, moves_p = [point, p], any(i is not None for i in theta)
    variables = ca.vertcat(point, p) if moves_p else point
    number = np.full(variables.numel(), -1)
    number[:size] = range(size)
    for n, i in enumerate(theta):
        if i is not None:
            number[point.numel() + i] = size + n

    jacobian = ca.jacobian(value, variables)
    if not jacobian.nnz():
        return None
    terms = np.array(_terms(jacobian, variables))
    row, first, second, slope = terms[:, (number[terms[1:3]] >= 0).all(axis=0)]
    if not len(row):
        return None
    if straight := _straight(inputs, jacobian, variables, slope, second):
        entries, entry = straight
        # The slope of |x| depends on x, and yet has no derivative.
        kept = ~np.array([term.is_zero() for term in ca.vertsplit(entries)])[entry]
        tables = _tables(np.array([row, number[first], number[second], entry])[:, kept])
    else:
        rows, moved = np.unique(row), np.unique([first, second])
        directions, entries = _along_a_pair(value[rows.tolist()], variables, moved.tolist())
        inputs, tables = inputs + directions, {"row": rows, "variable": number[moved]}
    if entries.is_zero():
        return None
    return Hessians(inputs, entries, tables, np.isin(range(size + len(theta)), tables["variable"]))
