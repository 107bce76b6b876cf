"""The solver that a control loop calls."""

from .custom_updates import CUpdate
from .solution import Solution, Timings
from .solver import ZoroSolver

__all__ = ["CUpdate", "Solution", "Timings", "ZoroSolver"]
