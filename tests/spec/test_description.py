"""acados's ZoroDescription, its built-in update where that is right, and where it is not."""

import numpy as np
import pytest
from cases import Case, case, covariance, random_inputs, random_ocp
from equations import assert_same, check, riccati

import zoro
from zoro.bench._baselines.contenders import builtin_has_riccati, description, with_builtin

ROWS = {"lbx": [2, 0], "ubx": [1], "lbx_e": [1], "ubx_e": [0], "lbu": [1], "ubu": [0, 1]}
NONLINEAR = {"lh": [0, 2], "uh": [1], "lh_e": [0], "uh_e": [1]}
recent = pytest.mark.skipif(not builtin_has_riccati(), reason="this acados lacks the feature")


def described(c, **changes):
    inputs = random_inputs(c) | changes
    return description(zoro.TubeSpec(**inputs), c.nu), inputs


def compare_with_builtin(options, describe, data=(), prepare=lambda ocp: None):
    c = case(**options)
    ocp, expressions = random_ocp(**options)
    prepare(ocp)
    theirs = Case(with_builtin(ocp, describe), expressions).start()
    for _ in range(2):  # in 0.2.2 its bounds arrive one iteration late
        theirs.prepare().solver.custom_update(np.array(data, dtype=float))
    return c, theirs.feedback()


@pytest.mark.parametrize("with_gain", [True, False])
def test_the_same_bounds_as_the_built_in_update(with_gain):
    rows = ROWS | NONLINEAR | {"lg": [1], "ug": [0]}
    if not builtin_has_riccati():
        # Older releases get the sign of D K wrong, and read h_e with the sizes of h.
        rows = ROWS if with_gain else {key: rows[key] for key in rows if "h_e" not in key}
    describe, inputs = described(
        case(), tighten=rows, **({} if with_gain else {"K": np.zeros((2, 4))})
    )
    c, expected = compare_with_builtin({}, describe)
    tube = zoro.propagate_and_tighten(c.prepare().solver, describe)
    assert_same(c.feedback(), expected)
    describe.backoff_scaling_gamma = 100  # it was read once
    assert zoro.propagate_and_tighten(c.prepare().solver, describe) is tube
    check(c, tube, **inputs)


@recent
def test_the_same_riccati_gains_as_the_built_in_update():
    describe, _ = described(
        case(), tighten=ROWS | NONLINEAR, K=zoro.Riccati([1, 2, 3, 4], [0.5, 1])
    )
    describe.riccati_S_const, describe.riccati_Q_const_e = np.full((2, 4), 0.1), 5 * np.eye(4)
    c, expected = compare_with_builtin({}, describe)
    zoro.propagate_and_tighten(c.prepare().solver, describe)
    assert_same(c.feedback(), expected)


@recent
@pytest.mark.parametrize("barrier", [1, 2])
def test_the_same_barrier_gains_as_the_built_in_update(barrier):
    # It takes distances from the last QP, and adds 1e-8 to each variance: compare at a rest point.
    rows, options = {"lbx": [2, 0], "ubx": [1], "ubu": [0]}, {"qp_tol": 1e-10}
    # Lighter weights would let barrier 2 push backoffs down to our floor, which acados lacks.
    gains = zoro.Riccati(np.full(4, 10), np.full(2, 10), barrier=barrier, tau=1)
    describe, _ = described(case(), tighten=rows, K=gains)
    ocp, expressions = random_ocp(**options)
    ours, theirs = case(**options), Case(with_builtin(ocp, describe), expressions).start()
    for c, update in (
        (ours, lambda s: zoro.propagate_and_tighten(s, describe)),
        (theirs, lambda s: s.custom_update([])),
    ):
        c.prepare().feedback()
        for _ in range(60):
            c.phase(1)
            update(c.solver)
            c.phase(2)
    expected = theirs.bounds_in_qp()
    expected[0, "ubu"][0] += 1e-4  # the root of that 1e-8, where K is zero
    assert_same(ours.bounds_in_qp(), expected, 1e-6)


@recent
@pytest.mark.parametrize("mode", ["NOISE", "CONSTANT"])
def test_the_same_parameter_uncertainty_as_the_built_in_update(mode):
    # The last stage's h contains a parameter, which the built-in update does not count.
    path = {key: rows for key, rows in NONLINEAR.items() if not key.endswith("_e")}
    describe, _ = described(case(), tighten=ROWS | path)
    describe.nonlinear_uncertainty_mode, describe.input_Sigma_p = mode, True
    describe.Sigma_p_mat = covariance(np.random.default_rng(0), 3, 0.1)
    c, expected = compare_with_builtin(
        {"integrator": "ERK"},
        describe,
        prepare=lambda ocp: setattr(ocp.code_gen_options, "sens_forw_p", True),
    )
    zoro.propagate_and_tighten(c.prepare().solver, describe)
    assert_same(c.feedback(), expected)


