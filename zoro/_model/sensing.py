"""A sensor's expression as a function that Python can call."""

from typing import Any

import casadi as ca

from .._native import Input
from .._spec import Plan
from .formulation import stage_models


def sensor_function(ocp: Any, plan: Plan) -> Any:
    """From (x, p) at stage 1 to the measurement after the first step, and its Jacobian."""
    stage = stage_models(ocp, plan, "A sensor that is an expression")[1]
    y = plan.per_stage("y", plan.expressions[Input.sensor])[0]
    return stage.function("The sensor's y", [stage.x, stage.p], [y, ca.jacobian(y, stage.x)])
