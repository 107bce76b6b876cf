"""The user's bounds stay the nominal ones, whenever they are set."""

import numpy as np
import pytest
from cases import case, random_inputs, reads_bounds_back
from equations import assert_same, check

import zoro

pytestmark = pytest.mark.sanitized

OPTIONS = [{}, {"phi": True, "soft": True}, {"integrator": "IRK", "algebraic": True}]


def shrink_everything(c, factor):
    """A different value at every stage, on tightened and untightened rows alike."""
    for (k, field), bound in list(c.nominal.items()):
        if (k, field[1:]) != (0, "bx"):
            c.set_bound(k, field, bound * (factor - 0.01 * k))


@pytest.mark.parametrize("options", OPTIONS, ids=["h", "phi", "algebraic"])
@pytest.mark.parametrize(
    "when", ["before prepare", "before attaching", "after prepare", "after the update"]
)
def test_a_new_bound_counts_in_the_same_iteration(when, options):
    c = case(**options)
    inputs = random_inputs(c)
    inputs["tighten"] = {
        key: [0] for key in ("lbx", "ubu", c.field("l", "h"), c.field("u", "h") + "_e")
    }
    spec = zoro.TubeSpec(**inputs)
    if when != "before attaching":
        zoro.propagate_and_tighten(c.prepare().solver, spec)
        c.feedback()
    if when == "before prepare":
        shrink_everything(c, 0.9)
    c.prepare()
    if when in ("before attaching", "after prepare"):
        shrink_everything(c, 0.9)
    tube = zoro.propagate_and_tighten(c.solver, spec)
    if when == "after the update":
        shrink_everything(c, 0.9)
    check(c, tube, **inputs)


def test_setting_exactly_the_tightened_value_is_noticed():
    c = case().prepare()
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    c.set_bound(3, "ubx", tube.nominal(3, "ubx") - tube.backoff(3, "ubx"))
    check(c, zoro.propagate_and_tighten(c.solver), **inputs)


def test_a_million_calls_tighten_once():
    c = case(nx=1, nu=1, N=1).prepare()
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    for gamma in np.random.default_rng(0).uniform(0, 3, 10**6).tolist():
        zoro.propagate_and_tighten(c.solver, gamma=gamma)
    check(c, tube, **inputs | {"gamma": gamma})


def test_detach_restores_the_nominal_bounds_exactly():
    c = case()
    shrink_everything(c, 0.77)
    untouched = c.prepare().feedback()
    tube = zoro.propagate_and_tighten(c.prepare().solver, zoro.TubeSpec(**random_inputs(c)))
    tube.detach()
    tube.detach()
    assert_same(c.feedback(), untouched, 1e-14)
    assert_same(c.prepare().feedback(), untouched, 0)
    with pytest.raises(ValueError, match="no tube"):
        zoro.propagate_and_tighten(c.solver)


@pytest.mark.parametrize("infinity", [1e10, 1e15, np.inf])
def test_infinite_bounds_are_left_alone(infinity):
    c = case().prepare()
    inputs, finite = random_inputs(c), c.nominal[2, "uh"]
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    c.set_bound(2, "uh", [infinity, *finite[1:]])
    zoro.propagate_and_tighten(c.solver)
    assert tube.backoff(2, "uh")[0] == 0 < tube.backoff(2, "lh")[0]
    assert tube.nominal(2, "uh")[0] == infinity
    if reads_bounds_back(c.solver):
        assert c.solver.constraints_get(2, "uh")[0] == infinity
    c.set_bound(2, "uh", finite)
    check(c, zoro.propagate_and_tighten(c.solver), **inputs)


