"""Where the binding's fast paths hand over a call that they cannot finish themselves."""

from typing import Any

from .._native import core
from .tube import general_update


def general_path(name: str, target: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """The binding's one call back into Python. `target` is a solver, or else a `Stepper`."""
    if name == "propagate_and_tighten":
        return general_update(target, *arguments, **keywords)
    return getattr(target, name)(*arguments, **keywords)


core.set_general_path(general_path)
