"""What the benchmark's problems have in common."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

import zoro
import zoro.acados

Array: TypeAlias = NDArray[np.float64]


@dataclass(frozen=True)
class Problem:
    """An OCP, its tube, and a first guess: x (N + 1, nx) and u (N, nu)."""

    name: str
    ocp: Any
    spec: zoro.TubeSpec
    x: Array
    u: Array

    def start(self, solver: Any) -> None:
        """Put a solver at the first guess."""
        solver.reset()
        put_iterate(solver, self.x, self.u)
        fix_state(solver, self.x[0])


def put_iterate(solver: Any, x: Array, u: Array) -> None:
    for field, values in (("x", x), ("u", u)):
        for k, value in enumerate(values):
            solver.set(k, field, value)


def get_iterate(solver: Any, problem: Problem) -> tuple[Array, Array]:
    x = np.array([solver.get(k, "x") for k in range(len(problem.x))])
    return x, np.array([solver.get(k, "u") for k in range(len(problem.u))])


def fix_state(solver: Any, x0: Array) -> None:
    solver.set(0, "lbx", x0)
    solver.set(0, "ubx", x0)


def run_phase(solver: Any, phase: int) -> int:
    solver.options_set("rti_phase", phase)
    return solver.solve()


def tracking_ocp(
    name: str, x: Any, u: Any, N: int, dt: float, Q: Array, R: Array, x0: Array, goal: Array
) -> Any:
    """A real-time iteration OCP with diagonal least-squares weights. It has no dynamics yet."""
    nx, nu, ocp = len(Q), len(R), zoro.acados.AcadosOcp()
    ocp.model.name, ocp.model.x, ocp.model.u = name, x, u
    options, cost = ocp.solver_options, ocp.cost
    if hasattr(options, "N_horizon"):
        options.N_horizon = N
    else:
        ocp.dims.N = N
    options.tf, options.nlp_solver_type, options.hessian_approx = N * dt, "SQP_RTI", "GAUSS_NEWTON"
    options.qp_solver = "PARTIAL_CONDENSING_HPIPM"
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.W, cost.W_e = np.diag(np.r_[Q, R]), np.diag(Q)
    cost.Vx, cost.Vu, cost.Vx_e = np.eye(nx + nu, nx), np.eye(nx + nu, nu, -nx), np.eye(nx)
    cost.yref, cost.yref_e = np.r_[goal, np.zeros(nu)], goal
    ocp.constraints.x0 = x0
    return ocp


def use_collocation(ocp: Any, f: Any, steps: int) -> None:
    """Integrate dx/dt = f by two-stage Gauss-Legendre."""
    model, options = ocp.model, ocp.solver_options
    model.xdot = ca.SX.sym("xdot", f.numel())
    model.f_expl_expr, model.f_impl_expr = f, model.xdot - f
    options.integrator_type, options.collocation_type = "IRK", "GAUSS_LEGENDRE"
    options.sim_method_num_stages, options.sim_method_num_steps = 2, steps
    options.sim_method_newton_iter = 3


def rk4(model: Any, dt: float, steps: int) -> Any:
    """The plant: a CasADi function from (x, u) to the state dt later."""
    f, x, h = ca.Function("f", [model.x, model.u], [model.f_expl_expr]), model.x, dt / steps
    for _ in range(steps):
        k1 = f(x, model.u)
        k2 = f(x + h / 2 * k1, model.u)
        k3 = f(x + h / 2 * k2, model.u)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, model.u))
    return ca.Function("plant", [model.x, model.u], [x])
