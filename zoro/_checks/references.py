"""A closed loop's moving reference, as each step's keywords for the solver."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._acados import is_multiphase
from .._spec import arrays
from .._tube import Snapshot
from .timing import Timing, snapped

Reference: TypeAlias = ArrayLike | Callable[[int], Mapping[str, Any] | ArrayLike]


def checked_reference(reference: Reference | None) -> Reference | None:
    if reference is None or callable(reference):
        return reference
    path = arrays.finite("reference", reference)
    if path.ndim > 2 or not path.size:
        raise ValueError(f"reference must have shape (rows, ny), not {path.shape}")
    return path


def keywords_by_step(
    reference: Any, snapshot: Snapshot, timing: Timing
) -> Callable[[int], dict[str, Any]]:
    if reference is None:
        return lambda step: {}
    if callable(reference):

        def keywords(step: int) -> dict[str, Any]:
            found = reference(step)
            return dict(found) if isinstance(found, Mapping) else {"yref": found}

        return keywords
    costs = snapshot.ocp.cost if is_multiphase(snapshot.ocp) else [snapshot.ocp.cost]
    cost, ny = costs[-1], np.size(costs[0].yref)
    if reference.shape[1:] in ((), (1,)) and (ny == 1 or reference.size == ny):
        reference = reference.reshape(-1, ny)  # the only column, or the only row
    elif reference.ndim < 2:
        raise ValueError(f"reference must have shape (rows, {ny}), not {reference.shape}")
    untracked = cost.yref_e is None or cost.cost_type_e == "EXTERNAL"
    ny_e = 0 if untracked else np.size(cost.yref_e)
    if ny_e > reference.shape[1]:
        raise ValueError(
            f"reference has {reference.shape[1]} columns, and yref_e needs {ny_e}: "
            "give a function that returns both yref and yref_e"
        )

    def window(step: int) -> dict[str, Any]:
        shares, rows = np.modf(snapped(np.fmin(timing.nodes / timing.sample_time, len(reference))))
        before, after = (
            reference.take(rows.astype(int) + step + i, 0, mode="clip") for i in (0, 1)
        )
        ahead = before + shares[:, None] * (after - before)
        return {"yref": ahead[:-1]} | ({"yref_e": ahead[-1, :ny_e]} if ny_e else {})

    return window
