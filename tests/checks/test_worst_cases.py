"""`validate` under a bounded disturbance: the search, and the noise on top of what it finds."""

import functools
import itertools

import casadi as ca
import numpy as np
import pytest
import scipy.optimize
from cases import bare_ocp, set_horizon, track
from plants import cart, set_everywhere, solved, tank
from scipy.stats import norm

import zoro

N, HALF = 10, 0.05
TURN = np.array([[np.cos(0.8), np.sin(0.8)], [-np.sin(0.8), np.cos(0.8)]])
K, PUSH = np.array([[0.1, 0, 0]]), np.array([[0.0], [0], [1]])


def step(x, u, p, lib=np):
    """A swing lifts a height: by its square, beyond a dead zone, along a wave, or in proportion."""
    lift = p[0] * x[1] ** 2 + p[1] * lib.fmax(x[1] - 0.24, 0) + p[2] * lib.sin(25 * x[1] + 1)
    return [x[0] + u + lift + p[3] * x[1], *(row[0] * x[1] + row[1] * x[2] for row in TURN)]


@functools.cache
def stock():
    """p[4:7] are the states' origins, and p[7:] their units."""
    ocp = bare_ocp("swing", 3, 1, N=N, n_p=10)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    ocp.parameter_values = np.r_[np.zeros(7), np.ones(3)]
    set_horizon(ocp, N, 1.0)
    ocp.solver_options.integrator_type = "DISCRETE"
    ocp.model.disc_dyn_expr = p[4:7] + p[7:] * ca.vertcat(*step((x - p[4:7]) / p[7:], u, p, ca))
    track(ocp, [1, 1e-9, 1e-9], [0.01], x_ref=[1.5, 0, 0])
    limits = ocp.constraints
    limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-9.0]), np.array([1.0])
    return zoro.build_solver(ocp)


def swing(lift, **changes):
    usual = {"K": K, "disturbance": zoro.Box([HALF], PUSH), "tighten": {"ubx": [0], "ubx_e": []}}
    solver = zoro.ZoroSolver(stock(), zoro.TubeSpec(**usual | changes))
    solver.reset()
    for k in range(1, N):
        solver.constraints_set(k, "lbx", [-9.0])
        solver.constraints_set(k, "ubx", [1.0])
    return solved(set_everywhere(solver, np.r_[lift, np.zeros(3), np.ones(3)]))


def heights(solver, lift, pushes):
    """(N + 1, samples), under (N, 3, samples) additions to the states."""
    plan, u, x = solver.x, solver.u, np.zeros(pushes.shape[1:])
    found = [x[0]]
    for k, push in enumerate(pushes):
        x = np.array(step(x, u[k] - K[0, 0] * (x[0] - plan[k, 0]), lift)) + push
        found.append(x[0])
    return np.array(found)


def corners():
    return HALF * PUSH * np.array(list(itertools.product([-1, 1], repeat=N))).T[:, None]


def worst_margins(report):
    return np.array([check.worst_margin for check in report.constraints])


@pytest.mark.parametrize(
    "lift",
    [[1, 0, 0, 0], [0, 1, 0, 0], [1, 0, 0, -0.02]],
    ids=["square", "dead zone", "misleading"],
)
def test_the_search_finds_the_worst_corner(lift):
    solver = swing(lift)  # each lift is convex, so a corner is the worst
    report, exact = zoro.validate(solver, samples=2), heights(solver, lift, corners()).max(axis=1)
    np.testing.assert_allclose(worst_margins(report), 1 - exact[1:N], atol=1e-9)
    assert report.verdict == "fails" and "no proof" in str(report)


@pytest.mark.parametrize("ball", [False, True])
def test_the_search_finds_what_lies_between_the_corners(ball):
    lift, G = [0, 0, 0.01, 0], np.eye(3)[:, 1:]
    sets = {False: zoro.Box([HALF] * 2, G), True: zoro.Ellipsoid([HALF**2] * 2, G)}
    solver = swing(lift, disturbance=sets[ball])
    # The wave can be kept on its crest at every step, from the first push on.
    exact = heights(solver, lift, np.zeros((N, 3, 1)))[N - 1, 0]
    exact += 0.01 * (1 - np.sin(1)) * np.sum(0.9 ** np.arange(N - 2))
    found = 1 - worst_margins(zoro.validate(solver, samples=2))[-1]
    assert exact - 2e-4 < found <= exact + 1e-9


