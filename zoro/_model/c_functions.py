"""Generates the C functions of a `zoro_model` from the user's model."""

from typing import Any, Literal, TypeAlias

import casadi as ca

from .._errors import BuildError, UnsupportedError
from .._native import Input
from .._spec import Plan, arrays
from .c_text import c_array
from .corners import ranges_source
from .formulation import StageModel, stage_models, tightened_constraints, uncertain_positions
from .hessians import Hessians, hessians
from .nonlinearity import bent_by_step
from .theta import Followed, followed_parameters

Purpose: TypeAlias = Literal["tube", "backoff", "adjoint"]


def _wording(plan: Plan, purpose: Purpose) -> str:
    """What needs the model, as the subject of a message."""
    if purpose != "tube":
        return f"correction={purpose!r}"
    if plan.spec.residual:
        return "A spec with a residual"
    if plan.continuous or plan.spec.order == 2:
        return "A spec with a Density" if plan.continuous else "A spec with order=2"
    if plan.ranges:
        return "A spec with BoundedParameters"
    return "A spec with uncertain parameters or expressions"


def _fresh(function: Any) -> list[Any]:
    """New symbols for the function's inputs, of its own kind."""
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    return [kind.sym(f"i{i}", function.numel_in(i)) for i in range(function.n_in())]


def _row_major(matrix: Any) -> Any:
    return ca.vec(ca.densify(matrix).T)


def _designated(members: dict[str, Any]) -> str:
    return ", ".join(f".{name} = {value}" for name, value in members.items())


def _by_parameters(value: Any, p: Any, positions: list[int | None]) -> Any:
    """The sparse Jacobian in these entries of p. None stands for one that the stage lacks."""
    by_p = ca.jacobian(value, p) if positions and p.numel() else None
    none = type(value)(value.numel(), 1)
    columns = [none if i is None or by_p is None else by_p[:, i] for i in positions]
    return ca.horzcat(type(value)(value.numel(), 0), *columns)


