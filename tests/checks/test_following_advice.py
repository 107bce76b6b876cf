"""Each piece of advice in a report of `validate`, followed to the letter."""

import re

import casadi as ca
import numpy as np
import pytest
from plants import X0, K, W, cart, set_everywhere, solved, tank, tank_ocp

import zoro


def failure(solver, phrase, **keywords):
    report = zoro.validate(solver, **keywords)
    assert report.verdict == "fails" and phrase in " ".join(report.advice)
    return report


def holds(solver, **keywords):
    return zoro.validate(solver, samples="auto", **keywords).verdict == "holds"


@pytest.mark.parametrize(
    ("true", "phrase"),
    [
        ({"W": [4e-4]}, "true W into the spec"),
        ({"P0": [4e-2]}, "true P0 into the spec"),
        ({"disturbance": zoro.Box([0.02])}, "true disturbance into the spec"),
        ({"probability": 0.99}, "this probability, and no gamma"),
    ],
)
def test_what_is_true_goes_into_the_spec(true, phrase):
    failure(solved(tank(gamma=None, probability=0.9)), phrase, **true)
    assert holds(solved(tank(**{"gamma": None, "probability": 0.9} | true)), **true)


def test_a_target_that_moves_with_gamma_is_pinned():
    failure(solved(tank(gamma=2.5)), "names no probability", W=[2e-4])
    assert holds(solved(tank(gamma=2.5, probability=0.95)), W=[2e-4])
    assert "names no" not in str(zoro.validate(solved(tank(probability=0.999)), W=[4e-4]))


def test_flat_noise_gets_the_gamma_for_any_distribution():
    failure(solved(tank(K=[[1.0]], gamma=zoro.gamma_for(0.8))), '"any"', noise="bounded")
    assert holds(solved(tank(K=[[1.0]], gamma=zoro.gamma_for(0.8, "any"))), noise="bounded")


def curved(**changes):
    return solved(set_everywhere(tank(**{"W": [4e-2], "K": [[1.6]]} | changes), [-0.4]))


def test_a_robust_tube_on_a_curved_model_gets_the_backoff_that_is_named():
    robust = {"W": [[0.04]] * 2 + [[0.0]] * 8, "K": [[1.0]], "gamma": 1.0}
    report = failure(curved(**robust), "extra_backoff", noise="ellipsoid")
    (amount,) = re.findall(r"Add about ([\d.]+)", report.advice[0])
    assert holds(curved(**robust, extra_backoff=float(amount)), noise="ellipsoid")


@pytest.mark.parametrize(
    "changes",
    [
        {"probability": 0.95},
        {"probability": 0.95, "gamma": 1.0, "W": [1e-4]},
        {"W": None, "disturbance": zoro.Box([0.1])},
    ],
)
def test_a_tube_that_is_too_narrow_is_calibrated(changes):
    solver = curved(**{"gamma": None, "W": [0.02]} | changes)
    failure(solver, "zoro.calibrate(solver)")
    assert holds(solved(zoro.ZoroSolver(solver.acados, zoro.calibrate(solver))))


def test_order_two_follows_the_shift():
    failure(curved(gamma=1.0), "order=2", margin=1.1, samples=40_000)
    assert holds(curved(gamma=1.0, order=2))


@pytest.mark.filterwarnings("ignore:.*-K")
def test_bounds_that_met_get_stronger_feedback():
    def meeting(K):
        solver = tank(W=[1e-2], K=K, gamma=2.0, tighten="all", on_crossing="meet")
        for k in range(1, 11):
            solver.constraints_set(k, "lbx", [0.3])
        return solved(solver)

    failure(meeting([[-0.2]]), "K=zoro.Riccati()")
    assert holds(meeting(zoro.Riccati()))
    failure(meeting(zoro.Riccati([1.0], [1e3])), "lower R")
    assert holds(meeting(zoro.Riccati([1.0], [1.0])))


def test_a_plan_that_is_not_converged_is_solved():
    solver = set_everywhere(tank(W=[1e-6], K=[[1.0]], gamma=2.0), [-0.05])
    solver.step([0.0])
    failure(solver, "leaves the plan")
    assert holds(solved(solver))
    solver.set(5, "x", [0.9999])
    failure(solver, "Solve to convergence")
    assert holds(solved(solver))


def unstable(**changes):
    """x+ = x + u + 20 x^2 near its bound of 0.1, where a gain of 5 is deadbeat."""
    solver = tank(gamma=0.0, probability=0.95, **changes)
    for k in range(1, 11):
        solver.constraints_set(k, "ubx", [0.1])
    return solved(set_everywhere(solver, [-20.0]))


