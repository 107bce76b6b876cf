"""A trolley whose units and origins are parameters, so that one solver serves them all.

x = (position, speed, force, offset) and u = (the force's rate, the offset's speed). It wants to be
past a wall. Its constraints are boxes, a linear and a round limit on u, and a disc to keep out of.
"""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np
from cases import HAS_FIRST_STAGE_CONSTRAINTS, bare_ocp
from small import set_box, with_options

import zoro

N, DT = 12, 0.1
A = np.array([[1, DT, DT**2 / 2, 0], [0, 1, DT, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
B = np.array([[0, 0], [0, 0], [DT, 0], [0, DT]])
WEIGHTS, TARGET = np.array([10, 1, 0.1, 1, 0.01, 0.1]), np.array([1.2, 0, 0, 0, 0, 0])
DISC, LINEAR = np.array([0.6, 0.3]), np.array([[0.1, 0.5]])
X, U, G, H = slice(0, 4), slice(4, 6), slice(6, 7), slice(7, 9)
FREE = (-np.inf, np.inf)
LIMITS = {
    "bx": [(-2, 1), (-3, 3), (-2, 2), (-1, 1)],
    "bu": [(-20, 20), (-1, 1)],
    "g": [FREE],
    "h": [FREE, FREE],
}


@dataclass
class Units:
    """Of x, u, g and h: what the solver sees is `scale * physical + origin`."""

    scale: np.ndarray = field(default_factory=lambda: np.ones(9))
    origin: np.ndarray = field(default_factory=lambda: np.zeros(9))
    cost: float = 1.0

    @classmethod
    def random(cls, rng, decades):
        scale = 10 ** rng.uniform(-decades, decades, 9)
        origin = scale * rng.normal(size=9) * 100
        origin[G] = scale[G] * (LINEAR @ (origin[U] / scale[U]))
        return cls(scale, origin, 10 ** rng.uniform(-decades, decades))

    def written(self, part, physical):
        return self.scale[part] * physical + self.origin[part]

    def physical(self, part, written):
        return (written - self.origin[part]) / self.scale[part]

    def p(self, broken=False):
        return np.r_[self.scale, self.origin, -1.0 if broken else 1.0]


def problem(**options):
    ocp = bare_ocp("trolley", 4, 2, N, n_p=19)
    model, cost, limits = ocp.model, ocp.cost, ocp.constraints
    scale, origin, health = model.p[:9], model.p[9:18], model.p[18]
    x, u = (model.x - origin[X]) / scale[X], (model.u - origin[U]) / scale[U]
    ocp.solver_options.integrator_type, ocp.parameter_values = "DISCRETE", Units().p()
    model.disc_dyn_expr = scale[X] * (A @ x + ca.sqrt(health) * B @ u) + origin[X]
    cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
    model.cost_y_expr, model.cost_y_expr_e, cost.yref, cost.yref_e = (
        ca.vertcat(x, u),
        x,
        TARGET,
        TARGET[X],
    )
    h = ca.vertcat(ca.norm_2(x[[0, 3]] - DISC), (u[0] / 10) ** 2 + u[1] ** 2)
    for suffix in ("", "_0")[: 1 + HAS_FIRST_STAGE_CONSTRAINTS]:
        setattr(model, "con_h_expr" + suffix, scale[H] * h + origin[H])
        setattr(limits, "lh" + suffix, np.zeros(2)), setattr(limits, "uh" + suffix, np.ones(2))
    limits.C, limits.D, limits.lg, limits.ug = np.zeros((1, 4)), LINEAR, -np.ones(1), np.ones(1)
    set_box(ocp, "bx", range(4), -np.ones(4), np.ones(4))
    set_box(ocp, "bu", range(2), -np.ones(2), np.ones(2))
    set_box(ocp, "bx_e", [2, 0], -np.ones(2), np.ones(2))
    return with_options(ocp, **options)


def controller(stock, units, start, limits=(), gain=1.0, **options):
    """A new ZoroSolver on this stock solver, with a guess that rests at `start`."""
    s, limits = units.scale, LIMITS | dict(limits)
    for k in range(N + 1):
        stock.set(k, "p", units.p())
        stock.cost_set(k, "W", units.cost * np.diag(WEIGHTS if k < N else WEIGHTS[X]))
    K = gain * np.array([[20, 20, 8, 0], [0, 0, 0, 2]]) * np.outer(s[U], 1 / s[X])
    W, tighten = np.array([1e-5, 1e-4, 0, 1e-5]) * s[X] ** 2, {"ubx": [0], "ubx_e": [1], "lh": [0]}
    spec = zoro.TubeSpec(W, K=K, gamma=2.0, tighten=tighten)
    solver = zoro.ZoroSolver(stock, spec, **{"on_failure": "recover"} | options)
    for kind, part in {"bx": X, "bu": U, "g": G, "h": H}.items():
        for side, values in zip("lu", units.written(part, np.transpose(limits[kind])), strict=True):
            for k in range(kind == "bx", N):
                solver.set(k, side + kind, values)
            if kind == "bx":
                solver.set(N, side + kind, values[[2, 0]])
    for k in range(N):
        solver.constraints_set(k, "D", s[G] * LINEAR / s[U], api="new")
    solver.initialize(units.written(X, np.array(start)), units.origin[U])
    return solver
