"""Closed loops with noise: one, or many at once."""

import functools
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._control import ZoroSolver
from .._errors import QPError, UnsupportedError
from .._native import Input
from .._spec import Array, arrays
from .sampling import Noise, System, scaled, unit_noise


@dataclass(frozen=True)
class ClosedLoop:
    """One run of `simulate`.

    Attributes:
        x: (steps + 1, nx).
        u: (steps, nu).
        margin: (steps,): the least distance of each (x, u) to the nominal bounds that are
            tightened at stage 1. Negative where one is broken.
        failures: The steps at which a QP failed.
    """

    __module__ = "zoro"

    x: Array = field(repr=False)
    u: Array = field(repr=False)
    margin: Array = field(repr=False)
    failures: tuple[int, ...]

    @property
    def violations(self) -> int:
        """The number of steps that broke a bound by more than 1e-6."""
        return int(np.sum(~(self.margin >= -1e-6)))


@dataclass(frozen=True)
class Study:
    """The result of `study`: `runs[i]` belongs to `seeds[i]`."""

    __module__ = "zoro"

    seeds: tuple[int, ...]
    runs: tuple[ClosedLoop, ...] = field(repr=False)

    @property
    def violation_rate(self) -> float:
        """The share of all steps that broke a bound."""
        return sum(run.violations for run in self.runs) / sum(len(run.u) for run in self.runs)

    @property
    def failures(self) -> int:
        """The number of steps, over all runs, at which a QP failed."""
        return sum(len(run.failures) for run in self.runs)


def _control(solver: ZoroSolver, x: Array, iterations: int) -> Array | None:
    """The next control; or None if a QP failed, with the iterate as it was before."""
    tube, dims = solver.tube, solver._dims
    plan = [np.split(tube._iterate(k), [d.nu]) for k, d in enumerate(dims)]
    try:
        return [solver.step(x) for _ in range(iterations)][-1]
    except QPError:
        solver.reset()
        for k, (u_plan, x_plan) in enumerate(plan):
            solver.set(k, "x", x_plan)
            solver.set(k, "u", u_plan)
        return None


def simulate(
    solver: ZoroSolver,
    x0: ArrayLike,
    steps: int,
    *,
    seed: int = 0,
    noise: Noise = "gaussian",
    W: ArrayLike | None = None,
    iterations: int = 1,
    before_step: Callable[[ZoroSolver, int, Array], object] | None = None,
    plant: Callable[[Array, Array, np.random.Generator], ArrayLike] | None = None,
) -> ClosedLoop:
    """Run the controller against a noisy plant.

    When a QP fails, the last plan's next control is applied, and the step is listed in `failures`.

    Args:
        solver: With its first guess set.
        x0: (nx,).
        steps: How many.
        seed: For the noise.
        noise: As in `validate`, but drawn for each step alone.
        W: The plant's true covariance, if it is not the tube's.
        iterations: Calls of `step` per sample.
        before_step: Called with (solver, step number, x), to set references or parameters.
        plant: Takes (x, u, random generator) and returns the next state, noise included. By
            default it is the solver's first stage with the tube's noise and uncertain parameters.
    """
    if not isinstance(solver, ZoroSolver):
        raise TypeError(f"solver must be a ZoroSolver, not {type(solver).__name__}")
    steps, iterations = arrays.count("steps", steps, 1), arrays.count("iterations", iterations, 1)
    rng, tube = np.random.default_rng(arrays.count("seed", seed, 0)), solver.tube
    plan = tube._plan
    if len({(d.nx, d.nu) for d in plan.dims[:-1]} | {(plan.dims[-1].nx, plan.dims[0].nu)}) > 1:
        raise UnsupportedError("simulate needs the same nx and nu at every stage")
    with tube._live():
        system = System(tube, W)

    states, controls, margins, failures = [arrays.vector("x0", x0, plan.dims[0].nx)], [], [], []
    constant, stale = bool(plan.spec.parameters and plan.spec.parameters.constant), 0
    for step in range(steps):
        x = states[-1]
        if before_step:
            before_step(solver, step, x.copy())
        u = _control(solver, x, iterations)
        stale = stale + 1 if u is None else 0
        if u is None:
            failures.append(step)
            u = solver.get(min(stale, plan.N - 1), "u")

        unit, draw = unit_noise(rng, noise, 1, [plan.nw[0], plan.parameters])
        with tube._live():
            if step == 0 or not constant:
                theta = scaled(tube._input(Input.Sigma, 0), draw)
            path = min(1, plan.N - 1)
            values = system.evaluate(path, x[None], u[None], theta, None)[0][0]
            gaps = [
                (values[row.at] - b) * (1 - 2 * side) for _, row, side, _, b in system.sides(path)
            ]
            x_next = system.evaluate(0, x[None], u[None], theta, unit)[1]
        following = plant(x.copy(), u.copy(), rng) if plant else x_next
        states.append(arrays.vector(f"The plant's state after step {step}", following, len(x)))
        controls.append(u)
        margins.append(np.min(gaps, initial=np.inf))
    return ClosedLoop(np.array(states), np.array(controls), np.array(margins), tuple(failures))


def _run(factory: Callable[[], ZoroSolver], options: dict[str, Any], seed: int) -> ClosedLoop:
    # A solver of its own: QP solvers and integrators remember things that no reset clears.
    return simulate(factory(), seed=seed, **options)


def study(
    factory: Callable[[], ZoroSolver],
    x0: ArrayLike,
    steps: int,
    seeds: int | Iterable[int],
    *,
    executor: Executor | None = None,
    **options: Any,
) -> Study:
    """`simulate` for many seeds. The result does not depend on how the work is split.

    Args:
        factory: Returns a new `ZoroSolver`. It is called once per seed, and compiles only once.
        x0, steps: As in `simulate`.
        seeds: The seeds, or their number.
        executor: Any `concurrent.futures.Executor`, such as a process pool or Dask's
            `client.get_executor()`. Across processes, all arguments must pickle.
        options: Passed to `simulate`.
    """
    if not callable(factory):
        raise TypeError(f"factory must be a function that returns a ZoroSolver, not {factory!r}")
    seeds = seeds if isinstance(seeds, Iterable) else range(arrays.count("seeds", seeds, 1))
    chosen = tuple(arrays.count("A seed", seed, 0) for seed in seeds)
    if not chosen:
        raise ValueError("seeds is empty")
    run = functools.partial(_run, factory, {"x0": x0, "steps": steps, **options})
    return Study(chosen, tuple(map(run, chosen) if executor is None else executor.map(run, chosen)))
