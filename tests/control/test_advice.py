"""An error never advises what is in use, and following its advice helps."""

import functools
import warnings

import numpy as np
import pytest
from small import cart

import zoro

NOISE = {"W": [1e-4, 1e-2], "gamma": 2.0}
SET = {"disturbance": zoro.Ellipsoid([1e-4, 1e-2])}


@functools.cache
def stock():
    return zoro.build_solver(cart())


def controller(x0=(0.0, 0.0), state_weight=1.0, force=40.0, **spec):
    stock().reset()
    solver = zoro.ZoroSolver(stock(), zoro.TubeSpec(**spec))
    for k in range(20):
        solver.cost_set(k, "W", np.diag([state_weight, state_weight, 100.0]))
        solver.set(k, "lbu", [-force])
        solver.set(k, "ubu", [force])
    solver.cost_set(20, "W", state_weight * np.eye(2))
    for k in range(1, 20):
        solver.set(k, "lbx", [-0.5])
    solver.initialize(x0)
    return solver


def complaint(error, x0=(0.0, 0.0), **options):
    with pytest.raises(error) as caught:
        controller(x0, **options).solve(x0)
    return str(caught.value)


def solves(x0=(0.0, 0.0), **options):
    return controller(x0, **options).solve(x0).converged


@pytest.mark.parametrize("call", ["step", "solve", "feedback", "update"])
def test_riccati_without_a_gain_warns_once(call):
    stock.cache_clear()  # a solver hears of it only once
    solver = controller(state_weight=0.0, W=[1e-6, 1e-6], K=zoro.Riccati())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            if call in ("step", "solve"):
                getattr(solver, call)(np.zeros(2))
            else:
                solver.prepare()
                solver.feedback(np.zeros(2)) if call == "feedback" else zoro.propagate_and_tighten(
                    solver
                )
    assert [str(w.message)[:21] for w in caught] == ["Riccati finds no gain"]
    assert not solver.tube.K.any()


@pytest.mark.filterwarnings("error")
def test_weak_default_gains_get_advice_on_the_weights():
    message = complaint(zoro.CrossedBoundsError, K=zoro.Riccati(), **NOISE)
    assert "weights of your own, with a larger Q" in message and "zoro.Riccati" not in message
    assert solves(K=zoro.Riccati([100, 100], [1]), **NOISE)
    assert "smaller gamma" in message and solves(K=zoro.Riccati(), **NOISE | {"gamma": 0.5})
    assert "'meet'" in message and solves(K=zoro.Riccati(), on_crossing="meet", **NOISE)


def test_without_feedback_the_advice_is_feedback():
    assert "feedback (K=zoro.Riccati(Q, R)" in complaint(zoro.CrossedBoundsError, **NOISE)
    assert solves(K=zoro.Riccati([1, 1], [1]), **NOISE)


def test_gains_that_use_up_the_controls_room_should_be_weaker():
    options = NOISE | {"force": 1.0, "tighten": {"lbu": [0], "ubu": [0]}}
    error = zoro.CrossedBoundsError
    assert "larger R" in complaint(error, K=zoro.Riccati([1, 1], [1e-3]), **options)
    assert solves(K=zoro.Riccati([1, 1], [10]), **options)
    assert "a weaker K" in complaint(error, K=[[10, 10]], **options)
    assert solves(K=[[0.5, 0.5]], **options)


@pytest.mark.parametrize("unused", [{}, {"W": [1e-6, 1e-6], "gamma": 0.0}])
def test_gamma_is_no_remedy_for_a_bounded_disturbance(unused):
    message = complaint(zoro.CrossedBoundsError, **SET | unused)
    assert "gamma" not in message and "smaller disturbance" in message
    assert solves(disturbance=zoro.Ellipsoid([1e-6, 1e-5]), **unused)


def test_a_failed_qp_names_the_hard_bounds_and_not_the_gains_in_use():
    options = NOISE | {"x0": [0.4, 0.0], "force": 0.01, "tighten": {"ubx": [0]}}
    message = complaint(zoro.QPError, K=zoro.Riccati([1, 1], [2]), **options)
    assert "larger Q" in message and "hard bounds on bx" in message
    assert "stabilising" not in message and "zoro.Riccati" not in message
    assert solves(K=zoro.Riccati([1e4, 1e2], [1e-2]), **options)


def test_soft_bounds_are_not_advised_again():
    ocp = cart()
    ocp.constraints.idxsbx = np.array([0])
    ocp.cost.zl = ocp.cost.zu = ocp.cost.Zl = ocp.cost.Zu = np.ones(1)
    ocp.constraints.idxbx_e = np.array([0])
    ocp.constraints.lbx_e, ocp.constraints.ubx_e = np.array([50.0]), np.array([60.0])
    spec = zoro.TubeSpec(**NOISE, tighten={"ubx": [0], "ubx_e": []})
    with pytest.raises(zoro.QPError, match="even without backoffs") as caught:
        zoro.ZoroSolver(ocp, spec).solve([0.0, 0.0])
    assert "soft" not in str(caught.value)


def test_a_riccati_pass_that_breaks_down_names_only_what_it_has():
    solver = controller(state_weight=0.0, K=zoro.Riccati(), **NOISE)
    solver.cost_set(19, "W", np.zeros((3, 3)))
    with pytest.raises(zoro.NumericalError, match="a Q and an R of your own") as caught:
        solver.step([0.0, 0.0])
    assert "tau" not in str(caught.value)
    solver.cost_set(19, "W", np.eye(3))
    assert solver.solve([0.0, 0.0], K=zoro.Riccati([1, 1], [1])).converged


def test_recovery_is_advised_only_where_it_is_off():
    solver = controller(force=0.01, W=[1e-6, 1e-6])
    for on_failure in ("raise", "recover"):
        solver.on_failure = on_failure
        with pytest.raises(zoro.QPError) as caught:
            solver.solve([0.7, 3.0])
        assert ("on_failure='recover'" in str(caught.value)) == (on_failure == "raise")
