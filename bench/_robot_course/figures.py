"""The robot's path, and its times."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import zoro.plot

from .._problems import robot
from .._problems.problem import Array
from .._reporting.figures import new_figure, save


def draw_path(paths: dict[str, Array], tubes: list[tuple[Array, Array]], folder: Path) -> Path:
    figure = new_figure(10.0, 4.4)
    whole, close = figure.subplots(1, 2, width_ratios=(1, 1.25))
    for ax in (whole, close):
        for centre, radius in zip(robot.CENTRES, robot.RADII, strict=True):
            ax.add_patch(Circle(tuple(centre), radius, facecolor="0.85", edgecolor="0.4"))
        ax.plot(*robot.reference()[:, :2].T, "k:", linewidth=1, label="reference")
        ax.plot(*paths["nominal"][:, :2].T, "C3", linewidth=1, label="nominal MPC")
        ax.plot(*paths["zoRO"][:, :2].T, "C2", label="zoRO")
        for n, tube in enumerate(tubes):
            zoro.plot.ellipses(
                tube, gamma=3.0, ax=ax, label=None if n else "plans, with 3 sigma tube"
            )
        ax.set(xlabel="px / m", ylabel="py / m", aspect="equal")
    whole.legend(loc="upper left")
    close.set(xlim=(-1.3, 0.3), ylim=(-0.25, 0.95), title="At the first obstacle")
    return save(figure, folder, "robot_path")


def _boxes(samples: list[Array], labels: list[str], title: str) -> Figure:
    figure = new_figure(height=3.2)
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


def draw_times(micros: dict[str, Array], folder: Path) -> Path:
    samples = [values[:, column] for values in micros.values() for column in (4, 1)]
    labels = [f"{name}: {part}" for name in micros for part in ("total", "propagation")]
    return save(_boxes(samples, labels, "The robot: zoRO variants"), folder, "robot_times")


def draw_split(micros: Array, phases: tuple[str, ...], folder: Path) -> Path:
    labels = [phase.replace("qp", "QP") for phase in phases]
    return save(_boxes(list(micros.T), labels, "The robot: ZoroSolver.step"), folder, "robot_split")
