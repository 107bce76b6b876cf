"""The ways to do one zoRO update: in NumPy, with acados's own C, and with zoro."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import zoro
import zoro.acados

from .._problems.problem import Array, Problem, run_phase


@dataclass(frozen=True)
class Contender:
    """`update` takes P0 in the form that `argument` gives it, outside the timed call."""

    name: str
    solver: Any
    update: Callable[[Array], object]
    argument: Callable[[Array], Array] = np.asarray


def builtin_has_riccati() -> bool:
    return hasattr(zoro.acados.ZoroDescription(), "feedback_optimization_mode")


def description(spec: zoro.TubeSpec, nu: int) -> Any:
    """acados's description of a spec with explicit positions."""
    described, nx = zoro.acados.ZoroDescription(), len(np.asarray(spec.P0))
    described.W_mat, described.P0_mat = np.array(spec.W), np.array(spec.P0)
    described.unc_jac_G_mat = np.eye(nx) if spec.G is None else np.array(spec.G)
    described.backoff_scaling_gamma = spec.gamma
    described.fdbk_K_mat = (
        np.array(spec.K) if isinstance(spec.K, np.ndarray) else np.zeros((nu, nx))
    )
    if isinstance(spec.K, zoro.Riccati):
        described.feedback_optimization_mode = (
            f"RICCATI_BARRIER_{spec.K.barrier}" if spec.K.barrier else "RICCATI_CONSTANT_COST"
        )
        described.riccati_Q_const, described.riccati_R_const = (
            np.array(spec.K.Q),
            np.array(spec.K.R),
        )
        described.riccati_S_const = np.zeros((nu, nx))
    for key, positions in spec.tighten.items():
        setattr(described, f"idx_{key}_t", list(positions))
    return described


def with_builtin(ocp: Any, described: Any) -> Any:
    """A copy of the OCP whose custom update is acados's zoRO."""
    ocp, described = copy.deepcopy(ocp), copy.deepcopy(described)
    options = ocp.solver_options
    options.custom_update_filename = "custom_update_function.c"
    options.custom_update_header_filename = "custom_update_function.h"
    options.custom_update_copy = False
    options.custom_templates = [
        (f"custom_update_function_zoro_template.in.{end}", f"custom_update_function.{end}")
        for end in "ch"
    ]
    # The oldest releases want it processed by hand.
    by_hand = not hasattr(ocp, "zoro_description")
    ocp.zoro_description = zoro.acados.process_zoro_description(described) if by_hand else described
    return ocp


def _build(problem: Problem) -> Any:
    """All contenders share one compiled library, since an unused custom update costs nothing."""
    spec = problem.spec
    if isinstance(spec.K, zoro.Riccati) and not builtin_has_riccati():
        spec = spec.replace(K=None)
    return zoro.build_solver(with_builtin(problem.ocp, description(spec, problem.u.shape[1])))


def nominal(problem: Problem) -> Contender:
    return Contender("nominal", _build(problem), lambda P0: None)


def builtin(problem: Problem) -> Contender:
    solver = _build(problem)
    return Contender("acados", solver, lambda P0: solver.custom_update(P0), np.ravel)


def ours(problem: Problem, kernel: str | None = None) -> Contender:
    solver, update = _build(problem), zoro.propagate_and_tighten
    zoro.Tube(solver, problem.spec, kernel=kernel)
    return Contender(f"zoro {kernel or ''}".strip(), solver, lambda P0: update(solver, P0=P0))


def _numpy_update(solver: Any, problem: Problem, GWG: Array, P0: Array) -> None:
    spec, limits, N, qp = (
        problem.spec,
        problem.ocp.constraints,
        len(problem.u),
        solver.get_from_qp_in,
    )
    F = np.array([qp(k, "A") for k in range(N)])
    if spec.K is not None:
        F -= np.array([qp(k, "B") for k in range(N)]) @ np.asarray(spec.K)
    P = np.empty((N + 1, *P0.shape))
    P[0] = P0
    for k in range(N):
        P[k + 1] = F[k] @ P[k] @ F[k].T + GWG

    for key, positions in spec.tighten.items():
        if not len(positions):
            continue
        stages, rows = [N] if key.endswith("_e") else list(range(1, N)), np.array(positions)
        if key[1:] == "bx":
            states = limits.idxbx[rows]
            variances = P[stages][:, states, states]
        else:  # the problems' nonlinear constraints do not depend on u
            C = np.array([qp(k, "C")[rows] for k in stages])
            variances = np.sum(C @ P[stages] * C, axis=2)
        bounds = np.tile(getattr(limits, key), (len(stages), 1))
        bounds[:, rows] += (
            (1 if key[0] == "l" else -1) * np.asarray(spec.gamma) * np.sqrt(variances)
        )
        for k, values in zip(stages, bounds, strict=True):
            solver.constraints_set(k, key.removesuffix("_e"), values)


def in_numpy(problem: Problem) -> Contender:
    """Reads only what it needs, keeps G W G', and works on all stages at once where it can."""
    solver, G, W = _build(problem), problem.spec.G, problem.spec.W
    update = functools.partial(_numpy_update, solver, problem, W if G is None else G @ W @ G.T)
    return Contender("Python", solver, update)


def _bounds_in_qp(problem: Problem, contender: Contender) -> Array:
    solver = contender.solver
    for _ in range(2):  # in acados 0.2.2 the others' bounds arrive one iteration late
        problem.start(solver)
        run_phase(solver, 1)
        contender.update(contender.argument(np.array(problem.spec.P0)))
    run_phase(solver, 2)
    stages, fields = range(1, len(problem.x)), ("lbx", "ubx", "lg", "ug")
    return np.concatenate([solver.get_from_qp_in(k, f).ravel() for k in stages for f in fields])


def require_same_bounds(problem: Problem, contenders: list[Contender]) -> None:
    """Leaves each solver prepared at the problem's first guess."""
    first, *others = (_bounds_in_qp(problem, contender) for contender in contenders)
    for contender, bounds in zip(contenders[1:], others, strict=True):
        if not (gap := np.abs(bounds - first).max()) <= 1e-8:
            names = f"{contender.name} and {contenders[0].name}"
            raise zoro.ZoroError(
                f"On the {problem.name}, the bounds of {names} differ by {gap:.3g}"
            )
    for contender in contenders:
        problem.start(contender.solver)
        run_phase(contender.solver, 1)
