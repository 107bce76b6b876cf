"""Whole zoRO iterations on an acados solver."""

import functools
import math
import os
import weakref
from collections.abc import Callable, Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._acados import build_solver, is_ocp
from .._errors import NotLinearizedError, QPError, UnsupportedError, UpdateError, ZoroError
from .._model import model_address
from .._native import Status, core
from .._spec import Array, arrays, as_spec
from .access import check_stage, checked_value
from .custom_updates import CUpdate
from .pointer import SolverPtr
from .propagator import Propagator
from .registry import present_slot
from .solution import Solution, Timings
from .tube import Tube

_ACADOS_STATUS = ("SUCCESS", "NAN_DETECTED", "MAXITER", "MINSTEP", "QP_FAILURE")


def _status_name(status: int) -> str:
    return f"{status} (ACADOS_{_ACADOS_STATUS[status]})" if 0 <= status < 5 else str(status)


def _call_update(update: Callable[[Any], object], solver: Callable[[], Any]) -> None:
    update(solver())


class ZoroSolver(core.Handle):
    """An acados solver that tightens its constraints by a tube in every iteration.

    Args:
        ocp_or_solver: An `AcadosOcp`, which is built with `build_solver`, or a solver that exists.
            It may be of type SQP_RTI or SQP.
        spec: A `TubeSpec` or acados's `ZoroDescription`.
        correction: None for plain zoRO. "backoff" adds each backoff's dependence on its own
            stage to the cost gradient. "adjoint" adds all of it, and so reaches the optimum of
            the whole tube problem.
        updates: Run in order after the tube's update and before the feedback phase. Each is a
            callable that takes this solver, or a `CUpdate`.
        build_dir: As in `build_solver`.
        kernel: As in `Tube`.

    Attributes:
        acados: The stock solver.
    """

    __module__ = "zoro"

    def __init__(
        self,
        ocp_or_solver: Any,
        spec: Any,
        *,
        correction: Literal["backoff", "adjoint"] | None = None,
        updates: Iterable[Callable[["ZoroSolver"], object] | CUpdate] = (),
        build_dir: str | os.PathLike[str] | None = None,
        kernel: str | None = None,
    ) -> None:
        if correction not in (None, "backoff", "adjoint"):
            raise ValueError(f"correction must be None, 'backoff' or 'adjoint', not {correction!r}")
        if not isinstance(updates, Iterable):
            raise TypeError(f"updates must be a list, not {type(updates).__name__}")
        self._correction, self._updates = correction, tuple(updates)
        for i, update in enumerate(self._updates):
            if not isinstance(update, CUpdate) and (
                not callable(update) or hasattr(update, "restype")
            ):
                raise TypeError(f"updates[{i}] must be a Python callable or a CUpdate")

        solver = ocp_or_solver
        if is_ocp(solver):
            if type(spec).__name__ not in ("ZoroDescription", "dict"):
                as_spec(spec, None)  # a wrong type shows before the build
            solver = build_solver(solver, build_dir)
        self._slot, self._given = present_slot(solver), solver
        while isinstance(solver, SolverPtr | ZoroSolver):
            solver = solver.owner if isinstance(solver, SolverPtr) else solver.acados
        self.acados: Any = solver
        super().__init__(self._slot)
        me = weakref.ref(self)  # a cycle would keep the solver alive
        self._driver = core.Driver(
            [
                u.addresses if isinstance(u, CUpdate) else functools.partial(_call_update, u, me)
                for u in self._updates
            ]
        )
        with self._slot as slot, slot.provisionally():
            Tube(self, spec, kernel=kernel)
            self._adopt(slot.require_tube())

    def _adopt(self, propagator: Propagator) -> None:
        if option := self._driver.obstacle(propagator.core):
            raise UnsupportedError(f"ZoroSolver does not support the solver option {option}")
        model = 0
        if self._correction:
            model = model_address(self._slot.ocp, propagator.plan, self._correction)
            globalization = self._slot.ocp.solver_options.globalization
            if globalization != "FIXED_STEP":
                raise UnsupportedError(
                    f"A correction does not support globalization {globalization}, whose merit "
                    "function would not see it"
                )
            propagator.require(propagator.view.expose_model())
        self._dims = propagator.plan.dims
        first = self._dims[0]
        bounded = propagator.view.box_indices(0, first.nbu + first.nbx)[first.nbu :]
        self._fixes_x0 = sorted(bounded) == list(range(first.nu, first.nu + first.nx))
        propagator.require(self._driver.bind(propagator.core, model, self._correction == "adjoint"))

    def _begin(self, fresh: bool) -> Propagator:
        """With the lock held: checks that an iteration may start, or go on."""
        propagator = self._slot.require_tube()
        if propagator.core is not self._driver.bound:
            self._adopt(propagator)
        if propagator.core.open_calls:
            raise ZoroError("A custom update cannot start an iteration")
        if fresh:
            self._driver.clear_timings()
        elif not self._driver.prepared:
            raise NotLinearizedError("Each feedback needs a prepare before it")
        return propagator

    def _iterate(self, fresh: bool, x0: ArrayLike | None, keywords: dict[str, Any]) -> Array:
        with self._slot:
            propagator = self._begin(fresh)
            state = None if x0 is None else self._state(x0)
            with propagator.changing():
                propagator.assign("step", keywords)
                self._require(self._driver.iterate(fresh, state))
            return propagator.view.u(0)

    def prepare(self) -> None:
        """Run acados's preparation phase: linearise at the present iterate."""
        with self._slot:
            self._begin(True)
            self._driver.prepare()

    def feedback(self, x0: ArrayLike | None) -> Array:
        """Solve the prepared QP from the state `x0`, (nx,), and return the first control, (nu,)."""
        return self._iterate(False, x0, {})

    def step(self, x0: ArrayLike | None, **keywords: Any) -> Array:
        """One whole iteration from the state `x0`, (nx,). Returns the first control, (nu,)."""
        return self._iterate(True, x0, keywords)

    def _require(self, status: int) -> None:
        if status:
            raise self._error(status)

    def _state(self, x0: ArrayLike) -> Array:
        if not self._fixes_x0:
            raise ValueError(
                "x0 needs a bound on every state at stage 0: set ocp.constraints.x0, or pass None"
            )
        return arrays.vector("x0", x0, self._dims[0].nx)

    def _error(self, status: int) -> BaseException:
        nlp_status, qp_status, violation, index, returned = self._driver.outcome()
        if status == Status.QP_FAILED:
            detail = (
                "" if nlp_status else f", and its result breaks a constraint by {violation:.3g}"
            )
            return QPError(
                f"The QP failed: acados's status is {_status_name(nlp_status)}, the QP solver's "
                f"{_status_name(qp_status)}{detail}. The tightened problem may be infeasible from "
                "this state; soft constraints usually help.",
                status=nlp_status,
                qp_status=qp_status,
            )
        if status != Status.USER_UPDATE_FAILED:
            return self._slot.require_tube().error(status)
        raised, self._driver.raised = self._driver.raised, None
        if raised is not None:
            return raised
        if isinstance(self._updates[index], CUpdate):
            return UpdateError(f"updates[{index}] failed with status {returned}", status=returned)
        return UpdateError(f"updates[{index}] caught an error that had undone this step", status=1)

    @property
    def tube(self) -> Tube:
        """The solver's `Tube`."""
        with self._slot as slot:
            slot.require_tube()
            return slot.tube

    @property
    def timings(self) -> Timings:
        """Where the time of the last `step` or `solve` went."""
        with self._slot:
            return Timings(**self._driver.timings())

    def solve(
        self,
        x0: ArrayLike | None,
        *,
        tol: float = 1e-6,
        max_iter: int = 100,
        backoffs: Literal["each_iteration", "at_convergence"] = "each_iteration",
        **keywords: Any,
    ) -> Solution:
        """Iterate from the present iterate until the trajectory and the backoffs settle.

        Args:
            x0: (nx,), or None to leave the first state's bounds as they are.
            tol: For the backoffs' change, and for the KKT residuals. Where the QP solver is less
                accurate than that, a feasible step this small counts as well.
            max_iter: The most QPs to solve. Running out is no error: see `Solution.converged`.
            backoffs: Update them after "each_iteration" of SQP, or only "at_convergence" of the
                problem with fixed backoffs.
            keywords: Those of `propagate_and_tighten`.
        """
        tol, max_iter = arrays.amount("tol", tol), arrays.count("max_iter", max_iter, 1)
        if backoffs not in ("each_iteration", "at_convergence"):
            raise ValueError(
                f"backoffs must be 'each_iteration' or 'at_convergence', not {backoffs!r}"
            )
        with self._slot:
            tube = self._begin(True)
            if x0 is not None:
                self._driver.fix_state(self._state(x0))
            try:
                with tube.changing():
                    tube.assign("solve", keywords)
                    return self._converge(tube, tol, max_iter, backoffs == "each_iteration")
            except BaseException:
                if x0 is not None:
                    self._driver.restore_state()
                raise

    def _converge(self, tube: Propagator, tol: float, max_iter: int, always: bool) -> Solution:
        def progress() -> tuple[float, bool]:
            """The KKT residual, and whether the last step was feasible and negligible."""
            *residuals, step = self._driver.residuals()
            return float(np.max(residuals)), bool(np.max([step, *residuals[1:3]]) <= tol)

        def solved() -> bool:
            residual, resting = progress()
            return residual <= tol or resting

        last, change, rests = None, math.inf, 0
        for iteration in range(max_iter + 1):
            self._driver.prepare()
            if always or iteration in (0, max_iter) or solved():
                self._require(self._driver.robustify())
                present = np.concatenate(tube.core.backoffs())
                residual, resting = progress()
                if last is not None:
                    change = float(np.abs(present - last).max(initial=0.0))
                    rests = rests + 1 if resting else 0
                last = present
                # One small step proves nothing: it may have moved the multipliers alone.
                converged = change <= tol and (residual <= tol or rests >= 2)
                if converged or iteration == max_iter:
                    break
            self._require(self._driver.feedback())

        iterate = [(tube.view.u(k), tube.view.x(k)) for k in range(len(self._dims))]
        return Solution(
            x=arrays.stacked([x for _, x in iterate]),
            u=arrays.stacked([u for u, _ in iterate[:-1]]),
            P=tube.core.P(),
            residual=residual,
            cost=self._driver.cost(),
            converged=converged,
            iterations=iteration,
            backoff_change=change,
            timings=self.timings,
        )

    def _stock(self) -> Any:
        self._slot.require_usable()
        if not hasattr(self.acados, "constraints_set"):
            raise UnsupportedError("This needs a solver object, not raw addresses")
        return self.acados

    def _forward(self, setter: str, stage: int, field: str, value: Any, **options: Any) -> None:
        with self._slot as slot:
            stage = check_stage(stage, field, self._dims)
            value = checked_value(setter, stage, field, value, self._dims, slot.ocp)
            stock = self._stock()
            if field in ("lphi", "uphi") and setter == "constraints_set":
                if len(value):  # older releases of acados exit on these names
                    slot.set_bounds(stage, field.encode(), value)
            else:
                getattr(stock, setter)(stage, field, value, **options)

    def set(self, stage: int, field: str, value: ArrayLike) -> None:
        """acados's `set`. A bound set here is the new nominal bound."""
        self._forward("set", stage, field, value)

    def cost_set(self, stage: int, field: str, value: ArrayLike, **options: Any) -> None:
        """acados's `cost_set`."""
        self._forward("cost_set", stage, field, value, **options)

    def constraints_set(self, stage: int, field: str, value: ArrayLike, **options: Any) -> None:
        """acados's `constraints_set`. A bound set here is the new nominal bound."""
        self._forward("constraints_set", stage, field, value, **options)

    def get(self, stage: int, field: str) -> Array:
        """acados's `get`."""
        with self._slot:
            return self._stock().get(check_stage(stage, field, self._dims), field)

    def reset(self, *arguments: Any, **keywords: Any) -> None:
        """acados's `reset`: zero the iterate. The tube and its inputs stay."""
        with self._slot:
            self._stock().reset(*arguments, **keywords)
            self._driver.unprepare()
