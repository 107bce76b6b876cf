"""Puts a problem in today's dialect into an old release's terms, or refuses it by name."""

import copy
from typing import Any

import casadi as ca
import numpy as np

from .._acados.attributes import RENAMED
from .._acados.ocp import is_empty, is_multiphase, is_ocp
from .._acados.release import Release, parts
from .._errors import UnsupportedError
from . import first_stage
from .attributes import as_array
from .fields import CODE_GEN_OPTIONS, NEED_NEWER, NEWER_VALUES, TUNING, needs_newer, with_verdict


class OldRelease(Release):
    @property
    def has_first_stage(self) -> bool:
        """Whether stage 0 has constraints and slacks of its own, as from 0.3.0 on."""
        return self.has("model", "con_h_expr_0")

    def known_fields(self, group: str) -> set[str]:
        if group == "code_gen_options":
            return super().known_fields(group) | set(CODE_GEN_OPTIONS)
        views = {"code_gen_options", "code_gen_opts"} if group in ("ocp", "sim") else set()
        return super().known_fields(group) | with_verdict(group) | views

    def assign(self, group: str, part: Any, name: str, value: Any) -> None:
        """Earlier releases take fewer values."""
        value = value if group == "model" else as_array(name, value)
        if name in ("Jsh_0", "Jsphi_0") and not self.has_first_stage:
            name, value = f"idx{name[1:]}", self.module.utils.J_to_idx_slack(value)
        try:
            object.__setattr__(part, name, value)
        except Exception:
            if isinstance(value, str | int) and value in NEWER_VALUES.get(name, ()):
                raise needs_newer(f"{group}.{name} = {value!r}") from None
            raise
        if name == "N_horizon" and value is not None and "default_nlp_solver_type" in vars(part):
            part.nlp_solver_type = "SQP"

    def translate(self, problem: Any) -> None:
        _refuse_newer_fields(problem, self)
        if not is_multiphase(problem):
            _refuse_time(problem, self)
        if is_ocp(problem):
            _refuse_combinations(problem, self)
            _translate_ocp(problem, self)
        elif not self.has("model", "make_consistent"):
            _complete_model(problem.model)

    def refuse_dropped_fields(self, ocp: Any) -> None:
        ignored = vars(ocp.solver_options).keys() & {*RENAMED, *NEED_NEWER["solver_options"]}
        if not self.has_first_stage and first_stage.is_wanted(ocp):
            ignored.add("N_horizon and stage 0's own constraints")
        if ignored:
            raise UnsupportedError(
                f"This acados built the solver without {', '.join(sorted(ignored))}. "
                "Put `import zoro.acados` before the solver is created."
            )

    def make_consistent(self, ocp: Any) -> None:
        if self.has("ocp", "make_consistent"):
            return super().make_consistent(ocp)
        description = getattr(ocp, "zoro_description", None)
        ocp.zoro_description = None  # which can be processed only once
        self.module.acados_ocp_solver.make_ocp_dims_consistent(ocp)
        self.module.utils.make_model_consistent(ocp.model)
        ocp.zoro_description = description


def _differs(value: Any, default: object) -> bool:
    return not is_empty(value) and (default is None or bool(np.any(value != default)))


def _is_on(options: Any, switch: str) -> bool:
    value = getattr(options, switch, None)
    if switch in NEWER_VALUES:
        return value in NEWER_VALUES[switch]
    return _differs(value, NEED_NEWER["solver_options"][switch])


def _refuse_newer_fields(problem: Any, release: OldRelease) -> None:
    for group, part in parts(problem):
        refused = dict(NEED_NEWER.get(group, {}))
        for switch, tuning in TUNING.items() if group == "solver_options" else ():
            refused |= tuning if _is_on(part, switch) else {}
        for name, default in refused.items():
            value = vars(part).get(name)
            if not release.has(group, name) and _differs(value, default):
                shown = f" = {value!r}" if isinstance(value, str | int | float) else ""
                raise needs_newer(f"{group}.{name}{shown}")


def _refuse_time(problem: Any, release: OldRelease) -> None:
    """Time came into the costs first, and into the dynamics together with `t0`."""
    model = problem.model
    if release.has("model", "t0") or is_empty(getattr(model, "t", None)):
        return
    for name, value in vars(model).items():
        allowed = name == "t" or (name.startswith("cost_") and release.has("model", "t"))
        if not allowed and isinstance(value, type(model.t)) and ca.depends_on(value, model.t):
            raise needs_newer(f"model.t in model.{name}")


