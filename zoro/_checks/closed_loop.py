"""One closed loop of a controller and a noisy plant."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NumericalError, UnsupportedError, ZoroError
from .._native import showing_progress
from .._spec import Array, Density, arrays
from .._tube import Snapshot, take_snapshot
from .controllers import Solver, controller_for, tube_of
from .noise import Noise, check_noise
from .observers import Estimator, Observer, Spans
from .path_margins import PathMargins
from .references import Reference, checked_reference, keywords_by_step
from .restoring import inputs_restored
from .runs import ClosedLoop, StepError
from .timing import Timing, shares_of
from .winds import Wind, Winds, checked_wind
from .world import OwnPlant, World, state_vector

Baseline: TypeAlias = bool | Literal["nominal"]
BeforeStep: TypeAlias = Callable[[Any, int, Array], object]
Before: TypeAlias = Callable[[int], object]


def _first_control(snapshot: Snapshot) -> Array:
    """The plan's, within its bounds."""
    first, nbu = snapshot.stages[0], snapshot.fitted.dims[0].nbu
    u, bounded = first.u.copy(), first.box_indices[:nbu]
    u[bounded] = np.clip(u[bounded], *first.nominal[:, :nbu])
    return u


@dataclass
class Loop:
    """The checked arguments of `simulate` that all runs of a study share."""

    x0: ArrayLike
    steps: int
    noise: Noise = "gaussian"
    W: ArrayLike | Density | None = None
    iterations: int = 1
    before_step: BeforeStep | None = None
    plant: OwnPlant | None = None
    estimator: Estimator | None = None
    reference: Reference | None = None
    tolerance: float | None = None
    sample_time: float | None = None
    delay: float = 0.0
    disturbance: Wind = "random"

    def __post_init__(self) -> None:
        check_noise(self.noise)
        for name in ("before_step", "plant", "estimator"):
            if (hook := getattr(self, name)) is not None and not callable(hook):
                raise TypeError(f"{name} must be a function, not {type(hook).__name__}")
        self.reference = checked_reference(self.reference)
        self.x0, self.steps = arrays.vector("x0", self.x0), arrays.count("steps", self.steps, 1)
        self.iterations = arrays.count("iterations", self.iterations, 1)
        if self.tolerance is not None:
            self.tolerance = arrays.amount("tolerance", self.tolerance)
        if self.sample_time is not None:
            self.sample_time = arrays.amount("sample_time", self.sample_time)
            if not self.sample_time:
                raise ValueError("sample_time must be above 0, or None for the solver's")
        self.delay = arrays.amount("delay", self.delay)
        self.disturbance = wind = checked_wind(self.disturbance)
        if self.plant and not (isinstance(wind, str) and wind == "random"):
            raise ValueError("disturbance cannot blow on a plant of your own, which adds its own")

    def run(self, solver: Any, seed: int, before: Before, baseline: Baseline = False) -> ClosedLoop:
        """`before` is told of each step, and may raise to end the run."""
        tube_of(solver)
        with inputs_restored(solver):
            run = _Run(self, solver, seed, baseline)
            for k in range(self.steps):
                before(k)
                run.decide(k)
                if not run.move(k):
                    break
        return run.result()


