"""Two other ways to put a Gaussian process into the robot's OCP.

Both need discrete dynamics, so they get the robot's collocation step in closed form. That is
cheaper than acados's integrator, which the plain step and zoro's keep.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack

import zoro

from .._problems import robot
from .._problems.problem import Array, Problem

INPUTS, OUTPUTS = 4, 2  # (v, omega, a, alpha), and what is added to (v, omega)


def collocation_step(x: Any, u: Any) -> Any:
    """Two-stage Gauss-Legendre, which is exact for the heading and the speeds."""

    def after(t: float) -> Any:
        return ca.vertcat(x[2] + t * x[4] + t**2 / 2 * u[1], x[3:] + t * u)

    nodes = [after(robot.DT * (0.5 + side * np.sqrt(3) / 6)) for side in (-1, 1)]
    velocities = [node[1] * ca.vertcat(ca.cos(node[0]), ca.sin(node[0])) for node in nodes]
    return ca.vertcat(x[:2] + robot.DT / 2 * (velocities[0] + velocities[1]), after(robot.DT))


def _add_term(problem: Problem, name: str, term: Any) -> None:
    model = problem.ocp.model
    model.name, model.xdot, model.f_expl_expr, model.f_impl_expr = name, [], [], []
    model.disc_dyn_expr = collocation_step(model.x, model.u) + ca.vertcat(0, 0, 0, term)
    problem.ocp.solver_options.integrator_type = "DISCRETE"


class Posterior:
    """In NumPy, for all stages at once. All that depends on the data alone is computed once."""

    def __init__(self, process: zoro.GaussianProcess) -> None:
        self.scales, self.variance = 1 / process.lengthscales, process.variance
        self.points = process.z * self.scales[:, None]
        self.offsets = -0.5 * (self.points**2).sum(axis=2, keepdims=True)
        self.inverse_roots, weights = [], []
        for r, kernel in enumerate(self._kernels(self.points)):
            kernel[np.diag_indices_from(kernel)] += process.noise[r] / self.variance[r]
            root = cholesky(kernel, lower=True)
            weights.append(cho_solve((root, True), process.y[:, r]))
            self.inverse_roots.append(lapack.dtrtri(root, lower=True)[0])
        self.weights = np.array(weights)
        ones = np.ones_like(self.offsets)
        self.moments = (self.weights[..., None] * np.dstack([ones, self.points])).transpose(0, 2, 1)

    def _kernels(self, queries: Array) -> Array:
        """(outputs, points, queries)"""
        exponent = self.points @ queries.transpose(0, 2, 1)
        exponent += self.offsets
        exponent -= 0.5 * (queries**2).sum(axis=2)[:, None]
        return np.exp(exponent, out=exponent)

    def __call__(self, z: Array) -> tuple[Array, Array, Array]:
        """The means (n, nr), their Jacobians (n, nr, nz) and the variances (n, nr)."""
        kernels = self._kernels(queries := z * self.scales[:, None])
        sums = (self.moments @ kernels).transpose(0, 2, 1)
        slopes = (sums[..., 1:] - queries * sums[..., :1]) * self.scales[:, None]
        known = [
            np.square(blas.dtrmm(1.0, root, kernel, lower=True)).sum(axis=0)
            for root, kernel in zip(self.inverse_roots, kernels, strict=True)
        ]
        return sums[..., 0].T, slopes.transpose(1, 0, 2), self.variance * (1 - np.transpose(known))

    def mean_in_casadi(self) -> ca.Function:
        """In matrix operations, so that the generated code has loops over the points."""
        z, means = ca.MX.sym("z", INPUTS), []
        for r in range(OUTPUTS):
            query = z * self.scales[r]
            exponent = ca.mtimes(self.points[r], query) + self.offsets[r] - ca.sumsqr(query) / 2
            means.append(ca.dot(self.weights[r], ca.exp(exponent)))
        # One reverse sweep for the whole Jacobian, however acados asks for the derivatives.
        return ca.Function("mean", [z], [ca.vertcat(*means)], {"jac_penalty": 0, "ad_weight": 1})


def _planned_inputs(solver: zoro.ZoroSolver) -> Array:
    return np.hstack([solver.x[:-1, 3:], solver.u])


class InNumPy:
    """Each stage has the mean as a linear model, whose coefficients are parameters."""

    def __init__(self, posterior: Posterior) -> None:
        problem = robot.problem()
        ocp, model = problem.ocp, problem.ocp.model
        linear = ca.SX.sym("linear", 1 + INPUTS, OUTPUTS)
        model.p = ca.vertcat(model.p, ca.vec(linear))
        ocp.parameter_values = np.r_[ocp.parameter_values, np.zeros(linear.numel())]
        _add_term(problem, "robot_linear", linear.T @ ca.vertcat(1, model.x[3:], model.u))
        self.solver, self.posterior = zoro.ZoroSolver(ocp, problem.spec), posterior
        self.p, self.W_add = np.tile(ocp.parameter_values, (robot.N + 1, 1)), np.zeros((robot.N, 5))

    def step(self, x0: Array) -> Array:
        z = _planned_inputs(self.solver)
        means, slopes, self.W_add[:, 3:] = self.posterior(z)
        linear = np.concatenate([means[..., None] - slopes @ z[..., None], slopes], axis=2)
        self.p[:-1, robot.CENTRES.size :] = linear.reshape(robot.N, -1)
        return self.solver.step(x0, p=self.p, W_add=self.W_add)


class InCasADi:
    """The mean is part of the dynamics. `solver.step` alone computes no variances."""

    def __init__(self, posterior: Posterior) -> None:
        problem = robot.problem()
        model = problem.ocp.model
        distances = ca.Function("distances", [model.x, model.p], [model.con_h_expr])
        model.x, model.u = ca.MX.sym("x", 5), ca.MX.sym("u", 2)
        model.p = ca.MX.sym("p", robot.CENTRES.size)
        model.con_h_expr = model.con_h_expr_e = distances(model.x, model.p)
        mean = posterior.mean_in_casadi()(ca.vertcat(model.x[3:], model.u))
        _add_term(problem, "robot_mean", mean)
        self.solver, self.posterior = zoro.ZoroSolver(problem.ocp, problem.spec), posterior

    def step(self, x0: Array) -> Array:
        """With NumPy's variances, which the tube keeps afterwards."""
        variances = self.posterior(_planned_inputs(self.solver))[2]
        return self.solver.step(x0, W_add=np.c_[np.zeros((robot.N, 3)), variances])
