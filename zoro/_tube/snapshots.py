"""All that the checks need of a tube and its solver, as one plain value."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._native import Input
from .._spec import Array, GaussianProcess, Plan, Residual, violation_rate
from .link import TubeLink
from .registry import entry_of
from .tube import link_of

_SCHEMES: Any = ("discrete", "explicit", "implicit")
_DISTURBANCES: Any = (None, "box", "ellipsoid")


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
        disturbance_G, disturbance_size: If there is a disturbance: how it enters, and a box's
            half-widths (nd,) or an ellipsoid's shape (nd, nd).
        C, V: If there is a sensor: dy/dx and the noise's covariance of the measurement that follows
            this stage's step.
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
    disturbance_G: Array | None = None
    disturbance_size: Array | None = None
    C: Array | None = None
    V: Array | None = None
    p: Array | None = None
    scheme: Scheme | None = None


@dataclass(frozen=True)
class Memory:
    """An estimate's error is a Gaussian, plus Pi theta, plus a point of each ellipsoid.

    Attributes:
        Pi: (nx, uncertain parameters). theta is that of stage 0. What a fresh draw has left is
            counted in the snapshot's P0 too.
        shapes: (ellipsoids, nx, nx). The point of S furthest along c is S c / sqrt(c' S c).
        biases: (corners, nx): what each corner of the bounded parameters adds to it.
        learned: (nx, nx): bounds the covariance of what a correlated process has added; or None.
    """

    Pi: Array
    shapes: Array
    biases: Array
    learned: Array | None = None


@dataclass(frozen=True)
class Snapshot:
    """A tube at one moment. Arrays over the rows follow `fitted.rows.rows`.

    Attributes:
        fitted: The spec, fitted to the solver.
        ocp: The problem that the solver was built from, or None if that is not known.
        Sigma: (stages, np, np): the covariance of the uncertain parameters at each stage.
        backoffs: Of the rows' lower sides, and of their upper sides.
            Each is max(0, gamma deviation + shift towards that side) + worst, and then the
            spec's extra backoff and the user's own.
        gamma: Likewise.
        deviations: Each row's standard deviation.
        shift: Each row's mean less its planned value; zero at order 1.
        worst: The most that the disturbance moves each row; zero without one.
        reaches: How far the corners of the bounded parameters move each row down, and up. They
            are part of the backoffs too.
        mean: Each stage's mean state, or None at order 1.
        continuous: Whether W and W_add are densities.
        disturbance: Its kind, if there is one.
        from_model: The inputs that an expression still decides.
        ranges: The least and the most that each row can be, (rows, 2).
        met: The rows whose bounds met instead of crossing.
        memory: If the tube starts from an `Estimate`, the rest of the first state's error. P0 is
            then the filter's own covariance.
        residual: The spec's, with all that it has learned.
    """

    fitted: Plan
    ocp: Any
    stages: tuple[StageSnapshot, ...]
    P0: Array
    Sigma: Array
    backoffs: tuple[Array, Array]
    gamma: tuple[Array, Array]
    deviations: Array
    shift: Array
    worst: Array
    reaches: tuple[Array, Array]
    mean: tuple[Array, ...] | None
    continuous: bool
    disturbance: Literal["box", "ellipsoid"] | None
    from_model: frozenset[Input]
    met: list[int]
    ranges: Array
    memory: Memory | None = None
    residual: GaussianProcess | Residual | None = None

    @property
    def risks(self) -> Array:
        """(2, rows): 1 - the probability that the checks ask of each lower and upper side.

        One that the user has named stays. Where there is none, the present gamma is all they said.
        """
        own = [[violation_rate(gamma, "normal") for gamma in side] for side in self.gamma]
        risks = np.where(self.fitted.risk_stated, self.fitted.risks, own)
        return np.maximum(risks, np.finfo(float).tiny)  # a rate of 0 is for a bounded disturbance


def _step(link: TubeLink, k: int) -> dict[str, Any]:
    """The inputs that belong to the step from stage k."""
    step = {name: link.input(Input[name], k) for name in ("G", "W", "W_add")} | {"K": link.gain(k)}
    if kind := _DISTURBANCES[link.disturbance_kind()]:
        size = link.input(Input.disturbance, k)
        step["disturbance_G"] = link.input(Input.disturbance_G, k)
        step["disturbance_size"] = size[0] if kind == "box" else size
    if link.plan.outputs:
        step |= {"C": link.input(Input.sensor, k), "V": link.input(Input.V, k)}
    return step


def _stage(link: TubeLink, k: int, parameters: int | None) -> StageSnapshot:
    view, d = link.view, link.plan.dims[k]
    more: dict[str, Any] = {}
    if k < link.plan.N:
        more = _step(link, k)
        more["BA"] = view.jacobian(k, False)
        if parameters is not None:
            kind, steps, dt, a, b, c = view.scheme(k)
            more["scheme"] = Scheme(_SCHEMES[kind], steps, dt, a, b, c)
    return StageSnapshot(
        x=view.x(k),
        u=view.u(k),
        z=view.z(k),
        nominal=view.nominal(k),
        box_indices=view.box_indices(k, d.nbu + d.nbx),
        DC=view.jacobian(k, True),
        P=link.stage_P(k) if link.updates() else None,
        p=None if parameters is None else view.parameters(k, parameters),
        **more,
    )


def take_snapshot(source: Any, *, with_model: bool = False, stages: int | None = None) -> Snapshot:
    """Copy a tube and its solver's present data.

    Args:
        source: A solver with a tube, or the `Tube`.
        with_model: Also read what evaluating the model needs. That fails for some solvers.
        stages: Copy only this many, from the first, as a closed loop does at every step.
    """
    with entry_of(source) as entry:
        link = link_of(source)
        fitted = link.plan
        sizes: list[int | None] = [None] * (fitted.N + 1)
        if with_model:
            sizes = list(link.parameter_sizes(entry.ocp))
            entry.check_model()
            link.require(link.view.expose_model())
        copies = tuple(_stage(link, k, size) for k, size in enumerate(sizes[:stages]))
        lower, upper = link.input(Input.gamma, 0)
        mean = None
        if fitted.spec.order == 2:
            mean = tuple(stage.x + link.drift(k) for k, stage in enumerate(copies))
        P0, memory = link.input(Input.P0, 0), None
        if (block := link.estimate()) is not None:
            parts = link.estimate_parts(block)
            Pi = np.zeros((len(P0), fitted.parameters))
            Pi[:, list(link.followed.remembered)] = parts["Pi"]
            P0, memory = parts["E"], Memory(Pi, parts["shapes"], parts["biases"], parts["learned"])
        return Snapshot(
            fitted=fitted,
            ocp=entry.ocp,
            stages=copies,
            P0=P0,
            Sigma=np.array([link.input(Input.Sigma, k) for k in range(len(copies))]),
            backoffs=link.backoffs(),
            gamma=(lower, upper),
            deviations=link.deviations(),
            shift=link.shifts(),
            worst=link.worst_cases(),
            reaches=link.reaches(),
            mean=mean,
            continuous=link.continuous(),
            disturbance=_DISTURBANCES[link.disturbance_kind()],
            from_model=frozenset(filter(link.from_model, fitted.expressions)),
            met=link.met(),
            ranges=link.ranges,
            memory=memory,
            residual=link.residual(),
        )
