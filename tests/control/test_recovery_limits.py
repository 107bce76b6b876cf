"""Recovery in any units, within the actuators' limits, and on time."""

import logging

import numpy as np
import pytest
import trolley
from scipy.optimize import linprog
from trolley import DISC, FREE, LINEAR, A, B, N, U, Units, X

import zoro

pytestmark = pytest.mark.sanitized
START, TOO_FAST = [0.0, 0.0, 0.0, 0.0], [0.7, 1.8, 0.0, 0.2]
FORCE = {"lbx": [2], "ubx": [2]}


@pytest.fixture(scope="module")
def stock():
    return zoro.build_solver(trolley.problem())


def run(stock, units, gust, broken=False, **options):
    """Two calm samples, then the gust. Returns each one's outcome and physical control."""
    solver, results = trolley.controller(stock, units, START, **options), []
    for x, p in ((START, None), (START, None), (gust, units.p(broken))):
        u = solver.step(units.written(X, np.array(x)), p=p)
        results.append((solver.outcome, units.physical(U, u)))
    return solver, results


GUSTS = [
    ("relaxed", TOO_FAST, {}),
    ("relaxed", [0.995, 0.0, 0.0, 0.1], {}),  # only the backoff gives way
    ("relaxed", [1.3, -0.2, 1.0, -0.5], {"never_relax": FORCE}),
    ("relaxed", TOO_FAST, {"limits": {"bu": [FREE, FREE], "g": [(-1, 1)]}, "never_relax": FORCE}),
    ("relaxed", [0.5, 0.5, 0.0, 0.25], {"limits": {"h": [(0.25, np.inf), (-np.inf, 1)]}}),
    ("fallback", [0.1, 0.1, 0.0, 0.2], {"broken": True, "gain": 0.0}),
]


@pytest.mark.parametrize(("outcome", "gust", "options"), GUSTS)
def test_units_and_origins_change_nothing(stock, outcome, gust, options):
    *calm, (found, control) = run(stock, Units(), gust, **options)[1]
    assert found == outcome
    rng, compared = np.random.default_rng(0), 0
    for _ in range(25):
        units = Units.random(rng, 4)
        *before, after = run(stock, units, gust, **options)[1]
        if all(
            a[0] == b[0] and np.allclose(a[1], b[1], atol=1e-4)
            for a, b in zip(calm, before, strict=True)
        ):
            compared += 1  # or else acados cannot solve the plain problem in these units
            assert after[0] == outcome and after[1] == pytest.approx(control, abs=5e-3), units
    assert compared >= 8


def least_overshoot(x0, limits):
    """By an LP: the least sum of how far the trolley is past the wall, with all else kept."""
    free = [np.linalg.matrix_power(A, k) @ x0 for k in range(1, N + 1)]
    response = np.zeros((N, 4, N))
    for k in range(N):
        response[k] = A @ response[k - 1] * (k > 0)
        response[k, :, k] = B[:, 0]
    rows = [
        np.c_[response[:, 0], -np.eye(N)],
        *(np.c_[s * response[:, 2], np.zeros((N, N))] for s in (1, -1)),
    ]
    room = np.r_[1 - np.array(free)[:, 0], np.full(N, limits - x0[2]), np.full(N, limits + x0[2])]
    bounds = [(-20, 20)] * N + [(0, None)] * N
    return linprog(np.r_[np.zeros(N), np.ones(N)], np.vstack(rows), room, bounds=bounds).fun


@pytest.mark.parametrize("seed", range(3))
def test_the_wall_gives_way_as_little_as_the_actuator_allows(stock, seed):
    rng, outcomes = np.random.default_rng(seed), set()
    solver = trolley.controller(stock, Units(), START, never_relax=FORCE)
    for _ in range(25):  # one solver, so that each step has a past that may mislead it
        x0 = np.array([rng.uniform(0.85, 1.0), rng.uniform(0, 0.8), rng.uniform(-1.9, 1), 0.0])
        solver.step(x0)
        overshoot = np.maximum(solver.x[1:, 0] - 1, 0)
        assert abs(solver.x[:, 2]).max() <= 2 + 1e-6
        assert overshoot.sum() == pytest.approx(least_overshoot(x0, 2), abs=1e-5)
        assert solver.nominal_violation == pytest.approx(overshoot.max(), abs=1e-5)
        outcomes.add((solver.outcome, solver.nominal_violation > 0))
    assert outcomes >= {("relaxed", True), ("solved", False)}


def test_an_actuator_state_gives_way_unless_it_is_named(stock):
    assert run(stock, Units(), TOO_FAST)[0].x[:, 2].min() < -2.1
    for named in ({"lbx": [2]}, {"lbx": "all"}):  # which is position 0 at the last stage
        assert run(stock, Units(), TOO_FAST, never_relax=named)[0].x[1:, 2].min() == pytest.approx(
            -2
        )