@recent
def test_the_same_added_noise_as_the_built_in_update():
    describe, _ = described(case(), tighten=ROWS, W=np.diag([1e-3, 2e-3, 3e-3]))
    describe.input_P0, describe.input_W_add_diag = False, True
    added = np.random.default_rng(0).uniform(0, 1e-3, (6, 3))
    c, expected = compare_with_builtin({}, describe, added.ravel())
    zoro.propagate_and_tighten(c.prepare().solver, describe, W_add=added)
    assert_same(c.feedback(), expected)


def test_no_field_is_ignored_in_silence():
    c = case().prepare()
    describe, inputs = described(c, tighten=ROWS)
    describe.feedback_optimization_mode = "RICCATI_BARRIER_1"
    with pytest.raises(ValueError, match="riccati_Q_const"):
        zoro.Tube(c.solver, describe)
    describe.riccati_Q_const, describe.riccati_R_const = np.eye(4), np.eye(2)
    K = riccati(
        c.linearization(), np.eye(4), np.eye(2), np.zeros((2, 4)), np.eye(4), ROWS, barrier=1
    )
    check(c, zoro.propagate_and_tighten(c.solver, describe), **inputs | {"K": K})
    describe.Sigma_p_mat = np.eye(3)
    with pytest.warns(UserWarning, match="Sigma_p has no effect"):
        zoro.Tube(c.solver, describe)
    describe.idx_lbh_t = [0]
    with pytest.raises(ValueError, match="Did you mean 'idx_l"):
        zoro.Tube(c.solver, describe)


# Where acados's own zoRO is wrong. The last two rows of that list, infinite bounds and the same
# iteration on 0.2.2, are in test_bounds.py and in every call of `check`.


def one_row(key, **changes):
    c = case().prepare()
    describe, inputs = described(c, tighten={key: [0]}, **changes)
    return c, zoro.propagate_and_tighten(c.solver, describe), inputs


def test_a_terminal_linear_constraint_uses_C_e():
    c, tube, inputs = one_row("ug_e")
    C_e = c.ocp.constraints.C_e[0]
    assert check(c, tube, **inputs)[6, "ug"][0] == pytest.approx(
        1.7 * np.sqrt(C_e @ tube.P[6] @ C_e)
    )


def test_the_gain_enters_as_C_minus_D_K():
    c, tube, inputs = one_row("ug")
    j = c.ocp.constraints.C[0] - c.ocp.constraints.D[0] @ inputs["K"]
    assert check(c, tube, **inputs)[2, "ug"][0] == pytest.approx(1.7 * np.sqrt(j @ tube.P[2] @ j))


def test_a_bound_set_at_run_time_is_kept():
    c, tube, _ = one_row("ubx")
    c.set_bound(3, "ubx", [0.3, 4, 4])
    zoro.propagate_and_tighten(c.prepare().solver)
    assert c.feedback()[3, "ubx"][0] == pytest.approx(0.3 - tube.backoff(3, "ubx")[0], abs=1e-14)


def test_zeros_added_to_a_dense_W_change_nothing():
    c, tube, inputs = one_row("ubx")
    for _ in range(3):
        zoro.propagate_and_tighten(c.solver, W_add=np.zeros((6, 3)))
    check(c, tube, **inputs)


@pytest.mark.parametrize("P0", [np.full((4, 4), np.nan), -np.eye(4)])
def test_a_bad_P0_leaves_the_bounds(P0):
    c, tube, inputs = one_row("ubx")
    with pytest.raises(ValueError, match="P0"):
        zoro.propagate_and_tighten(c.solver, P0=P0)
    check(c, tube, **inputs)


@pytest.mark.parametrize("rows", [{"lg": [0]}, {"lbu": [0], "uh": [1]}])
def test_a_barrier_on_general_constraints(rows):
    c = case().prepare()
    describe, inputs = described(c, tighten=rows, K=zoro.Riccati(np.ones(4), np.ones(2), barrier=1))
    K = riccati(
        c.linearization(), np.eye(4), np.eye(2), np.zeros((2, 4)), np.eye(4), rows, barrier=1
    )
    check(c, zoro.propagate_and_tighten(c.solver, describe), **inputs | {"K": K})
