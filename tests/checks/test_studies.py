"""Closed loops: `simulate` and `study`."""

import functools
import multiprocessing
import os
import signal
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
import scipy.stats
from cases import NEW
from plants import (
    X0,
    A,
    B,
    K,
    W,
    attached,
    cart,
    cart_ocp,
    cart_spec,
    new_cart,
    set_everywhere,
    solved,
    tank,
    tank_ocp,
)

import zoro


@functools.cache
def serial():
    return zoro.study(new_cart, X0, steps=25, seeds=2)


def assert_same_study(executor):
    found = zoro.study(new_cart, X0, steps=25, seeds=[1, 0], executor=executor)
    for run, expected in zip(found.runs, serial().runs[::-1], strict=True):
        np.testing.assert_array_equal(run.x, expected.x)
        assert (run.outcomes, run.broken) == (expected.outcomes, expected.broken)


def test_every_bound_is_counted_by_name_and_in_its_own_units():
    run = zoro.simulate(cart(tighten={}), X0, 60)
    x, u = run.x[:-1].T, run.u[:, 0]
    expected = {"lbu[0]": u + 20, "ubu[0]": 20 - u, "lh[0]": 50 - x[0], "uh[0]": 950 + x[0]}
    expected |= {"lbx[0]": x[0] + 9, "ubx[0]": 1 - x[0], "lbx[1]": x[1] + 9, "ubx[1]": 3 - x[1]}
    assert run.margins.keys() == expected.keys()
    for name, margin in expected.items():
        np.testing.assert_allclose(run.margins[name], margin)
        assert run.broken[name] == tuple(np.flatnonzero(margin < -1e-5))
    assert run.violations == np.sum((x[0] > 1) | (x[1] > 3)) > 10
    assert np.all(run.margin == np.inf) and "ubx[0]" in str(run)
    noise = run.x[1:] - run.x[:-1] @ A.T - run.u @ B.T
    np.testing.assert_allclose(noise.var(axis=0), W, rtol=0.5)


def test_tiny_violations_count():
    run = zoro.simulate(tank(W=[1e-12], gamma=0.0), [1.0], 100)
    assert run.violations == pytest.approx(np.sum(run.x[:-1] > 1 + 1e-9), abs=1)
    assert run.violations > 30
    np.testing.assert_array_equal(run.margin, 1 - run.x[:-1, 0])
    lenient = zoro.simulate(tank(gamma=0.0), [1.0], 20, tolerance=0.005)
    assert (
        0 < lenient.violations == np.sum(lenient.x[:-1] > 1.005) < np.sum(lenient.x[:-1] > 1.0001)
    )


def test_enough_iterations_give_the_converged_control():
    expected = set_everywhere(tank(), [0.3]).solve([0.8], tol=1e-9, yref=[0.2, 0], yref_e=0.2).u[0]
    one, many = (
        zoro.simulate(set_everywhere(tank(), [0.3]), [0.8], 1, iterations=n, reference=[0.2, 0]).u
        for n in (1, 20)
    )
    assert abs(many[0] - expected) < 1e-6 < abs(one[0] - expected)


def test_cost_outcomes_and_times_are_recorded():
    solver = tank()
    run = zoro.simulate(solver, [0.0], 5)
    assert run.outcomes == ("solved",) * 5 and not run.failures and not run.errors
    assert run.cost[-1] == solver.get_cost() and np.all(run.step_times > 0)
    assert solver.on_failure == "raise" and run.estimates is None


def test_bounds_that_would_cross_cost_one_step():
    def corridor(solver, step, x):
        solver.set(9, "lbx", [0.999 if step == 20 else -9.0])

    solver = tank(tighten={"lbx": [0], "ubx": [0], "lbx_e": [0], "ubx_e": [0]})
    run = zoro.simulate(solver, [0.0], 30, seed=7, before_step=corridor)
    assert run.failures == (20,) and np.isfinite(run.u).all()
    assert [(e.seed, e.step, e.kind) for e in run.errors] == [(7, 20, "CrossedBoundsError")]


def test_an_error_in_a_custom_update_gets_the_feedback_law():
    calls, plans = [], []

    def update(solver):
        calls.append(1)
        if len(calls) in (4, 5):
            raise ValueError("no model of the wind")

    def keep(solver, step, x):
        plans.append((solver.x, solver.u))

    run = zoro.simulate(cart({"updates": [update]}), X0, 8, before_step=keep)
    assert run.failures == (3, 4) and np.isnan(run.cost[3])
    assert str(run.errors[0]) == "seed 0, step 3: ValueError: no model of the wind"
    x, u = plans[3]
    for age in (1, 2):
        law = np.clip(u[age] - K @ (run.x[2 + age] - x[age]), -20, 20)
        np.testing.assert_allclose(run.u[2 + age], law)