def test_a_few_lost_rollouts_leave_the_other_advice():
    report = failure(unstable(W=[1e-3], K=[[0.0]]), "too few")
    assert 0 < report.lost < 500 and "zoro.calibrate" in report.advice[0]


def test_a_runaway_gets_stronger_feedback():
    failure(unstable(W=[1e-5], K=[[-1e3]]), "stronger feedback")
    assert not zoro.validate(unstable(W=[1e-5], K=zoro.Riccati())).lost


def test_a_root_is_guarded():
    x = tank().acados.acados_ocp.model.x
    spread = {"W": [1e-2], "K": [[1.0]], "gamma": 2.0, "P0": [1e-2]}
    failure(solved(tank(**spread, G=ca.sqrt(x + 0.1))), "fmax")
    assert holds(solved(tank(**spread, G=ca.sqrt(ca.fmax(x + 0.1, 0)))), probability=0.95)


def test_a_soft_bound_gets_a_higher_penalty():
    ocp = tank_ocp()
    ocp.constraints.idxsbx = np.array([0])
    ocp.cost.zl = ocp.cost.zu = np.array([0.5])
    ocp.cost.Zl = ocp.cost.Zu = np.zeros(1)
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec([1e-4], K=[[0.5]], probability=0.95))
    failure(solved(solver), "raise its penalty")
    for k in range(1, 10):
        solver.cost_set(k, "zu", [100.0])
    assert holds(solved(solver))


def test_a_rate_out_of_reach_gives_way_to_one_within():
    solver = solved(tank(gamma=7.0))
    (probability,) = re.findall(r"probability=([\d.]+)", str(zoro.validate(solver)))
    assert holds(solver, probability=float(probability))


@pytest.mark.parametrize("disturbance", [None, zoro.Box([0.002, 0.01])])
def test_the_samples_that_are_asked_for_decide(disturbance):
    solver = solved(cart(disturbance=disturbance))
    (samples,) = re.findall(r"samples=([\d_]+)", str(zoro.validate(solver, samples=300)))
    assert zoro.validate(solver, samples=int(samples)).verdict == "holds"


def test_unprotected_bounds_are_tightened_by_the_keys_that_are_named():
    tighten = {"ubx": [0], "ubx_e": []}
    text = str(zoro.validate(solved(cart(tighten=tighten, K=K / 5))))
    keys = re.findall(r"'(\w+)'", text[text.index("Add the unprotected") : text.index("(noise")])
    assert {"ubu", "ubx", "ubx_e"} <= set(keys)
    for wider in (tighten | dict.fromkeys(keys, "all"), "all"):
        report = zoro.validate(solved(cart(tighten=wider, K=K / 5)))
        assert report.verdict == "holds" and not {c.field for c in report.unprotected} & set(keys)
    assert not report.unprotected


SENSOR, WIND = zoro.Sensor([[1.0, 0]], [1e-4]), zoro.Box([0.002, 0.01])
MASS = zoro.UncertainParameters([1], [0.01**2], constant=True)


@pytest.mark.parametrize(
    ("changes", "delayed"),
    [
        ({"sensor": SENSOR, "disturbance": WIND}, False),
        ({"sensor": SENSOR, "parameters": MASS}, False),
        ({"sensor": SENSOR, "P0": None}, False),
        ({"disturbance": WIND, "P0": None}, True),
        ({"parameters": MASS}, True),
    ],
)
def test_a_plain_state_is_in_the_headline_until_an_estimate_takes_its_place(
    changes, delayed, tmp_path
):
    solver = cart(**changes, gamma=1.0)
    solver.solve(solver.predict(X0, [1.0])[0] if delayed else X0)
    zoro.validate(solver, samples=2000).save(tmp_path / "report")
    report = zoro.Validation.load(tmp_path / "report")
    assert report.verdict == "holds" and report.first_step_only
    assert str(report).startswith("FIRST STEP ONLY") and "FIRST STEP ONLY" in repr(report)
    assert "FIRST STEP ONLY" in repr(zoro.validate(solver, samples=2))
    solver.solve(solver.estimate(X0, W).predict([1.0]))
    assert str(zoro.validate(solver, samples=2000)).startswith("The tube holds")


@pytest.mark.parametrize("changes", [{"disturbance": WIND}, {"sensor": SENSOR}])
def test_a_plain_state_that_does_for_a_loop_gets_no_such_headline(changes):
    assert not zoro.validate(solved(cart(**changes)), samples=2).first_step_only
