"""Widens a tube's backoffs until its plans hold on the nonlinear model."""

import math
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._control import SOLVE_FAILURES, Estimate, StandIn, Start, standing_in
from .._errors import CrossedBoundsError, ZoroError, warn
from .._native import Progress, showing_progress
from .._spec import Array, TubeSpec, arrays
from .._tube import TubeLink, entry_of, take_snapshot
from .controllers import Solver, tube_of
from .horizon import Horizon
from .needs import Needs, needs_of
from .restoring import inputs_restored
from .rollouts import BLOCK, Rollouts
from .trial import Trial
from .validation import validate
from .verdicts import ABOUT_PLAIN_STATE, Validation, gravest, percent

# How many rollouts should break a bound that is just right: in the first rounds, and in the last.
_ROUGH, _FINE = 150, 1200
_MOST_SAMPLES, _FEWEST_HITS = 2_560_000, 75
_ROUNDS, _SETBACKS, _LOST_ROUNDS, _VALIDATIONS = 30, 8, 6, 5
_LATER_STATES = 4

_NARROWER = "Narrow the tube by another K or a shorter horizon, or ask for a lower probability."
_LOST = (
    "the model cannot follow more of the rollouts than may break a bound. Look for a division, a "
    "root or a logarithm that the noise takes out of its domain, or for a runaway that a stronger "
    "K would stop."
)


def _in_any(found: list[Needs], what: str) -> Any:
    return np.any([getattr(needs, what) for needs in found], axis=0)


def _no_widening(reason: str, **details: object) -> ZoroError:
    return ZoroError(f"No widening makes this tube hold: {reason}", **details)


