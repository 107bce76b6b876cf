"""Bad input gets a clear error and changes nothing; ordinary input just works."""

import copy
import pickle
from fractions import Fraction

import casadi as ca
import numpy as np
import pytest
import scipy.sparse
from cases import case, covariance, random_inputs
from equations import check

import zoro

pytestmark = pytest.mark.sanitized

EYE, NAN = np.eye(4), np.nan
LOPSIDED = np.eye(4) + np.triu(np.full((4, 4), 0.1), 1)
INDEFINITE = np.eye(4) + 1.1 * np.eye(4)[::-1]


def at_stage(k, bad, good):
    return np.array([bad if i == k else good for i in range(6)])


BAD_VALUES = [
    ("P0", np.eye(3), ValueError, "P0"),
    ("P0", np.ones((4, 3)), ValueError, "P0.*square"),
    ("P0", np.ones((6, 4, 4)), ValueError, "P0"),
    ("P0", 1.0, ValueError, "P0"),
    ("P0", np.diag([1, NAN, 1, 1]), ValueError, "P0 holds NaN"),
    ("P0", np.array([1, np.inf, 1, 1]), ValueError, "P0 holds NaN or infinity"),
    ("P0", -EYE, ValueError, "P0 is not positive semidefinite"),
    ("P0", INDEFINITE, ValueError, "P0 is not positive semidefinite"),
    ("P0", np.diag([1e4, -1e-5, 1, 1]), ValueError, "P0 is not positive semidefinite"),
    ("P0", 1e-20 * INDEFINITE, ValueError, "P0 is not positive semidefinite"),
    ("P0", EYE[::-1].copy(), ValueError, "P0 is not positive semidefinite"),
    ("P0", LOPSIDED, ValueError, "P0 is not symmetric"),
    ("P0", np.ma.masked_equal(EYE, 1), ValueError, "P0 holds NaN"),
    ("P0", EYE * 1j, TypeError, "P0.*complex"),
    ("P0", "1234", TypeError, "P0"),
    ("P0", [[1, 0], [1]], ValueError, "P0"),
    ("P0", ca.SX.sym("P", 4), TypeError, "P0"),
    ("W", np.eye(4), ValueError, "W"),
    ("W", np.ones((5, 3, 3)), ValueError, "W.*N = 6"),
    ("W", at_stage(2, -np.eye(3), np.eye(3)), ValueError, "W at stage 2 is not positive"),
    ("W_add", np.ones(4), ValueError, "W_add"),
    ("W_add", np.eye(4), ValueError, "W_add"),
    ("W_add", at_stage(5, [1, NAN, 1], np.ones(3)), ValueError, "W_add at stage 5 holds NaN"),
    ("G", np.ones((3, 4)), ValueError, "G"),
    ("G", np.full((4, 3), np.inf), ValueError, "G holds"),
    ("K", np.ones((4, 2)), ValueError, "K"),
    ("K", at_stage(1, np.full((2, 4), NAN), np.ones((2, 4))), ValueError, "K at stage 1 holds NaN"),
    ("K", zoro.Riccati(np.ones(3), np.ones(2)), ValueError, "Riccati"),
    ("gamma", -1.0, ValueError, "gamma must not be negative"),
    ("gamma", -1, ValueError, "gamma must not be negative"),
    ("gamma", NAN, ValueError, "gamma holds NaN"),
    ("gamma", [1, 2], ValueError, "gamma"),
    ("gamma", {"lbx": 1}, ValueError, "gamma has no value for"),
    ("gamma", {"lbxx": 1}, ValueError, "Did you mean 'lbx'"),
]


@pytest.mark.parametrize(
    ("name", "value", "error", "message"), BAD_VALUES, ids=[b[3] for b in BAD_VALUES]
)
def test_bad_values_change_nothing(name, value, error, message):
    c = case().prepare()
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    good = {"P0": 2 * inputs["P0"], "W": 2 * inputs["W"], "K": -inputs["K"]}
    with pytest.raises(error, match=message):
        zoro.propagate_and_tighten(c.solver, **good | {name: value})
    with pytest.raises(error, match=message.split()[0] if name == "K" else name):
        zoro.Tube(c.solver, zoro.TubeSpec(**inputs | {name: value}))
    check(c, tube, **inputs)
    check(c, zoro.propagate_and_tighten(c.prepare().solver), **inputs)


