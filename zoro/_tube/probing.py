"""What a solver itself computes at a point of our choice."""

from typing import NamedTuple

import numpy as np

from .._spec import Array
from .link import TubeLink


class StageValues(NamedTuple):
    """At the stage's point (u, x): the next state, every constraint's value, and [B A]."""

    u: Array
    x: Array
    x_next: Array
    constraints: Array
    BA: Array


def probe(link: TubeLink) -> list[StageValues]:
    """The solver's values near its iterate, which stays as it is, like all of the solver.

    The point is off the iterate, since unlike functions often agree at zeros. The last two stages
    share their state, so that their constraints can be compared.
    """
    view, dims, rng = link.view, link.plan.dims, np.random.default_rng(0)
    points = [np.nan_to_num(np.r_[view.u(k), view.x(k)]) for k in range(len(dims))]
    points = [v + rng.uniform(0.01, 0.02, len(v)) * np.where(v, abs(v), 1.0) for v in points]
    if dims[-1].nx == dims[-2].nx:
        points[-1] = points[-2][dims[-2].nu :]

    following = [d.nx for d in dims[1:]] + [0]
    sizes = [
        (n, d.nbu + d.nbx + d.ng + d.nh, n * (d.nu + d.nx))
        for d, n in zip(dims, following, strict=True)
    ]
    values = np.empty(np.sum(sizes))
    link.require(view.probe(np.concatenate(points), values))
    parts = iter(np.split(values, np.cumsum(sizes)))
    return [
        StageValues(v[: d.nu], v[d.nu :], next(parts), next(parts), next(parts).reshape(-1, len(v)))
        for d, v in zip(dims, points, strict=True)
    ]
