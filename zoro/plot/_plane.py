"""The tube in the plane of two states."""

from typing import Any

import contourpy
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Polygon
from matplotlib.path import Path
from numpy.typing import ArrayLike

from .._checks import Bound, Horizon, corner_paths
from .._control import Solution
from .._spec import Array, arrays
from ._frame import WithTube, axes, horizon_of, index_below, legend, usual_gamma

_OUTLINES = 25  # more than this many would merge into a blot
_DIRECTIONS = 48
_GRID = 301
_COLORS = ("k", "C3", "C1", "C4", "C5", "C6", "C2", "C7")


def _lifted(horizon: Horizon, k: int, pair: list[int], direction: Array) -> Array:
    """A direction in the plane, as a gradient in stage k's (u, x)."""
    stage = horizon.snapshot.stages[k]
    gradient = np.zeros(len(stage.u) + len(stage.x))
    gradient[np.add(pair, len(stage.u))] = direction
    return gradient


def _disturbed_sets(horizon: Horizon, pair: list[int], P: Array, gamma: float) -> list[Array]:
    """Per stage, the corners of a polygon around the ellipse plus the disturbance's reach."""

    def support(directions: Array) -> Array:
        at = np.repeat(range(len(P)), directions.shape[1]).tolist()
        flat = directions.reshape(-1, 2)
        gradients = [_lifted(horizon, k, pair, d) for k, d in zip(at, flat, strict=True)]
        worst = horizon.worst_case(at, gradients)[0].reshape(len(P), -1)
        variance = np.einsum("kdi,kij,kdj->kd", directions, P, directions)
        return worst + gamma * np.sqrt(np.maximum(variance, 0.0))

    extent = support(np.tile(np.eye(2), (len(P), 1, 1)))[:, None]
    angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
    around = np.c_[np.cos(angles), np.sin(angles)]
    reach = support(around / np.where(extent > 0, extent, 1.0))
    # Each corner is where the tangents of two neighbouring directions meet.
    tangents = np.linalg.inv(np.stack([around, np.roll(around, -1, axis=0)], axis=1))
    both = np.stack([reach, np.roll(reach, -1, axis=1)], axis=2)
    return list(np.einsum("dij,kdj->kdi", tangents, both) * extent)


def _in_plane(horizon: Horizon, pair: list[int]) -> list[tuple[Bound, str]]:
    """The bounds on these two states alone, each at the stage where the plan comes closest."""
    gradients = [horizon.gradients(k) for k in range(horizon.N + 1)]
    groups: dict[tuple[bool, str], list[int]] = {}
    for i, bound in enumerate(horizon.bounds):
        if bound.stage and np.isfinite(horizon.margins[i]):
            groups.setdefault((bound.stage == horizon.N, bound.name), []).append(i)

    def depends(bound: Bound, inside: bool) -> bool:
        plane = _lifted(horizon, bound.stage, pair, np.ones(2)) > 0
        return bool(gradients[bound.stage][bound.at][plane == inside].any())

    def data(bound: Bound) -> tuple[float, bytes]:
        stage = horizon.snapshot.stages[bound.stage]
        p = stage.p if bound.field[1:] in ("h", "phi") else None
        return stage.nominal[bound.side, bound.at], b"" if p is None else p.tobytes()

    found = []
    for (last, name), group in groups.items():
        bounds = [horizon.bounds[i] for i in group]
        if any(depends(b, True) for b in bounds) and not any(depends(b, False) for b in bounds):
            closest = bounds[int(np.argmin(horizon.margins[group]))]
            name, varies = (
                name.replace("[", "_e[") if last else name,
                len(set(map(data, bounds))) > 1,
            )
            found.append((closest, f"{name} at stage {closest.stage}" if varies else name))
    return found


def _ellipse(centre: Array, covariance: Array, gamma: float, **look: Any) -> Ellipse:
    values, vectors = np.linalg.eigh(covariance)
    width, height = 2 * gamma * np.sqrt(np.maximum(values, 0.0))
    angle = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0]))
    return Ellipse(tuple(centre), width, height, angle=angle, **look)


