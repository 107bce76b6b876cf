"""Solves on a user's solver with another tube, and leaves the user's own untouched."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._acados import record_status
from .._errors import CrossedBoundsError, NumericalError, QPError
from .._native import MATRIX, Input, core
from .._spec import FIELDS, Array, TubeSpec
from .._tube import SolverEntry, Tube, automatic_correction, entry_of, present_spec
from .behaviour import Behaviour
from .solver import ZoroSolver
from .stepper import SOLVE, Stepper

SOLVE_FAILURES = (QPError, CrossedBoundsError, NumericalError)
_MOST_ITERATIONS = 300


class Start(NamedTuple):
    """A first state, or None for the solver's; and the block of the estimate that has its error."""

    x: Array | None
    estimate: Array | None


class StandIn:
    """A second tube, with the inputs that the user's has now, and a stepper of its own.

    Attributes:
        spec: The solver's, with those inputs.
        extra: (2, rows): the spec's extra backoffs. The user's own are among them, unless custom
            updates may set those.
        guess: The iterate that the solver had.
    """

    def __init__(self, solver: Any, entry: SolverEntry, correction: str | None) -> None:
        link = entry.require_tube()
        if isinstance(solver, ZoroSolver):
            own = core.stepper_of(solver)
            given = solver.acados, own.correction, own.custom_updates
        else:
            own, given = None, (solver, correction, ())
        self._stepper = Stepper(solver, entry, *given, Behaviour())
        if own is not None:
            self._stepper.options = own.options
        with warnings.catch_warnings():  # the user's tube has given them
            warnings.simplefilter("ignore")
            self.tube = Tube(solver, link.plan.given, kernel=link.kernel())
            self.spec = present_spec(link, entry.require_tube())
            if self.spec is not link.plan.given:
                self.tube = Tube(solver, self.spec, kernel=link.kernel())
        self._link = entry.require_tube()
        self._stepper.adopt(self._link)
        self._stepper.require_served(SOLVE)
        self._link.gains_unseen, self._link.constant_states = False, {}

        self.extra, backoffs = link.input(Input.extra_backoff, 0), link.input(Input.backoff, 0)
        if self._stepper.custom_updates:
            with self._link.changing():
                self._link.set_row_backoffs(backoffs)
        elif backoffs.any():
            self.extra = self.extra + backoffs
            self.spec = self.spec_with(self.extra)
        self.guess = self.iterate()
        self._data = {
            (k, field): values
            for k in range(self._stepper.N + 1)
            for field in map(str.encode, ("yref", "p", *FIELDS))
            if (values := self._stepper.numbers(k, field)) is not None and values.size
        }

    @property
    def can_look_ahead(self) -> bool:
        dims = self._stepper.dims
        uniform = len({d.nx for d in dims}) == len({d.nu for d in dims[:-1]}) == 1
        return self._stepper.takes_state and uniform

    def spec_with(self, extra: Array) -> TubeSpec:
        keyed = {
            key: {k: values for k, values in stages.items() if values.any()}
            for key, stages in self._link.plan.rows.keyed(extra).items()
        }
        return self.spec.replace(extra_backoff={key: some for key, some in keyed.items() if some})

    def iterate(self) -> Array:
        found: Any = self._stepper.numbers(0, b"iterate")
        return found

    def _load(self, iterate: Array) -> None:
        """With the solver's own data, and nothing left of earlier solves."""
        stepper = self._stepper
        for key, values in self._data.items():
            if not np.array_equal(values, stepper.numbers(*key)):  # type: ignore[arg-type]
                stepper.write(*key, values)
        stepper.forget_plan()
        stepper.set_numbers(0, b"iterate", iterate)

    def _run(self, start: Start, extra: Array, tolerance: float, iterations: int) -> bool:
        link, stepper = self._link, self._stepper
        with link.changing():
            link.require(link.set(Input.extra_backoff, np.ascontiguousarray(extra), MATRIX))
            link.require(link.use_estimate(start.estimate, True))
            status, result = stepper.solve(
                start.x, None, None, None, tolerance, iterations, True, True
            )
            stepper.conclude(status)
        return bool(result["converged"])

    def _settle(self, start: Start, extra: Array) -> None:
        """A solve's tolerance has units, so the plan also counts as settled if it rests."""
        link = self._link
        converged = self._run(start, extra, 1e-6, _MOST_ITERATIONS)
        if 0 < (widest := float(np.max(link.backoffs(), initial=0.0))) < 1e-2:
            self._run(start, extra, 1e-4 * widest, 20)
        if converged:
            return
        before = np.concatenate(list(self._stepper.trajectory(False)))
        self._run(start, extra, 1e-6, 1)
        states = list(self._stepper.trajectory(False))
        sizes = [np.sqrt(np.abs(np.diag(P))) for P in link.P()]
        if len({len(x) for x in states}) == 1:
            sizes = [np.max(sizes, axis=0) + np.ptp(states, axis=0)] * len(states)
        moves = np.abs(np.concatenate(states) - before)
        if np.any(moves > 1e-4 * np.concatenate(sizes) + 1e-12 * np.abs(before) + 1e-15):
            raise NumericalError(f"The solve has not settled after {_MOST_ITERATIONS} iterations.")

    def solve(self, start: Start, extra: Array, guess: Array | None) -> None:
        """From this iterate. With None, from the solver's plan or else from the state at rest."""
        self._load(self.guess if guess is None else guess)
        try:
            self._settle(start, extra)
        except SOLVE_FAILURES:
            if guess is not None or not self.can_look_ahead:
                raise
            x = start.x
            if x is None:  # the bounds hold it, in their own order
                d, x = self._stepper.dims[0], np.empty(self._stepper.dims[0].nx)
                indices = np.array(self._link.view.box_indices(0, d.nbu + d.nbx)[d.nbu :])
                x[indices - d.nu] = self._data[0, b"lbx"]
            self._stepper.initialize(np.tile(x, self._stepper.N + 1), None)
            self._settle(start, extra)

    def solve_later(self, start: Start, extra: Array, plan: Array, steps: int) -> None:
        """As a loop does that has followed this iterate for some steps."""
        stepper = self._stepper
        self._load(plan)
        x = self._link.view.x(steps)
        times: Any = [stepper.numbers(k, b"Ts") for k in range(steps)]
        self._link.require(stepper.shift(float(np.sum(times))))
        for (k, field), values in self._data.items():
            later = self._data.get((min(k + steps, stepper.N - 1), field), values)
            if (k or field in (b"yref", b"p")) and k < stepper.N and later.shape == values.shape:
                stepper.write(k, field, later)
        self._settle(start._replace(x=x), extra)

    def rewind(self) -> None:
        """The checks read acados's linearisation, and so does a feedback phase that is due."""
        self._load(self.guess)
        self._stepper.run_prepare(None, None, None)
        self._stepper.set_numbers(0, b"iterate", self.guess)


@contextlib.contextmanager
def standing_in(solver: Any) -> Iterator[StandIn]:
    """However the block ends, the solver gets its tube, its data and its iterate back."""
    with entry_of(solver) as entry, contextlib.ExitStack() as stack:
        acados = solver.acados if isinstance(solver, ZoroSolver) else solver
        if (status := getattr(acados, "status", None)) is not None:
            stack.callback(record_status, acados, status)
        if isinstance(solver, ZoroSolver) and (own := core.stepper_of(solver)).custom_updates:
            # They may call the solver, whose stepper then follows to the other tube.
            stack.enter_context(own.history_restored())
            stack.callback(_follow_back, own, own.prepared())
        correction = automatic_correction(entry)
        stack.enter_context(entry.lending())
        stand_in = StandIn(solver, entry, correction)
        stack.callback(stand_in.rewind)
        yield stand_in


def _follow_back(stepper: Stepper, prepared: bool) -> None:
    with stepper.following():
        if prepared and not stepper.prepared():
            shifts = stepper.behaviour.shift
            stepper.configure(shift=False)  # the plan has been shifted already
            stepper.run_prepare(None, None, None)
            stepper.configure(shift=shifts)
