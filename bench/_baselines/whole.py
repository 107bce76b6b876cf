"""The chain's whole tube problem, with P among the unknowns: in acados ("naive") and in IPOPT."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

import zoro

from .._compiling import compiled
from .._problems import chain
from .._problems.problem import Array, Problem, tracking_ocp

NEWTON_STEPS = 3


def _collocation(problem: Problem) -> tuple[Any, Any]:
    """Functions of y = (u, x): acados's step and its Jacobian; those and the derivative of A."""
    model, (nx, nu), h = problem.ocp.model, (problem.x.shape[1], 3), chain.DT / chain.STEPS
    f, root = ca.Function("f", [model.x, model.u], [model.f_expl_expr]), np.sqrt(3) / 6
    k, y = ca.SX.sym("k", nx, 2), ca.vertcat(model.u, model.x)
    at = ca.repmat(model.x, 1, 2) + h * ca.mtimes(
        k, np.array([[0.25, 0.25 + root], [0.25 - root, 0.25]])
    )
    r = ca.vec(k - ca.horzcat(f(at[:, 0], model.u), f(at[:, 1], model.u)))
    outputs = [r, ca.jacobian(r, ca.vec(k)), ca.jacobian(r, y)]
    stages = ca.Function("stages", [ca.vec(k), y], outputs, {"max_num_dir": 1})  # compiles faster

    y = ca.MX.sym("y", nu + nx)
    x, Y, mean = y[nu:], ca.MX.eye(nu + nx), ca.repmat(ca.DM.eye(nx), 1, 2) * (h / 2)
    for _ in range(chain.STEPS):
        point, k = ca.vertcat(y[:nu], x), ca.MX.zeros(2 * nx)
        for _ in range(NEWTON_STEPS):
            r, by_k, _ = stages(k, point)
            k -= ca.solve(by_k, r, "qr")
        # At the solution, one more Newton step has the whole derivative.
        k = ca.stop_diff(k, 1)
        r, by_k, _ = stages(k, point)
        k -= ca.solve(ca.stop_diff(by_k, 1), r, "qr")
        _, by_k, by_y = stages(k, point)
        x += ca.mtimes(mean, k)
        Y = ca.vertcat(
            Y[:nu, :], Y[nu:, :] - ca.mtimes(mean, ca.solve(by_k, ca.mtimes(by_y, Y), "qr"))
        )
    BAt = ca.densify(Y[nu:, :].T)
    dA = ca.densify(ca.jacobian(ca.vec(BAt[nu:, :]), y))
    return ca.Function("linearize", [y], [x, BAt]), ca.Function("bend", [y], [x, BAt, dA])


def _triangle(matrix: Any) -> Array:
    return np.asarray(matrix)[np.tril_indices(len(matrix))]


def _noise(problem: Problem) -> Array:
    return problem.spec.G @ problem.spec.W @ problem.spec.G.T


