"""Model parameters that are not known exactly."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import arrays
from .frozen import Frozen

if TYPE_CHECKING:
    from casadi import MX, SX


class UncertainParameters(Frozen):
    """Entries of `model.p` that scatter around the values set in the solver.

    With S the sensitivity of one step to them, a fresh draw at each step adds S Sigma S' to P. One
    draw for the whole horizon adds Pi Sigma Pi', where Pi[k+1] = (A - B K) Pi[k] + S.

    Args:
        which: CasADi symbols from `model.p`, their names, or their positions in it.
        covariance: Sigma, in the same order: (np,) diagonal or (np, np). The keyword `Sigma`
            changes it at run time.
        constant: Whether they keep one unknown value over the horizon.

    Example:
        ```python
        mass = zoro.UncertainParameters("mass", covariance=0.1**2, constant=True)
        spec = spec.replace(parameters=mass)  # for a model with a parameter of this name
        ```
    """

    __module__ = "zoro"

    which: tuple[Any, ...]
    covariance: arrays.Array
    constant: bool

    def __init__(
        self,
        which: "str | int | SX | MX | Iterable[str | int | SX | MX]",
        covariance: ArrayLike,
        *,
        constant: bool = False,
    ) -> None:
        if hasattr(which, "toarray") or isinstance(which, np.ndarray):
            which = np.asarray(which).ravel().tolist()
        several = not isinstance(which, str) and not arrays.is_symbolic(which)
        several = isinstance(which, list | tuple) or (several and hasattr(which, "__iter__"))
        listed: Any = which if several else [which]
        items: tuple[Any, ...] = tuple(
            item
            if isinstance(item, str) or arrays.is_symbolic(item)
            else arrays.count("A parameter's position", item, 0)
            for item in listed
        )
        if not items:
            raise ValueError("which must name at least one parameter")
        if arrays.is_zero(given := arrays.numeric("covariance", covariance)):
            given = np.zeros(sum(item.numel() if arrays.is_symbolic(item) else 1 for item in items))
        elif given.ndim > 2:
            given = given.squeeze()
        self._freeze(
            which=items,
            covariance=arrays.frozen(arrays.covariance("covariance", given)),
            constant=arrays.flag("constant", constant),
        )