def test_a_plant_that_blows_up_ends_its_own_run_only():
    def plant(x, u, rng):
        return x + u if rng.random() > 0.05 else [np.inf]

    found = zoro.study(tank, [0.0], 10, 6, plant=plant)
    ended = [run for run in found.runs if "lost" in run.outcomes]
    assert 0 < len(ended) < 6 and [e.seed for e in found.errors] == [run.seed for run in ended]
    assert all(run.violations == run.outcomes.count("lost") for run in ended)
    assert f"seed {ended[0].seed}" in str(found)


class Lagging:
    """An estimator with a state."""

    def __init__(self):
        self.estimate = np.zeros(2)

    def __call__(self, x, u, rng):
        self.estimate = (self.estimate + x) / 2 + 1e-3 * rng.normal(size=2)
        return self.estimate, 2 * W


def test_the_controller_sees_the_estimate_and_its_covariance():
    solver, plain = cart(), zoro.simulate(cart(), X0, 6)
    run = zoro.simulate(solver, X0, 6, estimator=Lagging())
    np.testing.assert_allclose(run.estimates[1:], (run.estimates[:-1] + run.x[1:-1]) / 2, atol=5e-3)
    np.testing.assert_allclose(solver.x[0], run.estimates[-1], atol=1e-8)
    np.testing.assert_allclose(solver.tube.P[0], np.diag(2 * W))
    noises = [r.x[1:] - r.x[:-1] @ A.T - r.u @ B.T for r in (run, plain)]
    np.testing.assert_allclose(*noises, atol=1e-12)
    first, second = zoro.study(cart, X0, 6, [0, 0], estimator=Lagging()).runs
    np.testing.assert_array_equal(first.estimates[0], second.estimates[0])


@pytest.mark.parametrize("make", [cart, attached])
def test_a_moving_reference_is_what_one_would_set_by_hand(make):
    path = np.c_[np.sin(np.arange(15) / 5), np.zeros((15, 2))]

    def by_hand(solver, step, x):
        for k in range(11):
            solver.cost_set(k, "yref", path[min(step + k, 14), : 3 if k < 10 else 2])

    expected = zoro.simulate(cart(), X0, 12, before_step=by_hand)
    np.testing.assert_allclose(
        zoro.simulate(make(), X0, 12, reference=path).u, expected.u, atol=1e-4
    )
    with pytest.raises(ValueError, match=r"ref"):
        zoro.simulate(make(), X0, 3, reference=np.zeros((9, 5)))
    with pytest.raises(ValueError, match="p "):
        zoro.simulate(make(), X0, 3, reference=lambda step: {"p": [1.0]})


def test_inputs_with_one_meaning_act_like_their_plain_twins():
    def run(**options):
        found = zoro.study(tank(), **{"x0": [0.0], "steps": 3, "seeds": [0]} | options)
        return found.runs[0].x

    plain = run(reference=[[0.5, 0]], W=[[4e-4]], estimator=lambda x, u, rng: (x / 2, None))
    for options in (
        {"reference": [0.5, 0], "x0": 0, "steps": 3.0, "seeds": np.array(1), "baseline": 1},
        {"reference": ca.DM([0.5, 0]), "seeds": np.zeros(1), "iterations": np.float32(1)},
        {"estimator": lambda x, u, rng: x[0] / 2, "seeds": 1e0, "baseline": np.False_},
        {"estimator": lambda x, u, rng: [x / 2, None], "tolerance": np.array([1e-6])},
    ):
        usual = {"reference": [[0.5, 0]], "W": 4e-4, "estimator": lambda x, u, rng: x / 2}
        np.testing.assert_array_equal(run(**usual | options), plain)
    with pytest.raises(ValueError, match=r"\(rows, 2\)"):
        run(reference=[1.0, 2, 3])


def test_a_reference_with_one_column_may_be_flat():
    ocp = tank_ocp()
    ocp.cost.Vx = ocp.cost.Vu = np.eye(1)
    ocp.cost.W, ocp.cost.yref = np.eye(1), np.zeros(1)
    path, solver = np.linspace(0.1, 0.5, 5), zoro.ZoroSolver(ocp, zoro.TubeSpec(tighten={}))
    run = zoro.simulate(solver, 0.0, 5, reference=path)
    np.testing.assert_allclose(run.x[1:, 0], path, atol=1e-6)


