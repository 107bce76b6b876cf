"""Feedback on a state that nothing moves or measures."""

import warnings

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, set_dynamics, track
from small import set_box

import zoro

X0, LOAD = np.zeros(4), [0, 0, 0.25, 0]
BLIND, KNOWING = [[9.0, 5, 0, 0]], [[9.0, 5, 1, 0]]


def loaded_cart():
    """Its third state is a load, and its fourth a clock."""
    ocp = bare_ocp("loaded", 4, 1, 10)
    x = ocp.model.x
    set_dynamics(ocp, ca.vertcat(x[1], ocp.model.u + x[2], 0, 1), "ERK")
    track(ocp, [10, 1, 0, 0], [0.1], [1.2, 0, 0, 0])
    set_box(ocp, "bx", [0], [-1], [1])
    return ocp


@pytest.mark.parametrize(
    ("spec", "keywords", "warns"),
    [
        ({"K": zoro.Riccati(), "P0": LOAD}, {}, True),
        ({"K": KNOWING, "P0": LOAD}, {}, True),
        ({"K": KNOWING}, {"P0": LOAD}, True),
        ({"K": zoro.Riccati()}, {"P0": LOAD}, True),
        ({"K": BLIND, "P0": LOAD}, {"K": KNOWING}, True),
        ({"K": KNOWING, "W": [0, 0, 1e-4, 0]}, {}, True),
        ({"K": KNOWING, "disturbance": zoro.Box([0, 0, 1e-3, 0])}, {}, True),
        ({"K": BLIND, "P0": LOAD}, {}, False),
        ({"K": [[9.0, 5, 1, 1]], "P0": [1e-4, 1e-4, 0, 1e-4]}, {}, False),
        ({"K": zoro.Riccati(), "P0": LOAD, "sensor": zoro.Sensor([1, 0, 0, 0], 1e-4)}, {}, False),
    ],
)
def test_it_is_warned_of_once(spec, keywords, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver = zoro.ZoroSolver(loaded_cart(), zoro.TubeSpec(**spec))
        for _ in range(3):
            solver.step(X0, **keywords)
        solver.solve(X0)
    said = [str(w.message).split(", which")[0] for w in caught if "K acts on" in str(w.message)]
    assert said == ["K acts on x[2]"] * warns


def test_the_remedy_gives_the_unmeasured_loads_backoff():
    with pytest.warns(UserWarning, match="column for it is zero"):
        zoro.attach(zoro.build_solver(loaded_cart()), zoro.TubeSpec(K=zoro.Riccati(), P0=LOAD))
    solver = zoro.ZoroSolver(loaded_cart(), zoro.TubeSpec(K=BLIND, P0=LOAD, gamma=2.0))
    solver.solve(X0)
    error = np.zeros(2)
    for _ in range(9):
        error = [[1, 0.1], [0, 1]] @ error + np.array([0.005, 0.1]) * (0.5 - error @ BLIND[0][:2])
    assert solver.tube.backoff(9, "ubx") == pytest.approx(2.0 * error[0])


def test_a_parameter_that_is_still_zero_makes_no_state_constant():
    ocp = bare_ocp("geared", 3, 1, 10, n_p=1)
    x = ocp.model.x
    set_dynamics(ocp, ca.vertcat(x[1] + x[2], ocp.model.p * ocp.model.u, 0), "IRK")
    track(ocp, [10, 1, 0], [0.1], [1.2, 0, 0])
    set_box(ocp, "bx", [0], [-1], [1])
    ocp.parameter_values = np.zeros(1)
    with pytest.warns(UserWarning, match=r"K acts on x\[2\], which"):
        zoro.ZoroSolver(ocp, zoro.TubeSpec(K=zoro.Riccati(), P0=[1e-4] * 3))
