"""Puts a problem into the terms of the installed acados, or refuses it by name."""

import contextlib
import copy
import re
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from .._errors import UnsupportedError
from . import first_stage
from .attributes import known_fields, warn_unknown
from .fields import (
    INFINITY,
    NEED_NEWER,
    NEWER_VALUES,
    REMEDY,
    RENAMED,
    TUNING,
    needs_newer,
)
from .ocp import EMBEDDED_SOURCE, is_empty, is_modern, is_multiphase, is_ocp, models
from .release import Release, parts

BOUND = re.compile(r"[lu]s?(bx|bu|g|h|phi)(_0|_e)?")
_in_translation: set[int] = set()


def _differs(value: Any, default: object) -> bool:
    return not is_empty(value) and (default is None or bool(np.any(value != default)))


def _is_on(options: Any, switch: str) -> bool:
    value = getattr(options, switch, None)
    if switch in NEWER_VALUES:
        return value in NEWER_VALUES[switch]
    return _differs(value, NEED_NEWER["solver_options"][switch])


def _refuse_newer_fields(problem: Any, release: Release) -> None:
    for group, part in parts(problem):
        refused = dict(NEED_NEWER.get(group, {}))
        for switch, tuning in TUNING.items() if group == "solver_options" else ():
            refused |= tuning if _is_on(part, switch) else {}
        for name, default in refused.items():
            value = vars(part).get(name)
            if not release.has(group, name) and _differs(value, default):
                shown = f" = {value!r}" if isinstance(value, str | int | float) else ""
                raise needs_newer(f"{group}.{name}{shown}")
        for name in vars(part).keys() - known_fields(release, group):
            if not name.startswith(
                ("_", "gnsf", "default_")
            ):  # set before the classes were patched
                warn_unknown(release, group, name, once=True)


def _refuse_time(problem: Any, release: Release) -> None:
    """Time came into the costs first, and into the dynamics together with `t0`."""
    model = problem.model
    if release.has("model", "t0") or is_empty(getattr(model, "t", None)):
        return
    for name, value in vars(model).items():
        allowed = name == "t" or (name.startswith("cost_") and release.has("model", "t"))
        if not allowed and isinstance(value, type(model.t)) and ca.depends_on(value, model.t):
            raise needs_newer(f"model.t in model.{name}")


def _refuse_combinations(ocp: Any, release: Release) -> None:
    options = ocp.solver_options
    if options.qp_solver not in release.qp_solvers:
        raise UnsupportedError(
            f"This acados was built without the qp_solver {options.qp_solver}. "
            f"It has {', '.join(release.qp_solvers)}. For another one: {REMEDY}"
        )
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


def _limit_bounds(constraints: Any) -> None:
    """JSON has no infinity, and to acados any bound from 1e10 on is none."""
    for name in filter(BOUND.fullmatch, dir(constraints)):
        value = getattr(constraints, name)
        if isinstance(value, np.ndarray) and not np.isfinite(value).all():
            if np.isnan(value).any():
                raise ValueError(f"constraints.{name} holds NaN")
            finite = np.nan_to_num(value.astype(float), posinf=INFINITY, neginf=-INFINITY)
            setattr(constraints, name, finite)


def _set_aside_description(ocp: Any, release: Release) -> None:
    """A description serves only acados's own update, and without that it breaks the build."""
    description, options = getattr(ocp, "zoro_description", None), ocp.solver_options
    if description is None:
        return
    if not options.custom_templates and options.custom_update_filename in ("", EMBEDDED_SOURCE):
        ocp.zoro_description = None
    elif not release.has_first_stage and not isinstance(description, dict):
        # These releases need it as a dict, and the later ones among them convert it in place.
        ocp.zoro_description = copy.copy(description)
        if not release.has("ocp", "zoro_description"):
            ocp.zoro_description = release.module.process_zoro_description(ocp.zoro_description)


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


def _translate_ocp(ocp: Any, release: Release) -> None:
    options = ocp.solver_options
    _refuse_combinations(ocp, release)
    _set_aside_description(ocp, release)
    for new, old in RENAMED.items():
        if (value := vars(options).get(new)) is not None:
            setattr(options, old, value)
    if is_multiphase(ocp):
        return
    if vars(ocp).get("name") is not None:
        ocp.model.name = ocp.name
    if is_modern(ocp):
        if not release.has("solver_options", "N_horizon"):
            _set_horizon(ocp)
            _complete_model(ocp.model)
        for stage in ("", "_e") if not release.is_current else ():
            if not is_empty(getattr(ocp.model, f"con_phi_expr{stage}")):
                setattr(ocp.constraints, f"constr_type{stage}", "BGP")
        if options.regularize_method == "PROJECT_REDUC_HESS" and not release.is_current:
            options.qp_solver_ric_alg = options.qp_solver_cond_ric_alg = 0
    if not release.has_first_stage:
        for name in ("nh_0", "nphi_0"):  # from an earlier build
            vars(ocp.dims).pop(name, None)
        if first_stage.is_wanted(ocp):
            first_stage.complete(ocp)


def _translate(problem: Any, release: Release) -> None:
    _refuse_newer_fields(problem, release)
    if not is_multiphase(problem):
        _refuse_time(problem, release)
    for group, part in parts(problem):
        if group == "constraints":
            _limit_bounds(part)
        for name, value in vars(part).items():
            if isinstance(value, np.integer | np.bool_):  # which JSON does not take
                vars(part)[name] = value.item()
    if is_ocp(problem):
        _translate_ocp(problem, release)
    elif not release.has("model", "make_consistent"):
        _complete_model(models(problem)[0])


def is_translated(problem: Any) -> bool:
    return id(problem) in _in_translation


@contextlib.contextmanager
def translated(problem: Any, release: Release) -> Iterator[None]:
    """Within this, the installed acados reads in an OCP or `AcadosSim` what its author meant.

    The object is changed in place, so that acados can fill in the dimensions and keep hold of it
    as its users expect. Afterwards each translated field has the user's value again.
    """
    if is_translated(problem):  # a solver's constructor calls its `generate`
        yield
        return
    before = [(part, dict(vars(part))) for group, part in parts(problem) if group != "dims"]
    changed: list[tuple[Any, str, dict[str, Any]]] = []
    _in_translation.add(id(problem))
    try:
        try:
            _translate(problem, release)
        finally:
            changed = [
                (part, name, fields)
                for part, fields in before
                for name, value in vars(part).items()
                if name not in fields or value is not fields[name]
            ]
        yield
    finally:
        _in_translation.remove(id(problem))
        for part, name, fields in changed:
            if name in fields:
                vars(part)[name] = fields[name]
            else:
                del vars(part)[name]
