"""Which of the uncertain parameters the tube has to follow along the horizon."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from .._native import Input
from .._spec import Plan
from .formulation import StageModel, stage_models, tightened_constraints, uncertain_positions


@dataclass(frozen=True)
class Followed:
    """Those that the dynamics or the sensor contain, and at order 2 the constraints.

    The others never reach the state, so they cost no sensitivities.

    Attributes:
        entries: Their numbers in `plan.theta`. The constant ones come first.
        constants: How many of them are constant.
        senses_draws: Whether the sensor contains one that is drawn anew.
    """

    entries: tuple[int, ...] = ()
    constants: int = 0
    senses_draws: bool = False

    @property
    def remembered(self) -> tuple[int, ...]:
        """Those that an `Estimate` keeps the error's response to."""
        return self.entries if self.senses_draws else self.entries[: self.constants]

    def options(self) -> dict[str, int]:
        """The numbers in `zoro_options`."""
        return {"parameters": len(self.entries), "constant_parameters": self.constants}


def _dynamics(stage: StageModel) -> Any:
    readable = stage.integrator in ("ERK", "IRK", "DISCRETE")
    return stage.residual()[2] if readable and stage.model.dyn_ext_fun_type == "casadi" else None


def followed_parameters(ocp: Any, plan: Plan) -> Followed:
    if not plan.parameters:
        return Followed()
    stages = stage_models(ocp, plan, "A spec with uncertain parameters")
    positions = dict(zip(stages, uncertain_positions(stages, plan), strict=True))

    def contained_in(values: list[tuple[StageModel, Any]]) -> set[int]:
        found = set()
        for stage, value in {
            (stage, id(value)): (stage, value) for stage, value in values
        }.values():
            if isinstance(value, stage.kind) and stage.p.numel():
                used = ca.which_depends(value, stage.p, 1, False)
                found |= {n for n, i in enumerate(positions[stage]) if i is not None and used[i]}
        return found

    readings = plan.per_stage("sensor", plan.expressions.get(Input.sensor))
    sensed = contained_in(list(zip(stages[1:], readings, strict=True)))
    found = sensed | contained_in([(stage, _dynamics(stage)) for stage in set(stages[:-1])])
    if plan.spec.order == 2:
        found |= contained_in(list(zip(stages, tightened_constraints(stages, plan), strict=True)))
    constant = plan.theta.constant
    entries = sorted(found, key=lambda n: (not constant[n], n))
    return Followed(tuple(entries), int(np.sum(constant[entries])), not constant[[*sensed]].all())