class _Run:
    """One loop under way. It changes the solver's settings, so use it inside `inputs_restored`."""

    def __init__(self, loop: Loop, solver: Any, seed: int, baseline: Baseline) -> None:
        self._loop, self._solver, self._seed, self._baseline = loop, solver, seed, baseline
        self._latest = snapshot = take_snapshot(solver, with_model=True)
        steps, dims = loop.steps, snapshot.fitted.dims
        nx, nu = dims[0].nx, dims[0].nu
        if {(d.nx, d.nu) for d in dims[:-1]} != {(dims[-1].nx, nu)}:
            raise UnsupportedError("simulate needs the same nx and nu at every stage")
        self._x, self._u = np.full((steps + 1, nx), np.nan), np.full((steps, nu), np.nan)
        self._x[0], self._first_u = arrays.vector("x0", loop.x0, nx), _first_control(snapshot)
        self._estimates, (self._cost, self._times) = (
            np.full((steps, nx), np.nan),
            np.full((2, steps), np.nan),
        )
        self._outcomes, self._errors = ["lost"] * steps, list[StepError]()

        self._timing = timing = Timing(loop.delay)
        # The plant follows the solver as it was for the control that acts, since that is its time.
        self._snapshots: dict[int, Snapshot] = {}
        self._controller = controller_for(solver, loop.iterations, loop.sample_time)
        self._world = World(snapshot, self._x[0], seed, loop.noise, loop.W)
        self._winds = Winds(loop.disturbance, steps, seed, self._world.wind_rng)
        self._observer = Observer(self._controller, self._world, snapshot, loop.estimator)
        self._references = keywords_by_step(loop.reference, snapshot, timing)
        self._margins = PathMargins(snapshot, steps)

    def _note(self, step: int, errors: list[BaseException]) -> None:
        self._errors += [StepError(self._seed, step, type(e).__name__, str(e)) for e in errors]
        errors.clear()

    def _control(self, step: int) -> Array:
        return self._u[step] if step >= 0 else self._first_u

    def _spans(self, spans: list[tuple[float, int]]) -> Spans:
        return [(time, self._control(step)) for time, step in spans]

    def decide(self, k: int) -> None:
        loop, observer, controller = self._loop, self._observer, self._controller
        observer.look(k, self._x[k], self._spans(self._timing.during), self._latest)
        self._estimates[k] = observer.x
        try:
            if loop.before_step:
                loop.before_step(self._solver, k, observer.x.copy())
        except ZoroError as error:
            observer.errors.append(error)
        self._timing.begin(k, *controller.times())
        if loop.plant and len(self._timing.during) > 1:
            raise ValueError("With a plant of your own, delay must be a multiple of sample_time")
        keywords = self._references(k) | ({"gamma": 0.0} if self._baseline else {})
        x0, P0 = observer.ahead(self._spans(self._timing.pending), keywords.pop("P0", None))
        keywords |= {} if P0 is None else {"P0": P0}
        decide = controller.decide_nominally if self._baseline == "nominal" else controller.decide
        decision = decide(x0, keywords)
        self._u[k], self._outcomes[k] = decision.u, decision.outcome
        self._cost[k], self._times[k] = decision.cost, decision.seconds
        self._note(k, observer.errors)
        self._note(k, decision.errors)
        stages = None if self._winds.looks_ahead else 2
        self._latest = take_snapshot(self._solver, with_model=True, stages=stages)
        oldest = self._timing.during[0][1]
        self._snapshots = {step: s for step, s in self._snapshots.items() if step >= oldest}
        self._snapshots[k] = self._latest

    def _parts(self) -> Iterator[tuple[float, int, Snapshot]]:
        """Each is a share of the first interval, the step whose control acts, and its snapshot."""
        for time, step in self._timing.during:
            snapshot = self._snapshots[max(step, 0)]
            first: Any = snapshot.stages[0].scheme
            for share in [1.0] if self._loop.plant else shares_of(time, first):
                yield share, step, snapshot

    def move(self, k: int) -> bool:
        """Takes the plant to the next step. Returns whether its state is still finite."""
        world, x, own, wind = self._world, self._x[k], self._loop.plant, None
        for part, (share, step, snapshot) in enumerate(self._parts()):
            u = self._control(step)
            wind = wind if part or own else self._winds.at(k, x, snapshot)
            with np.errstate(all="ignore"):
                point = world.apply(snapshot, u, share)
                if not part:
                    self._margins.record(k, snapshot, point)
                self._margins.follow(snapshot)
                if not own:
                    world.advance(wind)
        following = own(x.copy(), u.copy(), world.rng) if own else world.plant.x
        following = state_vector(f"The plant's state after step {k}", following, len(x))
        if not np.isfinite(following).all():
            self._note(k, [NumericalError("The plant's next state is not finite, so the run ends")])
            return False
        self._x[k + 1], world.plant.x = following, following[:, None]
        return True

    def result(self) -> ClosedLoop:
        with np.errstate(all="ignore"):
            least, each, broken = self._margins.result(self._loop.tolerance)
        failures = tuple(k for k, outcome in enumerate(self._outcomes) if outcome != "solved")
        record = each, broken, tuple(self._outcomes), tuple(self._errors), self._cost, self._times
        seen = None if self._observer.exact else self._estimates
        return ClosedLoop(self._x, self._u, least, failures, *record, seen, self._seed)


