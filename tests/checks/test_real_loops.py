"""Closed loops with a filter, a sample time, a delay and a wind; and plans from an Estimate."""

import itertools

import casadi as ca
import numpy as np
import pytest
import scipy.stats
from plants import X0, B, K, W, cart, solved, tank

import zoro

C, V = np.array([[1.0, 0]]), 1e-4
WIND = zoro.Box([0.5], B)
QUIET = {"W": None, "P0": None}


def moved(x, u, time):
    return x @ np.array([[1, 0], [time, 1]]) + u * [time**2 / 2, time]


def pushes(run):
    return run.x[1:] - moved(run.x[:-1], run.u, 0.1)


@pytest.mark.parametrize(("sample_time", "delay"), [(0.1, 0.2), (0.04, 0.05), (0.25, 0.1)])
def test_controls_act_after_their_delay_and_the_controller_knows_it(sample_time, delay):
    solver, starts = cart(**QUIET), []

    def note(solver, step, x):
        starts.append(solver.x[0])

    solver.initialize(X0, [30.0])
    run = zoro.simulate(solver, X0, 8, sample_time=sample_time, delay=delay, before_step=note)
    tick, every, late, fine = 0.01, round(100 * sample_time), round(100 * delay), [X0]
    for u in np.r_[[20.0] * late, np.repeat(run.u, every)]:
        fine.append(moved(fine[-1], u * np.ones(1), tick))
    np.testing.assert_allclose(run.x, fine[::every][:9], atol=1e-12)
    np.testing.assert_allclose(starts[1:], fine[late::every][:7], atol=1e-6)
    assert run.margins["ubu[0]"][0] == 0 and run.estimates is None and solver.sample_time == 0.1


def test_a_faster_loop_has_the_same_wind_and_the_same_noise():
    def run(steps, **options):
        solver = cart({"sample_time": 0.025}, disturbance=WIND, W=[1e-4], G=B / 0.1)
        found = zoro.simulate(solver, X0, steps, reference=np.zeros(3), **options)
        return (found.x[1:] - moved(found.x[:-1], found.u, 0.025)) / [0.025**2 / 2, 0.025]

    np.testing.assert_allclose(run(3, W=[0.0], disturbance=[0.3]), 0.3)
    forces = run(200, disturbance=[0.0])
    np.testing.assert_allclose(forces[:, 0], forces[:, 1], atol=1e-9)
    assert forces.std() == pytest.approx(0.1 * np.sqrt(4), rel=0.15)


def test_a_faster_loop_has_the_same_fresh_parameters():
    solver = cart(**QUIET, parameters=zoro.UncertainParameters([1], [0.01]))
    run = zoro.simulate(solver, X0, 150, sample_time=0.025, reference=lambda k: [(-1) ** k, 0, 0])
    gains = np.diff(run.x[:, 1]) / run.u[:, 0] / 0.025
    assert gains.std() == pytest.approx(0.1 * np.sqrt(4), rel=0.2)


def test_a_reference_goes_by_time():
    grid = np.r_[0.05, 0.05, np.full(7, 0.1), 0.2]
    solver, seen = cart({"updates": [lambda s: seen.append(s.get(10, "yref")[0])]}), []
    path = np.c_[np.arange(40) ** 2 / 2e3, np.zeros((40, 2))]

    def expected(times):
        return np.interp(times, 0.04 * np.arange(40), path[:, 0])

    zoro.simulate(solver, X0, 20, reference=path, sample_time=0.04, delay=0.03)
    np.testing.assert_allclose(seen, expected(0.04 * np.arange(20) + 0.03 + 1.0))

    def note(solver):
        seen[:] = [solver.get(k, "yref")[0] for k in range(11)]

    solver = cart({"updates": [note]})
    try:
        solver.acados.set_new_time_steps(grid)
        zoro.simulate(solver, X0, 3, reference=path, sample_time=0.04)
    finally:
        solver.acados.set_new_time_steps(np.full(10, 0.1))
    np.testing.assert_allclose(seen, expected(0.08 + np.r_[0, np.cumsum(grid)]))


