"""One closed loop of a controller and a noisy plant."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._acados import is_multiphase
from .._errors import NumericalError, UnsupportedError, ZoroError
from .._native import showing_progress
from .._spec import Array, Density, arrays
from .._tube import Snapshot, take_snapshot
from .controllers import Solver, controller_for, tube_of
from .kalman import filter_step
from .model import rows
from .noise import Noise, check_noise, extreme_pushes, root, unit_noise
from .path_margins import PathMargins
from .plant import Plant
from .restoring import inputs_restored
from .runs import ClosedLoop, StepError
from .stage import Stage, TrueNoise

OwnPlant: TypeAlias = Callable[[Array, Array, np.random.Generator], ArrayLike]
Estimator: TypeAlias = Callable[
    [Array, Array | None, np.random.Generator], tuple[ArrayLike, ArrayLike | None] | ArrayLike
]
Baseline: TypeAlias = bool | Literal["nominal"]
BeforeStep: TypeAlias = Callable[[Any, int, Array], object]
Before: TypeAlias = Callable[[int], object]
Reference: TypeAlias = ArrayLike | Callable[[int], Mapping[str, Any] | ArrayLike]


class _World:
    """The model's first stage as one plant, with its random streams and its filter."""

    def __init__(self, snapshot: Snapshot, x0: Array, seed: int, noise: Noise, W: Any) -> None:
        self._noise, self._true = noise, None if W is None else TrueNoise(snapshot.fitted, W)
        # Separate streams, so that the plant's noise is the same with and without an estimator.
        self.rng = np.random.default_rng(seed)
        streams = np.random.SeedSequence(seed).spawn(2)
        self.sensor_rng, self._push_rng = map(np.random.default_rng, streams)
        self.plant, self.P = Plant(x0[:, None], None), snapshot.P0
        if snapshot.fitted.spec.sensor:
            self.plant.estimate = self.plant.x + root(self.P) @ self._sensor_noise(len(x0))

    def _sensor_noise(self, size: int) -> Array:
        return next(unit_noise(self.sensor_rng, self._noise, 1, [size]))

    def apply(self, snapshot: Snapshot, u: Array) -> Array:
        """Draws this step's noise, and gives the plant's point (x, u, theta)."""
        self._snapshot, self._stage = snapshot, Stage(snapshot, 0, self._true)
        sizes = [self._stage.noise_size, len(snapshot.Sigma)]
        self._unit, unit = unit_noise(self.rng, self._noise, 1, sizes)
        return self.plant.apply(self._stage, u[:, None], lambda: root(snapshot.Sigma) @ unit)

    def advance(self) -> Array:
        stage, kind = self._stage, self._snapshot.disturbance
        push = extreme_pushes(self._push_rng, kind, stage.push_matrix.shape[1], 1) if kind else None
        self.plant.advance(stage, self._unit, push)
        return self.plant.x

    def observe(self, estimate: Array, u: Array) -> None:
        """Moves the filter on. It knows the tube's noise, and not the true one."""
        snapshot, stage = self._snapshot, Stage(self._snapshot, 0)
        point = rows(estimate, u, np.zeros(len(snapshot.Sigma)))[:, None]
        gain, self.P = filter_step(snapshot, stage, point, self.P)
        self.plant.observe(stage, gain, self._sensor_noise(gain.shape[1]))


def _state(name: str, value: object, size: int) -> Array:
    """A vector of the right size, which need not be finite."""
    array = arrays.numeric(name, value)
    arrays.vector(name, np.zeros(array.shape), size)
    return array.reshape(-1)