class _Writer:
    """Collects functions, and the members of each stage's `zoro_functions`."""

    def __init__(self, prefix: str, plan: Plan, purpose: Purpose, followed: Followed) -> None:
        self.prefix, self.purpose, self.wording = prefix, purpose, _wording(plan, purpose)
        self.bends = purpose == "tube" and plan.spec.order == 2
        self.followed, self.most_slopes = followed, 0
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

    def add_copy(self, function: Any) -> Any:
        """A function of its own, under its new name."""
        inputs = _fresh(function)
        self.add(inputs, function.call(inputs))
        return self.functions[-1]

    def add_curvature(self, point: Any, p: Any, values: list[Any], size: int) -> str:
        """The gradient of a weighted sum of `values` in the first `size` entries of `point`."""
        seeds = [type(point).sym(f"seed{i}", value.numel()) for i, value in enumerate(values)]
        gradient = ca.gradient(ca.dot(ca.vertcat(*seeds), ca.vertcat(*values)), point)[:size]
        return "NULL" if gradient.is_zero() else self.add([point, p, *seeds], [gradient])

    def for_adjoint(self, point: Any, p: Any, values: list[Any], size: int) -> str:
        return self.add_curvature(point, p, values, size) if self.purpose == "adjoint" else "NULL"

    def add_hessians(self, found: Hessians) -> str:
        """The address of a `zoro_hessians`."""
        name = self.add(found.inputs, [found.entries])
        members = {
            "evaluate": name,
            "entries": found.entries.numel(),
            "terms": len(found.tables.get("term_entry", ())),
            "rows": len(found.tables["row"]),
            "variables": len(found.tables["variable"]),
        } | {key: self.add_table(f"{name}_{key}", table) for key, table in found.tables.items()}
        self.tables += f"static const zoro_hessians {name}_hessians = {{{_designated(members)}}};\n"
        return f"&{name}_hessians"

    def add_table(self, name: str, values: Any) -> str:
        self.tables += c_array("int", name, [int(value) for value in values])
        return name

    def dynamics(self, stage: StageModel, theta: list[int | None]) -> dict[str, Any]:
        k, t, r = stage.residual()
        function = stage.function(
            "The dynamics", [ca.vertcat(k, stage.u, stage.x, t), stage.p], [r]
        )
        point, p = _fresh(function)
        r = function(point, p)
        jacobian = ca.horzcat(ca.jacobian(r, point)[:, :-1], _by_parameters(r, p, theta))
        entries = ca.vec(jacobian.nz[:])
        name = self.add([point, p], [r, entries])
        rows, columns = jacobian.sparsity().get_triplet()
        size = point.numel() - 1
        members = {
            "dynamics": name,
            "dynamics_curvature": self.for_adjoint(point, p, [entries], size),
            "unknowns": k.numel(),
            "entries": jacobian.nnz(),
            "entry_row": self.add_table(f"{name}_row", rows),
            "entry_column": self.add_table(f"{name}_column", columns),
        }
        if self.bends and (found := hessians(r, point, p, size, theta)):
            states = 0 if stage.integrator == "DISCRETE" else stage.x.numel()
            bent = bent_by_step(jacobian.sparsity(), found.nonlinear, stage.u.numel(), states)
            members |= {
                "dynamics_bend": self.add_hessians(found),
                "dynamics_bent": self.add_table(f"{name}_bent", bent),
            }
        return members

    def noise(self, stage: StageModel, G: Any, W: Any) -> dict[str, Any]:
        outputs = [ca.DM(0, 1) if value is None else value for value in (G, W)]
        function = stage.function("G and W", [ca.vertcat(stage.u, stage.x), stage.p], outputs)
        ux, p = _fresh(function)
        values = [_row_major(value) for value in function(ux, p)]
        return {
            "noise": self.add([ux, p], values),
            "noise_curvature": self.for_adjoint(ux, p, values, ux.numel()),
        }

    def disturbance(self, stage: StageModel, G: Any) -> dict[str, Any]:
        inputs = [ca.vertcat(stage.u, stage.x), stage.p]
        function = stage.function("The disturbance's G", inputs, [G])
        ux, p = _fresh(function)
        values = [_row_major(function(ux, p))]
        return {
            "disturbance": self.add([ux, p], values),
            "disturbance_curvature": self.for_adjoint(ux, p, values, ux.numel()),
        }

    def residual(self, stage: StageModel, z: Any) -> dict[str, Any]:
        inputs = [ca.vertcat(stage.u, stage.x), stage.p]
        function = stage.function("The residual's inputs", inputs, [z])
        ux, p = _fresh(function)
        z = function(ux, p)
        return {"residual_inputs": self.add([ux, p], [z, _row_major(ca.jacobian(z, ux))])}

    def sensor(self, stage: StageModel, y: Any, V: Any, theta: list[int | None]) -> dict[str, Any]:
        outputs = {"y": y, "V": V}
        for name, value in outputs.items():
            if isinstance(value, stage.kind) and stage.u.numel() and ca.depends_on(value, stage.u):
                raise ValueError(
                    f"The sensor's {name} must depend on the model's x and p alone, not on u"
                )
        what = " and ".join(name for name, value in outputs.items() if value is not None)
        given = [ca.DM(0, 1) if value is None else value for value in (y, V)]
        function = stage.function(f"The sensor's {what}", [stage.x, stage.p], given)
        x, p = _fresh(function)
        y, V = function(x, p)
        values = [_row_major(ca.jacobian(y, x)), _row_major(V)]
        slopes = _by_parameters(ca.vec(y), p, theta if self.purpose == "tube" else [])
        return {
            "reading": self.add([x, p], [y]) if self.purpose == "tube" else "NULL",
            "sensor_slopes": self.add([x, p], [ca.vec(slopes)]) if slopes.nnz() else "NULL",
            "sensor": self.add([x, p], values),
            "sensor_curvature": self.for_adjoint(x, p, values, x.numel()),
        }

    def slopes(self, stage: StageModel, h: Any, positions: list[int | None]) -> dict[str, Any]:
        """Of the constraints, in all uncertain parameters. Some reach them by way of z."""
        inputs = [ca.vertcat(stage.u, stage.x), stage.p, stage.z]
        function = stage.function("The constraints", inputs, [h])
        ux, p, z = _fresh(function)
        h, followed = function(ux, p, z), list(self.followed.entries)
        slopes, dz = _by_parameters(h, p, positions), type(z).sym("dz", z.numel(), len(followed))
        if z.numel() and followed:
            slopes[:, followed] += ca.mtimes(ca.jacobian(h, z), dz)
        if not slopes.nnz():
            return {}
        entries, by_row = ca.vec(slopes.T.nz[:]), slopes.T.sparsity()
        self.most_slopes = max(self.most_slopes, slopes.nnz())
        if self.purpose != "tube":  # which refuses constraints on z
            return {"slopes_curvature": self.add_curvature(ux, p, [entries], ux.numel())}
        name = self.add([ux, p, z, ca.vec(dz)], [entries])
        return {
            "slopes": name,
            "slope_start": self.add_table(f"{name}_start", by_row.colind()),
            "slope_parameter": self.add_table(f"{name}_parameter", by_row.row()),
            "slopes_need_z": int(bool(z.numel() and ca.depends_on(h, z))),
        }

    def constraints(self, stage: StageModel, h: Any, theta: list[int | None]) -> dict[str, Any]:
        inputs = [ca.vertcat(stage.u, stage.x), stage.p, stage.z]
        function = stage.function("The constraints", inputs, [h])
        ux, p, z = _fresh(function)
        if stage.z.numel() and ca.depends_on(h, stage.z):
            what = "A spec with order=2" if self.bends else self.wording
            raise UnsupportedError(
                f"{what} does not support tightened constraints on algebraic states"
            )
        h = function(ux, p, ca.DM.zeros(z.numel()))
        if self.bends:
            if not (found := hessians(h, ux, p, ux.numel(), theta)):
                return {}
            bend = self.add_hessians(found)
            return {
                "constraint_bend": bend,
                "constraints_bent": self.add_table(f"{bend[1:]}_bent", found.nonlinear),
            }
        jacobian = _row_major(ca.jacobian(h, ux))
        return {"constraint_curvature": self.add_curvature(ux, p, [jacobian], ux.numel())}


