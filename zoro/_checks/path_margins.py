"""How far each step of a closed loop stays from the bounds along the path."""

import numpy as np

from .._spec import Array
from .._tube import Snapshot
from .bounds import every_side, is_limit
from .excuses import Excuses
from .stage import Stage


class PathMargins:
    """The constraints are those of stage 1, since stage 0 has none on the measured state."""

    def __init__(self, snapshot: Snapshot, steps: int) -> None:
        self._k = min(1, snapshot.fitted.N - 1)
        self._sides, self._dims = every_side(snapshot, self._k), snapshot.fitted.dims[self._k]
        nominal = snapshot.stages[self._k].nominal
        self._values = np.full((nominal.shape[1], steps), np.nan)
        self._nominal = np.repeat(nominal[..., None], steps, axis=2)
        self._first_p: Array | None = None
        self._moves: Array | bool = False
        self._unsure: list[tuple[int, Array, Array, Array]] = []
        self._excuses = Excuses(snapshot, self._k)
        self._allowed = np.zeros((2, *self._values.shape))

    def record(self, step: int, snapshot: Snapshot, point: Array) -> None:
        self._stage = stage = Stage(snapshot, self._k)
        now, nbu = snapshot.stages[0], self._dims.nbu
        self._values[:, step] = stage.values(point)[:, 0]
        self._nominal[..., step] = stage.data.nominal
        if now.box_indices[: snapshot.fitted.dims[0].nbu] == stage.data.box_indices[:nbu]:
            self._nominal[:, :nbu, step] = now.nominal[:, :nbu]
        sure = self._values[:, step].copy()

        # A parameter that moves at stage 0 has its present value there, and the next step's at
        # stage 1. One that does not may never have been set there. Only the whole run tells which.
        if self._dims.nh and now.p is not None and now.p.shape == stage.data.p.shape:
            self._first_p = now.p if self._first_p is None else self._first_p
            self._moves = self._moves | (now.p != self._first_p)
            if not np.array_equal(now.p, stage.data.p):
                self._unsure.append((step, point, now.p, stage.data.p))
                sure[-self._dims.nh :] = np.nan
        self._allowed[..., step] = self._excuses.at(snapshot, point, sure, self._nominal[..., step])

    def follow(self, snapshot: Snapshot) -> None:
        """Notes a plan whose control acts on the way to the next step."""
        self._excuses.follow(snapshot)

    def result(
        self, tolerance: float | None
    ) -> tuple[Array, dict[str, Array], dict[str, tuple[int, ...]]]:
        """The least margin of the tightened bounds, and each bound's margins and broken steps."""
        for step, point, now, ahead in self._unsure if np.any(self._moves) else ():
            values = self._stage.values(point, np.where(self._moves, now, ahead))
            self._values[-self._dims.nh :, step] = values[-self._dims.nh :, 0]

        counts, least = is_limit(self._nominal), np.full(self._values.shape[1], np.inf)
        margins, broken = {}, {}
        for bound in self._sides:
            if not (counted := counts[bound.side, bound.at]).any():
                continue
            values, nominal = self._values[bound.at], self._nominal[:, bound.at]
            margin = np.where(counted, bound.inward * (values - nominal[bound.side]), np.inf)
            allowed = self._allowed[bound.side, bound.at] if tolerance is None else tolerance
            margins[bound.name] = margin
            broken[bound.name] = tuple(np.flatnonzero(~(margin >= -allowed)).tolist())
            if bound.row is not None:
                least = np.minimum(least, margin)
        return least, margins, broken
