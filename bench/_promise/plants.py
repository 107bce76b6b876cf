"""A mass on a spring that is drawn to a point behind a wall, as zoro is told it and as it is.

The state is (position, speed), and the control is a limited force. The pull is strong and the force
is cheap, so that each plan rides its first tightened bound. An exact tube then gives just the rate
that was asked for, and not any rate below it.
"""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

import zoro

from .._problems.problem import Array, tracking_ocp

N, DT, WALL, MOST_FORCE, START = 5, 0.25, 1.0, 12.0, np.array([0.6, 0.0])
ASKED, DAMPING, SUBSTEPS = 0.05, 4.0, 2
NOISES, BOUNDED, PARAMETERS = ("W", "Density"), ("Box", "Ellipsoid"), ("fresh", "constant")

# Each kind moves the position by a few thousandths in a step, so that none drowns another.
W, DENSITY, SIGMA = np.array([3e-3, 2e-2]) ** 2, np.array([1e-5, 6e-3]), 0.2**2
P0, V = np.array([3e-3, 1e-2]) ** 2, 3e-3**2
# A current carries the mass along, and a wind pushes it.
G, HALF_WIDTHS = np.array([[DT, 0.023], [0.0, 0.16]]), np.array([0.012, 0.2])
SHAPE = np.outer(HALF_WIDTHS, HALF_WIDTHS) * np.array([[1.0, -0.3], [-0.3, 1.0]])


def _force(position: Any, speed: Any, u: Any, p: Any, sin: Any = math.sin) -> Any:
    load, spring, gravity, drag = p[0], p[1], p[2], p[3]
    friction = (DAMPING + drag * speed**2) * speed
    return u + load - spring * position - gravity * sin(position) - friction


@dataclass(frozen=True)
class Plant:
    """`p` is (load, spring, gravity, drag), and `uncertain` a position in it."""

    name: str
    p: tuple[float, float, float, float]
    uncertain: int

    def reading(self, position: Any, sin: Any = math.sin) -> Any:
        """What the sensor shows."""
        return position if self is LINEAR else 2 * sin(position)

    def advance(self, x: Array, u: float, offset: float, kicks: Array | None) -> Array:
        """One step by Runge-Kutta. `kicks` are added in the middle of equal parts of it."""
        p = list(self.p)
        p[self.uncertain] += offset

        def slope(x: Array) -> Array:
            return np.array([x[1], _force(x.item(0), x.item(1), u, p)])

        def move(x: Array, h: float) -> Array:
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            return x + h / 6 * (k1 + 2 * (k2 + k3) + slope(x + h * k3))

        if kicks is None:
            for _ in range(SUBSTEPS):
                x = move(x, DT / SUBSTEPS)
            return x
        for i, kick in enumerate(kicks):
            x = move(x, DT / len(kicks) / (1 if i else 2)) + kick
        return move(x, DT / len(kicks) / 2)


LINEAR = Plant("linear", (0.0, 3.0, 0.0, 0.0), 0)
PENDULUM = Plant("nonlinear", (0.0, 0.0, 6.0, 0.5), 2)


def ocp() -> Any:
    """It serves both plants, which differ in their parameters."""
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p", 4)
    Q, R, goal = np.array([100.0, 0.01]), np.array([1e-4]), np.array([2 * WALL, 0.0])
    problem = tracking_ocp("promise", x, u, N, DT, Q, R, START, goal)
    problem.model.p, problem.parameter_values = p, np.array(LINEAR.p)
    problem.model.f_expl_expr = ca.vertcat(x[1], _force(x[0], x[1], u, p, ca.sin))
    problem.solver_options.integrator_type = "ERK"
    problem.solver_options.sim_method_num_steps = SUBSTEPS
    limits, first = problem.constraints, np.array([0])
    limits.idxbu, limits.lbu, limits.ubu = first, np.array([-MOST_FORCE]), np.array([MOST_FORCE])
    limits.idxbx, limits.lbx, limits.ubx = first, np.array([-9.0]), np.array([WALL])
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = limits.idxbx, limits.lbx, limits.ubx
    return problem


def spec(plant: Plant, kinds: tuple[str, ...], sensor: bool, x: Any) -> zoro.TubeSpec:
    """The truth about these kinds of uncertainty. `x` is the model's symbol."""
    declared: dict[str, dict[str, Any]] = {
        "W": {"W": W},
        "Density": {"W": zoro.Density(DENSITY)},
        "Box": {"disturbance": zoro.Box(HALF_WIDTHS, G)},
        "Ellipsoid": {"disturbance": zoro.Ellipsoid(SHAPE, G)},
        "fresh": {"parameters": zoro.UncertainParameters(plant.uncertain, SIGMA)},
        "constant": {"parameters": zoro.UncertainParameters(plant.uncertain, SIGMA, constant=True)},
    }
    fields = {name: value for kind in kinds for name, value in declared[kind].items()}
    if sensor:
        y = [[1.0, 0]] if plant is LINEAR else plant.reading(x[0], ca.sin)
        fields["sensor"] = zoro.Sensor(y, [V])
    return zoro.TubeSpec(K=zoro.Riccati(), gamma=zoro.gamma_for(1 - ASKED), **fields)


def listening_noise(kind: str) -> Array:
    """The W that the manual advises where a filter would have none: a third of a step's effect."""
    effect = G * HALF_WIDTHS if kind in BOUNDED else G[:, 1:] * np.sqrt(SIGMA)
    return effect @ effect.T / 3**2


def strongest(kind: str, effect: Array) -> Array:
    """The allowed disturbance d with the largest `effect @ d`."""
    if kind == "Box":
        return np.copysign(HALF_WIDTHS, effect)
    return SHAPE @ effect / (np.sqrt(effect @ SHAPE @ effect) or 1.0)