def _references(reference: Any, snapshot: Snapshot) -> Callable[[int], dict[str, Any]]:
    """Gives each step's keywords for the solver."""
    if reference is None:
        return lambda step: {}
    if callable(reference):

        def keywords(step: int) -> dict[str, Any]:
            found = reference(step)
            return dict(found) if isinstance(found, Mapping) else {"yref": found}

        return keywords
    costs = snapshot.ocp.cost if is_multiphase(snapshot.ocp) else [snapshot.ocp.cost]
    cost, ny = costs[-1], np.size(costs[0].yref)
    if reference.shape[1:] in ((), (1,)) and (ny == 1 or reference.size == ny):
        reference = reference.reshape(-1, ny)  # the only column, or the only row
    elif reference.ndim < 2:
        raise ValueError(f"reference must have shape (rows, {ny}), not {reference.shape}")
    untracked = cost.yref_e is None or cost.cost_type_e == "EXTERNAL"
    N, ny_e = snapshot.fitted.N, 0 if untracked else np.size(cost.yref_e)
    if ny_e > reference.shape[1]:
        raise ValueError(
            f"reference has {reference.shape[1]} columns, and yref_e needs {ny_e}: "
            "give a function that returns both yref and yref_e"
        )

    def window(step: int) -> dict[str, Any]:
        ahead = reference[np.minimum(np.arange(step, step + N + 1), len(reference) - 1)]
        return {"yref": ahead[:N]} | ({"yref_e": ahead[N, :ny_e]} if ny_e else {})

    return window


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

    def __post_init__(self) -> None:
        check_noise(self.noise)
        for name in ("before_step", "plant", "estimator"):
            if (hook := getattr(self, name)) is not None and not callable(hook):
                raise TypeError(f"{name} must be a function, not {type(hook).__name__}")
        if self.reference is not None and not callable(self.reference):
            self.reference = path = arrays.finite("reference", self.reference)
            if path.ndim > 2 or not path.size:
                raise ValueError(f"reference must have shape (rows, ny), not {path.shape}")
        self.x0, self.steps = arrays.vector("x0", self.x0), arrays.count("steps", self.steps, 1)
        self.iterations = arrays.count("iterations", self.iterations, 1)
        if self.tolerance is not None:
            self.tolerance = arrays.amount("tolerance", self.tolerance)

    def _estimate(self, world: _World, step: int, x: Array, u: Array | None) -> tuple[Array, Any]:
        if self.estimator is None:
            return (x, None) if (own := world.plant.estimate) is None else (own[:, 0], world.P)
        found: Any = self.estimator(x.copy(), None if u is None else u.copy(), world.sensor_rng)
        if arrays.shape_of(found) in (x.shape, (len(x), 1), (1, len(x)), ()):
            found = found, None
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise TypeError("estimator must return a tuple of the estimate and its covariance P0")
        return _state(f"The estimate at step {step}", found[0], len(x)), found[1]

    def run(self, solver: Any, seed: int, before: Before, baseline: Baseline = False) -> ClosedLoop:
        """`before` is told of each step, and may raise to end the run."""
        tube_of(solver)
        snapshot = take_snapshot(solver, with_model=True, stages=2)
        steps, dims = self.steps, snapshot.fitted.dims
        nx, nu = dims[0].nx, dims[0].nu
        if {(d.nx, d.nu) for d in dims[:-1]} != {(dims[-1].nx, nu)}:
            raise UnsupportedError("simulate needs the same nx and nu at every stage")
        x, u = np.full((steps + 1, nx), np.nan), np.full((steps, nu), np.nan)
        estimates, (cost, times) = x[:-1].copy(), np.full((2, steps), np.nan)
        x[0] = arrays.vector("x0", self.x0, nx)
        world = _World(snapshot, x[0], seed, self.noise, self.W)
        filters = world.plant.estimate is not None and not self.estimator
        margins, references = PathMargins(snapshot, steps), _references(self.reference, snapshot)
        outcomes, errors = ["lost"] * steps, list[StepError]()

        def note(step: int, error: BaseException) -> None:
            errors.append(StepError(seed, step, type(error).__name__, str(error)))

        with inputs_restored(solver):
            controller = controller_for(solver, self.iterations)
            for k in range(steps):
                before(k)
                estimates[k], P0 = self._estimate(world, k, x[k], u[k - 1] if k else None)
                try:
                    if self.before_step:
                        self.before_step(solver, k, estimates[k].copy())
                except ZoroError as error:
                    note(k, error)
                keywords = references(k) | ({} if P0 is None else {"P0": P0})
                keywords |= {"gamma": 0.0} if baseline else {}
                decide = controller.decide_nominally if baseline == "nominal" else controller.decide
                decision = decide(estimates[k], keywords)
                u[k], outcomes[k] = decision.u, decision.outcome
                cost[k], times[k] = decision.cost, decision.seconds
                for overcome in decision.errors:
                    note(k, overcome)

                snapshot = take_snapshot(solver, with_model=True, stages=2)
                with np.errstate(all="ignore"):
                    margins.record(k, snapshot, world.apply(snapshot, u[k]))
                    following: Any = None if self.plant else world.advance()
                if self.plant:
                    following = self.plant(x[k].copy(), u[k].copy(), world.rng)
                following = _state(f"The plant's state after step {k}", following, nx)
                if not np.isfinite(following).all():
                    note(k, NumericalError("The plant's next state is not finite, so the run ends"))
                    break
                x[k + 1], world.plant.x = following, following[:, None]
                if filters:
                    with np.errstate(all="ignore"):
                        world.observe(estimates[k], u[k])

        with np.errstate(all="ignore"):
            least, each, broken = margins.result(self.tolerance)
        failures = tuple(k for k, outcome in enumerate(outcomes) if outcome != "solved")
        seen = estimates if self.estimator or filters else None
        record = each, broken, tuple(outcomes), tuple(errors), cost, times
        return ClosedLoop(x, u, least, failures, *record, seen, seed)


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
) -> ClosedLoop:
    """Run the controller against a noisy plant, and count every bound that it breaks.

    A `ZoroSolver` runs with on_failure="recover". A stock solver runs its own whole `solve`, which
    is tried again from a fresh guess if it fails. Where no new plan is found, the last good plan's
    feedback law is applied, clipped to the control bounds.
    The controller's errors are recorded in the result and do not end the run. Only a fault of
    the set-up that shows at the first step raises, such as a malformed argument; and so do the
    errors of your own `plant`, `estimator`, `reference` and `before_step`.

    However the run ends, the solver gets back its tube's inputs, its references, parameters and
    nominal bounds, and its `on_failure`, `auto_shift`, `time_limit`, `sample_time` and `rti_phase`.
    Anything else that your `before_step` sets stays, such as a cost weight. The plan is that of the
    last step.

    The bounds are the nominal ones along the path, as they stand at stage 1 at each step, with the
    control bounds of stage 0. A parameter that changes at stage 0 during the run, such as a moving
    obstacle's position, is taken from there.

    Args:
        solver: A `ZoroSolver`, or an `AcadosOcpSolver` after `attach`, with its first guess set.
        x0: (nx,), the plant's first state.
        steps: The number of steps.
        seed: The same seed gives the same noise.
        noise: As in `validate`, but drawn for each step alone.
        W: The plant's true noise, if it is not the tube's: a covariance, or a `Density`.
        iterations: How many times the solver runs at each step.
        before_step: Called with (solver, step number, x) before the controller, to change anything
            in the solver. With an estimator, x is the estimate.
        plant: Takes (x, u, random generator) and returns the next state, noise included. By
            default it is the solver's first stage with the tube's noise and uncertain parameters,
            and a random extreme value of the spec's `disturbance` at each step.
        estimator: Takes (true state, last control, random generator) before each step, and returns
            a tuple of the estimate, (nx,), and its covariance P0, which may be None or left out.
            The last control is None at the first step. By default the controller sees the true
            state; or if the spec has a `sensor`, the estimate of an extended Kalman filter on it.
        reference: A moving reference. Of an array (rows, ny), step k takes rows k to k + N - 1 as
            `yref`, and the first ny_e entries of row k + N as `yref_e`; the last row is held for
            ever. A function takes the step number, and returns `yref` or a dictionary of keywords
            for `ZoroSolver.step`, such as `yref`, `yref_e` and `p`.
        tolerance: By how much a bound must be broken to count. By default each has its own, as in
            `validate`.

    Returns:
        A `ClosedLoop`.

    Example:
        ```python
        run = zoro.simulate(solver, state, steps=20, seed=1)
        print(run.violations, run.x[-1])
        ```
    """
    loop = Loop(
        x0, steps, noise, W, iterations, before_step, plant, estimator, reference, tolerance
    )
    seed = arrays.count("seed", seed, 0)
    with showing_progress("Simulating", loop.steps) as work:
        return loop.run(solver, seed, lambda step: setattr(work, "done", step))
