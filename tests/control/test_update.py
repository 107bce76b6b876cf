"""The update against the equations, on the QP that acados solves."""

import numpy as np
import pytest
from cases import case, covariance, random_inputs
from equations import check
from tools import ACADOS

import zoro

pytestmark = pytest.mark.sanitized


def has(library):
    return any(ACADOS.glob(f"lib/lib{library}*"))


PROBLEMS = {
    "discrete": {},
    "erk": {"integrator": "ERK", "nx": 5, "mx": True},
    "irk": {"integrator": "IRK", "nx": 3, "nu": 1},
    "phi": {"phi": True, "soft": True},
    "soft": {"soft": True, "qp_solver": "FULL_CONDENSING_HPIPM"},
    "algebraic": {"integrator": "IRK", "algebraic": True},
    "algebraic phi": {"integrator": "IRK", "algebraic": True, "phi": True},
    "uneven": {"integrator": "ERK", "time_steps": (0.02, 0.05, 0.08, 0.1, 0.15, 0.2)},
    "condensed": {"nx": 14, "nu": 5, "qp_solver_cond_N": 2},
    "one step": {"nx": 1, "nu": 1, "N": 1},
}
if has("qpOASES"):
    PROBLEMS["qpoases"] = {"qp_solver": "FULL_CONDENSING_QPOASES"}
if has("daqp"):
    PROBLEMS["daqp"] = {"qp_solver": "FULL_CONDENSING_DAQP"}


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("problem", PROBLEMS)
def test_every_constraint_reaches_the_same_iteration(problem, kernel):
    c = case(**PROBLEMS[problem])
    inputs = random_inputs(c)
    tube = zoro.Tube(c.solver, zoro.TubeSpec(**inputs), kernel=kernel)
    assert tube.kernel == kernel
    for _ in range(2):  # the second linearisation must replace the first one's backoffs
        c.x = c.x[::-1].copy()
        c.set_bound(0, "lbx", c.x[0])
        c.set_bound(0, "ubx", c.x[0])
        assert zoro.propagate_and_tighten(c.prepare().solver) is tube
        backoffs = check(c, tube, **inputs)
    assert backoffs[0, "lbu"].min() > 1e-3


@pytest.mark.parametrize("seed", range(8))
def test_random_choices_of_rows_and_gammas(seed):
    c, rng = case(seed).prepare(), np.random.default_rng(seed)
    inputs, tighten = random_inputs(c, seed), {}
    for key in c.everything():
        size = len(c.nominal[c.N if key.endswith("_e") else 1, key.split("_")[0]])
        if rng.random() < 0.7:
            tighten[key] = list(rng.permutation(size)[: rng.integers(size + 1)])
    gamma = {
        key: rng.uniform(0.5, 3, len(rows)) if rng.random() < 0.5 else 2
        for key, rows in tighten.items()
    }
    inputs |= {"tighten": tighten, "gamma": gamma}
    check(c, zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs)), **inputs)


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("problem", ["discrete", "condensed"])
def test_defaults_are_no_P0_no_gain_and_identity_G(problem, kernel):
    c = case(**PROBLEMS[problem]).prepare()
    inputs = {"W": covariance(np.random.default_rng(0), c.nx), "tighten": c.everything()}
    zoro.Tube(c.solver, zoro.TubeSpec(**inputs), kernel=kernel)
    backoffs = check(c, zoro.propagate_and_tighten(c.solver), **inputs)
    assert not backoffs[0, "ug"].any() and not backoffs[3, "ubu"].any()


