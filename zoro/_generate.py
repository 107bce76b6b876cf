"""Builds a stock acados solver quietly, in a folder of its own."""

import contextlib
import copy
import hashlib
import inspect
import io
import os
import shlex
import shutil
import tempfile
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from . import _compile, _ocp
from ._errors import BuildError
from ._library import ROOT
from ._template import replace_helper, template

# acados changes the working directory while it generates, and that is shared by all threads.
_generating = threading.Lock()
_rendered: dict[tuple[bytes, str, str], bytes] = {}


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    with _generating, contextlib.chdir("."), contextlib.redirect_stdout(io.StringIO()):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message=".*CasADi version")
            yield


@contextlib.contextmanager
def _rendering(folder: Path) -> Iterator[None]:
    """Remembers renders: they take most of a repeated build, and follow from the JSON alone."""
    utils, unique = template.utils, folder.name.encode()
    render, get_tera = utils.render_template, utils.get_tera

    def remember(
        in_file: str, out_file: str, where: str, json: str, *rest: Any, **more: Any
    ) -> None:
        data = Path(json).read_bytes().replace(unique, b"\0")
        key, output = (hashlib.sha256(data).digest(), in_file, out_file), Path(where, out_file)
        if key in _rendered:
            output.parent.mkdir(parents=True, exist_ok=True)
            output.write_bytes(_rendered[key].replace(b"\0", unique))
            return
        render(in_file, out_file, where, json, *rest, **more)
        _rendered[key] = output.read_bytes().replace(unique, b"\0")
        if len(_rendered) > 100:
            del _rendered[next(iter(_rendered))]

    replace_helper("render_template", remember)
    # Recent releases download another renderer when they doubt the one there. Not in a quiet build.
    utils.get_tera = lambda: shlex.quote(utils.get_tera_exec_path())
    try:
        yield
    finally:
        utils.get_tera = get_tera
        replace_helper("render_template", render)


def _call(function: Callable[..., Any], ocp: Any, **keywords: object) -> Any:
    """Pass only the keywords that this release of acados knows."""
    known = inspect.signature(function).parameters
    return function(ocp, **{name: value for name, value in keywords.items() if name in known})


def _make(code: Path) -> None:
    # make cannot cope with spaces in a path, so it sees acados through a link.
    (code / "acados_root").symlink_to(ROOT)
    jobs = f"-j{os.cpu_count() or 1}"
    command = ["make", jobs, "INCLUDE_PATH=acados_root/include", "LIB_PATH=acados_root/lib"]
    try:
        _compile.run([*command, "ocp_shared_lib"], code, "the acados solver")
    finally:
        (code / "acados_root").unlink()


def _build_in(folder: Path, ocp: Any) -> Any:
    code = folder / "code"
    if (embedded := _ocp.embedded_files(ocp)) is not None:
        for path in embedded:
            (code / path).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(_ocp.export_directory(ocp) / path, code / path)
    where = _ocp.redirect_output(ocp, code)
    try:
        with quietly(), _rendering(folder):
            _call(template.AcadosOcpSolver.generate, ocp, verbose=False, **where)
    except Exception as error:
        raise BuildError(f"acados could not generate the solver: {error}") from error

    library = code / f"libacados_ocp_solver_{_ocp.solver_name(ocp)}.so"
    files = sorted([code / "Makefile", *code.rglob("*.[ch]"), *code.rglob("*.cpp")])
    sources = (path.read_bytes().replace(os.fsencode(folder), b"") for path in files)
    _compile.make_cached(library, sources, lambda: _make(code))
    try:
        with quietly():
            return _call(
                template.AcadosOcpSolver,
                ocp,
                generate=False,
                build=False,
                verbose=False,
                check_reuse_possible=False,
                **where,
            )
    except OSError as error:
        raise BuildError(f"The solver was built but does not load: {error}") from error


def build_solver(ocp: Any, build_dir: str | os.PathLike[str] | None = None) -> Any:
    """Build a stock `AcadosOcpSolver`, quietly and outside the working directory.

    Args:
        ocp: An `AcadosOcp` or `AcadosMultiphaseOcp`. It is copied, and stays as it is.
        build_dir: Keep the generated code in a new folder in here. By default it goes to a
            temporary folder that lasts as long as the solver.

    Raises:
        BuildError: With acados's or the compiler's output.
    """
    _ocp.check_ocp(ocp)
    renderer = template.get_tera_exec_path()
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
        solver = _build_in(folder, copy.deepcopy(ocp))
        weakref.finalize(solver, cleanup.pop_all().close)
    return solver
