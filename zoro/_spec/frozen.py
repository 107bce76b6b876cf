"""A base for values that are checked once and then never change."""

import functools
from collections.abc import Mapping
from typing import Any

from typing_extensions import Self

from .arrays import Shape, shape_of


class Frozen:
    """Subclasses store their constructor's arguments under the same names, through `_freeze`."""

    def _freeze(self, **fields: object) -> None:
        vars(self).update(fields)

    def _remember_shapes(self, **arguments: object) -> None:
        """A diagonal is stored as a matrix, but a later message must name what the user gave."""
        self._freeze(_given={name: shape_of(value) for name, value in arguments.items()})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; `replace` makes a changed copy")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _arguments(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            return {k: plain(v) for k, v in value.items()} if isinstance(value, Mapping) else value

        return {name: plain(value) for name, value in vars(self).items() if name != "_given"}

    def replace(self, **changes: object) -> Self:
        """A copy with some of the constructor's arguments changed."""
        return type(self)(**(self._arguments() | changes))

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._arguments()), ()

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


def given_shape(owner: Frozen, name: str) -> Shape | None:
    """The shape in which the constructor got an argument, if it had just one."""
    return vars(owner).get("_given", {}).get(name)
