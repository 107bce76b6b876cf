"""`calibrate`, judged by samplers in NumPy that share nothing with zoro's."""

import pickle

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp
from plants import attached, cart, set_everywhere, solved, tank, tank_ocp

import zoro

RISK = 0.05
NOISY = {"W": [0.01], "K": [[0.0]], "gamma": None, "probability": 1 - RISK}


def extras(spec, key="ubx"):
    return {k: float(np.max(v)) for k, v in (spec.extra_backoff or {}).get(key, {}).items()}


# ---- The tank, x+ = x + u - p x^2, which a negative p skews towards its bound ----


def skewed(p=-0.6, **changes):
    """At x = 1 the gain leaves half of a deviation."""
    return solved(set_everywhere(tank(**NOISY | {"K": [[0.5 - 2 * p]]} | changes), [p]))


def tank_rates(solver, x0=0.0, p=-0.6, W=0.01, P0=0.0, push=0.0, samples=100_000):
    rng, plan, K = (
        np.random.default_rng(1),
        solver.solve([x0] if np.isscalar(x0) else x0),
        solver.tube.K,
    )
    x, rates = plan.x[0, 0] + P0**0.5 * rng.standard_normal(samples), []
    for k in range(10):
        u = plan.u[k, 0] - K[k, 0, 0] * (x - plan.x[k, 0])
        x = np.minimum(x + u - p * x**2 + push + W**0.5 * rng.standard_normal(samples), 1e9)
        rates.append(np.mean(x > 1))
    return np.array(rates)


def put_to_work(solver, *arguments, **keywords):
    spec = pickle.loads(pickle.dumps(zoro.calibrate(solver, *arguments, threads=1, **keywords)))
    zoro.Tube(solver, spec)
    return spec


def test_a_skewed_tank_is_mended_once_and_alike_for_one_seed():
    solver = skewed()
    assert tank_rates(solver).max() > 1.2 * RISK
    first, other = (zoro.calibrate(solver, seed=seed, threads=2) for seed in (0, 1))
    spec = put_to_work(solver)
    assert extras(spec) == extras(first) != extras(other)
    assert (spec.probability, spec.gamma) == (1 - RISK, zoro.gamma_for(1 - RISK))
    assert RISK / 3 < tank_rates(solver).max() < RISK
    assert zoro.validate(solver, samples="auto").verdict == "holds"
    assert zoro.calibrate(solver) is spec


def test_a_tube_that_is_right_stays_and_so_does_a_bound_that_holds():
    solver = solved(tank(**NOISY))
    assert zoro.calibrate(solver) is solver.tube.spec
    assert set(zoro.calibrate(skewed(tighten="all")).extra_backoff) == {"ubx", "ubx_e"}


def test_the_target_is_the_probability_and_not_gamma():
    solver = skewed(gamma=0.0)
    put_to_work(solver)
    assert RISK / 3 < tank_rates(solver).max() < RISK


def test_the_inputs_of_the_moment_count_and_are_in_the_spec():
    solver = skewed(W=[1e-6], K=None)
    solver.solve([0.0], W=[0.01], K=[[1.7]], gamma=1.0, P0=[1e-3])
    solver.tube.set_backoffs({(3, "ubx"): [0.5]})
    spec = put_to_work(solver)
    assert (spec.gamma, spec.probability) == (1.0, pytest.approx(1 - RISK)) and extras(spec)[
        3
    ] == 0.5
    assert RISK / 3 < tank_rates(solver, P0=1e-3).max() < RISK


