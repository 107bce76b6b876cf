"""Writes a tube's run-time inputs back into its spec."""

import itertools
from typing import Any

import numpy as np

from .._errors import UnsupportedError
from .._native import BOX, Input
from .._spec import (
    Array,
    Box,
    Density,
    Ellipsoid,
    Parameters,
    Riccati,
    TubeSpec,
    UncertainParameters,
    arrays,
    of_kind,
    violation_rate,
)
from .link import TubeLink

_ONCE = (Input.P0, Input.gamma, Input.tau, Input.weight_e)


def _matrices(link: TubeLink, which: Input) -> list[Array]:
    """Parameters belong to the stages, and all else that varies to the steps."""
    count = 1 if which in _ONCE else link.plan.N + (which == Input.Sigma)
    return [link.input(which, k) for k in range(count)]


def _value(link: TubeLink, which: Input) -> Any:
    """The model's expression, one matrix, or one for each stage."""
    if link.from_model(which):
        return link.plan.expressions.get(which)
    values = _matrices(link, which)
    same = all(np.array_equal(value, values[0]) for value in values)
    return values[0] if same else arrays.stacked(values)


def _differs(link: TubeLink, fresh: TubeLink, which: Input) -> bool:
    if link.from_model(which) or fresh.from_model(which):
        return link.from_model(which) != fresh.from_model(which)
    return not all(map(np.array_equal, _matrices(link, which), _matrices(fresh, which)))


def _factors(link: TubeLink, by_row: Array) -> Any:
    """As gamma is given: one number, or by key."""
    keyed, tighten = link.plan.rows.keyed(by_row), link.plan.spec.tighten
    first = {key: next(iter(stages.values())) for key, stages in keyed.items()}
    if len(distinct := {value for values in first.values() for value in values}) < 2:
        return max(distinct, default=1.0)
    idle = {} if isinstance(tighten, str) else dict.fromkeys(tighten, max(distinct))
    return idle | {key: values if np.ptp(values) else values[0] for key, values in first.items()}


def _gains(link: TubeLink, fresh: TubeLink) -> dict[str, Any]:
    if link.riccati is None:
        same = fresh.riccati is None and not _differs(link, fresh, Input.K)
        return {} if same else {"K": _value(link, Input.K)}
    parts = (Input.weight, Input.weight_e, Input.tau)
    if link.riccati == fresh.riccati and not any(_differs(link, fresh, part) for part in parts):
        return {}
    barrier, tau = link.riccati
    K = Riccati(barrier=barrier, tau=_factors(link, link.input(Input.tau, 0)) if tau < 0 else tau)
    if link.from_model(Input.weight):
        return {"K": K}
    joint = [(link.input(Input.weight, k), d.nu) for k, d in enumerate(link.plan.dims[:-1])]
    Q, R, S = zip(*((H[n:, n:], H[:n, :n], H[:n, n:]) for H, n in joint), strict=True)
    return {"K": K.replace(Q=list(Q), R=list(R), S=list(S), Q_e=_value(link, Input.weight_e))}


def _noise(link: TubeLink, fresh: TubeLink) -> dict[str, Any]:
    same = not any(_differs(link, fresh, which) for which in (Input.W, Input.G))
    if same and link.continuous() == fresh.continuous():
        return {}
    W, G = _value(link, Input.W), _value(link, Input.G)
    if link.plan.G is None and not _differs(link, fresh, Input.G):
        G = None
    return {"W": Density(W) if link.continuous() else W, "G": G}


def _disturbance(link: TubeLink, fresh: TubeLink) -> dict[str, Any]:
    kind, parts = link.disturbance_kind(), (Input.disturbance, Input.disturbance_G)
    if kind == fresh.disturbance_kind() and not (
        kind and any(_differs(link, fresh, p) for p in parts)
    ):
        return {}
    size, G = (_value(link, part) for part in parts)
    if not np.any(size) and not fresh.disturbance_kind():  # as a check leaves it behind
        return {}
    return {"disturbance": Box(size[..., 0, :], G) if kind == BOX else Ellipsoid(size, G)}


def _chance(link: TubeLink) -> dict[str, Any]:
    """A probability that the user has named stays. Any other follows gamma."""
    plan, gamma = link.plan, link.input(Input.gamma, 0)
    changes = {"gamma": _factors(link, gamma)}
    if plan.risk_stated.any():
        own = np.vectorize(violation_rate)(gamma, "normal")
        probability = 1 - np.maximum(np.where(plan.risk_stated, plan.risks, own), 1e-16)
        changes["probability"] = _factors(link, probability)
    return changes


def _owners(groups: list[UncertainParameters]) -> Any:
    """For each entry, the number of its group."""
    return np.repeat(range(len(groups)), [group.covariance.shape[-1] for group in groups])


def _separates(groups: list[UncertainParameters], Sigma: Array) -> bool:
    return not np.any(Sigma * (_owners(groups)[:, None] != _owners(groups)))


def _joined(groups: list[UncertainParameters]) -> UncertainParameters:
    which = [item for group in groups for item in group.which]
    return groups[0].replace(which=which, covariance=np.zeros(len(_owners(groups))))


def _parameters(link: TubeLink) -> list[Parameters]:
    """A Sigma that correlates several groups of one kind makes one of them."""
    groups, Sigma = of_kind(link.plan.given.parameters, Parameters), _value(link, Input.Sigma)
    random = [group for group in groups if isinstance(group, UncertainParameters)]
    if not _separates(random, Sigma):
        runs = (list(run) for _, run in itertools.groupby(random, lambda group: group.constant))
        random = [_joined(run) for run in runs]
    if not _separates(random, Sigma):
        raise UnsupportedError(
            "Sigma correlates groups of parameters that have another kind between them. List the "
            "constant ones next to each other in the spec."
        )
    owners, first = _owners(random), Sigma[0] if Sigma.ndim == 3 else Sigma
    changed = [
        g.replace(
            covariance=(first if g.constant else Sigma)[..., owners == i, :][..., owners == i]
        )
        for i, g in enumerate(random)
    ]
    return [*changed, *(group for group in groups if not isinstance(group, UncertainParameters))]


def present_spec(link: TubeLink, fresh: TubeLink) -> TubeSpec:
    """The spec of a tube like `link` as it is now. `fresh` is a new tube of the same spec."""
    spec = link.plan.given
    changes = _noise(link, fresh) | _gains(link, fresh) | _disturbance(link, fresh)
    for which in (Input.P0, Input.W_add):
        if _differs(link, fresh, which):
            changes[which.name] = _value(link, which)
    if _differs(link, fresh, Input.gamma):
        changes |= _chance(link)
    if spec.sensor and _differs(link, fresh, Input.V):
        changes["sensor"] = spec.sensor.replace(V=_value(link, Input.V))
    if link.plan.parameters and _differs(link, fresh, Input.Sigma):
        groups = _parameters(link)
        changes["parameters"] = groups if isinstance(spec.parameters, tuple) else groups[0]
    if (residual := link.residual()) is not spec.residual:
        changes["residual"] = residual
    return spec.replace(**changes) if changes else spec