def _check_dynamics(stages: list[StageModel], plan: Plan, wording: str) -> None:
    for k, stage in enumerate(stages):
        if stage.integrator not in ("ERK", "IRK", "DISCRETE"):
            raise UnsupportedError(f"{wording} does not support {stage.integrator}")
        if stage.model.dyn_ext_fun_type != "casadi":
            raise UnsupportedError(f"{wording} does not support generic (C) dynamics")
        if plan.continuous and stage.integrator == "DISCRETE":
            raise UnsupportedError(
                f"A Density is noise on dx/dt, but the dynamics at stage {k} are DISCRETE. "
                "Give W as the covariance per step.",
                stage=k,
            )


def _stage_members(writer: _Writer, stages: list[StageModel], plan: Plan) -> list[dict[str, Any]]:
    """Each stage's functions. Stages that are alike share theirs."""
    purpose = writer.purpose
    uncertain = uncertain_positions(stages, plan)
    thetas = [[positions[i] for i in writer.followed.entries] for positions in uncertain]
    constraints = tightened_constraints(stages, plan)
    G, W, entry, y, V = (
        plan.per_stage(which.name, plan.expressions.get(which))
        for which in (Input.G, Input.W, Input.disturbance_G, Input.sensor, Input.V)
    )
    made: dict[object, dict[str, Any]] = {}

    def once(key: object, make: Any, *arguments: Any) -> dict[str, Any]:
        if (make.__name__, key) not in made:
            made[make.__name__, key] = make(*arguments)
        return made[make.__name__, key]

    found = []
    for k, stage in enumerate(stages):
        members: dict[str, Any] = {}
        phase = (id(stage.model), stage.integrator)
        if (h := constraints[k]) is not None and (purpose != "tube" or writer.bends):
            members |= once(id(h), writer.constraints, stage, h, thetas[k])
        if h is not None and plan.parameters:
            members |= once(id(h), writer.slopes, stage, h, uncertain[k])
        if k < plan.N and purpose != "backoff":
            if (
                purpose != "tube"
                or plan.needs_dynamics
                or thetas[k]
                or members.get("slopes_need_z")
            ):
                members |= once(phase, writer.dynamics, stage, thetas[k])
            if G[k] is not None or W[k] is not None:
                members |= once((phase, id(G[k]), id(W[k])), writer.noise, stage, G[k], W[k])
            if entry[k] is not None:
                members |= once((phase, id(entry[k])), writer.disturbance, stage, entry[k])
            if purpose == "tube" and plan.spec.residual:
                members |= once(phase, writer.residual, stage, plan.residual_inputs)
        if k and (y[k - 1] is not None or V[k - 1] is not None) and purpose != "backoff":
            key = phase, id(y[k - 1]), id(V[k - 1])
            members |= once(key, writer.sensor, stage, y[k - 1], V[k - 1], thetas[k])
        found.append(members)
    return found