@pytest.mark.filterwarnings("ignore:lbu")
@pytest.mark.parametrize(
    ("spec", "inputs"),
    [
        ({}, {"W": np.linspace(1, 2, 10)[:, None] * [1e-4, 1e-3], "G": [[1, 0], [1, 2]]}),
        ({}, {"W_add": np.full((10, 2), 1e-4), "gamma": {"ubx": [1.5, 1], "ubx_e": 1, "ubu": 2}}),
        (
            {},
            {
                "K": zoro.Riccati(
                    [9, 1], [0.1], S=[[0.1, 0]], barrier=1, tau={"ubx": 1e-3, "ubx_e": 0, "ubu": 1}
                )
            },
        ),
        ({"K": zoro.Riccati([9, 1], [0.1])}, {"K": zoro.Riccati()}),
        ({"W": None, "P0": None}, {"disturbance": zoro.Box([0.01], [[0.1], [1]])}),
        ({"W": None, "P0": None}, {"disturbance": zoro.Ellipsoid([1e-6, 1e-5])}),
        ({"W": zoro.Density([1e-4, 1e-2])}, {"W": zoro.Density([0, 2e-2])}),
        ({"W": zoro.Density([1e-4, 1e-2])}, {"W": [1e-4, 1e-4]}),
        ({"sensor": zoro.Sensor([[1.0, 0]], [1e-3])}, {"V": [1e-4]}),
        ({"parameters": zoro.UncertainParameters([2], 1e-6)}, {"Sigma": [1e-3]}),
        (
            {"parameters": zoro.UncertainParameters([2], 1e-6)},
            {"Sigma": np.linspace(1e-3, 1e-2, 11).reshape(11, 1, 1)},
        ),
    ],
)
def test_the_spec_stands_for_every_kind_of_run_time_input(spec, inputs):
    solver = cart(
        **spec
        | {
            "probability": 0.6,
            "tighten": "all" if "W" in spec else {"ubx": "all", "ubx_e": "all", "ubu": [0]},
        }
    )
    expected = solver.solve([0, 0], tol=1e-9, **inputs)
    backoffs = solver.tube.backoff(9, "ubx")
    put_to_work(solver)
    np.testing.assert_allclose(solved(solver).x, expected.x, atol=1e-6)
    np.testing.assert_allclose(solver.tube.backoff(9, "ubx"), backoffs, rtol=1e-5)


def test_it_holds_from_each_start():
    solver = skewed()
    unsure = solver.estimate([0.6], [0.03])
    zoro.Tube(solver, zoro.calibrate(solver, [0.6]))
    assert tank_rates(solver, unsure, P0=0.03).max() > RISK
    solver = skewed()
    put_to_work(solver, [[-1.0], unsure, np.array([0.6])])
    rates = [tank_rates(solver, *start).max() for start in ([-1.0], [0.6])]
    assert RISK / 3 < max(*rates, tank_rates(solver, unsure, P0=0.03).max()) < RISK


def test_the_present_start_may_be_an_estimate():
    solver = skewed()
    solver.solve(unsure := solver.estimate([0.6], [0.03]))
    put_to_work(solver)
    assert RISK / 3 < tank_rates(solver, unsure, P0=0.03).max() < RISK


def test_trouble_that_lies_ahead_is_provided_for_at_stage_one():
    """The noise grows with x^2, so the first step from 0 has none, and gamma is far too small."""
    drag = zoro.UncertainParameters([0], 0.01)
    solver = solved(tank(W=None, K=[[1.0]], gamma=0.5, probability=1 - RISK, parameters=drag))
    put_to_work(solver)
    x, plain = 0.0, []
    for _ in range(8):  # the chance that the next state passes the bound
        mean = x + solver.solve([x]).u[0, 0]
        plain.append(
            np.mean(mean + 0.1 * x**2 * np.random.default_rng(0).standard_normal(50_000) > 1)
        )
        x = mean
    assert RISK / 3 < max(plain) < RISK


def test_noise_is_allowed_for_on_top_of_the_worst_disturbance():
    solver = skewed(W=[1e-3], disturbance=zoro.Box([0.08]))
    assert tank_rates(solver, W=1e-3, push=0.08).max() > 2 * RISK
    put_to_work(solver)
    assert RISK / 3 < tank_rates(solver, W=1e-3, push=0.08).max() < RISK


