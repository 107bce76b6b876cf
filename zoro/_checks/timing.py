"""When a closed loop samples, and when each of its controls acts."""

import math

import numpy as np

from .._errors import UnsupportedError
from .._spec import Array
from .._tube import Snapshot


def snapped(count: Array | float) -> Array:
    """A ratio of times that is whole but for rounding, as that whole number."""
    return np.where(
        np.abs(count - np.rint(count)) < 1e-9 * np.fmax(count, 1), np.rint(count), count
    )


class Timing:
    """The control of step k acts from k * sample_time + delay, for one sample time.

    Attributes:
        nodes: (N + 1,), how long after a step each stage of its plan comes.
        during: The spans from one step to the next. Each is a time, and how many steps old the
            control is that acts for that time.
        pending: Likewise from a step until its own control acts.
    """

    def __init__(self, snapshot: Snapshot, sample_time: float | None, delay: float) -> None:
        schemes = [stage.scheme for stage in snapshot.stages[:-1] if stage.scheme]
        self._first = schemes[0]
        self.sample_time = sample_time = sample_time or self._first.dt
        self.nodes = delay + np.cumsum([0.0, *(scheme.dt for scheme in schemes)])
        whole, share = divmod(float(snapped(delay / sample_time)), 1)
        age, rest = int(whole), share * sample_time
        first = [(rest, age + 1)] if rest else []
        self.during = [*first, (sample_time - rest, age)]
        self.pending = first + [(sample_time, older) for older in range(age, 0, -1)]

    def parts(self) -> list[tuple[float, int]]:
        """`during`, in shares of the first interval. None is more than the whole."""
        parts = []
        for time, age in self.during:
            share = float(snapped(time / self._first.dt))
            if share % 1 and self._first.kind == "discrete":
                raise UnsupportedError(
                    "sample_time and delay must be multiples of this discrete model's step of "
                    f"{self._first.dt:g}"
                )
            parts += [(share / math.ceil(share), age)] * math.ceil(share)
        return parts
