"""Tubes and solvers at run time."""

from .custom_updates import CUpdate
from .pointer import SolverPtr
from .registry import slot_of
from .snapshot import Scheme, Snapshot, StageSnapshot, snapshot
from .solution import Solution, Timings
from .solver import ZoroSolver
from .tube import Tube, propagate_and_tighten

__all__ = [
    "CUpdate",
    "Scheme",
    "Snapshot",
    "Solution",
    "SolverPtr",
    "StageSnapshot",
    "Timings",
    "Tube",
    "ZoroSolver",
    "propagate_and_tighten",
    "slot_of",
    "snapshot",
]
