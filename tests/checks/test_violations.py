"""What a closed loop counts as broken, in any units and wherever it has been."""

import functools

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, set_dynamics, set_horizon, track

import zoro

WALLS = ["ubx[0]", "ug[0]", "uh[0]"]
FRAMES = [(1.0, 0.0), (1.0, 5e6), (1.0, -1.0), (1e-3, 0.0), (1e-3, 50.0), (1e3, 0.0), (1e3, -5e9)]
frames = pytest.mark.parametrize(("unit", "origin"), FRAMES)


@functools.cache
def stock():
    """x+ = x + u, with one wall as a box bound, as a linear and as a nonlinear constraint."""
    ocp = bare_ocp("walls", 1, 1, N=4, n_p=2)
    x, p, limits = ocp.model.x, ocp.model.p, ocp.constraints
    ocp.parameter_values = np.array([1.0, 0])
    set_horizon(ocp, 4, 1.0)
    set_dynamics(ocp, ocp.model.u, "DISCRETE", 1.0)
    track(ocp, [1], [1], x_ref=[2])
    limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-9.0]), np.ones(1)
    limits.idxbu, limits.lbu, limits.ubu = np.array([0]), np.array([-9.0]), np.ones(1)
    limits.C, limits.D, limits.lg, limits.ug = np.eye(1), np.zeros((1, 1)), limits.lbx, limits.ubx
    gap = (x - p[1]) / p[0] - 1
    ocp.model.con_h_expr = p[0] * (gap + 1e-3 * ca.tanh(gap) ** 3)
    limits.lh, limits.uh = limits.lbx, np.zeros(1)
    return zoro.build_solver(ocp)


def walled(unit, origin, start, W=None, push=1e4, **changes):
    """It is drawn to 3, behind the walls at 1. All is multiplied by `unit`, and then moved."""
    spec = zoro.TubeSpec(W and [W * unit**2], K=[[1.0]], gamma=0.0, tighten={"ubx": [0]}, **changes)
    solver, wall = zoro.ZoroSolver(stock(), spec), origin + unit
    solver.reset()
    for k in range(5):
        solver.set(k, "p", [unit, origin])
        solver.cost_set(k, "yref", [origin + 3 * unit, 0][: 1 + (k < 4)])
        solver.cost_set(k, "W", np.eye(1 + (k < 4)) / unit**2)
        bounds = {"lbx": -np.inf, "ubx": wall, "lbu": -np.inf, "ubu": push * unit}
        bounds |= {"lg": -np.inf, "ug": wall if k else np.inf}
        bounds |= {"lh": -np.inf, "uh": 0.0 if k else np.inf}
        for field, value in bounds.items():
            if (k or field[1:] != "bx") and len(solver.tube.nominal(k, field)):
                solver.constraints_set(k, field, [value])
    solver.initialize(x0 := [origin + unit * start])
    return solver, x0


@frames
@pytest.mark.parametrize("start", [0.0, -1e3])
def test_noise_past_a_wall_counts_in_any_frame_and_after_any_journey(unit, origin, start):
    run = zoro.simulate(*walled(unit, origin, start, W=1e-8), 40)
    past = tuple(np.flatnonzero(run.x[:-1, 0] > origin + unit))
    assert len(past) > 10
    assert [run.broken[name] for name in WALLS] == [past] * 3 and run.violations == len(past)


@frames
@pytest.mark.parametrize("start", [1.0, -1e3])
def test_what_rests_on_its_bound_does_not_break_it_but_a_small_push_does(unit, origin, start):
    solver, x0 = walled(unit, origin, start, push=100.0)
    run = zoro.simulate(solver, x0, 25)
    assert run.violations == 0 and run.margins["ubx[0]"][-5:].max() < 1e-5 * unit
    assert start == 1 or run.margins["ubu[0]"][:5].max() < 1e-5 * unit

    solver, x0 = walled(unit, origin, start, push=100.0)
    steps = iter(range(99))
    run = zoro.simulate(
        solver, x0, 25, plant=lambda x, u, rng: x + u + 1e-5 * unit * (next(steps) == 20)
    )
    assert [run.broken[name] for name in WALLS] == [(21,)] * 3 and run.violations == 1


@frames
def test_the_worst_wind_takes_a_state_onto_its_bound_and_no_further(unit, origin):
    solver, x0 = walled(unit, origin, 0.0, disturbance=zoro.Box([0.01 * unit]))
    run = zoro.simulate(solver, x0, 12, disturbance=[0.01 * unit], delay=1)
    assert run.violations == 0 and run.margin.min() < 1e-5 * unit


@pytest.mark.parametrize("unit", [1.0, 1e-3])
@pytest.mark.parametrize("W", [None, 1e-5])
@pytest.mark.parametrize("end", [-1e9, -1e150, -1e308, 1e308, -np.inf, np.nan])
def test_a_runaway_hides_no_violation_before_or_after_it(unit, W, end):
    path = [0.5, 1.0001, 0.9, 1.5, -1e5, end, 0.5, 1.0001, 0.5]
    following = iter(unit * np.array(path))
    run = zoro.simulate(*walled(unit, 0.0, 0.0, W), 9, plant=lambda x, u, rng: next(following))
    late = (6, 7, 8) if not np.isfinite(end) else (6, 8) if end > 0 else (8,)
    assert [run.broken[name] for name in WALLS] == [(2, 4, *late)] * 3
    study = zoro.Study((0, 1), (run, run))
    assert study.rates["uh[0]"] == (2 + len(late)) / 9 and "ug[0]" in str(study)


def test_a_step_that_fails_at_once_is_judged_like_any_other():
    solver = zoro.ZoroSolver(stock(), walled(1.0, 0.0, 0.0)[0].tube.spec)
    solver.reset()
    run = zoro.simulate(solver, [1.5], 1, reference=lambda step: {"yref": [1e308, 1e308]})
    assert run.failures and [run.broken[name] for name in WALLS] == [(0,)] * 3