def test_an_actuator_that_is_past_its_limit_comes_back_first(stock):
    solver, (*_, (outcome, u)) = run(stock, Units(), [0.7, 1.8, -5.0, 0.0], never_relax=FORCE)
    assert outcome == "relaxed" and u[0] == pytest.approx(20, abs=1e-4)
    assert solver.x[1:4, 2] == pytest.approx([-3, -2, -2], abs=1e-4)


@pytest.mark.parametrize("broken", [False, True])
@pytest.mark.parametrize("kind", ["linear", "round"])
def test_a_limit_on_the_controls_holds_however_it_is_written(stock, kind, broken):
    limits = {"g": [(-0.2, 0.2)]} if kind == "linear" else {"h": [FREE, (-np.inf, 0.04)]}
    solver, results = run(stock, Units(), [0.9, 2.5, 0.0, 0.9], broken, limits=limits)
    used = [
        abs(LINEAR @ u).item() if kind == "linear" else np.hypot(u[0] / 10, u[1])
        for _, u in results
    ]
    assert solver.outcome == ("fallback" if broken else "relaxed")
    assert max(used) <= 0.2 + 1e-9 and used[-1] == pytest.approx(0.2) and results[-1][1][0] < 0
    if kind == "linear" and not broken:
        assert abs(solver.u @ LINEAR.T).max() <= 0.2 + 1e-7


def test_the_fallback_keeps_an_actuator_state_within_its_limit(stock):
    gust = np.array([0.9, 2.5, -1.5, 0.0])
    forces = [
        (A @ gust + B @ run(stock, Units(), gust, True, never_relax=named)[1][-1][1])[2]
        for named in (None, FORCE)
    ]
    assert forces == pytest.approx([-3.5, -2])


def test_the_disc_is_left_on_the_near_side(stock):
    solver, _ = run(stock, Units(), [0.6, 0.0, 0.0, 0.4], limits={"h": [(0.25, np.inf), FREE]})
    assert solver.outcome == "relaxed"
    assert (
        np.linalg.norm(solver.x[2:N, [0, 3]] - DISC, axis=1).min() > 0.25 and solver.u[0, 1] > 0.99
    )


def soft_trolley(**options):
    """Its speed and its offset may pass their bounds, at prices that are far apart."""
    ocp = trolley.problem(**options)
    ocp.constraints.idxsbx = np.array([1, 3])
    ocp.cost.zl = ocp.cost.zu = np.array([0.3, 1e4])
    ocp.cost.Zl = ocp.cost.Zu = np.array([2.0, 0.0])
    return ocp


def compare_with_the_users_qp(stock, units):
    """No control moves the first position. So the plan is what it is without that wall."""
    plans, x0 = [], np.array([1.03, -0.2, -2.0, -0.2])
    for wall in (np.inf, 1.0):
        limits = {"bx": [(-2, 1), (-0.05, 0.05), (-20, 20), (0.1, 1)]}
        solver = trolley.controller(stock, units, x0, limits)
        solver.set(1, "ubx", units.written(X, np.array([wall, 0.05, 20, 1])))
        for _ in range(2):  # the second starts with slacks that are not zero
            solver.step(units.written(X, x0))
        slacks = [solver.get(k, side) for k in range(1, N) for side in ("sl", "su")]
        plans.append(np.r_[units.physical(U, solver.u), slacks / units.scale[[1, 3]]])
        assert solver.outcome == ("relaxed" if wall == 1 else "solved")
    assert plans[0][N:].max() > 0.1
    np.testing.assert_allclose(plans[1], plans[0], atol=2e-3)


@pytest.fixture(scope="module")
def soft_stock():
    return zoro.build_solver(soft_trolley(regularize_method="CONVEXIFY", levenberg_marquardt=1e-2))


def test_the_relaxed_qp_has_the_users_cost_and_slacks(soft_stock):
    compare_with_the_users_qp(soft_stock, Units())


def test_no_price_of_a_soft_bound_buys_a_hard_one(soft_stock):
    x0, limits = [0.995, 0.0, 0.0, 0.0], {"bx": [(-2, 1), (-3, 3), (-20, 20), (-1, 1)]}
    solver = trolley.controller(soft_stock, Units(), x0, limits)
    for k in range(1, N):  # a speed that would take it through the wall
        solver.set(k, "lbx", [-2, 0.5, -20, -1])
        solver.cost_set(k, "zl", np.array([1e9, 1e4]))
    solver.step(x0)
    for k in range(1, N):
        solver.cost_set(k, "zl", np.array([0.3, 1e4]))
    assert solver.outcome == "relaxed" and solver.x[:, 0].max() <= 1


