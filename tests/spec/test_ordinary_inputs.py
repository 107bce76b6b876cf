"""An input with one possible meaning acts like its twin in the full shape."""

import functools
import pickle

import casadi as ca
import numpy as np
import pytest
from cases import case
from small import pendulum

import zoro
from zoro import Box, Density, Ellipsoid, Riccati, Sensor, TubeSpec, UncertainParameters

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N, EYE, START = 12, np.eye(2), [0.1, 0.0]  # the pendulum has nx = 2, nu = 1 and np = 1
RISING = np.linspace(1, 2, N)
ROWS = np.c_[RISING, 3 - RISING]  # (N, 2)
DIAGONALS = ROWS[:, None] * EYE
COLUMN, GAIN = np.array([[0.5], [1.0]]), np.array([[20.0, 6.0]])
BASE = {"W": 1e-4 * EYE, "P0": 1e-4 * EYE, "K": GAIN}
ONE_NOISE = {"W": [[1e-4]], "G": COLUMN}


@functools.cache
def stock():
    return zoro.build_solver(OCP)


OCP = pendulum()


def solver_with(spec):
    """At the same start each time."""
    solver = zoro.ZoroSolver(stock(), spec)
    solver.initialize(START)
    solver.prepare(yref=[1.0, 0, 0], yref_e=[1.0, 0], p=[1.0])
    return solver


def outcome(solver, **keywords):
    solver.step(START, **keywords)
    backoffs = [solver.tube.backoff(k, field) for k in range(1, N) for field in ("ubx", "lbu")]
    return np.r_[solver.x.ravel(), solver.tube.P.ravel(), np.ravel(backoffs)]


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


# The name, the value, its twin, and what else the spec needs.
KEYWORDS = [
    ("P0", 0, 0 * EYE, {}),
    ("P0", [ca.DM(2e-4), 1e-3], np.diag([2e-4, 1e-3]), {}),
    ("P0", [ca.DM(2e-4), ca.DM(1e-3)], np.diag([2e-4, 1e-3]), {}),
    ("P0", 1e-3 * EYE[None], 1e-3 * EYE, {}),
    ("W", 0.0, 0 * EYE, {}),
    ("W", 1e-4 * ROWS, 1e-4 * DIAGONALS, {}),
    ("W", [ca.DM(1e-4 * row) for row in ROWS], 1e-4 * DIAGONALS, {}),
    ("W", 1e-3 * EYE[None], 1e-3 * EYE, {}),
    ("W", [ca.DM(2e-4), np.array([1e-3])], np.diag([2e-4, 1e-3]), {}),
    ("W", 1e-4 * RISING, 1e-4 * RISING[:, None, None], ONE_NOISE),
    ("W", 1e-4 * RISING[:, None], 1e-4 * RISING[:, None, None], ONE_NOISE),
    ("W", Density(1e-3 * ROWS), Density(1e-3 * DIAGONALS), {"W": Density(EYE / 1e3)}),
    (
        "W",
        Density(1e-3 * RISING, COLUMN.T),
        Density(1e-3 * RISING[:, None, None], COLUMN),
        {"W": Density(1e-3, COLUMN)},
    ),
    ("W_add", 0, 0 * ROWS, {"W_add": 1e-4 * ROWS}),
    ("W_add", [1e-4, 2e-4], [[1e-4, 2e-4]] * N, {}),
    ("W_add", [[1e-4, 2e-4]], [[1e-4, 2e-4]] * N, {}),
    ("W_add", [[2e-4, 1e-4], [1e-4, 2e-4]], [[[2e-4, 1e-4], [1e-4, 2e-4]]] * N, {}),
    ("W_add", [[2e-4, -1e-4], [-1e-4, 2e-4]], [[[2e-4, -1e-4], [-1e-4, 2e-4]]] * N, {}),
    ("W_add", 1e-4 * RISING, 1e-4 * RISING[:, None], ONE_NOISE),
    ("W_add", 2e-4, np.full((N, 1), 2e-4), ONE_NOISE),
    ("G", [[1.0, 2.0]], [[1.0], [2.0]], ONE_NOISE),
    ("G", ROWS, ROWS[:, :, None], ONE_NOISE),
    ("G", 2 * EYE[None], 2 * EYE, {"G": EYE}),
    ("K", 0, 0 * GAIN, {}),
    ("K", 2 * GAIN.T, 2 * GAIN, {}),
    ("K", GAIN * ROWS, (GAIN * ROWS)[:, None], {}),
    ("K", [ca.DM(10), 3], [[10, 3]], {}),
    ("K", Riccati(ROWS, RISING), Riccati(DIAGONALS, RISING[:, None, None], Q_e=ROWS[-1]), {}),
    ("K", Riccati(0, 1), Riccati(0 * EYE, [[1]], Q_e=0 * EYE), {}),
    ("K", Riccati(0, 1, Q_e=[1, 1]), Riccati(0 * EYE, [[1]], Q_e=EYE), {}),
    ("K", Riccati(EYE, 1, Q_e=0), Riccati(EYE, [[1]], Q_e=0 * EYE), {}),
    ("K", Riccati(EYE, 1, S=0), Riccati(EYE, [[1]]), {}),
    ("K", Riccati(EYE, 1, COLUMN / 2), Riccati(EYE, [[1]], COLUMN.T / 2), {}),
    ("K", Riccati(EYE, 1, barrier=0), Riccati(EYE, [[1]]), {}),
    ("gamma", ca.DM(2), 2.0, {}),
    ("gamma", {"ubx": [ca.DM(2)]}, {"ubx": 2.0}, {"tighten": {"ubx": ca.DM(0)}}),
    ("disturbance", Box(1e-3), Box([1e-3, 1e-3]), {}),
    ("disturbance", Box(1e-3, EYE), Box([1e-3, 1e-3]), {}),
    ("disturbance", Box(1e-3 * COLUMN), Box([5e-4, 1e-3]), {}),
    ("disturbance", Box([ca.DM(5e-4), ca.DM(1e-3)]), Box([5e-4, 1e-3]), {}),
    ("disturbance", Box(1e-3 * RISING, COLUMN), Box(1e-3 * RISING[:, None], COLUMN), {}),
    ("disturbance", Box([1e-3], COLUMN.T), Box([1e-3], COLUMN), {}),
    ("disturbance", Box([1e-3], ROWS), Box([1e-3], ROWS[:, :, None]), {}),
    ("disturbance", Ellipsoid(0), Ellipsoid(0 * EYE), {"disturbance": Box(1e-3)}),
    ("disturbance", Ellipsoid(1e-6 * ROWS), Ellipsoid(1e-6 * DIAGONALS), {}),
    (
        "disturbance",
        Ellipsoid(1e-6 * RISING, COLUMN),
        Ellipsoid(1e-6 * RISING[:, None, None], COLUMN),
        {},
    ),
]


