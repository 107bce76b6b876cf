"""The solver that a control loop calls."""

from .custom_updates import CUpdate
from .estimate import Estimate
from .filtering import Filter
from .solution import Solution, Timings
from .solver import ZoroSolver
from .spare_stepper import SpareStepper

__all__ = ["CUpdate", "Estimate", "Filter", "Solution", "SpareStepper", "Timings", "ZoroSolver"]
