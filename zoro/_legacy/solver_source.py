"""Adds to a solver's generated C what old templates cannot express, or get wrong.

All of it goes into the solver's own source file and header, so every way to build them has it.
"""

import re
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .._acados.ocp import export_directory, is_empty, solver_name
from .._native import ROOT
from . import first_stage
from .fields import FIRST_STAGE, needs_newer

# A loop over the stages that sets one of these fields.
_PATH_LOOP = re.compile(
    r"(for \(int i = )0(; i < N; i\+\+\)\s*\{[^{}]*"
    r'"(?:nh|nphi|Zl|idxsh|idxsphi|lh|lphi|cost_numerical_hessian)")'
)
# Resetting reads each vector of the iterate from one buffer of zeros, too short for multipliers.
_RESET_BUFFER = re.compile(r"double\* buffer = calloc\(NX\+NU\+NZ\+")
_LONG_ENOUGH = r"""int multipliers = 0;
    for (int i = 0; i <= N; i++)
        multipliers = multipliers > 2 * nlp_dims->ni[i] ? multipliers : 2 * nlp_dims->ni[i];
    \g<0>multipliers+"""
# The custom update's status is not returned, so its caller reads whatever the compiler left.
_DROPPED_STATUS = re.compile(r"^ +(?=custom_update_function\(capsule, data)", re.MULTILINE)
_IN = "capsule->nlp_config, capsule->nlp_dims, capsule->nlp_in"
_OPTS = "capsule->nlp_config, capsule->nlp_opts"
_CALLBACKS = ("n_in", "n_out", "sparsity_in", "sparsity_out", "work")
# CasADi's last argument is an int, where this acados passes a pointer.
_CALL = """
static int NAME_call(const double **arg, double **res, int *iw, double *w, void *mem)
{
    (void)mem;
    return NAME(arg, res, iw, w, 0);
}
"""


