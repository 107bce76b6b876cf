"""`zoro-bench robot`: the paper's closed loop, its collisions and its times."""

import argparse
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import zoro

from . import _contenders, _figures, _robot
from ._contenders import Contender
from ._problem import Array, Problem, fix_state, get_iterate, put_iterate, rk4, run_phase
from ._report import Report, Table, progress

ITERATIONS = 2
PHASES = ("preparation", "propagation", "feedback", "qp", "total")
RICCATI = zoro.Riccati(_robot.Q, _robot.R / 100, barrier=1, tau=0.1)

# One iteration from a state: the seconds of each of PHASES, or None if the QP failed.
Iteration = Callable[[Array], list[float] | None]


@dataclass
class Run:
    x: list[Array]
    u: list[Array] = field(default_factory=list)
    seconds: list[Array] = field(default_factory=list)  # NaN where a QP failed

    def failures(self) -> int:
        return int(np.isnan(self.seconds)[:, 0].sum())

    def cost(self) -> float:
        error = np.c_[self.x[:-1], self.u] - _robot.reference()[: len(self.u)]
        return float(_robot.DT / 2 * np.sum(error**2 * np.r_[_robot.Q, _robot.R]))


def by_hand(contender: Contender, problem: Problem) -> Iteration:
    """The three calls of an acados loop."""
    solver, clock = contender.solver, time.perf_counter
    P0 = contender.argument(np.array(problem.spec.P0))

    def iterate(x: Array) -> list[float] | None:
        fix_state(solver, x)
        start = clock()
        run_phase(solver, 1)
        prepared = clock()
        contender.update(P0)
        updated = clock()
        status = run_phase(solver, 2)
        end = clock()
        if status or np.ravel(solver.get_stats("statistics")[1])[-1]:
            return None
        qp = np.ravel(solver.get_stats("time_qp"))[0]
        return [prepared - start, updated - prepared, end - updated, qp, end - start]

    return iterate


def by_step(solver: zoro.ZoroSolver) -> Iteration:
    P0 = np.array(solver.tube.spec.P0)

    def iterate(x: Array) -> list[float] | None:
        try:
            start = time.perf_counter()
            solver.step(x, P0=P0)
            total = time.perf_counter() - start
        except zoro.QPError:
            return None
        spent = solver.timings
        return [spent.preparation, spent.propagation, spent.feedback, spent.qp, total]

    return iterate


def closed_loop(
    problem: Problem, solver: Any, iterate: Iteration, seed: int, watch: Callable[[int], object] = id
) -> Run:
    """Where noise makes the QP infeasible, the robot follows its last plan with the tube's gain."""
    rng, plant = np.random.default_rng(seed), rk4(problem.ocp.model, _robot.DT, steps=1)
    problem.start(solver)
    run, x_plan, u_plan = Run([problem.x[0]]), problem.x, problem.u
    for sample in range(len(_robot.reference()) - _robot.N):
        x = run.x[-1]
        _robot.follow(solver, sample)
        spent = np.zeros(len(PHASES))
        for _ in range(ITERATIONS):
            if (seconds := iterate(x)) is None:
                spent += np.nan
                break
            spent += seconds
        if np.isnan(spent[0]):
            x_plan, u_plan = np.vstack([x_plan[1:], x_plan[-1]]), np.vstack([u_plan[1:], np.zeros(2)])
            solver.reset()
            put_iterate(solver, x_plan, u_plan)
        else:
            x_plan, u_plan = get_iterate(solver, _robot.N)
            watch(sample)
        u = np.clip(u_plan[0] - _robot.K @ (x - x_plan[0]), _robot.U_MIN, _robot.U_MAX)
        run.x.append(np.ravel(plant(x, u)) + np.sqrt(np.diag(_robot.W)) * rng.standard_normal(5))
        run.u.append(u)
        run.seconds.append(spent)
    return run