def simulate(
    solver: Solver,
    x0: ArrayLike,
    steps: int,
    *,
    seed: int = 0,
    noise: Noise = "gaussian",
    W: ArrayLike | Density | None = None,
    iterations: int = 1,
    before_step: BeforeStep | None = None,
    plant: OwnPlant | None = None,
    estimator: Estimator | None = None,
    reference: Reference | None = None,
    tolerance: float | None = None,
    sample_time: float | None = None,
    delay: float = 0.0,
    disturbance: Wind = "random",
) -> ClosedLoop:
    """Run the controller against a noisy plant, and count every bound that it breaks.

    A `ZoroSolver` runs with on_failure="recover". A stock solver runs its own whole `solve`, which
    is tried again from a fresh guess if it fails. Where no new plan is found, the last good plan's
    feedback law is applied, clipped to the control bounds.
    The controller's errors are recorded in the result and do not end the run. Only a fault of
    the set-up that shows at the first step raises, such as a malformed argument; and so do the
    errors of your own `plant`, `estimator`, `reference` and `before_step`.

    However the run ends, the solver gets back its tube's inputs, its references, cost weights,
    parameters, `p_global`, linear constraints, nominal bounds and grid, and its `on_failure`,
    `auto_shift`, `time_limit`, `sample_time` and `rti_phase`. Its process forgets what it has
    learned in the run. Any other option that your `before_step` sets stays. The plan is that of the
    last step.

    The bounds are the nominal ones along the path, as they stand at stage 1 at each step, with the
    control bounds of stage 0. A parameter that changes at stage 0 during the run, such as a moving
    obstacle's position, is taken from there.

    Args:
        solver: A `ZoroSolver`, or an `AcadosOcpSolver` after `attach`, with its first guess set.
        x0: (nx,), the plant's first state.
        steps: The number of steps.
        seed: The same seed gives the same noise. It also picks the plant's `BoundedParameters`:
            with n of them, the first 2^n seeds visit all corners, the next 2^n lie inside the
            range, and so on in turn.
        noise: As in `validate`, but drawn for each step alone.
        W: The plant's true noise, if it is not the tube's: a covariance, or a `Density`.
        iterations: How many times the solver runs at each step.
        before_step: Called with (solver, step number, x) before the controller, to change anything
            in the solver. With an estimator, x is the estimate.
        plant: Takes (x, u, random generator) and returns the next state, noise included. By
            default it is the solver's first stage with the tube's noise, uncertain parameters and
            bounded disturbance. It also has one whole function that the seed draws from the
            posterior of a `GaussianProcess`, as that is when the run starts; or a `Residual`'s
            mean, and its variances as white noise. Your own plant replaces all of that.
        estimator: Takes (true state, last control, random generator) before each step. It returns
            an `Estimate` of that state, or a tuple of the estimate, (nx,), and its covariance P0,
            which may be None or left out. The last control is the one that acted last, and None at
            the first step. By default the controller sees the true state; or if the spec has a
            `sensor`, an `Estimate` that starts with an error of P0 and measures after each step.
        reference: A moving reference. Row k of an array (rows, ny) is the reference at the time of
            step k. Each stage gets its own time's as `yref`, or its first ny_e entries as `yref_e`.
            Between rows it is interpolated linearly, so unwrap angles, and the last row is held for
            ever. A function takes the step number, and returns `yref` or a dictionary of keywords
            for `ZoroSolver.step`, such as `yref`, `yref_e` and `p`.
        tolerance: By how much a bound must be broken to count. By default only rounding and the
            solver's own error at that step are excused.
        sample_time: The time between two steps, in the OCP's unit. By default it is that of a
            `ZoroSolver`, or else the first interval, as `before_step` leaves them. W and the
            disturbance stay those of a whole first interval, and a shorter step gets its share.
            Discrete dynamics take whole intervals only.
        delay: How long after its step a control starts to act, in the same unit. The controller
            gets an `Estimate` that is predicted over that time, and its plan starts there. Until
            the first control arrives, that of the solver's present plan acts. With your own
            `plant`, it must be a multiple of `sample_time`. It can be 100,000 sample times at most.
        disturbance: How the spec's `Box` or `Ellipsoid` blows. "random" takes a new extreme value
            at each step. "steady" keeps one, which the seed picks: seeds 0 and 1 are opposite, and
            the first 2^nd visit every corner of a box. "worst" takes at each step the one that,
            if it kept on, would come nearest to breaking a bound along the plan. You can also give
            its values in the set's own units: (nd,), (steps, nd), or a function of (step number,
            true state). Those may lie outside the set.

    Returns:
        A `ClosedLoop`.

    Example:
        ```python
        run = zoro.simulate(solver, state, steps=20, seed=1)
        print(run.violations, run.x[-1])
        ```
    """
    hooks = before_step, plant, estimator, reference
    loop = Loop(x0, steps, noise, W, iterations, *hooks, tolerance, sample_time, delay, disturbance)
    seed = arrays.count("seed", seed, 0)
    with showing_progress("Simulating", loop.steps) as work:
        return loop.run(solver, seed, lambda step: setattr(work, "done", step))
