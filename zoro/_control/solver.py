"""The solver that a control loop calls."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._acados import is_ocp
from .._errors import (
    CrossedBoundsError,
    NumericalError,
    QPError,
    UnsupportedError,
)
from .._native import core
from .._spec import (
    Array,
    Box,
    Density,
    Ellipsoid,
    Guarded,
    Riccati,
    TubeSpec,
    arrays,
)
from .._tube import SolverPtr, Tube, check_correction, present_entry
from .behaviour import Behaviour
from .building import solver_and_spec
from .custom_updates import CUpdate
from .estimate import Estimate
from .exporting import export_solver
from .filtering import Filter
from .learning import learn, residuals
from .samples import stagewise
from .solution import Solution, Timings
from .stepper import SOLVE, Outcome, Stepper, checked_updates

if TYPE_CHECKING:
    from acados_template import AcadosOcp, AcadosOcpSolver, ZoroDescription

_MAXITER, _STANDARD_RTI = 2, 4
_FAILURES = (QPError, CrossedBoundsError, NumericalError)


class ZoroSolver(Guarded, core.FastSolver):
    """An acados solver that tightens its constraints by a tube in every iteration.

    Args:
        ocp_or_solver: An `AcadosOcp`, which is built with `build_solver`, or a solver that exists.
            It may be of type SQP_RTI or SQP.
        spec: A `TubeSpec` or acados's `ZoroDescription`. By default the OCP's `zoro_description`.
        on_failure: With "raise", a failed step raises and changes nothing. With "recover", `step`
            and `feedback` always return a finite control within the hard limits on the
            controls, after at most seven QPs, and `outcome` says how they got it.
        never_relax: Nominal bounds that recovery never breaks, such as those of an actuator that
            is a state. The keys and positions are those of `TubeSpec.tighten`, and a key such as
            "lbx" also serves the same bound at the first and the last stage.
        time_limit: Seconds for one `step` or `feedback`. Recovery starts no QP that would overrun
            them, and takes the best control that it has. The step's own first QP always runs.
        shift: Whether each `step` or `prepare` first moves the plan on by `sample_time`. A step
            from the state of a `solve` just before it does not.
        sample_time: The time between two steps, in the OCP's unit. By default it is the OCP's
            first interval. `shift` and the fallback of recovery go by it.
        correction: None for plain zoRO. "backoff" adds each backoff's dependence on its own
            stage to the cost gradient. "adjoint" adds all of it, and so reaches the optimum of
            the whole tube problem.
        updates: Run in order after each update of the tube, and before its QP. Each is a callable
            that takes this solver, or a `CUpdate`.
        build_dir: As in `build_solver`.
        kernel: As in `Tube`.

    Attributes:
        acados: The stock solver.

    Example:
        ```python
        solver = zoro.ZoroSolver(ocp, spec, on_failure="recover", shift=True)
        control = solver.step(state)
        ```
    """

    __module__ = "zoro"
    _related_calls = (TubeSpec,)

    _early_sample_time: float | None = None  # a subclass may assign it before it calls __init__

    def __init__(
        self,
        ocp_or_solver: "AcadosOcp | AcadosOcpSolver | SolverPtr",
        spec: "TubeSpec | ZoroDescription | None" = None,
        *,
        on_failure: Literal["raise", "recover"] = "raise",
        never_relax: Mapping[str, ArrayLike | Mapping[int, ArrayLike]] | None = None,
        time_limit: float | None = None,
        shift: bool = False,
        sample_time: float | None = None,
        correction: Literal["backoff", "adjoint"] | None = None,
        updates: Iterable[Callable[["ZoroSolver"], object] | CUpdate] = (),
        build_dir: str | os.PathLike[str] | None = None,
        kernel: str | None = None,
    ) -> None:
        check_correction(correction)
        if sample_time is None:
            sample_time = self._early_sample_time
        behaviour = Behaviour(on_failure, shift, time_limit, never_relax, sample_time)
        updates = checked_updates(updates)

        solver: Any = ocp_or_solver
        if is_ocp(solver):
            solver, spec = solver_and_spec(solver, spec, behaviour, build_dir)
        self._entry, self._given = present_entry(solver), solver
        while isinstance(solver, SolverPtr | ZoroSolver):
            solver = solver.owner if isinstance(solver, SolverPtr) else solver.acados
        self.acados: AcadosOcpSolver = solver
        self._stepper = Stepper(self, self._entry, solver, correction, updates, behaviour)
        self._filter = Filter(self._stepper)
        super().__init__(self._entry, self._stepper)
        if spec is None and (spec := getattr(self._entry.ocp, "zoro_description", None)) is None:
            raise TypeError("spec is needed, because the solver's ocp has no zoro_description")
        with self._entry as entry, entry.provisionally():
            Tube(self, spec, kernel=kernel)
            self._stepper.adopt(entry.require_tube())
            self._stepper.require_served(SOLVE)
        behaviour.warn_if_idle("never_relax", "time_limit")
        self._stepper.warn_if_slower_than_plan()

    # ---- Iterating ----

    def solve(
        self,
        x0: ArrayLike | Estimate | None,
        *,
        yref: ArrayLike | None = None,
        yref_e: ArrayLike | None = None,
        p: ArrayLike | None = None,
        tol: float = 1e-6,
        max_iter: int = 100,
        backoffs: Literal["each_iteration", "at_convergence"] = "each_iteration",
        accelerate: bool = True,
        P0: ArrayLike | Estimate | None = None,
        W: ArrayLike | Density | None = None,
        W_add: ArrayLike | None = None,
        G: ArrayLike | None = None,
        K: ArrayLike | Riccati | None = None,
        gamma: float | Mapping[str, ArrayLike] | None = None,
        Sigma: ArrayLike | None = None,
        disturbance: Box | Ellipsoid | None = None,
        V: ArrayLike | None = None,
    ) -> Solution:
        """Iterate from the present plan until the trajectory and the backoffs settle.

        Steps that swing or overshoot are damped. Crossed bounds or a failed QP raise only if they
        persist; `on_failure` has no say in that, and nothing has changed afterwards.

        Args:
            x0: The first state, (nx,), or an `Estimate`. None leaves its bounds as they are.
            yref, yref_e, p: As in `ZoroSolver.step`.
            tol: For the backoffs' change, and for the KKT residuals. Where the QP solver is less
                accurate than that, steps this small count as well if the residuals are under 1e-4.
            max_iter: The most QPs to solve. Running out is no error: see `Solution.converged`.
            backoffs: Update them after "each_iteration" of SQP, or only "at_convergence" of the
                problem with fixed backoffs.
            accelerate: Whether Anderson acceleration mixes the last steps once they are small. It
                does not apply where acados's own loop runs, as it does for a line search.
            P0, W, W_add, G, K, gamma, Sigma, disturbance, V: As in `propagate_and_tighten`.

        Example:
            ```python
            solution = solver.solve([0.0, 0.0], tol=1e-8)
            assert solution.converged
            ```
        """
        tol, max_iter = arrays.amount("tol", tol), min(arrays.count("max_iter", max_iter, 1), 2**30)
        if backoffs not in ("each_iteration", "at_convergence"):
            raise ValueError(
                f"backoffs must be 'each_iteration' or 'at_convergence', not {backoffs!r}"
            )
        accelerate = arrays.flag("accelerate", accelerate)
        inputs = dict(
            P0=P0,
            W=W,
            W_add=W_add,
            G=G,
            K=K,
            gamma=gamma,
            Sigma=Sigma,
            disturbance=disturbance,
            V=V,
        )
        with self._stepper.replanning() as link, link.changing():
            self._stepper.require_served(SOLVE)
            state, sample = self._stepper.state(x0, P0), self._stepper.sample(yref, yref_e, p)
            link.assign(inputs)
            self._stepper.plain_states.note(self._stepper, link, state, solves=True)
            status, result = self._stepper.solve(
                state, *sample, tol, max_iter, backoffs == "each_iteration", accelerate
            )
            self._stepper.conclude(status)
            converged = bool(result.pop("converged"))
            self._stepper.record(0 if converged else _MAXITER)
            return Solution(
                self.x,
                self.u,
                link.P(),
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
            if not self._stepper.options.iterates_to_convergence:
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
        options, u0 = self._stepper.options, self.step(x0)
        if options.max_iter == 1 or self.outcome in ("relaxed", "fallback"):
            return u0
        try:
            solution = self.solve(x0, tol=options.tolerance, max_iter=options.max_iter - 1)
        except _FAILURES:
            if self.on_failure == "raise":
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
        with self._stepper.replanning():
            states = stagewise("x", x, [d.nx for d in self._stepper.dims])
            controls = (
                None if u is None else stagewise("u", u, [d.nu for d in self._stepper.dims[:-1]])
            )
            self._stepper.initialize(states, controls)

    def shift(self, dt: float | None = None) -> None:
        """Move the plan on by a time. Past its end, the last state and control repeat.

        States are interpolated linearly. Controls, slacks and multipliers are those of the
        interval that holds the new time. Shifts in a row add up to one shift by their sum.

        Args:
            dt: In the OCP's unit of time. By default `sample_time`.
        """
        with self._stepper.replanning() as link:
            time = self._stepper.sample_time() if dt is None else arrays.amount("dt", dt)
            link.require(self._stepper.shift(time))

    def reset(self, *arguments: int, **keywords: int) -> None:
        """acados's `reset`: zero the iterate. The tube and its inputs stay."""
        with self._entry as entry:
            entry.require_usable()
            has_tube = entry.link is not None
            with self._stepper.replanning() if has_tube else contextlib.nullcontext():
                self._stepper.stock.call("reset", None, None, *arguments, **keywords)
                if has_tube:  # an earlier one may point at memory that acados has freed
                    self._stepper.forget_plan()

    # ---- The filter ----

    def estimate(self, x: ArrayLike, P: ArrayLike | None = None) -> Estimate:
        """A first `Estimate`, for a loop with a sensor or a delay.

        Args:
            x: The estimated state, (nx,).
            P: The covariance of its error: (nx,) diagonal or (nx, nx). Zero by default, whatever
                the spec's P0 is.

        Example:
            ```python
            estimate = solver.estimate(state, P=[1e-4, 1e-3])
            estimate = estimate.predict(solver.step(estimate))
            ```
        """
        return self._filter.start(x, P)

    def predict(
        self, x: ArrayLike, u: ArrayLike, P: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """One step of the first stage's model and noise, to bridge a delay or to feed a filter.

        The control is applied as it is, so the covariance is A P A' plus the step's noise. This
        is `Estimate.predict` over the first interval and to first order, for x and P alone. Those
        two cannot hold what a bounded disturbance or a constant parameter does to the estimate.
        The covariance counts constant parameters only without a sensor, as does `Estimate.P`.

        Args:
            x: The state now, (nx,).
            u: The control that acts during the step, (nu,).
            P: The covariance of x: (nx,) diagonal or (nx, nx). Zero by default.

        Returns:
            The next state, (nx,), and its covariance, (nx, nx).

        Example:
            ```python
            control = solver.step(state)
            x_next, P_next = solver.predict(state, control, P=[1e-4, 1e-3])
            ```
        """
        return self._filter.predict_moments(x, u, P)

    def correct(
        self, x: ArrayLike, P: ArrayLike, y: ArrayLike, V: ArrayLike | None = None
    ) -> tuple[Array, Array]:
        """The measurement update of a Kalman filter, by the spec's `Sensor`.

        This is `Estimate.correct`, for x and P alone.

        Args:
            x: The predicted state, (nx,).
            P: Its covariance: (nx,) diagonal or (nx, nx).
            y, V: As in `Estimate.correct`.

        Returns:
            The new estimate, (nx,), and its covariance, (nx, nx).

        Example:
            ```python
            solver = zoro.ZoroSolver(ocp, spec.replace(sensor=zoro.Sensor([1, 0], V=1e-4)))
            x, P = solver.predict(state, solver.step(state), P=[1e-4, 1e-3])
            x, P = solver.correct(x, P, y=0.97)
            ```
        """
        return self._filter.correct_moments(x, P, y, V)

    # ---- Learning ----

    def residuals(self, x: ArrayLike, u: ArrayLike, p: ArrayLike | None = None) -> Array:
        """What the OCP's model gets wrong in each step of a log: x[k+1] less its prediction.

        The steps must be as long as the first interval. The spec's `residual` does not count.

        Args:
            x: The states, (T + 1, nx). Angles must not wrap.
            u: The controls, (T, nu).
            p: The model's parameters: (np,), or (T, np). By default those of the first stage.

        Returns:
            The errors, (T, nx).

        Example:
            ```python
            errors = solver.residuals([[0.0, 0.0], [0.01, 0.3]], [[5.0]])
            ```
        """
        return residuals(self._stepper, x, u, p)

    def learn(
        self, x: ArrayLike, u: ArrayLike, x_next: ArrayLike, p: ArrayLike | None = None
    ) -> None:
        """Add a measured step to the spec's `GaussianProcess`, from the next linearisation on.

        The step must be as long as the first interval. At the process's capacity, the older point
        that the others predict best makes room. The hyperparameters stay as they are, and so does
        the spec: `tube.residual` has the present data. If the process's G moves more states than
        it has outputs, those count more on which the spec's `W` puts less noise.

        Args:
            x: The state before the step, (nx,).
            u: The control during it, (nu,).
            x_next: The state after it, (nx,).
            p: The model's parameters during it, (np,). By default those of the first stage.
        """
        if not self._learn_quickly(x, u, x_next, p):
            learn(self._stepper, x, u, x_next, p)

    def export(self, folder: str | os.PathLike[str]) -> Path:
        """As `zoro.export`, for this solver as it stands. Its next step is the same in C.

        The new controller has this solver's options, grid, cost, references, parameters, nominal
        bounds and plan, and the tube's present inputs and own backoffs. It picks the kernel that
        suits the target.

        Args:
            folder: As in `zoro.export`.

        Returns:
            The folder.

        Raises:
            UnsupportedError: If the solver has `updates` or a `correction`, or its OCP is not
                known. Nothing is written.
        """
        return export_solver(self._stepper, self.acados, self._entry.ocp, folder)

    # ---- Settings and results ----

    @property
    def on_failure(self) -> Literal["raise", "recover"]:
        """The constructor's argument, which can be changed between steps."""
        return self._stepper.behaviour.on_failure

    @on_failure.setter
    def on_failure(self, value: Literal["raise", "recover"]) -> None:
        self._stepper.configure(on_failure=value)

    @property
    def auto_shift(self) -> bool:
        """The constructor's `shift`, which can be changed between steps."""
        return self._stepper.behaviour.shift

    @auto_shift.setter
    def auto_shift(self, value: bool) -> None:
        self._stepper.configure(shift=value)

    @property
    def sample_time(self) -> float:
        """The time between two steps. It can be changed, and None restores the first interval."""
        if self._early_sample_time is not None and "_stepper" not in vars(self):
            return self._early_sample_time
        with self._stepper.following():
            return self._stepper.sample_time()

    @sample_time.setter
    def sample_time(self, value: float | None) -> None:
        if "_stepper" in vars(self):
            self._stepper.configure(sample_time=value)
            self._stepper.warn_if_slower_than_plan()
        else:
            self._early_sample_time = value

    @property
    def time_limit(self) -> float | None:
        """The constructor's argument, which can be changed between steps."""
        return self._stepper.behaviour.time_limit

    @time_limit.setter
    def time_limit(self, value: float | None) -> None:
        self._stepper.configure(time_limit=value)
        self._stepper.behaviour.warn_if_idle("time_limit")

    @property
    def outcome(self) -> Outcome:
        """How the last step came by its control.

        It is "solved"; "restarted", from a fresh guess; "relaxed", where constraints gave way; or
        "fallback", the last good plan's feedback law.
        """
        return self._stepper.outcome

    @property
    def violation(self) -> float:
        """How far a "relaxed" plan passes a tightened bound at most, in that bound's units."""
        return self._stepper.report()["violation"]

    @property
    def nominal_violation(self) -> float:
        """How far a "relaxed" plan passes a nominal bound at most. 0 if only backoffs gave way."""
        return self._stepper.report()["nominal_violation"]

    @property
    def error(self) -> BaseException | None:
        """The failure that the last step recovered from, or None if it was "solved"."""
        return self._stepper.error if self._stepper.report()["overcome"] else None

    @property
    def timings(self) -> Timings:
        """Where the time of the last `step` or `solve` went."""
        return Timings(**self._stepper.report()["timings"])

    @property
    def tube(self) -> Tube:
        """The solver's `Tube`."""
        with self._entry as entry:
            entry.require_tube()
            return entry.tube

    @property
    def N(self) -> int:
        """The number of intervals in the horizon."""
        return self._stepper.N

    def get_cost(self) -> float:
        """The objective at the present plan, with the slacks' penalties."""
        with self._entry as entry:
            entry.require_usable()
            return float(self._stepper.stock.call("get_cost", None, None))

    def get_stats(self, field: str) -> Any:
        """acados's `get_stats`. Its `"time_tot"` is that of the whole last step or solve.

        Returns:
            (float | Array): What acados has for this field.
        """
        with self._entry as entry:
            entry.require_usable()
            if field == "time_tot":
                return self.timings.total
            return self._stepper.stock.call("get_stats", field, None, field)

    def options_set(self, field: str, value: float | str) -> None:
        """acados's `options_set`. An option that this solver cannot take raises an exception."""
        if field == "rti_phase" and value:
            raise UnsupportedError("rti_phase has no effect here: call prepare and feedback")
        if field == "as_rti_level" and value != _STANDARD_RTI:
            raise UnsupportedError("ZoroSolver does not support as_rti_level. zoro.attach does.")
        if isinstance(value, float) and np.isnan(value):
            raise ValueError(f"{field} must not be NaN")
        if field == "globalization" and self._stepper.correction and value != "fixed_step":
            raise UnsupportedError(f"A correction does not support globalization {value}")
        with self._stepper.replanning() as link:
            self._stepper.stock.call(
                "options_set",
                field,
                None if isinstance(value, float) else repr(value),
                field,
                value,
            )
            needed = self._stepper.options.need_own_loop
            self._stepper.options.note(field, value)
            if self._stepper.options.need_own_loop != needed:
                self._stepper.adopt(link)