def test_the_search_does_as_well_as_an_optimiser_on_a_ball():
    lift, G = [1, 0, 0, 0], np.eye(3)[:, :0:-1]
    solver = swing(lift, disturbance=zoro.Ellipsoid([HALF**2, HALF**2 / 4], G))

    def depth(angles):
        pushes = G @ (HALF * np.stack([np.cos(angles), np.sin(angles) / 2], axis=1)[..., None])
        return -heights(solver, lift, pushes)[N - 1, 0]

    starts = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, N))
    best = min(scipy.optimize.minimize(depth, start).fun for start in starts)
    assert worst_margins(zoro.validate(solver, samples=2))[-1] == pytest.approx(1 + best, abs=1e-4)


def test_the_search_goes_through_a_filter():
    lift, W, V = [1, 0, 0, -0.05], 1e-6 * np.eye(3), 1e-5
    solver = swing(lift, W=W, sensor=zoro.Sensor([[1.0, 0, 0]], [V]))
    A, P = np.block([[1, lift[3], 0], [np.zeros((2, 1)), TURN]]), np.zeros((3, 3))
    x, estimate, exact = np.zeros((3, 2**N)), np.zeros((3, 2**N)), []
    for k, push in enumerate(corners()[:-1]):
        u = solver.u[k] - K[0, 0] * (estimate[0] - solver.x[k, 0])
        x, estimate = np.array(step(x, u, lift)) + push, np.array(step(estimate, u, lift))
        P = A @ P @ A.T + W
        gain = P[:, :1] / (P[0, 0] + V)
        estimate, P = estimate + gain * (x[0] - estimate[0]), P - gain @ P[:1]
        exact.append(1 - x[0].max())
    np.testing.assert_allclose(worst_margins(zoro.validate(solver, samples=2)), exact, atol=1e-6)


def moved(solver, lift, origin, unit, **changes):
    """The same plan, in other coordinates. `changes` are in the new ones."""
    x, u = solver.x, solver.u
    disturbance = zoro.Box([HALF], PUSH * unit[:, None])
    spec = solver.tube.spec.replace(K=K / unit, disturbance=disturbance, **changes)
    solver = set_everywhere(zoro.ZoroSolver(stock(), spec), np.r_[lift, origin, unit])
    solver.initialize(origin + unit * x, u)
    for k, (field, bound) in itertools.product(range(1, N), [("lbx", -9), ("ubx", 1)]):
        solver.constraints_set(k, field, [origin[0] + unit[0] * bound])
    solver.prepare()
    zoro.propagate_and_tighten(solver)
    return solver


@pytest.mark.parametrize(
    ("origin", "unit"), [([5e6, -3e5, 1e4], [1, 1, 1]), ([0, 0, 0], [1e-6, 1e4, 1e-3])]
)
@pytest.mark.parametrize("variance", [0, 1e-6])
def test_neither_origin_nor_units_change_what_is_found(origin, unit, variance):
    lift, W, unit = [0.02, 0, 0, 0], np.array([variance, 0, 0]), np.array(unit, dtype=float)
    solver = swing(lift, W=W, probability=0.9)
    usual = zoro.validate(solver, samples=2000)
    other = zoro.validate(moved(solver, lift, origin, unit, W=W * unit**2), samples=2000)
    assert usual.verdict == other.verdict == "fails"
    np.testing.assert_allclose(worst_margins(other) / unit[0], worst_margins(usual), atol=1e-7)
    for here, there in zip(usual.constraints, other.constraints, strict=True):
        assert there.rate == pytest.approx(here.rate, abs=2e-3) and there.fails == here.fails


def test_each_stage_gets_noise_on_top_of_its_own_sequence():
    """The swing's phase makes the sequences of all stages differ."""
    lift, W = [0, 0, 0, 0.5], np.array([1e-6, 0, 0])
    solver = swing(lift, W=W, probability=0.99)
    for k in (3, 6, 9):  # the noise is stronger in one step only
        true = np.tile(W, (N, 1)) * (1 + 9 * (np.arange(N) == k - 1))[:, None]
        report = zoro.validate(solver, W=true, samples=5000)
        room = 1 - heights(solver, lift, corners()).max(axis=1)
        for c in report.constraints:
            variance = true[: c.stage, 0] @ 0.81 ** np.arange(c.stage)[::-1]
            assert c.interval[0] < norm.sf(room[c.stage] / np.sqrt(variance)) < c.interval[1]
        assert report.constraints[k - 1].fails


def test_work_that_a_slow_model_leaves_out_is_named_and_never_holds(monkeypatch):
    solver = swing([0, 0, 0, 0.5], W=[1e-6, 0, 0], probability=0.98)
    full = zoro.validate(solver)
    assert full.verdict == "holds" and not full.advice
    monkeypatch.setattr("zoro._checks.effort._OPERATIONS", 0)
    monkeypatch.setattr("zoro._checks.effort._ROLLOUTS", 20)
    limited = zoro.validate(solver)
    assert limited.verdict == "inconclusive"
    assert all(part in limited.advice[0] for part in ("refined", "Random", "too few rollouts"))
    assert zoro.validate(solver, W=[9e-6, 0, 0]).verdict == "fails"
    again = zoro.validate(solver, samples="auto")
    assert again.verdict == "holds" and not again.advice


