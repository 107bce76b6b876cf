"""What the adjoint correction follows is optimal for IPOPT; what it does not counts as constant."""

import casadi as ca
import numpy as np
import pytest
import whole
from cases import case
from ingredients import spec_with

import zoro

pytestmark = [
    pytest.mark.sanitized,
]

EXACT = {"qp_tol": 1e-11, "qp_solver_iter_max": 100}
BINDING = [(1, "ubu", 0), (2, "lh", 1), (3, "ug", 0), (4, "lbx", 0), (6, "uh", 1)]


def solved(c, spec, correction, kernel=None, P0=None):
    c.solver.reset()
    c.put_iterate()
    solver = zoro.ZoroSolver(c.solver, spec, correction=correction, kernel=kernel)
    found = solver.solve(c.x[0], tol=1e-9, max_iter=300, P0=P0)
    assert found.converged
    return found


def tight(**options):
    """A random problem in which one constraint of each kind binds."""
    c = case(2, **options, **EXACT)
    free = solved(c, zoro.TubeSpec(tighten={}), None)
    c.x, c.u = free.x, free.u
    for k, field, i in BINDING:
        bound = c.nominal[k, field].copy()
        bound[i] = c.constraint(k, field[1:])[0][i] + (0.01 if field[0] == "l" else -0.01)
        c.set_bound(k, field, bound)
    return c


def optimum(c, spec, guess, remembered=None):
    """The controls from IPOPT, with the joint recursion of state and estimate as expressions."""
    n, model, eye = c.nx, c.ocp.model, ca.SX.eye(c.nx)
    step, U = whole.step_function(c.ocp, 0.1), ca.SX.sym("U", c.nu, c.N)
    sensor, disturbance = spec.sensor, spec.disturbance
    Sigma = spec.parameters.covariance.item() if spec.parameters else 0.0

    def at(value, x, u, k):
        return ca.Function("f", [model.x, model.u, model.p], [ca.SX(value)])(x, u, c.p[k])

    start = ca.vertcat(eye, 0 * eye if sensor else eye)
    x, Z, error = ca.DM(c.x[0]), start @ spec.P0 @ start.T, spec.P0
    cost, margins, responses = 0, [], [] if remembered is None else [start @ remembered]
    for k in range(c.N + 1):
        K = spec.K * (k > 0 or remembered is None)
        u = U[:, k] if k < c.N else ca.DM.zeros(c.nu)
        for _, field, i in (row for row in BINDING if row[0] == k):
            _, C, D = c.constraint(k, field[1:])
            value = C @ x + D @ u
            if field[1:] == "h":
                value, C, D = c.h["_e" if k == c.N else ""](x, u, c.p[k])
            row = ca.horzcat(C, -D @ K)[i, :]
            backoff = spec.gamma * ca.sqrt(row @ Z @ row.T)
            for v in (row @ response for response in responses):
                if isinstance(disturbance, zoro.Box):
                    backoff += ca.fabs(v) @ disturbance.half_widths
                else:
                    backoff += ca.sqrt(v @ disturbance.shape @ v.T)
            sign = 1 if field[0] == "l" else -1
            margins.append(sign * (value[i] - c.nominal[k, field][i]) - backoff)
        if k == c.N:
            break
        cost += 0.05 * (ca.sumsqr(x) + ca.sumsqr(u))
        end, jacobian, _ = step(x, u, c.p[k], [])
        A, B, S = jacobian[:, :n], jacobian[:, n : n + c.nu], jacobian[:, n + c.nu + 1]
        Q = at(spec.G @ spec.W @ spec.G.T, x, u, k) + Sigma * S @ S.T
        LC, LVL = eye, 0 * eye
        if sensor:
            y = sensor.y
            C = at(ca.jacobian(y, model.x) if isinstance(y, ca.SX) else y, end, u, k + 1)
            M, V = A @ error @ A.T + Q, at(sensor.V, end, u, k + 1)
            L = ca.solve(C @ M @ C.T + V, C @ M).T
            LC, LVL, error = L @ C, L @ V @ L.T, M - L @ C @ M
        state, enters = ca.horzcat(A, -B @ K), ca.vertcat(eye, LC)
        loop = ca.vertcat(state, LC @ state + ca.horzcat(0 * eye, (eye - LC) @ (A - B @ K)))
        Z = loop @ Z @ loop.T + enters @ Q @ enters.T + ca.diagcat(0 * eye, LVL)
        if disturbance:
            G = eye if disturbance.G is None else at(disturbance.G, x, u, k)
            responses = [loop @ response for response in responses] + [enters @ G]
        x = end

    problem = {"x": ca.vec(U), "f": cost + ca.sumsqr(x) / 2, "g": ca.vertcat(*margins)}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    options |= {"mu_init": 1e-6, "hessian_approximation": "limited-memory"}
    options |= {"limited_memory_max_history": 30}
    ipopt = ca.nlpsol("whole", "ipopt", problem, {"ipopt": options, "print_time": False})
    found = ipopt(x0=guess.u.ravel(), lbg=0)
    assert ipopt.stats()["success"]
    return found["x"].full().reshape(c.N, c.nu)


