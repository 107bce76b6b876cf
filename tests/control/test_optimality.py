"""The corrections against IPOPT on the whole problem, and the paper's claims about plain zoRO."""

import casadi as ca
import numpy as np
import pytest
import whole
from cases import KINDS, case, random_inputs

import zoro
from zoro.bench._problems import robot as _robot

EXACT = {"qp_tol": 1e-11, "qp_solver_iter_max": 100}
PROBLEMS = {
    "discrete": ({}, {}),
    "erk, nonlinear least squares": ({"integrator": "ERK", "cost": "NONLINEAR_LS"}, {}),
    "irk, external cost": ({"integrator": "IRK", "nx": 3, "cost": "EXTERNAL"}, {}),
    "soft, convex cost": ({"soft": True, "cost": "CONVEX_OVER_NONLINEAR"}, {}),
    "phi, on an SQP solver": ({"phi": True, "nlp_solver_type": "SQP"}, {}),
    "algebraic states": ({"integrator": "IRK", "nx": 3, "algebraic": True}, {"lh": None}),
    "state-dependent noise": ({"integrator": "ERK", "cost": "NONLINEAR_LS"}, {"noise": True}),
    "zero backoffs": ({}, {"P0": np.zeros((4, 4)), "K": np.zeros((2, 4))}),
    "noisy parameter": ({"integrator": "IRK", "nx": 3, "cost": "EXTERNAL"}, {"Sigma": 0.2}),
    "constant parameter": ({}, {"Sigma": 0.05, "constant": True}),
}


class Tight:
    """A random problem in which one constraint of each kind binds."""

    def __init__(self, options, changes, scale=1.0):
        c = self.case = case(2, **options, **EXACT)
        self.inputs = random_inputs(c, 2) | {"gamma": 1.0}
        self.inputs |= {"W": scale * self.inputs["W"], "P0": scale * self.inputs["P0"]}
        self.tighten = self.inputs.pop("tighten")
        self.inputs |= {
            name: value for name, value in changes.items() if name not in ("lh", "noise")
        }
        x, u = c.ocp.model.x, c.ocp.model.u
        if "lh" in changes:
            self.tighten = {
                key: rows for key, rows in self.tighten.items() if key[1:] not in ("h", "h_0")
            }
        if "noise" in changes:
            self.inputs["G"] = self.inputs["G"] * ca.repmat(1 + x * u[0] / 2, 1, 3)
            self.inputs["W"] = self.inputs["W"] * (1 + ca.sin(x[1]) + u[1] ** 2)
        self.x0 = 1.5 * c.x[0]
        free = self.solve(None, gamma=0.0)
        c.x, c.u = free.x, free.u
        for k, side, kind in [
            (1, "u", "bu"),
            (2, "l", "h"),
            (3, "u", "g"),
            (4, "l", "bx"),
            (6, "u", "h"),
        ]:
            if (k, field := c.field(side, kind)) in c.nominal:
                value, i = c.constraint(k, kind)[0], int(kind == "h")
                margin = -0.01 if side == "u" else 0.01
                c.set_bound(
                    k,
                    field,
                    np.where(np.arange(len(value)) == i, value + margin, c.nominal[k, field]),
                )

    def spec(self, **changes):
        inputs = dict(self.inputs, **changes)
        Sigma, constant = inputs.pop("Sigma", None), inputs.pop("constant", False)
        parameters = Sigma and zoro.UncertainParameters(1, Sigma, constant=constant)
        return zoro.TubeSpec(**inputs, tighten=self.tighten, parameters=parameters)

    def solver(self, correction, kernel=None, **changes):
        self.case.solver.reset()
        self.case.put_iterate()
        return zoro.ZoroSolver(
            self.case.solver, self.spec(**changes), correction=correction, kernel=kernel
        )

    def solve(self, correction, kernel=None, backoffs="each_iteration", **changes):
        found = self.solver(correction, kernel, **changes).solve(
            self.x0, tol=1e-9, max_iter=300, backoffs=backoffs
        )
        assert found.converged
        return found

    def rows(self, k, x, u):
        c, soft = self.case, len(self.case.ocp.constraints.idxsbx) and 0 < k < self.case.N
        for kind in KINDS:
            if (k, c.field("l", kind)) not in c.nominal or (k, kind) == (0, "bx"):
                continue
            _, C, D = c.constraint(k, kind)
            values = (
                c.h["_e" if k == c.N else ""](x, u, c.p[k])[0] if kind == "h" else C @ x + D @ u
            )
            key = c.field("l", kind) + ("_e" if k == c.N else "")
            for i in range(values.numel()):
                weight = {("bx", 0): 10.0, ("h", 1): 20.0}.get((kind, i)) if soft else None
                limits = (c.nominal[k, c.field(side, kind)][i] for side in "lu")
                yield values[i], *limits, "lu" if key in self.tighten else "", weight

    def ipopt(self, guess, **options):
        return whole.solve(self.case.ocp, guess, self.case.p, self.rows, **self.inputs, **options)


