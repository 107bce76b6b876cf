"""`validate`: its rates against NumPy and SciPy, and its verdicts."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
import scipy.stats
from cases import case, random_inputs
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import X0, A, B, K, W, cart, set_everywhere, solved, tank

import zoro


def test_chance_constraints_are_broken_at_their_own_rates():
    gamma = {
        "ubx": [zoro.gamma_for(0.9), zoro.gamma_for(0.98)],
        "ubx_e": zoro.gamma_for(0.7),
        "ubu": 1,
    }
    solver = solved(cart(gamma=gamma))
    x_plan, u_plan = (
        np.array([solver.get(k, name) for k in range(n)]) for name, n in (("x", 11), ("u", 10))
    )

    # Rolled out here in NumPy, and then by validate.
    rng = np.random.default_rng(1)
    x, rates = X0 + np.sqrt(W) * rng.normal(size=(200_000, 2)), {}
    for k in range(10):
        x = (
            x @ A.T
            + (u_plan[k] - (x - x_plan[k]) @ [[10], [5]]) @ B.T
            + np.sqrt(W) * rng.normal(size=x.shape)
        )
        rates |= {(k + 1, i): np.mean(x[:, i] > limit) for i, limit in enumerate((1, 3))}
    for position, stages, rate in [(0, range(1, 10), 0.1), (1, range(1, 10), 0.02), (0, [10], 0.3)]:
        assert max(rates[k, position] for k in stages) == pytest.approx(rate, rel=0.05)

    report = zoro.validate(solver, samples=50_000)
    assert report.holds and "holds" in repr(report)
    for c in (c for c in report.constraints if c.field == "ubx"):
        assert c.interval[0] - 2e-3 <= rates[c.stage, c.position] <= c.interval[1] + 2e-3
        assert c.promised == pytest.approx(0.3 if c.stage == 10 else (0.1, 0.02)[c.position])
    np.testing.assert_allclose(report.covariance, report.P, rtol=0.05, atol=2e-5)
    np.testing.assert_allclose(report.mean, x_plan, atol=2e-3)


@pytest.mark.parametrize("noise", ["gaussian", "bounded", "ellipsoid"])
def test_a_right_tube_passes_and_one_with_too_small_a_W_fails(noise):
    solver = solved(cart(gamma=1.0 if noise == "ellipsoid" else 2.0))
    plan = solver.get(3, "x")
    right, wrong = (zoro.validate(solver, noise=noise, W=factor * W) for factor in (1, 16))
    assert (right.verdict, wrong.verdict) == ("holds", "fails")
    assert right.holds and not wrong.holds and "FAILS" in repr(wrong)
    assert wrong.worst.interval[0] > wrong.worst.promised
    assert right.constraints == zoro.validate(solver, noise=noise).constraints
    assert wrong.constraints != zoro.validate(solver, noise=noise, W=16 * W, seed=1).constraints
    np.testing.assert_array_equal(solver.get(3, "x"), plan)
    if noise == "bounded":
        np.testing.assert_allclose(right.covariance, right.P, rtol=0.1, atol=3e-5)


def test_the_true_P0_and_Sigma_replace_the_tubes():
    solver = tank(W=None, P0=[1e-4], parameters=zoro.UncertainParameters([0], [1e-4]))
    solver.solve([0.5])
    # x+ = x + u - p x^2 at p = 0, and the feedback halves the first offset.
    for true in ({}, {"P0": [9e-4]}, {"Sigma": [16e-4]}):
        (P0,), (Sigma,) = true.get("P0", [1e-4]), true.get("Sigma", [1e-4])
        found = zoro.validate(solver, samples=1e4, **true).covariance[:2, 0, 0]
        np.testing.assert_allclose(found, [P0, P0 / 4 + Sigma * 0.5**4], rtol=0.05)


def test_a_true_noise_takes_the_shapes_that_the_tubes_does():
    solver = solved(cart())
    short = zoro.validate(solver, samples=50, P0=0, W=np.tile(W, (10, 1)))
    assert short.constraints == zoro.validate(solver, samples=50, P0=[0, 0], W=W).constraints
    assert not short.covariance[0].any() and short.covariance[1].all()


def test_W_add_is_added_to_any_noise():
    added, x = 1e-4 * np.arange(10.0)[:, None], tank().acados.acados_ocp.model.x
    for own, true, base in [
        ([1e-4], None, 1e-4),
        ([1e-4], [4e-4], 4e-4),
        (1e-4 + 1e-9 * x, None, 1e-4),
    ]:
        report = zoro.validate(solved(tank(W=own, K=[[1.0]], W_add=added)), W=true)
        np.testing.assert_allclose(report.covariance[1:, 0], base + added, rtol=0.06)


def test_intervals_allow_for_each_look():
    report = zoro.validate(solved(tank(gamma=1.0)), samples="auto", max_samples=80_000)
    assert report.samples == 10_000  # of 10, 20, 40 and 80 thousand
    for rate, interval, claims in [
        (report.constraints[-1].rate, report.constraints[-1].interval, 4 * 10),
        (report.joint_rate, report.joint_interval, 4),
    ]:
        exact = scipy.stats.binomtest(round(rate * 10_000), 10_000).proportion_ci(1 - 0.01 / claims)
        np.testing.assert_allclose(interval, exact, rtol=1e-6)


def test_intervals_are_exact():
    report = zoro.validate(solved(cart()), samples=2000, confidence=0.95)
    each = 1 - 0.05 / len(report.constraints)
    for c in report.constraints:
        exact = scipy.stats.binomtest(round(c.rate * 2000), 2000).proportion_ci(each)
        np.testing.assert_allclose(c.interval, exact, rtol=1e-6, atol=1e-12)


@pytest.mark.sanitized
@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"phi": True, "soft": True}, {"integrator": "IRK", "algebraic": True}],
    ids=["phi", "algebraic"],
)
def test_a_nonlinear_model_with_every_kind_of_noise(options, constant):
    c = case(**options)
    inputs, x = random_inputs(c), c.ocp.model.x
    inputs |= {
        "G": 0.1 * inputs["G"] * (2 + x[0]),
        "W": inputs["W"] * (1 + x[1] ** 2),
        "P0": inputs["P0"] / 100,
    }
    parameters = zoro.UncertainParameters([2], 0.1, constant=constant)
    solver = zoro.ZoroSolver(c.solver, zoro.TubeSpec(**inputs, parameters=parameters))
    found = solver.solve(c.x[0])
    assert found.converged
    c.x, c.u, field = found.x, found.u, c.field("u", "h")
    c.set_bound(3, field, c.constraint(3, "h")[0] + solver.tube.backoff(3, field))
    report = zoro.validate(solver, samples=20_000)
    np.testing.assert_allclose(report.covariance, report.P, atol=0.05 * np.abs(report.P).max())
    rates = [check.rate for check in report.constraints if (check.stage, check.field) == (3, field)]
    np.testing.assert_allclose(rates, [scipy.stats.norm.sf(1.7)] * 3, rtol=0.2)


def test_a_forgotten_terminal_bound_is_reported():
    report = zoro.validate(solved(tank(tighten={"ubx": [0]})), samples="auto")
    (forgotten,) = report.unprotected
    assert (forgotten.name, forgotten.stage) == ("ubx[0]", 10)
    assert forgotten.rate == pytest.approx(0.5, abs=0.01)
    assert report.verdict == "holds" and len(report.constraints) == 9
    first, second, *rest = str(report).splitlines()
    assert "holds" in first and "UNPROTECTED" in second and "'ubx_e'" in rest[-2]


def test_a_nominal_plan_never_holds():
    report = zoro.validate(solved(tank(tighten={})), samples="auto")
    assert (report.verdict, report.samples_needed, report.samples) == ("inconclusive", None, 10_000)
    assert max(check.rate for check in report.unprotected) == pytest.approx(0.5, abs=0.02)


@pytest.mark.filterwarnings("ignore:.*-K")
def test_the_verdict_is_against_the_spec_where_bounds_met():
    report = zoro.validate(solved(tank(W=[1e-2], K=[[-1.0]], on_crossing="meet")))
    assert report.verdict == "fails" and report.holds and str(report).startswith("FAILS")
    assert [c.asked for c in report.constraints] == pytest.approx([scipy.stats.norm.sf(3)] * 10)
    assert report.constraints[-1].rate > 0.3 and "sign" in report.advice[0]


@pytest.mark.parametrize("noise", ["gaussian", "bounded", "ellipsoid"])
@pytest.mark.parametrize("named", [{"probability": 0.99}, {"gamma": zoro.gamma_for(0.99, "any")}])
def test_a_named_probability_moves_with_neither_gamma_nor_noise(named, noise):
    solver = tank(**named, K=[[1.0]])
    for gamma, verdict in ((5.0, "holds"), (1.0, "fails")):
        solver.solve([0.0], gamma=gamma)
        report = zoro.validate(solver, noise=noise, W=[1e-4 * (1 + 9 * (noise == "ellipsoid"))])
        assert [c.asked for c in report.constraints] == pytest.approx([0.01] * 10)
        assert report.verdict == verdict


def test_another_probability_is_given_like_the_specs():
    solver = solved(cart())  # each active bound breaks in 2.3%
    asked = {"ubx": [0.9, 0.999], "ubx_e": 0.95, "ubu": 0.8}
    report = zoro.validate(solver, probability=asked)
    for c in report.constraints:
        expected = 0.2 if c.field == "ubu" else 0.05 if c.stage == 10 else (0.1, 0.001)[c.position]
        assert c.asked == pytest.approx(expected)
    assert {c.name for c in report.constraints if c.fails} == {"ubx[1]"}


def test_a_tube_that_is_wider_than_its_probability_needs_holds_in_both_senses():
    report = zoro.validate(solved(tank(gamma=4.0, probability=0.95)), W=[4e-4])
    assert report.verdict == "holds" and report.holds and report.worst.rate > 0.02


def test_holds_goes_by_the_applied_backoff_and_the_verdict_by_what_was_asked():
    report = zoro.validate(solved(tank(gamma=zoro.gamma_for(0.9, "any"))), W=[4e-4])
    assert report.verdict == "holds" and not report.holds  # 6.7%, where gamma = 3 stands for 0.13%


def test_without_a_named_probability_gamma_counts_as_it_is_now():
    solver = tank()
    solver.solve([0.0], gamma=1.0)
    report = zoro.validate(solver)
    assert report.verdict == "holds"
    assert report.constraints[0].asked == pytest.approx(scipy.stats.norm.sf(1))


def test_too_few_samples_are_inconclusive_and_enough_decide():
    solver = solved(tank(K=[[1.0]], gamma=zoro.gamma_for(1 - 5e-5)))
    verdicts = [zoro.validate(solver, W=[1.2e-4], seed=seed).verdict for seed in range(20)]
    assert "holds" not in verdicts and verdicts.count("inconclusive") > 10
    assert zoro.validate(solver, W=[1.2e-4], samples="auto").verdict == "fails"
    capped = zoro.validate(solver, samples="auto", max_samples=25_000)
    assert (capped.verdict, capped.samples) == ("inconclusive", 25_000)

    solver = solved(tank())
    first = zoro.validate(solver)
    assert first.verdict == "inconclusive" and f"{first.samples_needed:_}" in str(first)
    enough = zoro.validate(solver, samples=first.samples_needed)
    assert (enough.verdict, enough.samples_needed) == ("holds", None)
    assert zoro.validate(solver, margin=4).verdict == "holds"


def test_the_joint_rate_is_that_of_independent_stages():
    report = zoro.validate(solved(tank(K=[[1.0]], gamma=2.0)), samples=50_000)
    margins = (1 - report.x[1:, 0]) / 0.01  # a deadbeat gain forgets each step's noise
    expected = 1 - np.prod(scipy.stats.norm.cdf(margins))
    assert report.joint_interval[0] < expected < report.joint_interval[1]
    assert report.joint_rate == pytest.approx(expected, rel=0.03)


def test_the_advice_names_the_cause():
    assert "true W" in zoro.validate(solved(tank()), W=[4e-4]).advice[0]
    solver = solved(tank())
    solver.set(5, "ubx", solver.get(5, "x") + 0.001)
    assert "plan itself" in zoro.validate(solver).advice[0]
    solver = solved(set_everywhere(tank(), [-0.2]))
    report = zoro.validate(solver, W=[1e4])
    assert report.lost and report.constraints[-1].rate >= report.lost / report.samples
    assert "could not follow" in report.advice[0] and "true W" in report.advice[1]


def in_units(plan, x_unit, u_unit):
    """The cart at this plan, with every number in other units."""
    W_here = W * x_unit**2
    solver = cart(W=W_here, P0=W_here, K=u_unit * K / x_unit)
    set_everywhere(solver, [x_unit[0] / x_unit[1], x_unit[1] / u_unit, 0, 50 * x_unit[0]])
    for k in range(11):
        solver.set(k, "x", plan.x[k] * x_unit)
        for field, bound in [("lbx", [-9, -9]), ("ubx", [1, 3])] * (k > 0):
            solver.constraints_set(k, field, bound * x_unit)
        for field, value in [("u", plan.u[k % 10]), ("lbu", [-20]), ("ubu", [20])] * (k < 10):
            solver.set(k, field, np.multiply(value, u_unit))
        if len(solver.tube.nominal(k, "uh")):
            solver.constraints_set(k, "uh", [1e3 * x_unit[0]])
    solver.prepare()
    zoro.propagate_and_tighten(solver)
    return solver


@settings(max_examples=12)
@given(st.lists(st.floats(-7, 5), min_size=3, max_size=3), st.sampled_from([1, 3]))
def test_a_change_of_units_changes_nothing(exponents, excess):
    plan, units = cart().solve(X0), 10.0 ** np.array(exponents)
    usual, other = (
        zoro.validate(in_units(plan, unit[:2], unit[2]), samples=2000, W=excess * W * unit[:2] ** 2)
        for unit in (np.ones(3), units)
    )
    assert (usual.verdict == "fails") == (excess == 3) and usual.unprotected
    assert (other.verdict, other.joint_rate) == (usual.verdict, usual.joint_rate)
    assert other.unprotected == usual.unprotected
    assert [c.rate for c in other.constraints] == [c.rate for c in usual.constraints]


def test_noise_that_is_tiny_against_its_bound_is_still_counted():
    solver = solved(tank(W=[1e-12], K=[[1.0]], gamma=1.0))
    assert zoro.validate(solver, W=[9e-12]).worst.rate == pytest.approx(0.37, abs=0.03)
    assert zoro.validate(solver, W=[9e-12], tolerance=1e-4).worst.rate == 0


@pytest.mark.parametrize("origin", [0.0, 5e6])
@pytest.mark.parametrize("later", [0.0, 1e12])
def test_a_violation_counts_at_any_origin_and_before_any_runaway(origin, later):
    W = np.array([[1e-6]] * 5 + [[1e-6 + later]] * 5)
    solver = tank(W=W, K=[[1.0]], gamma=0.0, probability=0.99)
    solver.initialize(origin + np.array([[-1e4]] + [[1.0]] * 10), [[1e4 + 1]] + [[0.0]] * 9)
    for k in range(1, 11):
        solver.constraints_set(k, "ubx", [origin + 1])
    solver.prepare()
    zoro.propagate_and_tighten(solver)
    assert [c.rate for c in zoro.validate(solver).constraints] == pytest.approx(
        [0.5] * 10, abs=0.02
    )


def test_a_seed_gives_one_result_however_the_work_is_split():
    solver = solved(cart())
    one, three = (zoro.validate(solver, samples=11_111, threads=n) for n in (1, 3))
    np.testing.assert_equal(dataclasses.asdict(one), dataclasses.asdict(three))
    stepwise = zoro.validate(solver, samples="auto", margin=1.2)
    at_once = zoro.validate(solver, samples=stepwise.samples)
    assert stepwise.samples > 10_000 and stepwise.joint_rate == at_once.joint_rate
    np.testing.assert_array_equal(stepwise.covariance, at_once.covariance)


@pytest.mark.parametrize("noise", ["gaussian", "ellipsoid"])
def test_no_rollout_is_kept(noise):
    solver = solved(tank())
    zoro.validate(solver, samples=2)
    tracemalloc.start()
    zoro.validate(solver, samples=300_000, noise=noise, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 300_000


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("samples", "many"),
        ("samples", 1),
        ("margin", 1),
        ("max_samples", 2.5),
        ("threads", 0),
        ("noise", "uniform"),
        ("confidence", 1),
        ("tolerance", -1),
        ("W", [1, 1]),
        ("P0", [-1]),
        ("Sigma", [1]),
        ("probability", 1),
        ("probability", {"ubx": 0.9}),
        ("disturbance", [0.1]),
        ("disturbance", zoro.Box([0.1, 0.1])),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        zoro.validate(solved(tank()), **{name: value})


def test_a_tube_must_have_been_propagated():
    with pytest.raises(zoro.NotLinearizedError):
        zoro.validate(tank())
