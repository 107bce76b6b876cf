"""Matplotlib views of a tube and its checks.

Each function draws on `ax`, or on new axes, and returns them. Legends go below the axes, where they
cover no data.
"""

from ._band import band
from ._plane import ellipses
from ._results import study, validation

__all__ = ["band", "ellipses", "study", "validation"]
