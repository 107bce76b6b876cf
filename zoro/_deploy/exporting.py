"""Writes a folder that builds and runs on the target, without Python."""

import copy
import os
import platform
import re
import string
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._acados import (
    EMBEDDED_FOLDER,
    build_solver,
    check_ocp,
    consistent_copy,
    is_multiphase,
    redirect_output,
    solver_name,
)
from .._errors import UnsupportedError
from .._native import ROOT, SOURCES, build_info
from .controller_calls import controller_calls
from .embedding import embed_with_state
from .folder import renew
from .record import digest, read_record
from .solver_state import SolverState

if TYPE_CHECKING:
    from acados_template import AcadosOcp, ZoroDescription

    from .._spec import TubeSpec

_RECORD = "zoro_export.json"
# The code is generated under this name and then renamed, since CasADi refuses some C identifiers.
STAND_IN = "zoroexported"
# acados's own programs, and its interfaces to other tools.
_NOT_NEEDED = rf"(main|main_sim|acados_sim_solver|acados_\w+_sfunction|acados_mex_\w+)_{STAND_IN}"
# Where the templates go that do not lie at the top of the folder.
_PLACES = {
    "controller.h": "include/{}_controller.h",
    "controller.c": "src/controller.c",
    "zoro_update.h": "src/{}_zoro_update.h",
    "acados.cmake": "cmake/acados.cmake",
    "Config.cmake": "cmake/Config.cmake",
}


def _check_folder(folder: Path) -> None:
    if os.path.lexists(folder) and not folder.is_dir():
        raise ValueError(f"folder must be a folder, but {folder} is not")
    if os.path.lexists(folder / _RECORD):
        read_record(folder / _RECORD)
    elif folder.exists() and any(folder.iterdir()):
        raise ValueError(
            f"folder must be new, empty or an earlier export, but {folder} has other files and no "
            f"{_RECORD}"
        )


def _first_state(ocp: Any) -> list[float]:
    """Also refuses what the exported controller could not run."""
    options = vars(ocp).get("code_gen_options")
    name = "model_external_shared_lib_name"  # which has moved there
    if getattr(options if hasattr(options, name) else ocp.solver_options, name):
        raise UnsupportedError(f"export does not support {name}")
    if getattr(ocp.solver_options, "as_rti_level", 4) != 4:
        raise UnsupportedError("export does not support as_rti_level; embed(automatic=True) does")
    order, values = np.ravel(ocp.constraints.idxbx_0), np.ravel(ocp.constraints.lbx_0)
    if sorted(order) != list(range(ocp.dims.nx)) or not ocp.dims.nu:
        raise ValueError("An exported controller needs controls, and ocp.constraints.x0")
    return values[np.argsort(order)].clip(-1e10, 1e10).tolist()


def _solver_files(generated: Path, name: str) -> dict[str, bytes]:
    def renamed(text: bytes) -> bytes:
        names = {STAND_IN.encode(): name.encode(), STAND_IN.upper().encode(): name.upper().encode()}
        return re.sub(b"|".join(names), lambda found: names[found[0]], text)

    return {
        f"src/{path.relative_to(generated)}".replace(STAND_IN, name): renamed(path.read_bytes())
        for path in sorted(generated.rglob("*.[ch]"))
        if path.parent != generated or not re.fullmatch(_NOT_NEEDED, path.stem)
    }


def _acados_files(suffix: str) -> dict[str, Path]:
    headers = (
        Path(folder, name)
        for folder, _, names in os.walk(ROOT / "include", followlinks=True)
        for name in names
    )
    paths = sorted([*headers, *ROOT.glob(f"lib/*{suffix}*")])
    files = {f"acados/{path.relative_to(ROOT)}": path for path in paths}
    for pattern in ("licenses/*", "LICENSE*", "external/*/LICENSE*"):
        for notice in ROOT.glob(pattern):
            owner = "" if notice.parent.name == "licenses" else f"{notice.parent.name}-"
            files[f"acados/licenses/{owner}{notice.name}"] = notice
    return files


def _cmake_text(text: str) -> str:
    return '"' + re.sub(r'([\\"$;])', r"\\\1", text) + '"'