@pytest.mark.filterwarnings("ignore:sample_time is longer")
@pytest.mark.parametrize("delay", [0.0, 0.13])
@pytest.mark.parametrize("changed", ["grid", "stock grid", "sample_time"])
def test_the_timing_follows_what_before_step_changes(changed, delay):
    lengths, starts, ends = [0.1, 0.1, 0.05, 0.05, 0.2, 0.2, 0.1], [], []
    solver = cart(**QUIET)
    solver.initialize(X0)
    acados, spec = solver.acados, solver.tube.spec
    if changed == "stock grid":
        zoro.attach(solver := acados, spec)

    def change(solver, step, x):
        starts.append(solver.get(0, "x"))
        if changed == "sample_time":
            ends.append(solver.get(10, "yref")[0])
            solver.sample_time = lengths[step]
        else:
            acados.set_new_time_steps(np.r_[lengths[step], np.full(9, 0.1)])

    path = np.c_[np.arange(40) / 100, np.zeros((40, 2))]
    run = zoro.simulate(solver, X0, 7, delay=delay, before_step=change, reference=path)
    ticks, late, fine = np.rint(100 * np.r_[0, lengths]).astype(int), round(100 * delay), [X0]
    for u in np.r_[np.zeros(late), np.repeat(run.u, ticks[1:])]:
        fine.append(moved(fine[-1], u * np.ones(1), 0.01))
    np.testing.assert_allclose(run.x, np.array(fine)[np.cumsum(ticks)], atol=1e-12)
    np.testing.assert_allclose(starts[1:], np.array(fine)[np.cumsum(ticks)[:6] + late], atol=1e-6)
    if ends:
        np.testing.assert_allclose(
            ends[1:], (np.arange(6) + (1 + delay) / np.r_[lengths[:6]]) / 100
        )


def test_steady_winds_visit_every_corner():
    box = zoro.Box([0.1, 0.2, 0.4], G=[[0, 0, 0], [0.1, 0.1, 0.1]])
    runs = zoro.study(cart(**QUIET, disturbance=box), X0, 2, 8, disturbance="steady").runs
    found = np.array([pushes(run)[:, 1] for run in runs])
    corners = [np.dot(signs, [0.01, 0.02, 0.04]) for signs in itertools.product([-1, 1], repeat=3)]
    np.testing.assert_allclose(np.sort(found, axis=0), np.sort(np.c_[corners, corners], axis=0))
    np.testing.assert_allclose(found[::2], -found[1::2])

    ball = cart(**QUIET, disturbance=zoro.Ellipsoid([1e-6, 4e-4]))
    runs = zoro.study(ball, X0, 2, 3, disturbance="steady").runs
    one, opposite, other = (pushes(run) / [1e-3, 2e-2] for run in runs)
    np.testing.assert_allclose([one[1], -opposite[0]], [one[0], one[0]])
    assert np.linalg.norm(other[0]) == pytest.approx(1) and abs(other[0] @ one[0]) < 0.999


def test_the_worst_wind_pushes_towards_the_nearest_bound():
    solver = tank(W=None, disturbance=zoro.Box([0.01]), tighten="all")
    path = np.repeat([[5.0, 0], [-50.0, 0]], 20, axis=0)
    run = zoro.simulate(solver, [0.9], 30, disturbance="worst", reference=lambda k: {
        "yref": path[k], "yref_e": path[k, :1]
    })  # fmt: skip
    np.testing.assert_allclose(
        np.diff(run.x[:, 0]) - run.u[:, 0], np.repeat([0.01, -0.01], [20, 10])
    )
    np.testing.assert_allclose(run.x[[20, 30], 0], [1, -9], atol=1e-6)

    # This one reaches the wall only through the speed.
    solver = cart(**QUIET, disturbance=zoro.Box([0.05], [[0], [-1]]))
    run = zoro.simulate(solver, [0.9, 0], 4, disturbance="worst")
    np.testing.assert_allclose(pushes(run)[:, 1], 0.05)


