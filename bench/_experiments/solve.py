"""`zoro-bench solve`: whole solves with and without acceleration, against the nominal one."""

import time
from dataclasses import dataclass, field

import click
import numpy as np

import zoro

from .._command import AtLeast, experiment
from .._problems import chain, kite
from .._problems.problem import Array, Problem
from .._reporting import Report, Table, progress

KITE_TOLERANCE, CHAIN_TOLERANCE, MAX_ITERATIONS = 1e-6, 1e-5, 100


@dataclass
class _Variant:
    """All variants share one loop and one stopping test, so only the tube sets them apart."""

    solver: zoro.ZoroSolver
    robust: bool
    accelerate: bool
    seconds: list[float] = field(default_factory=list)
    solutions: list[zoro.Solution] = field(default_factory=list)

    def solve(self, x0: Array, tolerance: float) -> Array:
        start = time.perf_counter()
        found = self.solver.solve(
            x0, tol=tolerance, max_iter=MAX_ITERATIONS, accelerate=self.accelerate
        )
        seconds = time.perf_counter() - start
        # A nominal solver would not carry an empty tube along.
        self.seconds.append(seconds if self.robust else seconds - found.timings.propagation)
        self.solutions.append(found)
        return np.asarray(found.u[0])


def _variants(problem: Problem) -> list[_Variant]:
    """The nominal one without acceleration comes first."""
    return [
        _Variant(zoro.ZoroSolver(problem.ocp, spec), spec is problem.spec, accelerate)
        for spec in (zoro.TubeSpec(tighten={}), problem.spec)
        for accelerate in (False, True)
    ]


def _from_the_guess(problem: Problem, repeats: int) -> list[_Variant]:
    variants = _variants(problem)
    for variant in progress(variants * repeats, f"Solving the {problem.name}"):
        variant.solver.reset()
        variant.solver.initialize(problem.x, problem.u)
        variant.solve(problem.x[0], KITE_TOLERANCE)
    return variants


def _in_closed_loop(problem: Problem, samples: int) -> list[_Variant]:
    variants, plant, rng = _variants(problem), chain.plant(problem.ocp), np.random.default_rng(0)
    states = [problem.x[0]] * len(variants)
    for variant in variants:
        variant.solver.initialize(problem.x, problem.u)
    for _ in progress(range(samples), f"Solving the {problem.name}"):
        push = chain.disturbance(rng, problem.x.shape[1])
        states = [
            plant(x, variant.solve(x, CHAIN_TOLERANCE)).full().ravel() + push
            for variant, x in zip(variants, states, strict=True)
        ]
    return variants


def _add(table: Table, problem: Problem, variants: list[_Variant]) -> None:
    for variant in variants:
        table.add(
            problem.name,
            ("zoRO" if variant.robust else "nominal")
            + (", accelerated" if variant.accelerate else ""),
            np.mean([found.iterations for found in variant.solutions]),
            sum(not found.converged for found in variant.solutions),
            1e3 * np.mean(variant.seconds),
            1e3 * np.mean([found.timings.qp for found in variant.solutions]),
            sum(variant.seconds) / sum(variants[0].seconds),
        )


@experiment
@click.option("--masses", type=AtLeast(3), multiple=True, default=[3, 4, 5, 6], help="The chains.")
@click.option("--samples", type=AtLeast(1), default=25, help="Samples in a chain's closed loop.")
@click.option("--repeats", type=AtLeast(1), default=10, help="Solves of the kite.")
def command(masses: tuple[int, ...], samples: int, repeats: int) -> Report:
    """Iterations and time of a whole solve, against the nominal problem's."""
    table = Table(
        "solves",
        "ZoroSolver.solve (means)",
        {
            "problem": ("problem", ""),
            "variant": ("variant", ""),
            "iterations": ("iterations", ".1f"),
            "unconverged": ("unconverged", "d"),
            "ms": ("ms", ".1f"),
            "qp_ms": ("of which QP", ".1f"),
            "time_ratio": ("time / nominal", ".2f"),
        },
        "The kite starts from its guess each time, and a chain from its last solution.",
    )
    towing = kite.problem()
    _add(table, towing, _from_the_guess(towing, repeats))
    for problem in map(chain.problem, masses):
        _add(table, problem, _in_closed_loop(problem, samples))
    return Report([table])