@pytest.mark.sanitized
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_adjoint_correction_reaches_the_optimum(problem):
    tight = Tight(*PROBLEMS[problem])
    plain = tight.solve(None)
    best = tight.ipopt(plain)
    assert np.abs(plain.u - best.u).max() > 1e-4
    for kernel in zoro.kernels():
        corrected = tight.solve("adjoint", kernel)
        assert np.abs(corrected.u - best.u).max() < 1e-6
    assert corrected.cost == pytest.approx(best.cost, rel=1e-7)
    assert corrected.cost < plain.cost


def test_both_variants_of_solve_and_step_have_the_same_limit():
    tight = Tight({}, {})
    for correction in (None, "backoff", "adjoint"):
        limit = tight.solve(correction)
        outer = tight.solve(correction, backoffs="at_convergence")
        np.testing.assert_allclose(outer.u, limit.u, atol=1e-7)
        assert outer.iterations > limit.iterations
        solver = tight.solver(correction)
        np.testing.assert_allclose(
            [solver.step(tight.x0) for _ in range(60)][-1], limit.u[0], atol=1e-7
        )


def test_the_backoff_correction_is_optimal_for_a_frozen_P():
    tight = Tight({}, {})
    found, c, opti = tight.solve("backoff"), tight.case, ca.Opti()
    X, U = opti.variable(c.nx, c.N + 1), opti.variable(c.nu, c.N)
    step, x, u = whole.step_function(c.ocp, 0.1), ca.SX.sym("x", c.nx), ca.SX.sym("u", c.nu)
    for k in range(c.N + 1):
        margins, control = [], U[:, k] if k < c.N else ca.DM.zeros(c.nu)
        for value, lower, upper, _, _ in tight.rows(k, x, u):
            j = ca.jacobian(value, x) - ca.jacobian(value, u) @ tight.inputs["K"]
            backoff = ca.sqrt(j @ found.P[k] @ j.T)
            margins += [value - lower - backoff, upper - value - backoff]
        opti.subject_to(ca.Function("m", [x, u], [ca.vertcat(*margins)])(X[:, k], control) >= 0)
        if k < c.N:
            opti.subject_to(X[:, k + 1] == step(X[:, k], control, c.p[k], [])[0])
    opti.subject_to(X[:, 0] == tight.x0)
    opti.minimize(0.1 * ca.sumsqr(X[:, :-1]) + 0.1 * ca.sumsqr(U) + ca.sumsqr(X[:, -1]))
    opti.set_initial(X, found.x.T)
    opti.solver(
        "ipopt",
        {"print_time": False},
        {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0},
    )
    best = opti.solve().value(U).T
    assert np.abs(found.u - best).max() < 1e-6 < 3e-5 < np.abs(tight.solve(None).u - best).max()


def test_a_correction_leaves_the_users_problem_as_it_was():
    tight = Tight({}, {})
    before = tight.solve(None)
    tight.solve("adjoint")
    np.testing.assert_array_equal(tight.solve(None).u, before.u)


