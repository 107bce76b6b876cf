"""Obstacles whose positions are uncertain parameters: twins with more states, and closed loops."""

import functools

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.patches import Ellipse
from scipy.stats import binomtest
from small import DT, point

import zoro
import zoro.plot
from zoro.acados import AcadosOcp

STAGES = np.arange(21)


@functools.cache
def robot_and_person(as_states):
    """The example of Riccati-ZORO (arXiv 2511.10473), with soft bounds."""
    ocp, x, u = AcadosOcp(), ca.SX.sym("x", 5), ca.SX.sym("u", 2)
    model, limits, cost, person = ocp.model, ocp.constraints, ocp.cost, ca.SX.sym("person", 2)
    f = ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[4], u)
    model.name, model.x, model.u, model.f_expl_expr = "robot", x, u, f
    if as_states:
        model.x, model.f_expl_expr = ca.vertcat(x, person), ca.vertcat(f, -1, 0)
    else:
        model.p, ocp.parameter_values = person, np.zeros(2)
    ocp.solver_options.N_horizon, ocp.solver_options.tf = 20, 2.0
    limits.x0 = np.zeros(model.x.numel())
    cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
    model.cost_y_expr, model.cost_y_expr_e = ca.vertcat(x[[0, 1, 3]], u), x[[0, 1, 3]]
    cost.W, cost.W_e = np.diag([1e3, 1e3, 40, 40, 40]), np.diag([100.0, 100, 4])
    cost.yref, cost.yref_e = np.zeros(5), np.zeros(3)
    limits.idxbx = limits.idxbx_e = np.array([1, 3, 4])
    limits.lbx = limits.lbx_e = np.array([-1.15, 0, -1])
    limits.ubx = limits.ubx_e = np.array([1.15, 2, 1])
    model.con_h_expr = model.con_h_expr_e = ca.norm_2(x[:2] - person)
    limits.lh = limits.lh_e = np.array([0.3])
    limits.uh = limits.uh_e = np.array([np.inf])
    limits.idxsbx = limits.idxsbx_e = np.arange(3)
    limits.idxsh = limits.idxsh_e = np.array([0])
    cost.zl = cost.zu = np.full(4, 1e5)
    cost.zl_e = cost.zu_e = np.full(4, 1e4)
    cost.Zl = cost.Zu = cost.Zl_e = cost.Zu_e = np.zeros(4)
    return zoro.build_solver(ocp)


def passing(spec, as_states=False):
    """A solver at the nominal plan."""
    reference = np.outer(np.ones(21), [0, 0, 1.8, 0, 0])
    reference[:, 0] = -2.5 + 0.18 * STAGES
    guess = np.c_[reference[:, 0], np.zeros((21, 2)), reference[:, 2:4]]
    person = np.c_[2.5 - 0.1 * STAGES, np.full(21, 0.2)]
    guess, p = (np.c_[guess, person], None) if as_states else (guess, person)
    solver = zoro.ZoroSolver(robot_and_person(as_states), spec)
    solver.initialize(guess)
    solver.solve(guess[0], yref=reference[:-1], yref_e=reference[-1, :3], p=p, gamma=0.0)
    return solver


WALKING = zoro.UncertainParameters("person", 0.16**2 * STAGES[:, None, None] * np.eye(2))


def test_the_robot_passes_the_person_at_the_published_cost():
    solver = passing(zoro.TubeSpec(parameters=WALKING))
    assert solver.solve(solver.x[0], gamma=1.0).cost == pytest.approx(205.2911, abs=1e-4)
    backoffs = [solver.tube.backoff(k, "lh").item() for k in STAGES[1:]]
    np.testing.assert_allclose(backoffs, 0.16 * np.sqrt(STAGES[1:]))

    ax = zoro.plot.ellipses(solver)
    drawn = {(*np.round(e.center, 9), round(e.width, 9)) for e in ax.patches if type(e) is Ellipse}
    plt.close(ax.figure)
    assert {(round(2.5 - 0.1 * k, 9), 0.2, round(0.32 * k**0.5, 9)) for k in range(21)} <= drawn