def test_a_wind_of_ones_own():
    table, seen = np.array([0.5, -0.2, 0.9]), []

    def blow(step, x):
        seen.append(x)
        return table[step]

    for wind in (table, table[:, None], blow):
        run = zoro.simulate(cart(**QUIET, disturbance=WIND), X0, 3, disturbance=wind)
        np.testing.assert_allclose(pushes(run), np.outer(table, B), atol=1e-12)
    np.testing.assert_array_equal(seen, run.x[:-1])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"disturbance": "gusty"}, ValueError, "'steady'"),
        ({"disturbance": zoro.Box([1.0])}, TypeError, "belongs in the spec"),
        ({"disturbance": np.zeros((2, 1))}, ValueError, r"disturbance must have shape .*\(3, 1\)"),
        ({"disturbance": lambda step, x: [np.nan]}, ValueError, "disturbance at step 0"),
        ({"disturbance": "worst", "plant": np.add}, ValueError, "plant of your own"),
        ({"delay": 0.5, "plant": np.add}, ValueError, "delay must be a multiple"),
        ({"delay": -1}, ValueError, "delay"),
        ({"sample_time": 0}, ValueError, "sample_time"),
        ({"delay": 1e12}, ValueError, "delay of 1e\\+12 .* sample_time"),
        ({"delay": 1e305, "sample_time": 1e-6}, ValueError, "delay of"),
        ({"sample_time": 1e12}, ValueError, "sample_time of"),
        ({"sample_time": 1e-12}, ValueError, "sample_time of"),
        ({"sample_time": 0.5}, zoro.UnsupportedError, "discrete"),
    ],
)
@pytest.mark.filterwarnings("ignore:sample_time is longer")
def test_what_cannot_be_run_is_refused_by_name(options, error, words):
    with pytest.raises(error, match=words):
        zoro.simulate(tank(disturbance=zoro.Box([0.01])), [0.0], 3, **options)


def test_a_wind_needs_a_disturbance_in_the_spec():
    with pytest.raises(ValueError, match="has none"):
        zoro.simulate(tank(), [0.0], 3, disturbance="steady")


@pytest.mark.parametrize("stock", [False, True], ids=["ZoroSolver", "attach"])
def test_a_delay_keeps_the_promise_of_a_box(stock):
    solver = tank(W=None, disturbance=zoro.Box([0.01]))
    if stock:
        solver, spec = solver.acados, solver.tube.spec
        zoro.attach(solver, spec)
    found = zoro.study(solver, [0.9], 12, 1, delay=2, disturbance="worst", baseline="nominal")
    assert found.violation_rate == 0 and found.runs[0].x.max() == pytest.approx(1, abs=1e-6)
    assert found.baseline.runs[0].x.max() == pytest.approx(1.03, abs=1e-6)


def test_a_delay_starts_from_the_p0_that_a_plain_step_would_have():
    def end(solver, **options):
        return zoro.simulate(solver, [0.9], 30, delay=1, W=[0.0], **options).x[-1]

    wide, narrow = end(tank(P0=[1e-2])), end(tank())
    assert wide < narrow - 0.1
    assert end(tank(), before_step=lambda s, k, x: s.tube.set(P0=[1e-2])) == pytest.approx(wide)
    assert end(tank(), reference=lambda k: {} if k else {"P0": [1e-2]}) == pytest.approx(wide)
    solver = tank()
    solver.solve(solver.estimate([0.9], [1e-2]))
    assert end(solver) == pytest.approx(narrow)


@pytest.mark.parametrize(("own", "simulated", "later"), [(None, 0.1, 0.2), (0.1, 0.05, 0.1)])
def test_the_sample_time_comes_back_as_it_was_given(own, simulated, later):
    solver = cart({"sample_time": own})
    zoro.simulate(solver, X0, 1, sample_time=simulated)
    try:
        solver.acados.set_new_time_steps(np.full(10, 0.2))
        assert solver.sample_time == later
    finally:
        solver.acados.set_new_time_steps(np.full(10, 0.1))


def test_a_sensor_keeps_the_promise_under_a_steady_wind():
    solver = tank(disturbance=zoro.Box([0.02]), sensor=zoro.Sensor([[1.0]], [4e-4]), gamma=1.0)
    run = zoro.simulate(solver, [0.9], 300, disturbance=[0.02])
    assert run.violations / 300 == pytest.approx(scipy.stats.norm.sf(1), abs=0.06)
    np.testing.assert_array_equal(solver.tube.K[0], [[0.5]])  # the run's Estimate is gone


