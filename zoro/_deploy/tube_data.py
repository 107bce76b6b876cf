"""A spec as C: the data from which an embedded solver makes its tube."""

from typing import Any

import numpy as np

from .._model import (
    c_array,
    check_cost_weights,
    followed_parameters,
    given_rows,
    model_source,
    row_ranges,
)
from .._spec import GaussianProcess, Mode, Plan
from .solver_state import SolverState, resume_source

_DATA = """\
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter" /* in CasADi's code */
{model}#pragma GCC diagnostic pop

{tables}
static const zoro_plan embedded_plan = {{
    {N}, plan_nw, plan_first, plan_position, plan_sides, plan_range, {{{options}}}}};

static zoro_status embedded_settings(zoro_tube *tube)
{{
    zoro_status status = ZORO_OK;
{calls}    return status;
}}
{resume}"""
_PROCESS = """\
static const zoro_process_data embedded_process = {{
    {nz}, {nr}, {capacity}, process_lengthscales, process_variance, process_noise,
    {points}, process_z, process_y}};
static const zoro_residual embedded_residual = {{
    {nz}, {nr}, process_G, process_G_inverse, &embedded_process, {correlated}, NULL, NULL}};
"""


def _process_data(plan: Plan, process: GaussianProcess) -> str:
    """C that defines `embedded_residual`."""
    data = {key: getattr(process, key) for key in ("lengthscales", "variance", "noise", "z", "y")}
    data["G"], data["G_inverse"] = plan.residual_matrices()
    tables = (c_array("double", f"process_{key}", v.ravel().tolist()) for key, v in data.items())
    return "".join(tables) + _PROCESS.format(
        nz=process.z.shape[1],
        nr=process.y.shape[1],
        capacity=process.capacity,
        points=len(process.z),
        correlated=int(process.correlated),
    )


def tube_data(ocp: Any, plan: Plan, name: str, state: SolverState | None) -> str:
    """C that defines `embedded_plan`, `embedded_settings` and `embedded_resume`."""
    check_cost_weights(ocp, plan.spec.K)
    tables = "".join(c_array("int", f"plan_{k}", v) for k, v in plan.tables().items())
    tables += c_array("double", "plan_range", np.nan_to_num(row_ranges(ocp, plan)).ravel().tolist())
    calls = []
    for step in state.inputs if state else plan.initial_settings(given_rows(ocp, plan)):
        if isinstance(step, Mode):
            calls.append(f"zoro_{step.function}(tube, {', '.join(map(repr, step.arguments))})")
        else:
            label = step.input.name
            tables += c_array("double", f"spec_{label}", step.data.tolist())
            calls.append(f"zoro_set(tube, ZORO_{label.upper()}, spec_{label}, {step.form})")
    options = {"model": "&zoro_model_table" if plan.needs_model else "NULL", **plan.options()}
    options |= followed_parameters(ocp, plan).options()
    if isinstance(plan.spec.residual, GaussianProcess):
        tables += _process_data(plan, plan.spec.residual)
        options["residual"] = "&embedded_residual"
    return _DATA.format(
        N=plan.N,
        model=model_source(ocp, plan, "tube", f"{name}_zoro") if plan.needs_model else "",
        tables=tables,
        resume=resume_source(state),
        options=", ".join(f".{member} = {value}" for member, value in options.items()),
        calls="".join(f"    status = status ? status : {call};\n" for call in calls),
    )
