"""A learned term of the dynamics."""

import functools
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import Self

from .._native import core
from . import arrays, stored_symbols
from .arrays import Array
from .fitting import fitted
from .frozen import Frozen

if TYPE_CHECKING:
    from casadi import MX, SX

MOST_POINTS = 3000
_ROOM_TO_LEARN = 100
_MOST_WORK = 1e10  # in choosing among the data: about ten seconds
_QUERIES = 64


def _inputs(inputs: Any) -> Any:
    """As one column."""
    if not arrays.is_symbolic(inputs):
        raise TypeError(
            f"inputs must be a CasADi expression of the model's x, u and p, not "
            f"{type(inputs).__name__}"
        )
    import casadi

    column = casadi.vertcat(*inputs) if isinstance(inputs, list | tuple) else inputs
    if not column.is_vector() or not column.numel():
        raise ValueError(f"inputs must be a vector, not of shape {column.shape}")
    return casadi.vec(type(column)(column))


def table_of(name: str, value: object, columns: int | None) -> Array:
    """Finite data, with one row for each point or sample."""
    table = given = arrays.numeric(name, value)
    if table.ndim < 2:
        table = table.reshape(-1, columns if columns and table.size in (0, columns) else 1)
    if table.ndim > 2 or not table.shape[1] or table.shape[1] != (columns or table.shape[1]):
        raise ValueError(f"{name} must have shape (M, {columns or 'nr'}), not {given.shape}")
    if (bad := np.flatnonzero(~(np.abs(table) < core.HUGE_DATUM).all(axis=1))).size:
        raise ValueError(f"{name} holds NaN, infinity or a huge number in row {bad[0]}")
    return np.ascontiguousarray(table)


def _entry(G: object, outputs: int | None) -> Array | None:
    if G is None:
        return None
    if (matrix := arrays.matrix("G", G)).shape[1] != (outputs or matrix.shape[1]):
        raise ValueError(f"G has {matrix.shape[1]} columns, but y has {outputs}")
    return arrays.frozen(matrix)


def _hyperparameter(name: str, value: object, shape: tuple[int, ...]) -> Array:
    """NaN where it is to be fitted."""
    if value is None:
        return np.full(shape, np.nan)
    given = arrays.finite(name, value)
    if given.shape not in ((), (1,), shape[-1:], shape):
        allowed = " or ".join(map(str, dict.fromkeys([shape[-1:], shape])))
        raise ValueError(f"{name} must have shape {allowed}, not {given.shape}")
    if name == "lengthscales" and not (given > 1e-150).all():
        raise ValueError("lengthscales must be above 0")
    if (given < 0).any():
        raise ValueError(f"{name} must not be negative")
    return np.broadcast_to(given, shape)


def _capacity(capacity: object, points: int, outputs: int) -> int:
    if capacity is None:
        if points > MOST_POINTS:
            raise ValueError(
                f"z has {points} rows, but a process holds at most {MOST_POINTS}, and its time "
                "grows with their square. Pass capacity=200, say, to keep those that tell most."
            )
        return min(points + _ROOM_TO_LEARN, MOST_POINTS)
    if (room := arrays.count("capacity", capacity, 1)) > MOST_POINTS:
        raise ValueError(
            f"capacity must be at most {MOST_POINTS}, not {room}. A few hundred points usually do."
        )
    if (most := room + int(_MOST_WORK / (outputs * (room + 30) ** 2))) < points:
        raise ValueError(
            f"z has {points} rows, but zoro chooses {room} from at most {most}. Pass a smaller "
            f"capacity, or every {-(-points // most)}th row."
        )
    return room


def _completed(z: Array, y: Array, given: Array) -> Array:
    """Each row of `given` is one output's (lengthscales, variance, noise)."""
    if not np.isnan(given).any():
        return given
    if len(z) < 2:
        raise ValueError(
            f"A fit needs two points or more, and z has {len(z)}. Give lengthscales, variance and "
            "noise."
        )
    if np.isnan(given[0, 0]) and (idle := np.flatnonzero(np.ptp(z, axis=0) == 0)).size:
        raise ValueError(
            f"Column {idle[0]} of z never changes, so its length scale cannot be fitted. Give "
            "lengthscales, or leave that input out."
        )
    return np.array([fitted(z, column, row) for column, row in zip(y.T, given, strict=True)])


class _Term(Frozen):
    """Its inputs go into a pickle as text, which needs no context of CasADi's."""

    inputs: Any

    @classmethod
    def _unpickled(cls, inputs: str, arguments: dict[str, Any]) -> Self:
        return cls(**arguments | {"inputs": stored_symbols.from_text(inputs)})

    def __reduce__(self) -> tuple[Any, ...]:
        others = self._arguments() | {"inputs": None}
        return self._unpickled, (stored_symbols.to_text(self.inputs), others)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self


