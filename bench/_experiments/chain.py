"""`zoro-bench chain`: the time per OCP against the number of masses."""

from dataclasses import dataclass, field
from pathlib import Path

import click
import numpy as np

from .._baselines import contenders as updates
from .._baselines import whole
from .._baselines.contenders import Contender
from .._command import AtLeast, experiment
from .._measuring.solving import Solved, solve
from .._measuring.timing import exponent
from .._problems import chain
from .._problems.problem import Array, Problem, fix_state
from .._reporting import Report, Table, progress
from .._reporting.figures import log_lines, new_figure, save

TOLERANCE, MAX_ITERATIONS = 1e-5, 50


@dataclass
class _Loop:
    """One variant's closed loop. The naive problem's state also holds P0."""

    contender: Contender
    problem: Problem
    x: list[Array]
    solves: list[Solved] = field(default_factory=list)


def _closed_loops(masses: int, naive: bool, samples: int) -> list[_Loop]:
    problem = chain.problem(masses)
    robust = [make(problem) for make in (updates.in_numpy, updates.builtin, updates.ours)]
    updates.require_same_bounds(problem, robust)
    loops = [_Loop(c, problem, [problem.x[0]]) for c in (updates.nominal(problem), *robust)]
    if naive:
        longer, solver = whole.naive(problem)
        loops.append(_Loop(Contender("naive", solver, lambda P0: None), longer, [problem.x[0]]))
    for loop in loops:
        loop.problem.start(loop.contender.solver)

    rng, plant, nx = np.random.default_rng(0), chain.plant(problem.ocp), problem.x.shape[1]
    for _ in progress(range(samples), f"{masses} masses"):
        push = chain.disturbance(rng, nx)
        for loop in loops:
            solver = loop.contender.solver
            fix_state(solver, np.r_[loop.x[-1], loop.problem.x[0, nx:]])
            loop.solves.append(solve(loop.contender, loop.problem, TOLERANCE, MAX_ITERATIONS))
            loop.x.append(plant(loop.x[-1], solver.get(0, "u")).full().ravel() + push)
    return loops


def _draw_chain_times(table: Table, folder: Path) -> Path:
    figure = new_figure()
    ax = figure.subplots()
    log_lines(ax, table, "variant", "masses", "ocp_ms")
    ax.set(xlabel="masses", ylabel="ms per OCP (mean)", title="The hanging chain")
    return save(figure, folder, "chain_times")


@experiment
@click.option("--masses", type=AtLeast(3), multiple=True, default=[3, 4, 5, 6], help="The chains.")
@click.option(
    "--naive", type=AtLeast(0), default=4, help="Run the naive variant up to this many masses."
)
@click.option("--samples", type=AtLeast(1), default=25, help="Samples of 0.2 s in the closed loop.")
def command(masses: tuple[int, ...], naive: int, samples: int, out: Path) -> Report:
    """Time per OCP against the number of masses in the hanging chain."""
    times = Table(
        "times",
        f"The closed loop over {samples} samples",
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
    for count in masses:
        for loop in _closed_loops(count, count <= naive, samples):
            times.add(
                count,
                len(loop.x[0]),
                loop.contender.name,
                1e3 * np.mean([solved.seconds for solved in loop.solves]),
                np.mean([solved.iterations for solved in loop.solves]),
                sum(not solved.converged for solved in loop.solves),
                chain.wall_distance(np.array(loop.x)),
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
    return Report([times, fits], [_draw_chain_times(times, out)])
