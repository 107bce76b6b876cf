"""Puts the tube into generated C, which runs without Python."""

from .embedding import embed

__all__ = ["embed"]
