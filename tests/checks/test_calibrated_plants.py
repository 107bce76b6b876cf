"""Problems on which the linear tube fails, and which `calibrate` must mend."""

import casadi as ca
import numpy as np

import zoro
from zoro.acados import AcadosOcp

START, UA = np.array([900.0, 322, 298]), 833.0


def reactor_rates(x, u, ua, exp):
    r = 1.2e9 * exp(-8750 / x[1]) * x[0]
    heat = (350 - x[1]) / 60 + 0.209 * r + ua / 23900 * (x[2] - x[1])
    return [(1000 - x[0]) / 60 - r, heat, u]


def reactor_ocp():
    """An exothermic tank, which is drawn past 335 K. Its heat transfer is the parameter."""
    ocp, x, u, ua = AcadosOcp(), ca.SX.sym("x", 3), ca.SX.sym("u"), ca.SX.sym("UA")
    model, limits = ocp.model, ocp.constraints
    model.name, model.x, model.u, model.p = "reactor", x, u, ua
    model.f_expl_expr, ocp.parameter_values = ca.vertcat(*reactor_rates(x, u, ua, ca.exp)), [UA]
    ocp.solver_options.N_horizon, ocp.solver_options.tf = 30, 180.0
    ocp.cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(x[1], u)
    ocp.cost.W, ocp.cost.yref, limits.x0 = np.diag([1, 200]), [336.0, 0], START
    limits.idxbx, limits.lbx, limits.ubx = [1], [-np.inf], [335.0]
    return ocp


def too_hot(solver, share, samples=40_000):
    """The highest rate of any stage."""
    plan, K = solver.solve(START), solver.tube.K
    ua = UA * (1 + share * np.random.default_rng(1).standard_normal(samples))
    x, rates = np.tile(START[:, None], samples), []
    with np.errstate(all="ignore"):
        for k in range(29):
            u = plan.u[k, 0] - K[k, 0] @ (x - plan.x[k, :, None])
            slopes = [np.array(reactor_rates(x, u, ua, np.exp))]
            for dt in (3, 3, 6):
                slopes.append(np.array(reactor_rates(x + dt * slopes[-1], u, ua, np.exp)))
            x = x + slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]
            rates.append(np.mean(~(x[1] <= 335)))
    return max(rates)


def test_a_reactor_that_can_run_away():
    share = 0.1
    ua = zoro.UncertainParameters("UA", (share * UA) ** 2, constant=True)
    K = zoro.Riccati([0, 10, 1e-3], [20])
    solver = zoro.ZoroSolver(reactor_ocp(), zoro.TubeSpec(K=K, probability=0.99, parameters=ua))
    solver.initialize(START)
    assert too_hot(solver, share) > 0.013
    zoro.Tube(solver, zoro.calibrate(solver))
    assert 0.01 / 3 < too_hot(solver, share) < 0.01


HALF, TURN = (
    np.array([0.001, 0.01]),
    np.array([[np.cos(0.8), np.sin(0.8)], [-np.sin(0.8), np.cos(0.8)]]),
)


def swing_ocp():
    """An oscillator whose swing lifts a height, which is drawn past a ceiling of 1."""
    ocp, x, u = AcadosOcp(), ca.SX.sym("x", 3), ca.SX.sym("u")
    model, options, limits = ocp.model, ocp.solver_options, ocp.constraints
    model.name, model.x, model.u = "swing", x, u
    model.disc_dyn_expr = ca.vertcat(0.9 * x[0] + u + 0.5 * x[1] ** 2, TURN @ x[1:])
    options.integrator_type, options.N_horizon, options.tf = "DISCRETE", 40, 40.0
    ocp.cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(x[0], u)
    ocp.cost.W, ocp.cost.yref = np.diag([1, 0.01]), np.array([1.5, 0])
    limits.idxbx, limits.lbx, limits.ubx, limits.x0 = [0], [-9.0], [1.0], np.zeros(3)
    return ocp


def highest(solver):
    """At each stage, under square waves of many phases near the swing's frequency."""
    rng, u = np.random.default_rng(0), solver.solve(np.zeros(3)).u[:, 0]
    phase, frequency = rng.uniform(0, 2 * np.pi, 5000), rng.uniform(0.75, 0.85, 5000)
    height, swing, tops = np.zeros(5000), np.zeros((2, 5000)), []
    for k in range(39):
        height, swing = 0.9 * height + u[k] + 0.5 * swing[0] ** 2 + HALF[0], TURN @ swing
        swing[1] += HALF[1] * np.sign(np.sin(frequency * k + phase))
        tops.append(height.max())
    return np.array(tops)


def test_a_swing_that_the_linearisation_cannot_see(tmp_path, monkeypatch):
    spec = zoro.TubeSpec(disturbance=zoro.Box(HALF, [[1, 0], [0, 0], [0, 1]]))
    solver = zoro.ZoroSolver(swing_ocp(), spec)
    assert highest(solver).max() > 1.09
    zoro.Tube(solver, spec := zoro.calibrate(solver))
    tops = highest(solver)
    assert tops.min() > 0.99 and tops.max() <= 1
    monkeypatch.chdir(tmp_path)
    zoro.embed(swing_ocp(), spec)
    source = next(tmp_path.rglob("zoro_update.c")).read_text()
    assert repr(spec.extra_backoff["ubx"][39]) in source