@pytest.mark.parametrize(
    "recipe", ["box", "box(x) + fresh", "ellipsoid(x)", "sensor", "sensor(x) + W(x) + fresh"]
)
def test_the_limit_is_the_optimum(recipe):
    c = tight()
    spec = spec_with(c, recipe).replace(gamma=1.0)
    plain = solved(c, spec, None)
    best = optimum(c, spec, plain)
    assert np.abs(plain.u - best).max() > 1e-4
    for kernel in zoro.kernels():
        assert np.abs(solved(c, spec, "adjoint", kernel).u - best).max() < 1e-6


def test_it_follows_a_V_that_depends_on_the_state():
    c = tight()
    spec, x = spec_with(c, "sensor").replace(gamma=1.0), c.ocp.model.x
    spec = spec.replace(sensor=spec.sensor.replace(V=[1e-3 * ca.exp(2 * x[0]), 1e-3 * x[1] ** 2]))
    found = solved(c, spec, "adjoint")
    assert np.abs(found.u - optimum(c, spec, found)).max() < 1e-6


def test_it_follows_the_disturbance_that_an_estimate_remembers():
    c = tight()
    spec = spec_with(c, "box(x)").replace(gamma=1.0)
    model = c.ocp.model
    G = ca.Function("G", [model.x, model.u, model.p], [spec.disturbance.G])(c.x[0], c.u[0], c.p[0])
    estimate = zoro.ZoroSolver(c.solver, spec).estimate(c.x[0]).predict(c.u[0])
    found = solved(c, spec, "adjoint", P0=estimate)
    best = optimum(c, spec.replace(P0=estimate.P), found, G.full())
    assert np.abs(found.u - best).max() < 1e-6


def test_the_noise_of_a_density_counts_as_constant():
    c = tight(integrator="ERK", cost="NONLINEAR_LS")
    spec = spec_with(c, "density").replace(gamma=1.0)
    found = solved(c, spec, "adjoint")
    lin, P = c.linearization(), found.P
    closed = [A - B @ spec.K for A, B in zip(lin.A, lin.B, strict=True)]
    added = np.array([P[k + 1] - F @ P[k] @ F.T for k, F in enumerate(closed)])
    frozen = solved(c, spec.replace(W=added, G=None), "adjoint")
    assert (
        np.abs(found.u - frozen.u).max()
        < 1e-6
        < 1e-4
        < np.abs(solved(c, spec, None).u - found.u).max()
    )


def test_a_disturbance_behind_a_sensor_counts_as_constant():
    c = tight()
    spec = spec_with(c, "sensor + box").replace(gamma=1.0)
    solver = zoro.ZoroSolver(c.solver, spec, correction="adjoint")
    found = solver.solve(c.x[0], tol=1e-9, max_iter=300)
    solver.prepare()
    zoro.propagate_and_tighten(solver, gamma=0.0)
    worst = {key: solver.tube.backoff(*key) for key in c.nominal}

    solver = zoro.ZoroSolver(c.solver, spec.replace(disturbance=None), correction="adjoint")
    solver.tube.set_backoffs(worst)
    frozen = solver.solve(c.x[0], tol=1e-9, max_iter=300)
    assert found.converged and frozen.converged
    np.testing.assert_allclose(found.u, frozen.u, rtol=0, atol=1e-6)
