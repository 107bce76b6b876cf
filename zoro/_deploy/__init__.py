"""Puts the tube into generated C, which runs without Python."""

from .embedding import embed
from .exporting import export

__all__ = ["embed", "export"]