def _project(generated: Path, name: str, values: dict[str, object]) -> dict[str, bytes]:
    """Each file by its path in the folder."""
    makefile = (generated / "Makefile").read_text()
    suffix = ".so.zoro" if build_info()["acados_bundled"] else ".so"
    files = _solver_files(generated, name)
    compiled = [p for p in files if p.endswith(".c") and p.split("/")[1] != EMBEDDED_FOLDER]
    shared = _acados_files(suffix)
    shared |= {f"include/{h}": SOURCES / "include" / h for h in ("zoro_status.h", "zoro_sample.h")}
    files |= {place: path.read_bytes() for place, path in shared.items()}
    # These number the QP solvers in acados's headers.
    definitions = ";".join(sorted(set(re.findall(r"-D(ACADOS_WITH_\w+)", makefile))))
    headers = b"".join(files[place] for place in shared if place.endswith(".h"))
    values = values | controller_calls(name)
    values |= {
        "NAME": name.upper(),
        "sources": "\n    ".join(map(_cmake_text, ["src/controller.c", *compiled])),
        "suffix": suffix,
        "definitions": definitions,
        "headers_digest": digest(headers + definitions.encode())[:16],
        "openmp": "-fopenmp" if "-fopenmp" in makefile else "",
    }
    for template in (SOURCES / "embedded" / "export").glob("*.in"):
        text = string.Template(template.read_text()).substitute(values)
        files[_PLACES.get(template.stem, template.stem).format(name)] = text.encode()
    return files


def export(
    ocp: "AcadosOcp",
    spec: "TubeSpec | ZoroDescription | None",
    folder: str | os.PathLike[str],
    *,
    shift: bool = False,
) -> Path:
    """Write a CMake project with the solver, its automatic tube, and a closed loop in C.

    The folder can be moved, and builds with no Python and no variable. Its header,
    `include/<name>_controller.h`, runs whole samples with recovery, and gives the controls of
    `ZoroSolver(ocp, spec, on_failure="recover", shift=shift)`.

    Args:
        ocp: An `AcadosOcp` with `constraints.x0`. It stays as it is.
        spec: A `TubeSpec` or acados's `ZoroDescription`.
        folder: A new or empty one, or an earlier export. There, only files that are still as
            `export` wrote them are replaced. Your own files and an edited `closed_loop.c` stay.
        shift: Whether each sample first moves the plan one stage on.

    Returns:
        The folder.

    Raises:
        ValueError: If it would overwrite an edited file, or one of your own. Nothing is written.
    """
    if is_multiphase(ocp):
        raise UnsupportedError("export does not support multi-phase problems")
    if not isinstance(shift, bool):
        raise TypeError(f"shift must be True or False, not {shift!r}")
    return write_project(ocp, spec, folder, True, shift)


def write_project(
    ocp: Any,
    spec: Any,
    folder: str | os.PathLike[str],
    recover: bool,
    shift: bool,
    *,
    state: SolverState | None = None,
    start: list[float] | None = None,
) -> Path:
    """With a `state`, the closed loop goes on from its plan, at the state `start`."""
    check_ocp(ocp)
    target, private = Path(folder), copy.deepcopy(ocp)
    _check_folder(target)
    name, info = solver_name(ocp), build_info()
    about = {"name": name, "zoro": info["zoro"], "acados": info["acados"]}
    about["machine"] = platform.machine()
    private.model.name = STAND_IN  # two controllers of one model must not share its C functions
    if getattr(private, "name", None) is not None:
        private.name = STAND_IN
    with tempfile.TemporaryDirectory(prefix="zoro-") as scratch:
        redirect_output(private, Path(scratch, "embedded"))
        embed_with_state(private, spec, True, state)
        problem = consistent_copy(private)
        x0, sizes = _first_state(problem), problem.dims
        # Building it here shows any fault now, and not on the target.
        horizon = build_solver(private, Path(scratch, "built")).N
        (generated,) = Path(scratch).glob("built/*/c_generated_code")
        values = {"N": horizon, "nx": sizes.nx, "nu": sizes.nu, "np": sizes.np}
        values |= {"recover": int(recover), "shift": int(shift)}
        values["start"] = "ZORO_OK" if state else f"{name}_controller_initialize(controller, x)"
        values["x0"] = ", ".join(map(repr, start or x0))
        files = _project(generated, name, about | values)
    renew(target, files, _RECORD, about, editable=["closed_loop.c"])
    return target
