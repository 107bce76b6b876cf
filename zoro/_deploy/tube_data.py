"""A spec as C: the data from which an embedded solver makes its tube."""

from typing import Any

from .._model import c_array, model_source
from .._native import Input
from .._spec import Plan, Riccati

_DATA = """\
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunused-parameter" /* in CasADi's code */
{model}#pragma GCC diagnostic pop

{tables}
static const zoro_plan embedded_plan = {{
    {N}, plan_nw, plan_first, plan_position, plan_sides, {{NULL, {options}}}}};

static zoro_status embedded_settings(zoro_tube *tube)
{{
    zoro_status status = ZORO_OK;
{calls}    return status;
}}
"""


def tube_data(ocp: Any, plan: Plan, name: str) -> str:
    """C that defines `embedded_plan` and `embedded_settings`, for the solver of this name."""
    spec = plan.spec
    tables = "".join(c_array("int", f"plan_{k}", v) for k, v in plan.tables().items())
    calls = []
    for which, value in plan.initial_values():
        for setting in plan.settings(which, value):
            label = Input(setting.input).name
            tables += c_array("double", f"spec_{label}", setting.data.tolist())
            calls.append(f"zoro_set(tube, ZORO_{label.upper()}, spec_{label}, {setting.form})")
    if isinstance(spec.K, Riccati):
        calls.append(f"zoro_use_riccati(tube, {spec.K.barrier or 0}, {spec.K.tau!r})")
    flags = [
        plan.parameters,
        spec.parameters and spec.parameters.constant,
        spec.on_crossing == "meet",
    ]
    table = "&zoro_model_table" if plan.needs_model else "NULL"
    return _DATA.format(
        N=plan.N,
        model=model_source(ocp, plan, "tube", f"{name}_zoro") if plan.needs_model else "",
        tables=tables,
        options=", ".join([table, *(str(int(flag or 0)) for flag in flags)]),
        calls="".join(f"    status = status ? status : {call};\n" for call in calls),
    )
