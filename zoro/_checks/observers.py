"""What the controller of a closed loop gets to know of the state."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._control import Estimate
from .._errors import NumericalError
from .._spec import Array, arrays
from .._tube import Snapshot
from .controllers import Controller
from .world import World, state_vector

Estimator: TypeAlias = Callable[
    [Array, Array | None, np.random.Generator],
    Estimate | tuple[ArrayLike, ArrayLike | None] | ArrayLike,
]
# How long each of some controls acts.
Spans: TypeAlias = list[tuple[float, Array]]


class Observer:
    """The true state, the user's estimator, or an `Estimate` on the spec's sensor.

    Attributes:
        x: What it takes the present state to be.
        exact: Whether that is the true one.
        errors: The updates that the model was not finite for. The filter goes on without them.
    """

    def __init__(
        self, controller: Controller, world: World, snapshot: Snapshot, estimator: Estimator | None
    ) -> None:
        self._controller, self._world, self._estimator = controller, world, estimator
        self.exact = not (snapshot.fitted.spec.sensor or estimator)
        self._P: Any = None
        self._estimate: Estimate | None = None
        self.errors: list[BaseException] = []
        if snapshot.fitted.spec.sensor:
            self._estimate = controller.filter.start(world.guess(snapshot.P0), snapshot.P0)

    def _predicted(self, estimate: Estimate, spans: Spans) -> Estimate:
        for time, u in spans:
            try:
                estimate = estimate.predict(u, time)
            except NumericalError as error:
                self.errors.append(error)
        return estimate

    def _ask(self, estimator: Estimator, step: int, x: Array, u: Array | None) -> Any:
        found: Any = estimator(x.copy(), None if u is None else u.copy(), self._world.sensor_rng)
        self._estimate, self._P = found if isinstance(found, Estimate) else None, None
        if self._estimate is not None:
            found = self._estimate.x
        elif arrays.shape_of(found) not in (x.shape, (len(x), 1), (1, len(x)), ()):
            if not isinstance(found, tuple | list) or len(found) != 2:
                raise TypeError(
                    "estimator must return an Estimate, or a tuple of the estimate and its "
                    "covariance P0"
                )
            found, self._P = found
        return state_vector(f"The estimate at step {step}", found, len(x))

    def look(self, step: int, x: Array, spans: Spans, snapshot: Snapshot) -> None:
        """At the true state, after these controls have acted since the last step."""
        if self._estimator:
            x = self._ask(self._estimator, step, x, spans[-1][1] if spans else None)
        elif self._estimate is not None:
            if spans:
                self._estimate = self._predicted(self._estimate, spans)
                try:
                    self._estimate = self._estimate.correct(self._world.measure(snapshot))
                except NumericalError as error:
                    self.errors.append(error)
            x = self._estimate.x
        self.x = x

    def ahead(self, spans: Spans, P0: Any) -> tuple[Array | Estimate, Any]:
        """x0 and P0 for the controller, after these controls. The P0 given counts for want of
        an estimate's own."""
        if (estimate := self._estimate) is None:
            P0 = P0 if self._P is None else self._P
            if not spans or not np.isfinite(self.x).all():
                return self.x, P0
            estimate = self._controller.estimate(self.x, P0)
        return self._predicted(estimate, spans), None
