"""Finds a Gaussian process's hyperparameters, by the largest marginal likelihood."""

import numpy as np

from .._native import core
from .arrays import Array

_MOST_POINTS = 400  # each trial takes their cube
# Limits of the search, where the inputs' deviations and the output's mean square are 1.
_LENGTHS, _VARIANCES, _NOISES = (0.03, 100.0), (1e-4, 1e4), (1e-9, 2.0)
_STARTS = ((2.0, 1.0, 0.1), (0.5, 1.0, 0.01), (5.0, 10.0, 1e-4))


def _misfit(logs: Array, squares: Array, y: Array) -> tuple[float, Array]:
    """Minus the log likelihood and its gradient, by (lengthscales, variance, noise)."""
    from scipy.linalg import cho_solve, cholesky, lapack

    weights, (variance, noise) = np.exp(-2 * logs[:-2]), np.exp(logs[-2:])
    identity = np.eye(len(y))
    signal = variance * (np.exp(-(squares @ weights) / 2) + core.LEAST_NOISE * identity)
    L = cholesky(signal + noise * identity, lower=True, check_finite=False)
    a, lower = cho_solve((L, True), y), np.tril(lapack.dpotri(L, lower=True)[0])
    slope = (lower + np.tril(lower, -1).T - np.outer(a, a)) / 2  # by the covariance
    by_signal = slope * signal
    gradient = [*np.tensordot(by_signal, squares) * weights, by_signal.sum(), noise * slope.trace()]
    return y @ a / 2 + np.log(L.diagonal()).sum(), np.array(gradient)


def fitted(z: Array, y: Array, given: Array) -> Array:
    """For one output y (M,): `given` is (lengthscales, variance, noise), with NaN to be fitted."""
    from scipy.optimize import minimize

    free, nz = np.isnan(given), z.shape[1]
    power = np.mean(y**2) or np.nan_to_num(given[-2:]).max()
    spread = np.where(free[:nz], z.std(axis=0), given[:nz])
    units = np.append(spread, [power, power])
    if not power or given[-2] == 0:  # there is no function to learn
        return np.where(free, np.append(spread, [0.0, power]), given)

    some = np.random.default_rng(0).permutation(len(z))[:_MOST_POINTS]
    squares, y = ((z[some, None] - z[some]) / spread) ** 2, y[some] / np.sqrt(power)
    logs = np.log(np.maximum(given / units, 1e-300))

    def misfit(values: Array) -> tuple[float, Array]:
        logs[free] = values
        value, gradient = _misfit(logs, squares, y)
        return value, gradient[free]

    limits = np.log([*nz * [_LENGTHS], _VARIANCES, _NOISES])[free]
    starts = (np.log([*nz * [length], *rest])[free] for length, *rest in _STARTS)
    trials = [minimize(misfit, start, jac=True, bounds=limits) for start in starts]
    logs[free] = min(trials, key=lambda trial: trial.fun).x
    return np.where(free, units * np.exp(logs), given)
