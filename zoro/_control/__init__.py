"""Tubes and solvers at run time."""

from . import general_path as _general_path  # noqa: F401 (registers itself)
from .automatic import attach
from .custom_updates import CUpdate
from .pointer import SolverPtr
from .registry import slot_of
from .snapshots import Scheme, Snapshot, StageSnapshot, snapshot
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
    "attach",
    "propagate_and_tighten",
    "slot_of",
    "snapshot",
]
