"""Bounded parameters where nx and nu change along the horizon."""

import casadi as ca
import numpy as np
import pytest
from cases import HAS_PHASES, bare_ocp

import zoro

pytestmark = [
    pytest.mark.sanitized,
    pytest.mark.skipif(not HAS_PHASES, reason="this acados has no multi-phase problems"),
]
# The parameter is at another place in each phase's p. The second phase is a jump without controls.
SIZES, PLACES = [(2, 1), (2, 0), (3, 2)], [0, 1, 0]
STEPS = [
    lambda x, u, a: x + 0.1 * ca.vertcat(a * x[1], u[0] - ca.sin(x[0])),
    lambda x, u, a: ca.vertcat(x[0] + a**2 * x[1], x[1], x[0] * x[1]),
    lambda x, u, a: x + 0.1 * ca.vertcat(x[1] + x[2] / a, u[0] - x[0] ** 2, u[1]),
]


def phases():
    ocp = zoro.acados.AcadosMultiphaseOcp(N_list=[2, 1, 3])
    made = [bare_ocp(f"ranged{i}", nx, nu, 1) for i, (nx, nu) in enumerate(SIZES)]
    for i, (phase, step, place) in enumerate(zip(made, STEPS, PLACES, strict=True)):
        model, a = phase.model, ca.SX.sym("a")
        model.p, phase.parameter_values = ca.vertcat(ca.SX.sym("b", place), a), np.ones(place + 1)
        model.disc_dyn_expr = step(model.x, model.u, a)
        limits = phase.constraints = phase.constraints if i == 0 else type(phase.constraints)()
        limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-5.0]), np.array([5.0])
        ocp.set_phase(phase, i)
    ocp.solver_options = made[0].solver_options
    ocp.solver_options.N_horizon, ocp.solver_options.tf = 6, 0.6
    ocp.mocp_opts.integrator_type = ["DISCRETE"] * 3
    return ocp


def test_the_corners_pass_through_each_phase():
    spec = zoro.TubeSpec(K=zoro.Riccati(), parameters=zoro.BoundedParameters("a", 0.4))
    solver = zoro.ZoroSolver(phases(), spec)
    plan = solver.solve([0.5, -0.3], tol=1e-9)
    states = [plan.x[0]] * 2
    for k, (phase, K) in enumerate(zip([0, 0, 1, 2, 2], solver.tube.K, strict=False)):
        states = [
            STEPS[phase](x, plan.u[k] - K @ (x - plan.x[k]), a).full().ravel()
            for x, a in zip(states, (0.6, 1.4), strict=True)
        ]
        moves = [0.0] + [x[0] - plan.x[k + 1][0] for x in states]
        assert solver.tube.backoff(k + 1, "ubx")[0] == pytest.approx(max(moves), abs=1e-7)
        assert solver.tube.backoff(k + 1, "lbx")[0] == pytest.approx(-min(moves), abs=1e-7)