@pytest.mark.parametrize(("name", "value", "twin", "rest"), KEYWORDS, ids=[k[0] for k in KEYWORDS])
def test_in_a_spec_and_as_a_keyword(name, value, twin, rest):
    before = TubeSpec(**BASE | rest)
    expected = outcome(solver_with(before.replace(**{name: twin})))
    assert not np.allclose(outcome(solver_with(before)), expected, rtol=1e-6, atol=0)

    spec = before.replace(**{name: value})
    assert solver_with(spec).tube.spec is spec
    for same in (spec, pickle.loads(pickle.dumps(spec.replace(on_crossing="meet")))):
        assert_same(outcome(solver_with(same)), expected)
    for call in ("prepare", "set"):
        solver = solver_with(before)
        getattr(solver.tube if call == "set" else solver, call)(**{name: value})
        assert_same(outcome(solver), expected)
    assert_same(outcome(solver_with(before), **{name: value}), expected)


ANGLE, SPEED = ca.vertsplit(OCP.model.x)
SPECS = [
    ({"W": 0, "G": COLUMN}, {"W": None}),
    ({"W": 1e-4 * RISING, "G": ROWS}, {"W": 1e-4 * RISING[:, None, None], "G": ROWS[:, :, None]}),
    (
        {"W": Density(1e-3 * RISING), "G": COLUMN.T},
        {"W": Density(1e-3 * ROWS[:, :1, None], COLUMN)},
    ),
    ({"sensor": Sensor(EYE, 0)}, {"sensor": Sensor(EYE, 0 * EYE)}),
    ({"sensor": Sensor(EYE, 1e-4 * ROWS)}, {"sensor": Sensor(EYE, 1e-4 * DIAGONALS)}),
    ({"sensor": Sensor(COLUMN, 1e-4)}, {"sensor": Sensor(COLUMN.T, [[1e-4]])}),
    ({"sensor": Sensor([1, 0], RISING)}, {"sensor": Sensor([1, 0], RISING[:, None, None])}),
    ({"sensor": Sensor([ANGLE, SPEED], 0)}, {"sensor": Sensor(EYE, 0 * EYE)}),
    ({"order": 1.0, "tighten": {"ubx": {3.0: 0}}}, {"tighten": {"ubx": {3: [0]}}}),
    (
        {"parameters": UncertainParameters(ca.DM(0), 1e-4, constant=1)},
        {"parameters": UncertainParameters([0], [[1e-4]], constant=True)},
    ),
    ({"W": [1e-4, 1e-2 * ANGLE**2]}, {"W": ca.diag(ca.vertcat(1e-4, 1e-2 * ANGLE**2))}),
    ({"W": [[1e-4, 0], [0, 1e-2 * ANGLE**2]]}, {"W": ca.diag(ca.vertcat(1e-4, 1e-2 * ANGLE**2))}),
    ({"W": 1e-2, "G": [0, ANGLE]}, {"W": 1e-2, "G": ca.vertcat(0, ANGLE)}),
    ({"W": 1e-2, "G": ca.horzcat(0, ANGLE)}, {"W": 1e-2, "G": ca.vertcat(0, ANGLE)}),
]


