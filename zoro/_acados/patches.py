"""Every patch to `acados_template`, each with its reason."""

import contextlib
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
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._native import ROOT, build_info, run_tool
from . import iterates, plots, record, simulation, solver_source
from .attributes import (
    CodeGenOptions,
    as_array,
    known_fields,
    missing_attribute,
    pass_over,
    warn_unknown,
)
from .fields import CODE_GEN_OPTIONS, INFINITY, NEWER_NAMES, NEWER_VALUES, needs_newer
from .ocp import export_directory, is_a, is_empty, is_modern, is_multiphase, is_ocp, models
from .release import Release
from .solver_calls import modern_class
from .solver_object import ANNOUNCED, announce, announce_growth
from .translation import is_translated, translated

_REMEMBERED = 100
_rendered: dict[tuple[bytes, str, str], bytes] = {}


def replace_helper(name: str, function: Any) -> None:
    """Each of acados's modules holds its own reference to a helper."""
    for module_name, module in list(sys.modules.items()):
        if module_name.split(".")[0] == "acados_template" and name in vars(module):
            setattr(module, name, function)


def adapt(module: Any, package: Path) -> Release:
    """Apply the patches that stay for good. Returns what the release had without them."""
    _find_files(module.utils, package)
    release = Release(module)
    for group in release.classes:
        _watch_fields(release, group, package)
    _translate_for_solver(release)
    _announce_calls(release)
    if build_info()["acados_bundled"]:  # it lists CasADi's versions of 2023, and zoro tests today's
        replace_helper("check_casadi_version", lambda: None)
    _load_the_library_that_was_built()
    if not release.has("solver_options", "N_horizon"):
        _follow_changed_defaults(release)
    if not release.is_current:
        _add_problem_members(release)
        _translate_for_simulation(release)
        _let_cython_solvers_build(module.AcadosOcpSolver, "acados_ocp_nlp.json")
        _let_cython_solvers_build(module.AcadosSimSolver, "acados_sim.json")
        _add_names(release)
        _explain_gnsf(module.acados_ocp_solver.detect_gnsf_structure)
    return release


def _find_files(utils: Any, package: Path) -> None:
    # Exporting ACADOS_SOURCE_DIR instead would leak into a later `pip install`.
    replace_helper("get_acados_path", lambda: str(ROOT))
    replace_helper("get_python_interface_path", lambda: str(package))

    # acados pastes the renderer's path into a shell command, and the JSON's between single quotes.
    render, get_tera = utils.render_template, utils.get_tera

    @functools.wraps(render)
    def render_quoted(
        in_file: str, out_file: str, folder: str, json: str, *rest: Any, **more: Any
    ) -> None:
        render(in_file, out_file, folder, str(json).replace("'", "'\\''"), *rest, **more)

    replace_helper("render_template", render_quoted)
    utils.get_tera = lambda *arguments, **keywords: shlex.quote(get_tera(*arguments, **keywords))


def _watch_fields(release: Release, group: str, package: Path) -> None:
    """acados takes any attribute without a word, and earlier releases take fewer values."""
    kind, known = release.classes[group], known_fields(release, group)

    def set_field(part: Any, name: str, value: Any) -> None:
        if name not in known and not name.startswith("_"):
            caller = Path(sys._getframe(1).f_code.co_filename)
            if caller.resolve().is_relative_to(package.resolve()):
                pass_over(group, name)
            else:
                warn_unknown(release, group, name)
        elif not release.is_current and group != "model":
            value = as_array(name, value)
            if name in ("Jsh_0", "Jsphi_0") and not release.has_first_stage:
                name, value = f"idx{name[1:]}", release.module.utils.J_to_idx_slack(value)
        try:
            object.__setattr__(part, name, value)
        except Exception:
            if isinstance(value, str | int) and value in NEWER_VALUES.get(name, ()):
                raise needs_newer(f"{group}.{name} = {value!r}") from None
            raise
        if name == "N_horizon" and value is not None and "default_nlp_solver_type" in vars(part):
            part.nlp_solver_type = "SQP"

    kind.__setattr__ = set_field  # type: ignore[assignment]
    if not release.is_current:
        kind.__getattr__ = lambda part, name: missing_attribute(group, part, name)


