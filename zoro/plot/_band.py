"""One quantity along the horizon."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._checks import Horizon, corner_paths
from .._errors import UnsupportedError
from .._spec import Array, arrays
from ._frame import WithTube, axes, horizon_of, index_below, legend, usual_gamma, whole_ticks

# Per stage: the value, the gradient in (u, x), and its place among the constraints, if any.
_Curve = dict[int, tuple[float, Array, int | None]]


def _variable(horizon: Horizon, variable: str, index: int) -> _Curve:
    stages, curve = horizon.snapshot.stages, _Curve()
    for k, stage in enumerate(stages):
        if index < len(values := getattr(stage, variable)):
            entry = index + len(stage.u) * (variable == "x")
            at = stage.box_indices.index(entry) if entry in stage.box_indices else None
            curve[k] = values[index], np.eye(len(stage.u) + len(stage.x))[entry], at
    return curve


def _continues(horizon: Horizon, curve: _Curve, k: int, inner: int) -> bool:
    """Whether the first or last stage has the path's constraint under this name, or another."""
    own, path = horizon.snapshot.stages[k], horizon.stages[inner]
    if inner not in curve or own.x.shape != path.data.x.shape:
        return True
    point, same_p = path.planned.copy(), own.p is not None and own.p.shape == path.data.p.shape
    given = np.r_[own.x, own.u if len(own.u) == len(path.data.u) else []]
    point[: len(given), 0] = given
    value = path.values(point, own.p if same_p else None)[curve[inner][2], 0]
    return bool(np.isclose(value, curve[k][0], rtol=1e-6, atol=0))


def _constraint(horizon: Horizon, kind: str, suffix: str, index: int | None) -> tuple[_Curve, int]:
    N, curve = horizon.N, _Curve()
    stages = {"_0": [0], "_e": [N]}.get(suffix, range(N + 1))
    spans = {k: horizon.snapshot.fitted.dims[k].span(kind) for k in stages if k or kind != "bx"}
    if not any(spans.values()):
        raise ValueError(f"This problem has no {kind}{suffix} constraints")
    index = index_below("index", index, max(map(len, spans.values())))
    if kind in ("h", "phi") and horizon.snapshot.stages[0].p is None:
        raise UnsupportedError(
            f"Drawing {kind} needs the model: pass zoro.SolverPtr(solver, ocp=ocp)"
        )
    for k, span in spans.items():
        if index < len(span):
            curve[k] = (
                horizon.values[k][span[index]],
                horizon.gradients(k)[span[index]],
                span[index],
            )
    for k, inner in ((0, 1), (N, N - 1)) if N > 1 else ():
        if k in curve and not _continues(horizon, curve, k, inner):
            del curve[k]
    return curve, index


def _curve(horizon: Horizon, variable: str, index: int | None) -> tuple[_Curve, str]:
    """What the user named, and the label for it."""
    if index is None and (indexed := re.fullmatch(r"(\w+)\[(\d+)\]", str(variable))):
        variable, index = indexed[1], int(indexed[2])
    if variable in ("x", "u"):
        size = max(len(getattr(stage, variable)) for stage in horizon.snapshot.stages)
        index = index_below("index", index, size)
        return _variable(horizon, variable, index), f"{variable}[{index}]"
    if not (match := re.fullmatch(r"[lu]?(bx|bu|g|h|phi)(_0|_e|)", str(variable))):
        raise ValueError(
            "variable must be 'x', 'u', 'g', 'h', 'phi' or a bound's name such as 'ubx', "
            f"not {variable!r}"
        )
    kind, suffix = match.groups()
    curve, index = _constraint(horizon, kind, suffix, index)
    if kind not in ("bx", "bu"):
        return curve, f"{kind}{suffix}[{index}]"
    k = min(curve)
    entry = int(np.argmax(curve[k][1])) - len(horizon.snapshot.stages[k].u) * (kind == "bx")
    return _curve(horizon, kind[1], entry)


def _corner_spread(horizon: Horizon, curve: _Curve, name: str, length: int) -> Array:
    """(2, length): how far the corners of bounded parameters lie below the plan, and above."""
    spread, path = np.zeros((2, length)), corner_paths(horizon)
    for k, (planned, gradient, at) in curve.items() if path else ():
        if name.startswith(("x", "u")):
            values = gradient @ np.r_[path[k].u, path[k].x]
        else:
            values = path[k].constraints[at]
        moves = np.r_[0.0, values[np.isfinite(values)] - planned]
        spread[:, k] = moves.min(), moves.max()
    return spread


