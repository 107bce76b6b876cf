"""What lies between a `ZoroSolver` and its driver in C."""

import contextlib
import functools
import logging
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._acados import models, parameter_setter, record_status
from .._errors import (
    NotLinearizedError,
    UnsupportedError,
    ZoroError,
)
from .._native import core
from .._spec import FIELDS, Array, arrays
from .access import StockAccess, check_stage, checked_value
from .correction import make_correction
from .custom_updates import CUpdate
from .options import SolverOptions
from .propagator import Propagator
from .registry import Slot
from .samples import stagewise
from .step_errors import step_error

Outcome: TypeAlias = Literal["solved", "restarted", "relaxed", "fallback"]
_OUTCOMES: tuple[Outcome, ...] = ("solved", "restarted", "relaxed", "fallback")
PHASES, STEP, SOLVE = range(3)
_QP_FAILURE = 4

_log = logging.getLogger("zoro")
_log.addHandler(logging.NullHandler())


def _call_update(update: Callable[[Any], object], solver: Callable[[], Any]) -> None:
    update(solver())


def checked_updates(updates: object) -> tuple[Any, ...]:
    if not isinstance(updates, Iterable):
        raise TypeError(f"updates must be a list, not {type(updates).__name__}")
    checked = tuple(updates)
    for i, update in enumerate(checked):
        if not isinstance(update, CUpdate) and (not callable(update) or hasattr(update, "restype")):
            raise TypeError(f"updates[{i}] must be a Python callable or a CUpdate")
    return checked


def check_behaviour(on_failure: object, shift: object) -> None:
    if on_failure not in ("raise", "recover"):
        raise ValueError(f"on_failure must be 'raise' or 'recover', not {on_failure!r}")
    if not isinstance(shift, bool | np.bool_):
        raise TypeError(f"shift must be True or False, not {shift!r}")


