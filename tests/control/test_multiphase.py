"""Multi-phase problems whose nx and nu change along the horizon."""

import os
from types import SimpleNamespace

import casadi as ca
import equations
import numpy as np
import pytest
from cases import HAS_PHASES, bare_ocp, covariance, set_dynamics

import zoro
from zoro._acados import working_directory

pytestmark = pytest.mark.skipif(not HAS_PHASES, reason="this acados has no multi-phase problems")
NX, NU = [3, 3, 3, 3, 2, 2, 2], [2, 2, 2, 0, 1, 1]


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    first, jump, last = (
        bare_ocp(f"phase{i}", nx, nu, 1, n_p=1)
        for i, (nx, nu) in enumerate([(3, 2), (3, 0), (2, 1)])
    )
    x, u = first.model.x, first.model.u
    set_dynamics(first, ca.vertcat(x[1] * x[2], u[0] - ca.sin(x[0]), u[1] * first.model.p), "ERK")
    x = jump.model.x
    jump.model.disc_dyn_expr = ca.vertcat(x[0] + x[2] ** 2, x[1])
    x, u = last.model.x, last.model.u
    set_dynamics(last, ca.vertcat(x[1], u - last.model.p * ca.sin(2 * x[0])), "IRK")

    ocp = zoro.acados.AcadosMultiphaseOcp(N_list=[3, 1, 2])
    for i, phase in enumerate((first, jump, last)):
        limits = phase.constraints = phase.constraints if i == 0 else type(phase.constraints)()
        limits.idxbx, limits.lbx, limits.ubx = np.array([1]), np.array([-0.5]), np.array([5.0])
        ocp.set_phase(phase, i)
    ocp.solver_options = first.solver_options
    ocp.solver_options.N_horizon, ocp.solver_options.tf, ocp.solver_options.qp_tol = 6, 1.2, 1e-11
    ocp.mocp_opts.integrator_type = ["ERK", "DISCRETE", "IRK"]
    ocp.solver_options.sim_method_newton_iter = 8
    with working_directory(tmp_path_factory.mktemp("work")):
        solver = zoro.build_solver(ocp)
        assert not os.listdir()
    return solver


def per_stage():
    rng = np.random.default_rng(0)
    return {
        "W": [covariance(rng, nx) for nx in NX[1:]],
        "K": [rng.normal(size=(nu, nx)) for nu, nx in zip(NU, NX, strict=False)],
        "P0": covariance(rng, 3),
    }


@pytest.mark.parametrize("kernel", zoro.kernels())
def test_matrices_come_one_per_stage(stock, kernel):
    inputs = per_stage()
    solver = zoro.ZoroSolver(
        stock, zoro.TubeSpec(**inputs, gamma=2, tighten={"lbx": [0]}), kernel=kernel
    )
    x = solver.solve([2, 0, 0.5], max_iter=2).x
    inputs["W"] = [2 * W for W in inputs["W"]]
    solver.step([2, 0, 0.5], W=inputs["W"])
    lin = SimpleNamespace(
        **{name: [stock.get_from_qp_in(k, name) for k in range(6)] for name in "AB"}
    )
    P = equations.propagate(lin, G=[np.eye(nx) for nx in NX[1:]], **inputs)
    for k in range(7):
        np.testing.assert_allclose(solver.tube.P[k], P[k], atol=1e-13)
    for k in range(1, 6):
        assert stock.get_from_qp_in(k, "lbx").item() + x[k][1] == pytest.approx(
            -0.5 + 2 * np.sqrt(P[k][1, 1])
        )
    with pytest.raises(ValueError, match=r"W at stage 3.*one per stage"):
        solver.step(None, W=np.eye(3))


def test_the_other_features_work_across_phases(stock):
    gains = zoro.Riccati(
        [np.eye(nx) for nx in NX[:-1]], [np.eye(nu) for nu in NU], barrier=1, tau=1e-3
    )
    parameters = zoro.UncertainParameters(0, 1e-2, constant=True)
    spec = zoro.TubeSpec(
        **per_stage() | {"K": gains}, parameters=parameters, tighten={"lbx": "all"}
    )
    solver = zoro.ZoroSolver(stock, spec)
    plain = solver.solve([2, 0, 0.5], tol=1e-8)
    report = zoro.validate(solver, samples=20_000)
    for sampled, P in zip(report.covariance, report.P, strict=True):
        np.testing.assert_allclose(sampled, P, atol=0.1 * np.abs(P).max())
    fixed = spec.replace(K=solver.tube.K)
    corrected = zoro.ZoroSolver(stock, fixed, correction="adjoint").solve([2, 0, 0.5], tol=1e-8)
    assert plain.converged and corrected.converged and corrected.cost < plain.cost - 1e-10
    with pytest.raises(zoro.UnsupportedError, match="multi-phase"):
        zoro.embed(zoro.acados.AcadosMultiphaseOcp(N_list=[1, 1]), spec)
