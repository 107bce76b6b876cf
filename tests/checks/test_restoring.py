"""A check leaves a solver's inputs as it found them."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from plants import X0, K, W, attached, cart, set_everywhere, solved, tank
from small import plan_of

import zoro

STAGES = np.linspace(1, 2, 10)[:, None, None]
UNCERTAIN = {"parameters": zoro.UncertainParameters([1], [1e-3])}
# Inputs that are set after the spec, so that going back to the spec would not do.
OWN = {
    "numbers": {
        "gamma": {"ubx": [1.5, 2.5], "ubx_e": 1.2, "ubu": 0.7},
        "P0": 3 * W,
        "W": STAGES * np.diag(W),
        "W_add": np.full((10, 2), 1e-5),
        "G": [[1, 0.1], [0, 1]],
        "K": K / STAGES,
        "Sigma": [2e-3],
        "disturbance": zoro.Box([0.002], G=[[1], [2]]),
    },
    "riccati": {"K": zoro.Riccati()},
    "barrier": {
        "K": zoro.Riccati([9, 1], [0.1], barrier=1, tau={"ubx": 1e-3, "ubx_e": 0, "ubu": 1e-2})
    },
}
OTHER = {
    "gamma": 0.5,
    "P0": W / 2,
    "W": W / 3,
    "W_add": np.full((10, 2), 3e-5),
    "G": np.eye(2) / 2,
    "Sigma": [1e-4],
    "disturbance": zoro.Ellipsoid([1e-6, 1e-5]),
    "yref": [0.3, 0, 0],
    "yref_e": [0.3, 0],
    "p": [1, 0.8, 0.1, 40],
}


def answer(solver):
    """All that a solve from a fixed guess gives, with the inputs as they stand."""
    solver.initialize(X0)
    found = solver.solve(None, max_iter=3)
    backoffs = [solver.tube.backoff(k, "ubx") for k in range(1, 11)]
    return found.x, found.P, solver.tube.K, backoffs, found.cost


def meddle(end):
    def before_step(solver, step, x):
        solver.set(4, "ubx", [0.9, 2.9])
        solver.tube.set_backoffs({(3, "ubx"): [0, 0.02], (5, "ubx"): [0.03, 0]})
        solver.auto_shift, solver.time_limit, solver.sample_time = True, 1e3, 0.05
        solver.cost_set(2, "W", np.diag([1.0, 2, 3]))
        solver.acados.set_new_time_steps(np.linspace(0.05, 0.15, 10))
        if end and step == 2:
            raise end

    return before_step


@pytest.mark.filterwarnings("error:sample_time is longer")
def test_a_sample_time_is_not_judged_by_the_grid_of_the_run():
    def hurry(solver, step, x):
        solver.sample_time = 0.02
        solver.acados.set_new_time_steps(np.full(10, 0.02))

    solver = cart()
    solver.sample_time = usual = solver.sample_time
    zoro.simulate(solver, X0, 1, before_step=hurry)
    assert solver.sample_time == usual


@pytest.mark.sanitized
@pytest.mark.parametrize(
    ("gains", "end"),
    [(K / 2, KeyboardInterrupt), (zoro.Riccati([1, 1], [1], barrier=1, tau=0.1), None)],
    ids=["matrix", "riccati"],
)
@pytest.mark.parametrize("own", OWN)
def test_a_closed_loop_gives_every_input_back(own, gains, end):
    solver = cart(**UNCERTAIN)
    solver.step([0.1, 0], yref=[1.5, 0, 0], p=[1, 1.1, 0.2, 30], **OWN[own])
    solver.tube.set_backoffs({(3, "ubx"): [0.01, 0]})
    before, sample_time = answer(solver), solver.sample_time
    options = {"before_step": meddle(end), "reference": lambda step: OTHER | {"K": gains}}
    for check in (
        lambda: zoro.simulate(solver, X0, 4, **options),
        lambda: zoro.study(solver, X0, 4, 1, baseline="nominal", **options),
    ):
        if end:
            with pytest.raises(end):
                check()
        else:
            assert not check().failures
        assert (solver.on_failure, solver.auto_shift, solver.time_limit) == ("raise", False, None)
        assert solver.sample_time == sample_time
        for found, expected in zip(answer(solver), before, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_an_expression_and_a_density_come_back():
    x = tank().acados.acados_ocp.model.x
    for make, other in [
        (
            lambda: tank(W=None, disturbance=zoro.Box([0.01], G=1 + ca.sin(x))),
            {"disturbance": zoro.Box([0.02])},
        ),
        (lambda: cart(W=zoro.Density([0.0, 0.02])), {"W": W}),
    ]:
        solver = solved(make())
        before = solver.tube.backoff(9, "ubx")
        zoro.simulate(solver, solver.x[0], 2, reference=lambda step, other=other: other)
        np.testing.assert_allclose(solved(solver).tube.backoff(9, "ubx"), before, rtol=1e-6)


def test_a_filter_and_a_validation_leave_P0_alone():
    solver = solved(cart(sensor=zoro.Sensor([[1.0, 0]], [1e-3])))
    before = solver.tube.P
    zoro.simulate(solver, X0, 5)
    zoro.validate(solver, samples=2, P0=9 * W, W=9 * W)
    np.testing.assert_allclose(solved(solver).tube.P, before)


def test_a_stock_solver_gets_its_phase_and_its_data_back():
    stock = attached()
    stock.solve()
    expected = plan_of(stock)
    stock.options_set("rti_phase", 1)
    assert not zoro.simulate(
        stock, [0.2, 0], 3, reference=lambda step: {k: v for k, v in OTHER.items() if k != "Sigma"}
    ).failures
    stock.reset()
    stock.solve()
    assert not stock.get(0, "u").any()  # it has only prepared
    stock.options_set("rti_phase", 2)
    stock.solve()
    np.testing.assert_allclose(plan_of(stock), expected, atol=1e-5)


@pytest.mark.parametrize("how", ["solver", "function", "threads"])
def test_a_study_can_use_one_solver_and_gives_its_plan_back(how):
    expected = zoro.study(lambda: solved(tank(W=[1e-2], K=[[1.0]])), [0.0], 8, 2, baseline=True)
    solver = solved(tank(W=[1e-2], K=[[1.0]]))
    plan, report = solver.x, zoro.validate(solver, samples=500)
    with ThreadPoolExecutor(2) as pool:
        found = zoro.study(
            solver if how == "solver" else lambda: solver,
            [0.0],
            8,
            2,
            baseline=True,
            executor=pool if how == "threads" else None,
        )
    for one, other in ((found, expected), (found.baseline, expected.baseline)):
        np.testing.assert_allclose([r.x for r in one.runs], [r.x for r in other.runs], atol=1e-7)
    np.testing.assert_array_equal(solver.x, plan)
    assert solver.tube.backoff(1, "ubx") == pytest.approx(3 * 1e-2**0.5)
    assert [c.rate for c in zoro.validate(solver, samples=500).constraints] == [
        c.rate for c in report.constraints
    ]


def test_after_a_study_the_tube_belongs_to_the_plan_again():
    solver = solved(set_everywhere(tank(), [0.3]))
    before = solver.tube.P
    zoro.study(solver, [0.0], 3, 1, reference=[-1.0, 0])
    np.testing.assert_allclose(solver.tube.P, before, rtol=1e-6)


def test_after_a_study_the_fallback_follows_the_users_plan():
    solver = solved(cart({"on_failure": "recover"}))
    expected = solver.u[1] - K @ ([0.1, 1.5] - solver.x[1])
    zoro.study(solver, [0.5, 0], 5, 1)
    control = solver.step([0.1, 1.5], p=[1e300, 1e300, 1e300, 50])
    assert solver.outcome == "fallback"
    np.testing.assert_allclose(control, np.clip(expected, -20, 20), atol=1e-6)


def test_after_a_study_the_last_step_is_still_the_users():
    solver = solved(cart({"on_failure": "recover"}))
    solver.step([0.99, 50.0])
    before = solver.outcome, solver.violation, solver.error, solver.timings
    assert before[0] == "relaxed"
    zoro.study(solver, [0.0, 0], 3, 1)
    assert (solver.outcome, solver.violation, solver.error, solver.timings) == before


def test_a_study_does_not_make_the_step_after_a_solve_shift():
    def linearised_at(studies):
        seen = []
        solver = solved(cart({"shift": True, "updates": lambda s: seen.append(s.x)}))
        if studies:
            zoro.study(solver, [0.5, 0], 3, 1)
        solver.step([0, 0])
        return seen[-1]

    np.testing.assert_allclose(linearised_at(True), linearised_at(False), atol=1e-6)


def test_a_solver_is_not_sent_to_another_process():
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="factory must be a func"):
        zoro.study(tank(), [0.0], 3, 2, executor=pool)


@pytest.mark.parametrize(("baseline", "left"), [(True, 0.01 + 0.05), ("nominal", 0)])
def test_which_backoffs_a_baseline_keeps(baseline, left):
    solver = tank(K=[[1.0]], disturbance=zoro.Box([0.01]))
    solver.tube.set_backoffs({(1, "ubx"): [0.05]})
    found = zoro.study(solver, [0.9], 6, 1, baseline=baseline, reference=lambda step: {"gamma": 2})
    (run,), (other,) = found.runs, found.baseline.runs
    np.testing.assert_allclose(run.x[:-1] + run.u, 1 - 0.02 - 0.01 - 0.05, atol=1e-6)
    np.testing.assert_allclose(other.x[:-1] + other.u, 1 - left, atol=1e-6)
    np.testing.assert_allclose(*(np.diff(r.x, axis=0) - r.u for r in (run, other)))
    assert ("Without backoffs" in str(found)) == (baseline == "nominal")
