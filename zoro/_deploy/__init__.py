"""Puts the tube into generated C, which runs without Python."""

from .embedding import embed
from .exporting import export, write_project
from .solver_state import SolverState

__all__ = ["SolverState", "embed", "export", "write_project"]
