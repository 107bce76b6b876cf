"""What the experiments' figures share. They are drawn to files, without a display."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from .tables import Table


def new_figure(width: float = 6.4, height: float = 4.0) -> Figure:
    return Figure(figsize=(width, height), dpi=130, layout="constrained")


def save(figure: Figure, folder: Path, name: str) -> Path:
    figure.savefig(folder / f"{name}.png")
    return folder / f"{name}.png"


def log_lines(ax: Any, table: Table, group: str, x: str, y: str, magnitude: bool = False) -> None:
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