def test_uncertain_parameters_move_the_plant():
    def offsets(constant, steps, seeds):
        solver = tank(W=None, parameters=zoro.UncertainParameters([0], [1e-4], constant=constant))
        runs = zoro.study(solver, [0.9], steps, seeds).runs
        return np.array([(r.x[:-1] + r.u - r.x[1:]) / r.x[:-1] ** 2 for r in runs])[..., 0]

    assert offsets(False, 100, 1).std() == pytest.approx(0.01, rel=0.2)
    constant = offsets(True, 3, 40)
    assert constant[:, 0].std() == pytest.approx(0.01, rel=0.3)
    np.testing.assert_allclose(constant, constant[:, [0, 0, 0]], atol=1e-12)


def test_a_closed_loop_takes_the_true_noise_and_the_present_inputs():
    def noise(solver, **options):
        run = zoro.simulate(solver, [0.0], 6, **options)
        return np.diff(run.x, axis=0) - run.u

    usual = noise(tank())
    np.testing.assert_allclose(noise(tank(), W=[9e-4]), 3 * usual)
    np.testing.assert_allclose(noise(tank(W_add=np.full((10, 1), 3e-4))), 2 * usual)
    growing = noise(tank(), reference=lambda step: {"W": [1e-4 * step**2]})
    np.testing.assert_allclose(growing, np.arange(6)[:, None] * usual, atol=1e-12)


def test_bounds_are_judged_as_they_stand_at_each_step():
    def move(solver, step, x):
        solver.set(1, "ubx", [1 - 0.01 * step, 3])
        solver.set(0, "ubu", [19 - step])

    run = zoro.simulate(cart(), X0, 4, before_step=move)
    np.testing.assert_allclose(run.margins["ubx[0]"], 1 - 0.01 * np.arange(4) - run.x[:-1, 0])
    np.testing.assert_allclose(run.margins["ubu[0]"], 19 - np.arange(4) - run.u[:, 0])


def test_a_stock_solver_that_fails_gets_the_same_feedback_law():
    plans = []

    def block(solver, step, x):
        plans.append([(solver.get(k, "x"), solver.get(k, "u")) for k in range(3)])
        solver.constraints_set(9, "lbx", np.array([5.0 if step in (3, 4) else -9, -9]))

    run = zoro.simulate(attached(), [0.9, 0], 6, before_step=block)
    assert run.failures == (3, 4) and run.outcomes[3] == "fallback"
    for age in (1, 2):
        x, u = plans[3][age]
        np.testing.assert_allclose(run.u[2 + age], u - K @ (run.x[2 + age] - x))


def test_a_moving_obstacle_is_judged_where_it_is_now():
    def wall(step):
        return {"p": [[1, 1, 0, 0.9 - 0.01 * (step + k)] for k in range(11)]}

    run = zoro.simulate(cart(), X0, 8, reference=wall)
    np.testing.assert_allclose(run.margins["lh[0]"], 0.9 - 0.01 * np.arange(8) - run.x[:-1, 0])

    def only_on_the_path(solver, step, x):
        for k in range(1, 11):
            solver.set(k, "p", [1, 1, 0, 0.9])

    run = zoro.simulate(cart(), X0, 8, before_step=only_on_the_path)
    np.testing.assert_allclose(run.margins["lh[0]"], 0.9 - run.x[:-1, 0])


def test_the_plan_shifts_once_a_step():
    def shift(solver, step, x):
        solver.shift()

    solver = set_everywhere(tank(), [0.3])
    expected = zoro.simulate(solver, [0.0], 4, iterations=2, before_step=shift)
    solver = set_everywhere(tank(), [0.3])
    solver.auto_shift = True
    np.testing.assert_allclose(zoro.simulate(solver, [0.0], 4, iterations=2).u, expected.u)
    assert solver.auto_shift


@pytest.mark.parametrize("make", [cart, attached])
def test_a_gust_past_the_wall_is_overcome(make):
    steps = iter(range(99))

    def plant(x, u, rng):
        return A @ x + B @ u + [0.4 * (next(steps) == 15), 0]

    run = zoro.simulate(make(), X0, 40, plant=plant)
    assert run.failures[0] == run.errors[0].step == run.broken["ubx[0]"][0] == 16
    assert run.outcomes[-1] == "solved" and 0.8 < run.x[-1, 0] < 1 and np.abs(run.u).max() < 20.001


def test_a_stock_solver_needs_a_tube_that_it_updates():
    stock = zoro.build_solver(cart_ocp())
    with pytest.raises(zoro.ZoroError, match="attach"):
        zoro.simulate(stock, X0, 3)
    zoro.Tube(stock, cart_spec())
    with pytest.raises(zoro.ZoroError, match="attach"):
        zoro.simulate(stock, X0, 3)


