"""Finds feedback on a state that nothing moves or measures, which makes the tube too narrow."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._model import moved_by_parameters
from .._native import BOX, Input, core
from .._spec import Plan

if TYPE_CHECKING:
    from .probing import StageValues


def constant_states(values: list["StageValues"], ocp: Any, plan: Plan) -> dict[int, bool]:
    """Each state that no step changes, and whether it drives another one."""
    steps, nx = values[:-1], len(values[0].x)
    constant, drives = np.ones(nx, dtype=bool), np.zeros(nx, dtype=bool)
    for at in steps:
        moves = np.eye(nx, len(at.u) + nx, len(at.u)) != at.BA
        constant &= ~moves.any(axis=1) & (at.x_next == at.x)
        drives |= moves[:, len(at.u) :].any(axis=0)
    moved = moved_by_parameters(ocp, plan) if constant.any() else set()
    return {int(i): bool(drives[i]) for i in np.flatnonzero(constant) if i not in moved}


def _is_uncertain(link: core.TubeLink, N: int, i: int) -> bool:
    if link.input(Input.P0, 0)[i, i] > 0 or (link.updates() and link.stage_P(N)[i, i] > 0):
        return True
    g = link.input(Input.G, 0)[i]
    if g @ (link.input(Input.W, 0) + link.input(Input.W_add, 0)) @ g > 0:
        return True
    if not (kind := link.disturbance_kind()):
        return False
    g, size = link.input(Input.disturbance_G, 0)[i], link.input(Input.disturbance, 0)
    return bool((abs(g) @ size[0] if kind == BOX else g @ size @ g) > 0)


def seen_by_feedback(link: core.TubeLink, plan: Plan, constant: dict[int, bool]) -> str | None:
    """The warning, if there is cause. Riccati's gains are foreseen until it has found some."""
    uncertain = [i for i in constant if _is_uncertain(link, plan.N, i)]
    if link.riccati and not link.updates():
        seen = [i for i in uncertain if constant[i] and any(d.nu for d in plan.dims)]
    else:
        seen = [
            i for i in uncertain if any(link.input(Input.K, k)[:, i].any() for k in range(plan.N))
        ]
    if not seen:
        return None
    return (
        f"K acts on {', '.join(f'x[{i}]' for i in seen)}, which is uncertain, and which the model "
        "keeps constant. The tube assumes that the feedback knows its true value, and is far too "
        "narrow if it does not. Declare it with UncertainParameters(constant=True) instead, or "
        "give a fixed K whose column for it is zero, or give the spec a Sensor that says what is "
        "measured."
    )
