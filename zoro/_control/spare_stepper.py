"""Gives the checks a stepper of their own, on a `ZoroSolver` and on a stock solver alike."""

from typing import Any

import numpy as np

from .._spec import Array
from .._tube import TubeLink, entry_of
from .behaviour import Behaviour
from .solver import ZoroSolver
from .stepper import Stepper


class SpareStepper(Stepper):
    """It takes no steps. Its last good plan is the one that it finds, until `keep_plan`."""

    def __init__(self, solver: Any) -> None:
        acados = solver.acados if isinstance(solver, ZoroSolver) else solver
        with entry_of(solver) as entry:
            super().__init__(self, entry, acados, None, (), Behaviour())
            self.adopt(entry.require_tube())

    def adopt(self, link: TubeLink) -> None:
        super().adopt(link)
        self.keep_plan()

    def grid(self) -> Array:
        """(N,), the present length of each interval."""
        with self.following():
            lengths: list[Any] = [self.numbers(k, b"Ts") for k in range(self.N)]
        return np.concatenate(lengths)