def _refuse_combinations(ocp: Any, release: OldRelease) -> None:
    options = ocp.solver_options
    if "cost_scaling" in vars(options) and not is_empty(options.cost_scaling):
        if options.levenberg_marquardt:  # it would still be scaled by the time steps
            raise needs_newer("solver_options.cost_scaling with levenberg_marquardt")
        if release.has_first_stage:
            raise needs_newer("solver_options.cost_scaling")
    if release.has_first_stage:
        if vars(options).get("qp_solver_mu0"):
            raise needs_newer("solver_options.qp_solver_mu0")
        return
    # Their template asks stage 0 whether to set up the path's functions for this kind of cost.
    path, first = ocp.cost.cost_type, ocp.cost.cost_type_0 or ocp.cost.cost_type
    if "CONVEX_OVER_NONLINEAR" in (path, first) and path not in (first, "NONLINEAR_LS"):
        raise needs_newer(f"cost.cost_type {path} with cost_type_0 {first}")


def _set_horizon(ocp: Any) -> None:
    options, N = ocp.solver_options, ocp.solver_options.N_horizon
    if isinstance(N, bool) or not isinstance(N, int | np.integer) or N < 0:
        raise ValueError(f"solver_options.N_horizon must be a whole number, not {N!r}")
    if N == 0:
        raise needs_newer("solver_options.N_horizon = 0")
    if ocp.dims.N not in (None, N):
        raise ValueError(f"solver_options.N_horizon is {N}, but dims.N is {ocp.dims.N}")
    if options.tf is None:
        raise ValueError("solver_options.tf is not set")
    ocp.dims.N = int(N)
    sizes = {"time_steps": N, "shooting_nodes": N + 1, "cost_scaling": N + 1}
    for name, size in sizes.items():
        if not is_empty(value := getattr(options, name)) and len(value) != size:
            raise ValueError(f"solver_options.{name} must have {size} entries, not {len(value)}")

    # Today the time steps outrank the nodes, and their sum may miss tf by more than rounding.
    if is_empty(options.time_steps) and is_empty(options.shooting_nodes):
        options.time_steps = np.full(N, options.tf / N)
    if not is_empty(options.time_steps):
        options.shooting_nodes = np.zeros(0)
    given = (
        options.time_steps if is_empty(options.shooting_nodes) else np.diff(options.shooting_nodes)
    )
    if given.sum() - options.tf > 1e-13 * given.sum():
        raise ValueError(f"The time steps add up to {given.sum()}, but tf is {options.tf}")
    options.tf = float(given.sum()) * (1 + 1e-14)


def _complete_model(model: Any) -> None:
    """Today an empty list is no expression, a number is one, and xdot and u may be left out."""
    kind = type(model.x)
    if kind not in (ca.SX, ca.MX):
        raise TypeError(f"model.x must be a CasADi symbol, not {kind.__name__}")
    for name, value in vars(model).items():
        if name.startswith(("con_", "cost_")) and value is not None:
            if isinstance(value, list) and not value:
                setattr(model, name, None)
            elif isinstance(value, int | float | np.ndarray | ca.DM):
                setattr(model, name, kind(value))
    for name, size in (("xdot", model.x.numel()), ("u", 0)):
        if is_empty(getattr(model, name)):
            setattr(model, name, kind.sym(name, size))
    # Earlier releases would read the values of a sparse p from the wrong places.
    if not is_empty(model.p) and not model.p.is_dense():
        if kind is ca.MX:
            raise needs_newer("A sparse model.p")
        dense = kind.sym("unused", model.p.numel())
        dense[model.p.sparsity().find()] = model.p.nz[:]
        model.p = dense


def _translate_ocp(ocp: Any, release: OldRelease) -> None:
    options = ocp.solver_options
    description = getattr(ocp, "zoro_description", None)
    if not release.has_first_stage and not isinstance(description, dict | None):
        # These releases need it as a dict, and the later ones among them convert it in place.
        ocp.zoro_description = copy.copy(description)
        if not release.has("ocp", "zoro_description"):
            ocp.zoro_description = release.module.process_zoro_description(ocp.zoro_description)
    for new, old in RENAMED.items():
        if (value := vars(options).get(new)) is not None:
            setattr(options, old, value)
    if is_multiphase(ocp):
        return
    if vars(ocp).get("name") is not None:
        ocp.model.name = ocp.name
    if first_stage.is_modern(ocp):
        if not release.has("solver_options", "N_horizon"):
            _set_horizon(ocp)
            _complete_model(ocp.model)
        for stage in ("", "_e"):
            if not is_empty(getattr(ocp.model, f"con_phi_expr{stage}")):
                setattr(ocp.constraints, f"constr_type{stage}", "BGP")
        if options.regularize_method == "PROJECT_REDUC_HESS":
            options.qp_solver_ric_alg = options.qp_solver_cond_ric_alg = 0
    if not release.has_first_stage:
        for name in ("nh_0", "nphi_0"):  # from an earlier build
            vars(ocp.dims).pop(name, None)
        if first_stage.is_wanted(ocp):
            first_stage.complete(ocp)
