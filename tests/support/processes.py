"""A Gaussian process's posterior, by scikit-learn and in CasADi."""

import numpy as np


def _regressor(process, r):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = process.variance[r] * kernels.RBF(process.lengthscales[r])
    regressor = GaussianProcessRegressor(kernel, alpha=process.noise[r], optimizer=None)
    return regressor.fit(process.z, process.y[:, r])


def reference(process, r, z):
    """The mean and the covariance of output r at the points z."""
    return _regressor(process, r).predict(np.asarray(z), return_cov=True)


def mean_expression(process):
    """The posterior's mean, as an expression of what the process's inputs are made of."""
    import casadi as ca

    means = []
    for r, lengths in enumerate(process.lengthscales):
        squares = [ca.sumsqr((process.inputs - point) / lengths) for point in process.z]
        weights = process.variance[r] * _regressor(process, r).alpha_
        means.append(ca.dot(weights, ca.exp(-ca.vertcat(*squares) / 2)))
    return ca.vertcat(*means)
