"""A base for values that are checked once and then never change."""

import functools
from typing import Any, Self


class Frozen:
    """Subclasses store their constructor's arguments under the same names, through `_freeze`."""

    def _freeze(self, **fields: object) -> None:
        vars(self).update(fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; `replace` makes a changed copy")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _arguments(self) -> dict[str, Any]:
        return dict(vars(self))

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

        fields = [f"{name}={brief(v)}" for name, v in self._arguments().items() if v is not None]
        return f"{type(self).__name__}({', '.join(fields)})"
