"""The paper's hanging chain: x = (the positions but the fixed one, the free masses' velocities)."""

from typing import Any

import casadi as ca
import numpy as np

import zoro

from .problem import Array, Problem, rk4, tracking_ocp, use_collocation

DT, STEPS = 0.2, 2
MASS, STIFFNESS, LENGTH, GRAVITY = 0.033, 1.0, 0.033, 9.81
WALL, FAR = -0.05, 10.0
SLACK_L2, SLACK_L1 = 1e3, 1.0


def _dynamics(x: Any, u: Any, free: int) -> Any:
    positions = [ca.DM.zeros(3), *ca.vertsplit(x[: 3 * (free + 1)], 3)]
    links = [positions[i + 1] - positions[i] for i in range(free + 1)]
    pulls = [STIFFNESS / MASS * (1 - LENGTH / ca.norm_2(link)) * link for link in links]
    accelerations = [pulls[i + 1] - pulls[i] - ca.DM([0, 0, GRAVITY]) for i in range(free)]
    return ca.vertcat(x[3 * (free + 1) :], u, *accelerations)


def _rest_state(free: int) -> Array:
    end, hanging = np.array([6 * LENGTH * (free + 1), 0, 0]), ca.SX.sym("hanging", 3 * free)
    state = ca.vertcat(hanging, end, np.zeros(3 * free))
    balance = ca.Function(
        "balance", [hanging], [_dynamics(state, ca.DM.zeros(3), free)[-3 * free :]]
    )
    line = np.linspace(0, 1, free + 2)[1:-1, None] * end
    found = ca.rootfinder("rest", "newton", balance)(line.ravel())
    return np.r_[found.full().ravel(), end, np.zeros(3 * free)]


def plant(ocp: Any) -> Any:
    return rk4(ocp.model, DT, steps=10)


def soften(ocp: Any, count: int) -> None:
    ocp.cost.Zl = ocp.cost.Zu = np.full(count, SLACK_L2)
    ocp.cost.zl = ocp.cost.zu = np.full(count, SLACK_L1)


def problem(masses: int, N: int = 40) -> Problem:
    """The first OCP of the closed loop, after the chain has been shaken."""
    free, nx = masses - 2, 6 * masses - 9
    x, u, rest = ca.SX.sym("x", nx), ca.SX.sym("u", 3), _rest_state(free)
    Q = np.full(nx, 2.0)
    Q[3 * free : 3 * free + 3] *= free + 1
    ocp = tracking_ocp(f"chain{masses}", x, u, N, DT, Q, np.full(3, 0.02), rest, rest)
    use_collocation(ocp, _dynamics(x, u, free), STEPS)

    limits, count = ocp.constraints, free + 1
    limits.idxbu, limits.lbu, limits.ubu = np.arange(3), -np.ones(3), np.ones(3)
    limits.idxbx, limits.idxsbx = 3 * np.arange(count) + 1, np.arange(count)
    limits.lbx, limits.ubx = np.full(count, WALL), np.full(count, FAR)
    soften(ocp, count)

    shaken, step = rest, plant(ocp)
    for _ in range(5):
        shaken = step(shaken, [-1.0, 1.0, 1.0]).full().ravel()
    spec = zoro.TubeSpec(
        2e-3 * np.eye(3 * free),
        P0=1e-3 * np.eye(nx),
        G=np.eye(nx)[:, -3 * free :],
        tighten={"lbx": range(count)},
    )
    return Problem(
        f"chain, {masses} masses", ocp, spec, np.vstack([shaken, *[rest] * N]), np.zeros((N, 3))
    )


def disturbance(rng: np.random.Generator, nx: int) -> Array:
    """0.2 times a sample from the ellipsoid of 1e-2 I, on the velocities."""
    size = (nx - 3) // 2
    direction = rng.standard_normal(size)
    radius = 0.2 * 0.1 * rng.random() ** (1 / size)
    return np.r_[np.zeros(nx - size), radius * direction / np.linalg.norm(direction)]


def wall_distance(x: Array) -> float:
    """The least distance of any mass to the wall, over rows of states."""
    return float(np.min(x[:, 1 : (x.shape[1] + 3) // 2 : 3]) - WALL)
