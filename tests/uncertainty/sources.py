"""A tube with parameters everywhere, in NumPy: each variable as a matrix over all random sources.

No covariance is propagated, so nothing is assumed about what is correlated.
"""

import functools
from types import SimpleNamespace

import casadi as ca
import numpy as np
from cases import HAS_FIRST_STAGE_CONSTRAINTS, Case, random_ocp


@functools.cache
def _built():
    ocp, expressions = random_ocp(qp_tol=1e-11, qp_solver_iter_max=100)
    model = ocp.model
    x, u, p = model.x, model.u, model.p
    model.disc_dyn_expr = ca.substitute(model.disc_dyn_expr, p[1:], ca.DM([0.7, 1.0]))
    h = expressions[""] + ca.vertcat(p[2] * u[0], ca.sin(p[0] * x[1] + p[1] + p[2] * x[0]), 0)
    h_e = expressions["_e"] + ca.vertcat(p[1] * p[2], p[2] ** 2 * ca.cos(x[2]))
    model.con_h_expr, model.con_h_expr_e = h, h_e
    if HAS_FIRST_STAGE_CONSTRAINTS:
        model.con_h_expr_0 = h
    return Case(ocp, {"": h, "_e": h_e})


def case_with_parameters(seed=0):
    """The dynamics contain p[0] alone, and the constraints all of p."""
    return _built().start(seed)


def reading(c):
    """A sensor that contains p[0] and p[1]."""
    x, p = c.ocp.model.x, c.ocp.model.p
    return ca.vertcat(x[0] * x[1] + x[2] + p[1], ca.sin(x[3] + 1) * p[0] + x[0])


def root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def slope(c, value, by, x, u, p):
    model = c.ocp.model
    return ca.Function("f", [model.x, model.u, model.p], [ca.jacobian(value, by)])(x, u, p).full()


def step(c, k):
    model = c.ocp.model
    function = ca.Function("f", [model.x, model.u, model.p], [model.disc_dyn_expr])
    return function(c.x[k], c.u[k], c.p[k]).full().ravel()


class Sources:
    """Hands out columns. Those of the constant parameters are the first three."""

    def __init__(self, spec, order, constant):
        self.spec, self.used = spec, 3
        self.select, self.constant = np.eye(3)[:, order], np.array(constant, dtype=bool)

    def new(self, covariance):
        columns = np.zeros((len(covariance), 200))
        columns[:, self.used : self.used + len(covariance)] = root(covariance)
        self.used += len(covariance)
        return columns

    def draw(self, Sigma):
        """The offset of all of p at one stage."""
        theta = self.new(Sigma * np.outer(~self.constant, ~self.constant))
        theta[:, : len(Sigma)] = root(Sigma * np.outer(self.constant, self.constant))
        return self.select @ theta

    def noise(self):
        return self.spec.G @ self.new(self.spec.W)

    def measure(self, c, x, p, error, theta):
        """The gain, and what the measurement adds to the estimate. The filter is the best linear
        one for all sources but the constant parameters."""
        model, sensor = c.ocp.model, self.spec.sensor
        C, D = (slope(c, sensor.y, by, x, 0, p) for by in (model.x, model.p))
        surprise = C @ error + D @ theta + self.new(sensor.V)
        L = error[:, 3:] @ np.linalg.pinv(surprise[:, 3:])
        return L, L @ surprise


def tube(c, sources, Sigma, start=None):
    """P, the Kalman gains and all backoffs. `start` is an estimate's error and its stage's draw."""
    lin, model, spec = c.linearization(), c.ocp.model, sources.spec
    Sigma = np.broadcast_to(Sigma, (c.N + 1, *Sigma.shape[-2:]))
    x, theta = start or (sources.new(spec.P0), sources.draw(Sigma[0]))
    seen = 0 * x if spec.sensor or start else x
    found = SimpleNamespace(P=[], L=[], spread=[], backoffs={})
    for k in range(c.N + 1):
        last = k == c.N
        u, point = -spec.K @ seen * (not last), (c.x[k], c.u[k - last], c.p[k])
        found.P.append(x @ x.T)
        found.spread.append(np.r_[x, u, theta] @ np.r_[x, u, theta].T)
        for field in (field for stage, field in lin.nominal if stage == k):
            _, C, D = lin.constraints[k, field]
            rows = C @ x + D @ u
            if field[1:] == "h":
                h = model.con_h_expr_e if last else model.con_h_expr
                rows += slope(c, h, model.p, *point) @ theta
            tightened = (k, field[1:]) != (0, "bx")
            found.backoffs[k, field] = spec.gamma * np.linalg.norm(rows, axis=1) * tightened
        if last:
            return found
        S = slope(c, model.disc_dyn_expr, model.p, *point)
        x = lin.A[k] @ x + lin.B[k] @ u + S @ theta + sources.noise()
        seen, theta = lin.A[k] @ seen + lin.B[k] @ u, sources.draw(Sigma[k + 1])
        if spec.sensor:
            L, correction = sources.measure(c, c.x[k + 1], c.p[k + 1], x - seen, theta)
            found.L.append(L)
        seen = seen + correction if spec.sensor else x
