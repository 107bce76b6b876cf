"""The solver that a control loop calls."""

from .custom_updates import CUpdate
from .estimate import Estimate
from .filtering import Filter
from .solution import Solution, Timings
from .solver import ZoroSolver
from .spare_stepper import SpareStepper
from .stand_in import SOLVE_FAILURES, StandIn, Start, standing_in

__all__ = [
    "SOLVE_FAILURES",
    "CUpdate",
    "Estimate",
    "Filter",
    "Solution",
    "SpareStepper",
    "StandIn",
    "Start",
    "Timings",
    "ZoroSolver",
    "standing_in",
]
