"""The two plotting helpers that today's acados scripts import, for releases that lack them."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def latexify_plot(fontsize: float = 12) -> None:
    """Give Matplotlib's figures the look of a LaTeX document, without needing LaTeX."""
    import matplotlib

    matplotlib.rcParams["font.family"] = "serif"
    matplotlib.rcParams["mathtext.fontset"] = "cm"
    matplotlib.rcParams["font.size"] = fontsize


def plot_trajectories(
    x_traj_list: Sequence[Any],
    u_traj_list: Sequence[Any],
    labels_list: Sequence[str],
    time_traj_list: Sequence[Any],
    x_labels: Sequence[str] | None = None,
    u_labels: Sequence[str] | None = None,
    idxbu: Sequence[int] = (),
    lbu: Any = None,
    ubu: Any = None,
    X_ref: Any = None,
    U_ref: Any = None,
    fig_filename: str | None = None,
    x_min: Any = None,
    x_max: Any = None,
    *,
    title: str | None = None,
    time_label: str | None = None,
    show_plot: bool = True,
) -> None:
    """Draw each state and control over time, with one line for each entry of the lists."""
    import matplotlib.pyplot as plt

    nx, nu = np.shape(x_traj_list[0])[1], np.shape(u_traj_list[0])[1]
    figure, grid = plt.subplots(nx + nu, sharex=True, squeeze=False, layout="constrained")
    states, controls = grid[:nx, 0], grid[nx:, 0]
    runs = list(zip(x_traj_list, u_traj_list, labels_list, time_traj_list, strict=True))
    if X_ref is not None or U_ref is not None:
        runs.append((X_ref, U_ref, "reference", time_traj_list[0]))
    for x, u, label, time in runs:
        for i, axes in enumerate(states if x is not None else ()):
            axes.plot(time, np.asarray(x)[:, i], label=label)
        for i, axes in enumerate(controls if u is not None else ()):
            axes.step(time, np.append(np.asarray(u)[0, i], np.asarray(u)[: len(time) - 1, i]))

    for i, axes in enumerate(states):
        axes.set_ylabel(f"x{i}" if x_labels is None else x_labels[i])
        axes.set_ylim(*(None if limit is None else limit[i] for limit in (x_min, x_max)))
    for i, axes in enumerate(controls):
        axes.set_ylabel(f"u{i}" if u_labels is None else u_labels[i])
    for bounds in (lbu, ubu):
        for row, i in enumerate(idxbu if bounds is not None else ()):
            controls[int(i)].axhline(bounds[row], color="grey", linestyle="--")
    states[0].legend()
    states[0].set_title(title or "")
    grid[-1, 0].set_xlabel(time_label or "t")
    if fig_filename:
        figure.savefig(fig_filename)
    if show_plot:
        plt.show()
