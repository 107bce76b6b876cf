"""Stage 0's own constraints and slacks, on a release that gives it those of the path."""

from typing import Any

import casadi as ca
import numpy as np

from .._acados.algebraic import mended_by_z
from .._acados.ocp import is_empty
from .fields import FIRST_STAGE


def is_modern(ocp: Any) -> bool:
    """Whether the OCP is in today's dialect."""
    return getattr(ocp.solver_options, "N_horizon", None) is not None


def is_wanted(ocp: Any) -> bool:
    """Whether the OCP means stage 0 to be apart: in today's dialect, or by any field of it."""
    return is_modern(ocp) or any(
        name in vars(getattr(ocp, group)) for group, names in FIRST_STAGE.items() for name in names
    )


def _vector(part: Any, label: str, size: int | None = None, fill: bool = False) -> Any:
    name = label.rpartition(".")[2]
    value = getattr(part, name, None)
    value = np.zeros((size or 0) * fill) if is_empty(value) else np.asarray(value, float).ravel()
    if size is not None and value.size != size:
        raise ValueError(f"{label} must have {size} entries, not {value.size}")
    if np.isnan(value).any():
        raise ValueError(f"{label} holds NaN")
    setattr(part, name, value)
    return value


def _complete_rows(ocp: Any, kind: str) -> tuple[int, int]:
    """The number of constraints of one kind, and of the soft ones among them."""
    expression, bounds = getattr(ocp.model, f"con_{kind}_expr_0"), ocp.constraints
    count = 0 if expression is None else expression.numel()
    for side in "lu":
        _vector(bounds, f"constraints.{side}{kind}_0", count)
    soft = _vector(bounds, f"constraints.idxs{kind}_0")
    if not np.isin(soft, range(count)).all() or len(set(soft)) < soft.size:
        raise ValueError(f"constraints.idxs{kind}_0 must name distinct rows of con_{kind}_expr_0")
    setattr(bounds, f"idxs{kind}_0", soft.astype(int))
    for side in "lu":
        _vector(bounds, f"constraints.{side}s{kind}_0", soft.size, fill=True)
    return count, soft.size


def complete(ocp: Any) -> None:
    """Check stage 0's fields, and give each of them a value, with the defaults of 0.6.0."""
    model, cost, dims = ocp.model, ocp.cost, ocp.dims
    for name in FIRST_STAGE["model"]:
        value = getattr(model, name, None)
        setattr(model, name, None if is_empty(value) else type(model.x)(value))
    dims.nh_0, dims.nsh_0 = _complete_rows(ocp, "h")
    dims.nphi_0, dims.nsphi_0 = _complete_rows(ocp, "phi")
    if dims.nh_0 and dims.nphi_0:
        raise ValueError("Set model.con_h_expr_0 or model.con_phi_expr_0, not both")
    if dims.nphi_0 and (model.con_r_expr_0 is None or model.con_r_in_phi_0 is None):
        raise ValueError("model.con_phi_expr_0 needs con_r_expr_0 and con_r_in_phi_0")
    dims.nr_0 = model.con_r_expr_0.numel() if dims.nphi_0 else 0
    ocp.constraints.constr_type_0 = "BGP" if dims.nphi_0 else "BGH"

    shared = ocp.constraints.idxsbu.size + ocp.constraints.idxsg.size
    slacks = dims.ns_0 = shared + dims.nsh_0 + dims.nsphi_0
    if slacks and all(getattr(cost, name, None) is None for name in FIRST_STAGE["cost"]):
        if slacks != cost.Zl.size:
            raise ValueError(
                f"Stage 0 has {slacks} slacks and the path has {cost.Zl.size}, so it needs "
                "penalties of its own: set cost.zl_0, zu_0, Zl_0 and Zu_0"
            )
        for name in FIRST_STAGE["cost"]:
            setattr(cost, name, getattr(cost, name.removesuffix("_0")))
    for name in FIRST_STAGE["cost"]:
        _vector(cost, f"cost.{name}", slacks)


def functions(ocp: Any) -> dict[str, Any]:
    """The CasADi functions of a completed stage 0, by the name of acados's field for each."""
    model = ocp.model
    x, u, z, p = model.x, model.u, model.z, model.p
    ux = ca.vertcat(u, x)
    signatures = {}
    if ocp.dims.nphi_0:
        outer, r, inner = model.con_phi_expr_0, model.con_r_in_phi_0, model.con_r_expr_0
        phi = ca.substitute(outer, r, inner)
        curvature = ca.vertcat(*(ca.hessian(outer[i], r)[0] for i in range(outer.numel())))
        slopes = [ca.jacobian(phi, ux).T, ca.jacobian(phi, z).T]
        field = "nl_constr_phi_o_r_fun_phi_jac_ux_z_phi_hess_r_jac_ux"
        signatures[field] = [x, u, z, p], [phi, *slopes, curvature, ca.jacobian(inner, ux).T]
    elif ocp.dims.nh_0:
        h = ca.vec(model.con_h_expr_0)
        by_ux, by_z = ca.jacobian(h, ux).T, mended_by_z(h, ca.jacobian(h, z))
        signatures["nl_constr_h_fun"] = [x, u, z, p], [h]
        signatures["nl_constr_h_fun_jac"] = [x, u, z, p], [h, by_ux, by_z]
        if ocp.solver_options.hessian_approx == "EXACT":
            weights = type(x).sym("weights", h.numel())
            in_ux, in_z = (ca.jacobian(ca.jtimes(h, v, weights, True), v) for v in (ux, z))
            outputs = [h, by_ux, in_ux, by_z, in_z]
            signatures["nl_constr_h_fun_jac_hess"] = [x, u, weights, z, p], outputs
    return {
        field: ca.Function(f"{model.name}_first_stage_{i}", *signature)
        for i, (field, signature) in enumerate(signatures.items())
    }
