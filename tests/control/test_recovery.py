"""A loop that keeps going."""

import logging

import numpy as np
import pytest
from cases import HAS_FIRST_STAGE_CONSTRAINTS
from scipy.optimize import linprog
from small import DT, WALL, cart, cart_step, pendulum, point, swinging

import zoro

pytestmark = pytest.mark.sanitized
N = 20


def recovering(ocp=None, **changes):
    return zoro.ZoroSolver(ocp or cart(), swinging(K=[[2.0, 2.0]], **changes), on_failure="recover")


def test_many_one_sided_rows_do_not_stall_the_relaxed_qp():
    ocp, angles = cart(), np.linspace(-0.6, 0.6, 40)
    limits = ocp.constraints
    limits.C, limits.D = np.c_[np.cos(angles), np.sin(angles)], np.zeros((40, 1))
    limits.lg, limits.ug = np.full(40, -np.inf), np.full(40, WALL)
    spec = zoro.TubeSpec([1e-5, 1e-3], K=[[5.0, 3.0]], gamma=2.0)
    solver = zoro.ZoroSolver(ocp, spec, on_failure="recover")
    for x0 in ([0.6, 1.0], [0.8, 0.25], [0.8, 0.5], [0.8, 1.0], [1.0, 0.5], [1.2, 0.5]):
        solver.initialize(x0)
        assert solver.step(x0) == pytest.approx(-2) and solver.outcome == "relaxed"


def least_overshoot(x0):
    """The least sum, over the stages 1 to N - 1, of how far the cart is past the wall."""
    k, j = np.arange(1, N)[:, None], np.arange(N)
    response = np.where(j < k, DT**2 * (k - j - 0.5), 0.0)
    free = x0[0] + DT * k.ravel() * x0[1]
    cost, rows = np.r_[np.zeros(N), np.ones(N - 1)], np.c_[response, -np.eye(N - 1)]
    return linprog(cost, rows, WALL - free, bounds=[(-2, 2)] * N + [(0, None)] * (N - 1)).fun


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("qp_solver", ["PARTIAL_CONDENSING_HPIPM", "FULL_CONDENSING_HPIPM"])
def test_a_cart_thrown_past_its_wall_comes_back(scale, qp_solver, capfd, caplog):
    solver, x = recovering(cart(qp_solver=qp_solver)), np.array([1.0, 0.5])
    for k in range(N):
        solver.cost_set(k, "W", scale * np.diag([10, 0.1, 0.01]))
    solver.cost_set(N, "W", scale * np.diag([10, 0.1]))
    with caplog.at_level(logging.WARNING, "zoro"):
        u = solver.step(x)
    overshoot = np.maximum(solver.x[1:N, 0] - WALL, 0)
    assert solver.outcome == "relaxed" and u == pytest.approx(-2, abs=1e-5) and u >= -2
    assert overshoot.sum() == pytest.approx(least_overshoot(x), abs=1e-4)
    assert solver.nominal_violation == pytest.approx(overshoot.max(), abs=1e-5)
    assert solver.violation > solver.nominal_violation
    assert isinstance(solver.error, zoro.QPError) and "relaxed" in caplog.text
    for _ in range(60):
        x = cart_step(x, solver.step(x))
    assert solver.outcome == "solved" and solver.error is None and solver.violation == 0
    assert x[0] < WALL and all(solver.tube.nominal(k, "ubx") == WALL for k in range(1, N))
    assert capfd.readouterr() == ("", "")


def test_backoffs_give_way_before_nominal_bounds():
    solver = recovering(W=[1e-3, 1e-3])
    solver.step([0.79, 0.0])
    assert solver.outcome == "relaxed" and solver.nominal_violation == 0
    tightened = WALL - np.array([solver.tube.backoff(k, "ubx")[0] for k in range(1, N)])
    assert solver.violation == pytest.approx(np.max(solver.x[1:N, 0] - tightened), abs=1e-5)
    assert solver.x[1:N, 0].max() < WALL and solver.u[0] == pytest.approx(-2, abs=1e-5)


def test_bounds_that_would_cross():
    solver = recovering(tighten="all")
    solver.set(15, "lbx", [0.79])
    solver.step([0.5, 0.0])
    assert solver.outcome == "relaxed" and isinstance(solver.error, zoro.CrossedBoundsError)
    assert solver.error.stage == 15 and 0.79 - 1e-6 < solver.x[15, 0] < WALL + 1e-6
    solver.set(15, "lbx", [-2.0])
    solver.step([0.5, 0.0])
    assert solver.outcome == "solved"


