"""The checks under bounded disturbances, white noise, a sensor, and order 2."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from plants import X0, A, B, K, W, cart, set_everywhere, solved, tank

import zoro
import zoro.plot

WIND = 0.01 * np.cumsum(0.9 ** np.arange(10))  # what a steady 0.01 does to the tank with K = 0.1


def windy_tank(**changes):
    return tank(**{"W": None, "K": [[0.1]], "disturbance": zoro.Box([0.01])} | changes)


def test_each_worst_sequence_touches_its_bound_and_none_passes_it():
    report = zoro.validate(solved(windy_tank()))
    assert (report.verdict, report.joint_rate, report.bounded) == ("holds", 0, True)
    margins = [check.worst_margin for check in report.constraints]
    np.testing.assert_allclose(margins, 1 - report.x[1:, 0] - WIND, atol=1e-12)
    assert min(margins) == pytest.approx(0, abs=1e-7)
    assert all(check.asked == check.promised == 0 for check in report.constraints)


@pytest.mark.parametrize("sensor", [None, zoro.Sensor([[1.0, 0]], [1e-4])], ids=["state", "sensor"])
@pytest.mark.parametrize(
    "disturbance",
    [zoro.Box([0.004, 0.02]), zoro.Ellipsoid([[2e-5, 4e-5], [4e-5, 4e-4]])],
    ids=["box", "ellipsoid"],
)
def test_the_worst_case_on_the_model_is_the_tubes(disturbance, sensor):
    solver = solved(cart(disturbance=disturbance, sensor=sensor, gamma=0.0, tighten="all"))
    for c in zoro.validate(solver, samples=100).constraints:
        if c.field[1] == "b":
            planned = solver.get(c.stage, c.field[2])[c.position]
            room = abs(solver.tube.nominal(c.stage, c.field)[c.position] - planned)
            backoff = solver.tube.backoff(c.stage, c.field)[c.position]
            assert c.worst_margin == pytest.approx(room - backoff, abs=1e-7)


def test_a_worst_sequence_that_the_curvature_takes_too_far_fails():
    solver = solved(set_everywhere(windy_tank(K=[[0.6]]), [-0.2]))
    report, x = zoro.validate(solver, samples=2), 0.0
    for k in range(10):
        x += solver.get(k, "u")[0] - 0.6 * (x - report.x[k, 0]) + 0.2 * x**2 + 0.01
    assert x > 1.001 and report.constraints[-1].worst_margin == pytest.approx(1 - x)
    assert report.verdict == "fails" and not report.holds and "curves" in report.advice[0]


def test_random_noise_is_counted_on_top_of_the_worst_disturbance():
    solver = solved(windy_tank(W=[1e-6], gamma=2.0))
    report = zoro.validate(solver, samples=20_000)
    assert report.verdict == "holds"
    assert report.constraints[-1].rate == pytest.approx(scipy.stats.norm.sf(2), rel=0.15)
    assert report.constraints[-1].promised == pytest.approx(scipy.stats.norm.sf(2))
    offset, broken = np.zeros(20_000), False
    for k, noise in enumerate(np.random.default_rng(0).normal(0, 1e-3, (10, 20_000)), 1):
        offset = 0.9 * offset + 0.01 + noise
        broken |= report.x[k] + offset > 1
    assert report.joint_rate == pytest.approx(broken.mean(), rel=0.1)
    assert zoro.validate(solver, W=[1.6e-6]).verdict == "fails"


def test_normal_noise_never_holds_for_want_of_a_violation():
    assert zoro.validate(solved(tank(gamma=6.0)), samples=100).verdict == "inconclusive"
    assert not zoro.validate(solved(windy_tank()), samples=2, W=[1e-12]).bounded


def test_opposite_bounds_each_get_their_worst_disturbance_under_the_noise():
    solver = windy_tank(W=[1e-6], gamma=2.0, tighten="all")
    for k in range(5, 11):
        solver.cost_set(k, "yref", [-20.0, 0][: 1 + (k < 10)])
    for k in range(5):
        solver.cost_set(k, "yref", [20.0, 0])
    checks = zoro.validate(solved(solver)).constraints
    for field in ("lbx", "ubx"):
        gravest = max((c for c in checks if c.field == field), key=lambda c: c.rate)
        assert gravest.rate == pytest.approx(scipy.stats.norm.sf(2), rel=0.2)
    # One claim for each bound, under random pushes and under either sequence.
    exact = scipy.stats.binomtest(round(gravest.rate * 10_000), 10_000)
    np.testing.assert_allclose(gravest.interval, exact.proportion_ci(1 - 0.01 / 60), rtol=1e-6)


def test_half_of_the_rollouts_are_pushed_steadily():
    changing = 1e-4 * np.cumsum(0.81 ** np.arange(10))
    found = zoro.validate(solved(windy_tank())).covariance[1:, 0, 0]
    np.testing.assert_allclose(found, (WIND**2 + changing) / 2, rtol=0.03)


def test_a_disturbance_that_depends_on_the_state_is_taken_at_the_true_state():
    x = tank().acados.acados_ocp.model.x
    solver = solved(windy_tank(disturbance=zoro.Box([0.01], G=1 + ca.sin(x))))
    report, state = zoro.validate(solver, samples=2), 0.0
    for k in range(10):
        feedback = solver.get(k, "u")[0] - 0.1 * (state - report.x[k, 0])
        state += feedback + 0.01 * (1 + np.sin(state))
    assert report.constraints[-1].worst_margin == pytest.approx(1 - state)


def test_a_closed_loop_is_pushed_by_the_disturbance():
    run = zoro.simulate(windy_tank(), [0.0], 40)
    assert set(np.round(np.diff(run.x[:, 0]) - run.u[:, 0], 9)) == {-0.01, 0.01}
    assert run.violations == 0 and run.margin.min() == pytest.approx(0, abs=1e-6)


def test_an_ellipsoid_pushes_from_its_surface():
    run = zoro.simulate(cart(disturbance=zoro.Ellipsoid([1e-6, 4e-4])), X0, 5, W=[0, 0])
    pushes = (run.x[1:] - run.x[:-1] @ A.T - run.u @ B.T) / [1e-3, 2e-2]
    np.testing.assert_allclose(np.linalg.norm(pushes, axis=1), 1)


def test_white_noise_is_integrated_over_each_step():
    density, step = zoro.Density([0.0, 0.02]), 0.02 * np.array([[1e-3 / 3, 5e-3], [5e-3, 0.1]])
    solver = solved(cart(W=density, P0=None))
    report = zoro.validate(solver, samples=40_000)
    assert report.verdict == "holds"
    np.testing.assert_allclose(report.covariance[1], step, rtol=0.03)
    np.testing.assert_allclose(report.covariance, report.P, rtol=0.05, atol=2e-5)
    true = zoro.validate(solved(cart(P0=None)), samples=40_000, W=density)
    np.testing.assert_allclose(true.covariance, report.covariance, rtol=1e-6, atol=1e-12)
    added = cart(W=zoro.Density([0.0, 0.005]), P0=None, W_add=np.tile([0, 0.015], (10, 1)))
    np.testing.assert_allclose(zoro.validate(solved(added)).covariance[1], step, rtol=0.06)

    run = zoro.simulate(cart(W=density), X0, 200, reference=np.zeros((1, 3)))
    noise = run.x[1:] - run.x[:-1] @ A.T - run.u @ B.T
    np.testing.assert_allclose(np.cov(noise.T), step, rtol=0.25)


def kalman(P, C, V):
    P = A @ P @ A.T + np.diag(W)
    gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
    return gain, P - gain @ C @ P


def test_rollouts_feed_back_a_filters_estimate():
    C, V = np.array([[1.0, 0]]), np.array([[1e-3]])
    solver = solved(cart(sensor=zoro.Sensor(C, V)))
    report = zoro.validate(solver, samples=40_000)

    error, joint = np.diag(W), np.diag([*W, 0, 0])
    for k in range(1, 11):
        L, error = kalman(error, C, V)
        F = np.block([[A, -B @ K], [L @ C @ A, A - B @ K - L @ C @ A]])
        E = np.block([[np.eye(2), 0 * L], [L @ C, L]])
        joint = F @ joint @ F.T + E @ np.diag([*W, V[0, 0]]) @ E.T
        np.testing.assert_allclose(report.covariance[k], joint[:2, :2], rtol=0.04, atol=4e-5)
    assert report.verdict == "holds"
    assert report.covariance[-1, 0, 0] > 2 * solved(cart()).tube.P[-1, 0, 0]


def test_a_closed_loop_runs_a_filter_on_the_sensor():
    x = cart().acados.acados_ocp.model.x
    solver = cart(sensor=zoro.Sensor(2 * x[0], [4e-3]))
    run, error = zoro.simulate(solver, X0, 300, reference=np.zeros((1, 3))), np.diag(W)
    for _ in range(299):
        error = kalman(error, np.array([[2.0, 0]]), 4e-3)[1]
    np.testing.assert_allclose(solver.tube.P[0], error, rtol=1e-6)
    np.testing.assert_allclose(np.var(run.x[:-1] - run.estimates, axis=0), np.diag(error), rtol=0.4)


@pytest.mark.parametrize("constant", [False, True])
def test_the_filter_counts_fresh_parameters_as_noise(constant):
    parameters = zoro.UncertainParameters([0], [2e-4], constant=constant)
    solver = tank(P0=[2e-4], parameters=parameters, sensor=zoro.Sensor([[1.0]], [4e-4]))
    # The filter knows the tube's noise, and not the true one.
    run, error = zoro.simulate(solver, [0.8], 5, W=[3e-4]), 2e-4
    bias = 0.0  # what a constant parameter of 1 has left in the estimate
    for estimate in run.estimates[:-1, 0]:
        error = 1 / (1 / (error + 1e-4 + 2e-4 * estimate**4 * (not constant)) + 1 / 4e-4)
        bias = constant * (1 - error / 4e-4) * (bias - estimate**2)
    assert solver.tube.P[0].item() == pytest.approx(error + 2e-4 * bias**2, rel=1e-6)
    assert run.estimates[0] != run.x[0]
    report = zoro.validate(solved(solver), samples=20_000)
    np.testing.assert_allclose(report.covariance, report.P, rtol=0.06)


def curved_tank(order):
    return solved(set_everywhere(tank(W=[4e-2], K=[[1.6]], gamma=1.0, order=order), [-0.4]))


def test_the_mean_of_order_two_is_checked_and_drawn():
    first = zoro.validate(curved_tank(1), samples=40_000, margin=1.1)
    assert first.predicted_mean is None and first.verdict == "fails"
    assert "order=2" in first.advice[0]

    solver = curved_tank(2)
    second = zoro.validate(solver, samples=40_000)
    assert np.abs(second.mean - second.x).max() > 0.015
    np.testing.assert_allclose(second.mean, second.predicted_mean, atol=5e-3)
    assert [c.promised for c in second.constraints] == pytest.approx([scipy.stats.norm.sf(1)] * 10)
    mean = next(line for line in zoro.plot.band(solver, "x", 0).lines if line.get_label() == "mean")
    np.testing.assert_allclose(mean.get_ydata(), solver.tube.mean[:, 0])
    plt.close("all")


def test_plots_show_the_disturbances_reach():
    x, y = zoro.plot.band(solved(windy_tank()), "x", 0).collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose([np.ptp(y[x == k]) for k in range(1, 11)], 2 * WIND)

    solver = solved(cart(disturbance=zoro.Box([0.004, 0.02])))
    corners = zoro.plot.ellipses(solver).patches[6].get_xy()
    np.testing.assert_allclose(
        corners.max(axis=0), solver.get(6, "x") + solver.tube.backoff(6, "ubx")
    )
    plt.close("all")


@pytest.mark.parametrize(
    ("Qc", "G"), [(np.full(10, 0.05), [0, 1]), (0.05, [[0, 1]]), (0.05, np.tile([0, 1], (10, 1)))]
)
def test_a_true_density_comes_in_any_shape_that_the_tube_takes(Qc, G):
    def under(W):
        solver = solved(cart(W=zoro.Density([0.02], G=[[1], [1]])))
        covariance = zoro.validate(solver, samples=20, W=W).covariance
        return np.append(covariance, zoro.simulate(solver, [0, 0], 2, W=W).x)

    expected = under(zoro.Density([[0.05]], G=[[0], [1]]))
    np.testing.assert_allclose(under(zoro.Density(Qc, G)), expected, atol=1e-8)
