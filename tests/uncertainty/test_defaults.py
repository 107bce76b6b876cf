"""What a first tube gets without tuning: the cost's weights, and every inequality."""

import numpy as np
import pytest
from cases import NEW, case, random_inputs
from equations import assert_same, check, riccati

import zoro

# The random problems weigh everything by 1, and acados scales that by the time step on the path.
WEIGHTS = {"Q": 0.1 * np.eye(4), "R": 0.1 * np.eye(2), "S": np.zeros((2, 4)), "Q_e": np.eye(4)}
EXACT = {"qp_tol": 1e-11, "qp_solver_iter_max": 100}
COSTS = {
    "linear": {},
    "nonlinear": {"integrator": "ERK", "cost": "NONLINEAR_LS", **EXACT},
    "convex": {"soft": True, "cost": "CONVEX_OVER_NONLINEAR", **EXACT},
    "beside phi": {"phi": True},
    "external, with more in the QP": {
        "cost": "EXTERNAL",
        "hessian_approx": "EXACT",
        "regularize_method": "MIRROR",
        "levenberg_marquardt": 0.5,
    },
}


@pytest.mark.sanitized
@pytest.mark.parametrize("cost", COSTS)
def test_riccati_takes_the_weights_of_the_cost(cost):
    c = case(**COSTS[cost]).prepare()
    c.feedback()  # leaves multipliers, by which the constraints enter the QP's Hessian
    inputs = random_inputs(c.prepare())
    spec = zoro.TubeSpec(**inputs | {"K": zoro.Riccati(barrier=1, tau=0.5)})
    tube = zoro.propagate_and_tighten(c.solver, spec)
    K = riccati(c.linearization(), **WEIGHTS, tighten=inputs["tighten"], barrier=1, tau=0.5)
    np.testing.assert_allclose(tube.K, K, rtol=0, atol=1e-10)
    check(c, tube, 1e-9, **inputs | {"K": K})


def test_asking_the_cost_leaves_the_qp_as_it_was():
    controls = []
    for K in (zoro.Riccati(), zoro.Riccati(**WEIGHTS)):
        c = case()
        solver = zoro.ZoroSolver(c.solver, zoro.TubeSpec(**random_inputs(c) | {"K": K}))
        controls.append([solver.step(c.x[0]) for _ in range(3)])
    np.testing.assert_allclose(*controls, rtol=0, atol=1e-12)


def test_the_gains_follow_weights_that_are_set_later():
    c = case()
    inputs, weights = random_inputs(c), np.diag([5.0, 1, 2, 3, 0.1, 0.2])
    zoro.Tube(c.solver, zoro.TubeSpec(**inputs))
    try:
        for k in range(c.N):
            c.solver.cost_set(k, "W", weights, api="new")
        tube = zoro.propagate_and_tighten(c.prepare().solver, K=zoro.Riccati())
        changed = WEIGHTS | {"Q": 0.1 * weights[:4, :4], "R": 0.1 * weights[4:, 4:]}
        np.testing.assert_allclose(tube.K, riccati(c.linearization(), **changed, tighten={}))
    finally:
        for k in range(c.N):
            c.solver.cost_set(k, "W", np.eye(6), api="new")


def test_a_failed_call_brings_back_the_weights_that_were_given():
    c = case().prepare()
    inputs, given = random_inputs(c), WEIGHTS | {"R": 3 * np.eye(2)}
    zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs | {"K": zoro.Riccati(**given)}))
    with pytest.raises(zoro.CrossedBoundsError):
        zoro.propagate_and_tighten(c.solver, K=zoro.Riccati(), gamma=1e6)
    tube = zoro.propagate_and_tighten(c.solver)
    np.testing.assert_allclose(tube.K, riccati(c.linearization(), **given, tighten={}))


def test_an_integrated_cost_is_refused():
    if (
        "cost_discretization" not in dir(type(NEW.solver_options))
        or zoro.build_info()["acados_bundled"]
    ):
        pytest.skip("this acados lacks the feature")
    c = case(integrator="IRK", cost="NONLINEAR_LS", cost_discretization="INTEGRATOR")
    with pytest.raises(zoro.UnsupportedError, match="cost_discretization"):
        zoro.Tube(c.solver, zoro.TubeSpec(K=zoro.Riccati()))


def test_tau_may_differ_by_key_and_row():
    c = case().prepare()
    lin, inputs = c.linearization(), random_inputs(c)
    tighten = {"ubx": [2, 0], "lh": [1], "lbu": [0]}
    tau = {"ubx": [7.0, 0.0], "lh": 7.0, "lbu": 0.0}
    inputs |= {"tighten": tighten, "K": zoro.Riccati(**WEIGHTS, barrier=1, tau=tau)}
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    K = riccati(lin, **WEIGHTS, tighten={"ubx": [2], "lh": [1]}, barrier=1, tau=7.0)
    np.testing.assert_allclose(tube.K, K, rtol=0, atol=1e-11)
    check(c, tube, **inputs | {"K": K})

    zoro.propagate_and_tighten(c.prepare().solver, K=zoro.Riccati(**WEIGHTS, barrier=1, tau=2.0))
    K = riccati(lin, **WEIGHTS, tighten=tighten, barrier=1, tau=2.0)
    np.testing.assert_allclose(tube.K, K, rtol=0, atol=1e-11)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("phi", [False, True])
def test_all_is_every_inequality_at_every_stage(phi):
    c = case(**{"phi": True} if phi else {}).prepare()
    inputs = random_inputs(c)
    spec = zoro.TubeSpec(**{name: value for name, value in inputs.items() if name != "tighten"})
    assert spec.tighten == "all"
    check(c, zoro.propagate_and_tighten(c.solver, spec), **inputs)


def test_all_leaves_an_equality_alone():
    c = case()
    for field in ("lbx", "ubx"):
        c.set_bound(c.N, field, np.r_[0.1, c.nominal[c.N, field][1]])
    tube = zoro.propagate_and_tighten(c.prepare().solver, zoro.TubeSpec(np.full(4, 1e-3)))
    assert tube.backoff(c.N, "ubx")[0] == 0 < tube.backoff(c.N, "ubx")[1]


def test_under_all_a_key_of_gamma_serves_the_ends_too():
    c = case().prepare()
    inputs = random_inputs(c)
    gamma = {side + kind: 1.0 for side in "lu" for kind in ("bx", "bu", "g", "h")}
    gamma |= {"lh": 2.0, "ubx": [1, 2, 3], "ubx_e": 0.5}
    tube = zoro.propagate_and_tighten(
        c.solver, zoro.TubeSpec(**inputs | {"tighten": "all", "gamma": gamma})
    )
    each = {key: gamma.get(key, gamma[key.split("_")[0]]) for key in inputs["tighten"]}
    expected = check(c, tube, **inputs | {"gamma": each})
    with pytest.raises(ValueError, match=r"gamma has no value for lbx, .*uh"):
        zoro.propagate_and_tighten(c.solver, gamma={"ubx": 1.0})
    assert_same({key: tube.backoff(*key) for key in expected}, expected)
    with pytest.warns(UserWarning, match=r"gamma\['lphi'\] matches no constraint"):
        zoro.propagate_and_tighten(c.prepare().solver, gamma=gamma | {"lphi": 1.0})