class GaussianProcess(_Term):
    """What the model gets wrong in a step, learned from data.

    ::

        x[k+1] = f(x[k], u[k]) + G r(z[k]) + noise
        k(z, z') = variance * exp(-sum(((z - z') / lengthscales)**2) / 2)

    Each entry of r is a process of its own, with the prior mean 0 and this kernel. The posterior's
    mean is in the plan, and its uncertainty in the tube. Whichever of `lengthscales`, `variance`
    and `noise` is None is fitted, on at most 400 of the points. The attributes have the results.

    Args:
        inputs: A CasADi expression of the model's x, u and p with nz entries, which gives z.
        z: The points, (M, nz). M may be 0 if nothing is to be fitted.
        y: The errors there, (M, nr), such as columns of `ZoroSolver.residuals`.
        G: How r enters the next state, (nx, nr). By default it is the identity.
        lengthscales: (nz,) or (nr, nz), in the units of z.
        variance: That of r far from the data: a number, or (nr,).
        noise: The variance of y's own errors, likewise. Process noise must still be in `W`.
        capacity: The most points that it keeps, by default M + 100. Of more, it keeps those that
            tell most.
        correlated: Whether the tube has the posterior's covariance between the stages. Without
            it, the model's error counts as white noise, and the tube is too narrow.

    Example:
        ```python
        angles = np.linspace(-1, 1, 20)
        friction = zoro.GaussianProcess(ocp.model.x[0], angles, 0.01 * angles**3, G=[0, 1])
        spec = spec.replace(residual=friction)
        ```
    """

    __module__ = "zoro"

    inputs: Any
    z: Array
    y: Array
    G: Array | None
    lengthscales: Array
    variance: Array
    noise: Array
    capacity: int
    correlated: bool

    def __init__(
        self,
        inputs: "SX | MX",
        z: ArrayLike,
        y: ArrayLike,
        G: ArrayLike | None = None,
        *,
        lengthscales: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        capacity: int | None = None,
        correlated: bool = True,
    ) -> None:
        inputs, correlated = _inputs(inputs), arrays.flag("correlated", correlated)
        z, y = table_of("z", z, nz := inputs.numel()), table_of("y", y, None)
        if len(z) != len(y):
            raise ValueError(f"z has {len(z)} rows, but y has {len(y)}")
        G, capacity = _entry(G, nr := y.shape[1]), _capacity(capacity, len(z), nr)
        given = np.column_stack(
            [
                _hyperparameter("lengthscales", lengthscales, (nr, nz)),
                _hyperparameter("variance", variance, (nr,)),
                _hyperparameter("noise", noise, (nr,)),
            ]
        )
        found = _completed(z, y, given)
        fields = dict(lengthscales=found[:, :-2], variance=found[:, -2], noise=found[:, -1])
        fields = {name: arrays.frozen(value) for name, value in fields.items()}
        if len(z) > capacity:
            everything = types.SimpleNamespace(z=z, y=y, capacity=capacity, **fields)
            z, y = core.Process(everything, 1).points()
        self._freeze(inputs=inputs, z=arrays.frozen(z), y=arrays.frozen(y), G=G, **fields)
        self._freeze(capacity=capacity, correlated=correlated)

    @functools.cached_property
    def _posterior(self) -> core.Process:
        return core.Process(self, _QUERIES)

    def predict(self, z: ArrayLike) -> tuple[Array, Array]:
        """The posterior's means and variances, each (n, nr), at the points z (n, nz).

        The variances are those of r, without `noise`.
        """
        z = table_of("z", z, self.inputs.numel())
        parts = np.array_split(z, len(z) // _QUERIES + 1)
        means, variances = zip(*map(self._posterior.evaluate, parts), strict=True)
        return np.concatenate(means), np.concatenate(variances)


class Residual(_Term):
    """What the model gets wrong in a step, by any Python model.

    ::

        x[k+1] = f(x[k], u[k]) + G r(z[k]) + noise

    The function is called once for each linearisation. Its mean is in the plan. The tube takes its
    variances as white noise.

    Args:
        function: It gets z for all stages at once, (N, nz). It returns the means (N, nr), their
            Jacobians (N, nr, nz), and the variances (N, nr) or None. `predict` and the checks
            call it with other numbers of rows.
        inputs: A CasADi expression of the model's x, u and p with nz entries, which gives z.
        G: How r enters the next state, (nx, nr). By default it is the identity.

    Example:
        ```python
        def drag(z):
            return -0.01 * z * abs(z), -0.02 * abs(z)[:, None], None


        spec = spec.replace(residual=zoro.Residual(drag, ocp.model.x[1], G=[0, 1]))
        ```
    """

    __module__ = "zoro"

    function: Callable[[Array], tuple[ArrayLike, ArrayLike, ArrayLike | None]]
    inputs: Any
    G: Array | None

    def __init__(
        self,
        function: Callable[[Array], tuple[ArrayLike, ArrayLike, ArrayLike | None]],
        inputs: "SX | MX",
        G: ArrayLike | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}")
        self._freeze(function=function, inputs=_inputs(inputs), G=_entry(G, None))


def entry_and_inverse(
    residual: GaussianProcess | Residual, deviations: Array
) -> tuple[Array, Array]:
    """G, and a left inverse that depends on no units.

    Where r moves several states, it trusts those whose noise has the smaller `deviations` (nx,).
    If one of them is 0, all count alike.
    """
    nx = len(deviations)
    G = np.eye(nx) if residual.G is None else residual.G
    if isinstance(residual, GaussianProcess) and residual.y.shape[1] != G.shape[1]:
        raise ValueError(
            f"The process has no G, so y needs a column for each of the {nx} states, but it has "
            f"{residual.y.shape[1]}"
        )
    if len(G) != nx:
        raise ValueError(f"The residual's G must have a row for each of the {nx} states: {G.shape}")
    moved = G.any(axis=1)
    rows = np.where(moved, deviations if deviations[moved].all() else np.abs(G).max(axis=1), 1.0)
    weighted = G / rows[:, None]
    columns = np.where(G.any(axis=0), np.abs(weighted).max(axis=0), 1.0)
    return G, np.ascontiguousarray(np.linalg.pinv(weighted / columns) / rows / columns[:, None])
