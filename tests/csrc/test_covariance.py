"""The check of a covariance, which has code of its own for each small size."""

import numpy as np
import pytest

import zoro
from zoro._native import Status, core

SIZES = [*range(2, 15), 21, 33]


def singular(n):
    factor = np.random.default_rng(n).standard_normal((n, n - 1))
    return factor @ factor.T


@pytest.mark.parametrize("n", SIZES)
def test_rounding_passes_and_a_negative_direction_does_not(n):
    W = singular(n)
    taken = zoro.TubeSpec(W * (1 + 1e-9 * np.tri(n))).W
    np.testing.assert_allclose(taken, W, rtol=1e-8)
    values, vectors = np.linalg.eigh(W)
    with pytest.raises(ValueError, match="semidefinite"):
        zoro.TubeSpec(W - 1e-4 * values[-1] * np.outer(vectors[:, 0], vectors[:, 0]))
    with pytest.raises(ValueError, match="symmetric"):
        zoro.TubeSpec(W + 1e-2 * np.eye(n, k=n - 1))


@pytest.mark.parametrize("n", SIZES)
def test_no_entry_may_be_nan_or_infinite(n):
    work = np.empty((n, n))
    for matrix in (singular(n), np.eye(n), np.zeros((n, n))):
        for i, j in np.ndindex(n, n):
            for value in (np.nan, np.inf, -np.inf):
                for places in ([(i, j)], [(i, j), (j, i)]):
                    work[:] = matrix
                    work[tuple(zip(*places, strict=True))] = value
                    assert Status(core.check_covariance(work)) == Status.NOT_FINITE
