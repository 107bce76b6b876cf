"""Reads acados's `ZoroDescription`, of any release, as a `TubeSpec`."""

import re
from typing import Any

import numpy as np

from .._errors import warn
from . import arrays
from .parameters import UncertainParameters
from .riccati import Riccati
from .tighten import unknown
from .tube_spec import TubeSpec

_KEYS = [side + kind for kind in ("bx", "bx_e", "bu", "g", "g_e", "h", "h_e") for side in "lu"]
_BARRIERS = {"RICCATI_CONSTANT_COST": None, "RICCATI_BARRIER_1": 1, "RICCATI_BARRIER_2": 2}
_READ = [
    *(f"idx_{key}_t" for key in _KEYS),
    *(f"riccati_{name}" for name in ("Q_const", "R_const", "S_const", "Q_const_e")),
    *("W_mat", "P0_mat", "unc_jac_G_mat", "fdbk_K_mat", "backoff_scaling_gamma", "Sigma_p_mat"),
    *("feedback_optimization_mode", "nonlinear_uncertainty_mode"),
]
# These lay out `custom_update`'s data vector, or are counts that acados derives.
_WITHOUT_EFFECT = re.compile(
    r"input_(P0|P0_diag|W_diag|W_add_diag|Sigma_p|Sigma_p_diag)|output_(P_matrices|riccati_t)"
    r"|data_size|nw|np|n[lu](bx|bu|g|h)(_e)?_t"
)


def _gain(fields: dict[str, Any]) -> Any:
    mode = fields.get("feedback_optimization_mode", "CONSTANT_FEEDBACK")
    if mode == "CONSTANT_FEEDBACK":
        return fields.get("fdbk_K_mat")
    if mode not in _BARRIERS:
        raise unknown("feedback_optimization_mode", mode, ["CONSTANT_FEEDBACK", *_BARRIERS])
    Q, R, S, Q_e = (
        fields.get(f"riccati_{n}") for n in ("Q_const", "R_const", "S_const", "Q_const_e")
    )
    if Q is None or R is None:
        raise ValueError(f"{mode} needs riccati_Q_const and riccati_R_const")
    return Riccati(Q, R, S, Q_e, barrier=_BARRIERS[mode])


def _parameters(fields: dict[str, Any], ocp: Any) -> UncertainParameters | None:
    mode, Sigma = fields.get("nonlinear_uncertainty_mode", "NONE"), fields.get("Sigma_p_mat")
    given = Sigma is not None and np.size(Sigma) > 0
    streamed = fields.get("input_Sigma_p") or fields.get("input_Sigma_p_diag")
    if mode not in ("NONE", "NOISE", "CONSTANT"):
        raise unknown("nonlinear_uncertainty_mode", mode, ["NONE", "NOISE", "CONSTANT"])
    if mode == "NONE":
        if streamed or (given and np.any(Sigma)):
            message = "Sigma_p has no effect while nonlinear_uncertainty_mode is 'NONE'"
            warn(message)
        return None
    if not given and not (streamed and ocp is not None):
        raise ValueError(f"nonlinear_uncertainty_mode {mode} needs Sigma_p_mat")
    Sigma = arrays.covariance("Sigma_p_mat", Sigma if given else np.zeros(ocp.dims.np))
    return UncertainParameters(range(len(Sigma)), Sigma, constant=mode == "CONSTANT")


def as_spec(spec: object, ocp: Any) -> TubeSpec:
    """`spec` itself, or the equivalent of a description (which old releases turn into a dict)."""
    if isinstance(spec, TubeSpec):
        return spec
    if isinstance(spec, dict) and "W_mat" in spec:
        fields = spec
    elif any(kind.__name__ == "ZoroDescription" for kind in type(spec).__mro__):
        fields = vars(spec)
    else:
        raise TypeError(f"spec must be a TubeSpec or a ZoroDescription, not {type(spec).__name__}")

    for name in fields:
        if name not in _READ and not _WITHOUT_EFFECT.fullmatch(name):
            raise unknown("ZoroDescription's field", name, _READ)
    if fields.get("W_mat") is None:
        raise ValueError("ZoroDescription.W_mat is not set")
    tighten = {key: fields.get(f"idx_{key}_t") for key in _KEYS}
    return TubeSpec(
        fields["W_mat"],
        P0=fields.get("P0_mat"),
        G=fields.get("unc_jac_G_mat"),
        K=_gain(fields),
        gamma=fields.get("backoff_scaling_gamma", 1.0),
        tighten={key: rows for key, rows in tighten.items() if rows is not None and np.size(rows)},
        parameters=_parameters(fields, ocp),
    )
