"""An Estimate, against the joint system over its past and the horizon, in NumPy."""

import copy
import functools
import pickle
import warnings

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, case, set_dynamics, track
from ingredients import spec_with
from small import DT, WALL, backoffs_in_qp, plan_of, set_box

import zoro

pytestmark = pytest.mark.sanitized

N, A, B = 12, np.array([[1, DT], [0, 1]]), np.array([[DT**2 / 2], [DT]])
W, K, C, V = np.diag([1e-6, 1e-4]), np.array([[8.0, 4.0]]), np.array([[1.0, 0]]), np.eye(1) * 1e-4
P0, G, GAMMA, SIGMA = np.diag([1e-4, 1e-3]), np.c_[B, [0.002, 0]], 1.6, 0.04
WIDTHS, SHAPE = np.array([0.3, 0.5]), np.array([[0.09, 0.03], [0.03, 0.2]])
PARTS = {
    "sensor": {"sensor": zoro.Sensor(C, V)},
    "box": {"disturbance": zoro.Box(WIDTHS, G)},
    "ellipsoid": {"disturbance": zoro.Ellipsoid(SHAPE, G)},
    "constant": {"parameters": zoro.UncertainParameters(0, SIGMA, constant=True)},
    "fresh": {"parameters": zoro.UncertainParameters(0, SIGMA)},
}


@functools.cache
def _stock():
    ocp = bare_ocp("windy", 2, 1, N, n_p=2)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    set_dynamics(ocp, ca.vertcat(p[1] * x[1], u + p[0]), "ERK")
    track(ocp, [10, 1], [0.1], [1.5, 0.0])
    ocp.parameter_values = np.array([0.0, 1.0])
    set_box(ocp, "bx", [0], [-50], [WALL])
    set_box(ocp, "bu", [0], [-50], [50])
    return ocp, zoro.build_solver(ocp)


def cart(recipe="", unit=1.0, options=(), **changes):
    """A cart in a wind p[0], whose position is in units of 1 / p[1]."""
    parts = {key: value for part in recipe.split() for key, value in PARTS[part].items()}
    spec = zoro.TubeSpec(**{"W": W, "K": K, "gamma": GAMMA} | parts | changes)
    solver = zoro.ZoroSolver(_stock()[1], spec, **dict(options))
    solver.initialize([0, 0])
    for k in range(N + 1):
        solver.set(k, "p", [0.0, unit])
    return solver


class Joint:
    """The state's deviation and the estimate's error, each as a matrix over all causes so far."""

    def __init__(self, recipe, V=V):
        self.parts, self.V, self.E = recipe.split(), V, P0
        self.z = np.tile(np.c_[np.zeros(2), np.sqrt(P0)], (2, 1))  # the constant comes first
        self.sets = []

    def _add(self, columns, bounded=False):
        self.sets += [range(self.z.shape[1], self.z.shape[1] + columns.shape[1])] * bounded
        self.z = np.c_[self.z, columns]

    def predict(self, K=0 * K):
        self.z = np.block([[A - B @ K, B @ K], [0 * A, A]]) @ self.z
        noise = np.c_[np.sqrt(W), B * SIGMA**0.5 * ("fresh" in self.parts)]
        self.E = A @ self.E @ A.T + noise @ noise.T
        self._add(np.tile(noise, (2, 1)))
        self.z[:, :1] += np.tile(B, (2, 1)) * SIGMA**0.5 * ("constant" in self.parts)
        for column in (G * WIDTHS).T if "box" in self.parts else ():
            self._add(np.tile(column[:, None], (2, 1)), True)
        if "ellipsoid" in self.parts:
            self._add(np.tile(G @ np.linalg.cholesky(SHAPE), (2, 1)), True)

    def correct(self):
        if "sensor" not in self.parts:
            self.z[2:] = 0
            return None
        L = self.E @ C.T @ np.linalg.inv(C @ self.E @ C.T + self.V)
        self.E, self.z[2:] = self.E - L @ C @ self.E, self.z[2:] - L @ C @ self.z[2:]
        self._add(np.r_[0 * L, -L * np.sqrt(self.V)])
        return L

    def backoff(self, row):
        moves, bounded = row @ self.z, [i for part in self.sets for i in part]
        worst = sum(np.linalg.norm(moves[part]) for part in self.sets)
        return GAMMA * np.linalg.norm(np.delete(moves, bounded)) + worst

    def backoffs(self):
        """Of the wall and the control, at the stages 1 to N - 1."""
        self.z[:2], found = self.z[2:], []
        for k in range(N - 1):
            self.predict(K * (k > 0))
            self.correct()
            found.append([self.backoff(np.eye(4)[0]), self.backoff(np.c_[-K, K][0])])
        return np.transpose(found)