def test_rows_behind_a_crossing_get_their_backoffs():
    K, box = np.array([[5.0, 3.0]]), np.array([0.03, 0.3])
    spec = zoro.TubeSpec(K=K, disturbance=zoro.Box([1e-4, 1e-4]))
    solver = zoro.ZoroSolver(cart(), spec, on_failure="recover")
    solver.step([0.6, 0.0])
    u = solver.step([0.6, 0.0], disturbance=zoro.Box(box))
    assert isinstance(solver.error, zoro.CrossedBoundsError) and solver.error.stage < 5
    F = np.array([[1, DT], [0, 1]]) - np.array([[DT**2 / 2], [DT]]) @ K
    worst = np.cumsum([abs(np.linalg.matrix_power(F, j)[0]) @ box for j in range(N - 1)])
    np.testing.assert_allclose([solver.tube.backoff(k, "ubx")[0] for k in range(1, N)], worst)
    assert u < 0


@pytest.mark.parametrize("integrator", ["ERK", "IRK"])
def test_a_fresh_guess_after_a_gust_and_after_nan(integrator):
    spec = zoro.TubeSpec([1e-6] * 2, K=5 * np.eye(2), gamma=3, tighten={"lh": [0]})
    solver, x, outcomes = (
        zoro.ZoroSolver(point(integrator), spec, on_failure="recover"),
        np.array([-1, 0.3]),
        [],
    )
    solver.initialize(x)
    solver.solve(x)
    for step in range(60):
        if step == 30:
            solver.acados.set(4, "x", np.full(2, np.nan))
        x = x + DT * solver.step(x) + ([0, -1.5] if step == 7 else 0)
        outcomes.append(solver.outcome)
    assert {k: v for k, v in enumerate(outcomes) if v != "solved"} == {
        8: "restarted",
        30: "restarted",
    }
    np.testing.assert_allclose(x, [3, 0], atol=0.05)


@pytest.mark.parametrize("shift", [False, True])
@pytest.mark.parametrize("form", [np.array, np.ma.array])  # the fast path, and the general one
def test_the_fallback_is_the_last_good_plans_law(shift, form):
    solver = zoro.ZoroSolver(pendulum("IRK"), swinging(), on_failure="recover", shift=shift)
    solver.solve([0.1, 0.0])
    x, u = solver.x, solver.u
    for age, offset in ((1, [0.01, 0.02]), (2, [0.0, -0.1]), (3, [-9.0, 0.0])):
        control = solver.step(form(x[age] + offset), p=[0.0], P0=[1e-4, 1e-4])
        assert solver.outcome == "fallback" and isinstance(solver.error, zoro.NumericalError)
        assert control == pytest.approx(np.clip(u[age] - np.dot([20, 6], offset), -40, 40))
    solver.step(x[4], p=[1.0])
    assert solver.outcome == "solved" and solver.tube.P[0, 0, 0] == 1e-4


def test_the_fallback_goes_by_time_and_has_feedback_without_k():
    steps = np.r_[0.05, 0.05, np.full(10, 0.2)]
    ocp = pendulum(time_steps=steps, tf=steps.sum())
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(W=[1e-8, 1e-8]), on_failure="recover")
    plan, nodes = solver.solve([0.1, 0.0]), np.r_[0, np.cumsum(steps)]
    for sample, stage in enumerate([1, 2, 2, 2, 2, 3, 3], 1):
        x = [np.interp(0.05 * sample, nodes, column) for column in plan.x.T]
        assert solver.step(x, p=[0.0]) == pytest.approx(plan.u[stage])
        assert solver.outcome == "fallback"
    for _ in range(200):  # long past the plan's end, and pushed
        u = solver.step(x, p=[0.0])
        x = x + 0.05 * np.array([x[1], u[0] - 9.81 * np.sin(x[0])])
    assert x == pytest.approx([plan.x[-1, 0], 0], abs=0.05)  # undamped, it would swing ever wider


def test_own_backoffs_count_when_bounds_cross():
    def widen(solver):
        solver.tube.set_backoffs({(5, "ubx"): [3.0], (15, "ubx"): [0.3]})

    plain = recovering(tighten="all")
    plain.step([0.5, 0.0])
    solver = zoro.ZoroSolver(cart(), plain.tube.spec, on_failure="recover", updates=[widen])
    for _ in range(2):
        solver.step([0.5, 0.0])
        assert solver.outcome == "relaxed" and solver.error.stage == 5
        assert solver.x[15, 0] < WALL - 0.3 - plain.tube.backoff(15, "ubx") + 1e-6
    solver.on_failure = "raise"
    with pytest.raises(zoro.CrossedBoundsError):
        solver.step([0.5, 0.0])