@pytest.mark.parametrize(("given", "twin"), SPECS, ids=["-".join(s[0]) for s in SPECS])
def test_in_a_spec(given, twin):
    assert_same(*(outcome(solver_with(TubeSpec(**BASE | parts))) for parts in (given, twin)))


LENGTHS, PATH = np.linspace(1, 1.5, N + 1), np.c_[ROWS / 4, 0 * RISING]
CALLS = [
    ("s.step([ca.DM(0.5), 0])", "s.step([0.5, 0])"),
    ("s.step([ca.DM(0.5), ca.DM(0)])", "s.step([0.5, 0])"),
    ("s.step([np.array([0.5]), 0])", "s.step([0.5, 0])"),
    ("s.feedback(0)", "s.feedback([0, 0])"),
    ("s.step(START, p=LENGTHS)", "s.step(START, p=LENGTHS[:, None])"),
    ("s.step(START, p=ca.DM(LENGTHS).T)", "s.step(START, p=LENGTHS[:, None])"),
    ("s.prepare(p=[ca.DM(1), *LENGTHS[1:]])", "s.prepare(p=LENGTHS[:, None])"),
    ("s.step(START, yref=0, yref_e=0)", "s.step(START, yref=[0, 0, 0], yref_e=[0, 0])"),
    ("s.step(START, yref=PATH[:, :, None])", "s.step(START, yref=PATH)"),
    ("s.step(START, yref=[ca.DM(PATH[0]), *PATH[1:]])", "s.step(START, yref=PATH)"),
    ("s.solve(START, max_iter=2.0, accelerate=0).u", "s.solve(START, max_iter=2).u"),
    ("s.initialize(0, RISING)", "s.initialize([0, 0], RISING[:, None])"),
    ("s.predict(START, 1, 0)[1]", "s.predict(START, [1])[1]"),
    ("s.predict(START, 1, [ca.DM(1), 2])[1]", "s.predict(START, [1], np.diag([1, 2]))[1]"),
    ("s.correct(START, 0, [1, 1])[0]", "START"),
    ("s.set(3.0, 'x', [ca.DM(0.5), 0])", "s.set(3, 'x', [0.5, 0])"),
    ("s.cost_set(3, 'yref', PATH[:1].T)", "s.cost_set(3, 'yref', PATH[0])"),
    ("s.tube.backoff(np.float64(0), 'ubu')", "s.tube.backoff(0, 'ubu')"),
    ("s.auto_shift = 1", "s.auto_shift = True"),
]


@pytest.mark.parametrize(("call", "twin"), CALLS, ids=[c[0] for c in CALLS])
def test_in_a_call(call, twin):
    def run(text):
        names = globals() | {"s": solver_with(TubeSpec(**BASE, sensor=Sensor(EYE, [1, 1])))}
        exec(f"result = {text}", names)
        return np.r_[
            np.ravel(0 if names["result"] is None else names["result"]), outcome(names["s"])
        ]

    assert_same(run(call), run(twin))


def test_a_cost_weight_by_its_diagonal():
    found = []
    for W in ([1e3, 1, 2], np.diag([1e3, 1, 2]), OCP.cost.W):  # the last puts the OCP's back
        solver = solver_with(TubeSpec(**BASE))
        solver.cost_set(3, "W", W)
        found.append(outcome(solver))
    assert_same(found[0], found[1])
    assert not np.allclose(found[0], found[2])


@pytest.mark.parametrize("mode", ["NOISE", "CONSTANT"])
def test_a_description_says_whether_parameters_are_constant(mode):
    fields = {"W_mat": BASE["W"], "Sigma_p_mat": 1e-4, "nonlinear_uncertainty_mode": mode}
    parameters = UncertainParameters(0, 1e-4, constant=mode == "CONSTANT")
    twin = TubeSpec(BASE["W"], parameters=parameters, tighten={})
    assert_same(outcome(solver_with(fields)), outcome(solver_with(twin)))


def test_one_update_needs_no_list():
    seen = []
    zoro.ZoroSolver(stock(), TubeSpec(**BASE), updates=seen.append).step(START)
    assert len(seen) == 1


def test_zero_for_several_parameters():
    assert UncertainParameters([0, 2], 0).covariance.tolist() == [[0, 0], [0, 0]]