def model_source(ocp: Any, plan: Plan, purpose: Purpose, prefix: str = "zoro_model") -> str:
    """C that defines `zoro_model_table`, to follow `zoro/corners.h`. Its symbols get a prefix."""
    followed = followed_parameters(ocp, plan)
    writer = _Writer(prefix, plan, purpose, followed)
    stages = stage_models(ocp, plan, writer.wording)
    _check_dynamics(stages, plan, writer.wording)
    structs: dict[str, str] = {}
    names = []
    for members in _stage_members(writer, stages, plan):
        text = _designated(members) or "0"
        names.append(structs.setdefault(text, f"zoro_model_stage{len(structs)}"))

    programs, ranges = "", "NULL"
    if plan.ranges and purpose == "tube":
        programs, ranges = ranges_source(stages, plan, writer.add_copy)

    def most(*sizes: str) -> int:
        return max((getattr(f, size)() for f in writer.functions for size in sizes), default=0)

    is_constant = writer.add_table("zoro_model_is_constant", plan.theta.constant)
    entries = writer.add_table("zoro_model_followed", followed.entries)
    try:
        source = writer.generator.dump() if writer.functions else ""
    except RuntimeError as error:
        raise BuildError(f"CasADi cannot generate code for the model: {error}") from error
    source += writer.tables + programs
    source += "".join(f"static const zoro_functions {n} = {{{t}}};\n" for t, n in structs.items())
    source += c_array("zoro_functions *const", "zoro_model_stages", [f"&{name}" for name in names])
    given = plan.expressions
    members = {
        "uncertain": plan.parameters,
        "most_slopes": writer.most_slopes,
        "is_constant": is_constant,
        "followed": entries,
        "senses_draws": int(followed.senses_draws),
        "stage": "zoro_model_stages",
        "gives_G": int(Input.G in given),
        "gives_W": int(Input.W in given),
        "pointers": most("sz_arg", "sz_res"),
        "integers": most("sz_iw"),
        "reals": most("sz_w"),
        "gives_sensor": int(Input.sensor in given),
        "gives_V": int(Input.V in given),
        "disturbance_width": min(arrays.sizes(given.get(Input.disturbance_G), 1), default=0),
        "ranges": ranges,
    }
    return f"{source}ZORO_API const zoro_model zoro_model_table = {{{_designated(members)}}};\n"