def test_keywords_hold_until_given_again():
    c = case()
    inputs, others = random_inputs(c), random_inputs(c, seed=1) | {"gamma": 0.6}
    spec = zoro.TubeSpec(**inputs)
    for name in ("P0", "W", "G", "K", "gamma"):
        inputs[name] = others[name]
        zoro.propagate_and_tighten(c.prepare().solver, spec, **{name: others[name]})
        check(c, zoro.propagate_and_tighten(c.solver, spec), **inputs)


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("in_spec", [True, False])
def test_matrices_per_stage(in_spec, kernel):
    c, rng = case().prepare(), np.random.default_rng(3)
    constant = random_inputs(c)
    varying = {
        "W": np.array([covariance(rng, 3) for _ in range(c.N)]),
        "W_add": np.array([covariance(rng, 3) for _ in range(c.N)]),
        "G": rng.normal(size=(c.N, c.nx, 3)),
        "K": rng.normal(size=(c.N, c.nu, c.nx)),
    }
    zoro.Tube(c.solver, zoro.TubeSpec(**constant | (varying if in_spec else {})), kernel=kernel)
    tube = zoro.propagate_and_tighten(c.solver, **({} if in_spec else varying))
    check(c, tube, **constant | varying)
    np.testing.assert_array_equal(tube.K, varying["K"])

    # Back to single matrices, with diagonals added.
    diagonals = rng.uniform(0, 1e-3, (c.N, 3))
    single = {name: constant[name] for name in ("W", "G", "K")}
    zoro.propagate_and_tighten(c.prepare().solver, W_add=diagonals, **single)
    check(c, tube, **constant, W_add=[np.diag(d) for d in diagonals])


def test_another_spec_starts_from_the_nominal_bounds():
    c = case().prepare()
    first = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**random_inputs(c)))
    inputs = random_inputs(c, 1) | {"tighten": {"ubx": [1], "lbu": [0], "lbu_0": []}}
    second = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    assert second is not first and second.attached and not first.attached
    assert not check(c, second, **inputs)[0, "lbu"].any()


def test_rows_for_chosen_stages():
    c = case().prepare()
    inputs = random_inputs(c) | {"tighten": {"ubx": {2: [1], 4: "all"}}}
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    in_qp = c.feedback()
    moved = {
        (k, f): list(np.flatnonzero(abs(in_qp[k, f] - b) > 1e-9)) for (k, f), b in c.nominal.items()
    }
    assert {key: rows for key, rows in moved.items() if rows} == {
        (2, "ubx"): [1],
        (4, "ubx"): [0, 1, 2],
    }
    assert tube.backoff(2, "ubx")[1] > 0


def test_C_and_D_changed_at_run_time():
    c, rng = case(), np.random.default_rng(1)
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.prepare().solver, zoro.TubeSpec(**inputs))
    original = c.C[2], c.D[2]
    for C, D in [(rng.normal(size=(2, c.nx)), rng.normal(size=(2, c.nu))), original]:
        c.C[2], c.D[2] = C, D
        c.solver.constraints_set(2, "C", c.C[2], api="new")
        c.solver.constraints_set(2, "D", c.D[2], api="new")
        check(c, zoro.propagate_and_tighten(c.prepare().solver), **inputs)
    assert tube.attached


def test_tube_survives_reset():
    c = case()
    inputs = random_inputs(c)
    zoro.propagate_and_tighten(c.prepare().solver, zoro.TubeSpec(**inputs))
    c.feedback()
    c.solver.reset()
    check(c, zoro.propagate_and_tighten(c.prepare().solver), **inputs)


def test_an_array_once_read_does_not_change():
    c = case().prepare()
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    read = [tube.P, tube.K, tube.backoff(2, "lh"), tube.nominal(2, "lh")]
    copies = [array.copy() for array in read]
    c.set_bound(2, "lh", [-3, -3, -3])
    zoro.propagate_and_tighten(c.solver, W=4 * inputs["W"], K=-inputs["K"])
    for array, copy, now in zip(
        read, copies, [tube.P, tube.K, tube.backoff(2, "lh"), tube.nominal(2, "lh")], strict=True
    ):
        np.testing.assert_array_equal(array, copy)
        assert not np.array_equal(array, now)


def test_summary_names_the_tightest_constraint():
    c = case()
    tube = zoro.Tube(c.solver, zoro.TubeSpec(**random_inputs(c)))
    assert "not propagated" in repr(tube)
    c.set_bound(3, "uh", c.constraint(3, "h")[0] + [1.0, 0.02, 1.0])
    zoro.propagate_and_tighten(c.prepare().solver)
    assert "tightest: uh[1] at stage 3" in str(tube) and "bound 0.02" in str(tube)
    tube.detach()
    assert "detached" in repr(tube)
