"""`solve` reaches plans that its full steps would swing around, or fail on the way to."""

import ctypes
import functools
import time

import casadi as ca
import numpy as np
import pytest
from cases import NEW, bare_ocp, set_dynamics, track
from small import cart, plan_of, set_box, with_options

import zoro

MODES = ["each_iteration", "at_convergence"]
N = 5
needs_logs = pytest.mark.skipif(
    not hasattr(NEW.solver_options, "log_dual_step_norm"), reason="this acados lacks the options"
)


@functools.cache
def valve_ocp(line_search=False, **options):
    """x = u, which wants to be at 2 and may be at most 1."""
    ocp = bare_ocp("valve", 1, 1, N)
    ocp.solver_options.integrator_type, ocp.model.disc_dyn_expr = "DISCRETE", ocp.model.u
    track(ocp, [1.0], [0.01], [2.0])
    set_box(ocp, "bx", [0], [-np.inf], [1])
    if line_search:
        with_options(ocp, nlp_solver_type="SQP", globalization="MERIT_BACKTRACKING", **options)
    return ocp, zoro.build_solver(ocp)


def valve(lower=-np.inf, start=0.0, line_search=False, in_state=False, built=(), **options):
    """With W = [slope**2], the backoff is slope |u|, or slope |x| of the stage before."""
    ocp, stock = valve_ocp(line_search, **dict(built))
    spec = zoro.TubeSpec([1.0], G=ocp.model.x if in_state else ocp.model.u, gamma=1.0)
    solver = zoro.ZoroSolver(stock, spec, **options)
    for k in range(1, N):
        solver.set(k, "lbx", [lower])
    solver.initialize([start], [start])
    return solver


@pytest.mark.sanitized
@pytest.mark.parametrize("backoffs", MODES)
@pytest.mark.parametrize("correction", [None, "adjoint"])
@pytest.mark.parametrize(("lower", "start"), [(-np.inf, 0.0), (-1.0, 0.0), (-1.0, 1.0)])
def test_noise_in_proportion_to_the_control(lower, start, correction, backoffs):
    """u + slope u = 1. From the nominal plan, u = 1, the first backoffs cross."""
    solver = valve(lower, correction=correction)
    slopes = np.exp(np.random.default_rng(0).uniform(-0.3, 4.6, 8))
    for slope in [0.9, 1.2, *([] if correction else slopes)]:  # a correction lacks the curvature
        solver.initialize([start], [start])
        plan = solver.solve([0.0], W=[slope**2], backoffs=backoffs, accelerate=slope > 5)
        assert plan.converged, slope
        np.testing.assert_allclose(plan.u[:-1], 1 / (1 + slope), atol=1e-5, err_msg=str(slope))
        held = [solver.acados.get_from_qp_in(k, "ubx").item() for k in range(1, N)]
        np.testing.assert_allclose(held, 0, atol=1e-4)  # the plan is on the whole tube's bound


@pytest.mark.parametrize("slope", [1.2, 2.5, 7.0, 50.0])
def test_steps_that_run_away_are_taken_back(slope):
    plan = valve(start=1.0).solve([0.0], W=[slope**2])
    assert plan.converged
    np.testing.assert_allclose(plan.u[:-1], 1 / (1 + slope), atol=1e-5)


@pytest.mark.parametrize("slope", [0.5, 0.95, 1.2])
def test_noise_in_proportion_to_the_state(slope):
    """x[k + 1] = 1 - slope |x[k]|"""
    expected = [0.5]
    for _ in range(N - 1):
        expected.append(1 - slope * abs(expected[-1]))
    plan = valve(in_state=True).solve([0.5], W=[slope**2])
    assert plan.converged
    np.testing.assert_allclose(plan.x[:N, 0], expected, atol=1e-5)


@pytest.mark.parametrize("backoffs", MODES)
@pytest.mark.parametrize("slope", [1.2, 5.0])
def test_with_a_line_search(slope, backoffs, capfd):
    solver = valve(line_search=True)
    plan = solver.solve([0.0], W=[slope**2], backoffs=backoffs)
    assert plan.converged
    np.testing.assert_allclose(plan.u[:-1], 1 / (1 + slope), atol=1e-5)
    ctypes.CDLL(None).fflush(None)
    assert "maximum iterations" not in capfd.readouterr().out


@pytest.mark.sanitized
@pytest.mark.parametrize("max_iter", [1, 7, 30, 31, 130])
def test_a_line_search_stops_at_its_limit_with_the_statistics_of_all_its_runs(max_iter):
    solver = valve(line_search=True)
    solver.acados.reset()
    first = solver.solve([0.0], W=[1.2**2], tol=0.0, max_iter=1)
    residuals = solver.acados.get_stats("statistics")[1:5, 0]
    solver.acados.reset()
    plan = solver.solve([0.0], W=[1.2**2], tol=0.0, max_iter=max_iter)
    assert (first.iterations, plan.iterations, plan.converged) == (1, max_iter, False)
    np.testing.assert_allclose(solver.acados.get_stats("statistics")[1:5, 0], residuals)


