"""What a `ZoroSolver` does around each iteration, as the user has set it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from .._errors import warn
from .._spec import Dims, Rows, arrays, check_tighten


@dataclass(frozen=True)
class Behaviour:
    """The constructor's arguments of these names, checked."""

    on_failure: Literal["raise", "recover"] = "raise"
    shift: bool = False
    time_limit: float | None = None
    never_relax: Any = None
    sample_time: float | None = None

    def __post_init__(self) -> None:
        if self.on_failure not in ("raise", "recover"):
            raise ValueError(f"on_failure must be 'raise' or 'recover', not {self.on_failure!r}")
        checked: dict[str, Any] = {"shift": arrays.flag("shift", self.shift)}
        if self.time_limit is not None:
            seconds = arrays.numeric("time_limit", self.time_limit)
            if isinstance(self.time_limit, bool) or seconds.size != 1 or not seconds.item() > 0:
                raise ValueError(f"time_limit must be seconds above 0, not {self.time_limit!r}")
            checked["time_limit"] = seconds.item()
        if self.sample_time is not None:
            checked["sample_time"] = arrays.amount("sample_time", self.sample_time)
            if not checked["sample_time"]:
                raise ValueError("sample_time must be above 0, or None for the first interval")
        if self.never_relax is not None:
            checked["never_relax"] = check_tighten(self.never_relax, "never_relax")
        vars(self).update(checked)

    @property
    def recovers(self) -> bool:
        return self.on_failure == "recover"

    @property
    def seconds(self) -> float:
        return self.time_limit or math.inf

    @property
    def for_core(self) -> tuple[bool, bool, float, float]:
        """The arguments of the binding's `set_behaviour`."""
        return self.recovers, self.shift, self.seconds, self.sample_time or 0.0

    def warn_if_idle(self, *names: str) -> None:
        for name in names:
            if getattr(self, name) and not self.recovers:
                warn(f"{name} has no effect until on_failure is 'recover'")

    def firm_bounds(self, dims: list[Dims]) -> Iterator[tuple[int, bytes, int]]:
        """(stage, field, position) of each bound in `never_relax`."""
        if self.never_relax:
            for row in Rows(self.never_relax, dims, "never_relax").rows:
                yield from ((row.stage, field.encode(), row.position) for _, field in row.fields())
