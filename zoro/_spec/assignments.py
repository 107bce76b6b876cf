"""Refuses assignments that look like settings but would do nothing, and names the right way."""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar

from .._native import core

_Owner = TypeVar("_Owner")
_Value = TypeVar("_Value")


def _is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("zoro", core.FastSolver.__module__)


def _calls(kind: Any) -> Iterator[tuple[str, Callable[..., object]]]:
    """Its public methods, its constructor, and the calls that it names as related."""
    for owner in reversed(kind.__mro__):
        for name in vars(owner):
            if not name.startswith("_") and callable(method := getattr(owner, name)):
                yield name, method
    for call in (kind, *kind._related_calls):
        yield f"zoro.{call.__name__}", call


@functools.cache
def _ways(kind: type) -> dict[str, str]:
    """For each keyword of a class, how to give it a value."""
    ways: dict[str, str] = {}
    for label, call in _calls(kind):
        parameters = inspect.signature(call).parameters
        if "field" in parameters:  # acados's accessors, whose arguments are no settings
            continue
        for name, parameter in parameters.items():
            variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            if name != "self" and not variadic:
                ways.setdefault(name, f"Pass it in a call, as {label}({name}=...).")
    for name, member in vars(kind).items():
        if name.startswith("auto_") and isinstance(member, property):
            ways[name.removeprefix("auto_")] = f"Assign to {name}."
    return ways


def _our_class(thing: "Guarded") -> type:
    return next(kind for kind in type(thing).__mro__ if _is_ours(kind))


class Guarded:
    """A base for public objects on which assigning to one of our names takes effect or raises.

    Other names are the user's. So is whatever a subclass defines, or assigns in its own methods.
    """

    # Calls outside the class whose keywords a user may take for its attributes.
    _related_calls: ClassVar[tuple[Callable[..., object], ...]] = ()

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_") and _would_be_lost(self, name, value):
            kind, caller = _our_class(self), sys._getframe().f_back
            if kind is type(self) or not caller or caller.f_locals.get("self") is not self:
                what = "a method" if callable(getattr(kind, name, None)) else "no setting"
                way = _ways(kind).get(name, "")
                raise AttributeError(
                    f"{name} is {what} of a {kind.__name__}, and cannot be assigned. {way}".strip()
                )
        super().__setattr__(name, value)


def _would_be_lost(thing: Guarded, name: str, value: object) -> bool:
    owner = next((kind for kind in type(thing).__mro__ if name in vars(kind)), None)
    if name in vars(thing) and owner is None:
        return False
    if owner is None:
        declared = any(name in inspect.get_annotations(kind) for kind in type(thing).__mro__)
        return name in _ways(_our_class(thing)) and not declared
    if not _is_ours(owner):
        return False
    if callable(member := getattr(owner, name)):
        return not callable(value)  # a wrapper around a method does take effect
    return getattr(member, "fset", None) is None


def lost_write(thing: Guarded, name: str) -> ValueError:
    kind = _our_class(thing)
    way = _ways(kind).get(name, "It is a result.")
    return ValueError(
        f"{kind.__name__}.{name} is a copy, so writing into it would have no effect. "
        f"To change the copy, give it a name first. {way}"
    )


def copied(getter: Callable[[_Owner], _Value]) -> Callable[[_Owner], _Value]:
    """For a property that returns a copy: `thing.name[i] = ...` raises."""

    @functools.wraps(getter)
    def read(thing: Any) -> _Value:
        if core.writes_into_result(sys._getframe().f_back):
            raise lost_write(thing, getter.__name__)
        return getter(thing)

    return read
