"""The paper's differential drive robot: x = (px, py, heading, v, omega), u = (a, alpha)."""

import functools
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.ndimage import gaussian_filter1d

import zoro

from .problem import Array, Problem, tracking_ocp, use_collocation

N, DT = 20, 0.1
CENTRES, RADII = np.array([[0.0, 1.0], [3.0, 0.68], [7.0, 1.2]]), np.array([1.0, 0.7, 0.55])
WAYPOINTS = np.array(
    [(-2, 2), (0, 0), (2, 0), (4, 0), (6, 0), (8, 2), (8, 4), (8, 6), (8, 8)], float
)
SPEED, ACCELERATION = 0.7, 0.25
W = np.diag([2e-6, 2e-6, 4e-6, 1.5e-3, 7e-3])
K = 6.0 * np.eye(2, 5, 3)
Q, R = np.ones(5), np.full(2, 0.1)


def qp_solver() -> str:
    """DAQP as in the paper where acados has it; otherwise HPIPM."""
    has_daqp = any(Path(str(zoro.build_info()["acados_dir"]), "lib").glob("libdaqp*"))
    return "FULL_CONDENSING_DAQP" if has_daqp else "FULL_CONDENSING_HPIPM"


def _smooth_path() -> Array:
    """Closely spaced points on a cubic spline through the waypoints."""
    knots = np.arange(len(WAYPOINTS), dtype=float)
    spline = ca.interpolant("path", "bspline", [knots], WAYPOINTS.ravel())
    return spline(np.linspace(0, knots[-1], 3000)[None]).full().T


def _round_the_obstacles(path: Array) -> Array:
    """Bends the path until it touches their rims."""
    for _ in range(30):
        push = np.zeros_like(path)
        for centre, radius in zip(CENTRES, RADII, strict=True):
            distance = np.linalg.norm(path - centre, axis=1, keepdims=True)
            push += (path - centre) * np.maximum(radius / distance - 1, 0)
        path = path + gaussian_filter1d(push, 100, axis=0)
    return path


@functools.cache
def reference(clear: bool = False) -> Array:
    """(samples, 7): the states and controls that follow the path from a standing start.

    The paper's path cuts through the obstacles, and a robot that has fallen behind on it comes to
    rest in front of one. With `clear` it runs along their rims.
    """
    path = _round_the_obstacles(_smooth_path()) if clear else _smooth_path()
    length = np.r_[0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1))]
    v = np.minimum(SPEED, ACCELERATION * DT * np.arange(2 * length[-1] / SPEED / DT))
    travelled = np.r_[0, np.cumsum((v[1:] + v[:-1]) / 2 * DT)]
    v, travelled = v[travelled <= length[-1]], travelled[travelled <= length[-1]]
    direction = np.gradient(path, axis=0)
    along = np.c_[path, np.unwrap(np.arctan2(direction[:, 1], direction[:, 0]))]
    px, py, heading = (np.interp(travelled, length, column) for column in along.T)
    omega = np.gradient(heading, DT)
    return np.c_[px, py, heading, v, omega, np.gradient(v, DT), np.gradient(omega, DT)]


def clearance(x: Array) -> Array:
    """Each state's distance to the nearest obstacle; negative inside one."""
    return np.min(np.linalg.norm(x[:, None, :2] - CENTRES, axis=2) - RADII, axis=1)


def problem(centres: Array = CENTRES, radii: Array = RADII) -> Problem:
    x, u, p = ca.SX.sym("x", 5), ca.SX.sym("u", 2), ca.SX.sym("p", centres.size)
    start = reference()[0, :5]
    ocp = tracking_ocp("robot", x, u, N, DT, Q, R, start, start)
    use_collocation(ocp, ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[4], u), steps=1)
    ocp.solver_options.sim_method_jac_reuse = True
    ocp.solver_options.qp_solver = qp_solver()

    distances = ca.vertcat(*(ca.norm_2(x[:2] - centre) for centre in ca.vertsplit(p, 2)))
    ocp.model.p, ocp.parameter_values = p, centres.ravel()
    ocp.model.con_h_expr = ocp.model.con_h_expr_e = distances
    limits = ocp.constraints
    limits.lh, limits.uh = limits.lh_e, limits.uh_e = radii, np.full(len(radii), 100.0)
    limits.idxbu, limits.lbu, limits.ubu = (
        np.arange(2),
        np.array([-1.0, -2.84]),
        np.array([0.3, 2.84]),
    )
    limits.idxbx, limits.lbx, limits.ubx = np.array([3, 4]), np.array([0.0, -1.0]), np.ones(2)
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = (
        np.array([3, 4]),
        np.full(2, -0.05),
        np.full(2, 0.05),
    )

    each = list(range(len(radii)))
    tighten: dict[str, list[int]] = {"ubx": [0, 1], "lbx": [1], "lh": each, "lh_e": each}
    tighten |= {"lbx_e": [], "ubx_e": []}  # the final stop leaves no room for backoffs
    spec = zoro.TubeSpec(W, P0=W, K=K, gamma=3.0, tighten=tighten)
    return Problem("robot", ocp, spec, reference()[: N + 1, :5], reference()[:N, 5:])
