"""The patches that give an old `acados_template` today's interface, each with its reason."""

import functools
import inspect
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .._acados.ocp import export_directory, is_empty, is_multiphase, is_ocp
from .._acados.patches import adapt, intercept, problem_in, replace_helper, wrap
from .._acados.solver_object import as_built
from .._acados.translation import INFINITY, is_translated, translated
from .._native import build_info
from . import iterates, plots, reuse, simulation, solver_source
from .attributes import CodeGenOptions, missing_attribute
from .fields import CODE_GEN_OPTIONS, NEWER_NAMES, needs_newer
from .first_stage import is_modern
from .solver_calls import modern_class
from .translation import OldRelease


def modernized(module: Any, package: Path) -> OldRelease:
    """Patch `acados_template`, first as any release and then as an old one."""
    adapt(release := OldRelease(module), package)
    for group, kind in release.classes.items():
        kind.__getattr__ = functools.partialmethod(missing_attribute, group)
    _extend_solver(release)
    if build_info()["acados_bundled"]:  # it lists CasADi's versions of 2023, and zoro tests today's
        replace_helper("check_casadi_version", lambda: None)
    if not release.has("solver_options", "N_horizon"):
        _follow_changed_defaults(release)
    _add_problem_members(release)
    _translate_for_simulation(release)
    _let_cython_solvers_build(module.AcadosOcpSolver, "acados_ocp_nlp.json")
    _let_cython_solvers_build(module.AcadosSimSolver, "acados_sim.json")
    _add_names(release)
    return release


def _follow_changed_defaults(release: OldRelease) -> None:
    """Two defaults have changed, so note whether the user chose the value or acados did."""

    def track(kind: Any, name: str) -> None:
        stock = getattr(kind, name)

        @wrap(kind, "__init__")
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


def _extend_solver(release: OldRelease) -> None:
    """Complete the generated code, reuse it only if it serves, and add today's methods."""

    def name_files(call: dict[str, Any], ocp: Any) -> None:
        if is_modern(ocp):
            chosen = call.get("json_file") or getattr(ocp, "json_file", None)
            call["json_file"] = chosen or "acados_ocp_nlp.json"
        if vars(ocp).get("simulink_opts") is not None and not call.get("simulink_opts"):
            call["simulink_opts"] = ocp.simulink_opts

    @intercept(release.module.AcadosOcpSolver, "generate")
    def _(ocp: Any, call: dict[str, Any], proceed: Any) -> None:
        name_files(call, ocp)
        with translated(ocp, release):
            tracked = is_modern(ocp) and not is_multiphase(ocp)
            proceed()
            if not is_multiphase(ocp):
                solver_source.extend(ocp, release.has_first_stage)
            if tracked:
                reuse.note(ocp, release)
        _show_time_grid(ocp)

    @intercept(release.module.AcadosOcpSolver, "__init__")
    def _(ocp: Any, call: dict[str, Any], proceed: Any) -> None:
        solver, check_reuse = call["self"], call.get("check_reuse_possible", True)
        name_files(call, ocp)
        with translated(ocp, release):
            if is_modern(ocp) and not call.get("generate", True) and check_reuse:
                call["generate"] = not is_multiphase(ocp) and reuse.is_stale(ocp, release)
                call["build"] = call["generate"] or call.get("build", True)
            proceed()
            if not release.has("ocp", "make_consistent"):  # reused code leaves the OCP as it is
                as_built[solver] = release.consistent(ocp)
        _show_time_grid(ocp)
        if is_modern(ocp):
            solver.__class__ = modern_class(solver.__class__, release)
            if not release.has("solver", "generated"):
                solver.generated = call.get("generate", True)


