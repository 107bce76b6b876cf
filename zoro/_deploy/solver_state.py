"""A running solver's state as C: the calls that give it to an embedded twin."""

import itertools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._model import c_array, c_number
from .._spec import Array, Mode, Setting

_RESUME = """
{tables}
static zoro_status embedded_resume(zoro_stepper *stepper, void *options)
{{
    zoro_status status = ZORO_OK;
    (void)stepper, (void)options;
{statements}    return status;
}}
"""


@dataclass(frozen=True)
class SolverState:
    """All that a solver has besides its OCP and its spec.

    Attributes:
        inputs: The tube's, in place of those of the spec.
        numbers: For each field of `zoro_numbers_set`, its values by stage. They are set in order.
        backoffs: The user's own, (2, rows).
        estimate: The block that the tube starts from in place of P0, if there is one.
        estimate_outlasts: Whether that also holds for the next step from a plain state.
        options: What `options_set` was given, by acados's names.
        calls: More functions of the stepper, without `zoro_stepper_`, and their arguments.
    """

    inputs: list[Setting | Mode]
    numbers: dict[str, dict[int, Array]]
    backoffs: Array
    estimate: Array | None
    estimate_outlasts: bool
    options: dict[str, Any]
    calls: list[tuple[Any, ...]]


def _literal(value: Any) -> str:
    if isinstance(value, bytes | str):
        text = value if isinstance(value, bytes) else value.encode()
        return '"' + re.sub(rb"\W", lambda found: b"\\%03o" % found[0][0], text).decode() + '"'
    if isinstance(value, int):
        return str(int(value))
    return c_number(value)


def _option(name: str, value: Any) -> str:
    """An option that acados reads as a bool is the int's first byte."""
    kind = "int" if isinstance(value, int) else "double"
    address = _literal(value) if isinstance(value, str) else f"&({kind}){{{_literal(value)}}}"
    return f"ocp_nlp_solver_opts_set(stepper->link->config, options, {_literal(name)}, {address});"


def resume_source(state: SolverState | None) -> str:
    """C that defines `embedded_resume`."""
    if state is None:
        return _RESUME.format(tables="", statements="")
    tables: dict[tuple[str, ...], str] = {}

    def table(values: Array) -> str:
        return tables.setdefault(tuple(map(_literal, values)), f"solver_values_{len(tables)}")

    lines = [_option(name, value) for name, value in state.options.items()]
    for field, stages in state.numbers.items():
        # Neighbouring stages with the same values share one loop.
        keys = {k: (k - i, table(values)) for i, (k, values) in enumerate(stages.items())}
        for (_, name), run in itertools.groupby(keys, keys.__getitem__):
            ks = list(run)
            lines += [
                f"for (int k = {ks[0]}; k <= {ks[-1]} && !status; k++)",
                f'    status = zoro_numbers_set(stepper, k, "{field}", {name}, '
                f"{len(stages[ks[0]])});",
            ]
    if state.backoffs.any():
        rows = state.backoffs.shape[1]
        lines += [
            f"for (int i = 0; i < {2 * rows}; i++)",
            f"    zoro_set_extra(stepper->link->tube, i % {rows}, i / {rows}, "
            f"{table(np.ravel(state.backoffs))}[i]);",
        ]
    if state.estimate is not None:
        listed = f"stepper->link->tube, {table(state.estimate)}, {int(state.estimate_outlasts)}"
        lines.append(f"status = status ? status : zoro_use_estimate({listed});")
    for function, *arguments in state.calls:
        listed = ", ".join(["stepper", *map(_literal, arguments)])
        lines.append(f"status = status ? status : zoro_stepper_{function}({listed});")
    return _RESUME.format(
        tables="".join(c_array("double", name, list(values)) for values, name in tables.items()),
        statements="".join(f"    {line}\n" for line in lines),
    )
