"""What the model gets wrong in measured steps, and teaching that to the spec's process."""

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NumericalError, UnsupportedError, warn
from .._native import Status
from .._spec import Array, GaussianProcess, arrays, table_of
from .._tube import TubeLink
from .stepper import Stepper


def _parameter_count(stepper: Stepper) -> int:
    if (count := stepper.size(0, b"p")) <= 0:
        raise ValueError("p was given, but the solver has no parameters that zoro can set")
    return count


def _require(link: TubeLink, status: int, step: str) -> None:
    if status == Status.BAD_DYNAMICS:
        raise NumericalError(f"The model's prediction from {step} is not finite")
    if status == Status.BAD_RESIDUAL:
        raise NumericalError(f"The inputs or the error at {step} are not finite, or are huge")
    if status == Status.UNSUPPORTED:
        raise UnsupportedError("With this integrator, set p beforehand with `set`")
    link.require(status)


def _note_sample_time(stepper: Stepper, name: str) -> None:
    """A step of another length would look like a large error of the model."""
    first, sample = stepper.numbers(0, b"Ts"), stepper.sample_time()
    if first is not None and abs(sample - first.item()) > 1e-6 * sample:
        warn(
            f"{name} takes steps as long as the OCP's first interval, {first.item():g}, but the "
            f"loop's sample_time is {sample:g}. Do not pass it one sample as a step."
        )


def residuals(stepper: Stepper, x: ArrayLike, u: ArrayLike, p: ArrayLike | None) -> Array:
    with stepper.replanning() as link:
        first, second = link.plan.dims[:2]
        if first.nx != second.nx:
            raise UnsupportedError("residuals cannot follow a first step that changes nx")
        x, u = table_of("x", x, first.nx), table_of("u", u, first.nu)
        if len(x) != len(u) + 1:
            raise ValueError(f"x must have one row more than u, not {len(x)} and {len(u)}")
        if p is not None:
            p = table_of("p", p, _parameter_count(stepper))
            if len(p) not in (1, len(u), len(x)):
                raise ValueError(f"p must have one row or {len(u)}, not {len(p)}")
        _note_sample_time(stepper, "residuals")
        errors = np.empty((len(u), first.nx))
        for k, error in enumerate(errors):
            own = None if p is None else p[k % len(p)]
            _require(link, stepper.model_error(x[k], u[k], x[k + 1], own, error), f"row {k}")
        return errors


def learn(
    stepper: Stepper, x: ArrayLike, u: ArrayLike, x_next: ArrayLike, p: ArrayLike | None
) -> None:
    with stepper.replanning() as link:
        if not isinstance(link.plan.spec.residual, GaussianProcess):
            raise ValueError("learn needs a spec whose residual is a GaussianProcess")
        nx, nu = link.plan.dims[0].nx, link.plan.dims[0].nu
        step = arrays.vector("x", x, nx), arrays.vector("u", u, nu)
        x_next = arrays.vector("x_next", x_next, nx)
        p = None if p is None else arrays.vector("p", p, _parameter_count(stepper))
        _note_sample_time(stepper, "learn")
        _require(link, stepper.learn(*step, x_next, p), "x and u")