class _Source:
    """The text of a generated file. Each edit fails if it does not find its place."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name, self.text = path, name, path.read_text()

    def replace(self, pattern: str, text: str, *, keep: bool = False) -> None:
        found = re.search(pattern.replace("NAME", self.name), self.text, re.DOTALL)
        if not found:
            raise needs_newer(f"Today's dialect, with this template for {self.path.name},")
        self.text = (
            self.text[: found.end() if keep else found.start()] + text + self.text[found.end() :]
        )

    def add(self, after: str, lines: list[str]) -> None:
        if lines:
            self.replace(after, "".join(f"\n    {line}" for line in lines), keep=True)

    def add_definitions(self, text: str) -> None:
        self.replace(r'#include "acados_solver_NAME\.h"\n', f"\n{text}\n", keep=True)

    def add_to_creation(self, step: str, lines: list[str]) -> None:
        """After the statement that calls `step`, in the function that creates the solver."""
        self.add(rf"\nint NAME_acados_create_with_discretization\(.*?{step}[^;]*;", lines)


def _literal(values: Any) -> str:
    array = np.atleast_1d(values)
    kind = "int" if array.dtype.kind == "i" else "double"
    return f"({kind}[]){{{', '.join(map(repr, array.tolist()))}}}"


def _first_stage_functions(ocp: Any, source: _Source, header: _Source) -> None:
    functions = first_stage.functions(ocp)
    if not functions:
        return
    options = {"casadi_int": "int", "casadi_real": "double"}
    code = ca.CodeGenerator(f"{source.name}_first_stage", options)
    calls, create, attach, whole, sparse, free = [], [], [], [], [], []
    for i, (field, function) in enumerate(functions.items()):
        code.add(function)
        member, symbol = f"capsule->first_stage[{i}]", function.name()
        calls += [_CALL.replace("NAME", symbol)]
        create += [
            f"{member}.casadi_fun = {symbol}_call;",
            *(f"{member}.casadi_{callback} = {symbol}_{callback};" for callback in _CALLBACKS),
            f"external_function_param_casadi_create(&{member}, NP);",
        ]
        attach += [f'ocp_nlp_constraints_model_set({_IN}, 0, "{field}", &{member});']
        whole += [f"if (stage == 0) {member}.set_param(&{member}, p);"]
        sparse += [f"if (stage == 0) {member}.set_param_sparse(&{member}, n_update, idx, p);"]
        free += [f"external_function_param_casadi_free(&{member});"]

    member = f"external_function_param_casadi first_stage[{len(functions)}];"
    header.add(r"unsigned int nlp_np;", [member])
    source.add_definitions("".join([code.dump(), *calls]))
    source.add_to_creation("_create_3_", create)
    source.add_to_creation("_create_5_", attach)
    end = r"\(.*?(?=\s*return solver_status;)"
    source.add(rf"\nint NAME_acados_update_params{end}", whole)
    source.add(rf"\nint NAME_acados_update_params_sparse{end}", sparse if ocp.dims.np else [])
    source.add(r"\nint NAME_acados_free\([^)]*\)\s*\{", free)


def _first_stage(ocp: Any, source: _Source, header: _Source) -> None:
    d, constraints = ocp.dims, ocp.constraints
    kind = "phi" if d.nphi_0 else "h"
    sizes = {"nr": d.nr_0, "nphi": d.nphi_0, "nsphi": d.nsphi_0}
    sizes = sizes if d.nphi_0 else {"nh": d.nh_0, "nsh": d.nsh_0}
    slacks = ocp.cost.Zl_0.size

    source.text = _PATH_LOOP.sub(r"\g<1>1\2", source.text)
    source.replace(r"\bns\[0\] = [^;]*;", f"ns[0] = {slacks};")
    plan = f"capsule->nlp_solver_plan->nlp_constraints[0] = {constraints.constr_type_0};"
    source.add_to_creation("_create_1_", [plan])
    set_size = "ocp_nlp_dims_set_constraints(capsule->nlp_config, capsule->nlp_dims, 0"
    source.add_to_creation(
        "_create_2_", [f'{set_size}, "{name}", {_literal(size)});' for name, size in sizes.items()]
    )
    fields = [("constraints", f"{field}{kind}_0") for field in ("l", "u", "idxs", "ls", "us")]
    fields += [("cost", name) for name in FIRST_STAGE["cost"]]
    values = ((group, name[:-2], getattr(getattr(ocp, group), name)) for group, name in fields)
    source.add_to_creation(
        "_create_5_",
        [
            f'ocp_nlp_{group}_model_set({_IN}, 0, "{name}", {_literal(value)});'
            for group, name, value in values
            if value.size
        ],
    )
    if ocp.cost.cost_type_0 == "EXTERNAL":
        numerical = _literal(int(ocp.solver_options.ext_cost_num_hess))
        call = (
            f'ocp_nlp_solver_opts_set_at_stage({_OPTS}, 0, "cost_numerical_hessian", {numerical});'
        )
        source.add_to_creation("_create_6_", [call])
    _first_stage_functions(ocp, source, header)


def _options(ocp: Any) -> list[str]:
    """Statements for the options that the C library has, but the template does not pass on."""
    options, lines = ocp.solver_options, []
    given = vars(options)  # holds a field under its plain name only if the release lacks it
    if given.get("qp_solver_mu0") and "HPIPM" in options.qp_solver:
        mu0 = _literal(float(options.qp_solver_mu0))
        lines += [f'ocp_nlp_solver_opts_set({_OPTS}, "qp_mu0", {mu0});']
    if options.sim_method_newton_tol and options.integrator_type != "DISCRETE":
        tol = _literal(float(options.sim_method_newton_tol))
        lines += [
            "for (int i = 0; i < N; i++)",
            f'    ocp_nlp_solver_opts_set_at_stage({_OPTS}, i, "dynamics_newton_tol", {tol});',
        ]
    if "reg_epsilon" in given and options.regularize_method in ("PROJECT", "MIRROR", "CONVEXIFY"):
        lines += [
            "ocp_nlp_opts *common;",
            "ocp_nlp_config *config = capsule->nlp_config;",
            'config->opts_get(config, capsule->nlp_dims, capsule->nlp_opts, "nlp_opts", &common);',
            "config->regularize->opts_set(config->regularize, NULL, common->regularize,",
            f'                             "epsilon", {_literal(float(options.reg_epsilon))});',
        ]
    if not is_empty(given.get("cost_scaling")):
        lines += [
            f"double *scaling = {_literal(np.asarray(options.cost_scaling, float))};",
            "for (int i = 0; i <= N && !new_time_steps; i++)",
            f'    ocp_nlp_cost_model_set({_IN}, i, "scaling", scaling + i);',
        ]
    return lines


def _soft_first_bounds(ocp: Any, source: _Source) -> None:
    header = ROOT / "include" / "acados" / "ocp_nlp" / "ocp_nlp_constraints_common.h"
    if ocp.dims.nsbu and "bounds_update" in header.read_text():
        text = Path(__file__).with_name("soft_first_bounds.c").read_text()
        source.add_definitions(text.replace("_KIND", f"_{ocp.constraints.constr_type_0.lower()}"))
        entry = "capsule->nlp_config->constraints[0]->bounds_update"
        lines = [f"refresh_hard_bounds = {entry};", f"{entry} = refresh_soft_bounds;"]
        source.add_to_creation("ocp_nlp_config_create", lines)


def _terminal_weights(ocp: Any, source: _Source) -> None:
    """New condensing makes new memory, in which acados factorises all weights but the last."""
    if module := {"LINEAR_LS": "ls", "NONLINEAR_LS": "nls"}.get(ocp.cost.cost_type_e):
        source.add_definitions(f'#include "acados/ocp_nlp/ocp_nlp_cost_{module}.h"')
        model = f"(ocp_nlp_cost_{module}_model *)capsule->nlp_in->cost[capsule->nlp_dims->N]"
        start = r"\nint NAME_acados_update_qp_solver_cond_N\([^)]*\)\s*\{"
        source.add(start, [f"({model})->W_changed = 1;"])


def extend(ocp: Any, has_first_stage: bool) -> None:
    """Edit the files that acados has just generated from a translated OCP."""
    name, folder = solver_name(ocp), export_directory(ocp)
    source, header = (_Source(folder / f"acados_solver_{name}.{end}", name) for end in "ch")
    source.text = _RESET_BUFFER.sub(_LONG_ENOUGH, source.text)
    source.text = _DROPPED_STATUS.sub(r"\g<0>return ", source.text)
    if not has_first_stage:
        if first_stage.is_wanted(ocp):
            _first_stage(ocp, source, header)
            _soft_first_bounds(ocp, source)
        _terminal_weights(ocp, source)
        source.add_to_creation("_create_6_", _options(ocp))
        source.add_definitions(Path(__file__).with_name("infinite_bounds.c").read_text())
        wrapper = "capsule->nlp_config->qp_solver->evaluate = solve_qp_without_infinite_bounds;"
        source.add_to_creation("ocp_nlp_config_create", [wrapper])
    for file in (source, header):
        file.path.write_text(file.text)