def test_a_time_limit_leaves_the_best_control_so_far(stock):
    assert [run(stock, Units(), TOO_FAST, time_limit=t)[0].outcome for t in (1e3, np.inf)] == [
        "relaxed"
    ] * 2
    solver, results = run(stock, Units(), TOO_FAST, time_limit=1e-9)
    assert [outcome for outcome, _ in results] == ["solved", "solved", "fallback"]
    assert results[-1][1][0] == -20 and isinstance(solver.error, zoro.QPError)
    solver.time_limit = None
    solver.step(TOO_FAST)
    assert solver.outcome == "relaxed"
    solver.time_limit = 1e-9  # it must not skip the one QP that it has time for
    solver.step(START)
    assert solver.outcome == "solved"


def test_a_step_that_lacked_time_is_followed_by_the_relaxed_qp(stock):
    attempts = []
    solver, _ = run(stock, Units(), TOO_FAST, time_limit=1e-9, updates=[attempts.append])
    assert solver.outcome == "fallback"
    solver.time_limit = 1e3
    attempts.clear()
    solver.step(START)  # the relaxed QP finds that nothing gives way, and the user's follows
    assert solver.outcome == "solved" and len(attempts) == 2

    solver.time_limit = 1e-9  # with no time for it, the user's QP still gets its turn
    for x, outcome in ((TOO_FAST, "fallback"), (START, "solved")):
        solver.step(x)
        assert solver.outcome == outcome


def test_only_broken_nominal_bounds_are_logged_as_warnings(stock, caplog):
    with caplog.at_level(logging.INFO, "zoro"):
        for gust in ([0.995, 0.0, 0.0, 0.0], TOO_FAST):
            assert run(stock, Units(), gust)[0].outcome == "relaxed"
    assert [record.levelname for record in caplog.records] == ["INFO", "WARNING"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"never_relax": {"lbx": [4]}}, ValueError, r"never_relax\['lbx'\] has position 4"),
        ({"never_relax": {"lb": [0]}}, ValueError, "never_relax's key 'lb' is unknown"),
        ({"never_relax": [2]}, TypeError, "never_relax must"),
        ({"time_limit": 0}, ValueError, "time_limit"),
        ({"time_limit": np.nan}, ValueError, "time_limit"),
        ({"time_limit": "1 ms"}, TypeError, "time_limit"),
    ],
)
def test_bad_options_are_refused_and_leave_the_tube(stock, options, error, message):
    solver = trolley.controller(stock, Units(), START)
    tube = solver.tube
    with pytest.raises(error, match=message):
        zoro.ZoroSolver(stock, tube.spec, on_failure="recover", **options)
    assert tube.attached


def test_options_of_recovery_say_when_it_is_off(stock):
    with pytest.warns(UserWarning, match="never_relax has no effect"):
        solver = trolley.controller(stock, Units(), START, on_failure="raise", never_relax=FORCE)
    solver.on_failure = "recover"
    zoro.Tube(solver, solver.tube.spec)  # they outlast the tube
    solver.step(TOO_FAST)
    assert solver.x[1:, 2].min() == pytest.approx(-2)


def test_what_a_relaxed_step_linearises_and_leaves_behind(stock):
    guesses = []
    solver, _ = run(stock, Units(), START, updates=[lambda s: guesses.append(s.x)], shift=True)

    def step(x):
        guesses.clear()
        solver.step(x)
        return solver.outcome, len(guesses)

    assert step(TOO_FAST) == ("relaxed", 3)  # a fresh guess loses, and the tube returns to the plan
    assert np.array_equal(guesses[0], guesses[2]) and not np.array_equal(guesses[0], guesses[1])
    assert not any(solver.get(k, "lam").any() for k in range(N + 1))
    assert step(solver.x[1]) == ("relaxed", 1)  # it would lose again
    assert step(START) == ("solved", 2)  # the relaxed QP came first


def test_a_bound_that_seemed_far_away_still_counts(stock):
    x0 = [1.1, 0.2, -0.8, -0.2]  # a plan without the force's bounds would take it to 5
    solver = trolley.controller(stock, Units(), x0)
    solver.step(x0)
    assert abs(solver.x[:, 2]).max() == pytest.approx(2)
    assert solver.nominal_violation == pytest.approx(solver.x[1:, 0].max() - 1)


def test_warnings_point_at_the_users_line(stock):
    solver = trolley.controller(stock, Units(), START, on_failure="raise")
    with pytest.warns(UserWarning, match="no effect|matches no") as caught:
        solver.time_limit = 1.0
        zoro.ZoroSolver(stock, solver.tube.spec.replace(tighten={"lphi": "all"}), time_limit=1.0)
    assert [warning.filename for warning in caught] == [__file__] * 3
