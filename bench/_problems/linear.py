"""Random linear dynamics of any size."""

import casadi as ca
import numpy as np

import zoro

from .problem import Problem, tracking_ocp


def problem(nx: int) -> Problem:
    """Dense, stable, linear dynamics with feedback and a few bounds."""
    rng, nu, N = np.random.default_rng(nx), min(nx, 3), 20
    x, u, zero = ca.MX.sym("x", nx), ca.MX.sym("u", nu), np.zeros(nx)
    ocp = tracking_ocp(f"linear{nx}", x, u, N, 0.1, np.ones(nx), np.ones(nu), zero, zero)
    A, B = 0.9 * np.linalg.qr(rng.standard_normal((nx, nx)))[0], rng.standard_normal((nx, nu)) / nx
    ocp.solver_options.integrator_type = "DISCRETE"
    ocp.model.disc_dyn_expr = ca.mtimes(A, x) + ca.mtimes(B, u)
    ocp.solver_options.ext_fun_compile_flags = "-O0"  # none of the generated code is timed
    limits = ocp.constraints
    limits.idxbx, limits.lbx, limits.ubx = np.arange(nu), np.full(nu, -1e3), np.full(nu, 1e3)
    small = np.full(nx, 1e-3)
    spec = zoro.TubeSpec(small, P0=small, K=0.01 * B.T, tighten={"lbx": "all", "ubx": "all"})
    return Problem("linear", ocp, spec, np.zeros((N + 1, nx)), np.zeros((N, nu)))
