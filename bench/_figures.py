"""The benchmark's figures, drawn to files without a display."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import NullFormatter, ScalarFormatter

import zoro.plot

from . import _robot
from ._problem import Array
from ._report import Table


def _figure(width: float = 6.4, height: float = 4.0) -> Figure:
    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def _save(figure: Figure, folder: Path, name: str) -> Path:
    figure.savefig(folder / f"{name}.png")
    return folder / f"{name}.png"


def _lines(ax: Any, table: Table, group: str, x: str, y: str, magnitude: bool = False) -> None:
    """One log-log line for each value in the column `group`, with a tick at each x."""
    for n, name in enumerate(dict.fromkeys(row[group] for row in table.rows)):
        points = [(row[x], row[y]) for row in table.rows if row[group] == name and row[y]]
        if points:
            values = np.array(points).T
            style = {"marker": "osD^v"[n % 5], "color": f"C{n}", "markersize": 4, "label": name}
            ax.loglog(*(np.abs(values) if magnitude else values), **style)
    ticks = sorted({row[x] for row in table.rows})
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.grid(alpha=0.3)
    ax.legend(framealpha=0.6)


def robot_path(paths: dict[str, Array], tubes: list[tuple[Array, Array]], folder: Path) -> Path:
    figure = _figure(10.0, 4.4)
    whole, close = figure.subplots(1, 2, width_ratios=(1, 1.25))
    for ax in (whole, close):
        for centre, radius in zip(_robot.CENTRES, _robot.RADII, strict=True):
            ax.add_patch(Circle(tuple(centre), radius, facecolor="0.85", edgecolor="0.4"))
        ax.plot(*_robot.reference()[:, :2].T, "k:", linewidth=1, label="reference")
        ax.plot(*paths["nominal"][:, :2].T, "C3", linewidth=1, label="nominal MPC")
        ax.plot(*paths["zoRO"][:, :2].T, "C2", label="zoRO")
        for n, tube in enumerate(tubes):
            zoro.plot.ellipses(
                tube, gamma=3.0, ax=ax, label=None if n else "plans, with 3 sigma tube"
            )
        ax.set(xlabel="px / m", ylabel="py / m", aspect="equal")
    whole.legend(loc="upper left")
    close.set(xlim=(-1.3, 0.3), ylim=(-0.25, 0.95), title="At the first obstacle")
    return _save(figure, folder, "robot_path")


def _boxes(samples: list[Array], labels: list[str], title: str) -> Figure:
    figure = _figure(height=3.2)
    ax = figure.subplots()
    for n, values in enumerate(samples):
        low, first, median, third, high = np.percentile(values, [0, 25, 50, 75, 100])
        ax.errorbar(
            median, n, xerr=[[median - low], [high - median]], fmt="k|", capsize=4, markersize=16
        )
        ax.barh(n, third - first, 0.5, first, color="C0", alpha=0.6)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xscale="log", xlabel="µs per sample (quartiles and extremes)", title=title)
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    return figure


def robot_times(micros: dict[str, Array], folder: Path) -> Path:
    samples = [values[:, column] for values in micros.values() for column in (4, 1)]
    labels = [f"{name}: {part}" for name in micros for part in ("total", "propagation")]
    return _save(_boxes(samples, labels, "The robot: zoRO variants"), folder, "robot_times")


def robot_split(micros: Array, phases: tuple[str, ...], folder: Path) -> Path:
    labels = [phase.replace("qp", "QP") for phase in phases]
    return _save(
        _boxes(list(micros.T), labels, "The robot: ZoroSolver.step"), folder, "robot_split"
    )


def speedups(table: Table, folder: Path) -> Path:
    figure = _figure()
    ax = figure.subplots()
    _lines(ax, table, "contender", "nx", "median_us")
    ax.yaxis.set_major_formatter(ScalarFormatter())
    ax.set(
        xlabel="nx", ylabel="µs per update (median)", title="One update: the robot and the chains"
    )
    return _save(figure, folder, "kernel_times")


def chain_times(table: Table, folder: Path) -> Path:
    figure = _figure()
    ax = figure.subplots()
    _lines(ax, table, "variant", "masses", "ocp_ms")
    ax.set(xlabel="masses", ylabel="ms per OCP (mean)", title="The hanging chain")
    return _save(figure, folder, "chain_times")


def optimality(table: Table, folder: Path) -> Path:
    figure = _figure(9.0)
    gaps, times = figure.subplots(1, 2)
    _lines(gaps, table, "method", "noise", "cost_gap", magnitude=True)
    _lines(times, table, "method", "noise", "ms")
    times.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    gaps.set(xlabel="noise level", ylabel="relative cost gap to IPOPT (magnitude)")
    times.set(xlabel="noise level", ylabel="ms per solve")
    figure.suptitle(table.title)
    return _save(figure, folder, "optimality")
