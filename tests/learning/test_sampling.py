"""The checks draw whole functions from a process, against exact sampling in NumPy."""

import functools
import pickle

import casadi as ca
import numpy as np
import pytest
from processes import reference
from small import DT, WALL, cart, pendulum, set_box

import zoro
from zoro._checks.posterior import Function, Paths, Posterior

CART, PENDULUM = cart(), pendulum()
set_box(CART, "bu", [0], [-50], [50])
A, B, K = np.array([[1, DT], [0, 1]]), np.array([[DT**2 / 2], [DT]]), np.array([[8.0, 4.0]])


@functools.cache
def stock(swings):
    return zoro.build_solver(PENDULUM if swings else CART)


def solver_with(residual, swings=False, **more):
    given = dict(K=[[20.0, 6.0]] if swings else K, probability=0.95, tighten={"ubx": [0]})
    solver = zoro.ZoroSolver(stock(swings), zoro.TubeSpec(residual=residual, **given | more))
    solver.acados.reset()
    solver.initialize([0.6, 0])
    return solver


def force(ocp=CART, unit=1.0, **changes):
    """Of the position, with no data near the wall."""
    z = np.linspace(-0.5, 0.4, 5)
    given = dict(lengthscales=0.5, variance=unit**-2, noise=1e-2 / unit**2)
    return zoro.GaussianProcess(ocp.model.x[0], z, (z + 0.5) / unit, B * unit, **given | changes)


def tiny(spread, noise):
    """Among 200 points, the posterior's variance is a tiny share of the prior's."""
    z = np.random.default_rng(0).uniform(-spread, spread, (200, 2))
    given = dict(lengthscales=[1, 2], variance=4, noise=noise)
    return zoro.GaussianProcess(CART.model.x, z, np.sin(z[:, 0]), B, **given)


@pytest.mark.parametrize(("noise", "kept"), [(1e-2, 10**9), (1e-8, 10**9), (1e-8, 200 * 14 * 3)])
def test_paths_have_the_posteriors_covariance(noise, kept, monkeypatch):
    monkeypatch.setattr("zoro._checks.posterior._KEPT", kept)
    process = tiny(2, noise)
    z = np.r_[np.linspace([0, 0], [3, 1], 8), [[0, 0]] * 3, [[1e-7, 0], [0.01, 0]]]
    paths, units = Paths(Posterior(process, 0)), np.eye(13, 14)
    drawn = np.array([paths.next(np.tile(p, (14, 1)).T, e) for p, e in zip(z, units, strict=True)])
    (mean, covariance), factor = reference(process, 0, z), drawn[:, :-1] - drawn[:, -1:]
    sizes = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    np.testing.assert_allclose(drawn[:, -1], mean, atol=1e-6)
    np.testing.assert_allclose(factor @ factor.T / sizes, covariance / sizes, atol=2e-3)


def test_a_loops_function_has_the_posteriors_spread_among_dense_data():
    process = tiny(2, 1e-8)
    process, z = process.replace(z=process.z[:60], y=process.y[:60]), [[0, 0], [0.3, 0], [4, 1]]
    posterior, rng = Posterior(process, 0), np.random.default_rng(0)
    mean, covariance = reference(process, 0, z)
    drawn = np.array([Function(posterior, rng)(np.transpose(z)) for _ in range(400)])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    np.testing.assert_allclose(white @ white.T / 400, np.eye(3), atol=0.22)
    assert 2.6 < np.mean(white**4) < 3.5


def test_rollouts_are_those_of_functions_drawn_on_a_grid():
    solver = solver_with(force())
    solver.solve([0.6, 0])
    report, count, grid = zoro.validate(solver), 10_000, np.linspace(0.2, 1.4, 241)
    mean, covariance = reference(force(), 0, grid[:, None])
    values, vectors = np.linalg.eigh(covariance)
    units = np.random.default_rng(1).normal(size=(len(grid), count))
    functions = mean[:, None] + vectors * np.sqrt(values.clip(0)) @ units
    x, states = np.tile([[0.6], [0.0]], count), []
    for planned, u in zip(solver.x, solver.u, strict=False):
        at, part = np.divmod((x[0] - grid[0]) / 0.005, 1)
        low, high = (functions[at.astype(int) + i, range(count)] for i in (0, 1))
        x = A @ x + B @ (u[:, None] - K @ (x - planned[:, None]) + low + part * (high - low))
        states.append(x)
    np.testing.assert_allclose(report.mean[1:], np.mean(states, axis=2), atol=5e-3)
    found = np.diagonal(report.covariance[1:], 0, 1, 2)
    np.testing.assert_allclose(found, np.var(states, axis=2), rtol=0.15)
    rate = np.mean(np.array(states)[:-1, 0] > WALL, axis=1).max()
    assert max(c.rate for c in report.constraints) == pytest.approx(rate, abs=0.01) and rate > 0.03

    other = solver_with(force(unit=1e9))
    other.solve([0.6, 0])
    np.testing.assert_allclose(zoro.validate(other).covariance, report.covariance, atol=1e-7)


