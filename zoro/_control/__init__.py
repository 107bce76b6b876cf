"""Tubes and solvers at run time."""

from .custom_updates import CUpdate
from .pointer import SolverPtr, propagate_and_tighten
from .registry import slot_of
from .solution import Solution, Timings
from .solver import ZoroSolver
from .tube import Tube

__all__ = [
    "CUpdate",
    "Solution",
    "SolverPtr",
    "Timings",
    "Tube",
    "ZoroSolver",
    "propagate_and_tighten",
    "slot_of",
]