@pytest.mark.parametrize(("constant", "order"), [(False, 1), (False, 2), (True, 1), (True, 2)])
def test_the_twin_with_more_states_has_the_same_backoffs(constant, order):
    """The robot has noise and feedback of its own, and the twin's feedback skips the person."""
    W, K, spread = [1e-4] * 5, 6 * np.eye(2, 5, 3), np.array([[0.02, 0.01], [0.01, 0.03]])
    Sigma = spread if constant else STAGES[:, None, None] * spread / 20
    person = zoro.UncertainParameters("person", Sigma, constant=constant)
    own = zoro.TubeSpec(W, K=K, parameters=person, order=order)
    more = np.pad(spread, (5, 0))
    twin = zoro.TubeSpec(
        np.diag([*W, 0, 0]) + more / 20 * (not constant),
        P0=more * constant,
        K=np.pad(K, ((0, 0), (0, 2))),
        order=order,
    )
    found = []
    for solver in (passing(own), passing(twin, as_states=True)):
        solver.prepare(gamma=1.0)
        tube = zoro.propagate_and_tighten(solver)
        found.append([tube.backoff(k, "lh").item() for k in STAGES[1:]])
    np.testing.assert_allclose(*found, rtol=1e-5, atol=1e-8)
    assert max(found[0]) > 0.1


@pytest.fixture(scope="module")
def wall():
    """A point that is drawn into a disc, and so stays on its tightened bound."""
    ocp = point()
    ocp.solver_options.N_horizon = 10  # which takes h off stage 0 on an old acados
    ocp.constraints.lbu, ocp.constraints.ubu = np.full(2, -50.0), np.full(2, 50.0)
    ocp.constraints.x0, ocp.cost.yref = np.array([-0.6, 0]), np.zeros(4)
    ocp.cost.yref_e, ocp.cost.W[2:, 2:] = np.zeros(2), 1e-4 * np.eye(2)
    return zoro.build_solver(ocp)


def test_a_closed_loop_breaks_the_bound_as_often_as_asked(wall):
    """The obstacle strays by a random walk. The forecast is its last position."""
    Sigma = np.arange(11)[:, None, None] * 0.01**2 * np.eye(2)
    spec = zoro.TubeSpec(
        [1e-4, 1e-4], parameters=zoro.UncertainParameters("p", [0, 0]), probability=0.9, K=np.eye(2)
    )
    solver, rng, broken = zoro.ZoroSolver(wall, spec), np.random.default_rng(0), 0
    x, centre = np.array([-0.6, 0.0]), np.zeros(2)
    solver.initialize(x)
    for _ in range(1500):
        goal = {"yref": [*centre, 0, 0], "yref_e": centre, "p": centre, "Sigma": Sigma}
        u = [solver.step(x, **goal) for _ in range(3)][-1]
        x, centre = rng.normal(x + DT * u, 0.01), rng.normal(centre, 0.01)
        broken += np.linalg.norm(x - centre) < 0.5
    assert binomtest(int(broken), 1500, 0.1).pvalue > 0.01

    # simulate has no such walk, and so must draw the forecast's error itself.
    solver.initialize(x)
    run = zoro.simulate(solver, x, 400, iterations=3)
    assert binomtest(len(run.broken["lh[0]"]), 400, 0.1).pvalue > 0.01


def test_a_study_draws_the_forecast_beside_a_bounded_parameter(wall):
    """The point rests to the left of the disc, so only the disc's first coordinate matters."""
    Sigma = np.arange(11)[:, None, None] * 0.01**2
    groups = [zoro.UncertainParameters(0, Sigma), zoro.BoundedParameters(1, 1e-4)]
    solver = zoro.ZoroSolver(wall, zoro.TubeSpec(parameters=groups, probability=0.8), shift=True)
    solver.initialize([-0.6, 0.0])
    solver.step([-0.6, 0.0], yref=np.zeros(4), yref_e=np.zeros(2), p=np.zeros(2))
    found = zoro.study(solver, [-0.51, 0.0], 60, 3, iterations=2)
    assert binomtest(sum(len(run.broken["lh[0]"]) for run in found.runs), 180, 0.2).pvalue > 0.01


def test_a_backoff_is_not_called_needless_if_a_parameter_can_pass_the_bound(wall):
    """The distance turns back along x[0], which has the noise, but the disc can come closer."""
    person = zoro.UncertainParameters(1, 0.01**2)
    solver = zoro.ZoroSolver(wall, zoro.TubeSpec([1e-6, 0], parameters=person, gamma=6.0))
    solver.initialize(x := np.array([0.2, 0.52]))
    solver.solve(x, yref=[*x / 2, 0, 0], yref_e=x / 2, p=np.zeros(2))
    assert "turns back" not in str(zoro.validate(solver, samples=500))
