"""Links a tube to a solver, converts its inputs, and words its errors."""

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._errors import NumericalError, warn
from .._model import (
    check_constraints,
    check_cost_weights,
    check_residual,
    followed_parameters,
    given_rows,
    model_address,
    row_ranges,
    stage_models,
)
from .._native import COMPLAINTS, Input, Status, core
from .._spec import Array, Dims, GaussianProcess, Mode, Plan, Residual, Setting, as_spec
from .constant_states import seen_by_feedback
from .faults import error_for
from .learned_term import LearnedTerm
from .remedies import Remedies, has_gains

# By what the binding's `doubt` returns.
_DOUBTS = {
    1: "This spec has a sensor, but the tube has never got a P0, so it takes each x0 as exact, and "
    "bounds break more often than was asked. Pass an Estimate, from ZoroSolver.estimate(x, P), as "
    "x0 or as P0.",
    2: "A plain x0 with P0 forgets what a bounded disturbance or a constant parameter has left in "
    "the estimate, or does during a delay, so bounds can break at every step. Pass an Estimate, "
    "from ZoroSolver.estimate(x, P), as x0 or as P0, and use its predict and correct.",
}


def _remembered(link: Any) -> object:
    """What names the parameters whose effect an estimate of this tube remembers."""
    if not (entries := link.followed.remembered):
        return None
    return entries, link.followed.constants, [str(g.which) for g in link.plan.theta.groups]


def _remembers_process(plan: Plan) -> bool:
    return isinstance(plan.spec.residual, GaussianProcess) and plan.spec.residual.correlated


def _ranges(plan: Plan) -> tuple[str, list[float]]:
    return str([group.which for group in plan.ranges.groups]), plan.ranges.half_widths.tolist()