def _draw_line(ax: Axes, values: Array, style: str, label: str, seen: Array) -> None:
    """A value with no neighbour would not show as a line, so it gets a mark."""
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    marks: dict[str, Any] = {"marker": "_", "markersize": 12, "markevery": alone.tolist()}
    shown = np.any((values >= seen[0]) & (values <= seen[1]))
    ax.plot(values, style, label=label if shown else "_", **(marks if alone.any() else {}))


def _view(band: Array, nominal: Array) -> Array:
    """The limits of the vertical axis. A bound that is far away would squash the band."""
    low, high = np.nanmin(band), np.nanmax(band)
    seen = np.r_[low, high, nominal[abs(nominal - (low + high) / 2) <= 1.5 * (high - low)]]
    margin = 0.05 * (np.ptp(seen) or abs(low) or 1.0)
    return np.array([seen.min() - margin, seen.max() + margin])


def band(
    solver: WithTube,
    variable: str,
    index: int | None = None,
    *,
    gamma: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a state, a control or a constraint along the horizon, with its band and its bounds.

    The band is gamma standard deviations to each side of the plan, or of the mean in a tube of
    order 2. The worst case of a bounded disturbance is a paler band around that, and the corners of
    `BoundedParameters` add another. Bounds that are far from the band stay out of view.

    Args:
        solver: A solver with a tube, or the `Tube`.
        variable: "x" or "u"; "g" for a linear constraint; "h" or "phi" for a nonlinear one, such as
            the clearance from an obstacle; or a bound's name, such as "ubx" or "lh". Where the
            first or last stage has another constraint by the same name, it is left out, and the
            suffix "_0" or "_e" draws it.
        index: Which entry of that vector. It may be left out if there is only one, or if the name
            has it, as "ubx[0]" in a report does.
        gamma: The band's half-width in standard deviations. By default it is this quantity's own
            gamma, or if it is not tightened, the one that most bounds have.
        ax: Where to draw.

    Returns:
        The axes.
    """
    horizon = horizon_of(solver)
    snapshot, (curve, name) = horizon.snapshot, _curve(horizon, variable, index)
    length = horizon.N + (not name.startswith("u"))
    value, deviation, shift, worst = np.full((4, length), np.nan)
    nominal, tightened, gammas = np.full((3, 2, length), np.nan)
    for k, (planned, gradient, at) in curve.items():
        value[k], deviation[k] = planned, horizon.deviations(k, gradient[None])[0]
        if at is not None and name.startswith(("h", "phi")):
            deviation[k] = horizon.constraint_deviations(k)[at]
        shift[k], worst[k] = horizon.drift(k, gradient), 0.0
    if snapshot.disturbance:
        worst[list(curve)] = horizon.worst_case(list(curve), [c[1] for c in curve.values()])[0]
    for bound in horizon.bounds:
        k, side, row = bound.stage, bound.side, bound.row
        if k in curve and bound.at == curve[k][2]:
            nominal[side, k] = snapshot.stages[k].nominal[side, bound.at]
            if row is not None:
                tightened[side, k] = nominal[side, k] + bound.inward * snapshot.backoffs[side][row]
                gammas[side, k] = snapshot.gamma[side][row]
                deviation[k], shift[k] = snapshot.deviations[row], snapshot.shift[row]

    own = gammas[gammas > 0]
    scale = float(np.median(own)) if len(own) else usual_gamma(horizon)
    scale = scale if gamma is None else arrays.amount("gamma", gamma)
    ax, stages, sides = axes(ax), np.arange(length), np.array([[-1], [1]])
    inner = value + shift + sides * scale * deviation
    outer = inner + sides * worst
    look: dict[str, Any] = {"color": "C0", "linewidth": 0 if len(curve) > 1 else 8}
    if np.any(scale * deviation > 0):
        ax.fill_between(stages, *inner, alpha=0.3, label=f"± {scale:.3g} sigma", **look)
    visible = 1e-3 * (np.nanmax(outer) - np.nanmin(outer))
    if np.any(worst > visible):
        ax.fill_between(stages, *outer, alpha=0.15, label="worst disturbance", **look)

    if (spread := _corner_spread(horizon, curve, name, length)).any():
        outer = outer + spread
        ax.fill_between(stages, *outer, alpha=0.1, label="corners of the range", **look)

    seen = _view(np.r_[outer.ravel(), value], nominal)
    ax.plot(stages, value, ".-" if len(curve) <= 50 else "-", color="C0", label="plan")
    for side in (0, 1):
        _draw_line(ax, nominal[side], "k-", "nominal bound", seen)
        _draw_line(ax, tightened[side], "C3--", "tightened bound", seen)
    if np.any(np.abs(shift) > visible):
        ax.plot(stages, value + shift, ":", color="C1", label="mean")
    ax.set(xlabel="stage", ylabel=name, ylim=seen)
    whole_ticks(ax)
    legend(ax)
    return ax
