"""What the feedback gets to see of the state."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import arrays
from .frozen import Frozen, Matrix, can_agree, matrices_of, refitted
from .readings import Sizes, scalar_hint

if TYPE_CHECKING:
    from casadi import MX, SX


class Sensor(Frozen):
    """A noisy measurement. With one, feedback acts on a Kalman filter's estimate of the state.

    ::

        measurement[k] = y(x[k+1]) + v[k],   v[k] ~ N(0, V)
        u[k] = u_nominal[k] - K[k] (estimate[k] - x_nominal[k])

    The filter is linearised along the plan, and measures after each step. P0 is its covariance
    now, and its first estimate is the plan's first state. `Tube.P` remains the covariance of the
    true state, and `Tube.L` has the filter's gains. The filter knows of the random noise. It does
    not know of a bounded disturbance or of constant uncertain parameters, whose effect on the
    estimate the tube takes into account. `Estimate` runs this filter in a loop, and carries that
    effect from one step to the next.

    Args:
        y: A matrix (ny, nx) that multiplies the state, one per step (N, ny, nx), or a CasADi
            expression of the model's x and p with ny entries.
        V: The covariance of the measurement's noise: (ny,) diagonal, (ny, ny), (N, ny, ny), or an
            expression of the model's x and p. It is positive semidefinite; zero is a perfect
            measurement. The keyword `V` changes it at run time.
        angles: The positions in y of angles, in radians. The filter wraps their differences to
            within half a turn. It does not wrap the state.

    Example:
        ```python
        encoder = zoro.Sensor([[1.0, 0.0]], V=[1e-4])  # measures the first state
        spec = spec.replace(sensor=encoder)
        ```
    """

    __module__ = "zoro"

    y: Any
    V: Any
    angles: tuple[int, ...]

    def __init__(
        self,
        y: "ArrayLike | SX | MX",
        V: "ArrayLike | SX | MX",
        *,
        angles: int | Iterable[int] = (),
    ) -> None:
        diagonal = isinstance(V, list | tuple) and arrays.is_symbolic(V) and _is_diagonal(V, y)
        V = arrays.joined(V) if diagonal else V
        noise = arrays.matrices_or_expressions("V", V, symmetric=True)
        counts = arrays.sizes(noise, 0)
        if len(counts) != 1 or 0 in counts:
            raise ValueError("V must have the same size, of at least 1, at every stage")
        (count,) = counts
        column = _as_column(y, count)
        output = arrays.matrices_or_expressions("y", column, symmetric=False)
        self._freeze(y=output, V=noise, angles=_positions(angles, count))
        self._remember(y=column, V=V)
        others = arrays.sizes(output, 0) - {count}
        if others and not can_agree(_matrices(self), one=1):
            raise ValueError(
                f"The shapes disagree on ny: y has {min(others)} rows, and V has shape "
                f"{arrays.shape_of(V) if not arrays.is_symbolic(V) else (count, count)}"
                f"{scalar_hint('V', arrays.shape_of(V))}"
            )


def _positions(angles: Any, count: int) -> tuple[int, ...]:
    listed = (
        angles
        if isinstance(angles, Iterable) and getattr(angles, "shape", None) != ()
        else [angles]
    )
    positions = {arrays.count("A position in angles", position, 0) for position in listed}
    if max(positions, default=0) >= count:
        raise ValueError(f"angles has the position {max(positions)}, but y has {count} entries")
    return tuple(sorted(positions))


def _is_diagonal(V: Any, y: Any) -> bool:
    """Whether a list of scalar expressions has one for each entry of y, and not one per step."""
    if not isinstance(y, list | tuple) or not arrays.is_symbolic(y):
        entries = (
            y.numel() if arrays.is_symbolic(y) else np.atleast_2d(arrays.numeric("y", y)).shape[-2]
        )
    else:
        entries = len(y) if arrays.joined(y) is not None else 0
    return len(V) == entries and arrays.joined(V) is not None


def _matrices(sensor: Sensor) -> dict[str, Matrix]:
    columns = "one" if arrays.is_symbolic(sensor.y) else "nx"
    return matrices_of(sensor, y=("N", "ny", columns), V=("N", "ny", "ny"))


def fitted_sensor(sensor: Sensor, sizes: Sizes) -> Sensor:
    """With its arrays in the shapes that these sizes call for."""
    changes = refitted(_matrices(sensor), {**sizes, "one": 1})
    return sensor.replace(**changes) if changes else sensor


def _as_column(y: Any, count: int) -> Any:
    """An expression as a column. A list of `count` scalars is one, and not one per step."""
    if not arrays.is_symbolic(y):
        return y

    import casadi

    if isinstance(y, list | tuple):
        if len(y) == count and (column := arrays.joined(y)) is not None:
            return _as_column(column, count)
        if not all(isinstance(item, casadi.SX | casadi.MX) for item in y):
            raise TypeError("y must be a matrix or an expression, not a mixture of the two")
        columns = {id(item): _as_column(item, count) for item in y}
        return [columns[id(item)] for item in y]
    if not y.is_vector():
        raise ValueError(f"An expression for y must be a vector, not of shape {y.shape}")
    return casadi.vec(y)