def _safety(problem: Problem, solver: zoro.ZoroSolver, seeds: int) -> tuple[Table, Any, Any]:
    table = Table(
        "safety",
        f"The closed loop over {seeds} noise seeds ({_robot.qp_solver()})",
        {
            "controller": ("controller", ""),
            "runs_with_collision": ("runs that collide", "d"),
            "samples_in_collision": ("samples in collision", "d"),
            "least_clearance_m": ("least clearance m", ".4f"),
            "failed_qps": ("failed QPs", "d"),
            "samples": ("samples", "d"),
            "backoff_m": ("backoff m", ".4f"),
            "tracking_cost": ("tracking cost", ".3f"),
        },
        "The backoff is the obstacles' mean at the last stage; the cost is a run's mean.",
    )
    specs = {
        "nominal": problem.spec.replace(gamma=0.0),
        "zoRO": problem.spec,
        "zoRO, Riccati": problem.spec.replace(K=RICCATI),
    }
    paths, tubes = {}, []

    def watch(backoffs: list[float], drawn: bool, sample: int) -> None:
        backoffs.append(solver.tube.backoff(_robot.N, "lh").mean())
        if drawn and sample % 24 == 0:
            tubes.append((get_iterate(solver, _robot.N)[0], solver.tube.P))

    for name, spec in specs.items():
        zoro.Tube(solver, spec)
        runs, backoffs = [], list[float]()
        for seed in progress(range(seeds), f"Closed loops: {name}"):
            watcher = functools.partial(watch, backoffs, name == "zoRO" and seed == 0)
            runs.append(closed_loop(problem, solver.acados, by_step(solver), seed, watcher))
        clearances = np.array([_robot.clearance(np.array(run.x)) for run in runs])
        table.add(
            name,
            np.sum(clearances.min(axis=1) < 0),
            np.sum(clearances < 0),
            clearances.min(),
            sum(run.failures() for run in runs),
            sum(len(run.u) for run in runs),
            np.mean(backoffs),
            np.mean([run.cost() for run in runs]),
        )
        paths[name] = np.array(runs[0].x)
    return table, paths, tubes


def _times(problem: Problem, solver: zoro.ZoroSolver, repeats: int) -> dict[str, Array]:
    """Per variant, (samples, PHASES) microseconds: each sample's minimum over the repeats."""
    contenders = [make(problem) for make in (_contenders.in_numpy, _contenders.builtin, _contenders.ours)]
    _contenders.require_same_bounds(problem, contenders)
    zoro.Tube(solver, problem.spec)
    variants = {c.name: (c.solver, by_hand(c, problem)) for c in contenders}
    variants["ZoroSolver.step"] = (solver.acados, by_step(solver))
    seconds: dict[str, list[list[Array]]] = {name: [] for name in variants}
    for name in progress(list(variants) * repeats, "Timing the variants in turn"):
        seconds[name].append(closed_loop(problem, *variants[name], seed=0).seconds)
    least = {name: 1e6 * np.min(runs, axis=0) for name, runs in seconds.items()}
    # Minima of different repeats do not add up, so the overhead is taken before the minimum.
    own = np.array(seconds["ZoroSolver.step"])
    least["added"] = 1e6 * np.min(own[..., 4] - own[..., 0] - own[..., 2], axis=0)[:, None]
    return {name: micros[~np.isnan(micros[:, 0])] for name, micros in least.items()}


def run(options: argparse.Namespace) -> Report:
    problem = _robot.problem()
    solver = zoro.ZoroSolver(_contenders.nominal(problem).solver, problem.spec)
    safety, paths, tubes = _safety(problem, solver, options.seeds)
    micros = _times(problem, solver, options.repeats)
    added = np.median(micros.pop("added"))

    times = Table(
        "times",
        f"Median µs per sample of {ITERATIONS} iterations (the least of {options.repeats} repeats)",
        {
            "variant": ("update", ""),
            **{f"{phase}_us": (phase.replace("qp", "of it QP"), ".1f") for phase in PHASES},
            "propagation_share": ("propagation share", ".2%"),
        },
    )
    for name, samples in micros.items():
        medians = np.median(samples, axis=0)
        times.add(name, *medians, medians[1] / medians[4])
    overhead = Table(
        "overhead",
        "All that ZoroSolver.step adds to acados's two phases, Python included",
        {"added_us": ("µs per step", ".2f"), "share": ("share of the step", ".2%")},
    )
    overhead.add(added / ITERATIONS, added / times.rows[-1]["total_us"])
    figures = [
        _figures.robot_path(paths, tubes, options.out),
        _figures.robot_times(micros, options.out),
        _figures.robot_split(micros["ZoroSolver.step"], PHASES, options.out),
    ]
    return Report([safety, times, overhead], figures)
