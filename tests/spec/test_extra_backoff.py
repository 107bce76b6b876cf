"""Fixed amounts on top of the tube's backoffs."""

import pickle

import casadi as ca
import numpy as np
import pytest
from small import SWINGING, WALL, backoffs_in_qp, pendulum, plan_of, point, swinging, wall_backoffs

import zoro

pytestmark = pytest.mark.filterwarnings("ignore:These bounds are tightened along the path")
BY_STAGE = {"ubx": {3: 0.02, 11: [0.05]}}


def table(solver, field, stages):
    return np.array([solver.tube.backoff(k, field) for k in stages])


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("extra", "added"),
    [(0.01, 0.01), ({"ubx": [0.02]}, 0.02), (BY_STAGE, np.r_[0, 0, 0.02, [0] * 7, 0.05]), ({}, 0)],
)
def test_it_is_added_in_the_qp_beside_backoffs_of_ones_own(extra, added, order):
    spec = pickle.loads(pickle.dumps(swinging(extra_backoff=extra))).replace(order=order)
    solver = zoro.ZoroSolver(pendulum(), spec)
    solver.tube.set_backoffs({(3, "ubx"): [0.004]})
    with pytest.raises(ValueError):  # which must take nothing away
        solver.tube.set_backoffs({(3, "ubx"): [0.1], (4, "ubx"): [-1]})
    solver.solve([0.1, 0], gamma=2.0)
    points = plan_of(solver.acados)
    solver.step([0.1, 0])
    expected = wall_backoffs(solver.acados, **SWINGING) + added + 0.004 * (np.arange(1, 12) == 3)
    found = backoffs_in_qp(solver.acados, points)
    np.testing.assert_allclose(found, expected, atol=1e-9 if order == 1 else 2e-4)
    np.testing.assert_allclose(table(solver, "ubx", range(1, 12)).ravel(), found, atol=1e-9)


def test_it_differs_by_side_row_and_stage():
    extra = {"lbu": [0.1, 0.2], "ubu": {0: [0.3, 0.0], 4: 0.05}}
    solver = zoro.ZoroSolver(point(), zoro.TubeSpec(extra_backoff=extra))
    plan = solver.solve([-1, 0.3], p=[9, 9])
    np.testing.assert_array_equal(table(solver, "lbu", range(10)), [[0.1, 0.2]] * 10)
    np.testing.assert_allclose(plan.u[:6, 0], [0.7, 1, 1, 1, 0.95, 1], atol=1e-5)
    assert not table(solver, "lh", range(1, 10)).any()


@pytest.mark.parametrize(
    ("extra", "first"), [(0.1, [0, 0.1]), ({"lh": 0.1}, [0, 0.1]), ({"lh_0": 0.01}, [0.01, 0.01])]
)
def test_a_state_within_the_extra_backoff_is_still_a_feasible_start(extra, first):
    ocp = point()
    x, u, limits = ocp.model.x, ocp.model.u, ocp.constraints
    ocp.model.con_h_expr_0 = ca.vertcat(ocp.model.con_h_expr, u[0] + x[0])
    limits.lh_0, limits.uh_0 = np.array([0.5, -9]), np.array([1e3, 9])
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(extra_backoff=extra))
    solver.initialize([0, 0.55])
    assert solver.solve([0, 0.55]).converged
    assert solver.tube.backoff(0, "lh").tolist() == first


def test_it_crosses_meets_and_gives_way_like_any_backoff():
    wide = zoro.TubeSpec(extra_backoff={"lbx": 1.0, "ubx": 3.0})
    with pytest.raises(zoro.CrossedBoundsError, match="try a smaller extra_backoff"):
        zoro.ZoroSolver(pendulum(), wide).solve([0.1, 0])
    solver = zoro.ZoroSolver(pendulum(), wide.replace(on_crossing="meet"))
    solver.prepare()
    assert zoro.propagate_and_tighten(solver).backoff(5, "ubx") == pytest.approx(0.75 * 2.8)
    solver = zoro.ZoroSolver(
        pendulum(), zoro.TubeSpec(extra_backoff={"ubx": 0.5}), on_failure="recover"
    )
    solver.initialize([0.7, 0])
    solver.step([0.7, 0])
    assert solver.outcome == "relaxed" and solver.violation > 0.1 > solver.nominal_violation


def test_a_baseline_drops_it_and_attach_has_it():
    spec = zoro.TubeSpec(extra_backoff={"ubx": 0.1})
    solver = zoro.ZoroSolver(pendulum(), spec)
    result = zoro.study(solver, [0.1, 0], steps=25, seeds=1, baseline="nominal")
    assert result.runs[0].x[-1, 0] == pytest.approx(WALL - 0.1, abs=1e-3)
    assert result.baseline.runs[0].x[-1, 0] == pytest.approx(WALL, abs=1e-3)
    stock = solver.acados
    zoro.attach(stock, spec)
    for _ in range(5):
        stock.solve()
    assert plan_of(stock)[1:-1, 0].max() == pytest.approx(WALL - 0.1, abs=1e-5)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (-1, "must not be negative"),
        (np.nan, "extra_backoff"),
        ([1, 2], "one number"),
        ({"ubz": 1}, "unknown"),
        ({"ubx": [1, 2]}, "one number or 1 at stage 1"),
        ({"ubx": {3: -1}}, "at stage 3 must not be negative"),
        ({"ubx": {0: 1}}, "has stage 0"),
        ({"ubx": {12: 1}}, "has stage 12"),
        ({"ubx": {1.5: 1}}, "A stage of extra_backoff"),
    ],
)
def test_bad_amounts_are_refused(extra, message):
    with pytest.raises((ValueError, TypeError), match=message):
        zoro.ZoroSolver(pendulum(), zoro.TubeSpec(extra_backoff=extra))
