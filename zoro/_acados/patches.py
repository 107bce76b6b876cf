"""The patches that every release of `acados_template` needs, each with its reason."""

import contextlib
import copy
import ctypes
import functools
import hashlib
import inspect
import os
import re
import shlex
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._errors import UnsupportedError
from .._native import ROOT, run_tool
from .._spec import arrays
from .algebraic import check_costs, mend_jacobians
from .attributes import watch_fields
from .ocp import is_a, is_empty, is_multiphase, is_ocp, models, redirect_output
from .quiet import quietly
from .release import Release
from .solver_object import ANNOUNCED, announce, as_built, as_given, tell_listener
from .translation import is_translated, translated

_REMEMBERED = 100
_rendered: dict[tuple[bytes, str, str], bytes] = {}


def replace_helper(name: str, function: Any) -> None:
    """Each of acados's modules holds its own reference to a helper."""
    for module_name, module in list(sys.modules.items()):
        if module_name.split(".")[0] == "acados_template" and name in vars(module):
            setattr(module, name, function)


def wrap(kind: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """Replace a method by a function that gets the original first, bound if it needs no object."""

    def install(wrapper: Callable[..., Any]) -> None:
        original = getattr(kind, name)

        @functools.wraps(original)
        def method(*arguments: Any, **keywords: Any) -> Any:
            return wrapper(original, *arguments, **keywords)

        is_static = isinstance(inspect.getattr_static(kind, name), classmethod | staticmethod)
        setattr(kind, name, staticmethod(method) if is_static else method)

    return install


def problem_in(values: Iterable[Any]) -> Any:
    """With code that exists, earlier releases take a blank problem or none. That gives None."""
    problems = (value for value in values if is_ocp(value) or is_a(value, "AcadosSim"))
    return next((problem for problem in problems if not is_empty(models(problem)[0].x)), None)


def intercept(kind: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """Send a method's calls with a problem to `handler(problem, call, proceed)`.

    `call` holds the arguments by name, and `proceed()` runs the method on what is then in there.
    """
    signature = inspect.signature(getattr(kind, name))
    newer = {"verbose", "save_p_global", "check_reuse_possible", "tol_code_reuse"}
    newer -= signature.parameters.keys()

    def run(handler: Any, original: Any, /, *arguments: Any, **keywords: Any) -> Any:
        for key in ("ocp", "sim"):
            if key in keywords and f"acados_{key}" in signature.parameters:
                keywords[f"acados_{key}"] = keywords.pop(key)
        call = dict(**signature.bind_partial(*arguments).arguments, **keywords)
        if "self" in call:
            call["self"].solver_created = False  # which its destructor reads

        def proceed() -> Any:
            return original(**{key: call[key] for key in call.keys() - newer})

        problem = problem_in(call.values())
        return proceed() if problem is None else handler(problem, call, proceed)

    return lambda handler: wrap(kind, name)(functools.partial(run, handler))


def adapt(release: Release, package: Path) -> Release:
    """Apply the patches that stay for good."""
    for group in release.classes:
        watch_fields(release, group, package.resolve())
    _translate_for_solver(release)
    _integrate_the_given_ocp(release.module)
    _explain_gnsf(release.module.acados_ocp_solver.detect_gnsf_structure)
    mend_jacobians(release.module.casadi_function_generation)
    _announce_calls(release)
    _note_options(release.module.AcadosOcpSolver)
    _check_new_grids(release.module.AcadosOcpSolver)
    _load_the_library_that_was_built()
    _end_quietly(release.module)
    return release


def _template_alone(templates: Path, name: str) -> str | None:
    """A pattern for one template that needs no other. Parsing them all takes ten times as long."""
    path = templates / name
    if not path.is_file() or re.search(rb"{%-?\s*(include|import|extends)", path.read_bytes()):
        return None
    return str(templates / "**" / path.name)


def find_files(utils: Any, package: Path) -> None:
    # Exporting ACADOS_SOURCE_DIR instead would leak into a later `pip install`.
    replace_helper("get_acados_path", lambda: str(ROOT))
    replace_helper("get_python_interface_path", lambda: str(package))

    # acados pastes the renderer's path into a shell command, and the JSON's between single quotes.
    render, get_tera = utils.render_template, utils.get_tera

    @functools.wraps(render)
    def render_quoted(
        in_file: str, out_file: str, folder: str, json: str, template_glob: str | None = None
    ) -> None:
        glob = template_glob or _template_alone(package / "c_templates_tera", in_file)
        quoted = str(json).replace("'", "'\\''")
        render(in_file, out_file, folder, quoted, **({"template_glob": glob} if glob else {}))

    replace_helper("render_template", render_quoted)
    utils.get_tera = lambda *arguments, **keywords: shlex.quote(get_tera(*arguments, **keywords))


def _announce_calls(release: Release) -> None:
    """A tube has no other way to learn that these were called."""
    for name in release.fields["solver"].intersection(ANNOUNCED):
        wrap(release.module.AcadosOcpSolver, name)(functools.partial(announce, name))
    batch = getattr(release.module, "AcadosOcpBatchSolver", None)
    if hasattr(batch, "_create_missing_solvers"):

        @wrap(batch, "_create_missing_solvers")
        def _(original: Any, solver: Any, n_batch: int) -> None:
            try:
                announce("growth", original, solver, n_batch)
            finally:  # acados has counted the new ones already, and would solve those refused too
                solver._AcadosOcpBatchSolver__n_batch_current = min(
                    n_batch, len(solver.ocp_solvers)
                )


def _note_options(kind: Any) -> None:
    """acados can set its options, but not tell them."""
    reset = inspect.signature(kind.reset)

    @wrap(kind, "options_set")
    def _(original: Any, solver: Any, field_: str, value_: Any) -> None:
        tell_listener(solver, "options_set", (field_, value_))
        original(solver, field_, value_)
        noted = vars(solver).setdefault("zoro_options", {})
        noted.pop(field_, None)  # some options have two names, so the order counts
        noted[field_] = value_

    @wrap(kind, "reset")
    def _(original: Any, solver: Any, *arguments: Any, **keywords: Any) -> None:
        original(solver, *arguments, **keywords)
        if reset.bind(solver, *arguments, **keywords).arguments.get("reset_solver_options"):
            vars(solver).pop("zoro_options", None)


def _check_new_grids(kind: Any) -> None:
    @wrap(kind, "set_new_time_steps")
    def _(original: Any, solver: Any, new_time_steps: Any) -> None:
        # acados reads any array as doubles in a row, and keeps it to compare the next one with.
        steps = arrays.vector("new_time_steps", new_time_steps).copy()
        if not steps.size or steps.min() <= 0:
            raise ValueError(f"new_time_steps must be positive lengths of time, not {steps}")
        original(solver, steps)

    @wrap(kind, "update_qp_solver_cond_N")
    def _(original: Any, solver: Any, qp_solver_cond_N: Any) -> None:
        # acados would end the process.
        blocks = arrays.count("qp_solver_cond_N", qp_solver_cond_N, 1)
        options = as_built[solver].solver_options if solver in as_built else None
        if options and "FULL" in options.qp_solver and blocks != options.qp_solver_cond_N:
            raise UnsupportedError(
                f"qp_solver_cond_N has no meaning for {options.qp_solver}. "
                "Build the solver with the qp_solver PARTIAL_CONDENSING_HPIPM."
            )
        original(solver, blocks)


def _translate_for_solver(release: Release) -> None:
    """Every way to a solver leads through the translation, and leaves a record of the problem."""

    def translate(ocp: Any, call: dict[str, Any], proceed: Any) -> None:
        if "self" in call and not is_translated(ocp):
            as_given[call["self"]] = copy.deepcopy(ocp)
        with translated(ocp, release):
            check_costs(ocp)
            proceed()
            if "self" in call:
                as_built[call["self"]] = copy.deepcopy(ocp)

    for name in ("generate", "__init__"):
        intercept(release.module.AcadosOcpSolver, name)(translate)


def _integrate_the_given_ocp(module: Any) -> None:
    """Given an OCP, `AcadosSimSolver` would load whichever code of that name lies in its folder."""

    @intercept(module.AcadosSimSolver, "__init__")
    def _(ocp: Any, call: dict[str, Any], proceed: Any) -> None:
        if not is_ocp(ocp):
            return proceed()
        if is_multiphase(ocp) or ocp.solver_options.integrator_type == "DISCRETE":
            raise UnsupportedError(
                "AcadosSimSolver needs one continuous model. Give it an AcadosSim, or evaluate "
                "a DISCRETE model's disc_dyn_expr with casadi.Function."
            )
        private = copy.deepcopy(ocp)
        if private.solver_options.integrator_type == "LIFTED_IRK":
            private.solver_options.integrator_type = "IRK"
        folder = Path(tempfile.mkdtemp(prefix="zoro-"))
        weakref.finalize(call["self"], shutil.rmtree, folder, ignore_errors=True)
        with quietly(folder):
            redirect_output(sim := module.AcadosSim.from_ocp(private), folder)
            call.pop("json_file", None)  # which is the OCP's
            call.update({key: sim for key in call if call[key] is ocp}, generate=True, build=True)
            proceed()


def _explain_gnsf(detect: Any) -> None:
    """Its search for structure takes 1 x 1 arrays for numbers, which recent NumPy refuses."""

    def explained(*arguments: Any, **keywords: Any) -> Any:
        try:
            return detect(*arguments, **keywords)
        except ValueError as error:
            if "array element with a sequence" not in str(error):
                raise
            raise UnsupportedError(
                f"acados cannot set up the integrator_type 'GNSF' with NumPy {np.__version__}. "
                "Use 'IRK', which has the same scheme."
            ) from error

    replace_helper("detect_gnsf_structure", explained)


def _load_the_library_that_was_built() -> None:
    """The loader keeps a library by its path, so a rebuilt solver would run the former problem."""
    first_seen: dict[str, bytes] = {}

    def load(path: Any, *arguments: Any, **keywords: Any) -> ctypes.CDLL:
        if re.search(r"libacados_(ocp|sim)_solver[^/]*$", str(path)) and Path(path).exists():
            digest = hashlib.sha256(Path(path).read_bytes()).digest()
            if first_seen.setdefault(str(path), digest) != digest:
                with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
                    return ctypes.CDLL(shutil.copy(path, folder), *arguments, **keywords)
        return ctypes.CDLL(path, *arguments, **keywords)

    replace_helper("CDLL", load)
    replace_helper("DllLoader", load)


def _end_quietly(module: Any) -> None:
    """A solver can outlive acados's module at exit. Its destructor could then only print errors."""

    def free(original: Any, solver: Any) -> None:
        if original.__globals__.get("__name__"):
            original(solver)

    for kind in (module.AcadosOcpSolver, module.AcadosSimSolver):
        wrap(kind, "__del__")(free)


def _system(command: str) -> int:
    """Unlike os.system, this reports the renderer's output and does not swallow Ctrl-C."""
    run_tool(shlex.split(command), Path(), "the solver's source")
    return 0


@contextlib.contextmanager
def rendering(utils: Any, folder: Path) -> Iterator[None]:
    """For generating into `folder`, whose name is unique. Hold the generation lock."""
    unique = folder.name.encode()
    render, get_tera = utils.render_template, utils.get_tera

    def remember(source: str, target: str, where: str, json: str, *rest: Any, **more: Any) -> None:
        # Rendering takes most of a repeated build, and follows from the JSON alone.
        data = Path(json).read_bytes().replace(unique, b"\0")
        key, output = (hashlib.sha256(data).digest(), source, target), Path(where, target)
        if key in _rendered:
            output.parent.mkdir(parents=True, exist_ok=True)
            output.write_bytes(_rendered[key].replace(b"\0", unique))
            return
        render(source, target, where, json, *rest, **more)
        _rendered[key] = output.read_bytes().replace(unique, b"\0")
        if len(_rendered) > _REMEMBERED:
            del _rendered[next(iter(_rendered))]

    replace_helper("render_template", remember)
    utils.os = SimpleNamespace(**vars(os) | {"system": _system})
    # Recent releases download another renderer when they doubt the one that is there.
    utils.get_tera = lambda: shlex.quote(utils.get_tera_exec_path())
    try:
        yield
    finally:
        utils.os, utils.get_tera = os, get_tera
        replace_helper("render_template", render)
