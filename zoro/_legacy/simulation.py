"""Today's dialect for `AcadosSim` and its solver, on an earlier release."""

import copy
import warnings
from typing import Any

import casadi as ca
import numpy as np

from .._acados.ocp import is_empty
from .._acados.release import Release, parts
from .._acados.translation import translated
from .fields import with_verdict


def sim_from_ocp(release: Release, kind: type, ocp: Any) -> Any:
    """An `AcadosSim` with the model and the integrator of the OCP's first stage."""
    private = copy.deepcopy(ocp)
    with translated(private, release):
        options = release.consistent(private).solver_options
    sim = kind()
    sim.model, sim.parameter_values = private.model, private.parameter_values
    if not is_empty(getattr(sim.model, "p_global", None)):
        sim.model.p, sim.model.p_global = ca.vertcat(sim.model.p, sim.model.p_global), []
        sim.parameter_values = np.append(sim.parameter_values, ocp.p_global_values)
    if "gnsf_model" in vars(ocp):
        sim.gnsf_model = ocp.gnsf_model
    sim.code_export_directory = f"{ocp.code_export_directory}_sim"
    target = sim.solver_options
    for name in ("integrator_type", "collocation_type", "ext_fun_compile_flags"):
        setattr(target, name, getattr(options, name))
    target.T, target.newton_iter = float(options.time_steps[0]), options.sim_method_newton_iter
    target.num_stages = int(options.sim_method_num_stages[0])
    target.num_steps = int(options.sim_method_num_steps[0])
    target.newton_tol = float(options.sim_method_newton_tol)
    target.sim_method_jac_reuse = int(options.sim_method_jac_reuse[0])
    return sim


def choose_stages(sim: Any) -> None:
    """The default number of stages was 1 and is now 4, and a sim has no `N_horizon` to go by."""
    options = sim.solver_options
    if not vars(options).get("default_num_stages"):
        return
    if any(vars(part).keys() & with_verdict(group) - {"t"} for group, part in parts(sim)):
        options.num_stages = 4
    else:
        warnings.warn(
            "This acados integrates with 1 stage by default, and newer ones with 4. "
            "Set sim.solver_options.num_stages to the one you mean.",
            stacklevel=2,
        )


def under_its_name(problem: Any) -> Any:
    """The problem, or a copy whose model has the problem's own name, if it was given one."""
    if vars(problem).get("name") is None:
        return problem
    problem = copy.deepcopy(problem)
    problem.model.name = problem.name
    return problem


def simulate(
    solver: Any, x: Any = None, u: Any = None, z: Any = None, p: Any = None, *, xdot: Any = None
) -> Any:
    """One step. An explicit integrator takes no guesses, and acados would end the process."""
    is_implicit = solver.acados_sim.solver_options.integrator_type != "ERK"
    values = {"x": x, "u": u, "p": p, **({"z": z, "xdot": xdot} if is_implicit else {})}
    for name, value in values.items():
        if value is not None:
            solver.set(name, np.asarray(value, float).ravel())
    status = solver.solve()
    if status == 2:
        warnings.warn("The integrator reached its limit of iterations", stacklevel=2)
    elif status:
        raise RuntimeError(f"The integrator ended with status {status}")
    return solver.get("x")
