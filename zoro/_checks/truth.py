"""A snapshot with the true values that a user gave in place of the tube's."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._native import BOX, FROM_MODEL, STAGEWISE, Input
from .._spec import Array, Setting
from .._tube import Snapshot
from .stage import Stage


def true_covariance(snapshot: Snapshot, which: Input, value: ArrayLike | None) -> Array:
    """P0 or Sigma."""
    stored: Array = getattr(snapshot, which.name)
    if value is None:
        return stored
    (setting,) = snapshot.fitted.settings(which, value)
    assert isinstance(setting, Setting)
    shape = stored.shape if setting.form & STAGEWISE else stored.shape[-2:]
    return np.broadcast_to(setting.data.reshape(shape), stored.shape)


def _by_step(setting: Setting, shapes: list[tuple[int, ...]]) -> list[Array]:
    parts = [setting.data] * len(shapes)
    if setting.form & STAGEWISE:
        parts = np.split(setting.data, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _with_steps(snapshot: Snapshot, name: str, values: list[Array]) -> Snapshot:
    changes: list[Any] = [*({name: value} for value in values), {}]
    pairs = zip(snapshot.stages, changes, strict=True)
    return dataclasses.replace(
        snapshot, stages=tuple(dataclasses.replace(s, **c) for s, c in pairs)
    )


def with_disturbance(snapshot: Snapshot, disturbance: object) -> Snapshot:
    """The plan and the backoffs stay those of the tube's own disturbance."""
    settings: Any = snapshot.fitted.settings(Input.disturbance, disturbance)
    mode, entry, size = settings
    (kind, nd), N = mode.arguments, snapshot.fitted.N
    symbolic = {Input.disturbance_G} if entry.form & FROM_MODEL else set()
    snapshot = dataclasses.replace(
        _with_steps(
            snapshot, "disturbance_size", _by_step(size, [(nd,) * (1 + (kind != BOX))] * N)
        ),
        disturbance="box" if kind == BOX else "ellipsoid",
        from_model=snapshot.from_model - {Input.disturbance_G} | symbolic,
    )
    if symbolic:
        stages = (Stage(snapshot, k) for k in range(N))
        G = [stage.push(np.repeat(stage.planned, nd, axis=1), np.eye(nd)) for stage in stages]
    else:
        G = _by_step(entry, [(len(stage.x), nd) for stage in snapshot.stages[1:]])
    return _with_steps(snapshot, "disturbance_G", G)
