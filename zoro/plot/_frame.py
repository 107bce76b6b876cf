"""What all plots share: their axes, their legend, and the tube that they read."""

from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from .._checks import Horizon, Solver
from .._errors import UnsupportedError
from .._spec import arrays
from .._tube import SolverPtr, Tube, take_snapshot

WithTube: TypeAlias = Solver | Tube | SolverPtr
_BELOW = 0.5  # inches from the axes to the legend, for the ticks and the label


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    return ax


def legend(ax: Axes) -> None:
    """Below the axes, in as many columns as fit, with each label once."""
    entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    figure: Any = ax.figure
    if not entries:
        return
    old = ax.get_legend()
    taken = old.get_window_extent().height if old else 0.0
    below = ax.transAxes + ScaledTranslation(0, -_BELOW, figure.dpi_scale_trans)
    for columns in range(min(len(entries), 4), 0, -1):
        size = ax.legend(
            entries.values(),
            entries,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below,
            ncols=columns,
            borderaxespad=0,
            columnspacing=1.0,
            handlelength=1.6,
            handletextpad=0.5,
            frameon=False,
            fontsize="small",
        ).get_window_extent()
        if size.width <= 1.1 * ax.bbox.width:
            break
    if figure.get_layout_engine() is None:  # nothing else will make room
        box = ax.get_position(original=True)
        room = min((size.height - taken) / figure.bbox.height, box.height / 2)
        ax.set_position((box.x0, box.y0 + room, box.width, box.height - room))
        ax.set_in_layout(True)


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, nbins="auto", steps=[1, 2, 5, 10]))


def index_below(name: str, index: int | None, size: int) -> int:
    """None will do where there is no choice."""
    if (whole := arrays.count(name, 0 if index is None and size == 1 else index, 0)) >= size:
        raise ValueError(f"{name} must be below {size}, not {index}")
    return whole


def horizon_of(source: WithTube) -> Horizon:
    try:
        return Horizon(take_snapshot(source, with_model=True))
    except UnsupportedError:  # all but the nonlinear constraints can be drawn without the model
        return Horizon(take_snapshot(source))


def usual_gamma(horizon: Horizon) -> float:
    """The factor that most backoffs have now."""
    gammas = [horizon.snapshot.gamma[b.side][b.row] for b in horizon.bounds if b.row is not None]
    used = [gamma for gamma in gammas if gamma > 0]
    return float(np.median(used)) if used else 1.0
