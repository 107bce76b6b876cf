"""The values that each tightened constraint can take, so that "all" can leave a side alone."""

import contextlib
from typing import Any

import casadi as ca
import numpy as np

from .._acados import models
from .._spec import Array, Plan
from .formulation import stage_models
from .intervals import WHOLE, Range, Ranges

_MOST_TO_MERGE = 50_000
_ROUNDING = 1e-14


def _expanded(expression: Any, values: dict[int, Any]) -> Any:
    """An MX expression in SX. `values` has what its symbols stand for, and gains the others."""
    symbols = ca.symvar(expression)
    for symbol in symbols:
        if hash(symbol) not in values:
            values[hash(symbol)] = ca.SX.sym("s", symbol.sparsity())
    function = ca.Function("f", symbols, [expression]).expand()
    return function.call([values[hash(symbol)] for symbol in symbols])[0]


def _in_scalars(expression: Any, values: dict[int, Any]) -> Any:
    """Likewise, with fresh symbols for what has no scalar form, such as a spline."""
    with contextlib.suppress(RuntimeError):
        return _expanded(expression, values)
    if expression.is_output() and (call := expression.dep(0)).is_call():
        function = call.which_function()
        if function.is_a("MXFunction"):
            with contextlib.suppress(RuntimeError):
                arguments = [call.dep(i) for i in range(call.n_dep())]
                inlined = function.call(arguments, True, False)[expression.which_output()]
                return _in_scalars(inlined, values)
    elif expression.op() == ca.OP_VERTCAT:
        parts = [expression.dep(i) for i in range(expression.n_dep())]
        return ca.vertcat(*(_in_scalars(part, values) for part in parts))
    else:
        with contextlib.suppress(RuntimeError):
            options = {"lift_shared": False, "lift_calls": True}
            (outer,), symbols, definitions = ca.extract([expression], options)
            if symbols:
                values = dict(values)
                for symbol, definition in zip(symbols, definitions, strict=True):
                    values[hash(symbol)] = _in_scalars(definition, values)
                return _expanded(outer, values)
    return ca.SX.sym("unknown", expression.sparsity())


def ranges_of(column: Any) -> list[Range]:
    """For each entry of an SX or MX column."""
    if isinstance(column, ca.MX):
        column = _in_scalars(column, {})
    column, ranges = ca.densify(ca.SX(column)), Ranges()
    if ca.n_nodes(column) < _MOST_TO_MERGE:  # so that (x - 1) * (x - 1) has one factor, twice
        column = ca.cse(column)
    return [ranges.of(column[i]) for i in range(column.numel())]


def row_ranges(ocp: Any, plan: Plan) -> Array:
    """(rows, 2): the least and the most that each of the tube's rows can be."""
    result = np.tile(WHOLE, (len(plan.rows.rows), 1))
    nonlinear = [(i, row) for i, row in enumerate(plan.rows.rows) if row.kind in ("h", "phi")]
    if ocp is None or not nonlinear:
        return result
    if not all(isinstance(model.x, ca.SX | ca.MX) for model in models(ocp)):  # as read from JSON
        return result
    try:
        stages = stage_models(ocp, plan, "Finding a constraint's range")
    except ValueError:  # it is another solver's, which matters only where the model is needed
        return result
    found = {s: ranges_of(s.constraints()) for s in {stages[row.stage] for _, row in nonlinear}}
    for i, row in nonlinear:
        if len(ranges := found[stages[row.stage]]) == plan.dims[row.stage].nh:
            result[i] = ranges[row.position]
    # A bound at the end of the range may miss it by rounding, as in (v**2 - 3) / 10 >= -0.3.
    return result * (1 + _ROUNDING * np.sign(result) * [1, -1])
