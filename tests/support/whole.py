"""The whole tube problem (the paper's equation 1) in IPOPT, written independently of zoro."""

from types import SimpleNamespace

import casadi as ca
import numpy as np

GAUSS = np.array([[3, 3 - 2 * np.sqrt(3)], [3 + 2 * np.sqrt(3), 3]]) / 12


def step_function(ocp, dt):
    """(x, u, p, k) -> (next, its Jacobian in (x, u, p), residual). Only IRK has unknowns k."""
    model, kind = ocp.model, ocp.solver_options.integrator_type
    x, u, p = model.x, model.u, model.p
    y, k = ca.vertcat(x, u, p), ca.SX(0, 1)
    if kind == "IRK":
        f = ca.Function("f", [model.xdot, x, u, p, ca.SX(model.z)], [model.f_impl_expr])
        nx, k = x.numel(), ca.SX.sym("k", model.f_impl_expr.numel(), 2)
        points = ca.repmat(x, 1, 2) + dt * ca.mtimes(k[:nx, :], GAUSS.T)
        r = ca.vertcat(*(f(k[:nx, i], points[:, i], u, p, k[nx:, i]) for i in range(2)))
        end, k = x + dt / 2 * (k[:nx, 0] + k[:nx, 1]), ca.vec(k)
        dk = -ca.solve(ca.jacobian(r, k), ca.jacobian(r, y))
        jacobian = ca.jacobian(end, y) + ca.mtimes(ca.jacobian(end, k), dk)
        return ca.Function("step", [x, u, p, k], [end, jacobian, r])
    end = model.disc_dyn_expr
    if kind == "ERK":
        f = ca.Function("f", [x, u, p], [model.f_expl_expr])
        slopes = [f(x, u, p)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(f(x + share * dt * slopes[-1], u, p))
        end = x + dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    return ca.Function("step", [x, u, p, k], [end, ca.jacobian(end, y), k])


def solve(
    ocp, guess, p, rows, W, P0, G, K, gamma, Sigma=None, constant=False, reference=None, frozen=None
):
    """`rows(k, x, u)` yields (value, lower, upper, tightened sides, slack weight or None).

    With `frozen`, only evaluates: the guess's largest violation. Sigma is that of p[1].
    """
    (N, nu), nx, dt, model = guess.u.shape, guess.x.shape[1], 0.1, ocp.model
    step, weights = step_function(ocp, dt), ocp.cost.W
    noise = ca.Function("noise", [model.x, model.u, model.p], [ca.SX(ca.mtimes([G, W, G.T]))])
    reference = np.zeros((N + 1, nx + nu)) if reference is None else reference
    unknowns, start, lowest, equations, margins, cost = [], [], [], [], [], 0

    def unknown(value, low=-np.inf):
        unknowns.append(ca.SX.sym("v", len(value)))
        start.append(value)
        lowest.append(np.full(len(value), low))
        return unknowns[-1]

    x, P, Pi = unknown(guess.x[0]), ca.SX(P0), ca.SX.zeros(nx)
    equations.append(x - guess.x[0])
    for k in range(N + 1):
        u = unknown(guess.u[k]) if k < N else ca.SX.zeros(nu)
        total = P + (Sigma * ca.mtimes(Pi, Pi.T) if constant else 0)
        for value, lower, upper, sides, weight in rows(k, x, u):
            j = ca.jacobian(value, x) - (ca.mtimes(ca.jacobian(value, u), K) if k < N else 0)
            variance = ca.mtimes([j, total, j.T])
            backoff = 0 if variance.is_zero() else gamma * ca.sqrt(variance)
            for side, margin in (("l", value - lower), ("u", upper - value)):
                slack = unknown(np.zeros(1), low=0) if weight else 0
                cost += dt * (weight or 0) * (slack + slack**2 / 2)
                margins.append(margin + slack - (backoff if side in sides else 0))
        error = ca.vertcat(x, u) - reference[k]
        if k == N:
            cost += ca.bilin(ocp.cost.W_e, error[:nx], error[:nx]) / 2
            break
        cost += dt / 2 * ca.bilin(weights, error, error)
        slope = np.resize((guess.x[k + 1] - guess.x[k]) / dt, step.numel_in(3))
        end, jacobian, residual = step(x, u, p[k], unknown(slope))
        F, S = jacobian[:, :nx] - ca.mtimes(jacobian[:, nx : nx + nu], K), jacobian[:, nx + nu + 1]
        P_next = ca.mtimes([F, P, F.T]) + noise(x, u, p[k])
        if Sigma is not None:
            P_next, Pi = (
                (P_next, ca.mtimes(F, Pi) + S)
                if constant
                else (P_next + Sigma * ca.mtimes(S, S.T), Pi)
            )
        # P's entries are unknowns too, scaled to about 1.
        lower, scale = np.tril_indices(nx), np.sqrt(np.outer(*[np.diag(guess.P[k + 1]) + 1e-9] * 2))
        entries, P = unknown((guess.P[k + 1] / scale)[lower]), ca.SX(nx, nx)
        for n, (a, b) in enumerate(zip(*lower, strict=True)):
            P[a, b] = P[b, a] = entries[n] * scale[a, b]
            equations.append(entries[n] - P_next[a, b] / scale[a, b])
        x = unknown(guess.x[k + 1])
        equations += [residual, x - end]
        if k == 0:
            controls = []
        controls.append(u)

    v, g, h = ca.vertcat(*unknowns), ca.vertcat(*equations), ca.vertcat(*margins)
    if frozen:
        gaps, room = ca.Function("g", [v], [g, h])(np.concatenate(start))
        return max(np.abs(gaps.full()).max(), -room.full().min())
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-11,
        "bound_relax_factor": 0,
        "mu_init": 1e-5,
    }
    problem = {"x": v, "f": cost, "g": ca.vertcat(g, h)}
    solver = ca.nlpsol(
        "whole",
        "ipopt",
        problem,
        {"ipopt": options, "print_time": False, "show_eval_warnings": False},
    )
    upper = np.r_[np.zeros(g.numel()), np.full(h.numel(), np.inf)]
    found = solver(x0=np.concatenate(start), lbx=np.concatenate(lowest), lbg=0, ubg=upper)
    assert solver.stats()["success"]
    u = ca.Function("u", [v], [ca.horzcat(*controls).T])(found["x"])
    return SimpleNamespace(u=u.full(), cost=float(found["f"]))
