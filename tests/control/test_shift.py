"""Moving the plan by a time, against NumPy's interpolation."""

import numpy as np
import pytest
from small import pendulum

import zoro

pytestmark = pytest.mark.sanitized
STEPS = np.r_[0.05, 0.05, np.full(10, 0.2)]
NODES = np.r_[0, np.cumsum(STEPS)]
X0 = np.array([0.1, 0.0])


def solved(**options):
    ocp = pendulum(time_steps=STEPS, tf=STEPS.sum())
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(W=[1e-8, 1e-8]), **options)
    return solver, solver.solve(X0)


def states_after(x, time):
    return np.transpose([np.interp(NODES + time, NODES, column) for column in x.T])


def intervals_after(time):
    return np.minimum(np.searchsorted(NODES, NODES[:-1] + time + 1e-12) - 1, len(STEPS) - 1)


@pytest.mark.parametrize("times", [[None], [0.0], [0.03], [0.45], [9.0], [0.01] * 25, [0.2, 0.13]])
def test_shifts_add_up_on_an_uneven_grid(times):
    solver, plan = solved()
    lam, pi = (np.array([solver.get(k, f) for k in range(1, 12)]) for f in ("lam", "pi"))
    for time in times:
        solver.shift(time)
    total = sum(0.05 if time is None else time for time in times)
    held = intervals_after(total)
    np.testing.assert_allclose(solver.x, states_after(plan.x, total), atol=1e-12)
    np.testing.assert_array_equal(solver.u, plan.u[held])
    for k in range(1, 12):
        np.testing.assert_array_equal(solver.get(k, "lam"), lam[held[k] - 1])
        np.testing.assert_array_equal(solver.get(k, "pi"), pi[held[k] - 1])


def test_a_changed_plan_is_shifted_from_where_it_is():
    solver, _ = solved()
    solver.shift(0.02)
    solver.set(3, "x", [0.3, 0.4])
    x = solver.x
    solver.shift(0.02)
    np.testing.assert_allclose(solver.x, states_after(x, 0.02), atol=1e-12)


def test_a_failed_step_takes_its_shift_back():
    solver, plan = solved(shift=True, sample_time=0.02)
    solver.shift()
    with pytest.raises(zoro.ZoroError):
        solver.step(X0, p=[0.0])
    solver.shift()
    np.testing.assert_allclose(solver.x, states_after(plan.x, 0.04), atol=1e-12)


@pytest.mark.parametrize("sample_time", [0.02, 0.15])
@pytest.mark.filterwarnings("ignore:sample_time is longer")
def test_the_fallback_and_its_plan_go_by_the_sample_time(sample_time):
    solver, plan = solved(on_failure="recover", shift=True, sample_time=sample_time)
    for time in sample_time * np.arange(1, 9):
        x, held = states_after(plan.x, time), intervals_after(time)
        assert solver.step(x[0], p=[0.0]) == pytest.approx(plan.u[held[0]])
        assert solver.outcome == "fallback"
        np.testing.assert_allclose(solver.x, x, atol=1e-12)
        np.testing.assert_array_equal(solver.u, plan.u[held])


def test_the_sample_time_is_a_setting():
    solver, plan = solved()
    assert solver.sample_time == 0.05
    solver.sample_time = 0.01
    for bad in (0, -1.0, np.nan, np.inf, [0.1, 0.2], "fast"):
        with pytest.raises((TypeError, ValueError), match="sample_time"):
            solver.sample_time = bad
    for bad in (-1.0, np.nan, np.inf):
        with pytest.raises(ValueError, match="dt"):
            solver.shift(bad)
    assert solver.sample_time == 0.01 and (solver.x == plan.x).all()
    solver.sample_time = None
    assert solver.sample_time == 0.05


def test_a_subclass_may_assign_the_sample_time_first():
    class Controller(zoro.ZoroSolver):
        def __init__(self):
            self.sample_time = 0.02
            ocp = pendulum(time_steps=STEPS, tf=STEPS.sum())
            super().__init__(ocp, zoro.TubeSpec(W=[self.sample_time] * 2))

    assert Controller().sample_time == 0.02


def test_an_estimate_brings_the_time_that_has_passed():
    solver, _ = solved(on_failure="recover", shift=True)
    estimate = solver.estimate(X0)
    u = solver.step(estimate)
    x, controls, time = solver.x, solver.u, 0.0
    for dt in (0.02, 0.11, 0.07, 0.15):
        solver.set(0, "p", [1.0])
        estimate, time = estimate.predict(u, dt=dt), time + dt
        u = solver.step(estimate, p=[0.0])
        assert solver.outcome == "fallback"
        np.testing.assert_allclose(solver.x, states_after(x, time), atol=1e-12)
        np.testing.assert_array_equal(solver.u, controls[intervals_after(time)])