def test_with_riccati_gains_the_limit_is_optimal_for_those_gains():
    tight = Tight({}, {})
    solver = tight.solver("adjoint", K=zoro.Riccati(np.ones(4), np.ones(2)))
    found, gains = solver.solve(tight.x0, tol=1e-9), solver.tube.K
    np.testing.assert_allclose(tight.solve("adjoint", K=gains).u, found.u, atol=1e-7)


def test_what_cannot_be_corrected_is_refused():
    tight = Tight(*PROBLEMS["algebraic states"])
    with pytest.raises(zoro.UnsupportedError, match="constraints on algebraic states"):
        zoro.ZoroSolver(
            tight.case.solver, tight.spec().replace(tighten={"lh": "all"}), correction="adjoint"
        )
    c = case(nlp_solver_type="SQP", globalization="MERIT_BACKTRACKING")
    with pytest.raises(zoro.UnsupportedError, match="MERIT_BACKTRACKING"):
        zoro.ZoroSolver(c.solver, zoro.TubeSpec(**random_inputs(c)), correction="backoff")
    assert (
        zoro.ZoroSolver(c.solver, zoro.TubeSpec(**random_inputs(c)))
        .solve(c.x[0], tol=1e-4)
        .converged
    )


def test_plain_zoro_converges_linearly_to_a_feasible_point():
    tight = Tight({}, {})
    limit = tight.solve(None)
    assert tight.ipopt(limit, frozen=True) < 1e-7
    solver, errors = tight.solver(None), []
    for _ in range(30):
        errors.append(np.abs(solver.solve(tight.x0, max_iter=1).u - limit.u).max())
    errors = np.array([error for error in errors if error > 1e-8])
    rate = np.exp(np.polyfit(range(len(errors)), np.log(errors), 1)[0])
    assert len(errors) >= 5 and rate < 0.7
    assert np.all(errors[1:] / errors[:-1] > rate / 30)  # and no faster than that


def test_the_suboptimality_of_plain_zoro_vanishes_with_the_uncertainty():
    gaps = []
    for scale in (1, 1e-2, 1e-4):
        tight = Tight({}, {}, scale)
        plain = tight.solve(None)
        gaps.append(np.abs(plain.u - tight.ipopt(plain).u).max())
    assert gaps[0] > 4 * gaps[1] > 16 * gaps[2] > 0


def test_the_robot_reaches_the_optimum():
    problem, sample = _robot.problem(), 30
    options = problem.ocp.solver_options
    options.qp_solver, options.qp_tol, options.sim_method_jac_reuse = (
        "PARTIAL_CONDENSING_HPIPM",
        1e-11,
        False,
    )
    stock, reference = zoro.build_solver(problem.ocp), _robot.reference()[sample : sample + 21]
    x0, found = reference[0, :5] + [-0.1, -0.1, 0, 0, 0], {}
    for k, row in enumerate(reference):
        stock.set(k, "x", row[:5] - np.array([0.2, 0.2, 0, 0, 0]))
        stock.set(k, "yref", row[: 5 if k == _robot.N else 7])
    for correction in (None, "adjoint"):
        found[correction] = zoro.ZoroSolver(stock, problem.spec, correction=correction).solve(
            x0, tol=1e-9, max_iter=500
        )
        assert found[correction].converged

    def rows(k, x, u):
        if k < 20:
            yield from [(u[0], -1, 0.3, "", None), (u[1], -2.84, 2.84, "", None)]
        if k == 20:
            yield from [(x[3], -0.05, 0.05, "", None), (x[4], -0.05, 0.05, "", None)]
        elif k:
            yield from [(x[3], 0, 1, "u", None), (x[4], -1, 1, "lu", None)]
        for centre, radius in zip(_robot.CENTRES, _robot.RADII, strict=True) if k else ():
            yield ca.norm_2(x[:2] - centre), radius, 100, "l", None

    p = [_robot.CENTRES.ravel()] * 21
    best = whole.solve(
        problem.ocp,
        found[None],
        p,
        rows,
        _robot.W,
        _robot.W,
        np.eye(5),
        _robot.K,
        3,
        reference=reference,
    )
    assert np.abs(found["adjoint"].u - best.u).max() < 1e-6
    assert np.abs(found[None].u - best.u).max() > 1e-4
