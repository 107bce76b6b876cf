"""What the feedback gets to see of the state."""

from typing import TYPE_CHECKING, Any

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
    estimate the tube takes into account.

    Args:
        y: A matrix (ny, nx) that multiplies the state, one per step (N, ny, nx), or a CasADi
            expression of the model's x and p with ny entries.
        V: The covariance of the measurement's noise: (ny,) diagonal, (ny, ny) or (N, ny, ny). It
            is positive semidefinite; zero is a perfect measurement.

    Example:
        ```python
        encoder = zoro.Sensor([[1.0, 0.0]], V=[1e-4])  # measures the first state
        spec = spec.replace(sensor=encoder)
        ```
    """

    __module__ = "zoro"

    y: Any
    V: arrays.Array

    def __init__(self, y: "ArrayLike | SX | MX", V: ArrayLike) -> None:
        noise = arrays.matrices("V", V, symmetric=True)
        if isinstance(noise, tuple) or not noise.size:
            raise ValueError("V must have the same size, of at least 1, at every stage")
        count = noise.shape[-1]
        column = _as_column(y, count)
        output = arrays.matrices_or_expressions("y", column, symmetric=False)
        self._freeze(y=output, V=noise)
        self._remember(y=column, V=V)
        others = arrays.sizes(output, 0) - {count}
        if others and not can_agree(_matrices(self), one=1):
            raise ValueError(
                f"The shapes disagree on ny: y has {min(others)} rows, and V has shape "
                f"{arrays.shape_of(V)}{scalar_hint('V', arrays.shape_of(V))}"
            )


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
