"""A quadrotor in a winding tunnel: a large MX model that differentiates splines four times.

x = (q, dq/dt, the attitude's quaternion, body rates, four thrusts), and u changes the thrusts.
q is the progress along the tunnel's centre line and the two offsets from it, in its Frenet frame.
"""

from typing import Any

import casadi as ca
import numpy as np

import zoro

from .problem import Problem, tracking_ocp

N, DT, SPEED, RADIUS = 30, 0.04, 1.0, 0.3
MASS, GRAVITY, ARM, TWIST, DRAG = 0.8, 9.81, 0.12, 0.02, 0.1
INERTIA, HOVER = np.array([4e-3, 4e-3, 7e-3]), MASS * GRAVITY / 4


def _frame() -> Any:
    """From the progress to [centre, normal, binormal], and to its first two derivatives.

    The centre line is a ring that bulges and climbs, known only by 400 surveyed points.
    """
    marks, s = np.linspace(-2.0, 30.0, 400), ca.MX.sym("s")
    reach = 4.0 + 0.3 * np.sin(0.6 * marks)
    points = np.c_[reach * np.cos(marks / 4), reach * np.sin(marks / 4), 0.5 * np.sin(0.4 * marks)]
    centre = ca.interpolant("centre", "bspline", [marks], points.ravel(), {"degree": [5]})(s)
    along = ca.jacobian(centre, s)
    binormal = ca.cross(along, ca.jacobian(along, s))
    normal = ca.cross(binormal, along)
    frame = ca.vertcat(centre, normal / ca.norm_2(normal), binormal / ca.norm_2(binormal))
    slope = ca.jacobian(frame, s)
    outputs = [ca.reshape(value, 3, 3) for value in (frame, slope, ca.jacobian(slope, s))]
    return ca.Function("frame", [s], outputs, {"cse": True})


def _dynamics(frames: list[Any], q: Any, rate: Any, body: Any, u: Any) -> Any:
    w, axis, spin, thrusts = body[0], body[1:4], body[4:7], body[7:]
    (frame, slope, bend), offsets = frames, ca.vertcat(1, q[1:])
    J = ca.horzcat(ca.mtimes(slope, offsets), frame[:, 1:])
    velocity = ca.mtimes(J, rate)
    swerve = rate[0] * (rate[0] * ca.mtimes(bend, offsets) + 2 * ca.mtimes(slope[:, 1:], rate[1:]))

    up = ca.DM([0, 0, 1])
    lift = ca.sum1(thrusts) * (up + 2 * ca.cross(axis, ca.cross(axis, up) + w * up))
    wanted = (lift - DRAG * velocity) / MASS - GRAVITY * up - swerve
    # J is inverted by cross products, since generated code has no general linear solver.
    duals = [ca.cross(J[:, (i + 1) % 3], J[:, (i + 2) % 3]) for i in range(3)]
    acceleration = ca.mtimes(ca.horzcat(*duals).T, wanted) / ca.dot(duals[0], J[:, 0])

    levers = np.array([[0, ARM, 0, -ARM], [-ARM, 0, ARM, 0], [TWIST, -TWIST, TWIST, -TWIST]])
    torque = ca.mtimes(levers, thrusts) - ca.cross(spin, INERTIA * spin)
    turning = ca.vertcat(-ca.dot(axis, spin), w * spin + ca.cross(axis, spin)) / 2
    return ca.vertcat(rate, acceleration, turning, torque / INERTIA, u)


def problem() -> Problem:
    q, rate, body, u = (ca.MX.sym(*s) for s in (("q", 3), ("rate", 3), ("body", 11), ("u", 4)))
    guess = np.tile(np.r_[0, 0, 0, SPEED, 0, 0, 1, np.zeros(6), np.full(4, HOVER)], (N + 1, 1))
    guess[:, 0] = SPEED * DT * np.arange(N + 1)
    Q = np.r_[0.0, 10.0, 10.0, np.ones(7), np.full(7, 0.1)]
    x = ca.vertcat(q, rate, body)
    ocp = tracking_ocp("tunnel", x, u, N, DT, Q, np.full(4, 0.01), guess[0], guess[0])
    frames = _frame()(q[0])
    ocp.model.f_expl_expr = _dynamics(frames, q, rate, body, u)
    ocp.solver_options.integrator_type = "ERK"

    # The cross-section is a disc, and there is a floor.
    ocp.model.con_h_expr = ca.vertcat(
        ca.sumsqr(q[1:]), ca.mtimes(frames[0][2, :], ca.vertcat(1, q[1:]))
    )
    limits = ocp.constraints
    limits.lh, limits.uh = np.array([-1.0, -0.6]), np.array([RADIUS**2, 100.0])
    limits.idxbx, limits.lbx, limits.ubx = np.arange(13, 17), np.zeros(4), np.full(4, 3 * HOVER)

    gusts = np.r_[np.zeros(3), np.full(3, 1e-5), np.zeros(11)]
    spec = zoro.TubeSpec(gusts, gamma=2.0, tighten={"uh": [0], "lh": [1]})
    return Problem("tunnel", ocp, spec, guess, np.zeros((N, 4)))