def test_an_estimator_may_return_an_estimate():
    solver, state = tank(W=None, disturbance=zoro.Box([0.01])), {}

    def blind(x, u, rng):
        state["last"] = solver.estimate(x) if u is None else state["last"].predict(u)
        return state["last"]

    run = zoro.simulate(solver, [0.9], 6, estimator=blind, delay=1, disturbance=[0.01])
    np.testing.assert_allclose(run.x[:-1] - run.estimates, 0.01 * np.arange(6)[:, None], atol=1e-12)
    np.testing.assert_allclose(run.x[2:], 1, atol=1e-6)


def test_a_bearing_that_jumps_is_as_good_as_one_that_does_not():
    x, found = tank().acados.acados_ocp.model.x, []
    for side in (1, -1):
        solver = tank(sensor=zoro.Sensor(ca.atan2(side * x, side), [1e-4], angles=[0]))
        run = zoro.simulate(solver, [0.0], 20, reference=[0.0, 0])
        solver.solve(solver.estimate([0.0]), yref=[0.0, 0], yref_e=[0.0])
        found.append((run.estimates, zoro.validate(solver, samples=500).covariance))
    for ahead, behind in zip(*found, strict=True):
        np.testing.assert_allclose(behind, ahead, atol=1e-9)


def test_a_sensor_is_as_noisy_as_it_is_where_it_measures():
    x = tank().acados.acados_ocp.model.x
    solver = tank(K=[[1.0]], sensor=zoro.Sensor([[1.0]], 1e-5 + 2e-3 * x**2))
    report = zoro.validate(solved(solver), samples=20_000)
    np.testing.assert_allclose(report.covariance, report.P, rtol=0.05)
    for place, most in ((0.0, 1e-5), (0.7, 1e-3)):
        run = zoro.simulate(solver, [place], 150, reference=[place, 0])
        error = (np.sqrt(1e-8 + 4e-4 * most) - 1e-4) / 2  # the filter's steady variance
        assert np.mean((run.estimates - run.x[:-1]) ** 2) == pytest.approx(error, rel=0.5)


def after_some_steps(solver, sensor):
    estimate = solver.estimate(X0, W if sensor else None)
    for _ in range(8 if sensor else 2):
        estimate = estimate.predict([1.0])
        estimate = estimate.correct(estimate.x[0]) if sensor else estimate
    assert solver.solve(estimate).converged
    return solver


@pytest.mark.parametrize("sensor", [None, zoro.Sensor(C, [V])], ids=["delay", "sensor"])
def test_rollouts_start_with_what_a_disturbance_has_left(sensor):
    solver = after_some_steps(cart(disturbance=WIND, sensor=sensor, gamma=0.0), sensor)
    for c in zoro.validate(solver, samples=2).constraints:
        room = solver.tube.nominal(c.stage, c.field)[c.position]
        room -= solver.get(c.stage, c.field[2])[c.position]
        backoff = solver.tube.backoff(c.stage, c.field)[c.position]
        assert c.worst_margin == pytest.approx(room - backoff, abs=1e-7)

    report = zoro.validate(after_some_steps(cart(disturbance=WIND, sensor=sensor), sensor))
    assert max(c.rate for c in report.constraints) == pytest.approx(
        scipy.stats.norm.sf(2), rel=0.25
    )
    assert report.covariance[0, 1, 1] > report.P[0, 1, 1] + 0.002 and not report.advice


@pytest.mark.parametrize("sensor", [None, zoro.Sensor(C, [V])], ids=["delay", "sensor"])
def test_rollouts_start_with_what_a_constant_parameter_has_left(sensor):
    parameters = zoro.UncertainParameters([1], [0.3**2], constant=True)
    solver = cart(parameters=parameters, sensor=sensor, K=K / 10, gamma=0.0)
    report = zoro.validate(after_some_steps(solver, sensor), samples=20_000)
    np.testing.assert_allclose(report.covariance[:2], report.P[:2], rtol=0.08, atol=5e-6)


def test_a_plan_from_a_plain_state_is_not_taken_for_a_loop():
    report = zoro.validate(solved(cart(disturbance=WIND, sensor=zoro.Sensor(C, [V]))), samples=100)
    assert "Estimate" in str(report)
