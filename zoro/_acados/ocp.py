"""Reads and sets what acados's releases keep in different places on an `AcadosOcp`."""

import re
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .._native import ROOT, is_ours, wrong_acados
from .._spec import Dims

EMBEDDED_SOURCE, EMBEDDED_HEADER, EMBEDDED_FOLDER = "zoro_update.c", "zoro_update.h", "zoro_src"


def is_a(value: object, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(value).__mro__)


def is_ocp(value: object) -> bool:
    return is_a(value, "AcadosOcp", "AcadosMultiphaseOcp")


def is_multiphase(ocp: Any) -> bool:
    return is_a(ocp, "AcadosMultiphaseOcp")


def is_empty(value: Any) -> bool:
    """Whether a field is unset, in any of the ways that acados's releases write that."""
    if isinstance(value, ca.SX | ca.MX | ca.DM):
        return not value.numel()
    if isinstance(value, np.ndarray):
        return not value.size
    return value is None or (isinstance(value, list | tuple | set) and not value)


def models(ocp: Any) -> list[Any]:
    return list(ocp.model) if is_multiphase(ocp) else [ocp.model]


def _code_options(ocp: Any) -> Any:
    # Earlier releases have `code_gen_options` only as a view, which is no field of the object.
    return vars(ocp).get("code_gen_options") or vars(ocp).get("code_gen_opts", ocp)


def check_origin(ocp: Any, what: str) -> None:
    """Refuse a problem that was set up for another acados."""
    folder = Path(_code_options(ocp).acados_lib_path)
    if folder != ROOT / "lib" and not is_ours(folder / "libacados.so"):
        raise wrong_acados(f"The {what} is from the acados in {folder.parent}", folder.parent)


def check_ocp(ocp: Any) -> None:
    """Refuse what is no problem of our acados, or has a name that cannot go into C."""
    if not is_ocp(ocp):
        raise TypeError(f"ocp must be an AcadosOcp, not {type(ocp).__name__}")
    check_origin(ocp, "ocp")
    names = [("ocp.model.name", model.name) for model in models(ocp)]
    if getattr(ocp, "name", None) is not None:
        names.append(("ocp.name", ocp.name))
    for what, name in names:
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
            raise ValueError(f"{what} must be a C identifier, not {name!r}")


def solver_name(ocp: Any) -> str:
    """The prefix of the generated solver's symbols."""
    return getattr(ocp, "name", None) or ocp.model.name


def suits_casadi(name: str) -> bool:
    """Whether CasADi can generate functions whose names start so."""
    return ca.Function.check_name(f"{name}_function")


def export_directory(ocp: Any) -> Path:
    """Where acados will generate. Pins it, since recent releases derive it from a hash."""
    options = _code_options(ocp)
    folder = Path(options.code_export_directory or "c_generated_code").absolute()
    options.code_export_directory = str(folder)
    return folder


def redirect_output(ocp: Any, folder: Path) -> None:
    """Send all generated files to `folder`."""
    folder.mkdir(exist_ok=True)
    options = _code_options(ocp)
    options.code_export_directory = str(folder)
    if options is not ocp:
        options.json_file = "ocp.json"


def embedded_files(ocp: Any) -> list[Path] | None:
    """What `embed` wrote for this problem, relative to its export directory."""
    if getattr(ocp.solver_options, "custom_update_filename", "") != EMBEDDED_SOURCE:
        return None
    folder = export_directory(ocp)
    sources = (path.relative_to(folder) for path in (folder / EMBEDDED_FOLDER).rglob("*.[ch]"))
    return [Path(EMBEDDED_SOURCE), Path(EMBEDDED_HEADER), *sources]


def has_builtin_update(ocp: Any) -> bool:
    """Whether the OCP's custom update is acados's own zoRO."""
    return any("zoro_template" in pair[0] for pair in ocp.solver_options.custom_templates)


def take_description(ocp: Any) -> Any:
    """Remove acados's own zoRO from the OCP, and return its description or None.

    A custom update of the user's own stays.
    """
    description = getattr(ocp, "zoro_description", None)
    if description is not None:
        ocp.zoro_description = None
    if has_builtin_update(ocp):
        options = ocp.solver_options
        options.custom_templates, options.custom_update_copy = [], True
        options.custom_update_filename = options.custom_update_header_filename = ""
    return description


def stage_constraints(model: Any, suffix: str) -> Any:
    """The constraints h or phi(r) at stage 0 ("_0"), on the path ("") or at the end ("_e").

    `model` is that of a problem as built. The result is a column, with no rows if there are none.
    """
    if suffix == "_0" and not hasattr(model, "con_h_expr_0"):
        suffix = ""
    h, outer, r, inner = (
        getattr(model, name + suffix)
        for name in ("con_h_expr", "con_phi_expr", "con_r_in_phi", "con_r_expr")
    )
    if not is_empty(outer):
        return ca.vec(ca.substitute(outer, r, inner))
    return type(model.x)(0, 1) if is_empty(h) else ca.vec(h)


def dimensions(ocp: Any) -> list[Dims]:
    """Each stage's dimensions, for a consistent single-phase problem."""
    d = ocp.dims

    def stage(suffix: str) -> Dims:
        def count(name: str) -> int:
            return int(getattr(d, name + suffix, getattr(d, name)) or 0)

        nu, nbu = (0, 0) if suffix == "_e" else (d.nu, d.nbu)
        nphi = count("nphi")
        return Dims(d.nx, nu, d.nz, nbu, count("nbx"), count("ng"), nphi or count("nh"), nphi > 0)

    horizon = getattr(ocp.solver_options, "N_horizon", None) or d.N
    return [stage("_0"), *[stage("")] * (horizon - 1), stage("_e")]
