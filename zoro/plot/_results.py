"""The results of `validate` and `study`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from .._checks import ClosedLoop, ConstraintCheck, Study, Validation, gravest
from .._spec import Array, unknown
from ._frame import axes, legend, whole_ticks

_MOST_BOUNDS = 4
_FAR = 1e100  # Matplotlib overflows on a runaway's own numbers
_COLORS = ("C0", "C1", "C2", "C4", "C5", "C6", "C9", "C8")
_TITLES = {
    "holds": "The tube holds",
    "fails": "The tube does not hold",
    "inconclusive": "Inconclusive",
}


def _draw_rates(ax: Axes, checks: list[ConstraintCheck], N: int, bars: bool, **look: Any) -> None:
    """Points with error bars, or on a long horizon a line in a band."""
    series = np.full((3, N + 1), np.nan)
    series[:, [check.stage for check in checks]] = np.array(
        [(c.rate, *c.interval) for c in checks]
    ).T
    stages, (rates, low, high) = np.arange(N + 1), series
    dense = N > 40 and len(checks) >= 10
    ax.plot(rates, markersize=1.5 if dense else 4, linewidth=1 if dense else 0, **look)
    if bars and dense:
        ax.fill_between(stages, low, high, color=look["color"], alpha=0.15, linewidth=0)
    elif bars:
        ax.vlines(stages, low, high, color=look["color"], alpha=0.6, linewidth=1)


def validation(report: Validation, *, ax: Axes | None = None) -> Axes:
    """Draw each bound's violation rate by stage, with the rate that was asked for.

    It shows the four gravest tightened bounds, and the four gravest that are not tightened. The
    first two have their confidence intervals. Bounds that were never broken are left out, unless
    all are. The scale turns logarithmic where the rates are far above what was asked for.

    Args:
        report: The result of `validate`.
        ax: Where to draw.

    Returns:
        The axes.
    """
    if not isinstance(report, Validation):
        raise TypeError(f"report must be a Validation, not {type(report).__name__}")
    ax, N, colors = axes(ax), len(report.x) - 1, iter(_COLORS)
    broken = [check for check in report.constraints if check.rate or check.fails]
    names = [check.name for check in gravest(broken or report.constraints)]
    others = [check.name for check in gravest(report.unprotected)]
    shown = [check for check in report.constraints if check.name in names[:_MOST_BOUNDS]]
    alike = len({check.asked for check in shown}) == 1

    for name in names[:_MOST_BOUNDS]:
        checks, color = [check for check in shown if check.name == name], next(colors)
        _draw_rates(ax, checks, N, name in names[:2], color=color, marker="o", label=name)
        if not alike:
            edges = [c.stage + half for c in checks for half in (-0.5, 0.5)]
            asked = np.repeat([check.asked for check in checks], 2)
            ax.plot(edges, asked, "--", color=color, label=f"{name}, asked for")
    if alike:
        ax.axhline(shown[0].asked, color="k", linestyle="--", linewidth=1, label="asked for")
    for name in others[:_MOST_BOUNDS]:
        checks = [check for check in report.unprotected if check.name == name]
        look = {"color": next(colors), "marker": "s", "fillstyle": "none"}
        _draw_rates(ax, checks, N, False, label=f"{name}, not tightened", **look)
    for mark, label, marked in (
        ("rx", "above what was asked", [c for c in shown if c.interval[0] > c.asked]),
        ("r+", "broken by its worst disturbance", [c for c in shown if c.broken_by_worst]),
    ):
        if points := [(check.stage, check.rate) for check in marked]:
            ax.plot(*np.array(points).T, mark, markersize=8 if N <= 40 else 3, label=label)

    top = max((check.interval[1] for check in [*shown, *report.unprotected]), default=0.0)
    least = min((check.asked for check in shown if check.asked), default=1.0)
    if top > 30 * (least := max(least, 1 / report.samples)):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.5)
        ax.set_ylim(-0.1 * 10 ** np.floor(np.log10(least)), 1.5 * top)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda rate, _: f"{100 * rate:.6g}%"))
    hidden = len(names[_MOST_BOUNDS:] + others[_MOST_BOUNDS:])
    ax.set(
        xlabel="stage" + f" ({hidden} more bounds are not drawn)" * bool(hidden),
        xlim=(-0.5 - 0.02 * N, 1.02 * N + 0.5),
        ylabel="violation rate",
        title=f"{_TITLES[report.verdict]} ({report.samples:,} rollouts)"
        + "\nFirst step only, not the closed loop" * report.first_step_only
        + "\nUnprotected bounds are broken" * bool(others),
    )
    whole_ticks(ax)
    legend(ax)
    return ax


def _margins(result: Study, bound: str | None) -> Array:
    """(runs, steps), with NaN where the bound did not exist."""
    found = [run.margin if bound is None else run.margins.get(bound) for run in result.runs]
    margins = np.array([margin for margin in found if margin is not None])
    return np.where(np.isfinite(margins), np.clip(margins, -_FAR, _FAR), np.nan)


def _keep_in_view(ax: Axes, margins: Array) -> None:
    """On a linear scale, a runaway or a long approach would flatten every violation."""
    depths = -margins[margins < 0]
    if len(depths) and np.nanmax(np.abs(margins)) > 1e3 * (usual := np.quantile(depths, 0.1)):
        ax.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))


def _most_at_risk(result: Study) -> str | None:
    rates, before = result.rates, result.baseline.rates if result.baseline else {}

    def risk(name: str) -> tuple[float, float, bool, float]:
        margins = np.ma.masked_invalid(_margins(result, name))
        room = np.ma.filled(margins.min() / (margins.std() or np.inf), np.inf)
        return rates[name], before.get(name, 0.0), name[1:3] != "bu", -float(room)

    return max(rates, key=risk, default=None)


def study(result: Study | ClosedLoop, bound: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the distance to one bound at each step: the runs' median, and their whole range.

    Below zero the bound is broken. A study that has a baseline shows that too. The scale turns
    logarithmic where the violations would be too small to see.

    Args:
        result: The result of `study`, or of `simulate`.
        bound: A name such as "ubx[0]". By default it is the bound that was broken most often.
        ax: Where to draw.

    Returns:
        The axes.
    """
    if isinstance(result, ClosedLoop):
        result = Study((result.seed or 0,), (result,))
    if not isinstance(result, Study):
        raise TypeError(f"result must be a Study or a ClosedLoop, not {type(result).__name__}")
    if bound is not None and bound not in result.rates:
        raise unknown("The bound", bound, list(result.rates))
    ax, bound = axes(ax), bound or _most_at_risk(result)
    other = "nominal" if result.baseline and result.baseline.nominal else "gamma = 0"
    for one, name, color in ((result.baseline, other, "C1"), (result, "with the tube", "C0")):
        if one is None:
            continue
        margins = np.ma.masked_invalid(_margins(one, bound))
        rate = one.violation_rate if bound is None else one.rates[bound]
        label = f"{name}: " + (f"broken in {100 * rate:.3g}%" if rate else "never broken")
        if len(margins) > 1 and rate:
            label += " ({:.3g}% to {:.3g}%)".format(*np.multiply(100, one.interval(bound)))
        if len(margins) > 1:
            ends = margins.min(axis=0), margins.max(axis=0)
            ax.fill_between(range(margins.shape[1]), *ends, color=color, alpha=0.25, linewidth=0)
        ax.plot(np.median(margins.filled(-np.inf), axis=0), color=color, linewidth=1, label=label)
    ax.axhline(0, color="k", linewidth=1, label="nominal bound")
    if result.violation_rate if bound is None else result.rates[bound]:
        _keep_in_view(ax, _margins(result, bound))
    runs = len(result.runs)
    ax.set(
        xlabel="step",
        ylabel=f"distance to {bound or 'the nearest tightened bound'}",
        title=f"Median and range of {runs:,} runs" if runs > 1 else "One run",
    )
    whole_ticks(ax)
    legend(ax)
    return ax
