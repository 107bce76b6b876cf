"""Parameters that lie in a range, against rollouts in NumPy."""

import pickle
import warnings

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, track
from ranged import (
    CORNERS,
    DT,
    NOMINAL,
    RANGES,
    WIDTHS,
    K,
    arm,
    backoffs,
    reaches,
    reading,
    step,
    tank,
)
from small import backoffs_in_qp, set_box

import zoro

pytestmark = pytest.mark.sanitized
START = np.array([0.5, 0.0])
SPEC = zoro.TubeSpec(parameters=RANGES, K=K)


def with_gaps(solver, units=1.0, origin=0.0):
    """Puts it at an iterate that follows no dynamics, and returns that in the plain units."""
    rng = np.random.default_rng(0)
    x, u = START + 0.2 * rng.standard_normal((solver.N + 1, 2)), rng.standard_normal((solver.N, 1))
    solver.initialize(x * units + [origin, 0], u)
    return x, u


def sensed(ocp):
    sensor = zoro.Sensor(reading(ocp.model.x, ocp.model.p, ca), V=[1e-4])
    return SPEC.replace(sensor=sensor, W=[1e-6, 1e-4], gamma=0.0)


@pytest.mark.parametrize("integrator", ["ERK", "IRK", "DISCRETE"])
def test_each_kind_of_constraint_backs_off_by_its_furthest_corner(integrator):
    solver = zoro.ZoroSolver(arm(integrator), SPEC.replace(gamma=7.0))
    x, u = with_gaps(solver)
    solver.step(START)
    expected = reaches(x, u, [K] * solver.N, integrator)[1:]
    assert expected[1:].min() > 1e-4
    np.testing.assert_allclose(backoffs(solver.tube, solver.N), expected, atol=1e-9)
    np.testing.assert_allclose(backoffs_in_qp(solver.acados, x), expected[:, 1, 1], atol=1e-9)


def test_other_units_and_another_origin_change_nothing():
    units = np.array([1e3, 1e-4])
    solver = zoro.ZoroSolver(arm("IRK", units, 5e4), SPEC.replace(K=K / units))
    x, u = with_gaps(solver, units, 5e4)
    solver.step(START * units + [5e4, 0])
    found = backoffs(solver.tube, solver.N) / [1, units[0], 1, 1]
    np.testing.assert_allclose(found, reaches(x, u, [K] * solver.N, "IRK")[1:], atol=1e-8)


@pytest.mark.parametrize("order", [1, 2])
def test_the_corners_add_to_all_else_under_riccati_gains(order):
    others = {"W": [1e-6, 1e-4], "disturbance": zoro.Box([1e-4, 1e-3]), "order": order}
    found = []
    for parameters in (None, RANGES):
        spec = zoro.TubeSpec(K=zoro.Riccati(), gamma=2.0, parameters=parameters, **others)
        solver = zoro.ZoroSolver(arm(), spec)
        x, u = with_gaps(solver)
        solver.step(START)
        found.append(backoffs(solver.tube, solver.N))
    np.testing.assert_allclose(found[1] - found[0], reaches(x, u, solver.tube.K)[1:], atol=1e-9)


def test_groups_of_both_kinds_and_a_width_of_zero():
    def of(*groups):
        solver = zoro.ZoroSolver(arm(), SPEC.replace(parameters=list(groups)))
        with_gaps(solver)
        solver.step(START)
        return backoffs(solver.tube, solver.N)[..., :3]

    first, second = (zoro.BoundedParameters(i, WIDTHS[i]) for i in (0, 1))
    random = zoro.UncertainParameters(1, 1e-4, constant=True)
    np.testing.assert_allclose(of(second, first), of(RANGES), atol=1e-12)
    np.testing.assert_allclose(of(RANGES.replace(half_widths=[0.6, 0])), of(first), atol=1e-12)
    np.testing.assert_allclose(of(random, first), of(random) + of(first), atol=1e-12)


