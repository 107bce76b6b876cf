"""The checks try the corners of bounded parameters, and the inside of their range."""

import casadi as ca
import numpy as np
import pytest
from ranged import RANGES, K, arm, reading, tank

import zoro

SPEC = zoro.TubeSpec(parameters=zoro.BoundedParameters("p", [0.05]))


def steep():
    return tank(lambda p: 0.05 * ca.exp(20 * (1 - p)), "steep")


def humped():
    """Its inflow is highest at p = 1.02, and at both corners as low as in the middle."""
    return tank(lambda p: 0.05 * ca.exp(-(((p - 1.02) / 0.008) ** 2)), "humped")


def solved(ocp, spec):
    solver = zoro.ZoroSolver(ocp, spec)
    assert solver.solve(ocp.constraints.x0).converged
    return solver


def test_the_corners_hold_where_they_are_worst():
    solver = solved(steep(), SPEC)
    level, highest = 0.0, 0.0
    for u in solver.u[:-1, 0]:
        level = 0.8 * level + 0.1 * u + 0.05 * np.exp(1)
        highest = max(highest, level)
    assert highest == pytest.approx(1, abs=1e-6)
    report = zoro.validate(solver, samples=1000)
    assert report.verdict == "holds"
    assert min(check.worst_margin for check in report.constraints) == pytest.approx(0, abs=1e-6)

    result = zoro.study(solver, [0.0], steps=12, seeds=4, baseline="nominal")
    assert not any(run.violations for run in result.runs)
    assert result.runs[0].x.max() == pytest.approx(1, abs=1e-6), "seed 0 is the lower corner"
    assert result.baseline.runs[0].x.max() == pytest.approx(1 + 0.05 * (np.e - 1), abs=1e-6)
    assert solver.solve([0.0]).x[5, 0] < 0.8, "the solver has its corners back"


def test_a_worst_case_inside_the_range_fails():
    solver = solved(humped(), SPEC)
    report = zoro.validate(solver, samples=1000)
    assert report.verdict == "fails"
    assert "at no corner" in report.advice[0] and "(p + 0.02)" in report.advice[0]
    excess = 0.05 * (1 - np.exp(-6.25)) * (1 - 0.8**9) / 0.2
    assert min(c.worst_margin for c in report.constraints) == pytest.approx(-excess, rel=1e-4)
    runs = zoro.study(solver, [0.0], steps=8, seeds=8).runs
    assert [bool(run.violations) for run in runs[:2]] == [False, False]
    assert any(run.violations for run in runs)


@pytest.mark.parametrize("disturbance", [None, zoro.Box([0.01])])
def test_the_rate_is_that_at_the_worst_corner(disturbance):
    spec = SPEC.replace(W=[1e-4], probability=0.9, disturbance=disturbance)
    solver = solved(steep(), spec)
    report = zoro.validate(solver, samples=5000)
    assert report.verdict == "holds"
    assert max(check.rate for check in report.constraints) == pytest.approx(0.1, abs=0.02)
    assert zoro.validate(solver, samples=5000, W=[4e-4]).verdict == "fails"


def test_rollouts_start_with_what_an_estimate_remembers():
    ocp = arm()
    sensor = zoro.Sensor(reading(ocp.model.x, ocp.model.p, ca), V=[1e-4])
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(parameters=RANGES, K=K, sensor=sensor))
    solver.solve([0.5, 0])
    assert zoro.validate(solver, samples=1000).first_step_only
    solver.solve(solver.estimate([0.5, 0]).predict([1.0], 0.3))
    report = zoro.validate(solver, samples=1000)
    walls = [check.worst_margin for check in report.constraints if check.name == "ubx[0]"]
    assert not report.first_step_only and min(walls) == pytest.approx(0, abs=1e-5)


def test_calibrate_covers_the_inside():
    solver = solved(humped(), SPEC)
    wider = solved(humped(), zoro.calibrate(solver))
    assert zoro.validate(wider, samples=1000).verdict == "holds"