def _position_of(horizon: Horizon, bound: Bound, pair: list[int], size: Array) -> list[int]:
    """The two uncertain parameters that carry this bound through the plane, if there are such.

    Moving one of them is the same as moving its state the other way.
    """
    stage, found = horizon.stages[bound.stage], []
    count, start = len(stage.constant), stage.planned.copy()
    start[pair, 0] += size * [0.013, 0.017]  # off any line of symmetry
    for state, step in zip(pair, 0.1 * size, strict=True):
        points = np.repeat(start, count + 2, axis=1)
        points[state, 1] -= step
        points[len(start) - count :, 2:] += step * np.eye(count)
        still, wanted, *moved = stage.values(points)[bound.at]
        found += np.flatnonzero(np.abs(moved - wanted) < 1e-6 * abs(wanted - still))[:1].tolist()
    return found if len(set(found)) == 2 else []


def _draw_obstacle(ax: Axes, path: Array, blocks: Array, gamma: float, color: str = "0.3") -> None:
    """The path of two parameters, with their ellipse at each stage."""
    distinct = np.unique(np.c_[path, blocks.reshape(-1, 4)], axis=0)
    distinct = distinct[np.isfinite(distinct).all(axis=1)]
    face, edge = to_rgba(color, 0.03), to_rgba(color, 0.4)
    for row in distinct[:: -(-len(distinct) // _OUTLINES)]:
        look = {"facecolor": face, "edgecolor": edge, "linewidth": 0.7, "linestyle": "--"}
        ax.add_patch(_ellipse(row[:2], row[2:].reshape(2, 2), gamma, **look))
    ax.plot(*path.T, ".-", color=color, markersize=2, linewidth=0.5, label="forecast")


def _extent(ax: Axes) -> tuple[Array, Array]:
    """The centre and the size of what is drawn."""
    low, high = ax.dataLim.get_points().copy()
    return (low + high) / 2, np.where(high > low, high - low, np.max(high - low) or 1.0)


def _draw_obstacles(ax: Axes, horizon: Horizon, pair: list[int], gamma: float) -> None:
    """The uncertain ones that come near the tube, or that a large backoff keeps away from it."""
    (centre, size), backoffs = _extent(ax), horizon.snapshot.backoffs
    pressing = {
        bound.name
        for bound, margin in zip(horizon.bounds, horizon.margins, strict=True)
        if bound.row is not None and margin < 2 * backoffs[bound.side][bound.row]
    }
    drawn: list[list[int]] = [[]]
    for bound, _ in _in_plane(horizon, pair) if horizon.snapshot.Sigma.any() else ():
        if (at := _position_of(horizon, bound, pair, size)) not in drawn:
            path = np.array([stage.centres[at] for stage in horizon.stages])
            near = np.any(np.max(np.abs(path - centre) / size.max(), axis=1) < 1)
            if near or bound.name in pressing:
                _draw_obstacle(ax, path, horizon.snapshot.Sigma[:, at][:, :, at], gamma)
                drawn.append(at)


def _draw_constraints(ax: Axes, horizon: Horizon, pair: list[int]) -> bool:
    """Those near the tube, with the forbidden side shaded. Returns whether there were any."""
    centre, size = _extent(ax)
    # Far past the view, so that the curves are whole when it is widened.
    spacing = np.sinh(np.linspace(-3, 3, _GRID)) / 2
    grid = np.array(np.meshgrid(*(centre[:, None] + size[:, None] * spacing)))
    drawn: list[Array] = []
    for bound, label in _in_plane(horizon, pair):
        stage = horizon.stages[bound.stage]
        points = np.repeat(stage.planned, _GRID, axis=1)
        values = np.empty((_GRID, _GRID))
        for row in range(_GRID):
            points[pair] = grid[:, row]
            values[row] = stage.values(points)[bound.at]
        margin = bound.inward * (values - stage.data.nominal[bound.side, bound.at])
        contours: Any = contourpy.contour_generator(grid[0], grid[1], margin, fill_type="OuterCode")
        pieces = [np.r_[line, [[np.nan] * 2]] for line in contours.lines(0.0)]
        if not pieces or any(np.allclose(margin, other, atol=0, equal_nan=True) for other in drawn):
            continue
        curve = np.concatenate(pieces)
        distance = np.max(np.abs(curve - centre) / size, axis=1)
        if np.nanmin(distance) > 0.8:
            continue
        last, color = bound.stage == horizon.N, _COLORS[len(drawn) % len(_COLORS)]
        ax.add_artist(Line2D(*curve.T, color=color, linestyle=":" if last else "-", label=label))
        if not last:  # the path may well pass where only its end must not be
            paths = list(map(Path, *contours.filled(np.nanmin(margin) * 2 - 1e-300, 0.0)))
            shade = PathCollection(paths, color=color, alpha=0.08, linewidth=0, zorder=0)
            ax.add_collection(shade, autolim=False)
        ax.update_datalim([curve[np.nanargmin(distance)]])
        drawn.append(margin)
    ax.autoscale_view()
    return bool(drawn)


def ellipses(
    source: WithTube | Solution | tuple[ArrayLike, ArrayLike],
    states: tuple[int, int] = (0, 1),
    *,
    gamma: float | None = None,
    ax: Axes | None = None,
    color: str | tuple[float, float, float] | tuple[float, float, float, float] = "C0",
    label: str | None = None,
    constraints: bool = True,
) -> Axes:
    """Draw the path in the plane of two states, with the tube's ellipse at each stage.

    In a tube of order 2 the ellipses are centred on the mean. With a bounded disturbance, each is
    widened by all that the disturbance can reach. The ellipses leave out `BoundedParameters`, whose
    corners each get a dotted path.

    Args:
        source: A solver with a tube, or a `Tube`. A `Solution`, or a pair (x, P) of shapes
            (stages, nx) and (stages, nx, nx), gives the path and the ellipses alone.
        states: The positions in x of the horizontal and the vertical state.
        gamma: The ellipses' size in standard deviations. By default it is the tube's, or else 1.
        ax: Where to draw.
        color: The colour of the path and the ellipses.
        label: The path's name in a legend.
        constraints: Whether to draw the nominal bounds near the tube that depend on these two
            states and on no other variable, such as walls and obstacles. One that changes along
            the horizon is drawn at the stage where the plan comes closest to it. If two uncertain
            parameters are its position, their path and their ellipses are drawn too.

    Returns:
        The axes.
    """
    horizon, mean = None, None
    x: Any
    P: Any
    if isinstance(source, Solution | tuple | list):
        x, P = (source.x, source.P) if isinstance(source, Solution) else source
    else:
        horizon = horizon_of(source)
        x, P = zip(*((stage.x, stage.P) for stage in horizon.snapshot.stages), strict=True)
        mean = horizon.snapshot.mean
    scale = usual_gamma(horizon) if horizon else 1.0
    scale = scale if gamma is None else arrays.amount("gamma", gamma)
    pair = [index_below("states", i, min(map(len, x))) for i in states]
    if len(pair) != 2:
        raise ValueError(f"states must be two positions in x, not {states}")
    if len(P) != len(x):
        raise ValueError(f"P must have one matrix for each of the {len(x)} states, not {len(P)}")
    path = np.array([np.asarray(point)[pair] for point in x])
    centres = path if mean is None else np.array([point[pair] for point in mean])
    blocks = np.array([np.asarray(matrix)[np.ix_(pair, pair)] for matrix in P])

    ax, every = axes(ax), -(-len(x) // _OUTLINES)
    sets = (
        _disturbed_sets(horizon, pair, blocks, scale)
        if horizon and horizon.snapshot.disturbance
        else []
    )
    for k, (centre, block) in enumerate(zip(centres, blocks, strict=True)):
        edge = to_rgba(color, 0.5) if (len(x) - 1 - k) % every == 0 else "none"
        face = to_rgba(color, max(0.15 / every, 0.02))
        look: dict[str, Any] = {"facecolor": face, "edgecolor": edge, "linewidth": 0.7}
        ax.add_patch(
            Polygon(centre + sets[k], **look) if sets else _ellipse(centre, block, scale, **look)
        )
    marks = ((len(x) - 1) % every, every)
    ax.plot(*path.T, ".-", color=color, markersize=3, markevery=marks, linewidth=1, label=label)
    if horizon and (corners := corner_paths(horizon)):
        across, up = ([stage.x[i] for stage in corners] for i in pair)
        ax.plot(across, up, ":", color=color, linewidth=1)
    ax.set(xlabel=ax.get_xlabel() or f"x[{pair[0]}]", ylabel=ax.get_ylabel() or f"x[{pair[1]}]")
    if horizon and constraints and horizon.models:
        _draw_obstacles(ax, horizon, pair, scale)
    if horizon and constraints and _draw_constraints(ax, horizon, pair):
        legend(ax)
    return ax
