"""Writes a folder that builds and runs on the target, without Python."""

import copy
import json
import os
import platform
import re
import shutil
import string
import tempfile
from pathlib import Path
from typing import Any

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
from .embedding import embed

_MANIFEST, _FORMAT = "zoro_export.json", 1
# acados's own programs, and its interfaces to other tools.
_NOT_NEEDED = re.compile(r"main_|acados_sim_solver_|.*sfunction|acados_mex")


def _check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"folder must be a folder, but {folder} is a file")
    if folder.exists() and any(folder.iterdir()) and not (folder / _MANIFEST).exists():
        raise ValueError(
            f"folder must be new, empty or an earlier export, but {folder} has other files"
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


def _copy_solver(generated: Path, target: Path) -> list[str]:
    """Returns the files to compile, relative to `target`."""
    sources = []
    for path in sorted(generated.rglob("*.[ch]")):
        relative = path.relative_to(generated)
        if not _NOT_NEEDED.match(path.name):
            (target / relative).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target / relative)
            if path.suffix == ".c" and relative.parts[0] != EMBEDDED_FOLDER:
                sources.append(str(relative))
    return sources


def _copy_acados(target: Path) -> list[str]:
    """Returns the libraries to link."""
    suffix = ".so.zoro" if build_info()["acados_bundled"] else ".so"
    shutil.copytree(ROOT / "include", target / "include", copy_function=shutil.copyfile)
    (target / "lib").mkdir()
    for library in (ROOT / "lib").glob(f"*{suffix}*"):
        shutil.copyfile(library, target / "lib" / library.name)
    (target / "licenses").mkdir()
    for notice in (
        *ROOT.glob("licenses/*"),
        *ROOT.glob("LICENSE*"),
        *ROOT.glob("external/*/LICENSE*"),
    ):
        owner = "" if notice.parent.name == "licenses" else f"{notice.parent.name}-"
        shutil.copyfile(notice, target / "licenses" / f"{owner}{notice.name}")
    return [f"lib{name}{suffix}" for name in ("acados", "hpipm", "blasfeo")]


def _cmake_text(text: str) -> str:
    return '"' + re.sub(r'([\\"$;])', r"\\\1", text) + '"'


def _write_project(target: Path, generated: Path, name: str, values: dict[str, object]) -> None:
    info, makefile = build_info(), (generated / "Makefile").read_text()
    sources = ["controller.c", *_copy_solver(generated, target / "src")]
    origin = {"zoro": info["zoro"], "acados": info["acados"], "machine": platform.machine()}
    values = {
        **values,
        **origin,
        "name": name,
        "NAME": name.upper(),
        "sources": "\n    ".join(_cmake_text(f"src/{source}") for source in sources),
        "libraries": " ".join(_copy_acados(target / "acados")),
        # These number the QP solvers in acados's headers.
        "definitions": " ".join(sorted(set(re.findall(r"-D(ACADOS_WITH_\w+)", makefile)))),
        "openmp": "-fopenmp" if "-fopenmp" in makefile else "",
    }
    (target / "include").mkdir()
    for header in ("zoro_status.h", "zoro_sample.h"):
        shutil.copyfile(SOURCES / "include" / header, target / "include" / header)
    places = {"controller.h": f"include/{name}_controller.h", "controller.c": "src/controller.c"}
    for template in (SOURCES / "embedded" / "export").glob("*.in"):
        text = string.Template(template.read_text()).substitute(values)
        (target / places.get(template.stem, template.stem)).write_text(text)
    (target / _MANIFEST).write_text(
        json.dumps({"format": _FORMAT, "name": name, **origin}, indent=2) + "\n"
    )


def export(ocp: Any, spec: Any, folder: str | os.PathLike[str], *, shift: bool = False) -> Path:
    """Write a CMake project with the solver, its automatic tube, and a closed loop in C.

    The folder can be moved, and builds with no Python and no variable. Its header,
    `include/<name>_controller.h`, runs whole samples with recovery, and gives the controls of
    `ZoroSolver(ocp, spec, on_failure="recover", shift=shift)`.

    Args:
        ocp: An `AcadosOcp` with `constraints.x0`. It stays as it is.
        spec: A `TubeSpec` or acados's `ZoroDescription`.
        folder: A new or empty one; or an earlier export, whose generated files are replaced,
            `closed_loop.c` and `CMakeLists.txt` among them.
        shift: Whether each sample first moves the plan one stage on.

    Returns:
        The folder.
    """
    if is_multiphase(ocp):
        raise UnsupportedError("export does not support multi-phase problems")
    check_ocp(ocp)
    if not isinstance(shift, bool):
        raise TypeError(f"shift must be True or False, not {shift!r}")
    target, private = Path(folder), copy.deepcopy(ocp)
    _check_folder(target)
    with tempfile.TemporaryDirectory(prefix="zoro-") as name:
        scratch = Path(name)
        redirect_output(private, scratch / "embedded")
        embed(private, spec, automatic=True)
        problem = consistent_copy(private)
        x0, sizes = _first_state(problem), problem.dims
        # Building it here shows any fault now, and not on the target.
        horizon = build_solver(private, scratch / "built").N
        (generated,) = scratch.glob("built/*/c_generated_code")
        values = {"N": horizon, "nx": sizes.nx, "nu": sizes.nu, "np": sizes.np, "shift": int(shift)}
        _write_project(
            scratch / "project",
            generated,
            solver_name(private),
            values | {"x0": ", ".join(map(repr, x0))},
        )
        for part in ("acados", "include", "src"):
            shutil.rmtree(target / part, ignore_errors=True)
        shutil.copytree(scratch / "project", target, dirs_exist_ok=True)
    return target
