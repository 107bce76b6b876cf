"""Turns `tighten` into the core's rows, for given dimensions."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from .._errors import warn
from .arrays import Array
from .tighten import Amounts, Factors, Positions, Tighten, by_key

KINDS = ("bu", "bx", "g", "h", "phi")
# How far a side's bit is shifted to say "not on an equality, nor where it cannot be passed".
_UNLESS_IDLE = 2


class Dims(NamedTuple):
    """One stage's sizes. `nh` counts the nonlinear constraints, which are `phi` ones or not."""

    nx: int
    nu: int
    nz: int
    nbu: int
    nbx: int
    ng: int
    nh: int
    phi: bool

    def span(self, kind: str) -> range:
        """Where a kind of constraint lies among the stage's bounds."""
        counts = [self.nbu, self.nbx, self.ng, 0 if self.phi else self.nh, self.nh * self.phi]
        start = sum(counts[: KINDS.index(kind)])
        return range(start, start + counts[KINDS.index(kind)])


class Row(NamedTuple):
    """A tightened constraint: `position` counts within its kind, `at` within its stage."""

    stage: int
    at: int
    kind: str
    position: int
    sides: int

    def fields(self) -> Iterator[tuple[int, str]]:
        """Each tightened side, with the name of its bound vector."""
        return ((side, "lu"[side] + self.kind) for side in (0, 1) if self.sides & 1 << side)

    def is_named(self, side: int) -> bool:
        """Whether this side was asked for by its position, and not by "all"."""
        return bool(self.sides & 1 << side and not self.sides & 1 << side + _UNLESS_IDLE)

    def __str__(self) -> str:
        return " and ".join(f"{field}[{self.position}]" for _, field in self.fields())


def _stages(key: str, tighten: Tighten, N: int, what: str) -> Iterator[tuple[int, Positions]]:
    if key.endswith(("_0", "_e")):
        covered = range(0, 1) if key.endswith("_0") else range(N, N + 1)
    else:
        covered = range(0 if key.endswith("bu") and f"{key}_0" not in tighten else 1, N)
    value = tighten[key]
    for stage, positions in (
        value.items() if isinstance(value, Mapping) else ((k, value) for k in covered)
    ):
        if stage not in covered:
            limits = f"{covered.start} to {covered.stop - 1}"
            raise ValueError(f"{what}[{key!r}] covers stages {limits}, not stage {stage}")
        if key[1:] != "bx_0":
            yield stage, positions


