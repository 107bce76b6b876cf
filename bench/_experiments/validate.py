"""`zoro-bench validate`: the speed and the memory of checking a tube by sampling."""

import os
import time
import tracemalloc

import click

import zoro

from .._command import AtLeast, experiment
from .._problems import robot
from .._reporting import Report, Table, progress

SAMPLES = 10_000


def _seconds(solver: zoro.ZoroSolver, threads: int | None) -> float:
    start = time.perf_counter()
    zoro.validate(solver, samples=SAMPLES, threads=threads)
    return time.perf_counter() - start


def _speed(solver: zoro.ZoroSolver, repeats: int) -> Table:
    table = Table(
        "speed",
        f"Whole calls of zoro.validate with {SAMPLES:,} rollouts of the robot",
        {
            "call": ("call", ""),
            "ms": ("ms", ".0f"),
            "rollouts_per_s": ("rollouts a second", ",.0f"),
        },
        f"Later calls are the fastest of {repeats}, on {len(os.sched_getaffinity(0))} cores.",
    )
    first = _seconds(solver, None)
    rounds = [(_seconds(solver, 1), _seconds(solver, None)) for _ in range(repeats)]
    alone, together = map(min, zip(*rounds, strict=True))
    for call, seconds in (("first", first), ("one thread", alone), ("default threads", together)):
        table.add(call, 1e3 * seconds, SAMPLES / seconds)
    return table


def _memory(solver: zoro.ZoroSolver, sizes: tuple[int, ...]) -> Table:
    table = Table(
        "memory",
        "The most that one call has allocated at a time, by tracemalloc",
        {"samples": ("rollouts", ",d"), "peak_bytes": ("bytes", ",d")},
    )
    for samples in progress(sizes, "Tracing the memory"):
        tracemalloc.start()
        try:
            zoro.validate(solver, samples=samples)
            table.add(samples, tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    return table


@experiment
@click.option(
    "--samples",
    type=AtLeast(2),
    multiple=True,
    default=[10_000, 1_000_000],
    help="The numbers of rollouts whose memory is traced.",
)
@click.option("--repeats", type=AtLeast(1), default=5, help="Timed calls of each kind.")
def command(samples: tuple[int, ...], repeats: int) -> Report:
    """Rollouts a second and the memory of zoro.validate."""
    problem = robot.problem()
    solver = zoro.ZoroSolver(problem.ocp, problem.spec)
    solver.initialize(problem.x, problem.u)
    solver.solve(problem.x[0])
    return Report([_speed(solver, repeats), _memory(solver, samples)])
