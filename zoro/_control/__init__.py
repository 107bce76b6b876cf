"""The solver that a control loop calls."""

from .custom_updates import CUpdate
from .solution import Solution, Timings
from .solver import ZoroSolver
from .spare_stepper import SpareStepper

__all__ = ["CUpdate", "Solution", "SpareStepper", "Timings", "ZoroSolver"]
