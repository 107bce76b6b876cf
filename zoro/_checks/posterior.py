"""Draws whole functions from a Gaussian process. It shares no code with the tube, which it checks.

Points are columns. Inside, a point is a row in length scales, and the prior's variance is 1.
"""

import math

import numpy as np

from .._native import core
from .._spec import Array, GaussianProcess

# White noise on each value, which keeps the factorisation stable however alike the points are:
# this share of the value's own variance, and of the prior's.
_NUGGET, _LEAST_NUGGET = 1e-5, 1e-13
_KEPT = 12_000_000  # numbers that a path keeps so as not to compute them again
_WAVES = 2048


def _bell(squares: Array) -> Array:
    """In place. It stays clear of subnormal numbers, which are slow."""
    np.minimum(squares, 200.0, out=squares)
    return np.exp(np.multiply(squares, -0.5, out=squares), out=squares)


def _dots(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", a, b))


class Posterior:
    """That of one output.

    Attributes:
        size: The prior's deviation.
        noise: The variance of the data's errors, as a share of the prior's.
        points: The data's, as `scaled` gives them.
    """

    def __init__(self, process: GaussianProcess, output: int) -> None:
        variance, least = float(process.variance[output]), core.LEAST_NOISE
        share = float(process.noise[output]) / variance if variance else 1.0
        self.size, self.noise = math.sqrt(variance), min(max(share, least), 1 / least)
        self._lengths = process.lengthscales[output]
        self._origin = process.z[0] if len(process.z) else 0.0
        self.points = self.scaled(process.z.T)
        among = self.kernel(self.points) + self.noise * np.eye(len(self.points))
        self._factor = np.asfortranarray(np.linalg.cholesky(among))
        self.weights = self.weights_for(process.y[:, output] * bool(variance))

    def scaled(self, z: Array) -> Array:
        return np.asarray((z.T - self._origin) / self._lengths)

    def kernel(self, points: Array) -> Array:
        """With the data, in a row for each point."""
        from scipy.spatial.distance import cdist

        return _bell(cdist(points, self.points, "sqeuclidean"))

    def solve(self, rows: Array, transposed: bool = False) -> Array:
        """Each row times the inverse of the Cholesky factor of the data's covariance."""
        from scipy.linalg import solve_triangular

        if not rows.size:
            return rows
        found = solve_triangular(self._factor, rows.T, int(transposed), True, check_finite=False)
        return np.asarray(found).T

    def weights_for(self, values: Array) -> Array:
        return self.solve(self.solve(values), True)

    def mean(self, z: Array) -> Array:
        return self.kernel(self.scaled(z)) @ self.weights

    def deviation(self, z: Array) -> Array:
        known = self.solve(self.kernel(self.scaled(z)))
        return self.size * np.sqrt(np.maximum(1 - _dots(known, known), 0.0))


class Paths:
    """Many functions, each known only along one rollout.

    Each value is drawn given that rollout's earlier ones, which is exact wherever the rollout goes.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._points: list[Array] = []
        self._known: list[Array] = []  # what the data tell of the first of those
        self._rows: list[Array] = []  # of each rollout's Cholesky factor, (steps so far, rollouts)
        self._units: list[Array] = []

    def _covariances(self, points: Array, known: Array) -> list[Array]:
        """Between the new value and each earlier one."""
        posterior, explained = self._posterior, [_dots(known, past) for past in self._known]
        if later := self._points[len(explained) :]:
            weights = posterior.solve(known, True)
            explained += [_dots(weights, posterior.kernel(past)) for past in later]
        pairs = zip((points - past for past in self._points), explained, strict=True)
        return [_bell(_dots(gap, gap)) - part for gap, part in pairs]

    def next(self, z: Array, unit: Array) -> Array:
        """Each function at its column of z, from one more number of unit noise."""
        posterior = self._posterior
        kernel = posterior.kernel(points := posterior.scaled(z))
        known = posterior.solve(kernel)
        variance = np.maximum(1 - _dots(known, known), 0.0)
        row = np.array([*self._covariances(points, known), variance])
        for j, earlier in enumerate(self._rows):
            row[j] = (row[j] - _dots(earlier[:j].T, row[:j].T)) / earlier[j]
        left = np.maximum(variance - _dots(row[:-1].T, row[:-1].T), 0.0)
        row[-1] = np.sqrt(left + _NUGGET * variance + _LEAST_NUGGET)

        self._points.append(points)
        self._rows.append(row)
        self._units.append(unit)
        if known.size * len(self._points) <= _KEPT:
            self._known.append(known)
        return kernel @ posterior.weights + posterior.size * _dots(row.T, np.array(self._units).T)


class Function:
    """One function, which is the same whichever way a loop goes and however long it runs.

    It is a sum of waves drawn from the prior, and then moved to fit the data. Among dense data only
    the prior's rare short waves are left, so all frequencies are drawn alike and then weighted.
    """

    def __init__(self, posterior: Posterior, rng: np.random.Generator) -> None:
        self._posterior, (count, nz) = posterior, posterior.points.shape
        radii = (math.sqrt(nz) + 8) * (np.arange(1, _WAVES + 1) - rng.random(_WAVES)) / _WAVES
        density = (nz - 1) * np.log(radii) - radii**2 / 2
        shares = np.exp(density - density.max())
        directions = rng.standard_normal((nz, _WAVES))
        self._frequencies = directions * (radii / np.linalg.norm(directions, axis=0))
        self._phases = rng.uniform(0, 2 * np.pi, _WAVES)
        self._heights = posterior.size * np.sqrt(shares / shares.sum()) * rng.rayleigh(size=_WAVES)
        errors = posterior.size * math.sqrt(posterior.noise) * rng.standard_normal(count)
        seen = self._prior(posterior.points) + errors
        self._weights = posterior.weights - posterior.weights_for(seen)

    def _prior(self, points: Array) -> Array:
        return np.asarray(np.cos(points @ self._frequencies + self._phases) @ self._heights)

    def __call__(self, z: Array) -> Array:
        points = self._posterior.scaled(z)
        return self._prior(points) + self._posterior.kernel(points) @ self._weights
