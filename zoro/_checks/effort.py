"""How many steps of the model a check may take. They are counted, so no clock sways a result."""

import math

from .horizon import Horizon

_OPERATIONS = 3e9  # some seconds
_ROLLOUTS = 10_000  # whose steps are allowed however slow the model is


def _cost_of_a_step(horizon: Horizon) -> float:
    """Roughly, in operations. An implicit scheme factorises a matrix of all its unknowns."""
    stage = horizon.snapshot.stages[0]
    nx, scheme = len(stage.x), stage.scheme
    cost = 20.0 * nx
    if scheme and scheme.kind != "discrete":
        unknowns = len(scheme.b) * (nx + len(stage.z))
        cost += scheme.steps * unknowns * (5 + (scheme.kind == "implicit") * unknowns**2 / 30)
    return cost * (2 if horizon.gains else 1)


class Effort:
    """Only a model that is slow to roll out meets the limits.

    Attributes:
        searching: The steps for a descent, and as many for the pilots of its sequences.
        sampling: Those for all rollouts under worst cases.
        left_out: A sentence on each thing that a limit has cut short.
    """

    def __init__(self, horizon: Horizon, limited: bool) -> None:
        steps = _OPERATIONS / _cost_of_a_step(horizon) if limited else math.inf
        self.searching = max(steps, _ROLLOUTS * horizon.N)
        self.sampling = max(2 * steps, 4 * _ROLLOUTS * horizon.N)
        self.left_out: list[str] = []

    def advice(self) -> list[str]:
        end = 'That saved time on this large model. To leave nothing out, use samples="auto".'
        return [" ".join([*self.left_out, end])] if self.left_out else []
