"""When a closed loop samples, and when each of its controls acts."""

import math
from collections import deque

import numpy as np

from .._errors import UnsupportedError
from .._spec import Array
from .._tube import Scheme

# Each step of a loop takes work in proportion to such a ratio of times.
_MOST = 100_000


def snapped(count: Array | float) -> Array:
    """A ratio of times that is whole but for rounding, as that whole number."""
    return np.where(
        np.abs(count - np.rint(count)) < 1e-9 * np.fmax(count, 1), np.rint(count), count
    )


class Timing:
    """Each step's control acts from `delay` after that step, for as long as the step lasts.

    A span is a time, and the step whose control acts for that time. Step -1 is the time before.

    Attributes:
        sample_time: From the present step to the next.
        nodes: (N + 1,), how long after the present step each stage of its plan comes.
        during: The spans from the present step to the next.
        pending: The spans from the present step until its own control acts.
    """

    def __init__(self, delay: float) -> None:
        self._delay, self._queue = delay, deque[tuple[float, int]]()
        self.during: list[tuple[float, int]] = []

    def begin(self, step: int, grid: Array, sample_time: float) -> None:
        """Moves on to this step. The grid and the sample time may differ from the last step's."""
        if not 1e-8 <= sample_time / grid[0] <= _MOST:
            raise ValueError(
                f"sample_time of {sample_time:g} is out of all proportion to the first interval of "
                f"{grid[0]:g}. Give it in the OCP's unit of time."
            )
        if self._delay > _MOST * sample_time:
            raise ValueError(
                f"delay of {self._delay:g} is more than {_MOST:,} times the sample_time of "
                f"{sample_time:g}. Give both in the OCP's unit of time."
            )
        if not step:
            whole, share = divmod(float(snapped(self._delay / sample_time)), 1)
            times = [share * sample_time] * (share > 0) + [sample_time] * int(whole)
            self._queue.extend((time, -1) for time in times)
        self.sample_time, self.nodes = sample_time, self._delay + np.cumsum([0.0, *grid])
        self.pending, self.during, left = list(self._queue), [], sample_time
        self._queue.append((sample_time, step))
        while left > 1e-9 * sample_time:
            time, source = self._queue.popleft()
            if time - left > 1e-9 * sample_time:
                self._queue.appendleft((time - left, source))
                time = left
            self.during.append((time, source))
            left -= time


def shares_of(time: float, first: Scheme) -> list[float]:
    """A time in equal shares of the first interval. None is more than the whole."""
    share = float(snapped(time / first.dt))
    if share % 1 and first.kind == "discrete":
        raise UnsupportedError(
            f"sample_time and delay must be multiples of this discrete model's step of {first.dt:g}"
        )
    count = math.ceil(share)
    return [share / count for _ in range(count)]
