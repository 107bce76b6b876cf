"""The plots show the corners of bounded parameters, which P leaves out."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from ranged import CORNERS, NOMINAL, RANGES, K, arm, step, values

import zoro
import zoro.plot


@pytest.fixture(scope="module")
def rolled():
    """A solver, and by NumPy each corner's states and constraints."""
    solver = zoro.ZoroSolver(arm(), zoro.TubeSpec(parameters=RANGES, K=K))
    plan, states, rows = solver.solve([0.5, 0.0], tol=1e-9), [], []
    for p in NOMINAL + CORNERS:
        states.append([x := plan.x[0]])
        rows.append([])
        for planned, control in zip(plan.x, plan.u, strict=False):
            u = control - K @ (x - planned)
            rows[-1].append(values(x, u, p))
            states[-1].append(x := step(x, u, p))
    return solver, np.array(states), np.array(rows)


def test_each_corner_has_a_path_in_the_plane(rolled):
    solver, states, _ = rolled
    ax = zoro.plot.ellipses(solver, ax=Figure().subplots(), constraints=False)
    dotted = [line.get_xydata() for line in ax.lines if line.get_linestyle() == ":"]
    np.testing.assert_allclose(dotted, states, atol=1e-7)


@pytest.mark.parametrize(("name", "column"), [("u", 0), ("x", 1), ("g", 2), ("h", 3)])
def test_a_band_holds_the_corners(rolled, name, column):
    solver, _, rows = rolled
    ax = zoro.plot.band(solver, name, 0, ax=Figure().subplots())
    (band,) = (each for each in ax.collections if each.get_label() == "corners of the range")
    stage, y = band.get_paths()[0].vertices.T
    for k in range(2, 8):
        expected = rows[:, k, column]
        assert [min(y[stage == k]), max(y[stage == k])] == pytest.approx(
            [min(expected), max(expected)], abs=1e-7
        )
    assert ax.get_ylim()[0] < y.min() and y.max() < ax.get_ylim()[1]