@pytest.mark.parametrize(
    ("tighten", "error", "message"),
    [
        ({"ubx": [3]}, ValueError, r"ubx.*position 3.*3 entries at stage 1"),
        ({"ubx_e": [2]}, ValueError, "stage 6"),
        ({"ubx": [2**70]}, ValueError, "out of range"),
        ({"lphi": [0]}, ValueError, "0 entries"),
        ({"ubx": [-1]}, ValueError, "out of range"),
        ({"ubx": [1, 1]}, ValueError, "repeated"),
        ({"ubx": [0.5]}, ValueError, "whole"),
        ({"ubx": [NAN]}, ValueError, "NaN"),
        ({"ubx": [True, False]}, TypeError, "mask"),
        ({"ubx": "every"}, ValueError, "'all'"),
        ({"ubx": None}, TypeError, "ubx"),
        ({"ubx": {6: [0]}}, ValueError, "stages 1 to 5"),
        ({"ub_x": [0]}, ValueError, "Did you mean 'ubx'"),
        ({"lh_N": [0]}, ValueError, "Did you mean 'lh"),
        ({"lbu_e": [0]}, ValueError, "no controls"),
        ({"lbx_0": [0]}, ValueError, "never tightened"),
        (["ubx"], TypeError, "tighten"),
    ],
)
def test_bad_rows(tighten, error, message):
    c = case().prepare()
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    with pytest.raises(error, match=message):
        zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs | {"tighten": tighten}))
    check(c, tube, **inputs)


def test_all_on_the_wrong_kind_of_nonlinear_constraint_warns():
    with pytest.warns(UserWarning, match="under 'lh'"):
        zoro.Tube(case().solver, zoro.TubeSpec(np.ones(4), tighten={"lphi": "all", "ubx": [0]}))


@pytest.mark.parametrize(
    "thing", [None, 0, "solver", object(), zoro.acados.AcadosOcp()], ids=lambda t: type(t).__name__
)
def test_something_that_is_not_a_solver(thing):
    with pytest.raises(TypeError, match="solver_ptr must be"):
        zoro.propagate_and_tighten(thing, zoro.TubeSpec([1.0], tighten={}))


def test_other_misuse():
    c = case()
    with pytest.raises(TypeError, match="spec must be"):
        zoro.Tube(c.solver, {"W": EYE})
    spec = zoro.TubeSpec(**random_inputs(c))
    with pytest.raises(ValueError, match="kernel must be one of"):
        zoro.Tube(c.solver, spec, kernel="sse")
    tube = zoro.Tube(c.prepare().solver, spec)
    with pytest.raises(zoro.NotLinearizedError):
        _ = tube.P
    with pytest.raises(ValueError, match="uncertain parameters"):
        zoro.propagate_and_tighten(c.solver, Sigma=np.ones(1))
    for stage, field, message in [
        (7, "ubx", "at most"),
        (-1, "ubx", "at least"),
        (1, "ub", "ubx"),
        (1, "ubx_e", "ubx"),
    ]:
        with pytest.raises(ValueError, match=message):
            tube.backoff(stage, field)


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        ("p", "dynamics at stage 3"),
        ("C", r"lg\[1\] and ug\[1\] at stage 3"),
        ("bound", "stage 3 is NaN"),
    ],
)
def test_a_linearisation_that_is_not_finite(spoil, message, kernel):
    c = case().prepare()
    inputs = random_inputs(c)
    tube = zoro.Tube(c.solver, zoro.TubeSpec(**inputs), kernel=kernel)
    before = zoro.propagate_and_tighten(c.solver).P
    changes = {
        "p": lambda bad: c.solver.set(3, "p", c.p[3] * bad),
        "C": lambda bad: c.solver.constraints_set(3, "C", c.C[3] * [[1], [bad]], api="new"),
        "bound": lambda bad: c.solver.constraints_set(3, "ubx", c.nominal[3, "ubx"] * bad),
    }
    changes[spoil](NAN)
    try:
        with pytest.raises(zoro.NumericalError, match=message) as caught:
            zoro.propagate_and_tighten(c.prepare().solver)
    finally:
        changes[spoil](1.0)
    assert caught.value.stage == 3
    np.testing.assert_array_equal(tube.P, before)
    c.prepare()
    check(c, tube, **inputs)


@pytest.mark.parametrize("kernel", zoro.kernels())
def test_an_overflowing_tube(kernel):
    c = case().prepare()
    zoro.Tube(
        c.solver, zoro.TubeSpec(np.ones(4), K=np.full((2, 4), 1e60), tighten={}), kernel=kernel
    )
    with pytest.raises(zoro.NumericalError, match="overflows at stage 4"):
        zoro.propagate_and_tighten(c.solver)


