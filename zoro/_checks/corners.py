"""The plant at each corner of the bounded parameters, under the tube's feedback and no noise."""

from typing import NamedTuple

import numpy as np

from .._spec import Array
from .horizon import Horizon
from .plant import Plant
from .rollouts import Gust, Rollouts


class AtCorners(NamedTuple):
    """One stage, with a column for each corner."""

    x: Array
    u: Array
    constraints: Array


def corner_paths(horizon: Horizon) -> list[AtCorners]:
    """The N + 1 stages, or none without bounded parameters."""
    ranges, path = horizon.snapshot.fitted.ranges, list[AtCorners]()

    def note(k: int, plant: Plant) -> None:
        stage = horizon.stages[k]
        seen = (plant.x if plant.estimate is None else plant.estimate) - stage.data.x[:, None]
        u = seen[:0] if k == horizon.N else stage.data.u[:, None] - stage.data.K @ seen
        path.append(AtCorners(np.array(plant.x), u, stage.values(plant.apply(u))))

    if ranges and horizon.models:
        gust = Gust(offsets=ranges.corners.T)
        Rollouts(horizon).quiet_margins(len(ranges.corners), gust, visit=note)
    return path
