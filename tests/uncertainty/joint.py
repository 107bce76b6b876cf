"""A tube with everything in it, as one joint recursion of (state, estimate, parameter) in NumPy.

It shares no structure with the core: it assumes nothing about what is correlated, it takes whole
Hessians from CasADi, and it finds worst cases by following each step's disturbance forward.
"""

import functools
from types import SimpleNamespace

import casadi as ca
import equations
import numpy as np
import scipy.linalg
import whole

import zoro

DT = 0.1


def van_loan(J, D, dt):
    n = len(J)
    block = scipy.linalg.expm(np.block([[-J, D], [np.zeros((n, n)), J.T]]) * dt)
    return block[n:, n:].T @ block[:n, n:]


@functools.cache
def step_of(c):
    """The case's step, from (x, u, p) to the next state."""
    steps = int(np.ravel(c.ocp.solver_options.sim_method_num_steps)[0])
    one = whole.step_function(c.ocp, DT / steps)
    x, u, p, k = (ca.MX.sym(name, one.numel_in(i)) for i, name in enumerate("xupk"))
    end = x
    for _ in range(steps):
        slopes = ca.DM.zeros(k.numel())
        if k.numel():
            residual = ca.Function("r", [k, x, u, p], [one(x, u, p, k)[2]])
            slopes = ca.rootfinder("k", "newton", residual, {"abstol": 1e-14})(slopes, end, u, p)
        end = one(end, u, p, slopes)[0]
    return ca.Function("step", [x, u, p], [end])


@functools.cache
def _derivatives(function):
    """From (x, u, p) to the Jacobian and each entry's Hessian, in (x, u, p[1])."""
    x, u, p = (ca.MX.sym(name, function.numel_in(i)) for i, name in enumerate("xup"))
    value, z = function.call([x, u, p])[0], ca.vertcat(x, u, p)
    chosen = [*range(x.numel() + u.numel()), x.numel() + u.numel() + 1]
    hessians = [ca.hessian(value[i], z)[0][chosen, chosen] for i in range(value.numel())]
    return ca.Function("d", [x, u, p], [ca.jacobian(value, z)[:, chosen], *hessians])


def _hessians(function, point):
    return np.array([H.full() for H in _derivatives(function)(*point)[1:]])


def covariance_of_forms(first, second, C):
    """Of a' first[i] a / 2 with b' second[j] b / 2, for Gaussians with Cov(a, b) = C."""
    return np.einsum("iab,jab->ij", C.T @ first @ C, second) / 2


class Terms:
    """The second-order part of a state, as the sum of every step's quadratic forms."""

    def __init__(self, size):
        self.past, self.covariance = [], np.zeros((size, size))

    def against(self, forms):
        """The covariance with forms of the present Gaussian."""
        zero = np.zeros((len(self.covariance), len(forms)))
        return sum((covariance_of_forms(old, forms, C) for old, C in self.past), zero)

    def advance(self, loop, forms, Z, moves):
        """The state moves by `loop` and gains `forms` of a Gaussian, which moves by `moves`."""
        cross = loop @ self.against(forms)
        own = covariance_of_forms(forms, forms, Z)
        self.covariance = loop @ self.covariance @ loop.T + cross + cross.T + own
        kept = [(np.tensordot(loop, old, 1), C) for old, C in self.past]
        self.past = [(old, C @ moves.T) for old, C in [*kept, (forms, Z)]]


def _at(c, value, k, point):
    """A matrix, one per stage, or an expression, at one stage."""
    if isinstance(value, ca.SX | ca.MX):
        model = c.ocp.model
        return ca.Function("f", [model.x, model.u, model.p], [value])(*point).full()
    return value[k] if np.ndim(value) == 3 else value


def _random_noise(c, spec, k, point):
    W, G = spec.W, spec.G
    if continuous := isinstance(W, zoro.Density):
        W, G = W.Qc, G if W.G is None else W.G
        point = (c.x[k] + c.x[k + 1]) / 2, *point[1:]
    G = np.eye(c.nx) if G is None else _at(c, G, k, point)
    W = np.zeros((G.shape[1],) * 2) if W is None else _at(c, W, k, point)
    D = G @ (W if spec.W_add is None else W + spec.W_add[k]) @ G.T
    if not continuous:
        return D
    return van_loan(_at(c, ca.jacobian(c.ocp.model.f_expl_expr, c.ocp.model.x), k, point), D, DT)


def _support(disturbance, k, V):
    """Of step k's set, along each row of V."""
    if isinstance(disturbance, zoro.Box):
        widths = disturbance.half_widths
        return np.abs(V) @ (widths[k] if widths.ndim == 2 else widths)
    shape = disturbance.shape[k] if disturbance.shape.ndim == 3 else disturbance.shape
    return np.sqrt(np.maximum(np.sum(V @ shape * V, axis=1), 0))


