"""Generates the C functions of a `zoro_model` from the user's model."""

from typing import Any, Literal, TypeAlias

import casadi as ca

from .._errors import BuildError, UnsupportedError
from .._spec import Plan, arrays
from .formulation import StageModel, stage_models, tightened_constraints, uncertain_positions

Purpose: TypeAlias = Literal["tube", "backoff", "adjoint", "sampling"]
_WORDING = {
    "tube": "A spec with uncertain parameters or state-dependent noise",
    "backoff": "correction='backoff'",
    "adjoint": "correction='adjoint'",
    "sampling": "Sampling",
}


def c_array(kind: str, name: str, values: list[Any]) -> str:
    return f"static const {kind} {name}[] = {{{', '.join(map(str, values or [0]))}}};\n"


def _fresh(function: Any) -> list[Any]:
    """New symbols for the function's inputs, of its own kind."""
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    return [kind.sym(f"i{i}", function.numel_in(i)) for i in range(function.n_in())]


def _row_major(matrix: Any) -> Any:
    return ca.vec(ca.densify(matrix).T)


class _Writer:
    """Collects functions, and the members of each stage's `zoro_functions`."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        options = {"casadi_int": "int", "with_header": False, "with_export": False}
        self.generator = ca.CodeGenerator(prefix, options)
        self.functions: list[Any] = []
        self.tables = ""

    def add(self, inputs: list[Any], outputs: list[Any]) -> str:
        name = f"{self.prefix}_function{len(self.functions)}"
        function = ca.Function(name, inputs, [ca.densify(out) for out in outputs], {"cse": True})
        self.generator.add(function)
        self.functions.append(function)
        return name

    def add_curvature(self, point: Any, p: Any, values: list[Any], size: int) -> str:
        """The gradient of a weighted sum of `values` in the first `size` entries of `point`."""
        seeds = [type(point).sym(f"seed{i}", value.numel()) for i, value in enumerate(values)]
        gradient = ca.gradient(ca.dot(ca.vertcat(*seeds), ca.vertcat(*values)), point)[:size]
        return "NULL" if gradient.is_zero() else self.add([point, p, *seeds], [gradient])

    def dynamics(self, stage: StageModel, theta: list[int | None], curved: bool) -> dict[str, Any]:
        k, t, r = stage.residual()
        function = stage.function(
            "The dynamics", [ca.vertcat(k, stage.u, stage.x, t), stage.p], [r]
        )
        point, p = _fresh(function)
        r = function(point, p)
        by_p = ca.jacobian(r, p) if theta and p.numel() else None
        columns = [
            type(r)(r.numel(), 1) if i is None or by_p is None else by_p[:, i] for i in theta
        ]
        jacobian = ca.horzcat(ca.jacobian(r, point)[:, :-1], *columns)
        entries = ca.vec(jacobian.nz[:])
        name = self.add([point, p], [r, entries])
        for suffix, indices in zip(
            ("row", "column"), jacobian.sparsity().get_triplet(), strict=True
        ):
            self.tables += c_array("int", f"{name}_{suffix}", indices)
        size = point.numel() - 1
        return {
            "dynamics": name,
            "dynamics_curvature": self.add_curvature(point, p, [entries], size)
            if curved
            else "NULL",
            "unknowns": k.numel(),
            "entries": jacobian.nnz(),
            "entry_row": f"{name}_row",
            "entry_column": f"{name}_column",
        }

    def noise(self, stage: StageModel, G: Any, W: Any, curved: bool) -> dict[str, Any]:
        outputs = [ca.DM(0, 1) if value is None else value for value in (G, W)]
        function = stage.function("G and W", [ca.vertcat(stage.u, stage.x), stage.p], outputs)
        ux, p = _fresh(function)
        values = [_row_major(value) for value in function(ux, p)]
        return {
            "noise": self.add([ux, p], values),
            "noise_curvature": self.add_curvature(ux, p, values, ux.numel()) if curved else "NULL",
        }

    def constraints(self, stage: StageModel, h: Any, purpose: Purpose) -> dict[str, Any]:
        inputs = [ca.vertcat(stage.u, stage.x), stage.p, stage.z]
        function = stage.function("The constraints", inputs, [h])
        ux, p, z = _fresh(function)
        if purpose == "sampling":
            return {"constraints": self.add([ux, p, z], [function(ux, p, z)])}
        if stage.z.numel() and ca.depends_on(h, stage.z):
            raise UnsupportedError(
                f"{_WORDING[purpose]} does not support tightened constraints on algebraic states"
            )
        jacobian = ca.jacobian(function(ux, p, ca.DM.zeros(z.numel())), ux)
        return {
            "constraint_curvature": self.add_curvature(ux, p, [_row_major(jacobian)], ux.numel())
        }


def model_source(ocp: Any, plan: Plan, purpose: Purpose, prefix: str = "zoro_model") -> str:
    """C that defines `zoro_model_table`, to follow `zoro/model.h`. Its symbols get the prefix."""
    stages = stage_models(ocp, plan, _WORDING[purpose])
    for stage in stages:
        if stage.integrator not in ("ERK", "IRK", "DISCRETE"):
            raise UnsupportedError(f"{_WORDING[purpose]} does not support {stage.integrator}")
        if stage.model.dyn_ext_fun_type != "casadi":
            raise UnsupportedError(f"{_WORDING[purpose]} does not support generic (C) dynamics")
    thetas = uncertain_positions(stages, plan)
    constraints = tightened_constraints(stages, plan)
    G, W = (
        plan.per_stage(name, value) if arrays.is_symbolic(value) else [None] * plan.N
        for name, value in (("G", plan.spec.G), ("W", plan.spec.W))
    )
    writer, curved = _Writer(prefix), purpose == "adjoint"
    made: dict[object, dict[str, Any]] = {}

    def once(key: object, make: Any, *arguments: Any) -> dict[str, Any]:
        if key not in made:
            made[key] = make(*arguments)
        return made[key]

    structs: dict[str, str] = {}
    names = []
    for k, stage in enumerate(stages):
        members: dict[str, Any] = {}
        if k < plan.N and purpose != "backoff":
            phase = (id(stage.model), stage.integrator)
            if purpose != "tube" or plan.parameters:
                theta = [] if purpose == "sampling" else thetas[k]
                members |= once(phase, writer.dynamics, stage, theta, curved)
            if G[k] is not None or W[k] is not None:
                members |= once(
                    (phase, id(G[k]), id(W[k])), writer.noise, stage, G[k], W[k], curved
                )
        if constraints[k] is not None and purpose != "tube":
            members |= once(id(constraints[k]), writer.constraints, stage, constraints[k], purpose)
        text = ", ".join(f".{name} = {value}" for name, value in members.items()) or "0"
        names.append(structs.setdefault(text, f"zoro_model_stage{len(structs)}"))

    def most(*sizes: str) -> int:
        return max((getattr(f, size)() for f in writer.functions for size in sizes), default=0)

    try:
        source = writer.generator.dump() if writer.functions else ""
    except RuntimeError as error:
        raise BuildError(f"CasADi cannot generate code for the model: {error}") from error
    source += writer.tables
    source += "".join(f"static const zoro_functions {n} = {{{t}}};\n" for t, n in structs.items())
    source += c_array("zoro_functions *const", "zoro_model_stages", [f"&{name}" for name in names])
    flags = [int(value[0] is not None) for value in (G, W)]
    sizes = [*flags, most("sz_arg", "sz_res"), most("sz_iw"), most("sz_w")]
    table = f"zoro_model_stages, {', '.join(map(str, sizes))}"
    return f"{source}ZORO_API const zoro_model zoro_model_table = {{{table}}};\n"
