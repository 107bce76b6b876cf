"""Checks `tighten` and all that is given by its keys, as far as can be done without a solver."""

import difflib
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any, Literal, TypeAlias

import numpy as np

from . import arrays

FIELDS = tuple(side + kind for kind in ("bx", "bu", "g", "h", "phi") for side in "lu")
KEYS = tuple(
    field + suffix
    for suffix in ("", "_e", "_0")
    for field in FIELDS
    if not (suffix == "_e" and field.endswith("bu"))
)

# What tighten="all" stands for. The controls' keys cover the first stage too.
_EVERYTHING: "Tighten" = {key: "all" for key in KEYS if key[1:] not in ("bx_0", "bu_0")}

Positions: TypeAlias = Literal["all"] | tuple[int, ...]
Tighten: TypeAlias = Mapping[str, Positions | Mapping[int, Positions]]
Factors: TypeAlias = float | Mapping[str, float | arrays.Array]  # gamma or tau
Amounts: TypeAlias = float | Mapping[str, float | arrays.Array | Mapping[int, float | arrays.Array]]


def unknown(what: str, name: object, known: Collection[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one."""
    near = difflib.get_close_matches(str(name).lower(), known, n=1)
    hint = f"Did you mean {near[0]!r}?" if near else f"Use one of: {', '.join(known)}."
    return ValueError(f"{what} {name!r} is unknown. {hint}")


def _positions(name: str, value: Any) -> Positions:
    if isinstance(value, str):
        if value != "all":
            raise ValueError(f"{name} must be 'all' or positions, not {value!r}")
        return "all"
    value = sorted(value) if isinstance(value, set | frozenset) else value
    array = arrays.vector(name, value)
    items = value if isinstance(value, list | tuple) else [value]
    if array.size and any(np.asarray(item).dtype == bool for item in items):
        raise TypeError(f"{name} must be positions, not a mask of booleans")
    if np.any(array != np.round(array)):
        raise ValueError(f"{name} must be whole numbers, not {array.tolist()}")
    positions = tuple(int(item) for item in array)
    if min(positions, default=0) < 0:
        raise ValueError(f"{name} has position {min(positions)}, which is out of range")
    if len(set(positions)) < len(positions):
        raise ValueError(f"{name} has a repeated position: {list(positions)}")
    return positions


def by_key(tighten: Tighten | Literal["all"]) -> Tighten:
    return _EVERYTHING if isinstance(tighten, str) else tighten


def _by_stage(
    name: str, stages: Mapping[Any, Any], check: Callable[[str, Any], Any]
) -> Mapping[int, Any]:
    return MappingProxyType(
        {
            arrays.count(f"A stage of {name}", k, 0): check(f"{name} at stage {k}", value)
            for k, value in stages.items()
        }
    )


def check_tighten(tighten: object, what: str = "tighten") -> Tighten | Literal["all"]:
    """`what` names the argument, for others that take the same keys and positions."""
    if isinstance(tighten, str):
        if tighten != "all":
            raise ValueError(f"{what} must be 'all' or map bound names to positions: {tighten!r}")
        return "all"
    if not isinstance(tighten, Mapping):
        kind = type(tighten).__name__
        raise TypeError(f"{what} must be 'all' or map bound names to positions, not {kind}")
    checked: dict[str, Positions | Mapping[int, Positions]] = {}
    for key, value in tighten.items():
        name = f"{what}[{key!r}]"
        if key in ("lbu_e", "ubu_e"):
            raise ValueError(f"{name}: the last stage has no controls")
        if key not in KEYS:
            raise unknown(f"{what}'s key", key, KEYS)
        if isinstance(value, Mapping):
            checked[key] = _by_stage(name, value, _positions)
        else:
            checked[key] = _positions(name, value)
        if key in ("lbx_0", "ubx_0") and checked[key] not in ("all", ()):
            raise ValueError(f"{name}: the initial state is never tightened or relaxed")
    return MappingProxyType(checked)


def _by_row(name: str, value: object) -> float | arrays.Array:
    values = arrays.vector(name, value)
    if np.any(values < 0):
        raise ValueError(f"{name} must not be negative")
    return values.item() if values.size == 1 else arrays.frozen(values)


def factors(name: str, value: object) -> Factors:
    """One number, or by key one number or one per row. None is negative."""
    if not isinstance(value, Mapping):
        return arrays.amount(name, value)
    return MappingProxyType({k: _by_row(f"{name}[{k!r}]", item) for k, item in value.items()})


def check_factors(name: str, value: object, tighten: Tighten | Literal["all"]) -> Factors:
    """As `factors`, for the keys of `tighten`. Only a problem can tell which keys "all" needs."""
    checked, keys = factors(name, value), by_key(tighten)
    if not isinstance(checked, Mapping):
        return checked
    for key, values in checked.items():
        if key not in keys:
            raise unknown(f"Among the keys of tighten, {name}'s key", key, list(keys))
        if isinstance(rows := keys[key], tuple) and np.size(values) not in (1, len(rows)):
            raise ValueError(
                f"{name}[{key!r}] must be one number or {len(rows)}, not {np.size(values)}"
            )
    missing = [key for key, rows in keys.items() if rows and key not in checked]
    if missing and tighten != "all":
        raise ValueError(f"{name} has no value for {', '.join(missing)}")
    return checked


def check_amounts(name: str, value: object, tighten: Tighten | Literal["all"]) -> Amounts:
    """Like gamma; but a key may be left out, or map stages to its numbers."""
    if not isinstance(value, Mapping):
        return arrays.amount(name, value)
    checked: dict[str, Any] = {}
    for key, item in value.items():
        if key not in (keys := by_key(tighten)):
            raise unknown(f"Among the keys of tighten, {name}'s key", key, list(keys))
        label, rows = f"{name}[{key!r}]", keys[key]
        if isinstance(item, Mapping):
            checked[key] = _by_stage(label, item, _by_row)
        else:
            checked[key] = _by_row(label, item)
            if isinstance(rows, tuple) and (size := np.size(checked[key])) not in (1, len(rows)):
                raise ValueError(f"{label} must be one number or {len(rows)}, not {size}")
    return MappingProxyType(checked)
