"""Warns of slips when a tube is attached. Each is legal, and almost never meant."""

from typing import Any

import numpy as np

from .._errors import warn
from .._spec import Array, Plan, Riccati
from .constant_states import constant_states
from .link import TubeLink
from .probing import StageValues, probe

# The factors by which a deviation may grow over the horizon.
_EXPLODING, _CALM = 2.0, 1.2


def _untightened_ends(link: TubeLink) -> list[tuple[int, str, int, int]]:
    """(side, key, position, place) of the last stage's finite bounds that `tighten` passes over."""
    plan, nominal = link.plan, link.view.nominal(link.plan.N)
    if isinstance(asked := plan.spec.tighten, str):
        return []
    tightened = {
        (row.at, side) for row in plan.rows.rows if row.stage == plan.N for side, _ in row.fields()
    }
    return [
        (side, key, position, at)
        for kind in ("bx", "g", "h", "phi")
        for side in (0, 1)
        if asked.get(key := f"{'lu'[side]}{kind}_e") != ()
        for position, at in enumerate(plan.dims[-1].span(kind))
        if (at, side) not in tightened
        and abs(nominal[side, at]) < 1e10
        and nominal[0, at] < nominal[1, at]
    ]


def _forgotten_twins(link: TubeLink, values: list[StageValues]) -> str | None:
    """A twin has the same value at the same state, however it is written."""
    plan, path, end = link.plan, values[-2].constraints, values[-1].constraints
    tightened = [
        (row.at, side)
        for row in plan.rows.rows
        if row.stage == plan.N - 1
        for side, _ in row.fields()
    ]
    twins = [
        (key, position)
        for side, key, position, at in _untightened_ends(link)
        if any(s == side and np.isclose(path[i], end[at], rtol=1e-7, atol=0) for i, s in tightened)
    ]
    if not twins:
        return None
    names, key = ", ".join(f"{key}[{position}]" for key, position in twins), twins[0][0]
    return (
        f"These bounds are tightened along the path, but not at the last stage: {names}. Add "
        f"them to tighten, or use tighten='all'. To leave them nominal, write {key!r}: []."
    )


def _growth(values: list[StageValues], gains: list[Array]) -> float:
    product = np.eye(len(values[0].x))
    for at, K in zip(values[:-1], gains, strict=True):
        product = (at.BA[:, len(K) :] - at.BA[:, : len(K)] @ K) @ product
    return float(np.abs(np.linalg.eigvals(product)).max()) if np.isfinite(product).all() else np.inf


def _fixed_gains(plan: Plan) -> list[Array] | None:
    if isinstance(plan.spec.K, Riccati | None) or len({d.nx for d in plan.dims}) > 1:
        return None
    return plan.per_stage("K", plan.spec.K)


def _wrong_sign(values: list[StageValues], gains: list[Array]) -> str | None:
    with np.errstate(all="ignore"):
        given = _growth(values, gains)
        if given < _EXPLODING or _growth(values, [-K for K in gains]) > _CALM:
            return None
    return (
        f"Under this K a deviation grows {given:.3g}-fold over the horizon, and under -K it would "
        "not. Check the sign: the convention is u = u_nominal - K (x - x_nominal)."
    )


def _needless_sides(link: TubeLink) -> str | None:
    """A position that is named is tightened as it was asked, even where "all" would not be."""
    names = dict.fromkeys(
        f"{field}[{row.position}]"
        for i in np.flatnonzero(np.isfinite(link.ranges).any(axis=1))
        for row in [link.plan.rows.rows[i]]
        for side, field in row.fields()
        if row.is_named(side)
        and abs(bound := link.view.nominal(row.stage)[side, row.at]) < 1e10
        and (bound >= link.ranges[i, 1] if side else bound <= link.ranges[i, 0])
    )
    if not names:
        return None
    return (
        f"tighten names {', '.join(names)}, which the constraint can never pass. A backoff there "
        "only takes room from the plan. Leave it out, or use 'all', which does."
    )


def _unlimited_feedback(link: TubeLink) -> str | None:
    """The corners' controls are not clipped, so only a backoff keeps them within their bounds."""
    plan, asked = link.plan, link.plan.spec.tighten
    if not plan.ranges or plan.spec.K is None or isinstance(asked, str):
        return None
    gains, keys = _fixed_gains(plan), set()
    if gains and not any(K.any() for K in gains):
        return None
    for k in range(1, plan.N):
        bounds = link.view.nominal(k)[:, list(plan.dims[k].span("bu"))]
        keys |= {
            key for key, side in zip(("lbu", "ubu"), bounds, strict=True) if any(abs(side) < 1e10)
        }
    if not (missing := sorted(keys - set(asked))):
        return None
    return (
        f"tighten leaves out {' and '.join(missing)}, so the corners of the BoundedParameters "
        "may count on feedback past the controls' bounds. Where a control saturates, the other "
        "backoffs are then too small. Add these bounds to tighten. To leave them nominal, write "
        f"{missing[0]!r}: []."
    )


def warn_of_slips(link: TubeLink, ocp: Any, said: set[str]) -> None:
    """`said` holds the warnings that this solver has had."""
    plan, gains = link.plan, _fixed_gains(link.plan)
    sees_all = plan.spec.K is not None and not plan.outputs and len({d.nx for d in plan.dims}) == 1
    messages = [_needless_sides(link), _unlimited_feedback(link)]
    if gains or sees_all or (plan.rows.rows and _untightened_ends(link)):
        values = probe(link)
        link.constant_states = constant_states(values, ocp, plan) if sees_all else {}
        messages += [_forgotten_twins(link, values), link.judge_constant_states()]
        messages.append(_wrong_sign(values, gains) if gains else None)
    for message in messages:
        if message and message not in said:
            said.add(message)
            warn(message)
