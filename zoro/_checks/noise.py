"""Random draws with a given covariance. Each sample is a column."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias

import numpy as np

from .._spec import Array, arrays

Noise: TypeAlias = Literal["gaussian", "bounded", "ellipsoid"]


def check_noise(noise: object) -> None:
    if noise not in ("gaussian", "bounded", "ellipsoid"):
        raise ValueError(f"noise must be 'gaussian', 'bounded' or 'ellipsoid', not {noise!r}")


def unit_noise(
    rng: np.random.Generator, noise: Noise, count: int, sizes: list[int]
) -> Iterator[Array]:
    """One (size, count) block per size, drawn when it is asked for. Times a covariance's root, it
    has that covariance; or for "ellipsoid", all blocks together lie on the unit sphere."""
    length = np.ones(count)
    if noise == "ellipsoid":  # drawn twice, so that only one block is held at a time
        start = rng.bit_generator.state
        length = np.sqrt(sum(np.sum(rng.standard_normal((n, count)) ** 2, axis=0) for n in sizes))
        rng.bit_generator.state = start
    for size in sizes:
        block = rng.standard_normal((size, count))
        if noise == "ellipsoid":
            block /= length
        elif noise == "bounded" and size:  # uniform in a ball
            radius = math.sqrt(size + 2) * rng.random(count) ** (1 / size)
            block *= radius / np.linalg.norm(block, axis=0)
        yield block


def extreme_pushes(rng: np.random.Generator, kind: str, size: int, count: int) -> Array:
    """Random corners of the unit cube, or points on the unit sphere."""
    direction = rng.standard_normal((size, count))
    return np.sign(direction) if kind == "box" else direction / np.linalg.norm(direction, axis=0)


def strongest_pushes(kind: str | None, effects: Array) -> Array:
    """For each column, the point of the unit cube or ball that goes furthest along it."""
    length = np.linalg.norm(effects, axis=0)
    return np.sign(effects) if kind == "box" else effects / np.where(length, length, 1.0)


def root(covariance: Array) -> Array:
    """Cholesky's factor of a semidefinite (n, n), or of one per sample in (n, n, count).

    Unlike a root from eigenvalues, it follows a change of units: the same draw is the same noise.
    """
    rest, factor = np.array(covariance), np.zeros(covariance.shape)
    for j in range(len(rest)):
        pivot, later = rest[j, j], range(j, len(rest))
        pivot = np.where(pivot <= 1e-13 * abs(covariance[j, j]), np.inf, pivot)
        most = np.sqrt(np.maximum(rest[later, later], 0.0))  # rounding must not add variance
        factor[j:, j] = column = np.clip(rest[j:, j] / np.sqrt(pivot), -most, most)
        rest[j:, j:] -= column[:, None] * column
    return factor


@functools.lru_cache(maxsize=4)
def _root_of_bytes(data: bytes, size: int) -> Array:
    return arrays.frozen(root(np.frombuffer(data).reshape(size, size)))


def recent_root(covariance: Array) -> Array:
    """`root`, for a matrix that is likely to be the one of the stage or step before."""
    return _root_of_bytes(covariance.tobytes(), len(covariance))


def times(matrix: Array, columns: Array) -> Array:
    """The product with one matrix, or with one per sample in (m, n, count)."""
    return matrix @ columns if matrix.ndim == 2 else np.sum(matrix * columns, axis=1)


def _van_loan(A: Array, density: Array, dt: float) -> tuple[Array, Array]:
    """exp(A dt), and the covariance that white noise on dx/dt = A x builds up in that time."""
    from scipy.linalg import expm

    # The block matrix holds exp(-A t), which overflows for a stiff A unless t is short.
    n, halvings = len(A), max(0, math.frexp(float(np.linalg.norm(A, 1)) * dt)[1])
    scale = float(np.abs(density).max()) or 1.0
    blocks = expm(np.block([[-A, density / scale], [np.zeros((n, n)), A.T]]) * (dt / 2**halvings))
    flow = blocks[n:, n:].T
    covariance = scale * flow @ blocks[:n, n:]
    for _ in range(halvings):
        flow, covariance = flow @ flow, covariance + flow @ covariance @ flow.T
    return flow, covariance


def part_of_push(A: Array, dt: float, share: float) -> Array:
    """What a steady input to dx/dt = A x does in a share of dt, from what it does in all of it."""
    from scipy.linalg import expm

    n = len(A)
    blocks = np.block([[A * dt, np.eye(n)], [np.zeros((n, 2 * n))]])
    if not np.isfinite(blocks).all():
        return np.full((n, n), np.nan)
    return np.linalg.solve(expm(blocks)[:n, n:], expm(share * blocks)[:n, n:])


def accumulated(local: Callable[[float], tuple[Array, Array]], dt: float, pieces: int = 3) -> Array:
    """The covariance of white noise over a step. `local` gives the Jacobian of dx/dt and the
    density at a fraction of the step."""
    total = None
    for piece in range(pieces):
        A, density = local((piece + 0.5) / pieces)
        if not (np.isfinite(A).all() and np.isfinite(density).all()):
            return np.full(A.shape, np.nan)
        flow, added = _van_loan(A, density, dt / pieces)
        total = added if total is None else flow @ total @ flow.T + added
    return np.asarray(total)
