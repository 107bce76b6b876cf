"""`zoro-bench chain`: the time per OCP against the number of masses."""

import argparse
import time
from dataclasses import dataclass, field

import numpy as np

from . import _chain, _contenders, _figures, _whole
from ._contenders import Contender
from ._problem import Array, Problem, fix_state, get_iterate, run_phase
from ._report import Report, Table, progress
from ._timing import exponent

TOLERANCE, MAX_ITERATIONS = 1e-5, 50


@dataclass
class Solved:
    seconds: float = 0.0
    qp_seconds: float = 0.0
    iterations: int = 0
    converged: bool = False


def solve(contender: Contender, problem: Problem, tolerance: float, limit: int) -> Solved:
    """Iterate until the step is small. All variants share this loop, and its test is not timed."""
    solver, solved = contender.solver, Solved()
    P0, last = contender.argument(np.array(problem.spec.P0)), get_iterate(solver, problem)
    while not solved.converged and solved.iterations < limit:
        start = time.perf_counter()
        run_phase(solver, 1)
        contender.update(P0)
        status = run_phase(solver, 2)
        solved.seconds += time.perf_counter() - start
        solved.qp_seconds += float(np.ravel(solver.get_stats("time_qp"))[0])
        solved.iterations += 1
        if status:
            break
        now = get_iterate(solver, problem)
        solved.converged = all(
            np.abs(a - b).max() <= tolerance for a, b in zip(now, last, strict=True)
        )
        last = now
    return solved


@dataclass
class _Loop:
    """One variant's closed loop. The naive problem's state also holds P0."""

    contender: Contender
    problem: Problem
    x: list[Array]
    solves: list[Solved] = field(default_factory=list)


def _closed_loops(masses: int, naive: bool, samples: int) -> list[_Loop]:
    problem = _chain.problem(masses)
    robust = [
        make(problem) for make in (_contenders.in_numpy, _contenders.builtin, _contenders.ours)
    ]
    _contenders.require_same_bounds(problem, robust)
    loops = [_Loop(c, problem, [problem.x[0]]) for c in (_contenders.nominal(problem), *robust)]
    if naive:
        longer, solver = _whole.naive(problem)
        loops.append(_Loop(Contender("naive", solver, lambda P0: None), longer, [problem.x[0]]))
    for loop in loops:
        loop.problem.start(loop.contender.solver)

    rng, plant, nx = np.random.default_rng(0), _chain.plant(problem.ocp), problem.x.shape[1]
    for _ in progress(range(samples), f"{masses} masses"):
        push = _chain.disturbance(rng, nx)
        for loop in loops:
            solver = loop.contender.solver
            fix_state(solver, np.r_[loop.x[-1], loop.problem.x[0, nx:]])
            loop.solves.append(solve(loop.contender, loop.problem, TOLERANCE, MAX_ITERATIONS))
            loop.x.append(plant(loop.x[-1], solver.get(0, "u")).full().ravel() + push)
    return loops


def run(options: argparse.Namespace) -> Report:
    times = Table(
        "times",
        f"The closed loop over {options.samples} samples",
        {
            "masses": ("masses", "d"),
            "nx": ("nx", "d"),
            "variant": ("variant", ""),
            "ocp_ms": ("mean ms per OCP", ".2f"),
            "iterations": ("iterations", ".1f"),
            "unconverged": ("unconverged", "d"),
            "wall_distance_m": ("least distance to the wall m", ".4f"),
        },
    )
    for masses in options.masses:
        for loop in _closed_loops(masses, masses <= options.naive, options.samples):
            times.add(
                masses,
                len(loop.x[0]),
                loop.contender.name,
                1e3 * np.mean([solved.seconds for solved in loop.solves]),
                np.mean([solved.iterations for solved in loop.solves]),
                sum(not solved.converged for solved in loop.solves),
                _chain.wall_distance(np.array(loop.x)),
            )
    fits = Table(
        "exponents",
        "Fitted exponents of the time against nx",
        {
            "variant": ("variant", ""),
            "per_ocp": ("per OCP", ".2f"),
            "per_iteration": ("per iteration", ".2f"),
        },
    )
    for name in dict.fromkeys(row["variant"] for row in times.rows):
        rows = [row for row in times.rows if row["variant"] == name]
        sizes, per_ocp = [row["nx"] for row in rows], [row["ocp_ms"] for row in rows]
        per_iteration = [row["ocp_ms"] / row["iterations"] for row in rows]
        fits.add(name, exponent(sizes, per_ocp), exponent(sizes, per_iteration))
    return Report([times, fits], [_figures.chain_times(times, options.out)])