def test_all_leaves_out_equalities_as_they_come_and_go():
    c = case().prepare()
    inputs, original = random_inputs(c), dict(c.nominal)
    tube = zoro.propagate_and_tighten(
        c.solver, zoro.TubeSpec(**inputs | {"tighten": {"lbx_0": "all", "ubu": "all"}})
    )
    for field in ("lbu", "ubu"):
        c.set_bound(2, field, [0.25, original[2, field][1]])
    zoro.propagate_and_tighten(c.solver)
    assert tube.backoff(2, "ubu")[0] == 0 < tube.backoff(2, "ubu")[1]
    in_qp = c.feedback()
    np.testing.assert_allclose([in_qp[2, "lbu"][0], in_qp[2, "ubu"][0]], 0.25, atol=1e-14)
    np.testing.assert_allclose(in_qp[0, "lbx"], c.x[0], atol=1e-14)
    c.set_bound(2, "ubu", original[2, "ubu"])
    assert zoro.propagate_and_tighten(c.solver).backoff(2, "ubu")[0] > 0
    with pytest.raises(zoro.CrossedBoundsError, match="equality"):
        c.set_bound(2, "ubu", c.nominal[2, "lbu"])
        zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs | {"tighten": {"ubu": [0]}}))


def narrow(c, position):
    c.set_bound(4, "lbx", np.where(np.arange(3) == position, -0.01, c.nominal[4, "lbx"]))
    c.set_bound(4, "ubx", np.where(np.arange(3) == position, 0.03, c.nominal[4, "ubx"]))


def test_crossing_is_explained_and_changes_nothing():
    c = case().prepare()
    narrow(c, 1)
    inputs = random_inputs(c) | {"gamma": 0.01}
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    backoff = tube.backoff(4, "ubx")[1] * 300
    with pytest.raises(
        zoro.CrossedBoundsError, match=r"ubx\[1\] at stage 4.*0\.04.*soft"
    ) as caught:
        zoro.propagate_and_tighten(c.solver, gamma=1.5, P0=4 * inputs["P0"], W=4 * inputs["W"])
    error = caught.value
    assert (error.stage, error.field, error.position) == (4, "ubx", 1)
    assert (error.backoff, error.room) == pytest.approx((2 * backoff, 0.04))
    with pytest.raises(zoro.CrossedBoundsError):
        zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs | {"gamma": 3}))
    check(c, tube, **inputs)
    check(c, zoro.propagate_and_tighten(c.prepare().solver), **inputs)


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize(("keys", "point"), [(("lbx", "ubx"), 0.01), (("ubx",), -0.01)])
def test_bounds_can_meet_instead(keys, point, kernel):
    c = case().prepare()
    narrow(c, 1)
    inputs = random_inputs(c) | {"tighten": dict.fromkeys(keys, "all"), "gamma": 3.0}
    zoro.Tube(c.solver, zoro.TubeSpec(**inputs, on_crossing="meet"), kernel=kernel)
    tube = zoro.propagate_and_tighten(c.solver)
    assert tube.met == tuple((4, key, 1) for key in keys)
    assert "met" in repr(tube)
    in_qp = c.feedback()
    np.testing.assert_allclose([in_qp[4, "lbx"][1], in_qp[4, "ubx"][1]], point, atol=1e-14)
    assert zoro.propagate_and_tighten(c.prepare().solver, gamma=0.01).met == ()
    check(c, tube, **inputs | {"gamma": 0.01})


def test_soft_bounds_may_cross():
    c = case(soft=True, qp_solver="FULL_CONDENSING_HPIPM").prepare()
    narrow(c, 0)
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    assert check(c, tube, **inputs)[4, "ubx"][0] > 0.04


def test_own_backoffs_add_and_hold():
    c = case().prepare()
    inputs = random_inputs(c) | {"tighten": {"ubx": [0, 2], "lh_e": "all"}}
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    before = c.feedback()
    zoro.propagate_and_tighten(c.prepare().solver)
    tube.set_backoffs({(2, "ubx"): [0.1, 0, 0.3], (c.N, "lh_e"): [0.5, 0]})
    for bad, error in [
        ([0, 0.1, 0], ValueError),
        ([-1, 0, 0], ValueError),
        ([20, 0, 0], zoro.CrossedBoundsError),
    ]:
        with pytest.raises(error, match="stage 3"):
            tube.set_backoffs({(2, "ubx"): [0, 0, 0], (3, "ubx"): bad})
    expected = before | {
        (2, "ubx"): before[2, "ubx"] - [0.1, 0, 0.3],
        (c.N, "lh"): before[c.N, "lh"] + [0.5, 0],
    }
    assert_same(c.feedback(), expected)
    zoro.propagate_and_tighten(c.prepare().solver)
    assert_same(c.feedback(), expected)