def _wall_margins(problem: Problem, state: Any) -> Any:
    """Each mass's y less its backoff, for the state (x, triangle of P)."""
    nx, ys = problem.x.shape[1], map(int, problem.ocp.constraints.idxbx)
    gamma = problem.spec.gamma
    return ca.vertcat(*(state[i] - gamma * ca.sqrt(state[nx + i * (i + 3) // 2]) for i in ys))


def lifted(problem: Problem, x: Array, u: Array) -> Array:
    """The states with the triangle of P along them appended."""
    linearize, P, rows = _collocation(problem)[0], np.asarray(problem.spec.P0), []
    for k, state in enumerate(x):
        rows.append(np.r_[state, _triangle(P)])
        if k < len(u):
            A = np.array(linearize(np.r_[u[k], state])[1]).T[:, 3:]
            P = A @ P @ A.T + _noise(problem)
    return np.array(rows)


def _generated(problem: Problem) -> tuple[str, tuple[Any, Any]]:
    generator, functions = ca.CodeGenerator("naive_step"), _collocation(problem)
    for function in functions:
        generator.add(function)
    return generator.dump(), functions


def _dynamics_source(problem: Problem) -> str:
    source, functions = _generated(problem)
    sizes = {
        "NX": problem.x.shape[1],
        "NU": 3,
        "POINTERS": max(max(f.sz_arg(), f.sz_res()) for f in functions),
        "INTEGERS": max(f.sz_iw() for f in functions) + 1,
        "REALS": max(f.sz_w() for f in functions),
    }
    noise = ", ".join(map(repr, _triangle(_noise(problem)).tolist()))
    return (
        source
        + "".join(f"#define {name} {value}\n" for name, value in sizes.items())
        + f"static const double NOISE[] = {{{noise}}};\n"
        + Path(__file__).with_name("naive.c").read_text()
    )


@contextlib.contextmanager
def _working_in(folder: str) -> Iterator[None]:
    before = os.getcwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def naive(problem: Problem) -> tuple[Problem, Any]:
    """The problem on the longer state, and its acados solver."""
    guess, plain = lifted(problem, problem.x, problem.u), problem.ocp
    state, extra = ca.SX.sym("state", guess.shape[1]), (0, guess.shape[1] - problem.x.shape[1])
    weights, goal = np.diag(plain.cost.W), np.pad(plain.cost.yref_e, extra)
    Q, R, N = np.pad(weights[:-3], extra), weights[-3:], len(problem.u)
    ocp = tracking_ocp("naive", state, plain.model.u, N, chain.DT, Q, R, guess[0], goal)
    ocp.solver_options.integrator_type = "DISCRETE"
    ocp.solver_options.ext_fun_compile_flags = "-O1"  # -O2 takes minutes on this code
    ocp.solver_options.levenberg_marquardt = 1e-8  # P has no cost, and this moves no optimum
    model, limits, count = ocp.model, ocp.constraints, len(plain.constraints.idxbx)
    model.dyn_ext_fun_type, model.dyn_generic_source = "generic", "naive_dynamics.c"
    model.dyn_disc_fun, model.dyn_disc_fun_jac = "naive_fun", "naive_fun_jac"
    model.disc_dyn_expr = state  # recent releases ask for one, though they use the C
    model.con_h_expr = _wall_margins(problem, state)
    limits.idxbu, limits.lbu, limits.ubu = (
        getattr(plain.constraints, n) for n in ("idxbu", "lbu", "ubu")
    )
    limits.lh, limits.uh, limits.idxsh = (
        plain.constraints.lbx,
        plain.constraints.ubx,
        np.arange(count),
    )
    chain.soften(ocp, count)

    # acados takes such a file by its name in the working directory.
    with tempfile.TemporaryDirectory() as folder, _working_in(folder):
        Path(model.dyn_generic_source).write_text(_dynamics_source(problem))
        solver = zoro.build_solver(ocp)
    if not hasattr(model, "con_h_expr_0"):  # there, the path constraints hold at stage 0 too
        solver.constraints_set(0, "lh", np.full(count, -chain.FAR))
    return Problem(problem.name, ocp, problem.spec, guess, problem.u), solver


class Ipopt:
    """The same unknowns and Gauss-Newton Hessian, in IPOPT. `scale` multiplies W and P0."""

    def __init__(self, problem: Problem) -> None:
        (N, nu), nx, cost = problem.u.shape, problem.x.shape[1], problem.ocp.cost
        self.problem, count = problem, len(problem.ocp.constraints.idxbx)
        index = np.zeros((nx, nx), dtype=int)
        index[np.tril_indices(nx)] = range(nx * (nx + 1) // 2)
        size, scale = nx + index.max() + 1, ca.MX.sym("scale")
        state, u = ca.MX.sym("state", size), ca.MX.sym("u", nu)
        # The naive solver's compiled derivatives, as a first-order expansion around y itself.
        y = ca.vertcat(u, state[:nx])
        with compiled(_generated(problem)[0], "-O1") as library:
            x_next, BAt, dA = ca.external("bend", library)(ca.stop_diff(y, 1))
        zero = y - ca.stop_diff(y, 1)
        x_next += ca.mtimes(BAt.T, zero)
        At = BAt[nu:, :] + ca.reshape(ca.mtimes(dA, zero), nx, nx)
        P = ca.reshape(state[(nx + np.maximum(index, index.T)).ravel().tolist()], nx, nx)
        P_next = ca.mtimes([At.T, P, At]) + scale * _noise(problem)
        lower = (np.arange(nx * nx).reshape(nx, nx)[np.tril_indices(nx)]).tolist()
        step = ca.Function(
            "step", [state, u, scale], [ca.vertcat(x_next, P_next[lower])], {"ad_weight": 0}
        )

        X, U, S = ca.MX.sym("X", size, N + 1), ca.MX.sym("U", nu, N), ca.MX.sym("S", count, N - 1)
        error, weights = X[:nx, :] - ca.repmat(ca.DM(cost.yref_e), 1, N + 1), np.diag(cost.W)
        stage_costs = ca.mtimes(weights[None], ca.vertcat(error[:, :N], U) ** 2) / 2
        slack_costs = ca.sum1(chain.SLACK_L2 / 2 * S**2 + chain.SLACK_L1 * S)
        total = chain.DT * (ca.sum2(stage_costs) + ca.sum2(slack_costs))
        total += ca.dot(ca.DM(weights[:nx]), error[:, N] ** 2) / 2
        walls = ca.Function("walls", [state], [_wall_margins(problem, state)]).map(N - 1)(X[:, 1:N])
        gaps = step.map(N)(X[:, :N], U, scale) - X[:, 1:]
        unknowns, g = ca.veccat(X, U, S), ca.veccat(gaps, walls + S - chain.WALL)

        factor = ca.MX.sym("factor")
        hessian = factor * ca.triu(ca.hessian(total, unknowns)[0])
        arguments = [unknowns, scale, factor, ca.MX.sym("multipliers", g.numel())]
        options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0.0}
        self._solver = ca.nlpsol(
            "whole",
            "ipopt",
            {"x": unknowns, "p": scale, "f": total, "g": g},
            {
                "hess_lag": ca.Function("hessian", arguments, [hessian]),
                "ipopt": options,
                "print_time": False,
                "no_nlp_grad": True,
                "calc_lam_p": False,
                "show_eval_warnings": False,
            },
        )
        self._upper = np.r_[np.zeros(gaps.numel()), np.full(S.numel(), np.inf)]
        self._slacks = S.numel()

    def solve(self, guess: Array, scale: float) -> tuple[float, Array, int]:
        """From lifted states: the cost (NaN unless solved), the controls and the iterations."""
        u, free = self.problem.u, np.full(guess[1:].size, np.inf)
        result = self._solver(
            x0=np.r_[guess.ravel(), u.ravel(), np.zeros(self._slacks)],
            p=scale,
            lbx=np.r_[guess[0], -free, -np.ones(u.size), np.zeros(self._slacks)],
            ubx=np.r_[guess[0], free, np.ones(u.size), np.full(self._slacks, np.inf)],
            lbg=0,
            ubg=self._upper,
        )
        statistics = self._solver.stats()
        controls = result["x"].full().ravel()[guess.size : guess.size + u.size].reshape(u.shape)
        return (
            float(result["f"]) if statistics["success"] else np.nan,
            controls,
            statistics["iter_count"],
        )
