"""Bad input to disturbances, densities, sensors and the rest is treated as it is for W."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from cases import case, random_inputs
from equations import check

import zoro
from zoro import Box, Density, Ellipsoid, Riccati, Sensor, TubeSpec

pytestmark = pytest.mark.sanitized

NAN, EYE, STRANGER = np.nan, np.eye(4), ca.SX.sym("stranger", 4)

WRONG_ALONE = [
    (lambda: Box([0.1, -0.1]), ValueError, "half_widths must not be negative"),
    (lambda: Box([[1, 1], [1, 1], [1, -1]]), ValueError, "half_widths at stage 2 must not be neg"),
    (lambda: Box([NAN]), ValueError, "half_widths holds NaN"),
    (lambda: Box([np.inf]), ValueError, "half_widths holds NaN or infinity"),
    (lambda: Box([]), ValueError, r"half_widths must have shape .* not \(0,\)"),
    (lambda: Box(np.ones((2, 2, 2))), ValueError, r"not \(2, 2, 2\)"),
    (lambda: Box("wide"), TypeError, "half_widths must hold real numbers"),
    (lambda: Box(STRANGER), TypeError, "half_widths must be numeric"),
    (lambda: Box([1, 1], np.ones((4, 3))), ValueError, r"nd: half_widths has shape \(2,\).* 3 col"),
    (lambda: Box([1], [1, NAN]), ValueError, "G holds NaN"),
    (lambda: Ellipsoid([[1, 2], [2, 1]]), ValueError, "shape is not positive semidefinite"),
    (lambda: Ellipsoid([[1, 0.5], [0, 1]]), ValueError, "shape is not symmetric"),
    (lambda: Ellipsoid([EYE, -EYE]), ValueError, "shape at stage 1 is not positive"),
    (lambda: Ellipsoid([EYE, np.eye(3)]), ValueError, "same size"),
    (lambda: Ellipsoid([1, 1], EYE), ValueError, "disagree on nd"),
    (lambda: Density([1, -1]), ValueError, "Qc is not positive semidefinite"),
    (lambda: Density([]), ValueError, "Qc is empty"),
    (lambda: Density([1, 1], EYE), ValueError, "disagree on nw"),
    (lambda: Sensor(EYE, [1, 1]), ValueError, r"ny: y has 4 rows, and V has shape \(2,\)"),
    (lambda: Sensor([NAN, 1], 1), ValueError, "y holds NaN"),
    (lambda: Sensor(EYE, -EYE), ValueError, "V is not positive semidefinite"),
    (lambda: Sensor(ca.SX.sym("y", 2, 2), EYE), ValueError, "must be a vector"),
    (lambda: Riccati([1]), ValueError, "both Q and R"),
    (lambda: Riccati(Q_e=[1]), ValueError, "both Q and R"),
    (lambda: Riccati(tau={"ubx": 1}), ValueError, "give barrier"),
    (lambda: Riccati(barrier=1, tau={"ubx": -1}), ValueError, r"tau\['ubx'\] must not be neg"),
    (lambda: TubeSpec(K=Riccati(barrier=1, tau={"ubz": 1})), ValueError, "tau's key 'ubz'"),
    (lambda: TubeSpec(Box([1])), TypeError, "give the Box as disturbance"),
    (lambda: TubeSpec(disturbance=[0.1]), TypeError, "zoro.Box or a zoro.Ellipsoid, not list"),
    (lambda: TubeSpec(sensor=EYE), TypeError, "sensor must be a zoro.Sensor"),
    (lambda: TubeSpec(order=3), ValueError, "order must be 1 or 2"),
    (lambda: TubeSpec(order=1.5), TypeError, "order must be a whole number"),
    (lambda: TubeSpec(tighten="every"), ValueError, "tighten must be 'all'"),
    (lambda: TubeSpec(Density(EYE, EYE), G=EYE), ValueError, "G is given twice"),
    (lambda: TubeSpec(EYE, P0=EYE.ravel()), ValueError, r"P0 has 16 by its shape \(16,\)"),
]


@pytest.mark.parametrize(("make", "error", "message"), WRONG_ALONE, ids=[w[2] for w in WRONG_ALONE])
def test_what_is_wrong_in_itself_is_refused_when_it_is_made(make, error, message):
    with pytest.raises(error, match=message):
        make()


WRONG_HERE = [
    ("disturbance", Box([1, 1]), r"each of the 4 states, but half_widths has shape \(2,\)"),
    ("disturbance", Ellipsoid(np.ones(3)), r"each of the 4 states, but shape has shape \(3,\)"),
    ("disturbance", Box([1], [1, 1, 1]), r"disturbance's G must have .* = \(4, 1\), not \(3,\)"),
    ("disturbance", Box(np.ones((5, 4))), "half_widths must have one entry per stage, N = 6"),
    ("disturbance", Box([1], np.ones((7, 4, 1))), "G must have one entry per stage, N = 6"),
    ("K", Riccati(barrier=1, tau={"ubx": 1}), "tau has no value for"),
    ("K", Riccati(np.ones(4), np.ones(3)), r"Riccati's R must have .* not \(3,\)"),
    ("K", Riccati(np.ones(4), np.ones(2), Q_e=[1, 1]), r"Riccati's Q_e must have .* not \(2,\)"),
    ("K", np.ones(8), r"(not|shape) \(8,\)"),
    ("P0", EYE.ravel(), r"(not|shape) \(16,\)"),
    ("P0", np.ones((3, 1)), r"(not|shape) \(3, 1\)"),
    ("P0", (EYE - 0.1).ravel(), r"with shape \(16,\) it is read as a diagonal"),
    ("W", np.ones(9), r"(not|shape) \(9,\)"),
    ("W_add", np.ones((6, 2)), r"shape \(6, 2\)"),
    ("G", np.ones(12), r"(not|shape) \(12,\)"),
]


@pytest.mark.parametrize(("name", "value", "message"), WRONG_HERE, ids=[w[2] for w in WRONG_HERE])
def test_what_does_not_fit_the_problem_changes_nothing(name, value, message):
    c = case().prepare()
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.solver, TubeSpec(**inputs))
    with pytest.raises(ValueError, match=message):
        zoro.propagate_and_tighten(c.solver, **{"P0": 2 * inputs["P0"], name: value})
    with pytest.raises(ValueError, match=message):
        zoro.Tube(c.solver, TubeSpec(**inputs | {name: value}))
    check(c, zoro.propagate_and_tighten(c.solver), **inputs)
    assert tube.attached


def test_a_flattened_P0_is_named_as_it_was_given():
    message = r"P0 must have shape \(nx, nx\) = \(4, 4\).* not \(16,\); a flattened matrix"
    with pytest.raises(ValueError, match=message):
        zoro.Tube(case().solver, TubeSpec(P0=EYE.ravel()))


def test_what_only_a_spec_can_bring():
    c = case().prepare()
    x, u = c.ocp.model.x, c.ocp.model.u
    zoro.Tube(c.solver, TubeSpec())
    with pytest.raises(ValueError, match="Density only if the spec's W is one"):
        zoro.propagate_and_tighten(c.solver, W=Density(np.ones(4)))
    with pytest.raises(TypeError, match="G must be numeric here, or the expression that the spec"):
        zoro.propagate_and_tighten(c.solver, disturbance=Box([1], x))
    for arguments, message in [
        ({"sensor": Sensor(np.ones(3), 1)}, r"sensor's y must have .* = \(1, 4\), not \(3,\)"),
        ({"sensor": Sensor(EYE, [EYE] * 5)}, "V must have one entry per stage"),
        ({"sensor": Sensor(x[0] + u[0], 1)}, "not on u"),
        ({"sensor": Sensor(STRANGER, EYE)}, "stranger"),
        ({"disturbance": Box([1], STRANGER)}, "stranger"),
        ({"disturbance": Box([1], x[:3])}, r"disturbance's G must have shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            zoro.Tube(c.solver, TubeSpec(**arguments))


def test_an_expression_that_is_not_finite_names_its_stage():
    c = case()
    x = c.ocp.model.x
    c.x[:, 0], c.x[3, 0] = 0.5, -0.5
    for arguments, message in [
        ({"sensor": Sensor([ca.sqrt(x[0]), x[1]], [1, 1])}, "sensor's y at stage 3 holds NaN"),
        ({"disturbance": Box([0.01], ca.sqrt(x[0]) * x)}, "disturbance's G at stage 3 holds NaN"),
    ]:
        with pytest.raises(zoro.NumericalError, match=message):
            zoro.propagate_and_tighten(c.prepare().solver, TubeSpec(**arguments))


def test_they_are_immutable_and_travel():
    spec = TubeSpec(
        Density([1.0], [0, 1]),
        K=Riccati(barrier=2, tau={"ubx": [1, 2]}),
        disturbance=Ellipsoid([4.0], [1, 0]),
        sensor=Sensor([1, 0], 0.5),
        order=2,
    )
    for change in ("spec.W.Qc[0] = 2", "spec.sensor.V = 1", "spec.K.tau['ubx'] = 1"):
        with pytest.raises((AttributeError, ValueError, TypeError)):
            exec(change)
    box = spec.replace(disturbance=Box([[1, 2], [3, 4]]))
    for twin in (pickle.loads(pickle.dumps(spec)), copy.deepcopy(spec)):
        assert repr(twin) == repr(spec) != repr(box)
        assert (twin.order, twin.tighten, list(twin.K.tau["ubx"])) == (2, "all", [1, 2])
        assert (twin.disturbance.shape.item(), twin.sensor.V.item()) == (4.0, 0.5)
    assert pickle.loads(pickle.dumps(box)).disturbance.half_widths.tolist() == [[1, 2], [3, 4]]


def test_bounds_that_must_hold_together_share_the_risk():
    assert zoro.gamma_for(0.95, bounds=50) == pytest.approx(3.090232)  # the 99.9% quantile
    assert zoro.gamma_for(0.9, "any", bounds=10) == pytest.approx(np.sqrt(99))
    with pytest.raises(ValueError, match="bounds must be at least 1"):
        zoro.gamma_for(0.9, bounds=0)
