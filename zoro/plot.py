"""Matplotlib views of a tube. Each function draws on `ax`, or on new axes, and returns them."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from ._checks import Validation, tube_of
from ._control import Solution, Tube
from ._spec import arrays

__all__ = ["band", "ellipses", "validation"]


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _gamma(tube: Tube) -> float:
    """The factor that most backoffs have now."""
    backoffs, deviations = np.concatenate(tube._backoffs()), np.tile(tube._deviations(), 2)
    used = (backoffs > 0) & (deviations > 0)
    return float(np.median(backoffs[used] / deviations[used])) if used.any() else 1.0


def _index(name: str, index: int, size: int) -> int:
    if arrays.count(name, index, 0) >= size:
        raise ValueError(f"{name} must be below {size}, not {index}")
    return index


def ellipses(
    source: Any,
    states: tuple[int, int] = (0, 1),
    *,
    gamma: float | None = None,
    ax: Axes | None = None,
    color: Any = "C0",
    label: str | None = None,
) -> Axes:
    """The path in the plane of two states, with the tube's ellipse at each stage.

    Args:
        source: A solver with a tube, a `Tube`, a `Solution`, or a pair (x, P) of shapes
            (stages, nx) and (stages, nx, nx).
        states: The horizontal and the vertical one.
        gamma: The ellipses' size in standard deviations. By default the tube's, or else 1.
    """
    if isinstance(source, Solution | tuple):
        x, P = source if isinstance(source, tuple) else (source.x, source.P)
        default = 1.0
    else:
        tube = tube_of(source)
        with tube._live():
            x = [tube._iterate(k)[d.nu :] for k, d in enumerate(tube._plan.dims)]
            P, default = tube.P, _gamma(tube)
    scale = default if gamma is None else arrays.amount("gamma", gamma)
    first, second = (_index("states", i, min(map(len, x))) for i in states)
    ax, pair = _axes(ax), [first, second]
    path = np.array([np.asarray(point)[pair] for point in x])
    for centre, matrix in zip(path, P, strict=True):
        values, vectors = np.linalg.eigh(np.asarray(matrix)[np.ix_(pair, pair)])
        width, height = 2 * scale * np.sqrt(np.maximum(values, 0.0))
        angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
        style = {"facecolor": color, "edgecolor": color, "alpha": 0.2}
        ax.add_patch(Ellipse(tuple(centre), width, height, angle=angle, **style))
    ax.plot(*path.T, ".-", color=color, markersize=3, linewidth=1, label=label)
    ax.set(xlabel=ax.get_xlabel() or f"x[{first}]", ylabel=ax.get_ylabel() or f"x[{second}]")
    return ax


def band(
    solver: Any,
    variable: Literal["x", "u"],
    index: int,
    *,
    gamma: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A state or control along the horizon, with its band and its nominal and tightened bounds.

    Args:
        solver: A solver with a tube, or the `Tube`.
        variable, index: "x" or "u", and which entry.
        gamma: The band's half-width in standard deviations. By default the tube's.
    """
    if variable not in ("x", "u"):
        raise ValueError(f"variable must be 'x' or 'u', not {variable!r}")
    tube, control = tube_of(solver), variable == "u"
    with tube._live():
        dims, P, K = tube._plan.dims[: -1 if control else None], tube.P, tube.K
        _index("index", index, max(d.nu if control else d.nx for d in dims))
        scale = _gamma(tube) if gamma is None else arrays.amount("gamma", gamma)
        value, spread = np.full((2, len(dims)), np.nan)
        nominal, tightened = np.full((2, 2, len(dims)), np.nan)
        for k, d in enumerate(dims):
            if index >= (d.nu if control else d.nx):
                continue
            at, j = (index, K[k][index]) if control else (d.nu + index, np.eye(d.nx)[index])
            value[k], spread[k] = tube._iterate(k)[at], scale * np.sqrt(max(j @ P[k] @ j, 0.0))
            boxes = tube._box_indices(k, d.nbu + d.nbx)
            for side in (0, 1) if at in boxes and (k or control) else ():
                field, position = (
                    f"{'lu'[side]}b{variable}",
                    boxes.index(at) - (0 if control else d.nbu),
                )
                if abs(bound := tube.nominal(k, field)[position]) < 1e10:
                    nominal[side, k] = bound
                    tightened[side, k] = bound + (1 - 2 * side) * tube.backoff(k, field)[position]

    ax, stages = _axes(ax), np.arange(len(dims))
    ax.fill_between(
        stages, value - spread, value + spread, alpha=0.25, label=f"± {scale:.3g} sigma"
    )
    ax.plot(stages, value, ".-", label="plan")
    for side in (0, 1):
        ax.plot(stages, nominal[side], "k-", label="_" if side else "nominal bound")
        ax.plot(stages, tightened[side], "C3--", label="_" if side else "tightened bound")
    # A bound that is far away would squash the band, so it stays out of view.
    seen = np.r_[value - spread, value + spread]
    low, high = np.nanmin(seen), np.nanmax(seen)
    seen = np.r_[seen, nominal[abs(nominal - (low + high) / 2) <= 1.5 * (high - low)]]
    if margin := 0.05 * (np.nanmax(seen) - np.nanmin(seen)):
        ax.set_ylim(np.nanmin(seen) - margin, np.nanmax(seen) + margin)
    ax.set(xlabel="stage", ylabel=f"{variable}[{index}]")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend()
    return ax


def validation(report: Validation, *, ax: Axes | None = None) -> Axes:
    """Each constraint's violation rate by stage, with its interval and the promised rate.

    Constraints that were never broken are left out, unless all are.
    """
    if not isinstance(report, Validation):
        raise TypeError(f"report must be a Validation, not {type(report).__name__}")
    ax, groups = _axes(ax), dict.fromkeys((c.field, c.position) for c in report.constraints)
    broken = {(c.field, c.position) for c in report.constraints if c.rate}
    for n, group in enumerate(group for group in groups if group in broken or not broken):
        checks = [c for c in report.constraints if (c.field, c.position) == group]
        stages, rates = np.array([(c.stage, c.rate) for c in checks]).T
        errors = np.abs(np.array([c.interval for c in checks]).T - rates)
        name, color = "{}[{}]".format(*group), f"C{n}"
        ax.errorbar(
            stages, rates, errors, fmt="o", markersize=3, capsize=2, color=color, label=name
        )
        ax.plot(stages, [c.promised for c in checks], "--", color=color, label=f"{name}, promised")
    if failed := [(c.stage, c.rate) for c in report.constraints if not c.holds]:
        ax.plot(*np.array(failed).T, "rx", markersize=9, label="above the promise")
    verdict = "holds" if report.holds else "does not hold"
    ax.set(
        xlabel="stage",
        ylabel="violation rate",
        title=f"The tube {verdict} ({report.samples} rollouts)",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if groups:
        ax.legend()
    return ax
