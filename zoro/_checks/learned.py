"""A spec's learned term in the checks: its mean for a filter, and a draw of it for a plant."""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._spec import Array, GaussianProcess, Residual
from .._tube import Snapshot, evaluate_residual
from .noise import root
from .posterior import Function, Paths, Posterior

_posteriors = weakref.WeakKeyDictionary[GaussianProcess, list[Posterior]]()
_calling = threading.RLock()  # a user's model need not be safe in threads


class ModelError(NamedTuple):
    """What a step adds to the model's next state: G times `values(z, share of an interval)`."""

    inputs: Any
    G: Array
    values: Callable[[Array, float], Array]


class Learned:
    """The term as it stood for a snapshot. z and r have one column for each sample.

    Attributes:
        inputs: The expression that gives z.
        G: How r enters the next state.
        is_process: Whether it has whole functions to draw.
        is_white: Whether the tube and its filter take its variance as white noise.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        residual: Any = snapshot.residual
        self._residual = residual
        self.inputs, self.G = snapshot.fitted.residual_inputs, snapshot.fitted.residual_entry
        self.is_process = isinstance(self._residual, GaussianProcess)
        self.is_white = not (self.is_process and residual.correlated)

    @functools.cached_property
    def _outputs(self) -> list[Posterior]:
        if (process := self._residual) not in _posteriors:
            _posteriors[process] = [Posterior(process, r) for r in range(self.G.shape[1])]
        return _posteriors[process]

    def _ask(self, z: Array) -> tuple[Array, Array]:
        """A Python model's means and deviations. It is spared the rollouts that are lost."""
        assert isinstance(self._residual, Residual)
        means, variances = np.full((2, z.shape[1], self.G.shape[1]), np.nan)
        if (alive := np.isfinite(z).all(axis=0)).any():
            with _calling:
                found = evaluate_residual(self._residual, self.G.shape[1], z.T[alive])
            means[alive], _, variances[alive] = found
        return means.T, np.sqrt(variances.T)

    def deviations(self, z: Array) -> Array:
        if not self.is_process:
            return self._ask(z)[1]
        return np.array([output.deviation(z) for output in self._outputs])

    def _as_error(self, values: Callable[[Array, float], Any]) -> ModelError:
        return ModelError(self.inputs, self.G, lambda z, share: np.asarray(values(z, share)))

    def _white(self, draw: Callable[[], Array]) -> ModelError:
        def values(z: Array, share: float) -> Array:
            means, deviations = self._ask(z)
            return np.asarray(means + deviations * draw() / np.sqrt(share))

        return self._as_error(values)

    @property
    def mean(self) -> ModelError:
        if not self.is_process:
            return self._as_error(lambda z, _: self._ask(z)[0])
        return self._as_error(lambda z, _: [output.mean(z) for output in self._outputs])

    def for_rollouts(self, units: Array) -> ModelError:
        """From unit noise (steps * nr, rollouts). It is to be called once for each step in turn."""
        if not units.any():
            return self.mean
        steps = iter(units.reshape(-1, self.G.shape[1], units.shape[1]))
        if not self.is_process:
            return self._white(lambda: next(steps))
        paths = [Paths(output) for output in self._outputs]
        return self._as_error(
            lambda z, _: [p.next(z, unit) for p, unit in zip(paths, next(steps), strict=True)]
        )

    def for_loop(self, rng: np.random.Generator) -> ModelError:
        """For one plant, over any number of steps."""
        if not self.is_process:
            return self._white(lambda: rng.standard_normal((self.G.shape[1], 1)))
        functions = [Function(output, rng) for output in self._outputs]
        return self._as_error(lambda z, _: [function(z) for function in functions])


def remembered_error(covariance: Array, push: Array) -> Array:
    """Turns the first step's unit noise (nr), and nx more numbers, into an estimate's error.

    One wrong function has left that error and acts in the first step, where a unit of it adds
    `push`. An estimate keeps only a covariance, so the two are made as alike as that allows.
    """
    factor, variances = root(covariance), np.diag(covariance)
    alike = factor.T @ (push / np.where(variances > 0, variances, np.inf)[:, None])
    left, sizes, right = np.linalg.svd(np.nan_to_num(alike), full_matrices=False)
    shared = (left * (sizes > 1e-8 * sizes.max())) @ right
    return factor @ np.hstack([shared, np.eye(len(factor)) - shared @ shared.T])