def test_feedback_sees_the_estimate_and_that_remembers_each_corner():
    ocp = arm()
    solver = zoro.ZoroSolver(ocp, sensed(ocp))
    estimate, true = solver.estimate(START, [1e-4, 1e-3]), [START] * len(CORNERS)
    # With exact measurements, each corner's error is what the estimate must remember of it.
    for dt in (DT, 0.4 * DT):
        estimate = estimate.predict([2.0], dt)
        true = [step(x, [2.0], NOMINAL + c, dt=dt) for x, c in zip(true, CORNERS, strict=True)]
    gain = estimate.correct(reading(estimate.x, NOMINAL) + 1).x - estimate.x
    biases = [
        x - estimate.x - gain * (reading(x, NOMINAL + c) - reading(estimate.x, NOMINAL))
        for x, c in zip(true, CORNERS, strict=True)
    ]
    x, u = with_gaps(solver)
    solver.step(estimate.correct(reading(estimate.x, NOMINAL)))
    expected = reaches(x, u, solver.tube.K, L=solver.tube.L, biases=biases)[1:]
    np.testing.assert_allclose(backoffs(solver.tube, solver.N), expected, atol=1e-9)

    other = zoro.ZoroSolver(ocp, sensed(ocp).replace(parameters=RANGES.replace(half_widths=[1, 1])))
    with pytest.raises(ValueError, match="other BoundedParameters"):
        other.step(estimate)


def highest_angle(solver, theta, measures, remembers=True):
    """In a loop whose controls act one sample late."""
    x, u, estimate, angles = START, np.array([1.0]), solver.estimate(START, [1e-6, 1e-6]), []
    solver.initialize(START, u)
    for _ in range(40):
        ahead = estimate.predict(u)
        for _ in range(3):
            following = solver.step(ahead if remembers else solver.estimate(ahead.x, ahead.P))
        x, u = step(x, u, NOMINAL + theta), following
        estimate = ahead.correct(reading(x, NOMINAL + theta)) if measures else solver.estimate(x)
        angles.append(x[0])
    return max(angles)


@pytest.mark.parametrize("measures", [False, True])
def test_a_loop_with_a_delay_rides_the_wall_at_the_worst_corner(measures):
    ocp = arm()
    solver = zoro.ZoroSolver(ocp, sensed(ocp) if measures else SPEC, on_failure="recover")
    highest = [highest_angle(solver, theta, measures) for theta in CORNERS]
    assert 0.798 < max(highest) < 0.8002
    assert highest_angle(solver, CORNERS[np.argmax(highest)], measures, remembers=False) > 0.805


def test_under_attach_a_stock_solve_keeps_every_corner_inside():
    solver = zoro.build_solver(arm())
    zoro.attach(solver, SPEC)
    for _ in range(25):
        assert solver.solve() == 0
    x, highest = [solver.get(k, "x") for k in range(8)], []
    for theta in CORNERS:
        true = START
        for k in range(7):
            true = step(true, solver.get(k, "u") - K @ (true - x[k]), NOMINAL + theta)
            highest.append(true[0])
    assert max(highest) == pytest.approx(0.8, abs=1e-5)


def test_a_spline_is_compiled_and_a_side_that_no_corner_nears_keeps_its_bound():
    grid = np.linspace(0, 2, 9)
    table = ca.interpolant("table", "linear", [grid], 0.2 * (grid - 1) ** 2)
    spec = zoro.TubeSpec(parameters=zoro.BoundedParameters("p", [0.5]))
    solver = zoro.ZoroSolver(tank(table, "table", ca.MX), spec)
    assert solver.solve([0.0]).converged
    for k in range(1, 10):
        assert solver.tube.backoff(k, "ubx")[0] == pytest.approx(0.05 * (1 - 0.8**k) / 0.2)
        assert solver.tube.backoff(k, "lbx")[0] == 0