def test_units_and_origin_do_not_matter():
    ocp = bare_ocp("scaled_tank", 1, 1, N=10, n_p=2)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    level = (x - p[1]) / p[0]
    ocp.model.disc_dyn_expr, ocp.solver_options.integrator_type = (
        x + p[0] * (u + 0.6 * level**2),
        "DISCRETE",
    )
    ocp.cost.cost_type, ocp.model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(level - 2, u)
    ocp.cost.W, ocp.cost.yref, ocp.parameter_values = np.eye(2), np.zeros(2), np.array([1.0, 0])
    ocp.cost.cost_type_e, ocp.model.cost_y_expr_e = "NONLINEAR_LS", level - 1
    ocp.cost.W_e, ocp.cost.yref_e = np.eye(1), np.zeros(1)
    ocp.constraints.idxbx, ocp.constraints.lbx, ocp.constraints.ubx = [0], [-np.inf], [1.0]
    found, stock = [], zoro.build_solver(ocp)
    for unit, origin in ((1.0, 0.0), (1e-3, 0.0), (1e3, 1e6)):
        spec = zoro.TubeSpec([0.01 * unit**2], K=[[1.7 / unit]], probability=1 - RISK)
        solver = zoro.ZoroSolver(stock, spec)
        solver.reset()
        for k in range(1, 10):
            solver.constraints_set(k, "ubx", [origin + unit])
        solver.initialize([origin])
        solver.solve([origin], p=[unit, origin])
        found.append(np.array([*extras(zoro.calibrate(solver, threads=1)).values()]) / unit)
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=0.02)


# ---- What it leaves behind ----


def state_of(solver):
    tube, stages = solver.tube, range(1, 10)
    return [
        *(solver.x, solver.u, tube.P, tube.K, solver.get(0, "lbx"), solver.get(3, "p")),
        *(solver.get(3, "yref"), [solver.get(k, "lam") for k in stages]),
        *([tube.backoff(k, "ubx") for k in stages], [tube.nominal(k, "ubx") for k in stages]),
        *(id(tube), solver.outcome, solver.timings.total, solver.acados.status),
    ]


