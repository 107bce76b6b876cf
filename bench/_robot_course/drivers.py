"""The ways to run one whole sample from Python: new references, one iteration, the plan read back.

Each is written as an expert would write it. What can be sliced or looked up once is not timed.
"""

import copy
import dataclasses
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

import zoro
import zoro.acados

from .._baselines import contenders
from .._baselines.cython_solver import cython_solvers
from .._problems import robot
from .._problems.problem import Array, Problem

N, clock = robot.N, time.perf_counter
USUAL, ONE_CALL, PER_STAGE = "nominal acados", "zoro, one call", "zoro, per-stage calls"

Iterate = Callable[[Array], object]
# From the state and the N + 1 rows of the reference, to the seconds and the plan's x and u.
Sample = Callable[[Array, Array], tuple[float, Any, Any]]


@dataclass(frozen=True)
class Driver:
    """Drivers with the same `controller` must find the same plans."""

    controller: str
    solver: Any
    sample: Sample


def _by_stage(solver: Any, iterate: Iterate) -> Sample:
    # For a reference, `cost_set` is the faster in Cython, and `set` in ctypes.
    put = solver.cost_set if type(solver).__name__.endswith("Cython") else solver.set
    get = solver.get

    def sample(x0: Array, path: Array) -> tuple[float, Any, Any]:
        references = list(enumerate([*path[:N], path[N, :5]]))
        start = clock()
        for stage, reference in references:
            put(stage, "yref", reference)
        iterate(x0)
        x = [get(stage, "x") for stage in range(N + 1)]
        u = [get(stage, "u") for stage in range(N)]
        return clock() - start, x, u

    return sample


def _flat(solver: Any, iterate: Iterate) -> Sample:
    obstacles = np.tile(robot.CENTRES.ravel(), (N + 1, 1))

    def sample(x0: Array, path: Array) -> tuple[float, Any, Any]:
        parameters = np.c_[obstacles, path].ravel()
        start = clock()
        solver.set_flat("p", parameters)
        iterate(x0)
        x, u = solver.get_flat("x"), solver.get_flat("u")
        return clock() - start, x, u

    return sample


def _in_one_call(solver: zoro.ZoroSolver) -> Sample:
    def sample(x0: Array, path: Array) -> tuple[float, Any, Any]:
        yref, yref_e = path[:N], path[N, :5]
        start = clock()
        solver.step(x0, yref=yref, yref_e=yref_e)
        x, u = solver.x, solver.u
        return clock() - start, x, u

    return sample


def _by_own_clock(solver: Any, whole: Sample) -> Sample:
    def sample(x0: Array, path: Array) -> tuple[float, Any, Any]:
        _, x, u = whole(x0, path)
        return np.ravel(solver.get_stats("time_tot"))[0], x, u

    return sample


def _nominal(solver: Any) -> Iterate:
    put, solve = solver.set, solver.solve

    def iterate(x0: Array) -> None:
        put(0, "lbx", x0)
        put(0, "ubx", x0)
        solve()  # both phases

    return iterate


def _with_builtin_update(solver: Any, P0: Array) -> Iterate:
    put, choose, solve = solver.set, solver.options_set, solver.solve

    def iterate(x0: Array) -> None:
        put(0, "lbx", x0)
        put(0, "ubx", x0)
        choose("rti_phase", 1)
        solve()
        solver.custom_update(P0)
        choose("rti_phase", 2)
        solve()

    return iterate


def _references_as_parameters(problem: Problem) -> Problem:
    """The same problem for `set_flat`, which takes p but not yref."""
    ocp, reference = copy.deepcopy(problem.ocp), ca.SX.sym("reference", 7)
    model, cost = ocp.model, ocp.cost
    model.p = ca.vertcat(model.p, reference)
    ocp.parameter_values = np.r_[ocp.parameter_values, cost.yref]
    cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
    model.cost_y_expr = ca.vertcat(model.x, model.u) - reference
    model.cost_y_expr_e = model.x - reference[:5]
    cost.yref, cost.yref_e = np.zeros(7), np.zeros(5)
    return dataclasses.replace(problem, ocp=ocp)


def drivers(problem: Problem, cython: bool) -> tuple[dict[str, Driver], dict[str, str]]:
    """By name, the drivers that there are here, and for the others the reason why not."""
    spec, found = problem.spec, {}
    missing: dict[str, str] = {}

    def ctypes_solvers(given: Problem = problem) -> Callable[[], Any]:
        return lambda: contenders.nominal(given).solver

    def flat_solvers() -> Callable[[], Any]:
        if not hasattr(zoro.acados.AcadosOcpSolver, "set_flat"):
            raise zoro.UnsupportedError("this acados has no set_flat")
        return ctypes_solvers(_references_as_parameters(problem))

    def compiled_solvers() -> Callable[[], Any]:
        if not cython:
            raise zoro.UnsupportedError("left out by --no-cython")
        described = contenders.description(spec, problem.u.shape[1])
        return cython_solvers(contenders.with_builtin(problem.ocp, described), N)

    for suffix, maker, transfer in (
        ("", ctypes_solvers, _by_stage),
        (", flat setters", flat_solvers, _flat),
        (", Cython", compiled_solvers, _by_stage),
    ):
        names = USUAL + suffix, "acados's zoRO" + suffix
        try:
            new = maker()
        except zoro.ZoroError as error:
            missing |= dict.fromkeys(names, str(error))
            continue
        plain, peer = new(), new()
        update = _with_builtin_update(peer, np.ravel(np.asarray(spec.P0)))
        found[names[0]] = Driver("nominal", plain, transfer(plain, _nominal(plain)))
        found[names[1]] = Driver("peer", peer, transfer(peer, update))
        if transfer is _by_stage:
            lightest = new

    clocked = lightest()  # the less Python runs between two solves, the warmer acados's caches
    sample = _by_own_clock(clocked, _by_stage(clocked, _nominal(clocked)))
    found[f"{USUAL}, C time alone"] = Driver("nominal", clocked, sample)
    whole, staged, untightened = (
        zoro.ZoroSolver(contenders.nominal(problem).solver, tube, on_failure="recover")
        for tube in (spec, spec, spec.replace(gamma=0.0))
    )
    found["zoro, gamma = 0"] = Driver("nominal", untightened, _in_one_call(untightened))
    found[PER_STAGE] = Driver("zoro", staged, _by_stage(staged, staged.step))
    found[ONE_CALL] = Driver("zoro", whole, _in_one_call(whole))
    return dict(sorted(found.items(), key=lambda item: item[1].controller)), missing
