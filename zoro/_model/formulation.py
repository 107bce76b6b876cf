"""The user's model at each stage, as CasADi expressions."""

from typing import Any

import casadi as ca
import numpy as np

from .._acados import is_multiphase, models, stage_constraints
from .._errors import UnsupportedError
from .._spec import Parameters, Plan, of_kind


class StageModel:
    """The symbols and expressions of one kind of stage. `suffix` is "_0", "" or "_e".

    `p` is the model's p, followed by its p_global.
    """

    def __init__(self, model: Any, integrator: str, suffix: str) -> None:
        self.model, self.integrator, self.suffix = model, integrator, suffix
        self.kind = type(model.x)
        self.x, self.z = self._symbol("x"), self._symbol("z")
        self.p = ca.vertcat(self._symbol("p"), self._symbol("p_global"))
        self.u = self.kind(0, 1) if suffix == "_e" else self._symbol("u")

    def _symbol(self, name: str) -> Any:
        value = getattr(self.model, name, None)
        return value if isinstance(value, self.kind) and value.numel() else self.kind(0, 1)

    def constraints(self, _phi: bool = False) -> Any:
        """The solver's nonlinear constraints at this stage, h or phi."""
        return stage_constraints(self.model, self.suffix)

    def residual(self) -> tuple[Any, Any, Any]:
        """(k, t, r): the integrator's unknowns, the time in the step, and r = 0 that defines k."""
        t = self._symbol("t") if self._symbol("t").numel() else self.kind.sym("t")
        if self.integrator == "IRK":
            return ca.vertcat(self.model.xdot, self.z), t, self.model.f_impl_expr
        f = self.model.f_expl_expr if self.integrator == "ERK" else self.model.disc_dyn_expr
        k = self.kind.sym("k", f.numel())
        return k, t, k - f

    def function(
        self, what: str, inputs: list[Any], outputs: list[Any], expand: bool = True
    ) -> Any:
        """A CasADi function of these symbols alone; in scalar operations where possible."""
        if any(
            isinstance(out, ca.SX | ca.MX) and not isinstance(out, self.kind) for out in outputs
        ):
            raise TypeError(f"{what} must be {self.kind.__name__} expressions, like the model")
        function = ca.Function(
            "f", inputs, [self.kind(out) for out in outputs], {"allow_free": True}
        )
        if function.has_free():
            raise ValueError(f"{what} {self._free_symbols(function.get_free())}")
        try:
            return function.expand() if expand else function
        except RuntimeError:  # splines and the like
            return function

    def _free_symbols(self, names: list[str]) -> str:
        own = {s.name() for s in ca.symvar(ca.vertcat(self.x, self._symbol("u"), self.p))}
        if twins := [name for name in names if name in own]:
            return (
                f"must use the model's own symbols, but {', '.join(twins)} is a symbol of another "
                "model, with the same name. If the model was made again, make the spec again too."
            )
        return f"must depend on the model's x, u and p alone, not on {', '.join(names)}"

    def _find_parameter(self, item: Any) -> list[int]:
        if isinstance(item, int):
            return [item] if item < self.p.numel() else []
        if isinstance(item, str):
            named = [s for s in ca.symvar(self.p) if s.name() == item]
            # The entries of an SX vector are symbols called name_0, name_1 and so on.
            named = named or [s for s in ca.symvar(self.p) if s.name().rpartition("_")[0] == item]
            item = ca.vertcat(*named)
        if not isinstance(item, self.kind) or not self.p.numel():
            return []
        # An MX slice is no symbol, so see which entries of p the item picks out.
        pick = ca.Function("pick", [self.p], [item], {"allow_free": True})
        labels = np.pi + np.arange(self.p.numel())
        picked = [] if pick.has_free() else pick(labels).full().ravel()
        return np.searchsorted(labels, picked).tolist() if np.isin(picked, labels).all() else []

    def parameter_positions(self, which: tuple[Any, ...]) -> list[list[int]]:
        """For each item, its positions in p; none if this model lacks it."""
        return [self._find_parameter(item) for item in which]