@pytest.mark.parametrize("ending", [None, KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("prepared", [False, True])
def test_the_solver_is_left_as_it_was(ending, prepared):
    def next_controls(calibrates):
        calls = []

        def update(_):
            calls.append(solver.x)
            if ending and armed and len(calls) > 25:
                raise ending

        armed, stock = False, skewed()
        solver = zoro.ZoroSolver(
            stock, stock.tube.spec, shift=True, updates=update if ending else ()
        )
        solver.tube.set_backoffs({(2, "ubx"): [0.01]})
        solver.step(solver.estimate([0.2], [1e-3]), yref=np.linspace([2, 0], [3, 0], 10))
        if prepared:
            solver.prepare()
        before, armed = state_of(solver), True
        if calibrates and ending:
            with pytest.raises(ending):
                zoro.calibrate(solver, [[0.0], [0.5]])
        elif calibrates:
            assert zoro.calibrate(solver, [[0.0], [0.5]]).extra_backoff
        np.testing.assert_equal(state_of(solver), before)
        armed = False
        return [solver.feedback([0.7]) if prepared else solver.step([0.7]), solver.step([0.8])]

    np.testing.assert_allclose(next_controls(True), next_controls(False), atol=1e-7)


def test_an_attached_solver_stays_attached():
    stock = attached()
    tube = zoro.attach(stock, cart().tube.spec.replace(gamma=1.0, probability=0.9, tighten="all"))
    spec = zoro.calibrate(stock, [0, 0])
    assert tube.attached and tube.automatic
    zoro.attach(stock, spec)
    for _ in range(5):
        stock.solve()
    assert 0.1 / 3 < max(check.rate for check in zoro.validate(stock).constraints) < 0.1


# ---- When no widening helps ----


@pytest.mark.parametrize("on_crossing", ["raise", "meet"])
def test_it_says_so_if_the_bounds_leave_no_room(on_crossing):
    solver = skewed(gamma=0.5, tighten="all", on_crossing=on_crossing)
    solver.constraints_set(5, "lbx", [0.8])
    with pytest.raises(zoro.ZoroError, match=r"(?s)No widening .*bx\[0\] at stage 5"):
        zoro.calibrate(solver)


def test_it_says_so_if_the_plan_cannot_give_way():
    solver = cart(gamma=0.0, probability=0.99, W=[1e-2, 0], tighten={"ubx": [0], "ubx_e": [0]})
    with pytest.raises(zoro.ZoroError, match=r"No widening .* ubx\[0\] would need, .* infeasible"):
        zoro.calibrate(solver, [0.99, 0])
    with pytest.raises(zoro.ZoroError, match=r"no plan as it is. From starts\[1\]"):
        zoro.calibrate(solver, [[0, 0], [5, 0]])


def test_it_says_so_if_rollouts_are_lost():
    with pytest.raises(zoro.ZoroError, match="cannot follow"):
        zoro.calibrate(skewed(W=[1e30], gamma=0.0))


def test_a_soft_bound_is_mended_if_its_penalty_is_high_enough():
    ocp = tank_ocp()
    ocp.constraints.idxsbx = np.array([0])
    ocp.cost.zl = ocp.cost.zu = np.array([1.0])
    ocp.cost.Zl = ocp.cost.Zu = np.zeros(1)
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec([0.01], K=[[0.5]], gamma=1, probability=1 - RISK))
    with pytest.raises(zoro.ZoroError, match=r"is soft.*Raise that penalty"):
        zoro.calibrate(solver)
    for k in range(1, 10):
        solver.cost_set(k, "zu", [1e3])
    put_to_work(solver)
    assert RISK / 3 < tank_rates(solver, p=0).max() < RISK


def test_it_warns_of_a_bound_that_is_not_tightened():
    with pytest.warns(UserWarning, match=r"ubx\[0\] at stage 10 is broken .* not tightened"):
        zoro.calibrate(skewed(tighten={"ubx": [0], "ubx_e": []}))


@pytest.mark.filterwarnings("ignore:lbu")
def test_it_warns_of_later_states_that_leave_no_plan():
    solver = cart(gamma=0.0, probability=0.9, tighten={"ubx": [0], "ubx_e": [0]})
    solver.constraints_set(9, "lbu", [15.0])  # a push at the wall, which later horizons repeat
    with pytest.warns(UserWarning, match="no plan from . of the later states"):
        zoro.calibrate(solver, [0.8, 0])


def test_it_warns_of_a_plain_state_where_the_loop_has_an_estimate():
    solver = solved(tank(**NOISY, sensor=zoro.Sensor([[1.0]], [1e-3])))
    with pytest.warns(UserWarning, match="first step only"):
        zoro.calibrate(solver)
    zoro.calibrate(solver, solver.estimate([0.0], [1e-3]))


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({}, {"starts": []}, "starts is empty"),
        ({}, {"starts": [[0.0], [0.0, 1.0]]}, r"starts\[1\] must have 1"),
        ({}, {"starts": [np.nan]}, r"starts\[0\]"),
        ({}, {"starts": "here"}, r"starts\[0\]"),
        ({}, {"seed": -1}, "seed"),
        ({"tighten": {"ubx": [], "ubx_e": []}}, {}, "tightens no finite bound"),
        ({"probability": None, "gamma": 6.0}, {}, "lower probability"),
    ],
)
def test_what_it_cannot_take_is_refused(changes, keywords, message):
    with pytest.raises((ValueError, TypeError, zoro.ZoroError), match=message):
        zoro.calibrate(skewed(**changes), **keywords)