class _Calibration:
    """Finds backoffs that are the quantiles of the rollouts of their own plans.

    Rounds share one seed, which makes that a smooth fixed point. Arrays are (2, rows). All stages
    of a bound that fails get their quantile, since the plan moves onto others as it is pushed away.
    """

    def __init__(
        self, stand_in: StandIn, starts: list[Start], seed: int, threads: int, work: Progress
    ) -> None:
        self._stand_in, self._starts, self._threads, self._work = stand_in, starts, threads, work
        self._seeds = np.random.default_rng(seed)
        self._seed, self._hits, self._caution = self._fresh_seed(), _ROUGH, 1.0
        self._plans: list[Array | None] = [None] * len(starts)
        self._feasible: Array | None = None  # the last `_added` with which all starts were solved
        self._is_random = False
        self._skipped: set[tuple[int, int]] = set()  # later states, by start and stage
        self._rows = rows = entry_of(stand_in.tube).require_tube().plan.rows.rows
        self._names = np.array([[f"{s}{r.kind}[{r.position}]" for r in rows] for s in "lu"])
        self._stages = np.array([[row.stage for row in rows]] * 2)
        self._added, self._floor = np.zeros((2, *self._names.shape))
        self._widened = np.zeros(self._names.shape, dtype=bool)
        self._gains, self._last_step = np.ones(self._names.shape), np.zeros(self._names.shape)

    def _fresh_seed(self) -> int:
        return int(self._seeds.integers(2**62))

    def _whole(self, some: Any) -> Any:
        """All stages of the bounds that have a stage among these."""
        return np.isin(self._names, self._names[some])

    def _first(self, some: Any) -> str:
        side, row = min(np.argwhere(some), key=lambda place: place[1])
        return f"{self._names[side, row]} at stage {self._stages[side, row]}"

    # ---- Solving and sampling ----

    @property
    def _extra(self) -> Array:
        return self._stand_in.extra + self._added

    def _solve(self, i: int) -> None:
        self._work.done += 1  # the rounds that are left can only be guessed
        self._work.total = self._work.done + len(self._starts) * (4 if self._hits == _ROUGH else 1)
        try:
            self._stand_in.solve(self._starts[i], self._extra, self._plans[i])
        except SOLVE_FAILURES as error:
            if len(self._starts) > 1:
                error.args = (f"From starts[{i}]: {error}",)
            raise
        self._plans[i] = self._stand_in.iterate()

    def _needs(self, stage: int | None = None) -> Needs:
        """Of the present plan, at all stages or at one."""
        horizon = Horizon(take_snapshot(self._stand_in.tube, with_model=True))
        if stage is not None:
            horizon.bounds = [bound for bound in horizon.bounds if bound.stage == stage]
        elif all(bound.row is None for bound in horizon.bounds):
            raise _no_widening('the spec tightens no finite bound. Use tighten="all".')
        trial = Trial(Rollouts(horizon))
        if stage is not None:
            trial.gusts = [gust._replace(last=stage) for gust in trial.gusts]
        samples, rate = BLOCK, float(trial.asked.min(initial=1.0))
        if trial.rollouts.is_random:
            self._is_random = True
            if rate * _MOST_SAMPLES < _FEWEST_HITS:
                raise ZoroError(
                    f"The spec asks for a rate of {rate:.2g}, and sampling reaches down to "
                    f"{_FEWEST_HITS / _MOST_SAMPLES:.0e}. Give it a lower probability; its gamma "
                    "can stay."
                )
            samples = min(math.ceil(self._hits / rate / BLOCK) * BLOCK, _MOST_SAMPLES)
        return needs_of(trial, samples, self._seed, self._threads, self._caution)

    def _measure(self) -> list[Needs]:
        found = []
        for i in range(len(self._starts)):
            self._solve(i)
            found.append(needs := self._needs())
            if (met := needs.met & needs.fails).any():
                side, at = np.argwhere(met)[0]
                row = self._rows[at]
                raise CrossedBoundsError(
                    f"{self._names[side, at]} at stage {row.stage} meets its other side, and still "
                    f"breaks too often. {_NARROWER}",
                    stage=row.stage,
                    field="lu"[side] + row.kind,
                    position=row.position,
                )
            if (given := needs.given & needs.fails).any():
                raise _no_widening(
                    f"{self._first(given)} breaks too often, and no control enters it. "
                    + (f"starts[{i}]" if len(self._starts) > 1 else "The start")
                    + " is too near to it.",
                    stage=0,
                )
        return found

    # ---- Moving the backoffs ----

    def _is_safe(self, found: list[Needs]) -> bool:
        return not any((needs.short & self._widened & ~needs.given).any() for needs in found)

    def _is_tight(self, found: list[Needs]) -> bool:
        costly = _in_any(found, "active") & (self._added > self._floor)
        return not (costly & ~self._whole(_in_any(found, "near"))).any()

    def _move(self, found: list[Needs]) -> None:
        # A plan that is far from a bound must not take room from one that rests on it.
        active = np.array([needs.active for needs in found])
        counts = active | ~active.any(axis=0)
        change = np.where(counts, [needs.change for needs in found], -np.inf).max(axis=0)
        movable = self._widened & ~_in_any(found, "given")
        step = np.maximum(self._added + change, self._floor) * movable - self._added
        swings = (step * self._last_step < 0) & (np.abs(step) > 0.5 * np.abs(self._last_step))
        self._gains = np.where(swings, 0.5 * self._gains, np.minimum(1.25 * self._gains, 1.0))
        self._added, self._last_step = self._added + self._gains * step, step

    def _look_ahead(self, found: list[Needs]) -> None:
        """A closed loop meets each stage's state at stage 1, where the first step's noise may be
        far from what it is at the start."""
        first = self._stages == 1
        of_states = self._widened & [row.kind != "bu" for row in self._rows]
        for i, (start, plan) in enumerate(zip(self._starts, self._plans, strict=True)):
            assert plan is not None
            active = found[i].active & of_states & (self._stages > 1)
            stages: set[int] = set()
            for name in set(self._names[active]):
                own = active & (self._names == name)
                picks = np.linspace(0, own.sum() - 1, _LATER_STATES).round().astype(int)
                stages.update(self._stages[own][[*picks, self._added[own].argmax()]].tolist())
            for k in sorted(stages):
                try:
                    self._stand_in.solve_later(start, self._extra, plan, k - 1)
                except SOLVE_FAILURES:  # the horizon now reaches past what the user has planned for
                    self._skipped.add((i, k - 1))
                    continue
                self._skipped.discard((i, k - 1))
                later = self._needs(stage=1)
                counts = first & self._whole(active & (self._stages == k)) & ~later.lost
                self._floor = np.maximum(self._floor, counts * (self._added + later.change))
        self._added = np.maximum(self._added, self._floor)

    def _setback(self, error: Exception | None, found: list[Needs]) -> ZoroError:
        """`error` is that of the last solve that failed. Its own advice is for another spec."""
        if self._feasible is None:
            return _no_widening(f"it leaves no plan as it is. {error}")
        if _in_any(found, "lost").any():
            return _no_widening(_LOST)
        if isinstance(error, CrossedBoundsError):
            return _no_widening(
                f"{error.field}[{error.position}] at stage {error.stage} needs so much room that "
                f"its two sides cross. {_NARROWER}",
                stage=error.stage,
            )
        short = _in_any(found, "short") & self._widened
        if (soft := short & _in_any(found, "slack")).any():
            return _no_widening(
                f"{self._first(soft)} is soft, and the plan pays the penalty rather than keep the "
                "backoff. Raise that penalty."
            )
        names = ", ".join(sorted(set(self._names[short if short.any() else self._widened])))
        if error is None:
            return _no_widening(f"the need of {names} grows as fast as the backoff. {_NARROWER}")
        return _no_widening(
            f"with the room that {names} would need, the problem is infeasible, or the solver "
            f"finds no plan. {_NARROWER} Or start further from the bounds."
        )

    def _settle(self, polish: bool) -> list[Needs]:
        """Move the backoffs until they are safe and tight; with `polish`, at least once."""
        found: list[Needs] = []
        setbacks = lost_rounds = 0
        error: Exception | None = None
        for done in range(_ROUNDS):
            try:
                found = self._measure()
            except SOLVE_FAILURES as failure:
                if (setbacks := setbacks + 1) == _SETBACKS or self._feasible is None:
                    raise self._setback(failure, found) from failure
                self._added, error = self._feasible + (self._added - self._feasible) / 3, failure
                continue
            self._feasible = self._added
            lost_rounds = lost_rounds + 1 if _in_any(found, "lost").any() else 0
            if lost_rounds == _LOST_ROUNDS:
                break
            self._widened |= self._whole(_in_any(found, "fails"))
            # Where a plan jumps as the backoffs grow, there may be none that is tight.
            fits = self._is_safe(found) and (self._is_tight(found) or done > _ROUNDS // 2)
            if fits and not (polish and not done and self._widened.any()):
                return found
            self._move(found)
        raise self._setback(error, found) from error

    def _holds(self, found: list[Needs]) -> bool:
        """Validates with fresh seeds. If that fails, the next rounds aim lower."""
        # Runaways break bounds that no plan comes near. Those lose what they got on the way.
        self._added, reports = self._added * self._whole(_in_any(found, "active")), []
        for i in range(len(self._starts)):
            self._solve(i)
            tube, seed = self._stand_in.tube, self._fresh_seed()
            reports.append(validate(tube, samples="auto", seed=seed, threads=self._threads))
        doubts = [gravest(r.constraints)[0].name for r in reports if r.verdict != "holds"]
        if not doubts:
            _warn_of_unprotected(reports)
            self._warn_of_the_loop(reports)
        elif self._widened[np.isin(self._names, doubts)].any():
            self._caution *= 1.15
        self._widened |= np.isin(self._names, doubts)
        self._seed = self._fresh_seed()
        return not doubts

    def _warn_of_the_loop(self, reports: list[Validation]) -> None:
        if any(report.first_step_only for report in reports):
            warn(f"The calibration is for the first step only. {ABOUT_PLAIN_STATE}")
        if self._skipped:
            i, k = min(self._skipped)
            origin = f" from starts[{i}]" * (len(self._starts) > 1)
            warn(
                f"The solver finds no plan from {len(self._skipped)} of the later states that were "
                f"tried, first from stage {k} of the plan{origin}. So stage 1 is not calibrated "
                "for them, and a closed loop may find no plan there either. Test it with study."
            )

    def run(self) -> TubeSpec:
        found, seen = self._settle(polish=False), np.zeros_like(self._widened)
        self._hits = _FINE
        for _ in range(_VALIDATIONS):
            while True:  # a closer look may find more bounds that fail
                if self._stand_in.can_look_ahead and (self._widened & ~seen).any():
                    self._look_ahead(found)
                seen, found = self._widened.copy(), self._settle(polish=self._is_random)
                if np.array_equal(seen, self._widened):
                    break
            if self._holds(found):
                stand_in = self._stand_in
                return stand_in.spec_with(self._extra) if self._added.any() else stand_in.spec
        raise _no_widening(f"{_VALIDATIONS} validations in a row have not confirmed it.")


def _warn_of_unprotected(reports: list[Validation]) -> None:
    allowed = max(check.asked for check in reports[0].constraints)
    checks = [check for report in reports for check in report.unprotected]
    if broken := gravest(c for c in checks if c.interval[0] > allowed or c.broken_by_worst):
        first = broken[0]
        how = (
            f"in {percent(first.rate)} of the rollouts"
            if first.rate
            else "by its worst disturbance"
        )
        warn(
            f"{first.name} at stage {first.stage} is broken {how}. It is not tightened, so no "
            'widening protects it. Add it to tighten, or use tighten="all".'
        )


def _starts(starts: Any, link: TubeLink) -> list[Start]:
    if starts is None:
        return [Start(None, link.estimate())]
    nx = link.plan.dims[0].nx
    if isinstance(starts, Iterator):
        starts = list(starts)
    state = None if isinstance(starts, Estimate) else arrays.regular(starts)
    if state is not None:
        is_one = state.ndim == 0 or state.shape == (nx, 1) or (state.ndim == 1 and nx > 1)
        starts = [state] if is_one and state.size else state
    elif isinstance(starts, str) or not isinstance(starts, Iterable):
        starts = [starts]
    found, held = [], link.estimate() if link.estimate_outlasts() else None
    for i, start in enumerate(starts):
        if isinstance(start, Estimate):
            found.append(Start(np.array(start.x), link.block_of(start)))
        else:
            found.append(Start(arrays.vector(f"starts[{i}]", start, nx), held))
    if not found:
        raise ValueError("starts is empty; leave it out for the solver's present state")
    return found


def calibrate(
    solver: Solver,
    starts: ArrayLike | Estimate | Iterable[ArrayLike | Estimate] | None = None,
    *,
    seed: int = 0,
    threads: int | None = None,
) -> TubeSpec:
    """Widen the solver's spec until its plans hold on the nonlinear model, and hardly further.

    It solves from each start, samples as `validate` does, and gives each bound that breaks too
    often an `extra_backoff` at every stage. It repeats that until a validation with fresh seeds
    holds. A widened bound then breaks at about 0.7 times the rate that `probability` allows. Where
    nothing is random, it keeps 3% more room than the worst disturbance that was found. Stage 1
    also gets what it needs from later states of the plans, as a closed loop will meet them.

    The solver's present references, parameters, bounds and tube inputs count, and its plan is the
    first guess. It is left as it was. The result says nothing about plans from other states.

    Args:
        solver: A `ZoroSolver`, or an `AcadosOcpSolver` after `attach`.
        starts: A state, (nx,), an `Estimate`, or a list of either. By default the present one.
        seed: The same seed gives the same spec, on any number of threads.
        threads: As in `validate`.

    Returns:
        An ordinary spec, for a new solver or for `Tube(solver, spec)`. It includes the inputs that
        the tube was given at run time, such as W. It also includes backoffs of your own, unless
        the solver has custom updates.

    Raises:
        ZoroError: If no widening helps. The message says why. A bound that breaks and is not
            tightened gives only a warning, since the spec asks nothing of it.

    Example:
        ```python
        zoro.Tube(solver, spec.replace(gamma=1.0, probability=0.9))  # which is too narrow
        zoro.Tube(solver, zoro.calibrate(solver, starts=[state]))
        ```
    """
    seed = arrays.count("seed", seed, 0)
    threads = min(len(os.sched_getaffinity(0)), 8) if threads is None else threads
    threads = arrays.count("threads", threads, 1)
    with entry_of(tube_of(solver)) as entry:
        chosen = _starts(starts, entry.require_tube())
        with (
            showing_progress("Calibrating") as work,
            inputs_restored(solver),  # from what custom updates do
            standing_in(solver) as stand_in,
            np.errstate(all="ignore"),
        ):
            return _Calibration(stand_in, chosen, seed, threads, work).run()