def filtered(solver, joint, steps, scale=(1.0, 1.0)):
    estimate = solver.estimate([0, 0], P0 * np.outer(scale, scale))
    for k in range(steps):
        estimate = estimate.predict(0.0)
        joint.predict()
        if "sensor" in joint.parts:
            estimate = estimate.correct(np.nan if k == 2 else 0.0)
            k == 2 or joint.correct()
    return estimate


def backoffs(solver, field="ubx"):
    return np.array([solver.tube.backoff(k, field)[0] for k in range(1, N)])


@pytest.mark.parametrize(
    "recipe",
    ["sensor box", "sensor ellipsoid constant", "sensor fresh", "box constant", "ellipsoid fresh"],
)
def test_the_tube_starts_from_all_of_the_error(recipe):
    solver, joint = cart(recipe), Joint(recipe)
    estimate = filtered(solver, joint, 6 if "sensor" in recipe else 2)
    constant = np.outer(joint.z[2:, 0], joint.z[2:, 0]) * ("sensor" not in recipe)
    np.testing.assert_allclose(estimate.P, joint.E + constant, rtol=1e-10)
    points, (wall, control) = plan_of(solver.acados), joint.backoffs()
    solver.step(estimate)
    np.testing.assert_allclose(backoffs_in_qp(solver.acados, points), wall, rtol=1e-7)
    np.testing.assert_allclose(backoffs(solver, "ubu"), control, rtol=1e-7)
    assert not solver.tube.K[0].any() and not solver.tube.backoff(0, "ubu").any()

    def halves():
        solver.prepare()
        solver.feedback(estimate)

    def by_keyword():
        solver.prepare()
        zoro.propagate_and_tighten(solver, P0=estimate)
        solver.feedback(estimate.x)

    foreign = filtered(cart(recipe), Joint(recipe), 6 if "sensor" in recipe else 2)
    solver = cart(recipe, P0=P0)
    solver.step([0, 0])
    plain = backoffs(solver)
    for call in (halves, by_keyword, lambda: solver.solve(foreign)):
        call()
        np.testing.assert_allclose(backoffs(solver), wall, rtol=1e-7)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solver.step([0, 0])
        np.testing.assert_allclose(backoffs(solver), plain, rtol=1e-12)


@pytest.mark.parametrize("noise", [1e-4, 1.0], ids=["quick filter", "slow filter"])
def test_old_disturbances_are_merged_tightly_in_any_units(noise):
    joint, found = Joint("sensor box", np.eye(1) * noise), []
    for unit in (1.0, 1e-5):
        s = np.array([unit, 1.0])
        solver = cart(
            unit=unit,
            W=W * np.outer(s, s),
            K=K / s,
            tighten={"lbx": [0]},
            sensor=zoro.Sensor(C / s, noise),
            disturbance=zoro.Box(WIDTHS, G * s[:, None]),
        )
        estimate = filtered(solver, joint if unit == 1 else Joint("sensor"), 300, s)
        solver.prepare()
        zoro.propagate_and_tighten(solver, P0=estimate)
        found.append(backoffs(solver, "lbx") / unit)
    ratio = found[0] / joint.backoffs()[0]
    assert ratio.min() > 1 - 1e-9 and ratio.max() < 1.03
    np.testing.assert_allclose(found[1], found[0], rtol=1e-6)


@pytest.mark.parametrize("parts", [1, 2.5, 10])
def test_parts_of_a_step_add_up_to_it(parts):
    found = []
    for times in ([DT, DT], [2 * DT / (2 * parts)] * int(2 * parts), [2 * DT]):
        solver = cart("box fresh")
        estimate = functools.reduce(
            lambda e, dt: e.predict(1.0, dt), times, solver.estimate([0, 0])
        )
        np.testing.assert_allclose(estimate.x, [2 * DT**2, 2 * DT], rtol=1e-12)
        solver.step(estimate, gamma=0.0)
        found.append((estimate.P, backoffs(solver)))
    for P, reach in found[1:]:
        assert np.linalg.eigvalsh(P - found[0][0]).min() > -1e-18
        np.testing.assert_allclose(P, found[0][0], rtol=0.1)
        assert np.all(reach / found[0][1] > 1 - 1e-7) and np.all(reach / found[0][1] < 1.05)


