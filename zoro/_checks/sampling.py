"""The nonlinear system that a tube stands for, with noise drawn as the tube assumes it."""

from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

import numpy as np

from .._control import Tube, slot_of
from .._errors import ZoroError
from .._model import stage_models, uncertain_positions
from .._native import Input, core
from .._spec import Array, Row, arrays

Noise: TypeAlias = Literal["gaussian", "bounded", "ellipsoid"]


def tube_of(solver: Any) -> Tube:
    """The tube itself, or a solver's."""
    tube = solver if isinstance(solver, Tube) else slot_of(solver).tube
    if tube is None:
        raise ZoroError("This solver has no tube")
    return tube


def unit_noise(rng: np.random.Generator, noise: Noise, count: int, sizes: list[int]) -> list[Array]:
    """One (count, size) block per size. Scaled by a covariance's root, it has that covariance;
    or for "ellipsoid", all blocks together lie on the surface that the covariances describe."""
    if noise not in ("gaussian", "bounded", "ellipsoid"):
        raise ValueError(f"noise must be 'gaussian', 'bounded' or 'ellipsoid', not {noise!r}")
    blocks = [rng.standard_normal((count, size)) for size in sizes]
    if noise == "ellipsoid":
        length = np.sqrt(sum(np.sum(block**2, axis=1, keepdims=True) for block in blocks))
        return [block / length for block in blocks]
    for block in blocks if noise == "bounded" else ():
        if size := block.shape[1]:  # uniform in a ball
            radius = np.sqrt(size + 2) * rng.random((count, 1)) ** (1 / size)
            block *= radius / np.linalg.norm(block, axis=1, keepdims=True)
    return blocks


def scaled(covariance: Array, unit: Array) -> Array:
    """Unit noise, (count, n), times the root of one covariance or of one per sample."""
    if not covariance.size:
        return unit
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
    return _times(vectors, np.sqrt(np.maximum(values, 0.0)) * unit)


def _times(matrix: Array, rows: Array) -> Array:
    return rows @ matrix.T if matrix.ndim == 2 else np.einsum("sij,sj->si", matrix, rows)


class System:
    """Use with the tube's solver locked. `W`, if given, is the true one in place of the tube's."""

    def __init__(self, tube: Tube, W: Any = None) -> None:
        self.tube, self.plan = tube, tube._plan
        model = tube._model("sampling")
        tube._expose_model()
        self._sampler = core.Sampler(tube, model)
        stages = stage_models(tube._slot.ocp, self.plan, "Sampling")
        self._sizes = [stage.p.numel() for stage in stages]
        self._uncertain = uncertain_positions(stages, self.plan)
        self._W = None
        if W is not None:
            true = arrays.matrices("W", W, symmetric=True)
            self.plan.check_shapes(Input.W, true)
            self._W = self.plan.per_stage("W", true)

    def sides(self, k: int) -> Iterator[tuple[int, Row, int, str, float]]:
        """Stage k's finite, tightened bounds: the row and its number, the side, field and bound."""
        rows = self.plan.rows
        for number in range(rows.first[k], rows.first[k + 1]):
            row = rows.rows[number]
            bounds = [float(self.tube.nominal(k, side + row.kind)[row.position]) for side in "lu"]
            for side, field in row.fields():
                if abs(bounds[side]) < 1e10 and bounds[0] != bounds[1]:
                    yield number, row, side, field, bounds[side]

    def evaluate(
        self, k: int, x: Array, u: Array, theta: Array, unit: Array | None
    ) -> tuple[Array, Array]:
        """Every constraint's value for each sample, and the next state if `unit` noise is given."""
        tube, d = self.tube, self.plan.dims[k]
        ux, p = np.hstack([u, x]), np.tile(tube._parameters(k, self._sizes[k]), (len(x), 1))
        for column, position in enumerate(self._uncertain[k]):
            if position is not None:
                p[:, position] += theta[:, column]
        h, x_next, G, W = self._sampler.sample(k, np.ascontiguousarray(ux), p, unit is not None)
        boxes = ux[:, tube._box_indices(k, d.nbu + d.nbx)]
        values = np.hstack([boxes, ux @ tube._jacobian(k, True)[: d.ng].T, h])
        if unit is None:
            return values, x
        if self._W is not None or W is None:
            W = tube._input(Input.W, k) if self._W is None else self._W[k]
        w = scaled(W + tube._input(Input.W_add, k), unit)
        return values, x_next + _times(tube._input(Input.G, k) if G is None else G, w)
