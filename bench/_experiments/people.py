"""`zoro-bench people`: what uncertain obstacles add to a step of the robot."""

import time

import click
import numpy as np

import zoro

from .._command import AtLeast, experiment
from .._problems import robot
from .._problems.problem import Array
from .._reporting import Report, Table, progress

BURST = 5


def _forecast(count: int) -> Array:
    """(N + 1, np, np), with a full block for each person. It is so small that the QP stays."""
    block = 1e-10 * np.array([[2.0, 1.0], [1.0, 3.0]])
    forecast: Array = np.kron(np.eye(count), block)[None].repeat(robot.N + 1, axis=0)
    return np.cumsum(forecast, axis=0)


def _burst(solver: zoro.ZoroSolver, x0: Array, Sigma: Array | None) -> Array:
    """The least microseconds of a step, and of taking Sigma and updating the tube by themselves."""
    seconds = []
    for _ in range(BURST):
        start = time.perf_counter()
        solver.step(x0, Sigma=Sigma)
        stepped = time.perf_counter()
        zoro.propagate_and_tighten(solver, Sigma=Sigma)
        seconds.append((stepped - start, time.perf_counter() - stepped))
    return 1e6 * np.min(seconds, axis=0)


def _measure(table: Table, count: int, steps: int) -> None:
    angles = 2 * np.pi * np.arange(count) / count
    centres = robot.reference()[0, :2] + 3 * np.c_[np.cos(angles), np.sin(angles)]
    problem, Sigma = robot.problem(centres, np.full(count, 0.5)), _forecast(count)
    uncertain = problem.spec.replace(parameters=zoro.UncertainParameters("p", Sigma))
    solvers = [zoro.ZoroSolver(problem.ocp, spec) for spec in (problem.spec, uncertain)]
    for solver in solvers:
        solver.initialize(problem.x, problem.u)
        solver.solve(problem.x[0])
    rounds = progress(range(max(steps // BURST, 1)), f"Timing steps among {count} people")
    pairs = list(zip(solvers, (None, Sigma), strict=True))
    times = [[_burst(solver, problem.x[0], given) for solver, given in pairs] for _ in rounds]
    (plain, plain_tube), (step, tube) = np.min(times, axis=0)
    table.add(count, plain, tube - plain_tube, (tube - plain_tube) / plain, step / plain)


@experiment
@click.option("--people", type=AtLeast(1), multiple=True, default=(5, 10, 20), help="How many.")
@click.option("--steps", type=AtLeast(1), default=150, help="Timed steps for each number.")
def command(people: tuple[int, ...], steps: int) -> Report:
    """What uncertain obstacles add to a step, with their Sigma coming at each step."""
    table = Table(
        "people",
        "One step of the robot among people (minima)",
        {
            "people": ("people", ""),
            "plain_us": ("plain step µs", ",.0f"),
            "added_us": ("added µs", ".1f"),
            "added_share": ("added / plain step", ".1%"),
            "step_ratio": ("step / plain step", ".3f"),
        },
        "The plain step has the same constraints, and takes the positions for certain.",
    )
    for count in people:
        _measure(table, count, steps)
    return Report([table])
