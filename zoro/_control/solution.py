"""What `ZoroSolver` reports."""

from dataclasses import dataclass, field
from typing import Any

from .._native import Record, Storable


@dataclass(frozen=True)
class Timings(Record):
    """Seconds spent in the last `step` or `solve`, or since the last `prepare`.

    Attributes:
        preparation: acados's preparation phase.
        propagation: The tube's update, unless `propagate_and_tighten` ran it.
        correction: The backoffs' gradient.
        updates: Custom updates.
        feedback: acados's feedback phase.
        qp: The part of acados's phases that went into condensing and solving the QP.
    """

    __module__ = "zoro"

    preparation: float
    propagation: float
    correction: float
    updates: float
    feedback: float
    qp: float

    @property
    def total(self) -> float:
        """The sum of the phases."""
        return self.preparation + self.propagation + self.correction + self.updates + self.feedback


@dataclass(frozen=True)
class Solution(Storable):
    """The result of `ZoroSolver.solve`. Arrays are lists where dimensions change.

    Attributes:
        x (Array): The states, (N + 1, nx).
        u (Array): The controls, (N, nu).
        P (Array): The tube, (N + 1, nx, nx), along this trajectory.
        cost: The objective, with the slacks' penalties.
        converged: Whether the trajectory and the backoffs both settled to the tolerance.
        iterations: The number of QPs solved.
        residual: The largest KKT residual.
        backoff_change: The largest change of a backoff in its last update.
        timings: Summed over all iterations.
    """

    __module__ = "zoro"

    x: Any = field(repr=False)
    u: Any = field(repr=False)
    P: Any = field(repr=False)
    cost: float
    converged: bool
    iterations: int
    residual: float
    backoff_change: float
    timings: Timings = field(repr=False)