def stage_models(ocp: Any, plan: Plan, purpose: str) -> list[StageModel]:
    """One for each of the N + 1 stages. Stages of the same kind share the object."""
    if ocp is None:
        raise UnsupportedError(
            f"{purpose} needs the model, which this solver does not keep: "
            "pass zoro.SolverPtr(solver, ocp=ocp)"
        )
    if is_multiphase(ocp):
        lengths, integrators = ocp.N_list, ocp.mocp_opts.integrator_type
    else:
        lengths, integrators = [plan.N], [ocp.solver_options.integrator_type]

    stages: list[StageModel] = []
    for model, length, integrator in zip(models(ocp), lengths, integrators, strict=True):
        stages += [StageModel(model, integrator, "")] * length
    stages[0] = StageModel(stages[0].model, stages[0].integrator, "_0")
    stages.append(StageModel(stages[-1].model, stages[-1].integrator, "_e"))
    sizes = [(stage.x.numel(), stage.u.numel()) for stage in stages]
    if sizes != [(d.nx, d.nu) for d in plan.dims]:
        raise ValueError("The ocp does not have the solver's dimensions")
    return stages


def _refuse_overlaps(stages: list[StageModel], plan: Plan) -> None:
    """Among the spec's parameters of all kinds."""
    groups = of_kind(plan.spec.parameters, Parameters)
    for stage in dict.fromkeys(stages):
        owners: dict[int, int] = {}
        for n, group in enumerate(groups):
            for item, found in zip(
                group.which, stage.parameter_positions(group.which), strict=True
            ):
                for i in found:
                    if i in owners:
                        name = stage.p[i] if stage.p[i].is_symbolic() else item
                        by = f": by parameters[{owners[i]}] and parameters[{n}]" * (owners[i] != n)
                        raise ValueError(f"The parameter {name}, p[{i}], is named twice{by}")
                    owners[i] = n


def positions_of(
    stages: list[StageModel], plan: Plan, groups: list[tuple[Parameters, int]], given: str
) -> list[list[int | None]]:
    """Per stage, where each entry of these groups lies in p; None in a phase without it.

    Each group comes with the size of what was `given` for it, such as "the covariance".
    """
    flat: dict[StageModel, list[int | None]] = {stage: [] for stage in stages}
    for group, count in groups:
        which = group.which
        found = {stage: stage.parameter_positions(which) for stage in flat}
        sizes = [max(len(positions[i]) for positions in found.values()) for i in range(len(which))]
        if 0 in sizes:
            raise ValueError(f"The uncertain parameter {which[sizes.index(0)]} is not in model.p")
        if sum(sizes) != count:
            by_stage = sum(sizes) == 1 and count == len(stages) and given == "the covariance"
            raise ValueError(
                f"{sum(sizes)} parameters are named, but {given} is of {count}"
                + f". For one variance per stage, give it the shape {(count, 1, 1)}." * by_stage
            )
        for stage, entries in flat.items():
            for positions, size in zip(found[stage], sizes, strict=True):
                entries.extend(positions if len(positions) == size else [None] * size)
    if groups:
        _refuse_overlaps(stages, plan)
    return [flat[stage] for stage in stages]


def uncertain_positions(stages: list[StageModel], plan: Plan) -> list[list[int | None]]:
    """Those of `plan.theta`."""
    groups = [(group, group.covariance.shape[-1]) for group in plan.theta.groups]
    return positions_of(stages, plan, list(groups), "the covariance")


def bounded_positions(stages: list[StageModel], plan: Plan) -> list[list[int | None]]:
    """Those of `plan.ranges`."""
    groups = [(group, len(group.half_widths)) for group in plan.ranges.groups]
    return positions_of(stages, plan, list(groups), "half_widths")


def tightened_constraints(stages: list[StageModel], plan: Plan) -> list[Any]:
    """Per stage, the tightened nonlinear constraints, with zeros for the others; or None."""
    chosen: list[list[int]] = [[] for _ in stages]
    for row in plan.rows.rows:
        if row.kind in ("h", "phi"):
            chosen[row.stage].append(row.position)
    made: dict[object, Any] = {}
    for stage, d, rows in zip(stages, plan.dims, chosen, strict=True):
        if rows and (stage, *rows) not in made:
            h = stage.constraints()
            made[(stage, *rows)] = ca.vertcat(*(h[i] if i in rows else 0 for i in range(d.nh)))
    return [made.get((stage, *rows)) for stage, rows in zip(stages, chosen, strict=True)]
