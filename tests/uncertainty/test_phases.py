"""A sensor, a disturbance and curvature where nx and nu change along the horizon."""

import casadi as ca
import joint
import numpy as np
import pytest
from cases import HAS_PHASES, bare_ocp, covariance, set_dynamics

import zoro

pytestmark = pytest.mark.skipif(not HAS_PHASES, reason="this acados has no multi-phase problems")
NX = [3, 3, 3, 2, 2, 2]


def phases():
    """Two steps with three states, a jump without controls, and two steps with two."""
    made = [bare_ocp(f"part{i}", nx, nu, 1) for i, (nx, nu) in enumerate([(3, 2), (3, 0), (2, 1)])]
    steps = [
        lambda x, u: x + 0.1 * ca.vertcat(x[1] * x[2], u[0] - ca.sin(x[0]), u[1]),
        lambda x, u: ca.vertcat(x[0] + x[2] ** 2, x[1]),
        lambda x, u: x + 0.1 * ca.vertcat(x[1], u - ca.sin(2 * x[0])),
    ]
    ocp = zoro.acados.AcadosMultiphaseOcp(N_list=[2, 1, 2])
    for i, (phase, step) in enumerate(zip(made, steps, strict=True)):
        phase.model.disc_dyn_expr = step(phase.model.x, phase.model.u)
        limits = phase.constraints = phase.constraints if i == 0 else type(phase.constraints)()
        limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-5.0]), np.array([5.0])
        ocp.set_phase(phase, i)
    ocp.solver_options = made[0].solver_options
    ocp.solver_options.N_horizon, ocp.solver_options.tf = 5, 0.5
    ocp.mocp_opts.integrator_type = ["DISCRETE"] * 3
    return ocp, [made[i].model for i in (0, 0, 1, 2, 2)]


@pytest.mark.parametrize("kernel", zoro.kernels())
def test_each_stage_has_matrices_of_its_own_size(kernel):
    (ocp, models), rng = phases(), np.random.default_rng(0)
    W, P0 = [covariance(rng, nx, 1e-2) for nx in NX[1:]], covariance(rng, 3, 1e-2)
    C, G = [rng.normal(size=(1, nx)) for nx in NX[1:]], [rng.normal(size=(nx, 2)) for nx in NX[1:]]
    box, sensor = zoro.Box([0.01, 0.02], G), zoro.Sensor(C, 1e-3)
    spec = zoro.TubeSpec(W, P0=P0, K=zoro.Riccati(), disturbance=box, sensor=sensor, order=2)
    solver = zoro.ZoroSolver(ocp, spec, kernel=kernel)
    plan, tube = solver.solve([0.5, -0.3, 0.4], tol=1e-9), solver.tube

    Z, error, drift, responses = np.pad(P0, (0, 3)), P0, np.zeros(3), []
    linear, terms = Z, joint.Terms(6)
    for k, (model, K) in enumerate(zip(models, tube.K, strict=True)):
        z, f, eye = ca.vertcat(model.x, model.u), model.disc_dyn_expr, np.eye(NX[k + 1])
        outputs = [ca.jacobian(f, z), *(ca.hessian(entry, z)[0] for entry in ca.vertsplit(f))]
        J, *H = (v.full() for v in ca.Function("d", [z], outputs)(np.r_[plan.x[k], plan.u[k]]))
        A, BK = J[:, : NX[k]], J[:, NX[k] :] @ K
        to_z = np.block([[np.eye(NX[k]), np.zeros((NX[k],) * 2)], [0 * K, -K]])
        believed = np.c_[0 * to_z[:, : NX[k]], np.r_[np.eye(NX[k]), -K]]
        true, predicted = to_z.T @ H @ to_z, believed.T @ H @ believed
        drift = (A - BK) @ drift + np.trace(true @ Z, axis1=1, axis2=2) / 2
        Q = W[k] + joint.covariance_of_forms(true, true, Z)
        M = A @ error @ A.T + Q
        L = M @ C[k].T / (C[k] @ M @ C[k].T + 1e-3)
        LC = L @ C[k]
        loop, enters = np.block([[A, -BK], [LC @ A, A - BK - LC @ A]]), np.r_[eye, LC]
        forms = np.tensordot(enters, true, 1) + np.tensordot(np.r_[0 * LC, eye - LC], predicted, 1)
        terms.advance(loop, forms, Z, loop)
        measured = np.pad(1e-3 * L @ L.T, (len(L), 0))
        Z = loop @ Z @ loop.T + enters @ Q @ enters.T + measured
        linear = loop @ linear @ loop.T + enters @ W[k] @ enters.T + measured
        P = (linear + terms.covariance)[: len(L), : len(L)]
        error, responses = M - LC @ M, [*(loop @ r for r in responses), enters @ G[k]]

        np.testing.assert_allclose(tube.P[k + 1], P, rtol=0, atol=1e-9)
        np.testing.assert_allclose(tube.drift[k + 1], drift, rtol=0, atol=1e-9)
        worst = sum(np.abs(response[0]) @ box.half_widths for response in responses)
        if k < 4:
            assert tube.backoff(k + 1, "ubx") == pytest.approx(drift[0] + np.sqrt(P[0, 0]) + worst)


def test_a_failure_leaves_nothing_for_a_first_step_that_drops_states():
    jump, rest = bare_ocp("drop", 4, 0, 1), bare_ocp("rest", 2, 1, 1)
    x = jump.model.x
    jump.model.disc_dyn_expr = ca.vertcat(x[0] + x[2] * x[3], x[1] + x[3] ** 2)
    x, u = rest.model.x, rest.model.u
    set_dynamics(rest, (x + u) * ca.sqrt(1 + x[1]), "ERK")
    rest.constraints = type(rest.constraints)()
    ocp = zoro.acados.AcadosMultiphaseOcp(N_list=[1, 2])
    ocp.set_phase(jump, 0)
    ocp.set_phase(rest, 1)
    ocp.solver_options = jump.solver_options
    ocp.solver_options.N_horizon, ocp.solver_options.tf = 3, 0.3
    ocp.mocp_opts.integrator_type = ["DISCRETE", "ERK"]
    spec = zoro.TubeSpec([np.zeros((2, 2))] * 3, P0=1e-2 * np.eye(4), order=2, tighten={})
    solver = zoro.ZoroSolver(ocp, spec)
    solver.set(2, "x", np.array([0.0, -2.0]))
    with pytest.raises(zoro.ZoroError):
        solver.step(np.zeros(4))
    solver.set(2, "x", np.zeros(2))
    solver.step(np.zeros(4))
    np.testing.assert_allclose(solver.tube.P[1], np.diag([0.0101, 0.0102]), rtol=0, atol=1e-15)
