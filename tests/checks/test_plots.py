"""What the plots draw, read back from their axes."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import case, random_inputs
from plants import X0, K, W, cart, set_everywhere, solved, tank

import zoro
import zoro.plot


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata().T


def edges(collection):
    """The lower and upper edge of a band."""
    x, y = collection.get_paths()[0].vertices.T
    return np.array([(y[x == k].min(), y[x == k].max()) for k in np.unique(x)]).T


def test_ellipses_are_the_tube_and_walls_are_where_they_are():
    solver = solved(set_everywhere(cart(), [1, 1, 0, 1.1]))
    ax, P = plt.subplots()[1], solver.tube.P
    assert zoro.plot.ellipses(solver, ax=ax) is ax and len(ax.patches) == 11
    circle = [(np.cos(a), np.sin(a)) for a in range(6)]
    offsets = ax.patches[7].get_patch_transform().transform(circle) - solver.get(7, "x")
    np.testing.assert_allclose(np.sum(offsets @ np.linalg.inv(P[7]) * offsets, axis=1), 4)
    assert labels(ax) == ["ubx[0]", "ubx[1]", "lh[0]"]
    for label, axis, place in [("ubx[0]", 0, 1), ("ubx[1]", 1, 3), ("lh[0]", 0, 1.1)]:
        np.testing.assert_allclose(line(ax, label)[axis][:-1], place)
    assert ax.get_xlim()[1] < 1.3 and ax.get_ylim()[0] > -2

    assert zoro.plot.ellipses(solver, constraints=False).get_legend() is None
    assert zoro.plot.ellipses(solver.solve(X0), (1, 0)).get_xlabel() == "x[1]"


def test_a_band_shows_a_state_a_control_and_a_clearance():
    solver = solved(
        set_everywhere(cart(tighten={"ubx": [1], "ubx_e": [], "lh": [0]}), [1, 1, 0, 0.9])
    )
    P, x = solver.tube.P, np.array([solver.get(k, "x") for k in range(11)])
    deviation = np.sqrt(P[:, 0, 0])

    ax = zoro.plot.band(solver, "h", 0)
    assert labels(ax) == ["± 2 sigma", "plan", "nominal bound", "tightened bound"]
    np.testing.assert_allclose(line(ax, "plan")[1][1:10], 0.9 - x[1:10, 0])
    np.testing.assert_allclose(line(ax, "tightened bound")[1][1:10], 2 * deviation[1:10])
    assert edges(ax.collections[0])[0].min() == pytest.approx(0, abs=1e-6)

    ax = zoro.plot.band(solver, "ubx", 0, gamma=3)
    assert ax.get_ylabel() == "x[0]" and labels(ax) == ["± 3 sigma", "plan", "nominal bound"]
    np.testing.assert_allclose(edges(ax.collections[0]), x[:, 0] + [[-3], [3]] * deviation)

    width = np.ptp(edges(zoro.plot.band(solver, "u", 0).collections[0]), axis=0)
    np.testing.assert_allclose(width, 4 * np.sqrt(K @ P[:10] @ K.T).ravel())
    for variable, index, message in [("u", 1, "index"), ("g", 0, "no g"), ("y", 0, "variable")]:
        with pytest.raises(ValueError, match=message):
            zoro.plot.band(solver, variable, index)


def test_a_plot_takes_whatever_has_one_meaning():
    solver = solved(cart())
    for arguments, label in [
        (("ubx[1]",), "x[1]"),
        (("u",), "u[0]"),
        (("x", np.float64(1)), "x[1]"),
        (("lh", 0.0), "h[0]"),
    ]:
        assert zoro.plot.band(solver, *arguments).get_ylabel() == label
    assert zoro.plot.ellipses([solver.x, solver.tube.P], np.array([1.0, 0])).get_xlabel() == "x[1]"
    with pytest.raises(TypeError, match="index"):
        zoro.plot.band(solver, "x")


def test_another_terminal_constraint_is_not_joined_to_the_paths():
    c = case(phi=True, soft=True).prepare()
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**random_inputs(c)))
    for variable, kind in (("g", "g"), ("phi", "h")):
        values = [c.constraint(k, kind)[0][0] for k in range(c.N + 1)]
        path, end = (line(zoro.plot.band(tube, variable + s, 0), "plan")[1] for s in ("", "_e"))
        np.testing.assert_allclose(path, [*values[:-1], np.nan])
        np.testing.assert_allclose(end, [np.nan] * c.N + values[-1:])


def test_a_validation_shows_its_verdict_and_what_is_unprotected():
    report = zoro.validate(solved(tank(tighten={"ubx": [0], "ubx_e": []})), W=[9e-4])
    ax = zoro.plot.validation(report)
    assert "does not hold" in ax.get_title()
    assert labels(ax) == ["ubx[0]", "asked for", "ubx[0], not tightened", "above what was asked"]
    np.testing.assert_array_equal(line(ax, "ubx[0]")[1][1:10], [c.rate for c in report.constraints])
    assert line(ax, "ubx[0], not tightened")[1][10] == report.unprotected[0].rate
    assert "Inconclusive" in zoro.plot.validation(zoro.validate(solved(tank()))).get_title()


def test_a_study_shows_the_bound_at_risk_beside_the_baseline():
    found = zoro.study(functools.partial(tank, gamma=5.0), [0.0], 12, 3, baseline=True)
    ax = zoro.plot.study(found)
    assert "ubx[0]" in ax.get_ylabel() and "never broken" in labels(ax)[1]
    for drawn, shade, study in zip(ax.lines, ax.collections, (found.baseline, found), strict=False):
        margins = [1 - run.x[:-1, 0] for run in study.runs]
        np.testing.assert_allclose(drawn.get_ydata(), np.median(margins, axis=0))
        np.testing.assert_allclose(edges(shade), np.percentile(margins, [0, 100], axis=0))
    assert "lbx[0]" in zoro.plot.study(found.runs[0], "lbx[0]").get_ylabel()
    with pytest.raises(ValueError, match="Did you mean"):
        zoro.plot.study(found, "ubx")


@pytest.mark.filterwarnings("error::RuntimeWarning:zoro.plot", "error::RuntimeWarning:matplotlib")
def test_a_runaway_does_not_flatten_the_violations_before_it():
    path = iter([1.5, 1.5, 0.0, -1e5, -1e308, -1e308])
    ax = zoro.plot.study(zoro.simulate(tank(), [0.0], 6, plant=lambda *_: next(path)), "ubx[0]")
    ax.figure.draw_without_rendering()
    broken, wall = ax.transData.transform([(1, -0.5), (1, 0)])[:, 1]
    assert wall - broken > 1 and "33.3%" in labels(ax)[0]


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_legends_lie_outside_the_axes_and_inside_the_figure(layout):
    solver = solved(cart())
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout=layout)
    zoro.plot.ellipses(solver, ax=axes[0])
    zoro.plot.band(solver, "x", 0, ax=axes[1])
    zoro.plot.validation(zoro.validate(solver, W=9 * W), ax=axes[2])
    figure.draw_without_rendering()
    for ax in axes:
        box = ax.get_legend().get_window_extent()
        assert -7 <= box.y0 < box.y1 <= ax.xaxis.label.get_window_extent().y0