def test_six_parameters_and_a_constraint_on_an_algebraic_state():
    ocp = bare_ocp("algebraic", 1, 1, 4, n_p=7)
    model, options = ocp.model, ocp.solver_options
    model.z, model.xdot, weights = (
        ca.SX.sym("z"),
        ca.SX.sym("xdot"),
        np.arange(1, 8) * [1, -1, 1, -1, 1, -1, 1],
    )
    model.f_impl_expr = ca.vertcat(
        model.xdot - model.u - ca.dot(model.p, weights), ca.exp(model.z) - 2 - model.x
    )
    options.integrator_type, options.sim_method_newton_iter = "IRK", 8
    track(ocp, [1], [1], [0.0])
    ocp.cost.Vz = np.zeros((2, 1))
    ocp.parameter_values, ocp.constraints.x0 = np.zeros(7), np.zeros(1)
    model.con_h_expr, ocp.constraints.lh, ocp.constraints.uh = model.z, -np.ones(1), np.full(1, 9.0)
    set_box(ocp, "bu", [0], [-9], [9])
    ranges = zoro.BoundedParameters(range(7), [0.1] * 6 + [0])
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(parameters=ranges))
    solver.solve([0.0])
    for k in (1, 2, 3):
        moved = 0.1 * 21 * DT * k
        assert solver.tube.backoff(k, "uh")[0] == pytest.approx(np.log(1 + moved / 2), abs=1e-6)
        assert solver.tube.backoff(k, "lh")[0] == pytest.approx(-np.log(1 - moved / 2), abs=1e-6)


def root_tank():
    return tank(lambda p: 0.1 * ca.sqrt(p), "root")


def test_a_corner_that_gives_nan_is_named_and_recovered_from():
    solver = zoro.ZoroSolver(
        root_tank(), zoro.TubeSpec(parameters=zoro.BoundedParameters("p", 0.5))
    )
    plan, before = solver.solve([0.0]), solver.tube.backoff(5, "ubx")
    bad = np.where(np.arange(11) < 3, 1.0, 0.4)[:, None]
    with pytest.raises(zoro.NumericalError, match=r"corner \(p - 0.5\).* at stage 4") as caught:
        solver.step([0.0], p=bad)
    assert caught.value.stage == 4 and solver.tube.backoff(5, "ubx") == before > 0

    solver.on_failure = "recover"
    assert solver.step(plan.x[1], p=bad) == pytest.approx(plan.u[1])
    assert solver.outcome == "fallback" and "(p - 0.5)" in str(solver.error)
    solver.step(plan.x[2], p=[1.0])
    assert solver.outcome == "solved"


def test_a_corner_that_runs_away_is_named():
    spec = zoro.TubeSpec(parameters=zoro.BoundedParameters("p", 0.5), K=[[-1e3]])
    with pytest.raises(zoro.CrossedBoundsError, match=r"\(p \+ 0.5\) comes nearest to ubx"):
        zoro.ZoroSolver(root_tank(), spec.replace(K=[[-30.0]])).step([0.0])
    with pytest.raises(zoro.NumericalError, match=r"\(p - 0.5\).* runs away .* at stage 7"):
        zoro.ZoroSolver(root_tank(), spec.replace(on_crossing="meet")).step([0.0])


def test_what_is_refused():
    ocp, ranges = arm(), zoro.BoundedParameters
    for error, message, make in [
        (ValueError, "must not be negative", lambda: ranges(0, -1)),
        (ValueError, "half_widths", lambda: ranges(0, np.inf)),
        (zoro.UnsupportedError, "7 half_widths", lambda: ranges(range(7), np.ones(7))),
        (zoro.UnsupportedError, "8 half", lambda: [ranges(range(4), np.ones(4))] * 2),
        (ValueError, "2 parameters are named, but half_widths", lambda: ranges([0, 1], 0.1)),
        (ValueError, "mass is not in model.p", lambda: ranges("mass", 0.1)),
        (ValueError, "named twice", lambda: [RANGES, zoro.UncertainParameters(0, 0.1)]),
    ]:
        with pytest.raises(error, match=message):
            zoro.ZoroSolver(ocp, SPEC.replace(parameters=make()))
    with pytest.raises(zoro.UnsupportedError, match="W at stage 0 depends on one of the Bounded"):
        zoro.ZoroSolver(ocp, SPEC.replace(W=ca.diag(ocp.model.p)))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(SPEC)).parameters.half_widths, WIDTHS)


def test_feedback_past_control_bounds_that_are_not_tightened_gets_a_warning():
    with pytest.warns(UserWarning, match="leaves out lbu and ubu, so the corners"):
        zoro.ZoroSolver(arm(), SPEC.replace(tighten={"ubx": [0]}))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        zoro.ZoroSolver(arm(), SPEC.replace(tighten={"ubx": [0], "lbu": [], "ubu": [0]}))
        zoro.ZoroSolver(arm(), SPEC.replace(tighten={"ubx": [0]}, K=0 * K))
