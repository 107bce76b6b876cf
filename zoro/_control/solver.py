"""The solver that a control loop calls."""

import contextlib
import functools
import logging
import os
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._acados import is_ocp, models, parameter_setter, record_status
from .._errors import (
    CrossedBoundsError,
    NotLinearizedError,
    NumericalError,
    QPError,
    UnsupportedError,
    ZoroError,
)
from .._native import core
from .._spec import FIELDS, Array, arrays
from .access import StockAccess, check_stage, checked_value
from .building import solver_and_spec
from .correction import check_correction, make_correction
from .custom_updates import CUpdate
from .measurement import measurement_update
from .options import SolverOptions
from .pointer import SolverPtr
from .propagator import Propagator
from .registry import present_slot
from .samples import stagewise
from .solution import Solution, Timings
from .step_errors import step_error
from .tube import Tube

Outcome: TypeAlias = Literal["solved", "restarted", "relaxed", "fallback"]
_OUTCOMES: tuple[Outcome, ...] = ("solved", "restarted", "relaxed", "fallback")
_PHASES, _STEP, _SOLVE = range(3)
_MAXITER, _QP_FAILURE, _STANDARD_RTI = 2, 4, 4
_FAILURES = (QPError, CrossedBoundsError, NumericalError)

_log = logging.getLogger("zoro")
_log.addHandler(logging.NullHandler())


def _call_update(update: Callable[[Any], object], solver: Callable[[], Any]) -> None:
    update(solver())


def _checked_updates(updates: object) -> tuple[Any, ...]:
    if not isinstance(updates, Iterable):
        raise TypeError(f"updates must be a list, not {type(updates).__name__}")
    checked = tuple(updates)
    for i, update in enumerate(checked):
        if not isinstance(update, CUpdate) and (not callable(update) or hasattr(update, "restype")):
            raise TypeError(f"updates[{i}] must be a Python callable or a CUpdate")
    return checked


def _check_behaviour(on_failure: object, shift: object) -> None:
    if on_failure not in ("raise", "recover"):
        raise ValueError(f"on_failure must be 'raise' or 'recover', not {on_failure!r}")
    if not isinstance(shift, bool | np.bool_):
        raise TypeError(f"shift must be True or False, not {shift!r}")


