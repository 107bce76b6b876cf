"""`zoro-bench optimality`: what plain zoRO loses, and what the true optimum costs."""

import argparse
import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import zoro

from . import _chain, _figures, _robot, _whole
from ._contenders import Contender
from ._problem import Array, Problem, get_iterate
from ._report import Report, Table, progress
from ._run_chain import solve

TOLERANCE, MAX_ITERATIONS = 1e-7, 100


class Result(NamedTuple):
    cost: float  # NaN unless it converged
    u: Array
    iterations: int
    seconds: float
    qp_seconds: float = float("nan")


def _scaled(problem: Problem, scale: float) -> Problem:
    spec = problem.spec
    return dataclasses.replace(
        problem, spec=spec.replace(W=scale * spec.W, P0=scale * np.asarray(spec.P0))
    )


def _exact(problem: Problem) -> Problem:
    """With the implicit step solved to the end, all methods have the same dynamics."""
    problem.ocp.solver_options.sim_method_newton_iter = _whole.NEWTON_STEPS + 1
    return problem


def _by_zoro(problem: Problem, corrected: bool) -> Callable[[], Result]:
    solver = zoro.ZoroSolver(problem.ocp, problem.spec, correction="adjoint" if corrected else None)

    def attempt() -> Result:
        problem.start(solver)
        start = time.perf_counter()
        found = solver.solve(problem.x[0], tol=TOLERANCE, max_iter=MAX_ITERATIONS)
        seconds, cost = time.perf_counter() - start, found.cost if found.converged else np.nan
        return Result(cost, found.u, found.iterations, seconds, found.timings.qp)

    return attempt


def _by_naive(problem: Problem) -> Callable[[], Result]:
    longer, solver = _whole.naive(problem)

    def attempt() -> Result:
        longer.start(solver)
        found = solve(
            Contender("naive", solver, lambda P0: None), longer, TOLERANCE, MAX_ITERATIONS
        )
        cost, u = solver.get_cost() if found.converged else np.nan, get_iterate(solver, longer)[1]
        return Result(cost, u, found.iterations, found.seconds, found.qp_seconds)

    return attempt


def _fastest(attempts: dict[str, Callable[[], Result]], repeats: int) -> dict[str, Result]:
    rounds = [{name: attempt() for name, attempt in attempts.items()} for _ in range(repeats)]
    return {name: min((r[name] for r in rounds), key=lambda r: r.seconds) for name in attempts}


def _methods(problem: Problem, repeats: int) -> dict[str, Result]:
    attempts = {"plain": _by_zoro(problem, False), "corrected": _by_zoro(problem, True)}
    return _fastest(attempts | {"naive": _by_naive(problem)}, repeats)


def _table(key: str, title: str, reference: str) -> Table:
    return Table(
        key,
        title,
        {
            "noise": ("noise", "g"),
            "method": ("method", ""),
            "cost_gap": ("relative cost gap", ".1e"),
            "control_gap": ("largest control gap", ".1e"),
            "iterations": ("iterations", "d"),
            "ms": ("ms", ".1f"),
            "qp_ms": ("QP", ".1f"),
            "time_ratio": ("time / corrected", ".2f"),
        },
        f"Gaps are to {reference}. The noise level multiplies W and P0.",
    )


def _add(table: Table, scale: float, results: dict[str, Result], reference: str) -> None:
    best = results[reference]
    for name, r in results.items():
        gaps = (r.cost - best.cost) / best.cost, np.abs(r.u - best.u).max()
        times = 1e3 * r.seconds, 1e3 * r.qp_seconds, r.seconds / results["corrected"].seconds
        table.add(scale, name, *gaps, r.iterations, *times)


def _iteration_costs(problems: list[Problem]) -> Table:
    table = Table(
        "iterations",
        "One iteration (the median over the first ten from the first guess)",
        {
            "problem": ("problem", ""),
            "plain_us": ("plain µs", ".0f"),
            "corrected_us": ("corrected µs", ".0f"),
            "ratio": ("ratio", ".2f"),
        },
    )
    for problem in progress(problems, "Timing iterations"):
        solvers = [
            zoro.ZoroSolver(problem.ocp, problem.spec, correction=c) for c in (None, "adjoint")
        ]
        micros: list[list[float]] = [[], []]
        for _ in range(10):
            for solver, recorded in zip(solvers, micros, strict=True):
                problem.start(solver)
                for _ in range(10):
                    start = time.perf_counter()
                    solver.step(problem.x[0])
                    recorded.append(1e6 * (time.perf_counter() - start))
        plain, corrected = np.median(micros, axis=1)
        table.add(problem.name, plain, corrected, corrected / plain)
    return table


def run(options: argparse.Namespace) -> Report:
    small, sweep = (
        _exact(_chain.problem(3)),
        _table("noise", "The 3-mass chain's first OCP", "IPOPT"),
    )
    ipopt = _whole.Ipopt(small)
    for scale in progress(options.noise, "Noise levels"):
        problem = _scaled(small, scale)
        results, guess = (
            _methods(problem, options.repeats),
            _whole.lifted(problem, problem.x, problem.u),
        )
        start = time.perf_counter()
        results["IPOPT"] = Result(*ipopt.solve(guess, scale), time.perf_counter() - start)
        _add(sweep, scale, results, "IPOPT")

    larger = _table("larger", f"The {options.masses}-mass chain's first OCP", "the naive solver")
    for problem in progress([_exact(_chain.problem(options.masses))], "The naive solver"):
        _add(larger, 1.0, _methods(problem, options.repeats), "naive")
    costs = _iteration_costs([_robot.problem(), _chain.problem(3), _chain.problem(options.masses)])
    return Report([sweep, larger, costs], [_figures.optimality(sweep, options.out)])
