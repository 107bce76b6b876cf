"""Each kind of uncertainty, alone and with the others, against the joint recursion."""

from types import SimpleNamespace

import joint
import numpy as np
import pytest
from cases import Case, case, covariance, random_ocp
from equations import assert_same, bounds
from ingredients import spec_with

import zoro

pytestmark = [
    pytest.mark.sanitized,
]

ERK, IRK = {"integrator": "ERK", "sim_method_num_steps": 2}, {"integrator": "IRK"}
EVERYTHING = "density(x) + sensor(x) + box(x) + constant + riccati + order 2"
RECIPES = [
    ({}, "no W"),
    ({}, "no W + box"),
    ({}, "boxes + stages"),
    ({}, "wide box + riccati"),
    ({}, "ellipsoid"),
    ({}, "ellipsoids + stages"),
    ({}, "wide ellipsoid"),
    ({}, "ellipsoid(x) + W(x) + constant"),
    ({}, "sensor"),
    ({}, "sensors + stages + boxes"),
    ({}, "sensor + ellipsoid + riccati"),
    ({}, "sensor + wide box + fresh"),
    ({}, "sensor + constant"),
    ({}, "order 2 + stages + box"),
    ({}, "order 2 + constant"),
    ({}, "order 2 + fresh + sensor"),
    (ERK, "density"),
    (ERK, "stages + densities + sensor"),
    (ERK, "order 2"),
    (IRK, "density + ellipsoid"),
    (IRK, EVERYTHING),
]


@pytest.mark.parametrize(("options", "recipe"), RECIPES, ids=[recipe for _, recipe in RECIPES])
def test_the_qp_has_the_bounds_of_the_joint_recursion(options, recipe):
    for kernel in zoro.kernels():
        c = case(**options).prepare()
        spec = spec_with(c, recipe)
        tube = zoro.Tube(c.solver, spec, kernel=kernel)
        zoro.propagate_and_tighten(c.solver)
        expected = joint.check(c, tube, spec, 1e-7 if "densit" in recipe else 1e-9)
        if spec.sensor:
            np.testing.assert_allclose(tube.L, expected.L, rtol=0, atol=1e-5)


@pytest.mark.parametrize("kernel", zoro.kernels())
def test_a_state_longer_than_a_vector(kernel):
    c = case(nx=14, nu=5, qp_solver_cond_N=2).prepare()
    spec = spec_with(c, "sensor + boxes")
    zoro.Tube(c.solver, spec, kernel=kernel)
    joint.check(c, zoro.propagate_and_tighten(c.solver), spec)


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("outputs", [1, 4, 5, 8, 9, 17, 30])
def test_any_number_of_measurements(kernel, outputs):
    c, rng = case(nx=14, nu=5, qp_solver_cond_N=2).prepare(), np.random.default_rng(outputs)
    V = covariance(rng, outputs) + 1e-4 * np.eye(outputs)
    spec = spec_with(c, "sensor").replace(sensor=zoro.Sensor(rng.normal(size=(outputs, 14)), V))
    tube = zoro.Tube(c.solver, spec, kernel=kernel)
    expected = joint.check(c, zoro.propagate_and_tighten(c.solver), spec)
    np.testing.assert_allclose(tube.L, expected.L, rtol=0, atol=1e-7)


def test_a_flat_ellipsoid():
    c = case().prepare()
    spec = spec_with(c, "flat ellipsoid")
    joint.check(c, zoro.propagate_and_tighten(c.solver, spec), spec, 1e-8)


def test_a_failed_update_leaves_every_result_as_it_was():
    c = case(**IRK).prepare()
    spec = spec_with(c, EVERYTHING)
    tube = zoro.propagate_and_tighten(c.solver, spec)
    before = tube.P, tube.L, tube.drift, tube.K
    changes = {"P0": 2 * spec.P0, "disturbance": zoro.Ellipsoid(np.full(4, 1e4)), "W": np.ones(3)}
    for _ in range(2):
        with pytest.raises(zoro.CrossedBoundsError):
            zoro.propagate_and_tighten(c.solver, **changes)
        for now, then in zip((tube.P, tube.L, tube.drift, tube.K), before, strict=True):
            np.testing.assert_array_equal(now, then)
    joint.check(c, tube, spec, 1e-7)
    joint.check(c, zoro.propagate_and_tighten(c.prepare().solver), spec, 1e-7)


def test_a_keyword_gives_what_the_spec_would():
    c = case(**IRK).prepare()
    spec = spec_with(c, EVERYTHING)
    zoro.Tube(c.solver, spec)
    other = spec_with(c, "density + boxes")
    for keywords in [
        {"disturbance": other.disturbance},
        {"disturbance": spec_with(c, "wide ellipsoid").disturbance},
        {"disturbance": spec.disturbance.replace(half_widths=[0.02, 0.0])},
        {"W": other.W.replace(G=other.G)},
        {"W": spec.W},
        {"disturbance": zoro.Box(np.zeros(4))},
    ]:
        spec = spec.replace(**keywords)
        joint.check(c, zoro.propagate_and_tighten(c.prepare().solver, **keywords), spec, 1e-7)
    per_step = zoro.propagate_and_tighten(c.prepare().solver, W=np.full(3, 1e-3))
    joint.check(c, per_step, spec.replace(W=np.full(3, 1e-3), G=spec.W.G), 1e-7)


def test_acados_own_solve_has_them_all():
    c = case(**IRK)
    spec = spec_with(c, EVERYTHING).replace(K=zoro.Riccati())
    tube = zoro.attach(c.solver, spec)
    disturbance = spec.disturbance.replace(half_widths=[0.02, 0.0])
    tube.set(disturbance=disturbance)
    assert c.phase(0) == 0
    expected = joint.tube(c, spec.replace(disturbance=disturbance), tube.K).backoffs
    assert_same(c.bounds_in_qp(), bounds(c.linearization(), expected), 1e-7)
    assert np.abs(tube.K).max() > 0.1


def test_an_embedded_solver_has_them_all(tmp_path, monkeypatch):
    ocp, expressions = random_ocp(**IRK)
    spec = spec_with(SimpleNamespace(ocp=ocp, N=6, nx=4, nu=2, everything=dict), EVERYTHING)
    tau = {side + kind: 0.5 for side in "lu" for kind in ("bx", "bu", "g", "h")}
    monkeypatch.chdir(tmp_path)
    zoro.embed(ocp, spec.replace(K=zoro.Riccati(barrier=1, tau=tau)))
    c = Case(ocp, expressions).start(detach=False).prepare()
    c.solver.custom_update(np.zeros(0))

    twin = case(**IRK).prepare()
    gains = zoro.Riccati(np.full(4, 0.1), np.full(2, 0.1), Q_e=np.ones(4), barrier=1, tau=0.5)
    K = zoro.propagate_and_tighten(twin.solver, zoro.TubeSpec(K=gains)).K
    expected = bounds(c.linearization(), joint.tube(c, spec, K).backoffs)
    assert_same(c.feedback(), expected, 1e-7)