def test_a_density_is_exact_for_any_time():
    estimate = cart(W=zoro.Density([0.3], G=[[0], [1.0]])).estimate([0, 0])
    for t in (0.013, 0.25):
        exact = 0.3 * np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
        np.testing.assert_allclose(estimate.predict(0, t).P, exact, rtol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
def test_it_has_the_tubes_gain(order):
    c = case()
    constant = zoro.UncertainParameters(0, 0.01, constant=True)
    spec = spec_with(c, "sensors").replace(parameters=constant, order=order, P0=None)
    solver = zoro.ZoroSolver(c.solver, spec)
    estimate = solver.estimate(c.x[0], 1e-3 * np.ones(4))
    solver.prepare(P0=estimate)
    tube, ahead = zoro.propagate_and_tighten(solver), estimate.predict(c.u[0])
    x, P = solver.predict(c.x[0], c.u[0], estimate.P)
    np.testing.assert_allclose(ahead.x, x + tube.drift[1], rtol=1e-12)
    surprise = np.linspace(0.1, -0.2, len(spec.sensor.V[0]))
    y = spec.sensor.y[0] @ ahead.x + surprise
    np.testing.assert_allclose(ahead.correct(y).x, ahead.x + tube.L[0] @ surprise, atol=1e-10)
    if order == 1:
        np.testing.assert_array_equal(solver.correct(x, P, y)[0], ahead.correct(y).x)


def test_angles_wrap_and_V_can_change():
    sensor = pickle.loads(pickle.dumps(zoro.Sensor(np.eye(2), [1e-4, 1e-4], angles=[0])))
    estimate = cart(sensor=sensor).estimate([np.pi - 0.02, 0], [1e-4, 1e-4])
    np.testing.assert_allclose(estimate.correct([-np.pi + 0.02, 8]).x, [np.pi, 4])
    assert estimate.correct([np.nan, 8], V=[1, 3e-4]).x[1] == pytest.approx(2)
    with pytest.raises(ValueError, match="angles has the position 2"):
        sensor.replace(angles=2)

    solver = cart(sensor=zoro.Sensor(C, 1e-4 * (1 + _stock()[0].model.x[0] ** 2)))
    estimate = solver.estimate([-2, 0], P0)
    assert estimate.correct(-1).x[0] == pytest.approx(-2 + 1 / 6)
    solver.initialize([-2, 0])
    for keyword, noise in ((None, 5e-4), ([1e-2], 1e-2)):
        solver.step(estimate, V=keyword)
        joint = Joint("sensor", np.eye(1) * noise)
        np.testing.assert_allclose(backoffs(solver), joint.backoffs()[0], rtol=1e-9)
    assert estimate.correct(-1).x[0] == pytest.approx(-2 + 1 / 101)


@pytest.mark.filterwarnings("ignore:sample_time is longer")
def test_the_shift_goes_by_the_estimates_time():
    plans = []
    for options, dt in (({"sample_time": 0.2}, None), ({}, 0.2), ({}, 0.1)):
        seen = []
        options |= {"shift": True, "updates": lambda solver, seen=seen: seen.append(solver.x)}
        solver = cart(options=options)
        estimate = solver.estimate([0, 0])
        solver.step(estimate.predict(solver.step(estimate), dt))
        plans.append(seen[-1])
    np.testing.assert_allclose(plans[1], plans[0], atol=1e-6)
    assert np.abs(plans[2] - plans[0]).max() > 0.01


@pytest.mark.parametrize("recipe", ["sensor box", "box"], ids=["sensor", "delay"])
def test_a_steady_wind_stays_short_of_the_wall(recipe):
    solver, state, u, seen = cart(recipe, gamma=0.0), np.zeros(2), np.zeros(1), []
    estimate = solver.estimate(state, P0)
    for _ in range(120):
        acting = u
        u = solver.step(estimate if "sensor" in recipe else solver.estimate(state).predict(u))
        state = A @ state + B @ (u if "sensor" in recipe else acting) + G @ WIDTHS
        if "sensor" in recipe:
            estimate = estimate.predict(u).correct(state[0])
        seen.append(state[0])
    assert WALL - 0.05 < max(seen) <= WALL + 1e-7


def test_a_loop_on_plain_states_is_warned_once():
    for recipe, P, delay, message in [
        ("sensor box", P0, False, "forgets"),
        ("constant", P0, True, "forgets"),
        ("box", None, True, "forgets"),
        ("sensor", None, False, "never got a P0"),
        ("sensor", P0, False, None),
        ("box", P0, False, None),
    ]:
        solver = cart(recipe)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            solver.solve([0, 0], P0=P)
            assert not said
            for _ in range(4):
                solver.step(solver.predict([0, 0], 0)[0] if delay else [0, 0], P0=P)
        assert [message in str(w.message) and w.filename == __file__ for w in said] == [
            True
        ] * bool(message)


@pytest.mark.parametrize("call", ["set", "propagate_and_tighten"])
def test_so_is_a_loop_around_acados_itself(call):
    for recipe, estimated, expected in [("sensor box", 0, 1), ("sensor box", 1, 0), ("box", 0, 0)]:
        solver = cart(recipe)
        P = solver.estimate([0, 0], P0) if estimated else P0
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            for k in range(4):
                solver.prepare()
                if call == "set":
                    solver.tube.set(P0=P)
                zoro.propagate_and_tighten(solver, P0=None if call == "set" else P)
                assert k or not said
        assert ["forgets" in str(w.message) for w in said] == [True] * expected


@pytest.mark.parametrize("way", ["by hand", "attached", "replaced", "step"])
@pytest.mark.parametrize(
    ("recipe", "of_spec", "of_loop", "message"),
    [
        ("sensor", None, None, "never got a P0"),
        ("sensor", P0, None, None),
        ("sensor", None, P0, None),
        ("sensor box", P0, None, "forgets"),
        ("sensor box", None, P0, "forgets"),
        ("sensor box", P0, "estimate", None),
        ("box", None, None, None),
    ],
)
def test_and_one_that_sets_the_first_state_itself(way, recipe, of_spec, of_loop, message):
    solver, stock = cart(recipe, P0=of_spec), _stock()[1]
    tube, spec = solver.tube, solver.tube.spec
    P = solver.estimate([0, 0], P0) if isinstance(of_loop, str) else of_loop
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        if way in ("attached", "replaced"):
            tube = zoro.attach(stock, spec if way == "attached" else zoro.TubeSpec(W))
        if way == "replaced":
            tube = zoro.Tube(stock, spec)
        for k in range(4):
            tube.set(P0=P)
            if way == "step":
                solver.step(None)
            else:
                stock.solve()
            if way == "by hand":
                zoro.propagate_and_tighten(stock)
            assert k or not said
    tube.detach()
    assert [message in str(w.message) and w.filename == __file__ for w in said] == [True] * bool(
        message
    )


def test_two_real_time_phases_are_one_sample_however_solve_is_reached():
    spec, stock = cart("sensor").tube.spec, zoro.build_solver(_stock()[0])
    zoro.attach(stock, spec)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for phase in (1, 2, 1, 2):
            assert phase == 2 or not said
            stock.options_set("rti_phase", phase)
            type(stock).solve(stock)  # as a subclass does
    assert ["never got a P0" in str(w.message) for w in said] == [True]
    stock.options_set("rti_phase", 0)
    solve = stock.solve
    del stock
    assert solve() == 0


@pytest.mark.parametrize("updates", [[], [zoro.propagate_and_tighten]])
def test_the_three_calls_with_an_estimate_are_not_after_a_plain_solve(updates):
    solver = cart("sensor box", options={"updates": updates})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solver.solve([0, 0])
        solver.tube.set(gamma=2.0)
        for _ in range(3):
            solver.prepare()
            zoro.propagate_and_tighten(solver)
            solver.feedback(solver.estimate([0, 0], P0))


def test_a_loop_that_is_slower_than_the_plan_is_warned_of():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solver = cart(options={"sample_time": DT})
        solver.sample_time = DT / 3
    with pytest.warns(UserWarning, match="holds a control for longer"):
        solver.sample_time = 1.5 * DT
    with pytest.warns(UserWarning, match="holds a control for longer"):
        cart(options={"sample_time": 2 * DT})


def test_missing_entries_leave_the_others_their_own_noise():
    solver = cart(sensor=zoro.Sensor(np.eye(2), [[1e-4, 5e-5], [5e-5, 1e-4]]))
    estimate = solver.estimate([1, 2], [1e-4, 1e-4])
    seen = estimate.correct([np.nan, 4])
    np.testing.assert_allclose(seen.x, [1, 3])
    np.testing.assert_allclose(seen.P, np.diag([1e-4, 5e-5]), atol=1e-18)
    for y in (np.nan, [np.nan, np.nan]):
        np.testing.assert_array_equal(estimate.correct(y).P, estimate.P)
        np.testing.assert_array_equal(solver.correct([1, 2], P0, y)[0], [1, 2])


def test_an_old_estimate_still_shifts_by_a_whole_step():
    solver, seen = cart(W=0 * W), []
    try:
        solver.acados.set_new_time_steps(np.full(N, 2.0**27))
        estimate = solver.estimate([0, 0]).predict(0)
    finally:
        solver.acados.set_new_time_steps(np.full(N, DT))
    solver = cart(options={"shift": True, "updates": lambda solver: seen.append(solver.u)})
    control = solver.step(estimate)
    plan = solver.u
    solver.step(estimate.predict(control))
    np.testing.assert_array_equal(seen[-1][:-1], plan[1:])


@pytest.mark.parametrize("general", [{}, {"V": V}], ids=["fast", "general"])
def test_an_estimate_as_P0_lasts_for_just_one_sample(general):
    solver = cart("sensor", options={"on_failure": "recover"}, P0=P0)
    estimate = solver.estimate([0, 0], 9 * P0)
    solver.step([0, 0])
    solver.step([0, 0], P0=estimate, p=[1e308, 1e308], **general)
    assert solver.outcome == "fallback"
    solver.step([0, 0], p=[0, 1])
    np.testing.assert_allclose(solver.tube.P[0], P0)

    solver.tube.set(P0=estimate)
    zoro.simulate(solver, [0, 0], steps=2)
    solver.step([0, 0])
    np.testing.assert_allclose(solver.tube.P[0], estimate.P)


def test_a_refused_P0_does_not_silence_the_warning():
    solver = cart("sensor")
    with pytest.raises(ValueError, match="P0 is not positive"):
        solver.step([0, 0], P0=[-1, 1])
    solver.step([0, 0])
    with pytest.warns(UserWarning, match="never got a P0"):
        solver.step([0, 0])


def test_bad_input_is_refused_and_changes_nothing():
    other = cart("constant").estimate([0, 0])
    solver = cart("sensor box")
    estimate = solver.estimate([0, 0], P0).predict(0)
    solver.step(estimate)
    before = backoffs(solver)
    for call, error, message in [
        (lambda: solver.step(estimate, P0=P0), ValueError, "only one"),
        (lambda: solver.step(other), ValueError, "other constant parameters"),
        (lambda: solver.step(estimate.predict(0, 90.0)), zoro.CrossedBoundsError, "cross"),
        (lambda: solver.step([0, 0], gamma=1e9), zoro.CrossedBoundsError, "cross"),
        (lambda: estimate.predict(0, -1), ValueError, "dt must not be negative"),
        (lambda: estimate.predict(0, 1e99), ValueError, "a million steps"),
        (lambda: estimate.correct(0, V=-1), ValueError, "V is not positive"),
        (lambda: estimate.x.fill(1), ValueError, "read-only"),
        (lambda: setattr(estimate, "x", 0), AttributeError, "immutable"),
        (zoro.Estimate, TypeError, "ZoroSolver.estimate"),
    ]:
        with pytest.raises(error, match=message):
            call()
    solver.step(None)
    np.testing.assert_allclose(backoffs(solver), before, rtol=1e-12)
    assert copy.deepcopy(estimate) is estimate

    c = case(integrator="DISCRETE")
    solver = zoro.ZoroSolver(c.solver, zoro.TubeSpec())
    with pytest.raises(zoro.UnsupportedError, match="whole steps"):
        solver.estimate(c.x[0]).predict(c.u[0], solver.sample_time / 2)
    with pytest.raises(ValueError, match="does not fit"):
        solver.step(estimate)
