"""`zoro-bench promise`: how often the closed loop breaks a bound, for each kind of uncertainty."""

import itertools

import click

import zoro

from .._command import AtLeast, experiment
from .._promise import plants
from .._promise.loop import KINDS, SETUPS, Case
from .._reporting import Report, Table, progress

_COLUMNS = {
    "kinds": ("uncertainty", ""),
    "setup": ("the controller has", ""),
    "wind": ("wind", ""),
    "asked": ("asked", ".0%"),
    "rate": ("past the wall", ".1%"),
    "error": ("standard error", ".1%"),
    "used": ("backoff used", ".0%"),
    "furthest": ("furthest", ".1e"),
    "unsolved": ("recoveries", "d"),
}
_NOTE = (
    "A loop has used all of its backoff if the quantile that was asked for lies on the wall. "
    "The furthest step is negative if none passed the wall."
)


@experiment
@click.option("--steps", type=AtLeast(1), default=1000, help="Steps for each row, roughly.")
@click.option(
    "--kinds",
    type=click.Choice(["+".join(kinds) for kinds in KINDS]),
    multiple=True,
    help="Only these kinds of uncertainty.",
)
@click.option("--iterations", type=AtLeast(1), default=1, help="Of the solver, at each step.")
@click.option(
    "--calibrate/--no-calibrate",
    default=True,
    help="The nonlinear plant's tubes, before the count.",
)
def command(steps: int, kinds: tuple[str, ...], iterations: int, calibrate: bool) -> Report:
    """Violations in closed loop, with and without a sensor and a delay."""
    stock, tables = zoro.build_solver(plants.ocp()), []
    cells = list(enumerate(itertools.product(KINDS, SETUPS)))
    for plant in (plants.LINEAR, plants.PENDULUM):
        tables.append(table := Table(plant.name, f"The {plant.name} plant", _COLUMNS, _NOTE))
        for seed, (some, setup) in progress(cells, f"Closing the {plant.name} loops"):
            if not kinds or "+".join(some) in kinds:
                case = Case(stock, plant, some, *SETUPS[setup], iterations)
                if plant is plants.PENDULUM and calibrate:
                    case.calibrate()
                for wind, count in case.counts(steps, seed).items():
                    table.add("+".join(some), setup, wind, case.asked, *count)
    return Report(tables)