@needs_logs
@pytest.mark.parametrize("backoffs", MODES)
def test_acados_logs_the_whole_solve(backoffs):
    logs = dict.fromkeys(["store_iterates", "log_primal_step_norm", "log_dual_step_norm"], True)
    solver = valve(line_search=True, built=logs)
    plan = solver.solve([0.0], W=[1.2**2], backoffs=backoffs)
    controls = [solver.acados.get_iterate(i).u[0].item() for i in range(plan.iterations)]
    assert plan.converged and controls[:2] == pytest.approx([0, 1], abs=1e-5)
    assert controls[-1] == pytest.approx(1 / 2.2, abs=0.1)
    assert solver.acados.get_stats("primal_step_norm")[0] == pytest.approx(2, abs=0.1)


@needs_logs
def test_the_timeout_of_acados_counts_for_the_whole_solve():
    updates = []

    def wait(_):
        updates.append(time.sleep(0.02))

    solver = valve(line_search=True, built={"timeout_max_time": 1.0}, updates=[wait])
    plan = solver.solve([0.0], W=[1.2**2], tol=0.0, max_iter=200)
    assert not plan.converged and len(updates) <= 53


@pytest.mark.parametrize("max_iter", [1, 2, 3, 4])
def test_a_solve_that_is_cut_short_has_the_whole_tube_of_its_plan(max_iter):
    solver = valve(-1.0)
    plan = solver.solve([0.0], W=[20.0**2], max_iter=max_iter, tol=0.0)
    assert not plan.converged and plan.iterations == max_iter
    whole = 20 * np.abs(plan.u[:-1, 0])
    np.testing.assert_allclose(np.sqrt(plan.P[1:N, 0, 0]), whole)
    np.testing.assert_allclose([solver.tube.backoff(k, "ubx")[0] for k in range(1, N)], whole)


@pytest.mark.parametrize("backoffs", MODES)
@pytest.mark.parametrize(
    ("x0", "W", "error"),
    [([0.0, 0.0], [1.0, 0], zoro.CrossedBoundsError), ([0.79, 0.0], [1e-3, 0], zoro.QPError)],
)
def test_a_problem_without_a_solution_raises_soon_and_changes_nothing(x0, W, error, backoffs):
    updates = []
    solver = zoro.ZoroSolver(cart(), zoro.TubeSpec([1e-6, 0], gamma=2.0), updates=[updates.append])
    solver.solve([0.0, 0.0])
    plan, P = plan_of(solver.acados), solver.tube.P
    with pytest.raises(error) as in_step:
        solver.step(x0, W=W)
    updates.clear()
    with pytest.raises(error) as in_solve:
        solver.solve(x0, W=W, backoffs=backoffs)
    assert str(in_solve.value) == str(in_step.value) and len(updates) <= 8
    np.testing.assert_array_equal(plan_of(solver.acados), plan)
    np.testing.assert_array_equal(solver.tube.P, P)


def test_a_plan_whose_own_noise_leaves_no_room_raises():
    """u - 3 u >= 0.1 has no solution with u >= 0.1, but the first QP has one."""
    with pytest.raises(zoro.CrossedBoundsError):
        valve(0.1).solve([0.0], W=[9.0])


def robot_and_person(soft):
    """From the code of Riccati-ZORO. The last two states are where the person is."""
    ocp = bare_ocp("passing", 7, 2, 20)
    x, u, limits, cost = ocp.model.x, ocp.model.u, ocp.constraints, ocp.cost
    set_dynamics(ocp, ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[4], u, -1, 0), "ERK")
    track(ocp, [1e3, 1e3, 0, 40, 0, 0, 0], [40, 40])
    cost.W_e = 0.1 * cost.W_e
    limits.idxbx = limits.idxbx_e = np.array([1, 3, 4])
    limits.lbx = limits.lbx_e = np.array([-1.15, 0, -1])
    limits.ubx = limits.ubx_e = np.array([1.15, 2, 1])
    ocp.model.con_h_expr = ocp.model.con_h_expr_e = ca.norm_2(x[:2] - x[5:])
    limits.lh = limits.lh_e = np.array([0.3])
    limits.uh = limits.uh_e = np.array([np.inf])
    if soft:
        limits.idxsbx = limits.idxsbx_e = np.arange(3)
        limits.idxsh = limits.idxsh_e = np.array([0])
        cost.zl = cost.zu = np.full(4, 1e5)
        cost.zl_e = cost.zu_e = np.full(4, 1e4)
        cost.Zl = cost.Zu = cost.Zl_e = cost.Zu_e = np.zeros(4)
    return ocp


@pytest.mark.parametrize("soft", [False, True])
def test_barrier_gains_from_the_nominal_plan(soft):
    """The cost is what the authors' code reaches with IPOPT."""
    solver = zoro.ZoroSolver(robot_and_person(soft), zoro.TubeSpec([0] * 5 + [0.16**2] * 2))
    path = np.array([-2.5, 0, 0, 1.8, 0, 2.5, 0.2]) + np.outer(
        range(21), [0.18, 0, 0, 0, 0, -0.1, 0]
    )
    tau = {
        key + end: 10.0 if key == "lh" else 1.0
        for key in ("lbx", "ubx", "lh", "uh")
        for end in ("", "_e")
    }
    solver.initialize(path)
    solver.solve(path[0], yref=np.pad(path[:-1], ((0, 0), (0, 2))), yref_e=path[-1], gamma=0.0)
    gains = zoro.Riccati(np.zeros(7), [1e-6, 1e-6], barrier=1, tau=tau)
    plan = solver.solve(path[0], gamma=1.0, K=gains)
    assert plan.converged and plan.iterations < 40
    assert plan.cost == pytest.approx(75.1120, abs=1e-4)
