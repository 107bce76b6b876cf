"""Forwards calls to acados's solver object, which exits or crashes on a wrong stage or name."""

import functools
from typing import Any

import numpy as np

from .._acados import is_multiphase, models
from .._errors import UnsupportedError
from .._spec import FIELDS, Dims, arrays, unknown
from .rehearsal import last_words

_SLACK_COSTS = ["Zl", "Zu", "zl", "zu"]
_COSTS = {
    "LINEAR_LS": ["yref", "y_ref", "W", "Vx", "Vu", "Vz"],
    "NONLINEAR_LS": ["yref", "y_ref", "W"],
    "CONVEX_OVER_NONLINEAR": ["yref", "y_ref"],
    "EXTERNAL": ["ext_cost_num_hess"],
}
_HARMLESS = {
    "get": ("x", "u", "z", "pi", "lam", "t", "sl", "su", "p"),
    "set": ("lam", "t", "p"),
    "cost_set": ("yref", "y_ref", "W", *_SLACK_COSTS),
    "constraints_set": ("C", "D"),
    "get_stats": ("time_lin", "time_qp", "sqp_iter", "qp_iter", "statistics", "residuals"),
    "get_cost": (None,),
    "reset": (None,),
}
_NOT_AT_THE_END = ("S_p", "pi", "z", "xdot_guess", "z_guess")


def check_stage(stage: object, field: str, dims: list[Dims]) -> int:
    last = len(dims) - 1 - (field in _NOT_AT_THE_END)
    if (k := arrays.count("stage", stage, 0)) > last:
        raise ValueError(f"stage must be at most {last} for {field!r}, not {k}")
    return k


def _phase(ocp: Any, stage: int) -> int:
    ends: Any = np.cumsum(ocp.N_list)[:-1] if is_multiphase(ocp) else []
    return int(np.searchsorted(ends, stage, side="right"))


def _cost_fields(ocp: Any, stage: int, N: int) -> list[str]:
    if ocp is None:
        kinds = list(_COSTS)
    else:
        cost = ocp.cost[_phase(ocp, stage)] if is_multiphase(ocp) else ocp.cost
        kinds = [
            cost.cost_type_e if stage == N else (not stage and cost.cost_type_0) or cost.cost_type
        ]
    fields = [name for kind in kinds for name in _COSTS.get(kind, [])]
    scalable = ocp is not None and hasattr(ocp.solver_options, "cost_scaling")
    return [*dict.fromkeys(fields), *_SLACK_COSTS, *["scaling"] * scalable]


def checked_value(
    setter: str, stage: int, field: str, value: Any, dims: list[Dims], ocp: Any
) -> Any:
    """The value for acados's `set`, `cost_set` or `constraints_set`, as an array."""
    name, d = f"{field} at stage {stage}", dims[stage]
    if setter == "constraints_set" or (setter == "set" and field in FIELDS):
        absent = "h" if d.phi else "phi"
        known = [*(f for f in FIELDS if f[1:] != absent), "C", "D"]
        if field not in known:
            raise unknown(f"At stage {stage}, the constraint field", field, known)
    elif setter == "cost_set" or field in ("yref", "y_ref"):
        known = _cost_fields(ocp, stage, len(dims) - 1)
        if field not in known:
            raise unknown(f"At stage {stage}, the cost field", field, known)

    if field in FIELDS:
        bounds = arrays.numeric(name, value).reshape(-1)
        if np.isnan(bounds).any():
            raise ValueError(f"{name} holds NaN")
        if np.any(bounds == (np.inf if field[0] == "l" else -np.inf)):
            raise ValueError(f"{name} is infinite on the wrong side")
        if len(bounds) != len(d.span(field[1:])):
            raise ValueError(
                f"{name} must have {len(d.span(field[1:]))} entries, not {len(bounds)}"
            )
        return bounds
    if field == "p" and ocp is not None:
        p = models(ocp)[_phase(ocp, stage)].p
        return arrays.vector(name, value, p.numel() if hasattr(p, "numel") else 0)
    is_vector = setter == "set" or field in ("yref", "y_ref", *_SLACK_COSTS)
    return arrays.vector(name, value) if is_vector else arrays.finite(name, value)


class StockAccess:
    """Calls the solver object's methods, and rehearses each kind of call that might exit."""

    def __init__(self, solver: Any) -> None:
        self._solver = solver
        self._survived: set[tuple[object, ...]] = set()

    def call(
        self, method: str, field: object, kind: object, *arguments: Any, **keywords: Any
    ) -> Any:
        """`kind` tells apart the calls on one field that acados may take differently."""
        if not hasattr(self._solver, method):
            raise UnsupportedError(f"{method} needs a solver object that has it, not raw addresses")
        call = functools.partial(getattr(self._solver, method), *arguments, **keywords)
        if field not in _HARMLESS.get(method, ()) and (method, field, kind) not in self._survived:
            if (words := last_words(call)) is not None:
                raise ValueError(
                    f"This solver cannot take {field!r} in {method}. acados says: {words}"
                )
            self._survived.add((method, field, kind))
        return call()
