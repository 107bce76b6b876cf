"""Checks what a user passes for the stages of a solver, and flattens it for C."""

from typing import Any

import numpy as np

from .._spec import Array, arrays, reshaped


def stagewise(name: str, value: Any, sizes: list[int]) -> Array:
    """One finite vector per stage, end to end. The user may give one for all stages."""
    N, uniform = len(sizes), len(set(sizes)) == 1
    array = arrays.regular(value) if uniform else None
    if (
        array is not None
        and (full := reshaped(array, ("N", "n"), {"N": N, "n": sizes[0]})) is not None
    ):
        if full.ndim == 1:
            return np.tile(arrays.vector(name, full), N)
        value = full
    listed = isinstance(value, list | tuple) and any(v is None or np.ndim(v) for v in value)
    if not (listed and len(value) == N):
        value = arrays.numeric(name, value)
        if value.ndim != 2 or len(value) != N:
            wanted = (
                f"have shape ({sizes[0]},) or ({N}, {sizes[0]})"
                if uniform
                else f"be a list of {N} vectors, of the sizes {sizes}"
            )
            raise ValueError(f"{name} must {wanted}, not of shape {value.shape}")
    rows = [
        arrays.vector(f"{name} at stage {k}", [] if row is None else row, size)
        for k, (row, size) in enumerate(zip(value, sizes, strict=True))
    ]
    return np.concatenate(rows)
