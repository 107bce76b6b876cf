"""`zoro-bench reactor`: a polymerisation whose heat and rate are known to 30%."""

import itertools
import time
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import zoro

from .._command import AtLeast, experiment
from .._problems import reactor
from .._problems.problem import Array, Problem
from .._reporting import Report, Table, progress
from .._reporting.figures import new_figure, save

CORNERS = list(itertools.product((1 + reactor.SHARE, 1 - reactor.SHARE), repeat=2))
NOMINAL, ROBUST = "Nominal", "BoundedParameters"


class Batch(NamedTuple):
    """One controller on one plant, whose parameters are `shares` of the nominal ones."""

    shares: tuple[float, ...]
    solver: zoro.ZoroSolver
    states: list[Array]
    seconds: list[float]
    outcomes: list[str]

    @property
    def finished(self) -> bool:
        return bool(self.states[-1][reactor.PRODUCT] >= reactor.BATCH)

    def take_sample(self, iterations: int) -> None:
        x = self.states[-1]
        for _ in range(iterations):
            start = time.thread_time()
            u = self.solver.step(x)
            self.seconds.append(time.thread_time() - start)
            self.outcomes.append(self.solver.outcome)
        following = reactor.plant_step(x[: len(reactor.START)], u, reactor.NOMINAL * self.shares)
        self.states.append(np.r_[following, u])


def _run_corner(
    problem: Problem, shares: tuple[float, ...], samples: int, iterations: int
) -> dict[str, Batch]:
    """The controllers take turns, so that their times can be compared."""
    batches = {}
    for name, spec in ((NOMINAL, zoro.TubeSpec()), (ROBUST, problem.spec)):
        solver = zoro.ZoroSolver(problem.ocp, spec, on_failure="recover")
        solver.initialize(problem.x, problem.u)
        batches[name] = Batch(shares, solver, [problem.x[0]], [], [])
    for _, batch in itertools.product(range(samples), batches.values()):
        if not batch.finished:
            batch.take_sample(iterations)
    return batches


def _draw_batches(corners: list[dict[str, Batch]], folder: Path) -> Path:
    figure = new_figure(9.0)
    for ax, name in zip(figure.subplots(1, 2, sharey=True), (NOMINAL, ROBUST), strict=True):
        for batch in (batches[name] for batches in corners):
            kelvins = np.array(batch.states)[:, reactor.TEMPERATURE]
            label = "heat {:.0%}, rate {:.0%}".format(*batch.shares)
            ax.plot(reactor.DT * np.arange(len(kelvins)), kelvins, label=label)
        for limit in (reactor.COLDEST, reactor.HOTTEST):
            ax.axhline(limit, color="black", linestyle="--", linewidth=1)
        ax.set(title=name, xlabel="time h", ylabel="temperature K")
    ax.legend(loc="upper right")
    return save(figure, folder, "reactor")


@experiment
@click.option("--iterations", type=AtLeast(1), default=3, help="Steps of the solver in a sample.")
@click.option("--samples", type=AtLeast(1), default=400, help="The most samples of a batch.")
def command(iterations: int, samples: int, out: Path) -> Report:
    """A polymerisation reactor at the four corners of two parameters that are known to 30%."""
    problem = reactor.problem()
    table = Table(
        "batches",
        "The polymerisation reactor",
        {
            "controller": ("controller", ""),
            "heat": ("heat", ".0%"),
            "rate": ("rate", ".0%"),
            "coldest_k": ("coldest K", ".2f"),
            "hottest_k": ("hottest K", ".2f"),
            "adiabatic_k": ("adiabatic K", ".2f"),
            "hours": ("batch h", ".2f"),
            "recovered": ("recovered", "d"),
            "step_ms": ("step ms", ".2f"),
        },
        f"The limits are {reactor.COLDEST} and {reactor.HOTTEST} K, and {reactor.ADIABATIC_LIMIT} "
        "K for the adiabatic temperature. A step's time is the median of the processor's.",
    )
    corners = [
        _run_corner(problem, shares, samples, iterations)
        for shares in progress(CORNERS, "Running the batches")
    ]
    for name, batches in itertools.product((NOMINAL, ROBUST), corners):
        batch = batches[name]
        states = np.array(batch.states)
        table.add(
            name,
            *batch.shares,
            states[:, reactor.TEMPERATURE].min(),
            states[:, reactor.TEMPERATURE].max(),
            states[:, reactor.ADIABATIC].max(),
            reactor.DT * (len(states) - 1) if batch.finished else None,
            sum(outcome != "solved" for outcome in batch.outcomes),
            1e3 * np.median(batch.seconds),
        )
    return Report([table], [_draw_batches(corners, out)])