class Rows:
    """The rows in the core's order, and which key of `tighten` asked for each side."""

    def __init__(
        self, wanted: Tighten | Literal["all"], dims: list[Dims], what: str = "tighten"
    ) -> None:
        tighten, self._everything = by_key(wanted), wanted == "all"
        found: dict[tuple[int, int], Row] = {}
        # Per key and stage: the side, and the rows in the order that gamma follows.
        self._asked: list[tuple[str, int, list[tuple[int, int]]]] = []
        for key in tighten:
            side, kind = "lu".index(key[0]), key[1:].split("_")[0]
            for stage, positions in _stages(key, tighten, len(dims) - 1, what):
                span, bits = dims[stage].span(kind), 1 << side
                if isinstance(positions, str):
                    positions, bits = tuple(range(len(span))), bits | bits << _UNLESS_IDLE
                for position in positions:
                    if position >= len(span):
                        raise ValueError(
                            f"{what}[{key!r}] has position {position}, which is out of range: "
                            f"{key[0]}{kind} has {len(span)} entries at stage {stage}"
                        )
                    place = (stage, span[position])
                    sides = bits | (found[place].sides if place in found else 0)
                    found[place] = Row(*place, kind, position, sides)
                if positions:
                    self._asked.append((key, side, [(stage, span[i]) for i in positions]))
        self.rows = sorted(found.values())
        self._number = {(row.stage, row.at): i for i, row in enumerate(self.rows)}
        self.first = np.searchsorted([row.stage for row in self.rows], range(len(dims) + 1))
        if not self._everything:
            self._warn_of_idle_keys(tighten, dims, what)
        elif not self.rows:
            warn(f"{what}='all' finds no inequality")

    def _warn_of_idle_keys(self, tighten: Tighten, dims: list[Dims], what: str) -> None:
        """An "all" that finds nothing is fine in a shared spec, unless it looks like a mix-up."""
        used = {key for key, _, _ in self._asked}
        for key in tighten.keys() - used:
            other = key.replace("phi", "h") if "phi" in key else key.replace("h", "phi")
            stages = [k for k, _ in _stages(key, tighten, len(dims) - 1, what)]
            mistaken = other not in tighten and any(dims[k].nh for k in stages)
            if tighten[key] == "all" and (mistaken or not used):
                hint = f"; the nonlinear constraints are under {other!r}" if mistaken else ""
                warn(f"{what}[{key!r}] matches no constraint{hint}")

    def factors(self, name: str, value: Factors, warns: bool = True) -> Array:
        """(2, rows): gamma or tau of each lower and upper side."""
        if not isinstance(value, Mapping):
            return np.full((2, len(self.rows)), value)
        factors, idle = np.zeros((2, len(self.rows))), set(value)
        for asked, side, places in self._asked:
            # Under "all", the first and the last stage follow the path unless they have a value.
            key = asked if asked in value else asked.split("_")[0]
            if key not in value:
                missing = dict.fromkeys(
                    k for k, _, _ in self._asked if not {k, k.split("_")[0]} & value.keys()
                )
                raise ValueError(f"{name} has no value for {', '.join(missing)}")
            if np.size(value[key]) not in (1, len(places)):
                raise ValueError(
                    f"{name}[{key!r}] must be one number or {len(places)} at stage {places[0][0]}, "
                    f"not {np.size(value[key])}"
                )
            factors[side, [self._number[place] for place in places]] = value[key]
            idle.discard(key)
        if idle and self._everything and warns:
            warn(f"{name}[{min(idle)!r}] matches no constraint")
        return factors

    def amounts(self, name: str, value: Amounts, given: Collection[int] = ()) -> Array:
        """(2, rows): the extra backoff of each side.

        The rows in `given` are decided by the initial state, so a backoff on them could only make
        the problem infeasible. They get one only from a key that names their stage.
        """
        amounts, used = np.zeros((2, len(self.rows))), set[tuple[str, int]]()
        keys: Any = value if isinstance(value, Mapping) else {}
        for asked, side, places in self._asked:
            stage, rows = places[0][0], [self._number[place] for place in places]
            key = asked.split("_")[0] if self._everything and asked not in keys else asked
            item = keys.get(key) if isinstance(value, Mapping) else value
            if isinstance(item, Mapping):
                item = item.get(stage) if key == asked else None
            if item is None:
                continue
            if np.size(item) not in (1, len(rows)):
                raise ValueError(
                    f"{name}[{key!r}] must be one number or {len(rows)} at stage {stage}, "
                    f"not {np.size(item)}"
                )
            amounts[side, rows] = item
            if asked not in keys:
                amounts[side, [row for row in rows if row in given]] = 0
            used.add((key, stage))
        for key, item in keys.items():
            if isinstance(item, Mapping):
                if idle := [stage for stage in item if (key, stage) not in used]:
                    raise ValueError(
                        f"{name}[{key!r}] has stage {idle[0]}, where that key tightens nothing"
                    )
            elif all(key != other for other, _ in used):
                warn(f"{name}[{key!r}] matches no constraint")
        return amounts

    def keyed(self, values: Array) -> dict[str, dict[int, Array]]:
        """The inverse of `amounts`: values of shape (2, rows), by key and stage."""
        found: dict[str, dict[int, Array]] = {}
        for key, side, places in self._asked:
            rows = [self._number[place] for place in places]
            found.setdefault(key, {})[places[0][0]] = values[side, rows]
        return found