def _follow_changed_defaults(release: Release) -> None:
    """Two defaults have changed, so note whether the user chose the value or acados did."""

    def track(kind: Any, name: str) -> None:
        stock = getattr(kind, name)

        @_wrap(kind, "__init__")
        def _(original: Any, options: Any) -> None:
            original(options)
            vars(options)[f"default_{name}"] = True

        def choose(options: Any, value: Any) -> None:
            stock.fset(options, value)
            vars(options).pop(f"default_{name}", None)

        setattr(kind, name, stock.setter(choose))

    track(release.classes["solver_options"], "nlp_solver_type")
    if release.classes["sim.solver_options"]().num_stages == 1:
        track(release.classes["sim.solver_options"], "num_stages")


def _announce_calls(release: Release) -> None:
    """A tube has no other way to learn that these were called."""
    for name in release.fields["solver"].intersection(ANNOUNCED):
        _wrap(release.module.AcadosOcpSolver, name)(functools.partial(announce, name))
    batch = getattr(release.module, "AcadosOcpBatchSolver", None)
    if hasattr(batch, "_create_missing_solvers"):
        _wrap(batch, "_create_missing_solvers")(announce_growth)


def _wrap(kind: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """Replace a method by a function that gets the original first, bound if it needs no object."""

    def install(wrapper: Callable[..., Any]) -> None:
        original = getattr(kind, name)

        @functools.wraps(original)
        def method(*arguments: Any, **keywords: Any) -> Any:
            return wrapper(original, *arguments, **keywords)

        is_static = isinstance(inspect.getattr_static(kind, name), classmethod | staticmethod)
        setattr(kind, name, staticmethod(method) if is_static else method)

    return install


def _arguments(function: Any, *arguments: Any, **keywords: Any) -> dict[str, Any]:
    """A call's arguments by the names that this release gives them. Today's name may differ."""
    signature = inspect.signature(function)
    for name in ("ocp", "sim"):
        if name in keywords and f"acados_{name}" in signature.parameters:
            keywords[f"acados_{name}"] = keywords.pop(name)
    newer = {"verbose", "save_p_global", "check_reuse_possible", "tol_code_reuse"}
    for name in newer - signature.parameters.keys():
        keywords.pop(name, None)
    return dict(signature.bind_partial(*arguments, **keywords).arguments)


def _problem_in(call: dict[str, Any]) -> Any:
    return next(
        (value for value in call.values() if is_ocp(value) or is_a(value, "AcadosSim")), None
    )


def _translate_for_solver(release: Release) -> None:
    """Every way to a solver leads through the translation, and leaves a record of the problem."""
    kind = release.module.AcadosOcpSolver

    def needs_help(ocp: Any) -> bool:
        return not release.is_current and is_modern(ocp)

    def name_files(call: dict[str, Any], ocp: Any) -> None:
        if needs_help(ocp):
            chosen = call.get("json_file") or getattr(ocp, "json_file", None)
            call["json_file"] = chosen or "acados_ocp_nlp.json"
        if vars(ocp).get("simulink_opts") is not None and not call.get("simulink_opts"):
            call["simulink_opts"] = ocp.simulink_opts

    @_wrap(kind, "generate")
    def _(original: Any, *arguments: Any, **keywords: Any) -> Any:
        call = _arguments(original, *arguments, **keywords)
        if (ocp := _problem_in(call)) is None:
            return original(**call)
        name_files(call, ocp)
        with translated(ocp, release):
            tracked = needs_help(ocp) and not is_multiphase(ocp)
            result = original(**call)
            if not release.has_first_stage:
                solver_source.extend(ocp)
            if tracked:
                record.fingerprint_file(ocp).write_text(record.fingerprint(ocp, release))
        _show_time_grid(ocp)
        return result

    @_wrap(kind, "__init__")
    def _(original: Any, solver: Any, *arguments: Any, **keywords: Any) -> None:
        solver.solver_created = False  # which its destructor reads
        check_reuse = keywords.get("check_reuse_possible", True)
        call = _arguments(original, solver, *arguments, **keywords)
        # With code that exists, earlier releases take a blank OCP or none.
        if (ocp := _problem_in(call)) is None or is_empty(models(ocp)[0].x):
            original(**call)
            return
        name_files(call, ocp)
        with translated(ocp, release):
            if needs_help(ocp) and not call.get("generate", True) and check_reuse:
                call["generate"] = not is_multiphase(ocp) and record.is_stale(ocp, release)
                call["build"] = call["generate"] or call.get("build", True)
            original(**call)
            record.remember(solver, ocp, release)
        _show_time_grid(ocp)
        if needs_help(ocp):
            solver.__class__ = modern_class(solver.__class__, release)
            if not release.has("solver", "generated"):
                solver.generated = call.get("generate", True)


def _let_cython_solvers_build(kind: Any, default_json: str) -> None:
    """Today `create_cython_solver` takes the problem. Before, it took the JSON of a built one."""

    @_wrap(kind, "create_cython_solver")
    def _(original: Any, *arguments: Any, **keywords: Any) -> Any:
        if (problem := _problem_in({"first": next(iter(arguments), None), **keywords})) is None:
            return original(*arguments, **keywords)
        json_file = getattr(problem, "json_file", None) or default_json
        kind.generate(problem, json_file=json_file)
        verbose = keywords.get("verbose", True)
        kind.build(str(export_directory(problem)), with_cython=True, verbose=verbose)
        return original(json_file)


def _show_time_grid(ocp: Any) -> None:
    """Scripts read both forms of the grid after a build, and the translation takes them back."""
    options = ocp.solver_options
    if "N_horizon" in vars(options) and options.N_horizon and not is_translated(ocp):
        if is_empty(options.time_steps):
            options.time_steps = np.full(options.N_horizon, options.tf / options.N_horizon)
        options.shooting_nodes = np.append(0.0, np.cumsum(options.time_steps))


def _load_the_library_that_was_built() -> None:
    """The loader keeps a library by its path, so a rebuilt solver would run the former problem."""
    first_seen: dict[str, bytes] = {}

    def load(path: Any, *arguments: Any, **keywords: Any) -> ctypes.CDLL:
        if (
            path
            and re.match(r"libacados_(ocp|sim)_solver", Path(path).name)
            and Path(path).exists()
        ):
            digest = hashlib.sha256(Path(path).read_bytes()).digest()
            if first_seen.setdefault(str(path), digest) != digest:
                with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
                    return ctypes.CDLL(shutil.copy(path, folder), *arguments, **keywords)
        return ctypes.CDLL(path, *arguments, **keywords)

    replace_helper("CDLL", load)
    replace_helper("DllLoader", load)


def _supply(owner: Any, **members: Any) -> None:
    for name, member in members.items():
        if name not in dir(owner):
            setattr(owner, name, member)


def _add_problem_members(release: Release) -> None:
    """Members of today's problems that scripts use, and that cost nothing to supply."""
    classes = release.classes

    def set_code_gen_options(problem: Any, given: Any) -> None:
        for name in CODE_GEN_OPTIONS:
            if (value := getattr(given, name)) != getattr(problem.code_gen_options, name):
                setattr(problem.code_gen_options, name, value)

    def make_consistent(ocp: Any, verbose: bool = True) -> None:
        with translated(ocp, release):
            ocp.dims = record.consistent(ocp, release).dims
        _show_time_grid(ocp)

    def remove_x0_elimination(constraints: Any) -> None:
        constraints.idxbxe_0 = np.zeros(0)

    def from_json(json_file: str) -> None:
        raise needs_newer("AcadosOcp.from_json")

    if "code_gen_options" not in classes:
        view = property(lambda problem: CodeGenOptions(release, problem), set_code_gen_options)
        for group in ("ocp", "sim"):
            _supply(classes[group], code_gen_options=view, code_gen_opts=view)
    _supply(
        classes["ocp"],
        from_json=staticmethod(from_json),
        make_consistent=make_consistent,
        remove_x0_elimination=lambda ocp: remove_x0_elimination(ocp.constraints),
    )
    _supply(
        classes["sim"], from_ocp=classmethod(functools.partial(simulation.sim_from_ocp, release))
    )
    _supply(
        classes["model"],
        get_casadi_symbol=lambda model: type(model.x).sym,
        get_casadi_zeros=lambda model: type(model.x).zeros,
    )
    constraints, options = classes["constraints"], classes["solver_options"]
    _supply(constraints, has_x0=property(lambda c: c.idxbxe_0.size == c.lbx_0.size > 0))
    if not release.has_first_stage:  # where x0 can be set, but not read
        constraints.x0 = constraints.x0.getter(lambda c: c.lbx_0 if c.has_x0 else None)
    _supply(constraints, remove_x0_elimination=remove_x0_elimination)
    if (tolerance := options.sim_method_newton_tol).fset is None:  # can be read, but not set
        options.sim_method_newton_tol = tolerance.setter(
            lambda part, value: setattr(part, "_AcadosOcpOptions__sim_method_newton_tol", value)
        )


def _translate_for_simulation(release: Release) -> None:
    """Every way to an integrator leads through the translation too."""
    kind = release.module.AcadosSimSolver

    @_wrap(kind, "generate")
    def _(original: Any, *arguments: Any, **keywords: Any) -> Any:
        call = _arguments(original, *arguments, **keywords)
        simulation.choose_stages(call["acados_sim"])
        call["acados_sim"] = simulation.under_its_name(call["acados_sim"])
        with translated(call["acados_sim"], release):
            return original(**call)

    @_wrap(kind, "__init__")
    def _(original: Any, solver: Any, *arguments: Any, **keywords: Any) -> None:
        solver.solver_created = False
        call = _arguments(original, solver, *arguments, **keywords)
        if (problem := _problem_in(call)) is not None:
            call["acados_sim"] = simulation.under_its_name(problem)
            chosen = call.get("json_file") or vars(problem).get("json_file")
            call["json_file"] = chosen or "acados_sim.json"
        original(**call)

    _supply(kind, sim=property(lambda solver: solver.acados_sim))
    if "xdot" not in inspect.signature(kind.simulate).parameters:
        kind.simulate = simulation.simulate


def _explain_gnsf(detect: Any) -> None:
    """Its search for structure takes 1 x 1 arrays for numbers, which recent NumPy refuses."""

    def explained(*arguments: Any, **keywords: Any) -> Any:
        try:
            return detect(*arguments, **keywords)
        except ValueError as error:
            if "array element with a sequence" not in str(error):
                raise
            raise needs_newer(f"integrator_type 'GNSF' with NumPy {np.__version__}") from error

    replace_helper("detect_gnsf_structure", explained)


class _NewerNames:
    """Asked last when an import finds no such name, so that the error can say what to do."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        package, _, member = name.rpartition(".")
        if package in ("acados_template", "zoro.acados") and member in NEWER_NAMES:
            raise ImportError(str(needs_newer(name)))


def _add_names(release: Release) -> None:
    """The small names that today's scripts import."""
    module = release.module
    _supply(module.utils, ACADOS_INFTY=INFINITY)
    _supply(
        module,
        ACADOS_INFTY=INFINITY,
        AcadosOcpFlattenedIterate=iterates.AcadosOcpFlattenedIterate,
        AcadosOcpIterate=iterates.AcadosOcpIterate,
        AcadosSimOptions=release.classes["sim.solver_options"],
        is_empty=is_empty,
        latexify_plot=plots.latexify_plot,
        plot_trajectories=plots.plot_trajectories,
    )
    sys.meta_path.append(_NewerNames)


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
