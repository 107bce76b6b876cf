"""An estimate of the state, which remembers what its error is made of."""

from typing import TYPE_CHECKING, NoReturn

from numpy.typing import ArrayLike

from .._native import core
from .._spec import Array

if TYPE_CHECKING:
    from .filtering import Filter


class Estimate(core.Estimate):
    """What is known of the state. `ZoroSolver.estimate` makes the first one.

    `step`, `solve` and `feedback` take it in place of x0 and P0. Unlike those two, it remembers
    what bounded disturbances and constant parameters have left in its error, and the tube starts
    from that. Its memory has a fixed size, however long the loop runs.

    It never changes: `predict` and `correct` return a new one. They are the extended Kalman filter
    that the tube assumes, with the solver's present parameters and the tube's present inputs.

    Example:
        ```python
        solver = zoro.ZoroSolver(ocp, spec.replace(sensor=zoro.Sensor([1, 0], V=1e-4)))
        estimate = solver.estimate(state, P=[1e-4, 1e-3])
        for measurement in [0.01, np.nan, 0.03]:
            estimate = estimate.correct(measurement)
            control = solver.step(estimate)
            estimate = estimate.predict(control)
        ```
    """

    __module__ = "zoro"
    __slots__ = ()
    _filter: "Filter"

    @property
    def x(self) -> Array:
        """The estimated state, (nx,). It is read-only."""
        return self._block[: self._link.plan.dims[0].nx]

    @property
    def P(self) -> Array:
        """The covariance of its error, (nx, nx). It is read-only.

        Like `Tube.P`, it leaves out a bounded disturbance. With a sensor it is the filter's own,
        and so also leaves out constant parameters. The tube counts both all the same.
        """
        return self._link.estimate_parts(self._block)["P"]

    def predict(self, u: ArrayLike, dt: float | None = None) -> "Estimate":
        """The estimate after a control has acted for some time.

        This is the filter's time update, and it also bridges a delay. It takes the model and the
        uncertainty of the first stage, in steps no longer than that stage's. A part of a step gets
        such a share of W and of the disturbance that the parts add up to a whole step's at least.

        Args:
            u: The control, (nu,).
            dt: In the OCP's unit of time. By default the solver's `sample_time`. Discrete dynamics
                take whole steps only.

        Example:
            ```python
            acting = solver.step(state)
            ahead = solver.estimate(state).predict(acting, dt=0.02)  # the delay
            control = solver.step(ahead)
            ```
        """
        return self._filter.predict(self, u, dt)

    def correct(self, y: ArrayLike, V: ArrayLike | None = None) -> "Estimate":
        """The estimate after a measurement by the spec's `Sensor`.

        Args:
            y: The measurement, (ny,). An entry that is NaN is missing, and one NaN stands for all.
            V: The covariance of its noise, for this measurement alone: (ny,) diagonal or (ny, ny).
                By default the tube's.
        """
        return self._filter.correct(self, y, V)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("An Estimate is immutable; solver.estimate(x, P) makes a new one")

    def __copy__(self) -> "Estimate":
        return self

    def __deepcopy__(self, memo: object) -> "Estimate":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("An Estimate belongs to its solver, and cannot be pickled")

    def __repr__(self) -> str:
        return f"<Estimate x = {self.x}, deviations {self.P.diagonal().clip(0) ** 0.5}>"
