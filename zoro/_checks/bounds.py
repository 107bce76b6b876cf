"""The bounds that a check counts."""

from typing import NamedTuple

import numpy as np

from .._spec import Array
from .._tube import Snapshot

_INFINITE = 1e10


class Bound(NamedTuple):
    """One side of one constraint at one stage.

    `at` counts among the stage's constraints, and `position` within `field`. `row` is the number
    of the tube's row if this side is tightened, or else None.
    """

    stage: int
    at: int
    side: int
    field: str
    position: int
    row: int | None

    @property
    def name(self) -> str:
        return f"{self.field}[{self.position}]"

    @property
    def inward(self) -> int:
        """The sign that makes value - bound positive on the allowed side."""
        return 1 - 2 * self.side


def is_limit(nominal: Array) -> Array:
    """Which entries of (2, constraints, ...) are finite bounds and no half of an equality."""
    return (np.abs(nominal) < _INFINITE) & (nominal[0] != nominal[1])


def every_side(snapshot: Snapshot, k: int) -> list[Bound]:
    """Both sides of all constraints of stage k, but for the initial state's."""
    rows, d = snapshot.fitted.rows, snapshot.fitted.dims[k]
    tightened = {
        (rows.rows[number].at, side): number
        for number in range(rows.first[k], rows.first[k + 1])
        for side, _ in rows.rows[number].fields()
    }
    return [
        Bound(k, at, side, "lu"[side] + kind, position, tightened.get((at, side)))
        for kind in ("bu", "bx", "g", "h", "phi")
        if k or kind != "bx"
        for position, at in enumerate(d.span(kind))
        for side in (0, 1)
    ]


def _is_left_alone(snapshot: Snapshot, bound: Bound) -> bool:
    """Whether "all" has passed over this side, because the constraint cannot pass it."""
    if bound.row is None or snapshot.fitted.rows.rows[bound.row].is_named(bound.side):
        return False
    nominal = snapshot.stages[bound.stage].nominal[bound.side, bound.at]
    return bool(bound.inward * (snapshot.ranges[bound.row, bound.side] - nominal) >= 0)


def limits(snapshot: Snapshot, k: int) -> list[Bound]:
    """The sides of stage k that bound anything."""
    counts = is_limit(snapshot.stages[k].nominal)
    sides = [bound for bound in every_side(snapshot, k) if counts[bound.side, bound.at]]
    return [bound for bound in sides if not _is_left_alone(snapshot, bound)]
