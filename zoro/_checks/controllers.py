"""A solver as a controller that gives a control at every step, whatever goes wrong."""

import contextlib
import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._control import ZoroSolver
from .._errors import ModelMismatchError, QPError, UnsupportedError, ZoroError
from .._spec import Array, arrays
from .._tube import Snapshot, Tube, entry_of, take_snapshot
from .runs import OUTCOMES

# acados's statuses that leave a usable iterate: success, and out of iterations or of time.
_USABLE = (0, 2, 7)
# At the first step these are faults of the set-up, which every step would repeat.
_SLIPS = (TypeError, ValueError, UnsupportedError, ModelMismatchError)


@dataclass
class Decision:
    """One step's control, how it was found, and the exceptions on the way."""

    u: Array
    outcome: str = "solved"
    cost: float = math.nan
    seconds: float = 0.0
    errors: list[BaseException] = field(default_factory=list)


def tube_of(solver: Any) -> Tube:
    """The tube of a solver that can run a closed loop."""
    if not isinstance(solver, ZoroSolver) and not hasattr(solver, "options_set"):
        raise TypeError(
            "solver must be a ZoroSolver, or an AcadosOcpSolver after zoro.attach, "
            f"not {type(solver).__name__}"
        )
    if (tube := entry_of(solver).tube) is None:
        raise ZoroError("This solver has no tube; give it one with zoro.attach(solver, spec)")
    return tube


def _feedback_law(tube: Snapshot, age: int, x: Array) -> Array:
    """The control of a plan that is `age` steps old, within the bounds of the first stage."""
    plan: Any = tube.stages[min(age, tube.fitted.N - 1)]
    u = plan.u - plan.K @ (x - plan.x)
    u, first = np.where(np.isfinite(u), u, np.nan_to_num(plan.u)), tube.stages[0]
    bounded = first.box_indices[: tube.fitted.dims[0].nbu]
    u[bounded] = np.clip(u[bounded], *first.nominal[:, : len(bounded)])
    return u


class Controller:
    """Subclasses run the solver. If they raise, the last good plan's feedback law steps in."""

    def __init__(self, solver: Any, iterations: int) -> None:
        self._solver, self._iterations, self._age = solver, iterations, 0
        self._started = False

    def _solve(self, x: Array, keywords: Mapping[str, Any], decision: Decision) -> None:
        raise NotImplementedError

    def _last_good_plan(self) -> Snapshot:
        return take_snapshot(self._solver)

    def decide(self, x: Array, keywords: Mapping[str, Any]) -> Decision:
        decision, start = Decision(np.empty(0)), time.perf_counter()
        try:
            self._solve(x, keywords, decision)
            self._age = 0
        except Exception as error:
            if not self._started and isinstance(error, _SLIPS):
                raise
            self._age += 1
            decision.errors.append(error)
            decision.outcome = "fallback"
            decision.u = _feedback_law(self._last_good_plan(), self._age, x)
        decision.seconds, self._started = time.perf_counter() - start, True
        if decision.outcome != "fallback":
            decision.cost = float(self._solver.get_cost())
        return decision


class _Zoro(Controller):
    def _solve(self, x: Array, keywords: Mapping[str, Any], decision: Decision) -> None:
        solver, shift = self._solver, self._solver.auto_shift
        try:
            for _ in range(self._iterations):
                decision.u = solver.step(x, **keywords)
                decision.outcome = max(decision.outcome, solver.outcome, key=OUTCOMES.index)
                if solver.error is not None:
                    decision.errors.append(solver.error)
                if solver.outcome == "fallback":
                    break  # another step would move that law on
                if shift:  # once a step, however many iterations it has
                    solver.auto_shift = False
        finally:
            if shift:
                solver.auto_shift = True


class _Stock(Controller):
    """acados's own solve, which has no recovery and leaves a failed iterate behind."""

    def __init__(self, solver: Any, iterations: int) -> None:
        super().__init__(solver, iterations)
        self._tube, self._good = tube_of(solver), take_snapshot(solver)
        if not self._tube.automatic:
            raise ZoroError(
                "This solver's own solve() does not update its tube: use zoro.attach(solver, spec)"
            )
        first, self._N = self._good.fitted.dims[0], self._good.fitted.N
        self._order = [i - first.nu for i in self._good.stages[0].box_indices[first.nbu :]]
        if sorted(self._order) != list(range(first.nx)):
            raise ValueError("x0 needs a bound on every state at stage 0: set ocp.constraints.x0")
        if self._good.ocp.solver_options.nlp_solver_type == "SQP_RTI":
            solver.options_set("rti_phase", 0)

    def _last_good_plan(self) -> Snapshot:
        return self._good

    def _per_stage(self, name: str, value: Any, count: int) -> list[Array]:
        array = arrays.finite(name, value)
        if array.ndim == 2 and len(array) != count:
            raise ValueError(f"{name} must have one row, or one per stage: {count}")
        return list(array) if array.ndim == 2 else [arrays.vector(name, array)] * count

    def _set(self, yref: Any = None, yref_e: Any = None, p: Any = None, **rest: Any) -> None:
        solver, N = self._solver, self._N
        references = {} if yref is None else dict(enumerate(self._per_stage("yref", yref, N)))
        references |= {} if yref_e is None else {N: arrays.vector("yref_e", yref_e)}
        for k, value in references.items():
            try:
                solver.cost_set(k, "yref", value)
            except Exception as error:
                raise ValueError(f"The reference at stage {k} does not fit: {error}") from error
        for k, value in enumerate([] if p is None else self._per_stage("p", p, N + 1)):
            # acados ends the process on a wrong size.
            solver.set(k, "p", arrays.vector("p", value, np.size(self._good.ocp.parameter_values)))
        if rest:
            self._tube.set(**rest)

    def _iterate(self) -> None:
        for _ in range(self._iterations):
            status = self._solver.solve()
            if status not in _USABLE or not np.isfinite(self._solver.get(0, "u")).all():
                message = f"acados's solve failed with status {status}"
                raise self._tube.error or QPError(message, status=status, qp_status=status)

    def _restart(self, x: Array) -> None:
        solver = self._solver
        solver.reset()
        for k in range(self._N + 1):
            solver.set(k, "x", x)
            if k < self._N:
                solver.set(k, "u", self._good.stages[k].u)

    def _solve(self, x: Array, keywords: Mapping[str, Any], decision: Decision) -> None:
        self._set(**keywords)
        for side in ("lbx", "ubx"):
            self._solver.constraints_set(0, side, x[self._order])
        try:
            self._iterate()
        except ZoroError as error:
            decision.errors.append(error)
            decision.outcome = "restarted"
            self._restart(x)
            self._iterate()
        decision.u = self._solver.get(0, "u")

    def decide(self, x: Array, keywords: Mapping[str, Any]) -> Decision:
        decision = super().decide(x, keywords)
        if decision.outcome != "fallback":
            self._good = take_snapshot(self._solver)
        elif np.isfinite(x).all():
            self._restart(x)
        return decision


@contextlib.contextmanager
def controller_for(solver: Any, iterations: int) -> Iterator[Controller]:
    """A `ZoroSolver` recovers for as long as the block lasts."""
    if not isinstance(solver, ZoroSolver):
        yield _Stock(solver, iterations)
        return
    setting, solver.on_failure = solver.on_failure, "recover"
    try:
        yield _Zoro(solver, iterations)
    finally:
        solver.on_failure = setting
