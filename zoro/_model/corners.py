"""Generates the `zoro_ranges` of a spec with bounded parameters."""

from collections.abc import Callable
from typing import Any

from .._native import Input
from .._spec import Plan
from .c_text import c_array, c_number
from .formulation import StageModel, bounded_positions, tightened_constraints
from .sampled import SampledStage, listing_of


class _Programs:
    """Collects C definitions."""

    def __init__(self, compile: Callable[[Any], Any]) -> None:
        self._compile = compile
        self._names: dict[tuple[str, str], str] = {}
        self.source = ""

    def define(self, kind: str, members: dict[str, Any]) -> str:
        """The address of a struct. Equal ones are defined once."""
        text = ", ".join(f".{name} = {value}" for name, value in members.items()) or "0"
        if (kind, text) not in self._names:
            self._names[kind, text] = name = f"zoro_corners_{len(self._names)}"
            self.source += f"static const {kind} {name} = {{{text}}};\n"
        return f"&{self._names[kind, text]}"

    def array(self, kind: str, values: list[Any]) -> str:
        if (key := (kind, str(values))) not in self._names:
            self._names[key] = f"zoro_corners_{len(self._names)}"
            self.source += c_array(kind, self._names[key], values)
        return self._names[key]

    def program(self, function: Any) -> str:
        members: dict[str, Any] = {"inputs": function.numel_in(0), "outputs": function.numel_out(0)}
        if listing := listing_of(function):
            listed = ["{{{}, {}, {}, {}}}".format(*each) for each in listing.instructions]
            members["length"] = len(listed)
            members["instruction"] = self.array("zoro_instruction", listed)
            members["constant"] = self.array("double", list(map(c_number, listing.constants)))
        else:
            function = self._compile(function)
            members["compiled"] = function.name()
            members["pointers"] = max(function.sz_arg(), function.sz_res())
            members["integers"] = function.sz_iw()
        return self.define("zoro_program", members | {"slots": function.sz_w()})

    def dynamics(self, sampled: SampledStage, integrator: str) -> dict[str, Any]:
        members = {"f": self.program(sampled.dynamics())}
        if integrator == "IRK":
            jacobian, (rows, columns) = sampled.jacobian()
            members["jacobian"] = self.program(jacobian)
            members["entry_row"] = self.array("int", rows.tolist())
            members["entry_column"] = self.array("int", columns.tolist())
        return members

    def constraints(self, sampled: SampledStage, h: Any) -> dict[str, Any]:
        function, uses_z = sampled.constraints(h)
        return {"constraints": self.program(function), "constraints_take_z": int(uses_z)}

    def reading(self, sampled: SampledStage, y: Any) -> dict[str, Any]:
        return {"reading": self.program(sampled.expression("The sensor's y", y, with_u=False))}


def ranges_source(
    stages: list[StageModel], plan: Plan, compile: Callable[[Any], Any]
) -> tuple[str, str]:
    """C that defines a `zoro_ranges`, and its address.

    `compile` generates code for a function that the core cannot interpret, and returns that
    function under its name in C.
    """
    programs, made = _Programs(compile), dict[object, dict[str, Any]]()
    positions, constraints = bounded_positions(stages, plan), tightened_constraints(stages, plan)
    readings = [None, *plan.per_stage("sensor", plan.expressions.get(Input.sensor))]

    def once(k: int, make: Any, argument: Any) -> dict[str, Any]:
        key = make.__name__, id(stages[k].model), id(argument)
        if key not in made:
            made[key] = make(SampledStage(stages[k], positions[k]), argument)
        return made[key]

    addresses = []
    for k, stage in enumerate(stages):
        members: dict[str, Any] = {}
        if k < plan.N:
            members |= once(k, programs.dynamics, stage.integrator)
        if constraints[k] is not None:
            members |= once(k, programs.constraints, constraints[k])
        if readings[k] is not None:
            members |= once(k, programs.reading, readings[k])
        addresses.append(programs.define("zoro_stage_programs", members))
    corners = plan.ranges.corners
    ranges = {
        "parameters": corners.shape[1],
        "corners": len(corners),
        "theta": programs.array("double", corners.ravel().tolist()),
        "stage": programs.array("zoro_stage_programs *const", addresses),
    }
    address = programs.define("zoro_ranges", ranges)
    return programs.source, address