@pytest.mark.parametrize(("correlated", "verdict"), [(True, "holds"), (False, "fails")])
def test_the_pendulum_needs_the_covariance_between_stages(correlated, verdict):
    solver = solver_with(
        force(PENDULUM, lengthscales=2, correlated=correlated), True, W=[1e-8, 1e-6]
    )
    solver.solve([0.6, 0])
    assert zoro.validate(solver, samples="auto").verdict == verdict


def test_calibrate_widens_for_the_process_as_it_has_learned():
    solver = solver_with(force(correlated=False), probability=0.8)
    solver.learn([0.5, 0], [0], A @ [0.5, 0] + 1.5 * B[:, 0])
    solver.solve([0.6, 0])
    spec = zoro.calibrate(solver, threads=1)
    assert spec.extra_backoff and spec.residual.y[-1] == pytest.approx(1.5)
    assert len(solver.tube.residual.z) == 6


def python_model(z):
    return 0.5 + z, np.ones((len(z), 1, 1)), np.full((len(z), 1), 0.3)


@pytest.mark.filterwarnings("ignore:.*(plain x0|never got a P0)")
@pytest.mark.parametrize("sensor", [None, zoro.Sensor([[1.0, 0]], [1e-5])])
def test_a_python_model_has_its_mean_and_white_noise(sensor):
    solver = solver_with(zoro.Residual(python_model, CART.model.x[0], B), sensor=sensor)
    solver.solve([0.6, 0])
    report = zoro.validate(solver)
    np.testing.assert_allclose(report.mean, solver.x, atol=5e-3)
    np.testing.assert_allclose(*np.diagonal([report.covariance, report.P], 0, 2, 3), 0.06, 1e-12)


def test_what_an_estimate_remembers_acts_with_the_same_function():
    steady = zoro.GaussianProcess(CART.model.x, [], [], B, lengthscales=1e3, variance=1, noise=1)
    solver = solver_with(steady)
    solver.solve(solver.estimate([0.3, 0]).predict([0]))
    spreads = zoro.validate(solver).covariance[:2]
    for spread, push in zip(spreads, (B, A @ B + B), strict=True):
        np.testing.assert_allclose(spread, push @ push.T, rtol=0.05)


def forces(run):
    return (run.x[1:, 1] - run.x[:-1, 1]) / DT - run.u[:, 0]


@pytest.mark.parametrize("sample_time", [DT, DT / 2])
def test_each_run_and_its_baseline_have_one_function(sample_time):
    steady = dict(lengthscales=1e4, variance=1, noise=1)
    solver = solver_with(zoro.GaussianProcess(CART.model.x, [[0, 0]], [4], B, **steady))
    result = zoro.study(solver, [0, 0], 2, 12, baseline="nominal", sample_time=sample_time)
    runs = (*result.runs, *result.baseline.runs)
    found = np.array([np.diff(run.x[:, 1]) / sample_time - run.u[:, 0] for run in runs])
    assert np.ptp(np.hstack(np.split(found, 2)), axis=1).max() < 1e-2
    assert found.mean() == pytest.approx(2, abs=0.6) and 0.35 < found.std() < 1.1
    own = zoro.simulate(solver, [0, 0], 3, plant=lambda x, u, _: A @ x + B @ u)
    np.testing.assert_allclose(forces(own), 0, atol=1e-9)


def test_what_a_run_learns_changes_neither_its_plant_nor_the_next_run():
    solver, sizes = solver_with(force(lengthscales=1e4, noise=1)), []

    def teach(solver, k, x):
        solver.learn(x, [0], A @ x + 5 * B[:, 0])
        sizes.append(len(solver.tube.residual.z))

    first, second = zoro.study(solver, [0, 0], 3, [7, 7], before_step=teach).runs
    assert sizes == [6, 7, 8] * 2 and len(solver.tube.residual.z) == 5
    np.testing.assert_allclose(first.x, second.x, atol=1e-7)
    plain = zoro.simulate(solver, [0, 0], 3, seed=7)
    np.testing.assert_allclose(forces(first), forces(plain), atol=1e-3)
    assert abs(first.u - plain.u).max() > 0.1


def test_a_pickled_spec_suits_a_model_that_is_made_anew():
    elsewhere = force(cart())
    elsewhere = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(elsewhere))))
    spec = pickle.loads(pickle.dumps(zoro.TubeSpec(residual=elsewhere.replace(capacity=9))))
    found = [zoro.simulate(solver_with(r), [0, 0], 3).x for r in (spec.residual, force())]
    np.testing.assert_allclose(*found, atol=1e-7)
    with pytest.raises(ValueError, match=r"pickle.*'stranger'"):
        solver_with(pickle.loads(pickle.dumps(force().replace(inputs=ca.SX.sym("stranger")))))


def test_a_pickle_keeps_an_mx_expression():
    from zoro._spec import in_terms_of

    x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
    stored = pickle.loads(pickle.dumps(force().replace(inputs=ca.sin(x[1]) * u)))
    inputs = in_terms_of(stored.inputs, ca.vertcat(x, u))
    assert float(ca.Function("z", [x, u], [inputs])([1, 2], 3)) == pytest.approx(3 * np.sin(2))
