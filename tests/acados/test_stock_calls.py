"""Calls on acados's own objects give the same on every release."""

import casadi as ca
import numpy as np
import pytest
from cases import case, random_inputs
from small import plan_of
from test_dialect import DT, N, cart, optimal_controls, rk4, speed_limit
from test_fresh_solver import NO_BOUND, untouched

import zoro
from zoro import acados

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
NODES = np.array([0, 0.02, 0.05, 0.15, 0.4, 0.8, N * DT])


def limited_cart():
    ocp = cart(speed_limit.__name__)
    speed_limit(ocp)
    return ocp


@pytest.mark.parametrize("field", ["shooting_nodes", "time_steps"])
def test_make_consistent_keeps_the_time_grid(field):
    ocp = limited_cart()
    setattr(ocp.solver_options, field, NODES if field == "shooting_nodes" else np.diff(NODES))
    for _ in range(2):
        ocp.make_consistent()
        np.testing.assert_allclose(ocp.solver_options.shooting_nodes, NODES)
        np.testing.assert_allclose(ocp.solver_options.time_steps, np.diff(NODES))
    np.testing.assert_allclose(acados.AcadosSim.from_ocp(ocp).solver_options.T, NODES[1])


def test_new_time_steps_may_be_any_array_but_must_be_positive():
    ocp = limited_cart()
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(np.zeros(2), tighten={}))
    for steps in (np.ones(N, int), np.linspace(0.1, 0.3, 2 * N)[::2], [0.15] * N):
        solver.acados.set_new_time_steps(steps)
        ocp.solver_options.time_steps = np.array(steps, float)
        np.testing.assert_allclose(solver.solve(None).u, optimal_controls(ocp, 1.0), atol=1e-5)
        np.testing.assert_allclose(solver.acados.ocp.solver_options.time_steps, steps)
    for steps in ([], [0.0] * N, [np.nan] * N):
        with pytest.raises(ValueError, match="new_time_steps"):
            solver.acados.set_new_time_steps(steps)


@pytest.mark.sanitized
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"integrator": "ERK", "cost": "NONLINEAR_LS"},
        {"soft": True, "cost": "CONVEX_OVER_NONLINEAR"},
        {"integrator": "IRK", "nx": 3, "cost": "EXTERNAL"},
    ],
)
def test_new_condensing_keeps_every_kind_of_cost(options):
    c = case(**options)
    plans = []
    for blocks in (c.N, 2, c.N):
        c.solver.update_qp_solver_cond_N(blocks)
        c.prepare().feedback()
        plans.append(plan_of(c.solver))
    np.testing.assert_allclose(plans[1:], [plans[0]] * 2, atol=1e-6)


def test_condensing_that_would_end_the_process_is_refused():
    with pytest.raises(ValueError, match="qp_solver_cond_N"):
        case().solver.update_qp_solver_cond_N(0)
    with pytest.raises(zoro.UnsupportedError, match="PARTIAL_CONDENSING_HPIPM"):
        case(soft=True, qp_solver="FULL_CONDENSING_HPIPM").solver.update_qp_solver_cond_N(2)


@pytest.mark.sanitized
def test_reset_zeros_many_multipliers():
    ocp, rows = cart("_many__rows_"), 60  # also a name that CasADi itself refuses
    ocp.constraints.C_e, ocp.constraints.lg_e = np.ones((rows, 2)), np.full(rows, -9.0)
    ocp.constraints.ug_e = np.linspace(1, 2, rows)
    solver = zoro.build_solver(ocp)
    for _ in range(5):
        assert solver.solve() == 0 and solver.get(N, "lam").any()
        solver.reset()
        assert not solver.get_flat("lam").any()


@pytest.mark.parametrize("none", NO_BOUND)
@pytest.mark.parametrize("since", ["before the tube", "before prepare", "after prepare"])
@pytest.mark.parametrize("kind", ["bx", "h"])
def test_a_bound_that_replaces_none_after_prepare_is_exact(kind, since, none):
    stock = untouched("installed")
    stock.solve_for_x0(np.array([0.1234567, 0.0123456]))
    x = stock.get(3, "x")
    stock.set(3, "sl", np.array([0.05]))
    stock.set(3, "su", np.array([0.07]))

    def free(now):
        for side, sign in (("l", -1), ("u", 1)) if now == since else ():
            stock.constraints_set(3, side + kind, np.array([sign * none]))

    free("before the tube")
    solver = zoro.ZoroSolver(stock, zoro.TubeSpec(np.zeros(2), tighten={}))
    free("before prepare")
    solver.prepare()
    free("after prepare")
    slack = stock.get(3, "su").item() if kind == "h" else 0.0
    solver.constraints_set(3, "u" + kind, [0.3])
    solver.feedback([0.1, 0.0])
    distance = stock.get_from_qp_in(3, "ubx" if kind == "bx" else "ug").ravel()[-1]
    assert distance == pytest.approx(0.3 - x[int(kind == "h")] + slack, abs=1e-13)


def test_a_slacks_bound_that_is_set_after_prepare_counts():
    c = case(soft=True, qp_solver="FULL_CONDENSING_HPIPM").prepare()
    zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**random_inputs(c)))
    try:
        c.set_in_c(3, "ush", np.array([0.25]))
        c.feedback()
        assert c.solver.get(3, "su")[-1] == pytest.approx(0.25, abs=1e-6)
    finally:
        c.set_in_c(3, "ush", np.zeros(1))


def test_a_tube_does_not_tighten_bounds_that_have_moved_to_other_states():
    c = case().prepare()
    zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**random_inputs(c)))
    index = c.ocp.constraints.idxbx.astype(np.intc)
    try:
        c.set_in_c(3, "idxbx", np.roll(index, 1))
        with pytest.raises(zoro.StaleSolverError):
            zoro.propagate_and_tighten(c.solver)
    finally:
        c.set_in_c(3, "idxbx", index)


def test_bounds_that_cross_after_the_update_stop_an_attached_solver():
    c = case()
    tube = zoro.attach(c.solver, zoro.TubeSpec(**random_inputs(c)))
    zoro.propagate_and_tighten(c.prepare().solver)
    c.set_bound(3, "ubx", c.nominal[3, "lbx"] + 1e-3)
    assert c.phase(2) != 0 and isinstance(tube.error, zoro.CrossedBoundsError)


def test_an_integrator_has_the_model_that_it_was_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ocp, x, u = cart(), np.array([0.0, 1.0]), np.array([1.0, 0.0])
    ocp.solver_options.shooting_nodes = NODES

    def check(problem, **keywords):
        reached = acados.AcadosSimSolver(problem, verbose=False, **keywords).simulate(x=x, u=u)
        np.testing.assert_allclose(reached, rk4(problem.model, ca.DM(x), u, 0.02).full().ravel())

    check(ocp, json_file="ocp.json")
    assert not list(tmp_path.iterdir())

    check(sim := acados.AcadosSim.from_ocp(ocp))
    sim.model.f_expl_expr *= 2
    check(sim, generate=False, build=False)
    monkeypatch.setenv("CC", "false")
    check(sim, generate=False, build=False)

    ocp.solver_options.integrator_type = "DISCRETE"
    with pytest.raises(zoro.UnsupportedError, match="disc_dyn_expr"):
        acados.AcadosSimSolver(ocp)
