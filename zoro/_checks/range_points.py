"""Values of the bounded parameters, as columns of offsets from those in the solver."""

from typing import Any

import numpy as np

from .._spec import Array, Ranges


def inside(ranges: Ranges, numbers: Any) -> Array:
    """These terms of a sequence that fills the range evenly, however early it is cut off."""
    free = ranges.half_widths > 0
    strides = np.zeros(len(free))
    strides[free] = np.sqrt([2, 3, 5, 7, 11, 13])[: free.sum()]
    return ranges.half_widths[:, None] * (2 * ((0.5 + np.outer(strides, numbers + 1)) % 1) - 1)


def for_seed(ranges: Ranges, seed: int) -> Array:
    """The first seeds visit all corners, as many more lie inside, and so on in turn."""
    count = len(ranges.corners)
    turn, place = divmod(seed % 2**32, count)
    if turn % 2:
        return inside(ranges, np.array([turn // 2 * count + place]))
    return ranges.corners[place][:, None]


def at_random(ranges: Ranges, rng: np.random.Generator, count: int) -> Array:
    """Every other one is a corner."""
    unit = rng.uniform(-1, 1, (len(ranges.half_widths), count))
    unit[:, ::2] = np.sign(unit[:, ::2])
    return ranges.half_widths[:, None] * unit


def between_corners(ranges: Ranges, values: Array, offsets: Array) -> Array:
    """Interpolates `values`, which have a row for each corner, linearly in each parameter."""
    weights = np.ones((len(ranges.corners), offsets.shape[1]))
    for ends, offset in zip(ranges.corners.T, offsets, strict=True):
        if ends.any():
            weights *= (1 + offset / ends[:, None]) / 2
    return values.T @ weights