def _let_cython_solvers_build(kind: Any, default_json: str) -> None:
    """Today `create_cython_solver` takes the problem. Before, it took the JSON of a built one."""

    @wrap(kind, "create_cython_solver")
    def _(original: Any, *arguments: Any, **keywords: Any) -> Any:
        if (problem := problem_in((*arguments, *keywords.values()))) is None:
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
        if is_empty(options.time_steps) and not is_empty(options.shooting_nodes):
            options.time_steps = np.diff(options.shooting_nodes)
            return
        if is_empty(options.time_steps):
            options.time_steps = np.full(options.N_horizon, options.tf / options.N_horizon)
        options.shooting_nodes = np.append(0.0, np.cumsum(options.time_steps))


def _supply(owner: Any, **members: Any) -> None:
    for name, member in members.items():
        if name not in dir(owner):
            setattr(owner, name, member)


def _add_problem_members(release: OldRelease) -> None:
    """Members of today's problems that scripts use, and that cost nothing to supply."""
    classes = release.classes

    def set_code_gen_options(problem: Any, given: Any) -> None:
        for name in CODE_GEN_OPTIONS:
            if (value := getattr(given, name)) != getattr(problem.code_gen_options, name):
                setattr(problem.code_gen_options, name, value)

    def make_consistent(ocp: Any, verbose: bool = True) -> None:
        with translated(ocp, release):
            ocp.dims = release.consistent(ocp).dims
        _show_time_grid(ocp)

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
        remove_x0_elimination=lambda ocp: ocp.constraints.remove_x0_elimination(),
    )
    from_ocp = functools.partial(simulation.sim_from_ocp, release)
    _supply(classes["sim"], from_ocp=classmethod(from_ocp))
    _supply(
        classes["model"],
        get_casadi_symbol=lambda model: type(model.x).sym,
        get_casadi_zeros=lambda model: type(model.x).zeros,
    )
    constraints, options = classes["constraints"], classes["solver_options"]
    _supply(constraints, has_x0=property(lambda c: c.idxbxe_0.size == c.lbx_0.size > 0))
    if not release.has_first_stage:  # where x0 can be set, but not read
        constraints.x0 = constraints.x0.getter(lambda c: c.lbx_0 if c.has_x0 else None)
    _supply(constraints, remove_x0_elimination=lambda c: setattr(c, "idxbxe_0", np.zeros(0)))
    if (tolerance := options.sim_method_newton_tol).fset is None:  # can be read, but not set
        options.sim_method_newton_tol = tolerance.setter(
            lambda part, value: setattr(part, "_AcadosOcpOptions__sim_method_newton_tol", value)
        )


def _translate_for_simulation(release: OldRelease) -> None:
    """Every way to an integrator leads through the translation too."""
    kind = release.module.AcadosSimSolver

    @intercept(kind, "generate")
    def _(sim: Any, call: dict[str, Any], proceed: Any) -> None:
        simulation.choose_stages(sim)
        call["acados_sim"] = simulation.under_its_name(sim)
        with translated(call["acados_sim"], release):
            proceed()
            reuse.note(call["acados_sim"], release)

    @intercept(kind, "__init__")
    def _(sim: Any, call: dict[str, Any], proceed: Any) -> None:
        call["acados_sim"] = simulation.under_its_name(sim)
        call["json_file"] = call.get("json_file") or vars(sim).get("json_file") or "acados_sim.json"
        if not (is_ocp(sim) or call.get("generate", True)) and call.get(
            "check_reuse_possible", True
        ):
            with translated(call["acados_sim"], release):
                if reuse.is_stale(call["acados_sim"], release):
                    call.update(generate=True, build=True)
        proceed()

    _supply(kind, sim=property(lambda solver: solver.acados_sim))
    if "xdot" not in inspect.signature(kind.simulate).parameters:
        kind.simulate = simulation.simulate


class _NewerNames:
    """Asked last when an import finds no such name, so that the error can say what to do."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        package, _, member = name.rpartition(".")
        if package in ("acados_template", "zoro.acados") and member in NEWER_NAMES:
            raise ImportError(str(needs_newer(name)))


def _add_names(release: OldRelease) -> None:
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