BOTH_READINGS = r"variance of each entry, \w+ \* np.eye\(n\), or of one error that they all share"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("s.step(START, P0=0.1)", BOTH_READINGS),
        ("s.step(START, W=0.1)", BOTH_READINGS),
        ("s.predict(START, 0, 0.1)", BOTH_READINGS),
        ("s.step(START, K=Riccati(1, 1))", BOTH_READINGS),
        ("zoro.Tube(s, TubeSpec(0.1))", BOTH_READINGS),
        ("TubeSpec(0.1, P0=EYE)", BOTH_READINGS),
        ("Sensor(EYE, 0.1)", BOTH_READINGS),
        ("Sensor(ROWS, 0.1)", BOTH_READINGS),
        ("TubeSpec(0.1, G=EYE)", BOTH_READINGS),
        ("zoro.Tube(s, TubeSpec(RISING, G=0))", "with nw = 1 or with nw = 12"),
        ("s.step(0.1)", "x0 must have 2 entries"),
        ("s.step(START, p=RISING)", r"p must have shape \(1,\) or \(13, 1\)"),
        ("s.step(START, W=ROWS[1:])", "W must have one entry per stage, N = 12, not 11"),
        ("s.step(START, W=ROWS.T)", "W must have one entry per stage, N = 12, not 2"),
        ("s.step(START, W=ROWS - 1.5)", "W at stage 0 is not positive"),
        ("zoro.Tube(s, TubeSpec(np.eye(N), G=COLUMN))", "disagree on nw"),
    ],
)
def test_what_has_two_meanings_or_none_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        exec(call, globals() | {"s": solver_with(TubeSpec(**BASE))})


def test_with_as_many_stages_as_noises_a_square_is_a_matrix_for_W_and_diagonals_for_W_add():
    c, rng = case().prepare(), np.random.default_rng(0)
    G, square = rng.normal(size=(4, 6)) / 100, np.eye(6) + 0.5  # N = 6
    diagonals = np.array([np.diag(row) for row in square])

    def tube(**inputs):
        return zoro.propagate_and_tighten(c.solver, TubeSpec(G=G, tighten={}, **inputs)).P

    assert_same(tube(W=square), tube(W=[square] * 6))
    assert_same(tube(W_add=square), tube(W=diagonals))
    assert_same(tube(W_add=square[:1]), tube(W=diagonals[0]))
    assert_same(tube(W_add=square[0]), tube(W=diagonals[0]))


@pytest.mark.parametrize("name", ["W", "W_add"])
@pytest.mark.parametrize("axis", [1, 2], ids=["rows", "columns"])
def test_a_list_of_as_many_diagonals_as_noises_is_no_matrix(name, axis):
    square = 1e-4 * (np.eye(N) + 0.5)  # which would pass as a covariance
    spec, listed = (
        TubeSpec(**BASE | {"W": 1e-4 * RISING, "G": ROWS.T}),
        np.expand_dims(square, axis),
    )
    expected = outcome(solver_with(spec), **{name: square[:, None] * np.eye(N)})
    assert_same(outcome(solver_with(spec), **{name: list(map(ca.DM, listed))}), expected)
    assert_same(outcome(solver_with(spec.replace(**{name: listed}))), expected)


def test_with_as_many_stages_as_states_a_square_G_is_not_split_into_columns():
    c, column = case(N=4, integrator="ERK").prepare(), np.ones((4, 1))
    tube = zoro.Tube(c.solver, TubeSpec(1e-4, G=column, tighten={}))
    with pytest.raises(ValueError, match=r"G must have shape \(nx, nw\) = \(4, 1\), not \(4, 4\)"):
        tube.set(G=np.eye(4))
    with pytest.raises(ValueError, match="G must have shape"):
        tube.set(G=np.eye(4)[None])
    tube.set(G=np.eye(4)[:, :, None])
    tube = zoro.Tube(c.solver, TubeSpec(np.ones(4), G=np.eye(4), tighten={}))
    with pytest.raises(ValueError, match="G at stage 0 must have shape"):
        tube.set(G=np.eye(4)[:, :, None])


def test_a_density_means_the_same_in_a_call_as_in_a_spec():
    c, column = case(N=4, integrator="ERK").prepare(), np.ones((4, 1))
    tube = zoro.Tube(c.solver, TubeSpec(Density(1e-4, column), tighten={}))
    with pytest.raises(ValueError, match=r"G must have shape \(nx, nw\) = \(4, 1\)"):
        tube.set(W=Density(np.ones(4), np.eye(4)))  # four noises, not one for each stage


def test_a_cost_weight_of_the_wrong_size_is_no_diagonal():
    solver = zoro.ZoroSolver(case().solver, TubeSpec(tighten={}))  # ny = 6
    with pytest.raises(Exception, match="dimension"):
        solver.cost_set(3, "W", np.ones((2, 3)))