def tube(c, spec, K):
    """P, the drift, the Kalman gains and the backoffs of everything. Only p[1] may be uncertain."""
    lin, n, nu, eye = c.linearization(), c.nx, c.nu, np.eye(c.nx)
    P0 = np.zeros((n, n)) if spec.P0 is None else spec.P0
    Sigma = spec.parameters.covariance.item() if spec.parameters else 0.0
    fresh = 0.0 if spec.parameters and spec.parameters.constant else Sigma
    start = np.r_[eye, 0 * eye if spec.sensor else eye, np.zeros((1, n))]
    Z, error, drift, responses = start @ P0 @ start.T, P0, np.zeros(n), []
    Z[-1, -1] = Sigma - fresh
    # Z also takes each step's curvature as noise, as the filter does. It is what the forms are of.
    linear, terms = Z, Terms(len(Z))
    found = SimpleNamespace(P=[], drift=[], L=[], backoffs={})

    for k in range(c.N + 1):
        last = k == c.N
        gain, point = 0 * K[0] if last else K[k], (c.x[k], 0 * c.u[0] if last else c.u[k], c.p[k])
        to_xup = scipy.linalg.block_diag(eye, -gain, 1.0)
        drawn = np.c_[to_xup, np.eye(n + nu + 1)[-1]]  # the last column is for a fresh draw
        Z_drawn, total = scipy.linalg.block_diag(Z, fresh), linear + terms.covariance
        found.P.append(total[:n, :n])
        found.drift.append(drift)
        for field in (field for stage, field in lin.nominal if stage == k):
            _, C, D = lin.constraints[k, field]
            row = np.c_[C, D, np.zeros(len(C))]
            j = row @ to_xup
            shift, variance = (C - D @ gain) @ drift, np.diag(j @ total @ j.T)
            if spec.order == 2 and field[1:] in ("h", "phi"):
                H = drawn[:-1].T @ _hessians(c.h["_e" if last else ""], point)[:, :-1, :-1]
                H = H @ drawn[:-1]
                shift = shift + np.trace(H @ Z_drawn, axis1=1, axis2=2) / 2
                own = covariance_of_forms(H, H, Z_drawn)
                variance = variance + np.diag(own + 2 * j @ terms.against(H))
            wanted = spec.gamma * np.sqrt(np.maximum(variance, 0))
            backoff = np.maximum(wanted + (shift if field[0] == "u" else -shift), 0)
            for step, response in enumerate(responses):
                backoff += _support(spec.disturbance, step, row @ to_xup @ response)
            found.backoffs[k, field] = backoff * ((k, field[1:]) != (0, "bx"))
        if last:
            break

        A, B = lin.A[k], lin.B[k]
        F, S = A - B @ gain, np.zeros((n, 1))
        if spec.parameters:
            S = _derivatives(step_of(c))(*point)[0].full()[:, -1:]
        noise, drift = _random_noise(c, spec, k, point) + fresh * S @ S.T, F @ drift
        Q = noise
        if spec.order == 2:
            H = _hessians(step_of(c), point)
            believed = np.r_[np.eye(n, 2 * n + 2, n), drawn[n:-1], 0 * drawn[-1:]]
            true, predicted = drawn.T @ H @ drawn, believed.T @ H @ believed
            Q = noise + covariance_of_forms(true, true, Z_drawn)
            drift = drift + np.trace(true @ Z_drawn, axis1=1, axis2=2) / 2
        C, V, L = eye, 0 * eye, eye
        if spec.sensor:
            y, V = spec.sensor.y, _at(c, spec.sensor.V, k, point)
            y = ca.jacobian(y, c.ocp.model.x) if isinstance(y, ca.SX | ca.MX) else y
            C, M = _at(c, y, k, (c.x[k + 1], c.u[k], c.p[k + 1])), A @ error @ A.T + Q
            L = M @ C.T @ np.linalg.pinv(C @ M @ C.T + V, 1e-12, hermitian=True)
            error = M - L @ C @ M
            found.L.append(L)
        state = np.c_[A, -B @ gain, S]
        estimate = L @ C @ state + np.c_[0 * eye, (eye - L @ C) @ F, 0 * S]
        loop = np.r_[state, estimate, np.eye(1, 2 * n + 1, 2 * n)]
        enters, measured = np.r_[eye, L @ C, np.zeros((1, n))], np.pad(L, ((n, 1), (0, 0)))
        Z = loop @ Z @ loop.T + enters @ Q @ enters.T + measured @ V @ measured.T
        linear = loop @ linear @ loop.T + enters @ noise @ enters.T + measured @ V @ measured.T
        if spec.order == 2:
            stays = np.pad(eye - L @ C, ((n, 1), (0, 0)))
            forms = np.tensordot(enters, true, 1) + np.tensordot(stays, predicted, 1)
            terms.advance(loop, forms, Z_drawn, np.pad(np.c_[loop, enters @ S], ((0, 1), (0, 0))))
        if spec.disturbance:
            G = eye if spec.disturbance.G is None else _at(c, spec.disturbance.G, k, point)
            responses = [loop @ response for response in responses] + [enters @ G]
    return found


def check(c, found, spec, tolerance=1e-9):
    """The tube of a spec that tightens everything, and the QP that acados then solves."""
    lin, expected = c.linearization(), tube(c, spec, found.K)
    np.testing.assert_allclose(found.P, expected.P, rtol=0, atol=tolerance * np.max(expected.P))
    np.testing.assert_allclose(found.drift, expected.drift, rtol=0, atol=tolerance)
    backoffs = {key: found.backoff(*key) for key in expected.backoffs}
    equations.assert_same(backoffs, expected.backoffs, tolerance)
    equations.assert_same(c.feedback(), equations.bounds(lin, expected.backoffs), tolerance)
    return expected
