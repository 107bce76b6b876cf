"""Notices a loop on plain states where only an `Estimate` keeps the promise."""

import numpy as np

from .._native import core
from .._spec import Array
from .._tube import TubeLink


class PlainStates:
    """One sample is no loop, and neither are solves from one state."""

    def __init__(self) -> None:
        self._stepped = False
        self._solved_at: Array | None = None

    def note(self, stepper: core.Stepper, link: TubeLink, x0: object, solves: bool = False) -> None:
        if x0 is None:
            link.note_update()  # the caller has set the first state's bounds
        if not isinstance(x0, np.ndarray) or not (doubt := stepper.doubt(x0)):
            return
        if solves:
            loops = self._solved_at is not None and not np.array_equal(x0, self._solved_at)
            self._solved_at = x0
        else:
            loops, self._stepped = self._stepped, True
        if loops:
            link.warn_of(doubt)