@pytest.mark.parametrize("halves", [False, True])
def test_a_step_from_the_state_of_a_solve_does_not_shift(halves):
    solver = zoro.ZoroSolver(pendulum(), swinging(), shift=True)

    def step(x):
        return (solver.prepare(), solver.feedback(x))[1] if halves else solver.step(x)

    plan = solver.solve([0.1, 0.0], tol=1e-8)
    step([0.1, 0.0])
    np.testing.assert_allclose(solver.u, plan.u, atol=1e-6)

    solver.solve([0.1, 0.0], tol=1e-8)
    control = step(plan.x[1])  # this one does
    solver.solve([0.1, 0.0], tol=1e-8)
    solver.shift()
    solver.auto_shift = False
    assert step(plan.x[1]) == pytest.approx(control, abs=1e-7)


def test_feedback_recovers_and_the_rest_still_raises():
    solver = recovering()
    solver.prepare()
    assert (
        solver.feedback([1.0, 0.5]) == pytest.approx(-2, abs=1e-5) and solver.outcome == "relaxed"
    )
    with pytest.raises(ValueError, match="x0 holds NaN"):
        solver.step([np.nan, 0.0])
    with pytest.raises(ZeroDivisionError):
        zoro.ZoroSolver(cart(), swinging(), on_failure="recover", updates=[lambda _: 1 / 0]).step(
            [0, 0]
        )
    with pytest.raises(ValueError, match="on_failure"):
        solver.on_failure = "ignore"
    solver.on_failure = "raise"
    with pytest.raises(zoro.QPError):
        solver.step([1.0, 0.5])


@pytest.mark.parametrize("seed", range(5))
def test_any_state_gets_a_control_within_its_bounds(seed):
    rng, solver = np.random.default_rng(seed), recovering(tighten="all")
    for _ in range(20):
        x = rng.normal(size=2) * 10.0 ** rng.integers(-1, 12)
        assert abs(solver.step(x)) <= 2
        assert solver.outcome == "fallback" or np.allclose(solver.x[0], x)
    solver.step([0.0, 0.0])
    assert solver.outcome in ("solved", "restarted")


@pytest.mark.skipif(HAS_FIRST_STAGE_CONSTRAINTS, reason="here the path leaves stage 0 free")
def test_the_error_names_stage_0_where_the_path_binds_it():
    solver = zoro.ZoroSolver(point(), zoro.TubeSpec([1e-6] * 2, tighten={"lh": [0]}))
    with pytest.raises(zoro.QPError, match=r"lh\[0\].*binds at stage 0") as caught:
        solver.step([-0.4, 0.0])
    assert caught.value.stage == 0


def test_the_error_names_the_likely_cause():
    spec = zoro.TubeSpec([1e-6] * 2, tighten={"lh": [0]})
    solver = zoro.ZoroSolver(point(), spec)
    solver.initialize([0.6, 0.0])
    solver.reset()
    with pytest.raises(zoro.QPError, match="no guess"):
        solver.step([-3.0, 0.0], p=[-1.0, 0.0])
    solver.initialize([0.1, 0.0])
    with pytest.raises(zoro.QPError, match=r"x0 already breaks lh\[0\] by 0.4"):
        solver.step([0.1, 0.0])

    solver = zoro.ZoroSolver(cart(), swinging(W=[1e-3, 1e-3]))
    solver.initialize([0.79, 0.0])
    with pytest.raises(zoro.QPError, match="tightening"):
        solver.step([0.79, 0.0])
    solver.acados.set(3, "yref", np.full(3, np.nan))
    with pytest.raises(zoro.QPError, match="NaN or infinity at stage 3") as caught:
        solver.step([0.0, 0.0])
    assert caught.value.stage == 3


def upright(on_failure, **options):
    """So unstable that it falls at once without the wall, which the target lies far behind."""
    spec = swinging(W=[1e-9, 1e-9], K=[[300.0, 17.0]])
    solver = zoro.ZoroSolver(pendulum(**options), spec, on_failure=on_failure)
    for k in range(1, solver.N):
        solver.set(k, "ubx", [0.05])
    return solver, {"p": [-0.035], "yref": [30.0, 0, 0], "yref_e": [0.0, 0]}


def test_a_plant_that_could_run_away_hides_no_violation():
    solver, sample = upright("recover")
    solver.initialize([0.12, 0.0])
    solver.step([0.12, 0.0], **sample)
    assert solver.outcome == "relaxed" and solver.x[1, 0] > 0.06
    assert solver.nominal_violation == pytest.approx(solver.x[1, 0] - 0.05, abs=1e-4)

    solver, sample = upright("raise", qp_solver_iter_max=8)
    solver.initialize([0.12, 0.0])
    with pytest.raises(zoro.QPError):
        solver.step([0.12, 0.0], **sample)
