"""A solver as a controller that gives a control at every step, whatever goes wrong."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._control import Estimate, Filter, SpareStepper, ZoroSolver
from .._errors import ModelMismatchError, QPError, UnsupportedError, ZoroError
from .._native import Input
from .._spec import Array
from .._tube import Tube, entry_of, without_fixed_backoffs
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


class AcadosOcpSolver(Protocol):
    """Stands for acados's class, which is not known before acados is loaded."""

    def solve(self) -> int: ...

    def options_set(self, field: str, value: Any, /) -> None: ...


Solver: TypeAlias = ZoroSolver | AcadosOcpSolver
State: TypeAlias = Array | Estimate


def is_solver(value: object) -> bool:
    return hasattr(value, "options_set") and not isinstance(value, type)


def tube_of(solver: Any) -> Tube:
    """The tube of a solver that can run a closed loop."""
    if not is_solver(solver):
        raise TypeError(
            "solver must be a ZoroSolver, or an AcadosOcpSolver after zoro.attach, "
            f"not {type(solver).__name__}"
        )
    if (tube := entry_of(solver).tube) is None:
        raise ZoroError("This solver has no tube; give it one with zoro.attach(solver, spec)")
    return tube


def sample_time_of(solver: Any) -> float | None:
    return solver.sample_time if isinstance(solver, ZoroSolver) else None


def _mean(x: State) -> Array:
    return np.array(x.x if isinstance(x, Estimate) else x)


class Controller:
    """Subclasses run the solver. If they raise, the last good plan's feedback law steps in.

    Attributes:
        filter: Makes estimates, for a stock solver too.
    """

    def __init__(self, solver: Any, iterations: int, sample_time: float | None) -> None:
        self._solver, self._iterations, self._stepper = solver, iterations, SpareStepper(solver)
        self._stepper.configure(sample_time=sample_time or sample_time_of(solver))
        self._started, self.filter = False, Filter(self._stepper)

    def times(self) -> tuple[Array, float]:
        """The grid and the sample time, as they are now. The fallback law follows them."""
        grid, own = self._stepper.grid(), self._stepper.behaviour.sample_time
        if (sample_time := sample_time_of(self._solver) or own) != own:
            self._stepper.configure(sample_time=sample_time)
        return grid, sample_time or float(grid[0])

    def estimate(self, x: Array, P0: Any) -> Estimate:
        """What a step would make of x and P0: without one, the tube's last plain P0 holds."""
        tube_of(self._solver).set(P0=P0)
        with self._stepper.following() as link:
            held = link.input(Input.P0, 0)
        return self.filter.start(x, held if P0 is None else P0)

    def _solve(self, x: State, keywords: Mapping[str, Any], decision: Decision) -> None:
        raise NotImplementedError

    def decide(self, x: State, keywords: Mapping[str, Any]) -> Decision:
        decision, start = Decision(np.empty(0)), time.perf_counter()
        try:
            self._solve(x, keywords, decision)
        except Exception as error:
            if not self._started and isinstance(error, _SLIPS):
                raise
            decision.errors.append(error)
            decision.outcome, decision.u = "fallback", np.empty(self._stepper.dims[0].nu)
            with self._stepper.following():
                self._stepper.fall_back(_mean(x), decision.u)
        decision.seconds, self._started = time.perf_counter() - start, True
        if decision.outcome != "fallback":
            decision.cost = float(self._solver.get_cost())
            with self._stepper.following():
                self._stepper.keep_plan()
        return decision

    def decide_nominally(self, x: State, keywords: Mapping[str, Any]) -> Decision:
        """Without the backoffs that gamma does not scale. The plant still gets the disturbance."""
        tube_of(self._solver).set(disturbance=keywords.get("disturbance"))
        if isinstance(x, Estimate):  # so that it forgets the disturbance
            x = self.filter.start(x.x, x.P)
        with self._stepper.following() as link, without_fixed_backoffs(link):
            return self.decide(x, {**keywords, "disturbance": None})


class _Zoro(Controller):
    def __init__(self, solver: Any, iterations: int, sample_time: float | None) -> None:
        super().__init__(solver, iterations, sample_time)
        solver.on_failure = "recover"
        if sample_time:
            solver.sample_time = sample_time

    def _solve(self, x: State, keywords: Mapping[str, Any], decision: Decision) -> None:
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

    def __init__(self, solver: Any, iterations: int, sample_time: float | None) -> None:
        super().__init__(solver, iterations, sample_time)
        self._tube, self._controls = tube_of(solver), self._stepper.trajectory(True)
        if not self._tube.automatic:
            raise ZoroError(
                "This solver's own solve() does not update its tube: use zoro.attach(solver, spec)"
            )
        if entry_of(solver).ocp.solver_options.nlp_solver_type == "SQP_RTI":
            solver.options_set("rti_phase", 0)

    def _iterate(self) -> None:
        for _ in range(self._iterations):
            status = self._solver.solve()
            if status not in _USABLE or not np.isfinite(self._solver.get(0, "u")).all():
                message = f"acados's solve failed with status {status}"
                raise self._tube.error or QPError(message, status=status, qp_status=status)

    def _restart(self, x: Array) -> None:
        solver = self._solver
        solver.reset()
        for k, u in enumerate(self._controls):
            solver.set(k, "x", x)
            solver.set(k, "u", u)
        solver.set(len(self._controls), "x", x)

    def _solve(self, x: State, keywords: Mapping[str, Any], decision: Decision) -> None:
        stepper, inputs = self._stepper, dict(keywords)
        with stepper.following() as link, link.changing():
            sample = stepper.sample(*(inputs.pop(name, None) for name in ("yref", "yref_e", "p")))
            link.require(stepper.apply_sample(stepper.state(x), *sample))
        if inputs:
            self._tube.set(**inputs)
        try:
            self._iterate()
        except ZoroError as error:
            decision.errors.append(error)
            decision.outcome = "restarted"
            self._restart(_mean(x))
            self._iterate()
        decision.u = self._solver.get(0, "u")

    def decide(self, x: State, keywords: Mapping[str, Any]) -> Decision:
        decision = super().decide(x, keywords)
        if decision.outcome != "fallback":
            self._controls = self._stepper.trajectory(True)
        elif np.isfinite(_mean(x)).all():
            self._restart(_mean(x))
        return decision


def controller_for(solver: Any, iterations: int, sample_time: float | None) -> Controller:
    """It changes the solver's settings, so use it inside `inputs_restored`."""
    return (_Zoro if isinstance(solver, ZoroSolver) else _Stock)(solver, iterations, sample_time)
