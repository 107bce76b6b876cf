"""Builds a stock acados solver quietly, in a folder of its own."""

import contextlib
import copy
import inspect
import os
import shutil
import tempfile
import warnings
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import BuildError, UnsupportedError
from .._native import ROOT, make_cached, run_tool
from .ocp import (
    check_ocp,
    embedded_files,
    export_directory,
    is_multiphase,
    models,
    redirect_output,
    solver_name,
    suits_casadi,
)
from .patches import rendering
from .quiet import quietly
from .solver_object import as_given
from .template import acados_template, installed_release
from .translation import translated

if TYPE_CHECKING:
    from acados_template import AcadosMultiphaseOcp, AcadosOcp, AcadosOcpSolver


def _make(code: Path) -> None:
    # make cannot cope with spaces in a path, so it sees acados through a link.
    (code / "acados_root").symlink_to(ROOT)
    jobs = f"-j{os.cpu_count() or 1}"
    command = ["make", jobs, "INCLUDE_PATH=acados_root/include", "LIB_PATH=acados_root/lib"]
    try:
        run_tool([*command, "ocp_shared_lib"], code, "the acados solver")
    finally:
        (code / "acados_root").unlink()


def _rename_for_casadi(ocp: Any) -> None:
    """A model's name starts those of its functions, and so does the OCP's on an old acados."""
    for part in [*models(ocp), *([] if installed_release().is_current else [ocp])]:
        if (name := getattr(part, "name", None)) and not suits_casadi(name):
            part.name = f"model{name.encode().hex()}"


def _build_in(folder: Path, ocp: Any) -> Any:
    template = acados_template()
    code, working = folder / "c_generated_code", Path()
    if is_multiphase(ocp):
        # Some releases write a phase's files to the working directory, whatever they are told.
        # They also look there for dynamics that are given as C.
        working = folder
        for model in models(ocp):
            if model.dyn_ext_fun_type == "generic":
                shutil.copy(model.dyn_generic_source, folder)
    if (embedded := embedded_files(ocp)) is not None:
        for path in embedded:
            (code / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(export_directory(ocp) / path, code / path)
    redirect_output(ocp, code)
    # Until 0.6.0, the JSON's place is an argument.
    by_argument = "json_file" in inspect.signature(template.AcadosOcpSolver.generate).parameters
    where = {"json_file": str(code / "ocp.json")} if by_argument else {}
    try:
        with quietly(working), rendering(template.utils, folder):
            template.AcadosOcpSolver.generate(ocp, verbose=False, **where)
    except UnsupportedError:
        raise
    except Exception as error:
        raise BuildError(f"acados could not generate the solver: {error}") from error

    library = code / f"libacados_ocp_solver_{solver_name(ocp)}.so"
    files = sorted([code / "Makefile", *code.rglob("*.[ch]"), *code.rglob("*.cpp")])
    sources = (path.read_bytes().replace(os.fsencode(folder), b"") for path in files)
    make_cached(library, sources, lambda: _make(code))
    try:
        with quietly():
            # acados checks the OCP again, and finds the options that its first check copied.
            warnings.filterwarnings("ignore", message="Option .* is provided both")
            return template.AcadosOcpSolver(
                ocp,
                generate=False,
                build=False,
                verbose=False,
                check_reuse_possible=False,
                **where,
            )
    except OSError as error:
        raise BuildError(f"The solver was built but does not load: {error}") from error


def build_solver(
    ocp: "AcadosOcp | AcadosMultiphaseOcp", build_dir: str | os.PathLike[str] | None = None
) -> "AcadosOcpSolver":
    """Build a stock `AcadosOcpSolver`, quietly and outside the working directory.

    Args:
        ocp: An `AcadosOcp` or `AcadosMultiphaseOcp`. It is copied, and stays as it is. If it
            sets `solver_options.N_horizon`, it has the meaning and the defaults of acados 0.6.0,
            on any acados.
        build_dir: Keep the generated code in a new folder in here. By default it goes to a
            temporary folder that lasts as long as the solver.

    Raises:
        UnsupportedError: If the problem uses a field or a QP solver that this acados lacks.
        BuildError: With acados's or the compiler's output.

    Example:
        ```python
        acados_solver = zoro.build_solver(ocp)
        control = acados_solver.solve_for_x0(state)
        ```
    """
    check_ocp(ocp)
    renderer = acados_template().get_tera_exec_path()
    if not os.access(renderer, os.X_OK):
        raise BuildError(f"acados's template renderer is missing: install it as {renderer}")
    parent = os.path.abspath(tempfile.gettempdir() if build_dir is None else build_dir)
    if "\n" in parent or "\r" in parent:  # the path is written into a Makefile
        raise ValueError(f"build_dir must not hold a line break: {parent!r}")
    try:
        os.makedirs(parent, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="zoro-", dir=parent))
    except OSError as error:
        raise BuildError(f"Cannot make a build folder in {parent}: {error}") from error

    with contextlib.ExitStack() as cleanup:
        if build_dir is None:
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
        _rename_for_casadi(private := copy.deepcopy(ocp))
        with translated(private, installed_release()):
            solver = _build_in(folder, private)
        as_given[solver] = copy.deepcopy(ocp)
        weakref.finalize(solver, cleanup.pop_all().close)
    return solver
