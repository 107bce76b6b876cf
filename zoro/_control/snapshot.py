"""All that the checks need of a tube and its solver, as one plain value."""

from dataclasses import dataclass
from typing import Any, Literal

from .._model import stage_models
from .._native import Input
from .._spec import Array, Plan
from .propagator import Propagator
from .registry import slot_of
from .tube import propagator_of

_SCHEMES: tuple[Literal["discrete", "explicit", "implicit"], ...] = (
    "discrete",
    "explicit",
    "implicit",
)


@dataclass(frozen=True)
class Scheme:
    """How the solver integrates one interval: `steps` Runge-Kutta steps, together `dt` long."""

    kind: Literal["discrete", "explicit", "implicit"]
    steps: int
    dt: float
    a: Array
    b: Array
    c: Array


@dataclass(frozen=True)
class StageSnapshot:
    """One stage. Its constraints are ordered as `Dims.span` says, and its variables are (u, x).

    Attributes:
        x, u, z: The plan.
        nominal: (2, constraints): every lower and upper bound, as the user set it.
        box_indices: Where each box bound points in (u, x).
        DC: (ng + nh, nu + nx): the general constraints' Jacobian, at the last linearisation.
        P: The tube, or None before its first update.
        BA: (next nx, nu + nx), at the last linearisation. Like the rest, None at the last stage.
        K, G, W, W_add: The tube's inputs. A G or W that is an expression has its last value.
        p, scheme: The parameters and the integrator, if the model was asked for.
    """

    x: Array
    u: Array
    z: Array
    nominal: Array
    box_indices: list[int]
    DC: Array
    P: Array | None
    BA: Array | None = None
    K: Array | None = None
    G: Array | None = None
    W: Array | None = None
    W_add: Array | None = None
    p: Array | None = None
    scheme: Scheme | None = None


@dataclass(frozen=True)
class Snapshot:
    """A tube at one moment. Arrays over the rows follow `plan.rows.rows`.

    Attributes:
        plan: The spec, fitted to the solver.
        ocp: The problem that the solver was built from, or None if that is not known.
        backoffs: Of the rows' lower sides, and of their upper sides.
        deviations: Each row's standard deviation.
        met: The rows whose bounds met instead of crossing.
    """

    plan: Plan
    ocp: Any
    stages: tuple[StageSnapshot, ...]
    P0: Array
    Sigma: Array
    backoffs: tuple[Array, Array]
    deviations: Array
    met: list[int]


def _stage(propagator: Propagator, k: int, parameters: int | None) -> StageSnapshot:
    core, view, d = propagator.core, propagator.view, propagator.plan.dims[k]
    more: dict[str, Any] = {}
    if k < propagator.plan.N:
        more = {name: core.input(Input[name], k) for name in ("K", "G", "W", "W_add")}
        more["BA"] = view.jacobian(k, False)
        if parameters is not None:
            kind, *rest = view.scheme(k)
            more["scheme"] = Scheme(_SCHEMES[kind], *rest)
    return StageSnapshot(
        x=view.x(k),
        u=view.u(k),
        z=view.z(k),
        nominal=view.nominal(k),
        box_indices=view.box_indices(k, d.nbu + d.nbx),
        DC=view.jacobian(k, True),
        P=core.stage_P(k) if core.updates() else None,
        p=None if parameters is None else view.parameters(k, parameters),
        **more,
    )


def snapshot(source: Any, *, with_model: bool = False, stages: int | None = None) -> Snapshot:
    """Copy a tube and its solver's present data.

    Args:
        source: A solver with a tube, or the `Tube`.
        with_model: Also read what evaluating the model needs. That fails for some solvers.
        stages: Copy only this many, from the first, as a closed loop does at every step.
    """
    with slot_of(source) as slot:
        propagator = propagator_of(source)
        core, plan = propagator.core, propagator.plan
        sizes: list[int | None] = [None] * (plan.N + 1)
        if with_model:
            sizes = [stage.p.numel() for stage in stage_models(slot.ocp, plan, "Sampling")]
            propagator.require(propagator.view.expose_model())
        return Snapshot(
            plan=plan,
            ocp=slot.ocp,
            stages=tuple(_stage(propagator, k, size) for k, size in enumerate(sizes[:stages])),
            P0=core.input(Input.P0, 0),
            Sigma=core.input(Input.Sigma, 0),
            backoffs=core.backoffs(),
            deviations=core.deviations(),
            met=core.met(),
        )
