"""Runs a `ZoroSolver`'s samples in C."""

import contextlib
import dataclasses
import functools
import logging
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, TypeAlias

import numpy as np

from .._acados import models, parameter_setter, record_status
from .._errors import (
    NotLinearizedError,
    UnsupportedError,
    ZoroError,
    warn,
)
from .._native import core
from .._spec import FIELDS, Array, arrays
from .._tube import SolverEntry, TubeLink, make_correction
from .behaviour import Behaviour
from .custom_updates import CUpdate
from .forwarding import StockAccess, check_stage, checked_value
from .options import SolverOptions
from .plain_states import PlainStates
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
    if updates is None or callable(updates) or isinstance(updates, CUpdate):
        updates = () if updates is None else (updates,)
    if not isinstance(updates, Iterable):
        raise TypeError(f"updates must be a list, not {type(updates).__name__}")
    checked = tuple(updates)
    for i, update in enumerate(checked):
        if not isinstance(update, CUpdate) and (not callable(update) or hasattr(update, "restype")):
            raise TypeError(f"updates[{i}] must be a Python callable or a CUpdate")
    return checked


class Stepper(core.Stepper):
    """Follows the solver's present tube, converts the input for C, and words the results.

    Attributes:
        error: What the last recovery overcame.
    """

    def __init__(
        self,
        solver: Any,
        entry: SolverEntry,
        acados: Any,
        correction: Any,
        updates: tuple[Any, ...],
        behaviour: Behaviour,
    ) -> None:
        self._solver: Callable[[], Any] = weakref.ref(solver)  # a cycle would keep it alive
        self._entry, self._acados, self.custom_updates = entry, acados, updates
        self.correction, self.behaviour = correction, behaviour
        self.stock, self.options = StockAccess(acados), SolverOptions(entry.ocp)
        self.error: BaseException | None = None
        self.plain_states = PlainStates()
        self._status = 0

    @property
    def N(self) -> int:
        return len(self.dims) - 1

    @property
    def outcome(self) -> Outcome:
        return _OUTCOMES[self.report()["outcome"]]

    def report(self) -> dict[str, Any]:
        with self._entry:
            return super().report()

    def configure(self, **changes: Any) -> None:
        behaviour = dataclasses.replace(self.behaviour, **changes)
        with self.replanning() as link:
            link.require(self.set_behaviour(*behaviour.for_core))
            self.behaviour = behaviour

    def warn_if_slower_than_plan(self) -> None:
        with self.following():
            first = self.numbers(0, b"Ts")
            if first is not None and self.sample_time() > first.item() * (1 + 1e-6):
                warn(
                    "sample_time is longer than the OCP's first interval, so the loop holds a "
                    "control for longer than the plan does, and can break a bound. Make the "
                    "first interval as long as the sample time."
                )

    def adopt(self, link: TubeLink) -> None:
        """Step with this tube from now on."""
        hooks = [
            u.addresses
            if isinstance(u, CUpdate)
            else functools.partial(_call_update, u, self._solver)
            for u in self.custom_updates
        ]
        ocp, behaviour = self._entry.ocp, self.behaviour
        firm_bounds = list(behaviour.firm_bounds(link.plan.dims))
        setter = parameter_setter(self._acados) if ocp is not None else None
        count = getattr(models(ocp)[0].p, "numel", int)() if setter else 0
        correction = make_correction(self._entry, self.correction)
        link.require(
            self.create(
                link,
                correction,
                hooks,
                self.options.need_own_loop,
                *(setter or (0, 0)),
                count,
                behaviour.recovers,
            )
        )
        link.require(self.set_behaviour(*behaviour.for_core))
        for bound in firm_bounds:
            link.require(self.never_relax(*bound))
        self.dims = link.plan.dims

    @contextlib.contextmanager
    def following(self) -> Iterator[TubeLink]:
        """Lock the solver, and follow it to another tube."""
        with self._entry as entry:
            link = entry.require_tube()
            if link is not self.link:
                self.adopt(link)
            yield link

    @contextlib.contextmanager
    def replanning(self) -> Iterator[TubeLink]:
        with self.following() as link:
            link.require_outside_residual()
            if link.open_calls:
                raise ZoroError("A custom update cannot start an iteration, or replace the plan")
            yield link

    def require_served(self, call: int) -> None:
        if option := self.obstacle(call):
            what = ("prepare and feedback do", "step does", "ZoroSolver does")[call]
            raise UnsupportedError(
                f"{what} not support the solver option {option}. zoro.attach does."
            )

    def record(self, status: int) -> None:
        if hasattr(self._acados, "solver_created"):
            record_status(self._acados, status)
        # The fast paths stay shut until a success has been recorded too.
        self.fast, self._status = not status, status

    @contextlib.contextmanager
    def history_restored(self) -> Iterator[None]:
        """For a block that ends on the plan that it began with: its steps are forgotten."""
        with self.replanning() as link:
            history, error, status = self.save_history(), self.error, self._status
            try:
                yield
            finally:
                if self._entry.usable() and self._entry.link is link:
                    self.load_history(history)
                    self.error = error
                    self.record(status)

    def conclude(self, status: int) -> None:
        """After iterating: raise its failure, or log what it recovered from."""
        report = self.report()
        overcome, outcome = report["overcome"], _OUTCOMES[report["outcome"]]
        self.record(_QP_FAILURE if status or outcome == "fallback" else 0)
        if status or overcome:
            in_c = [isinstance(update, CUpdate) for update in self.custom_updates]
            link = self._entry.require_tube()
            if status:
                error = step_error(status, self, link, in_c, self.behaviour.recovers)
                _log.info("The step failed: %s", error)
                raise error
            self.error = step_error(overcome, self, link, in_c, self.behaviour.recovers)
            # Noise that is just as modelled makes backoffs give way now and then.
            routine = outcome == "relaxed" and not report["nominal_violation"]
            level = logging.INFO if routine else logging.WARNING
            _log.log(level, "The step's outcome is %r: %s", outcome, self.error)

    # ---- The general path of the calls that the binding starts ----

    def state(self, x0: object, P0: object = None) -> Array | core.Estimate | None:
        if x0 is not None and not self.takes_state:
            raise ValueError(
                "x0 needs a bound on every state at stage 0: set ocp.constraints.x0, or pass None"
            )
        if isinstance(x0, core.Estimate):
            if P0 is not None:
                raise ValueError("x0 is an Estimate, which takes the place of P0: give only one")
            self._entry.require_tube().block_of(x0)
            return x0
        return None if x0 is None else arrays.vector("x0", x0, self.dims[0].nx)

    def _per_stage(self, name: str, value: Any, stages: range) -> Array | None:
        if value is None:
            return None
        sizes = [max(self.size(k, name.removesuffix("_e").encode()), 0) for k in stages]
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
        with self.replanning() as link, link.changing():
            self.require_served(STEP)
            state, sample, u0 = (
                self.state(x0, keywords.get("P0")),
                self.sample(yref, yref_e, p),
                np.empty(self.dims[0].nu),
            )
            link.assign(keywords)
            self.plain_states.note(self, link, state)
            self.conclude(self.run_step(state, *sample, u0))
            if self.outcome == "fallback":  # which has reverted them
                link.assign(keywords)
                link.spend_keyword(x0, keywords.get("P0"))
        return u0

    def prepare(self, yref: Any, yref_e: Any, p: Any, **keywords: Any) -> None:
        with self.replanning() as link, link.changing():
            self.require_served(PHASES)
            sample = self.sample(yref, yref_e, p)
            link.assign(keywords)
            self.conclude(self.run_prepare(*sample))

    def feedback(self, x0: Any) -> Array:
        with self.replanning() as link, link.changing():
            self.require_served(PHASES)
            if not self.prepared():
                raise NotLinearizedError("Each feedback needs a prepare before it")
            state, u0 = self.state(x0), np.empty(self.dims[0].nu)
            self.plain_states.note(self, link, state)
            self.conclude(self.run_feedback(state, u0))
        return u0

    def forward(self, setter: str, stage: int, field: str, value: Any, **options: Any) -> None:
        with self._entry as entry:
            entry.require_usable()
            stage = check_stage(stage, field, self.dims)
            value = checked_value(setter, stage, field, value, self.dims, entry.ocp)
            if entry.link is not None:
                with self.following():
                    is_vector = value.squeeze().ndim <= 1
                    if field == "W" and is_vector and value.size**2 == self.size(stage, b"W"):
                        value = np.diag(value.ravel()).ravel()  # from its diagonal
                    if value.ndim == 1 and not self.write(stage, field.encode(), value):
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
        with self._entry as entry:
            entry.require_usable()
            stage = check_stage(stage, field, self.dims)
            if entry.link is not None and field != "W":
                with self.following():
                    values = np.empty(max(self.size(stage, str(field).encode()), 0))
                    if not self.read(stage, str(field).encode(), values):
                        return values
            return self.stock.call("get", field, stage == self.N, stage, field)

    def trajectory(self, controls: bool) -> Any:
        with self.following() as link:
            return link.view.trajectory(controls)