class Stepper:
    """Keeps a driver for the solver's present tube, converts its input, and words its results.

    Attributes:
        driver: For the tube that the solver had at the last call.
        error: What the last recovery overcame.
    """

    def __init__(
        self,
        solver: Any,
        slot: Slot,
        acados: Any,
        correction: Any,
        updates: tuple[Any, ...],
        on_failure: Literal["raise", "recover"],
        shifts: bool,
    ) -> None:
        self._solver: Callable[[], Any] = weakref.ref(solver)  # a cycle would keep it alive
        self._slot, self._acados, self._updates = slot, acados, updates
        self.correction, self.on_failure, self.shifts = correction, on_failure, shifts
        self.stock, self.options = StockAccess(acados), SolverOptions(slot.ocp)
        self.error: BaseException | None = None

    @property
    def N(self) -> int:
        return len(self.dims) - 1

    @property
    def outcome(self) -> Outcome:
        return _OUTCOMES[self.report()["outcome"]]

    def report(self) -> dict[str, Any]:
        with self._slot:
            return self.driver.report()

    def configure(self, on_failure: Literal["raise", "recover"], shift: bool) -> None:
        check_behaviour(on_failure, shift)
        with self.replanning() as propagator:
            propagator.require(self.driver.configure(on_failure == "recover", shift))
            self.on_failure, self.shifts = on_failure, bool(shift)

    def adopt(self, propagator: Propagator) -> None:
        """Make a driver for the solver's present tube."""
        hooks = [
            u.addresses
            if isinstance(u, CUpdate)
            else functools.partial(_call_update, u, self._solver)
            for u in self._updates
        ]
        ocp, driver = self._slot.ocp, core.Driver()
        setter = parameter_setter(self._acados) if ocp is not None else None
        count = getattr(models(ocp)[0].p, "numel", int)() if setter else 0
        correction = make_correction(self._slot, self.correction)
        propagator.require(
            driver.create(
                propagator.core,
                correction,
                hooks,
                self.options.need_own_loop,
                *(setter or (0, 0)),
                count,
            )
        )
        propagator.require(driver.configure(self.on_failure == "recover", self.shifts))
        self.driver, self.dims = driver, propagator.plan.dims
        first = self.dims[0]
        bounded = propagator.view.box_indices(0, first.nbu + first.nbx)[first.nbu :]
        self._takes_state = sorted(bounded) == list(range(first.nu, first.nu + first.nx))
        core.drive(self._solver(), driver, self._takes_state)

    @contextlib.contextmanager
    def driving(self) -> Iterator[Propagator]:
        """Lock the solver, and follow it to another tube."""
        with self._slot as slot:
            propagator = slot.require_tube()
            if propagator.core is not self.driver.tube:
                self.adopt(propagator)
            yield propagator

    @contextlib.contextmanager
    def replanning(self) -> Iterator[Propagator]:
        with self.driving() as propagator:
            if propagator.core.open_calls:
                raise ZoroError("A custom update cannot start an iteration, or replace the plan")
            yield propagator

    def require_served(self, call: int) -> None:
        if option := self.driver.obstacle(call):
            what = ("prepare and feedback do", "step does", "ZoroSolver does")[call]
            raise UnsupportedError(
                f"{what} not support the solver option {option}. zoro.attach does."
            )

    def record(self, status: int) -> None:
        if hasattr(self._acados, "solver_created"):
            record_status(self._acados, status)
        # The fast paths stay shut until a success has been recorded too.
        core.drive(self._solver(), None if status else self.driver, self._takes_state)

    def conclude(self, status: int) -> None:
        """After the driver has iterated: raise its failure, or log what it recovered from."""
        overcome = self.driver.report()["overcome"]
        self.record(_QP_FAILURE if status or self.outcome == "fallback" else 0)
        if status or overcome:
            in_c = [isinstance(update, CUpdate) for update in self._updates]
            propagator = self._slot.require_tube()
            if status:
                error = step_error(status, self.driver, propagator, in_c)
                _log.info("The step failed: %s", error)
                raise error
            self.error = step_error(overcome, self.driver, propagator, in_c)
            _log.warning("The step's outcome is %r: %s", self.outcome, self.error)

    # ---- The general path of the calls that the binding starts ----

    def state(self, x0: ArrayLike | None) -> Array | None:
        if x0 is not None and not self._takes_state:
            raise ValueError(
                "x0 needs a bound on every state at stage 0: set ocp.constraints.x0, or pass None"
            )
        return None if x0 is None else arrays.vector("x0", x0, self.dims[0].nx)

    def _per_stage(self, name: str, value: Any, stages: range) -> Array | None:
        if value is None:
            return None
        sizes = [max(self.driver.size(k, name.removesuffix("_e").encode()), 0) for k in stages]
        if not any(sizes):
            if not arrays.numeric(name, value).size:
                return None
            lacking = "parameters that zoro can set" if name == "p" else "least-squares cost there"
            raise ValueError(f"{name} was given, but the solver has no {lacking}")
        return (
            arrays.vector(name, value, sizes[0])
            if name == "yref_e"
            else stagewise(name, value, sizes)
        )

    def sample(
        self, yref: Any, yref_e: Any, p: Any
    ) -> tuple[Array | None, Array | None, Array | None]:
        N = self.N
        return (
            self._per_stage("yref", yref, range(N)),
            self._per_stage("yref_e", yref_e, range(N, N + 1)),
            self._per_stage("p", p, range(N + 1)),
        )

    def step(self, x0: Any, yref: Any, yref_e: Any, p: Any, **keywords: Any) -> Array:
        with self.replanning() as propagator, propagator.changing():
            self.require_served(STEP)
            state, sample, u0 = (
                self.state(x0),
                self.sample(yref, yref_e, p),
                np.empty(self.dims[0].nu),
            )
            propagator.assign("step", keywords)
            self.conclude(self.driver.step(state, *sample, u0))
            if self.outcome == "fallback":  # which has reverted them
                propagator.assign("step", keywords)
        return u0

    def prepare(self, yref: Any, yref_e: Any, p: Any, **keywords: Any) -> None:
        with self.replanning() as propagator, propagator.changing():
            self.require_served(PHASES)
            sample = self.sample(yref, yref_e, p)
            propagator.assign("prepare", keywords)
            self.conclude(self.driver.prepare(*sample))

    def feedback(self, x0: Any) -> Array:
        with self.replanning() as propagator, propagator.changing():
            self.require_served(PHASES)
            if not self.driver.prepared():
                raise NotLinearizedError("Each feedback needs a prepare before it")
            u0 = np.empty(self.dims[0].nu)
            self.conclude(self.driver.feedback(self.state(x0), u0))
        return u0

    def forward(self, setter: str, stage: int, field: str, value: Any, **options: Any) -> None:
        with self._slot as slot:
            slot.require_usable()
            stage = check_stage(stage, field, self.dims)
            value = checked_value(setter, stage, field, value, self.dims, slot.ocp)
            if slot.propagator is not None:
                with self.driving():
                    if value.ndim == 1 and not self.driver.set(stage, field.encode(), value):
                        return
            if field in FIELDS:
                setter = "constraints_set"
            if value.size or field not in (*FIELDS, "z"):
                self.stock.call(
                    setter,
                    field,
                    stage in (0, self.N) and stage + 1,
                    stage,
                    field,
                    value,
                    **options,
                )

    def get(self, stage: int, field: str) -> Array:
        with self._slot as slot:
            slot.require_usable()
            stage = check_stage(stage, field, self.dims)
            if slot.propagator is not None and field != "W":
                with self.driving():
                    values = np.empty(max(self.driver.size(stage, str(field).encode()), 0))
                    if not self.driver.get(stage, str(field).encode(), values):
                        return values
            return self.stock.call("get", field, stage == self.N, stage, field)

    def trajectory(self, controls: bool) -> Any:
        with self.driving() as propagator:
            return propagator.view.trajectory(controls)