def test_a_workspace_past_the_limit_is_refused():
    with pytest.raises(zoro.UnsupportedError, match="limit"):
        zoro.TubeSpec(np.ones(20_000), tighten={})
    with pytest.raises(zoro.UnsupportedError, match="limit of 2 GiB"):
        zoro.Tube(case().solver, zoro.TubeSpec(G=np.ones((4, 6000)), tighten={}))
    c = case().prepare()
    inputs = random_inputs(c)
    tube = zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    wide = zoro.Box(np.ones(20_000), G=np.ones((4, 20_000)))
    with pytest.raises(zoro.UnsupportedError, match=r"limit of 2 GiB \(the tube's takes [2-9]"):
        zoro.propagate_and_tighten(c.solver, disturbance=wide)
    check(c, tube, **inputs)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"x" + array.tobytes(), offset=1).reshape(array.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "tuples": lambda a: tuple(map(tuple, a)),
    "fractions": lambda a: [[Fraction(x) for x in row] for row in a],
    "float32": lambda a: a.astype(np.float32),
    "Fortran order": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "big-endian": lambda a: a.astype(">f8"),
    "read-only": read_only,
    "unaligned": unaligned,
    "DM": ca.DM,
    "sparse DM": lambda a: ca.sparsify(ca.DM(a)),
    "SciPy": scipy.sparse.csr_array,
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_a_matrix_gives_the_same_result(form):
    c = case().prepare()
    inputs = random_inputs(c)
    matrices = {
        name: inputs[name].astype(np.float32).astype(float) for name in ("W", "G", "P0", "K")
    }
    given = {name: FORMS[form](value) for name, value in matrices.items()}
    check(
        c,
        zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs | given)),
        **inputs | matrices,
    )
    zoro.Tube(c.prepare().solver, zoro.TubeSpec(**random_inputs(c, 1)))
    check(c, zoro.propagate_and_tighten(c.solver, **given), **inputs | matrices)


@pytest.mark.parametrize(
    "P0",
    [[1, 0, 2, 1], np.array([[1], [0], [2], [1]]), ca.DM([1, 0, 2, 1]), np.array([1.0, 0, 2, 1])],
)
@pytest.mark.parametrize(
    "rows", [range(2), np.array([0, 1], np.uint8), [0.0, 1.0], {1, 0}, ca.DM([0, 1])]
)
def test_diagonals_integers_and_positions(P0, rows):
    c = case().prepare()
    inputs = random_inputs(c) | {"gamma": 1}
    spec = zoro.TubeSpec(**inputs | {"tighten": {"ubx": rows, "lh": 2}})
    tube = zoro.propagate_and_tighten(c.solver, spec, P0=P0, gamma=np.float32(0.5))
    check(
        c,
        tube,
        **inputs
        | {"P0": np.diag([1.0, 0, 2, 1]), "gamma": 0.5, "tighten": {"ubx": [0, 1], "lh": [2]}},
    )


@pytest.mark.parametrize("scale", [1e-12, 1e-3])
@pytest.mark.parametrize("seed", range(5))
def test_a_filters_rounding_is_accepted(seed, scale):
    c, rng = case().prepare(), np.random.default_rng(seed)
    inputs, column = random_inputs(c), rng.normal(size=(4, 1)) * [[1], [1e-3], [0], [1]]
    singular = scale * column @ column.T
    zoro.Tube(c.solver, zoro.TubeSpec(**inputs))
    for P0 in (
        singular,
        singular + 1e-15 * scale * (rng.normal(size=(4, 4)) - EYE),
        singular.astype(np.float32),
    ):
        tube = zoro.propagate_and_tighten(c.prepare().solver, P0=P0)
        check(c, tube, tolerance=1e-7, **inputs | {"P0": singular})


@pytest.mark.parametrize("n", range(2, 13))
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_the_least_eigenvalue_decides(n, scale):
    basis = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]

    def stored(W):
        return zoro.TubeSpec(W, tighten={"ubx": [0]}).W

    def with_least(eigenvalue):
        return scale * (basis * np.r_[np.ones(n - 1), eigenvalue]) @ basis.T

    for eigenvalue in (1e-4, 0.0):
        W = with_least(eigenvalue)
        np.testing.assert_allclose(stored(W), W, rtol=0, atol=1e-15 * scale)
    with pytest.raises(ValueError, match="W is not positive semidefinite"):
        stored(with_least(-1e-4))


def test_a_spec_is_immutable_and_travels():
    W, rows = covariance(np.random.default_rng(0), 2), [0]
    spec = zoro.TubeSpec(W, K=zoro.Riccati([1, 1], [1]), gamma={"ubx": 2}, tighten={"ubx": rows})
    original = W.copy()
    W *= 2
    rows.append(1)
    for change in (
        "spec.W = W",
        "spec.W[0, 0] = 1",
        "spec.W.flags.writeable = True",
        "spec.tighten['lbx'] = 1",
        "del spec.K",
    ):
        with pytest.raises((AttributeError, ValueError, TypeError)):
            exec(change)
    for twin in (
        spec,
        pickle.loads(pickle.dumps(spec)),
        copy.deepcopy(spec),
        spec.replace(on_crossing="meet"),
    ):
        np.testing.assert_array_equal(twin.W, original)
        assert (dict(twin.tighten), twin.gamma["ubx"], twin.K.tau) == ({"ubx": (0,)}, 2, 1)
    with pytest.raises(ValueError, match="disagree on nx"):
        spec.replace(P0=np.ones(3))
