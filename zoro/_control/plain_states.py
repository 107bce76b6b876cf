"""Warns of a loop on plain states where only an `Estimate` keeps the promise."""

import numpy as np

from .._errors import warn
from .._native import core
from .._spec import Array
from .._tube import FORGETFUL_P0

# By what the binding's `doubt` returns.
_WARNINGS = {
    1: "This spec has a sensor, but the steps have never got a P0, so each takes its x0 as exact, "
    "and bounds break more often than was asked. Pass an Estimate, from solver.estimate(x, P).",
    2: FORGETFUL_P0,
}


class PlainStates:
    """One sample is no loop, and neither are solves from one state."""

    def __init__(self) -> None:
        self._stepped = False
        self._solved_at: Array | None = None

    def note(self, stepper: core.Stepper, x0: object, solves: bool = False) -> None:
        if not isinstance(x0, np.ndarray) or not (doubt := stepper.doubt(x0)):
            return
        if solves:
            loops = self._solved_at is not None and not np.array_equal(x0, self._solved_at)
            self._solved_at = x0
        else:
            loops, self._stepped = self._stepped, True
        if loops:
            stepper.warned = doubt
            if not stepper.link.plain_P0_seen:
                warn(_WARNINGS[doubt])
            stepper.link.plain_P0_seen |= _WARNINGS[doubt] is FORGETFUL_P0