def test_every_bound_gets_noise_on_top_of_its_sequence():
    """Six sides are active, and eight small sources make random pushes harmless."""
    box = zoro.Box(np.repeat([5e-4, 2e-3], 8), np.repeat(np.eye(2), 8, axis=1))
    solver = cart(W=[1e-7, 1e-6], P0=None, disturbance=box, tighten="all")
    for k in range(1, 11):
        solver.constraints_set(k, "lbx", [-0.2, -1.5])
        solver.constraints_set(k, "ubx", [0.2, 1.5])
        solver.cost_set(k, "yref", [20.0 * (-1) ** (k > 4), 0, 0][: 2 + (k < 10)])
    for k in range(10):
        solver.constraints_set(k, "ubu", [12.0])
        solver.constraints_set(k, "lbu", [-12.0])
    report, active = zoro.validate(solved(solver), W=[4e-7, 4e-6], samples=2000), set()
    for c in (c for c in report.constraints if c.field[1] == "b" and c.stage):
        room = solver.tube.nominal(c.stage, c.field) - solver.get(c.stage, c.field[2])
        if (abs(room) - solver.tube.backoff(c.stage, c.field))[c.position] < 1e-6:
            active.add(c.name)
            assert c.interval[0] < norm.sf(1) < c.interval[1] and c.fails
    assert len(active) > 4


def test_a_disturbance_that_only_amplifies_the_noise_is_found():
    """An uncertain factor around 0 ties the height to the swing, and no single rollout shows it."""
    factor = zoro.UncertainParameters([3], [0.1**2], constant=True)
    solver = swing([0, 0, 0, 0], parameters=factor, probability=0.99, extra_backoff=0.08)
    gain = heights(solver, [0, 0, 0, 1], corners()) - solver.x[:, :1]
    exact = norm.sf(0.08 / (0.1 * gain[1:N].max()))
    report = zoro.validate(solver)
    assert report.verdict == "fails" and exact > 0.02
    assert exact / 2 < max(check.rate for check in report.constraints) < 1.2 * exact


@pytest.mark.parametrize(
    ("true", "widths"),
    [
        (zoro.Box([0.02]), [0.02] * 10),
        (zoro.Ellipsoid([1e-4, 1e-4], G=[[3.0, 4]]), [0.05] * 10),
        (zoro.Box(0.001 * np.arange(10.0)[:, None]), 0.001 * np.arange(10)),
        (zoro.Box([0.001], G=np.arange(10.0)[:, None, None]), 0.001 * np.arange(10)),
        (zoro.Box([0.0]), [0] * 10),
    ],
)
@pytest.mark.parametrize("own", [None, zoro.Box([0.01])])
def test_the_true_disturbance_replaces_the_tubes(own, true, widths):
    solver = solved(tank(W=None, disturbance=own))
    report, backoff = (
        zoro.validate(solver, disturbance=true, samples=1000),
        solver.tube.backoff(9, "ubx"),
    )
    room = 1 - solver.x[1:, 0] - np.convolve(widths, 0.5 ** np.arange(10))[:10]
    np.testing.assert_allclose(worst_margins(report), room, atol=1e-12)
    assert report.verdict == ("fails" if room.min() < -1e-6 else "holds")
    assert solver.tube.backoff(9, "ubx") == backoff


def test_a_true_disturbance_may_enter_by_the_specs_expression():
    G = 2 + ca.sin(tank().acados.acados_ocp.model.x)
    solver = solved(tank(W=None, disturbance=zoro.Box([0.01], G)))
    report, x = zoro.validate(solver, disturbance=zoro.Box([0.02], G), samples=2), 0.0
    for k in range(10):
        x += solver.u[k, 0] - 0.5 * (x - solver.x[k, 0]) + 0.02 * (2 + np.sin(x))
    assert worst_margins(report)[-1] == pytest.approx(1 - x)


def test_a_few_rollouts_never_hold():
    windy, wide = {"W": None, "disturbance": zoro.Box([0.01])}, {"gamma": 6.0, "probability": 0.6}
    for changes, noise in [(windy, "gaussian"), (wide, "bounded"), ({}, "ellipsoid")]:
        solver = solved(tank(**changes))
        few = zoro.validate(solver, samples=50, noise=noise)
        assert few.verdict == "inconclusive" and not few.joint_rate
        assert zoro.validate(solver, samples=few.samples_needed, noise=noise).verdict == "holds"
