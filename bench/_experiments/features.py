"""`zoro-bench features`: what each richer kind of uncertainty adds to a step."""

import time

import click
import numpy as np

import zoro

from .._command import AtLeast, experiment
from .._problems import chain, robot
from .._problems.problem import Array, Problem
from .._reporting import Report, Table, progress

BURST = 5


def _specs(problem: Problem) -> dict[str, zoro.TubeSpec]:
    """Each is mild, so that the QP stays much as it was. Disturbances enter as the noise does."""
    plain, (N, nu), nx = problem.spec, problem.u.shape, problem.x.shape[1]
    W, dt = np.asarray(plain.W), problem.ocp.solver_options.tf / N
    G = np.eye(nx) if plain.G is None else np.asarray(plain.G)
    return {
        "plain": plain,
        "Box": plain.replace(disturbance=zoro.Box(0.01 * np.sqrt(np.diag(W)), G)),
        "Ellipsoid": plain.replace(disturbance=zoro.Ellipsoid(1e-4 * W, G)),
        "Density": plain.replace(W=zoro.Density(0.5 * W / dt, G), G=None),
        "Sensor": plain.replace(sensor=zoro.Sensor(np.eye(nx), 1e-6 * np.eye(nx))),
        "order=2": plain.replace(order=2),
        "Riccati": plain.replace(K=zoro.Riccati(np.ones(nx), np.full(nu, 1e-2))),
    }


def _burst(solver: zoro.ZoroSolver, x0: Array) -> Array:
    """The median microseconds of a step, and of the tube's part in it."""
    seconds = []
    for _ in range(BURST):
        start = time.perf_counter()
        solver.step(x0)
        seconds.append((time.perf_counter() - start, solver.timings.propagation))
    return 1e6 * np.median(seconds, axis=0)


def _update(solver: zoro.ZoroSolver, spec: zoro.TubeSpec) -> float:
    """The microseconds of a tube's second update."""
    zoro.propagate_and_tighten(solver, spec)
    start = time.perf_counter()
    zoro.propagate_and_tighten(solver)
    return 1e6 * (time.perf_counter() - start)


def _measure(table: Table, problem: Problem, steps: int) -> None:
    specs, x0 = _specs(problem), problem.x[0]
    solvers = [zoro.ZoroSolver(problem.ocp, spec) for spec in progress(specs.values(), "Building")]
    for solver in solvers:
        solver.initialize(problem.x, problem.u)
        solver.solve(x0)
    rounds = progress(range(max(steps // BURST, 1)), f"Timing steps of the {problem.name}")
    step, tube = np.array([[_burst(solver, x0) for solver in solvers] for _ in rounds]).T
    # Bursts of one round share the machine's mood, so they are compared before the median.
    for name, whole, own in zip(specs, step, tube, strict=True):
        added, ratio = np.median((own - tube[0]) / step[0]), np.median(whole / step[0])
        table.add(problem.name, name, np.median(own), np.median(whole), added, ratio)


def _long_horizons(horizons: tuple[int, ...]) -> Table:
    table = Table(
        "horizons",
        "What a Box adds to one update of the 3-mass chain (medians)",
        {"N": ("N", "d"), "gains": ("gains", ""), "added_us_per_stage": ("µs per stage", ".2f")},
        "Without gains the chain is hardly damped, so its disturbances take long to die away.",
    )
    for N in progress(horizons, "Timing long horizons"):
        problem = chain.problem(3, N)
        specs, solver = _specs(problem), zoro.ZoroSolver(problem.ocp, problem.spec)
        solver.initialize(problem.x, problem.u)
        solver.prepare()
        for name, K in (("none", None), ("Riccati", specs["Riccati"].K)):
            pair = [specs[kind].replace(K=K, on_crossing="meet") for kind in ("plain", "Box")]
            plain, boxed = np.array([[_update(solver, s) for s in pair] for _ in range(BURST)]).T
            table.add(N, name, np.median(boxed - plain) / N)
    return table


@experiment
@click.option("--masses", type=AtLeast(3), default=5, help="The chain, besides the robot.")
@click.option(
    "--horizons", type=AtLeast(2), multiple=True, help="Also time a Box over so many stages."
)
@click.option("--steps", type=AtLeast(1), default=150, help="Timed steps per feature.")
def command(masses: int, horizons: tuple[int, ...], steps: int) -> Report:
    """What bounded disturbances, densities, sensors and order 2 add to a step."""
    table = Table(
        "features",
        "One step at the solution of the first OCP (medians)",
        {
            "problem": ("problem", ""),
            "feature": ("feature", ""),
            "tube_us": ("tube µs", ".1f"),
            "step_us": ("step µs", ",.0f"),
            "added_share": ("added / plain step", ".1%"),
            "step_ratio": ("step / plain step", ".2f"),
        },
        "Only the last column also holds the change in the QP's own time.",
    )
    for problem in (robot.problem(), chain.problem(masses)):
        _measure(table, problem, steps)
    return Report([table, _long_horizons(horizons)] if horizons else [table])
