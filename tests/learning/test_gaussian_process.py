"""A Gaussian process on its own, against scikit-learn's."""

import pickle

import casadi as ca
import numpy as np
import pytest
from processes import reference

import zoro

pytestmark = pytest.mark.sanitized
Z = ca.SX.sym("z", 3)
GIVEN = dict(lengthscales=[[0.7, 1.5, 3], [2, 0.4, 1]], variance=[2, 0.01], noise=[1e-3, 1e-8])


def data(count, seed=0, noise=0.02):
    rng = np.random.default_rng(seed)
    z = rng.uniform(-2, 2, (count, 3))
    y = np.c_[np.sin(2 * z[:, 0]) + z[:, 1] ** 2 / 4, 0.1 * np.cos(z[:, 1]) * z[:, 2]]
    return z, y + noise * rng.normal(size=y.shape) * [1, 0.1]


@pytest.mark.parametrize("count", [1, 11, 12, 13, 150])
def test_the_posterior_is_scikit_learns(count):
    process = zoro.GaussianProcess(Z, *data(count), **GIVEN)
    at = np.r_[data(130, 1)[0], process.z[:1], [[40, 0, 0], [1e100, 0, -1e100]]]
    means, variances = process.predict(at)
    for r in range(2):
        mean, covariance = reference(process, r, at)
        np.testing.assert_allclose(means[:, r], mean, atol=1e-9)
        np.testing.assert_allclose(variances[:, r], covariance.diagonal(), atol=1e-11)


@pytest.mark.filterwarnings("ignore:The optimal value")
def test_the_fit_is_as_likely_as_scikit_learns_in_any_units():
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    z, y = data(60)
    process = zoro.GaussianProcess(Z, z, y)
    for r in range(2):
        kernel = 1.0 * kernels.RBF(np.ones(3), (0.03, 100)) + kernels.WhiteKernel(1e-3, (1e-9, 1))
        theirs = GaussianProcessRegressor(kernel).fit(z, y[:, r])
        ours = np.log([process.variance[r], *process.lengthscales[r], process.noise[r]])
        assert theirs.log_marginal_likelihood(ours) > theirs.log_marginal_likelihood() - 0.05
    np.testing.assert_allclose(process.noise, [0.02**2, 0.002**2], rtol=0.6)

    units, origin, sizes = np.array([1e-5, 1, 1e6]), np.array([0, 5e6, -1e9]), np.array([1e-9, 1e7])
    other, at = zoro.GaussianProcess(Z, z * units + origin, y * sizes), data(20, 1)[0]
    ours, theirs = process.predict(at), other.predict(at * units + origin)
    np.testing.assert_allclose(theirs[0] / sizes, ours[0], rtol=1e-2, atol=1e-5)
    np.testing.assert_allclose(theirs[1] / sizes**2, ours[1], rtol=1e-2)


def test_what_is_given_is_not_fitted():
    z, y = data(40)
    assert (zoro.GaussianProcess(Z, z, y, noise=[0.5, 0]).noise == [0.5, 0]).all()
    process = zoro.GaussianProcess(Z, z, y, lengthscales=[1, 2, 3])
    assert (process.lengthscales == [1, 2, 3]).all() and process.variance.all()


def test_an_output_that_is_always_zero_has_nothing_to_learn():
    z, y = data(30)
    means, variances = zoro.GaussianProcess(Z, z, y * [1, 0]).predict(z + 0.3)
    assert variances[:, 0].all() and not means[:, 1].any() and not variances[:, 1].any()


def test_repeated_points_without_noise_give_their_mean():
    z, y = np.tile([[0.1, 0.2, 0.3]], (50, 1)), np.linspace(0.9, 1.1, 50)
    mean, variance = zoro.GaussianProcess(Z, z, y, lengthscales=1, variance=1, noise=0).predict(
        z[0]
    )
    assert mean.item() == pytest.approx(1, abs=1e-4) and 0 <= variance.item() < 1e-10


def test_of_too_many_points_it_keeps_those_that_tell_most():
    z, y = data(30)
    crowd = z[0] + 1e-3 * data(500, 1)[0]
    order = np.random.default_rng(0).permutation(530)
    everything = np.r_[z, crowd][order], np.r_[y, np.tile(y[0], (500, 1))][order]
    process = zoro.GaussianProcess(Z, *everything, capacity=33, **GIVEN)
    assert len(process.z) == 33 and {*map(tuple, z[1:])} < {*map(tuple, process.z)}


def test_a_pickle_needs_no_new_fit():
    process = zoro.GaussianProcess(ca.vertcat(Z[0], Z[1] * Z[2], 2 * Z[1]), *data(30), [[1, 0]])
    process.predict(np.zeros(3))
    with ca.global_pickle_context():
        stored = pickle.dumps(process)
    with ca.global_unpickle_context():
        again = pickle.loads(stored)
    np.testing.assert_array_equal(again.predict(np.ones(3)), process.predict(np.ones(3)))


def spoiled(array, row):
    array[row, 1] = np.nan
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z": spoiled(data(9)[0], 7)}, "z holds NaN.* row 7"),
        ({"y": spoiled(data(9)[1], 4)}, "y holds NaN.* row 4"),
        ({"z": np.ones((9, 2))}, r"z must have shape \(M, 3\)"),
        ({"y": np.ones((8, 2))}, "z has 9 rows, but y has 8"),
        ({"z": data(9)[0] * [1, 0, 1]}, "Column 1 of z never changes"),
        ({"z": np.ones((1, 3)), "y": np.ones((1, 2))}, "A fit needs two points"),
        ({"z": np.ones((10**5, 3)), "y": np.ones(10**5)}, "Pass capacity"),
        ({"z": np.ones((10**5, 3)), "y": np.ones(10**5), "capacity": 2000}, "every 2.th row"),
        ({"capacity": 10**6}, "capacity must be at most"),
        ({"G": np.eye(3)}, "G has 3 columns, but y has 2"),
        ({"lengthscales": [1, 0, 1]}, "lengthscales must be above 0"),
        ({"lengthscales": [1, 1]}, r"lengthscales must have shape \(3,\) or \(2, 3\)"),
        ({"variance": -1}, "variance must not be negative"),
        ({"noise": np.nan}, "noise holds NaN"),
        ({"inputs": [0, 1, 2]}, "inputs must be a CasADi expression"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    z, y = data(9)
    with pytest.raises((TypeError, ValueError), match=message):
        zoro.GaussianProcess(**{"inputs": Z, "z": z, "y": y} | changes)
