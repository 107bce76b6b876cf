"""Converts the input of the core's Kalman filter, and words its errors."""

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NumericalError, UnsupportedError
from .._native import COMPLAINTS, Input, Status
from .._spec import Array, arrays, covariance_of
from .._tube import TubeLink
from .estimate import Estimate
from .stepper import Stepper


def _measurement(link: TubeLink, y: ArrayLike, V: ArrayLike | None) -> tuple[Array, Array | None]:
    if not (ny := link.plan.outputs):
        raise ValueError("A measurement update needs a spec with a sensor: TubeSpec(sensor=...)")
    if np.isinf(given := arrays.numeric("y", y)).any():
        raise ValueError("y holds infinity; a missing entry is NaN")
    measured = arrays.vector("y", np.nan_to_num(given), ny)
    measured[np.resize(np.isnan(given), ny)] = np.nan
    return measured, None if V is None else covariance_of("V", V, ny)


def _require(link: TubeLink, status: int, x: Array) -> None:
    """What has been checked already can only fail in the model."""
    if status == Status.OVERFLOW:
        raise NumericalError("The estimate overflows")
    if status in COMPLAINTS and (fault := link.fault()) and fault["input"] == Input.sensor:
        raise NumericalError(f"The sensor's y or its Jacobian is not finite at x = {x}")
    if status:
        raise link.error(status, f"x = {x}")


class Filter:
    """The filter of one solver's stepper, on whichever tube that solver has."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper

    def _result(self, link: TubeLink, block: Array) -> Estimate:
        return Estimate(arrays.frozen(block[: link.estimate_length(block)]), link, self)

    def start(self, x: ArrayLike, P: ArrayLike | None) -> Estimate:
        with self._stepper.following() as link:
            nx, block = link.plan.dims[0].nx, np.empty(link.estimate_size())
            x, P = arrays.vector("x", x, nx), None if P is None else covariance_of("P", P, nx)
            link.require(self._stepper.start_estimate(x, P, block))
            return self._result(link, block)

    def predict(self, estimate: Estimate, u: ArrayLike, dt: float | None) -> Estimate:
        with self._stepper.replanning() as link:
            old, block = link.block_of(estimate), np.empty(link.estimate_size())
            u = arrays.vector("u", u, link.plan.dims[0].nu)
            dt = self._stepper.sample_time() if dt is None else arrays.amount("dt", dt)
            self._require_one_size(link)
            status = self._stepper.predict_estimate(old, u, dt, block)
            if status == Status.BAD_ARGUMENT:
                raise ValueError(f"dt must be a million steps at most, but is {dt}")
            if status == Status.UNSUPPORTED:
                raise UnsupportedError(
                    f"DISCRETE and GNSF dynamics take whole steps only, and dt = {dt} is none"
                )
            _require(link, status, estimate.x)
            return self._result(link, block)

    def correct(self, estimate: Estimate, y: ArrayLike, V: ArrayLike | None) -> Estimate:
        with self._stepper.following() as link:
            old, block = link.block_of(estimate), np.empty(link.estimate_size())
            self._require_one_size(link)
            status = self._stepper.correct_estimate(old, *_measurement(link, y, V), block)
            _require(link, status, estimate.x)
            return self._result(link, block)

    @staticmethod
    def _require_one_size(link: TubeLink) -> None:
        if link.plan.dims[0].nx != link.plan.dims[1].nx:
            raise UnsupportedError("An Estimate cannot follow a first step that changes nx")

    # ---- For x and P alone ----

    def predict_moments(
        self, x: ArrayLike, u: ArrayLike, P: ArrayLike | None
    ) -> tuple[Array, Array]:
        with self._stepper.replanning() as link:
            first, size = link.plan.dims[0], link.plan.dims[1].nx
            x, u = arrays.vector("x", x, first.nx), arrays.vector("u", u, first.nu)
            P = None if P is None else covariance_of("P", P, first.nx)
            x_next, P_next = np.empty(size), np.empty((size, size))
            _require(link, self._stepper.predict(x, u, P, x_next, P_next), x)
            self._stepper.predicted = x_next.copy()
        return x_next, P_next

    def correct_moments(
        self, x: ArrayLike, P: ArrayLike, y: ArrayLike, V: ArrayLike | None
    ) -> tuple[Array, Array]:
        with self._stepper.following() as link:
            nx = link.plan.dims[1].nx
            x, P = arrays.vector("x", x, nx), np.array(covariance_of("P", P, nx))
            _require(link, self._stepper.correct(x, P, *_measurement(link, y, V)), x)
        return x, P