class TubeLink(core.TubeLink):
    """A tube in C, on one solver's memory. Use it with the solver's entry locked.

    Attributes:
        plan: The spec, fitted to the solver.
        followed: The uncertain parameters that reach the state.
        ranges: The least and the most that each row can be, (rows, 2).
        constant_states: Those that feedback should not see, and whether each drives another.
    """

    def __init__(
        self,
        entry: core.SolverEntry,
        ocp: Any,
        dims: list[Dims],
        spec: object,
        kernel: str | None,
        reads_ranges: bool,
    ) -> None:
        kernel = kernel or os.environ.get("ZORO_KERNEL") or None
        if kernel is not None and kernel not in core.kernels():
            raise ValueError(f"kernel must be one of {core.kernels()} here, not {kernel!r}")
        self.plan = plan = Plan(as_spec(spec, ocp), dims)
        self._ocp = ocp
        self._learned: GaussianProcess | None = None  # a closed loop asks at every step
        self._said: set[str] = getattr(entry, "warnings_given", set())
        self._sized: tuple[Any, list[int]] | None = None
        self._doubted = False
        check_cost_weights(ocp, plan.spec.K)
        # Whatever is wrong with the spec is said before its model is compiled.
        settings = list(plan.initial_settings(given_rows(ocp, plan)))
        check_constraints(ocp, plan)
        check_residual(ocp, plan)
        self.followed = followed_parameters(ocp, plan)
        self.ranges = row_ranges(ocp if reads_ranges else None, plan)
        self.constant_states: dict[int, bool] = {}
        self._term = LearnedTerm(plan) if plan.spec.residual else None
        nw, first, position, sides = (np.array(t, dtype=np.intc) for t in plan.tables().values())
        self.require(
            self.create(
                entry,
                nw,
                first,
                position,
                sides,
                np.append(self.ranges, 0.0),
                kernel.encode() if kernel else None,
                model_address(ocp, plan, "tube") if plan.needs_model else 0,
                core.Term(self._term) if self._term else None,
                **plan.options(),
                **self.followed.options(),
            )
        )
        with self.changing():
            self._apply(settings)

    def block_of(self, estimate: core.Estimate) -> Array:
        """An estimate's numbers. One of another tube serves if they mean the same here."""
        block, origin = self.open_estimate(estimate)
        if origin is self:
            return block
        sizes = [[d.nx for d in link.plan.dims[:2]] for link in (origin, self)]
        if sizes[0] != sizes[1]:
            reason = f"its solver's first two stages have {sizes[0]} states, not {sizes[1]}"
        elif _remembered(origin) != _remembered(self):
            reason = "its spec has other constant parameters"
        elif _remembers_process(origin.plan) != _remembers_process(self.plan):
            reason = "only one of the two specs has a correlated GaussianProcess"
        elif _ranges(origin.plan) != _ranges(self.plan):
            reason = "its spec has other BoundedParameters"
        elif len(origin.estimate_parts(block)["shapes"]) and not self.disturbance_kind():
            reason = "it remembers a bounded disturbance, and this tube has none"
        else:
            return block
        raise ValueError(
            f"The Estimate does not fit this tube: {reason}. Make a new one with solver.estimate."
        )

    def gain(self, stage: int) -> Array:
        """The first control cannot know an estimate's error."""
        K = self.input(Input.K, stage)
        return np.zeros_like(K) if stage == 0 and self.estimate() is not None else K

    def residual(self) -> GaussianProcess | Residual | None:
        """The spec's, with all that it has learned since."""
        given, points = self.plan.spec.residual, self.process_points()
        if not isinstance(given, GaussianProcess):
            return given
        for known in (given, self._learned):
            if known and all(map(np.array_equal, points, (known.z, known.y))):
                return known
        self._learned = given.replace(z=points[0], y=points[1])
        return self._learned

    def require_outside_residual(self) -> None:
        if self._term:
            self._term.require_idle()

    def linearize(self) -> None:
        """At the present iterate, as a preparation phase does."""
        stepper = core.Stepper()
        self.require(stepper.create(self, None, [], False, 0, 0, 0, False))
        self.require(stepper.run_prepare(None, None, None))

    def parameter_sizes(self, ocp: Any) -> list[int]:
        """The length of each stage's p. A closed loop asks at every step."""
        if self._sized is None or self._sized[0] is not ocp:
            self._sized = ocp, [s.p.numel() for s in stage_models(ocp, self.plan, "Sampling")]
        return self._sized[1]

    @property
    def remedies(self) -> Remedies:
        return Remedies(self, self.plan)

    def error(self, status: int, place: str = "the present iterate") -> Exception:
        """The exception for a status that the core has just returned."""
        if status == Status.RESIDUAL_FAILED and (raised := self.term.raised) is not None:
            if not self.view.last_failure():  # which `Tube.error` may ask for again
                self.term.raised = None  # its frames would keep the solver alive
            return raised
        fault = self.fault()
        error = error_for(status, fault, self.remedies if fault else None, self.size)
        if fault and status in COMPLAINTS and self.from_model(fault["input"]):
            return NumericalError(f"At {place}, {error}", stage=fault["stage"])
        return error

    def require(self, status: int) -> None:
        if status:
            raise self.error(status)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """All changes in the block stand or fall together."""
        succeeded, updates = False, self.updates()
        self.open()
        try:
            yield
            succeeded = True
        finally:
            try:  # a failed call's gains are gone once it is closed
                warning = self.gains_unseen and self._judge_gains(self.updates() > updates)
            finally:
                self.close(succeeded)
            for message in (warning, succeeded and self.judge_constant_states()):
                if message and message not in self._said:
                    self._said.add(message)
                    warn(message)

    def note_P0(self, P0: object) -> None:
        """For a P0 that comes without a step. One after an update is that of a loop."""
        if P0 is not None and self.updates():
            self.warn_of(self.doubt(P0))

    def note_update(self) -> None:
        """For an update from the P0 that the tube holds. The second in doubt is that of a loop."""
        doubt, doubted = self.doubt(None), self._doubted
        self._doubted |= bool(doubt)
        if doubted:
            self.warn_of(doubt)

    def warn_of(self, doubt: int) -> None:
        """Say what the binding's `doubt` has found, if anything, and only this once."""
        if doubt:
            self.warned = doubt
            warn(_DOUBTS[doubt])

    def judge_constant_states(self) -> str | None:
        """A warning, if the feedback acts on one. The first update may bring P0, and is judged."""
        if not self.constant_states:
            return None
        if warning := seen_by_feedback(self, self.plan, self.constant_states):
            self.constant_states = {}
        elif not self.updates():
            self.gains_unseen = True
        return warning

    def _judge_gains(self, updated: bool) -> str | None:
        """A warning, if the first update since Riccati was chosen has found no gain."""
        self.gains_unseen = self.riccati is not None and not updated
        steerable = any(d.nu for d in self.plan.dims[1:])
        if self.riccati and updated and steerable and not has_gains(self, self.plan.N):
            return self.remedies.for_no_gains()
        return None

    def _apply(self, settings: Iterable[Setting | Mode]) -> None:
        for step in settings:
            if isinstance(step, Mode):
                self.require(getattr(self, step.function)(*step.arguments))
            else:
                self.require(self.set(*step))

    def _assign(self, which: Input, value: object) -> None:
        if (status := self.set_quickly(which, value)) >= 0:
            return self.require(status)
        if which == Input.P0 and isinstance(value, core.Estimate):
            return self.require(self.use_estimate(self.block_of(value), True))
        check_cost_weights(self._ocp, value)
        self._apply(self.plan.settings(which, value))

    def assign(self, keywords: Mapping[str, object]) -> None:
        """Store a call's run-time keywords, inside `changing`. None leaves an input as it is."""
        for name, value in keywords.items():
            if value is not None:
                self._assign(Input[name], value)
