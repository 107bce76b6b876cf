"""Model parameters that are not known exactly."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import arrays
from .frozen import Frozen

if TYPE_CHECKING:
    from casadi import MX, SX

Which: TypeAlias = "str | int | SX | MX | Iterable[str | int | SX | MX]"
_ONE_COVARIANCE = "constant parameters have one covariance for the whole horizon"


class Parameters(Frozen):
    """The base of all that `TubeSpec.parameters` takes. Each names some entries of `model.p`."""

    which: tuple[Any, ...]


Kind = TypeVar("Kind", bound=Parameters)


def check_which(which: Any) -> tuple[Any, ...]:
    """Names, symbols and positions, one by one."""
    if hasattr(which, "toarray") or isinstance(which, np.ndarray):
        which = np.asarray(which).ravel().tolist()
    several = not isinstance(which, str) and not arrays.is_symbolic(which)
    several = isinstance(which, list | tuple) or (several and hasattr(which, "__iter__"))
    items = tuple(
        item
        if isinstance(item, str) or arrays.is_symbolic(item)
        else arrays.count("A parameter's position", item, 0)
        for item in (which if several else [which])
    )
    if not items:
        raise ValueError("which must name at least one parameter")
    return items


def check_parameters(parameters: object) -> Parameters | tuple[Parameters, ...] | None:
    """A spec's argument. One stays as it is, and a list becomes a tuple."""
    if isinstance(parameters, Parameters | None):
        return parameters
    listed = isinstance(parameters, list | tuple)
    items: Any = parameters if listed else [parameters]
    for i, item in enumerate(items):
        if not isinstance(item, Parameters):
            kinds = " or ".join(kind.__name__ for kind in Parameters.__subclasses__())
            name, more = (
                (f"parameters[{i}]", "") if listed else ("parameters", " or a list of them")
            )
            raise TypeError(f"{name} must be {kinds}{more}, not {type(item).__name__}")
    return tuple(items) or None


def of_kind(parameters: Parameters | tuple[Parameters, ...] | None, kind: type[Kind]) -> list[Kind]:
    """Those of a spec's `parameters` that are of this kind, in their order."""
    items = parameters if isinstance(parameters, tuple) else [parameters]
    return [item for item in items if isinstance(item, kind)]


class UncertainParameters(Parameters):
    """Entries of `model.p` that scatter around the values set in the solver.

    With S the sensitivity of one step to them, a fresh draw at each stage adds S Sigma S' to P. One
    draw for the whole horizon adds Pi Sigma Pi', where Pi[k+1] = (A - B K) Pi[k] + S.

    They also count where the sensor or a constraint contains them. With d = dh/dp, a constraint's
    variance gains d Sigma d', and twice the covariance of d p with the rest of the constraint. A
    stage's draw serves its measurement, its constraints and the step that follows.

    Args:
        which: CasADi symbols from `model.p`, their names, or their positions in it.
        covariance: Sigma, in the same order: (np,) diagonal or (np, np). If they are drawn anew,
            also (N + 1, np) diagonals or (N + 1, np, np). A square array is always one matrix. The
            keyword `Sigma` changes it at run time.
        constant: Whether they keep one unknown value over the horizon.

    Example:
        ```python
        mass = zoro.UncertainParameters("mass", covariance=0.1**2, constant=True)
        spec = spec.replace(parameters=mass)  # for a model with a parameter of this name
        ```
    """

    __module__ = "zoro"

    covariance: arrays.Array
    constant: bool

    def __init__(self, which: Which, covariance: ArrayLike, *, constant: bool = False) -> None:
        items = check_which(which)
        constant = arrays.flag("constant", constant)
        count = sum(item.numel() if arrays.is_symbolic(item) else 1 for item in items)
        named = any(isinstance(item, str) for item in items)  # a name may stand for a vector
        if arrays.is_zero(given := arrays.numeric("covariance", covariance)):
            given = np.zeros(count)
        elif count == 1 < given.size and given.size in given.shape[:1] and not (named or constant):
            given = given.reshape(-1, 1, 1)
        elif given.ndim > 2 and not (len(given) > 1 and given.shape[1:] == (given.shape[1],) * 2):
            given = given.squeeze()
        matrices: Any = arrays.matrices("covariance", given, symmetric=True)
        if constant and matrices.ndim == 3:
            raise ValueError(f"covariance has shape {given.shape}, but {_ONE_COVARIANCE}")
        self._freeze(which=items, covariance=matrices, constant=constant)


class Theta:
    """The entries of all of a spec's `UncertainParameters`, one group after the other.

    Attributes:
        groups: The `UncertainParameters`.
        constant: For each entry, whether it keeps its value over the horizon.
        covariance: Sigma of all entries, once or for each stage. The groups are independent.
    """

    def __init__(self, groups: list[UncertainParameters], N: int) -> None:
        self.groups = groups
        sizes = [group.covariance.shape[-1] for group in groups]
        flags = np.array([group.constant for group in groups], dtype=bool)
        self.constant: NDArray[np.bool_] = np.repeat(flags, sizes)
        by_stage = [group.covariance for group in groups if group.covariance.ndim == 3]
        for covariance in by_stage:
            check_stages("The parameters' covariance", covariance, N)
        self.covariance = np.zeros((N + 1,) * bool(by_stage) + (sum(sizes),) * 2)
        for group, size, end in zip(groups, sizes, np.cumsum(sizes), strict=True):
            self.covariance[..., end - size : end, end - size : end] = group.covariance

    def check_constants(self, Sigma: arrays.Array) -> None:
        """For a Sigma of the right shape."""
        constant, stages = self.constant, Sigma.reshape(-1, *Sigma.shape[-2:])
        if Sigma.ndim == 3 and constant.all():
            raise ValueError(f"Sigma is given for each stage, but {_ONE_COVARIANCE}")
        for k, i, j in np.argwhere(constant[:, None] & ~constant & (stages != 0))[:1]:
            where = f" at stage {k}" if Sigma.ndim == 3 else ""
            raise ValueError(
                f"Sigma[{i}, {j}]{where} must be 0: a constant parameter cannot be correlated with "
                "one that is drawn anew"
            )
        for k, i, j in np.argwhere(constant[:, None] & (stages != stages[0]))[:1]:
            raise ValueError(
                f"Sigma[{i}, {j}] at stage {k} differs from that at stage 0, but {_ONE_COVARIANCE}"
            )


def check_stages(name: str, Sigma: Any, N: int) -> None:
    if len(Sigma) != N + 1:
        raise ValueError(
            f"{name} must have one entry per stage, the last included: N + 1 = {N + 1}, "
            f"not {len(Sigma)}"
        )
