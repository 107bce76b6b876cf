"""Times parts of a sample. Every variant gets the same states, and they take turns at each."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import zoro

from .._baselines import contenders as updates
from .._baselines.contenders import Contender
from .._problems import robot
from .._problems.problem import Array, Problem, fix_state, run_phase
from .._reporting import progress
from .drivers import USUAL
from .loop import ITERATIONS

PHASES = ("preparation", "propagation", "feedback", "qp", "total")
N, clock = robot.N, time.perf_counter

# From the sample's number and its state to some times, in seconds.
Variant = Callable[[int, Array], list[float]]


def _in_turns(
    problem: Problem, variants: dict[str, tuple[Any, Variant]], states: Array, repeats: int
) -> dict[str, Array]:
    """Per variant, (repeats, samples, its times) in microseconds."""
    seconds: dict[str, list[list[float]]] = {name: [] for name in variants}
    rng, names = np.random.default_rng(0), list(variants)
    for _ in progress(range(repeats), "Timing the variants in turn"):
        for solver, _variant in variants.values():
            problem.start(solver)
        for k, x in enumerate(states):
            # Whoever follows a solver of the same QP finds the processor trained.
            rng.shuffle(names)
            for name in names:
                seconds[name].append(variants[name][1](k, x))
    return {
        name: 1e6 * np.reshape(rows, (repeats, len(states), -1)) for name, rows in seconds.items()
    }


def _set_references(solver: Any, k: int) -> None:
    path = robot.reference()
    for stage in range(N):
        solver.set(stage, "yref", path[k + stage])
    solver.set(N, "yref", path[k + N, :5])


def _latency(
    solver: Any, prepare: Callable[[], object], feedback: Callable[[Array], object]
) -> Variant:
    def sample(k: int, x: Array) -> list[float]:
        _set_references(solver, k)
        prepare()
        start = clock()
        feedback(x)
        return [clock() - start]

    return sample


def _stock_latency(solver: Any) -> tuple[Any, Variant]:
    def prepare() -> None:
        run_phase(solver, 1)
        solver.options_set("rti_phase", 2)  # this need not wait for the measurement

    def feedback(x: Array) -> None:
        fix_state(solver, x)
        solver.solve()
        solver.get(0, "u")

    return solver, _latency(solver, prepare, feedback)


def time_latencies(
    problem: Problem, states: Array, repeats: int, others: dict[str, Any]
) -> dict[str, Array]:
    """The least microseconds from each measurement to its control.

    `others` are more nominal solvers to time, by name. They are left in their feedback phase.
    """
    ours = zoro.ZoroSolver(updates.nominal(problem).solver, problem.spec, on_failure="recover")
    variants = {
        USUAL: _stock_latency(updates.nominal(problem).solver),
        "zoro": (ours, _latency(ours, ours.prepare, ours.feedback)),
    }
    variants |= {name: _stock_latency(solver) for name, solver in others.items()}
    repeated = _in_turns(problem, variants, states, repeats)
    return {name: times[..., 0].min(axis=0) for name, times in repeated.items()}


def time_reads(solver: zoro.ZoroSolver) -> dict[str, float]:
    """The median microseconds of reading a result."""
    tube, medians = solver.tube, {}
    reads: dict[str, Callable[[], object]] = {
        "tube.P": lambda: tube.P,
        "solver.x": lambda: solver.x,
    }
    for name, read in reads.items():
        times = []
        for _ in range(1000):
            start = clock()
            read()
            times.append(clock() - start)
        medians[name] = 1e6 * float(np.median(times))
    return medians


# ---- The paper's split of a sample's iterations into their phases. NaN where a QP fails. ----


def _by_hand(contender: Contender, problem: Problem) -> Variant:
    """The three calls of an acados loop."""
    solver, P0 = contender.solver, contender.argument(np.array(problem.spec.P0))

    def iterate(x: Array) -> list[float]:
        fix_state(solver, x)
        start = clock()
        run_phase(solver, 1)
        prepared = clock()
        contender.update(P0)
        updated = clock()
        status = run_phase(solver, 2)
        end = clock()
        if status or np.ravel(solver.get_stats("statistics")[1])[-1]:
            return [np.nan] * len(PHASES)
        qp = np.ravel(solver.get_stats("time_qp"))[0]
        return [prepared - start, updated - prepared, end - updated, qp, end - start]

    return _iterating(solver, iterate)


def _by_step(solver: zoro.ZoroSolver) -> Variant:
    def iterate(x: Array) -> list[float]:
        start = clock()
        solver.step(x)
        total, spent = clock() - start, solver.timings
        times = [spent.preparation, spent.propagation, spent.feedback, spent.qp, total]
        return times if solver.outcome == "solved" else [np.nan] * len(PHASES)

    return _iterating(solver, iterate)


def _iterating(solver: Any, iterate: Callable[[Array], list[float]]) -> Variant:
    def sample(k: int, x: Array) -> list[float]:
        _set_references(solver, k)
        return np.sum([iterate(x) for _ in range(ITERATIONS)], axis=0).tolist()

    return sample


def time_phases(
    problem: Problem, solver: zoro.ZoroSolver, states: Array, repeats: int
) -> dict[str, Array]:
    """Per way of updating, (repeats, samples, PHASES) microseconds."""
    contenders = [make(problem) for make in (updates.in_numpy, updates.builtin, updates.ours)]
    updates.require_same_bounds(problem, contenders)
    variants = {c.name: (c.solver, _by_hand(c, problem)) for c in contenders}
    return _in_turns(
        problem, variants | {"ZoroSolver.step": (solver, _by_step(solver))}, states, repeats
    )