def test_a_study_is_compared_with_gamma_zero():
    found = zoro.study(functools.partial(tank, gamma=1.0), [0.9], 50, 8, baseline=True)
    assert found.baseline.violation_rate == pytest.approx(0.5, abs=0.08)
    assert found.rates["ubx[0]"] == found.violation_rate == pytest.approx(0.16, abs=0.05)
    assert found.cost > found.baseline.cost and found.outcomes == {"solved": 400}
    low, high = found.interval("ubx[0]", 0.9)
    assert 0.05 < low < scipy.stats.norm.sf(1) < high < 0.5
    assert found.interval("lbx[0]") == pytest.approx((0, 1 - 0.025 ** (1 / 8)))
    summary = str(found)
    assert f"{100 * found.interval()[1]:.3g}%" in summary.splitlines()[0]
    assert f"{100 * found.baseline.violation_rate:.3g}%" in summary.splitlines()[1]


@pytest.mark.parametrize(
    "options",
    [{"seed": 1}, {"estimator": 3}, {"reference": []}, {"noise": "red"}, {"executor": 2}],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_option_is_named_before_any_run(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        zoro.study(pytest.fail, X0, 5, 2, **options)


def interrupt(parent, folder, solver, step, x):
    """Ctrl-C for the parent alone, as a notebook sends it. Each step leaves a file."""
    os.close(tempfile.mkstemp(dir=folder)[0])
    if step == 3 and not os.path.exists(once := os.path.join(folder, "sent")):
        os.mkdir(once)
        os.kill(parent, signal.SIGINT)
    time.sleep(0.05)


def assert_stops(executor, folder):
    folder.mkdir()
    before_step = functools.partial(interrupt, os.getpid(), str(folder))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            zoro.study(tank, [0.0], 200, 6, executor=executor, before_step=before_step)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert executor.submit(abs, -1).result() == 1  # so the worker is free again
    assert len(list(folder.iterdir())) < 100


def test_a_study_is_the_same_in_threads_and_processes_and_stops_on_ctrl_c(tmp_path):
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) as pool:
        assert_same_study(pool)
    with ThreadPoolExecutor(1) as pool:
        assert_stops(pool, tmp_path / "thread")
    with ProcessPoolExecutor(1, spawn) as pool:
        assert_same_study(pool)
        assert_stops(pool, tmp_path / "process")


def test_a_study_is_the_same_on_a_dask_cluster_and_stops_on_ctrl_c(tmp_path):
    from dask.distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert_same_study(client.get_executor())
        assert_stops(client.get_executor(), tmp_path / "steps")


def test_a_worker_that_cannot_see_our_files_still_runs():
    class Elsewhere(ThreadPoolExecutor):
        def submit(self, function, sign, *arguments):
            return super().submit(function, sign and f"{sign}-elsewhere", *arguments)

    with Elsewhere(1) as pool:
        runs = zoro.study(tank, [0.0], 5, [4, 2], executor=pool).runs
    assert [(run.seed, run.outcomes) for run in runs] == [
        (seed, ("solved",) * 5) for seed in (4, 2)
    ]


@pytest.mark.skipif(not hasattr(NEW.model, "p_global"), reason="needs p_global")
def test_the_checks_use_the_present_global_parameters():
    ocp = tank_ocp()
    ocp.model.p_global, ocp.p_global_values = ca.SX.sym("gain"), np.ones(1)
    ocp.model.disc_dyn_expr = ocp.model.x + ocp.model.p_global * ocp.model.u
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec([1e-4], K=[[1.0]], tighten={"ubx": [0]}))
    solver.acados.set_p_global_and_precompute_dependencies(np.array([0.5]))
    report = zoro.validate(solved(solver))
    assert report.verdict == "holds"
    assert report.covariance[-1].item() == pytest.approx(1e-4 / (1 - 0.5**2), rel=0.05)
    run = zoro.simulate(solver, [0.0], 3, W=[0.0])
    np.testing.assert_allclose(np.diff(run.x, axis=0), 0.5 * run.u)

    def stronger(solver, step, x):
        solver.acados.set_p_global_and_precompute_dependencies(np.array([2.0]))

    for gain, before_step in ((2, stronger), (0.5, None)):
        run = zoro.simulate(solver, [0.0], 3, W=[0.0], before_step=before_step)
        np.testing.assert_allclose(np.diff(run.x, axis=0), gain * run.u, atol=1e-12)
        np.testing.assert_allclose(solver.x[1], run.x[-1], atol=1e-8)
