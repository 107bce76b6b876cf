"""`zoro-bench optimality`: what plain zoRO loses, and what the true optimum costs."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import zoro

from .._baselines import whole
from .._baselines.contenders import Contender
from .._command import AtLeast, Positive, experiment
from .._measuring.solving import solve
from .._problems import chain, robot
from .._problems.problem import Array, Problem, get_iterate
from .._reporting import Report, Table, progress
from .._reporting.figures import log_lines, new_figure, save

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
    problem.ocp.solver_options.sim_method_newton_iter = whole.NEWTON_STEPS + 1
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
    longer, solver = whole.naive(problem)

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


def _draw_optimality(table: Table, folder: Path) -> Path:
    figure = new_figure(9.0)
    gaps, times = figure.subplots(1, 2)
    log_lines(gaps, table, "method", "noise", "cost_gap", magnitude=True)
    log_lines(times, table, "method", "noise", "ms")
    times.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    gaps.set(xlabel="noise level", ylabel="relative cost gap to IPOPT (magnitude)")
    times.set(xlabel="noise level", ylabel="ms per solve")
    figure.suptitle(table.title)
    return save(figure, folder, "optimality")


@experiment
@click.option(
    "--noise",
    type=Positive(),
    multiple=True,
    default=[1.0, 2.0, 4.0],
    metavar="LEVEL",
    help="The factors on W and P0.",
)
@click.option(
    "--masses", type=AtLeast(3), default=4, help="The larger chain, solved without IPOPT."
)
@click.option(
    "--repeats", type=AtLeast(1), default=2, help="Solves per method, of which the fastest counts."
)
def command(noise: tuple[float, ...], masses: int, repeats: int, out: Path) -> Report:
    """Cost gap and time of plain and corrected zoRO, naive and IPOPT."""
    small, sweep = (
        _exact(chain.problem(3)),
        _table("noise", "The 3-mass chain's first OCP", "IPOPT"),
    )
    ipopt = whole.Ipopt(small)
    for scale in progress(noise, "Noise levels"):
        problem = _scaled(small, scale)
        results, guess = (
            _methods(problem, repeats),
            whole.lifted(problem, problem.x, problem.u),
        )
        start = time.perf_counter()
        results["IPOPT"] = Result(*ipopt.solve(guess, scale), time.perf_counter() - start)
        _add(sweep, scale, results, "IPOPT")

    larger = _table("larger", f"The {masses}-mass chain's first OCP", "the naive solver")
    for problem in progress([_exact(chain.problem(masses))], "The naive solver"):
        _add(larger, 1.0, _methods(problem, repeats), "naive")
    costs = _iteration_costs([robot.problem(), chain.problem(3), chain.problem(masses)])
    return Report([sweep, larger, costs], [_draw_optimality(sweep, out)])