class ZoroSolver(core.FastSolver):
    """An acados solver that tightens its constraints by a tube in every iteration.

    Args:
        ocp_or_solver: An `AcadosOcp`, which is built with `build_solver`, or a solver that exists.
            It may be of type SQP_RTI or SQP.
        spec: A `TubeSpec` or acados's `ZoroDescription`. By default the OCP's `zoro_description`.
        on_failure: With "raise", a failed step raises and changes nothing. With "recover", `step`
            and `feedback` always return a finite control within the hard control bounds, after at
            most seven QPs, and `outcome` says how they got it.
        shift: Whether each `step` or `prepare` first moves the plan one stage on.
        correction: None for plain zoRO. "backoff" adds each backoff's dependence on its own
            stage to the cost gradient. "adjoint" adds all of it, and so reaches the optimum of
            the whole tube problem.
        updates: Run in order after each update of the tube, and before its QP. Each is a callable
            that takes this solver, or a `CUpdate`.
        build_dir: As in `build_solver`.
        kernel: As in `Tube`.

    Attributes:
        acados: The stock solver.
    """

    __module__ = "zoro"

    def __init__(
        self,
        ocp_or_solver: Any,
        spec: Any = None,
        *,
        on_failure: Literal["raise", "recover"] = "raise",
        shift: bool = False,
        correction: Literal["backoff", "adjoint"] | None = None,
        updates: Iterable[Callable[["ZoroSolver"], object] | CUpdate] = (),
        build_dir: str | os.PathLike[str] | None = None,
        kernel: str | None = None,
    ) -> None:
        check_correction(correction)
        _check_behaviour(on_failure, shift)
        self._correction, self._updates = correction, _checked_updates(updates)
        self._on_failure, self._shifts = on_failure, bool(shift)
        self._error: BaseException | None = None

        solver = ocp_or_solver
        if is_ocp(solver):
            solver, spec = solver_and_spec(solver, spec, build_dir)
        self._slot, self._given = present_slot(solver), solver
        super().__init__(self._slot)
        while isinstance(solver, SolverPtr | ZoroSolver):
            solver = solver.owner if isinstance(solver, SolverPtr) else solver.acados
        self.acados: Any = solver
        self._stock, self._options = StockAccess(solver), SolverOptions(self._slot.ocp)
        if spec is None and (spec := getattr(self._slot.ocp, "zoro_description", None)) is None:
            raise TypeError("spec is needed, because the solver's ocp has no zoro_description")
        with self._slot as slot, slot.provisionally():
            Tube(self, spec, kernel=kernel)
            self._adopt(slot.require_tube())
            self._require_served(_SOLVE)

    # ---- The driver ----

    def _adopt(self, propagator: Propagator) -> None:
        """Make a driver for the solver's present tube."""
        me = weakref.ref(self)  # a cycle would keep the solver alive
        hooks = [
            u.addresses if isinstance(u, CUpdate) else functools.partial(_call_update, u, me)
            for u in self._updates
        ]
        ocp, driver = self._slot.ocp, core.Driver()
        setter = parameter_setter(self.acados) if ocp is not None else None
        count = getattr(models(ocp)[0].p, "numel", int)() if setter else 0
        correction = make_correction(self._slot, self._correction)
        propagator.require(
            driver.create(
                propagator.core,
                correction,
                hooks,
                self._options.need_own_loop,
                *(setter or (0, 0)),
                count,
            )
        )
        propagator.require(driver.configure(self._on_failure == "recover", self._shifts))
        self._driver, self._dims = driver, propagator.plan.dims
        first = self._dims[0]
        bounded = propagator.view.box_indices(0, first.nbu + first.nbx)[first.nbu :]
        self._takes_state = sorted(bounded) == list(range(first.nu, first.nu + first.nx))
        core.drive(self, driver, self._takes_state)

    @contextlib.contextmanager
    def _driving(self) -> Iterator[Propagator]:
        """Lock the solver, and follow it to another tube."""
        with self._slot as slot:
            propagator = slot.require_tube()
            if propagator.core is not self._driver.tube:
                self._adopt(propagator)
            yield propagator

    @contextlib.contextmanager
    def _replanning(self) -> Iterator[Propagator]:
        with self._driving() as propagator:
            if propagator.core.open_calls:
                raise ZoroError("A custom update cannot start an iteration, or replace the plan")
            yield propagator

    def _require_served(self, call: int) -> None:
        if option := self._driver.obstacle(call):
            what = ("prepare and feedback do", "step does", "ZoroSolver does")[call]
            raise UnsupportedError(
                f"{what} not support the solver option {option}. zoro.attach does."
            )

    def _record(self, status: int) -> None:
        if hasattr(self.acados, "solver_created"):
            record_status(self.acados, status)
        # The fast paths stay shut until a success has been recorded too.
        core.drive(self, None if status else self._driver, self._takes_state)

    def _conclude(self, status: int) -> None:
        """After the driver has iterated: raise its failure, or log what it recovered from."""
        overcome = self._driver.report()["overcome"]
        self._record(_QP_FAILURE if status or self.outcome == "fallback" else 0)
        if status or overcome:
            in_c = [isinstance(update, CUpdate) for update in self._updates]
            propagator = self._slot.require_tube()
            if status:
                raise self._logged(step_error(status, self._driver, propagator, in_c))
            self._error = step_error(overcome, self._driver, propagator, in_c)
            _log.warning("The step's outcome is %r: %s", self.outcome, self._error)

    @staticmethod
    def _logged(error: BaseException) -> BaseException:
        _log.info("The step failed: %s", error)
        return error

    # ---- The general path of the calls that the binding starts ----

    def _state(self, x0: ArrayLike | None) -> Array | None:
        if x0 is not None and not self._takes_state:
            raise ValueError(
                "x0 needs a bound on every state at stage 0: set ocp.constraints.x0, or pass None"
            )
        return None if x0 is None else arrays.vector("x0", x0, self._dims[0].nx)

    def _per_stage(self, name: str, value: Any, stages: range) -> Array | None:
        if value is None:
            return None
        sizes = [max(self._driver.size(k, name.removesuffix("_e").encode()), 0) for k in stages]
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

    def _sample(
        self, yref: Any, yref_e: Any, p: Any
    ) -> tuple[Array | None, Array | None, Array | None]:
        N = self.N
        return (
            self._per_stage("yref", yref, range(N)),
            self._per_stage("yref_e", yref_e, range(N, N + 1)),
            self._per_stage("p", p, range(N + 1)),
        )

    def _step(self, x0: Any, yref: Any, yref_e: Any, p: Any, **keywords: Any) -> Array:
        with self._replanning() as propagator, propagator.changing():
            self._require_served(_STEP)
            state, sample, u0 = (
                self._state(x0),
                self._sample(yref, yref_e, p),
                np.empty(self._dims[0].nu),
            )
            propagator.assign("step", keywords)
            self._conclude(self._driver.step(state, *sample, u0))
            if self.outcome == "fallback":  # which has reverted them
                propagator.assign("step", keywords)
        return u0

    def _prepare(self, yref: Any, yref_e: Any, p: Any, **keywords: Any) -> None:
        with self._replanning() as propagator, propagator.changing():
            self._require_served(_PHASES)
            sample = self._sample(yref, yref_e, p)
            propagator.assign("prepare", keywords)
            self._conclude(self._driver.prepare(*sample))

    def _feedback(self, x0: Any) -> Array:
        with self._replanning() as propagator, propagator.changing():
            self._require_served(_PHASES)
            if not self._driver.prepared():
                raise NotLinearizedError("Each feedback needs a prepare before it")
            u0 = np.empty(self._dims[0].nu)
            self._conclude(self._driver.feedback(self._state(x0), u0))
        return u0

    def _forward(self, setter: str, stage: int, field: str, value: Any, **options: Any) -> None:
        with self._slot as slot:
            slot.require_usable()
            stage = check_stage(stage, field, self._dims)
            value = checked_value(setter, stage, field, value, self._dims, slot.ocp)
            if slot.propagator is not None:
                with self._driving():
                    if value.ndim == 1 and not self._driver.set(stage, field.encode(), value):
                        return
            if field in FIELDS:
                setter = "constraints_set"
            if value.size or field not in (*FIELDS, "z"):
                self._stock.call(
                    setter,
                    field,
                    stage in (0, self.N) and stage + 1,
                    stage,
                    field,
                    value,
                    **options,
                )

    def _get(self, stage: int, field: str) -> Array:
        with self._slot as slot:
            slot.require_usable()
            stage = check_stage(stage, field, self._dims)
            if slot.propagator is not None and field != "W":
                with self._driving():
                    values = np.empty(max(self._driver.size(stage, str(field).encode()), 0))
                    if not self._driver.get(stage, str(field).encode(), values):
                        return values
            return self._stock.call("get", field, stage == self.N, stage, field)

    def _trajectory(self, controls: bool) -> Any:
        with self._driving() as propagator:
            return propagator.view.trajectory(controls)

    # ---- Iterating ----

    def solve(
        self,
        x0: ArrayLike | None,
        *,
        yref: Any = None,
        yref_e: ArrayLike | None = None,
        p: Any = None,
        tol: float = 1e-6,
        max_iter: int = 100,
        backoffs: Literal["each_iteration", "at_convergence"] = "each_iteration",
        accelerate: bool = True,
        **keywords: Any,
    ) -> Solution:
        """Iterate from the present plan until the trajectory and the backoffs settle.

        A failed QP raises `QPError` whatever `on_failure` says, and then nothing has changed.

        Args:
            x0: The first state, (nx,). None leaves its bounds as they are.
            yref: As in `step`.
            yref_e: As in `step`.
            p: As in `step`.
            tol: For the backoffs' change, and for the KKT residuals. Where the QP solver is less
                accurate than that, steps this small count as well if the residuals are under 1e-4.
            max_iter: The most QPs to solve. Running out is no error: see `Solution.converged`.
            backoffs: Update them after "each_iteration" of SQP, or only "at_convergence" of the
                problem with fixed backoffs.
            accelerate: Whether Anderson acceleration mixes the last steps once they are small. It
                does not apply where acados's own loop runs, as it does for a line search.
            **keywords: Those of `propagate_and_tighten`.
        """
        tol, max_iter = arrays.amount("tol", tol), min(arrays.count("max_iter", max_iter, 1), 2**30)
        if backoffs not in ("each_iteration", "at_convergence"):
            raise ValueError(
                f"backoffs must be 'each_iteration' or 'at_convergence', not {backoffs!r}"
            )
        if not isinstance(accelerate, bool | np.bool_):
            raise TypeError(f"accelerate must be True or False, not {accelerate!r}")
        with self._replanning() as propagator, propagator.changing():
            self._require_served(_SOLVE)
            state, sample = self._state(x0), self._sample(yref, yref_e, p)
            propagator.assign("solve", keywords)
            status, result = self._driver.solve(
                state, *sample, tol, max_iter, backoffs == "each_iteration", accelerate
            )
            self._conclude(status)
            converged = bool(result.pop("converged"))
            self._record(0 if converged else _MAXITER)
            return Solution(
                self.x,
                self.u,
                propagator.core.P(),
                converged=converged,
                timings=self.timings,
                **result,
            )

    def solve_for_x0(
        self,
        x0_bar: ArrayLike,
        fail_on_nonzero_status: bool = True,
        print_stats_on_failure: bool = True,
    ) -> Array:
        """acados's call of this name: one `step` on an SQP_RTI solver, and a `solve` on an SQP one.

        Args:
            x0_bar: The measured state, (nx,).
            fail_on_nonzero_status: If False, a failure returns the old plan's control.
            print_stats_on_failure: Whether to warn of such a failure, and of a solve that runs out
                of the OCP's iterations.

        Returns:
            The control to apply, (nu,).
        """
        try:
            if not self._options.iterates_to_convergence:
                return self.step(x0_bar)
            return self._converged_control(x0_bar, print_stats_on_failure)
        except _FAILURES as error:
            if fail_on_nonzero_status:
                raise
            if print_stats_on_failure:
                warnings.warn(str(error), stacklevel=2)
            return self.get(0, "u")

    def _converged_control(self, x0: ArrayLike, warns: bool) -> Array:
        # The first iteration shifts and recovers, as the solver is set to.
        options, u0 = self._options, self.step(x0)
        if options.max_iter == 1 or self.outcome in ("relaxed", "fallback"):
            return u0
        try:
            solution = self.solve(x0, tol=options.tolerance, max_iter=options.max_iter - 1)
        except _FAILURES:
            if self._on_failure == "raise":
                raise
            return u0
        if warns and not solution.converged:
            warnings.warn(f"The solve ended at a residual of {solution.residual:.3g}", stacklevel=3)
        return solution.u[0]

    # ---- The plan ----

    def initialize(self, x: ArrayLike, u: ArrayLike | None = None) -> None:
        """Replace the plan by a fresh guess, with no multipliers.

        Args:
            x: One state for all stages, (nx,), or a trajectory, (N + 1, nx).
            u: Likewise (nu,) or (N, nu). By default zero, or as near to it as the bounds allow.
        """
        with self._replanning():
            states = stagewise("x", x, [d.nx for d in self._dims])
            controls = None if u is None else stagewise("u", u, [d.nu for d in self._dims[:-1]])
            self._driver.initialize(states, controls)

    def shift(self) -> None:
        """Move the plan and its multipliers one stage on. The last state and control repeat."""
        with self._replanning():
            self._driver.shift()

    def reset(self, *arguments: Any, **keywords: Any) -> None:
        """acados's `reset`: zero the iterate. The tube and its inputs stay."""
        with self._slot as slot:
            slot.require_usable()
            self._stock.call("reset", None, None, *arguments, **keywords)
            self._driver.forget_plan()

    def predict(
        self, x: ArrayLike, u: ArrayLike, P: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """One step of the first stage's model and noise, to bridge a delay or to feed a filter.

        The control is applied as it is, so the covariance is A P A' plus the step's noise.

        Args:
            x: The state now, (nx,).
            u: The control that acts during the step, (nu,).
            P: The covariance of x: (nx,) diagonal or (nx, nx). Zero by default.

        Returns:
            The next state, (nx,), and its covariance, (nx, nx).
        """
        with self._replanning() as propagator:
            first, size = self._dims[0], self._dims[1].nx
            x, u = arrays.vector("x", x, first.nx), arrays.vector("u", u, first.nu)
            if P is not None and len(matrix := arrays.covariance("P", P)) != first.nx:
                raise ValueError(
                    f"P must have shape ({first.nx},) or {(first.nx,) * 2}, not {np.shape(P)}"
                )
            x_next, P_next = np.empty(size), np.empty((size, size))
            propagator.require(
                self._driver.predict(x, u, None if P is None else matrix, x_next, P_next)
            )
        return x_next, P_next

    def correct(self, x: ArrayLike, P: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        """The measurement update of a Kalman filter, by the spec's `Sensor`.

        With `predict`, it makes the extended Kalman filter that the tube assumes.

        Args:
            x: The predicted state, (nx,).
            P: Its covariance: (nx,) diagonal or (nx, nx).
            y: The measurement.

        Returns:
            The new estimate, (nx,), and its covariance, (nx, nx).
        """
        with self._slot as slot:
            return measurement_update(slot, x, P, y)

    # ---- Settings and results ----

    def _configure(self, on_failure: Literal["raise", "recover"], shift: bool) -> None:
        _check_behaviour(on_failure, shift)
        with self._replanning() as propagator:
            propagator.require(self._driver.configure(on_failure == "recover", shift))
            self._on_failure, self._shifts = on_failure, bool(shift)

    @property
    def on_failure(self) -> Literal["raise", "recover"]:
        """The constructor's argument, which can be changed between steps."""
        return self._on_failure

    @on_failure.setter
    def on_failure(self, value: Literal["raise", "recover"]) -> None:
        self._configure(value, self._shifts)

    @property
    def auto_shift(self) -> bool:
        """The constructor's `shift`, which can be changed between steps."""
        return self._shifts

    @auto_shift.setter
    def auto_shift(self, value: bool) -> None:
        self._configure(self._on_failure, value)

    def _report(self) -> dict[str, Any]:
        with self._slot:
            return self._driver.report()

    @property
    def outcome(self) -> Outcome:
        """How the last step came by its control.

        It is "solved"; "restarted", from a fresh guess; "relaxed", where constraints gave way; or
        "fallback", the last good plan's feedback law.
        """
        return _OUTCOMES[self._report()["outcome"]]

    @property
    def violation(self) -> float:
        """How far a "relaxed" plan passes a tightened bound at most, in that bound's units."""
        return self._report()["violation"]

    @property
    def nominal_violation(self) -> float:
        """How far a "relaxed" plan passes a nominal bound at most. 0 if only backoffs gave way."""
        return self._report()["nominal_violation"]

    @property
    def error(self) -> BaseException | None:
        """The failure that the last step recovered from, or None if it was "solved"."""
        return self._error if self._report()["overcome"] else None

    @property
    def timings(self) -> Timings:
        """Where the time of the last `step` or `solve` went."""
        return Timings(**self._report()["timings"])

    @property
    def tube(self) -> Tube:
        """The solver's `Tube`."""
        with self._slot as slot:
            slot.require_tube()
            return slot.tube

    @property
    def N(self) -> int:
        """The number of intervals in the horizon."""
        return len(self._dims) - 1

    def get_cost(self) -> float:
        """The objective at the present plan, with the slacks' penalties."""
        with self._slot as slot:
            slot.require_usable()
            return float(self._stock.call("get_cost", None, None))

    def get_stats(self, field: str) -> Any:
        """acados's `get_stats`. Its `"time_tot"` is that of the whole last step or solve."""
        with self._slot as slot:
            slot.require_usable()
            if field == "time_tot":
                return self.timings.total
            return self._stock.call("get_stats", field, None, field)

    def options_set(self, field: str, value: Any) -> None:
        """acados's `options_set`. An option that this solver cannot take raises an exception."""
        if field == "rti_phase" and value:
            raise UnsupportedError("rti_phase has no effect here: call prepare and feedback")
        if field == "as_rti_level" and value != _STANDARD_RTI:
            raise UnsupportedError("ZoroSolver does not support as_rti_level. zoro.attach does.")
        if isinstance(value, float) and np.isnan(value):
            raise ValueError(f"{field} must not be NaN")
        if field == "globalization" and self._correction and value != "fixed_step":
            raise UnsupportedError(f"A correction does not support globalization {value}")
        with self._replanning() as propagator:
            self._stock.call(
                "options_set",
                field,
                None if isinstance(value, float) else repr(value),
                field,
                value,
            )
            needed = self._options.need_own_loop
            self._options.note(field, value)
            if self._options.need_own_loop != needed:
                self._adopt(propagator)


def general_call(solver: ZoroSolver, name: str, /, *arguments: Any, **keywords: Any) -> Any:
    """The rest of a call that the binding has started."""
    return getattr(solver, f"_{name}")(*arguments, **keywords)
