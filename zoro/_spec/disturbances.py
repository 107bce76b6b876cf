"""Disturbances that are bounded at every step."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import arrays
from .frozen import Frozen, Matrix, can_agree, given_shape, matrices_of, refitted
from .readings import Sizes

if TYPE_CHECKING:
    from casadi import MX, SX


class Box(Frozen):
    """A disturbance whose entries each stay within a limit, at every step.

    ::

        x[k+1] = f(x[k], u[k]) + G d[k],   |d[k][i]| <= half_widths[i]

    Nothing else is assumed: d may be steady, like a wind, or change at will from step to step.
    Each backoff gains the exact worst case of the linearised closed loop, which gamma does not
    scale. The disturbance acts per step, so a force or a rate must be multiplied by the time step.

    Args:
        half_widths: (nd,), one number for all entries, or (N, nd) for one box per step. They
            must not be negative.
        G: How the disturbance enters: (nx, nd), (N, nx, nd), or a CasADi expression of the
            model's x, u and p. The identity by default.

    Example:
        ```python
        wind = zoro.Box([0.5], G=[[0.005], [0.1]])  # up to 0.5 m/s², for steps of 0.1 s
        solver.step(state, disturbance=wind)
        ```
    """

    __module__ = "zoro"

    half_widths: arrays.Array
    G: Any

    def __init__(self, half_widths: ArrayLike, G: "ArrayLike | SX | MX | None" = None) -> None:
        self._remember(half_widths=half_widths, G=G)
        G, widths = _entry(G), np.atleast_1d(arrays.finite("half_widths", half_widths))
        if widths.ndim > 2:
            widths = np.atleast_1d(widths.squeeze())
        if widths.ndim > 2 or not widths.size:
            raise ValueError(f"half_widths must have shape (nd,) or (N, nd), not {widths.shape}")
        if np.any(widths < 0):
            stagewise = widths.ndim == 2 and 1 not in widths.shape
            where = f" at stage {np.argwhere(widths < 0)[0, 0]}" if stagewise else ""
            raise ValueError(f"half_widths{where} must not be negative")
        # Without G, only the problem's nx can tell a column from one half-width per step.
        if G is not None:
            count = min(arrays.sizes(G, 1))
            if widths.size == count and count in widths.shape:
                widths = widths.reshape(-1)
            elif given_shape(self, "half_widths") == ():
                widths = np.full(count, widths.item())
        self._freeze(half_widths=arrays.frozen(widths), G=G)
        _check_columns(self, widths.shape[-1], f"half_widths has shape {widths.shape}")


class Ellipsoid(Frozen):
    """A disturbance that stays within an ellipsoid, at every step.

    ::

        x[k+1] = f(x[k], u[k]) + G d[k],   d[k]' inv(shape) d[k] <= 1

    A ball of radius r has the shape r^2 I. As for a `Box`, each backoff gains the exact worst case
    of the linearised closed loop, which gamma does not scale.

    Args:
        shape: (nd,) squared semi-axes, (nd, nd) or (N, nd, nd). It is positive semidefinite; a
            singular one is a flat ellipsoid.
        G: How the disturbance enters: (nx, nd), (N, nx, nd), or a CasADi expression of the
            model's x, u and p. The identity by default.

    Example:
        ```python
        solver.step(state, disturbance=zoro.Ellipsoid(0.01**2 * np.eye(2)))
        ```
    """

    __module__ = "zoro"

    shape: arrays.Array
    G: Any

    def __init__(self, shape: ArrayLike, G: "ArrayLike | SX | MX | None" = None) -> None:
        self._remember(shape=shape, G=G)
        G, matrices = _entry(G), arrays.matrices("shape", shape, symmetric=True)
        if isinstance(matrices, tuple) or not matrices.size:
            raise ValueError("shape must have the same size, of at least 1, at every stage")
        self._freeze(shape=matrices, G=G)
        _check_columns(self, matrices.shape[-1], f"shape has shape {arrays.shape_of(shape)}")


Disturbance: TypeAlias = Box | Ellipsoid


def _entry(G: Any) -> Any:
    return None if G is None else arrays.matrices_or_expressions("G", G, symmetric=False)


def _matrices(disturbance: Disturbance) -> dict[str, Matrix]:
    nd = "nx" if disturbance.G is None else "nd"
    size = {"half_widths": ("N", nd)} if isinstance(disturbance, Box) else {"shape": ("N", nd, nd)}
    return matrices_of(disturbance, **size, G=("N", "nx", "nd"))


def _check_columns(disturbance: Disturbance, count: int, found: str) -> None:
    others = arrays.sizes(disturbance.G, 1) - {count}
    if others and not can_agree(_matrices(disturbance)):
        raise ValueError(f"The shapes disagree on nd: {found}, and G has {min(others)} columns")


def fitted_disturbance(disturbance: Disturbance, sizes: Sizes) -> Disturbance:
    """With its arrays in the shapes that these sizes call for."""
    changes = refitted(_matrices(disturbance), sizes)
    one_width = disturbance.G is None and given_shape(disturbance, "half_widths") == ()
    if one_width and isinstance(disturbance, Box):
        changes = {"half_widths": np.full(sizes["nx"], disturbance.half_widths.item())}
    return disturbance.replace(**changes) if changes else disturbance


def check_disturbance(value: object) -> Disturbance:
    if not isinstance(value, Box | Ellipsoid):
        kind = type(value).__name__
        raise TypeError(f"disturbance must be a zoro.Box or a zoro.Ellipsoid, not {kind}")
    return value
