"""acados's Cython solver, built by the rules of acados's own Makefile."""

import functools
import importlib.util
import os
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import zoro

MODULE = "acados_ocp_solver_pyx"


def _make(code: Path) -> None:
    # make cannot cope with spaces in a path, so it sees acados through a link.
    (code / "acados_root").symlink_to(str(zoro.build_info()["acados_dir"]))
    places = ["INCLUDE_PATH=acados_root/include", "LIB_PATH=acados_root/lib"]
    path = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
    done = subprocess.run(
        ["make", *places, "--old-file=ocp_shared_lib", "ocp_cython"],
        cwd=code, env=os.environ | {"PATH": path}, capture_output=True, text=True,
        errors="replace", check=False,
    )  # fmt: skip
    if done.returncode:
        lines = done.stderr.splitlines() or ["make failed"]
        cause = next((line for line in lines if "error" in line.lower()), lines[0])
        raise zoro.BuildError(f"it does not build: {cause}")


def cython_solvers(ocp: Any, N: int) -> Callable[[], Any]:
    """A maker of what `AcadosOcpSolver.create_cython_solver` returns.

    That method would write into the working directory, ignore a failing make on acados 0.2.2, and
    compile the model again. This wraps the library that the ctypes solvers run.

    Raises:
        zoro.ZoroError: With the reason, if there can be no such solver here.
    """
    if importlib.util.find_spec("Cython") is None:
        raise zoro.UnsupportedError("needs `pip install Cython`")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise zoro.UnsupportedError("needs Python's C headers")
    with tempfile.TemporaryDirectory() as folder:
        zoro.build_solver(ocp, folder)
        (library,) = Path(folder).rglob("libacados_ocp_solver_*.so")
        _make(library.parent)
        spec = importlib.util.spec_from_file_location(MODULE, library.with_name(f"{MODULE}.so"))
        assert spec and spec.loader
        try:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        except ImportError as error:
            raise zoro.BuildError(f"it does not load: {error}") from error
    name = library.stem.removeprefix("libacados_ocp_solver_")
    return functools.partial(
        module.AcadosOcpSolverCython, name, ocp.solver_options.nlp_solver_type, N
    )
