"""State-dependent noise, uncertain parameters and optimised feedback."""

import casadi as ca
import numpy as np
import pytest
from cases import HAS_PHASES, case, covariance, noise_expressions, random_inputs, random_ocp
from equations import check, riccati

import zoro

INTEGRATORS = {
    "discrete": {},
    "erk": {"integrator": "ERK", "nx": 5, "mx": True},
    "irk": {"integrator": "IRK", "nx": 3, "nu": 1},
    "algebraic": {"integrator": "IRK", "algebraic": True},
    "uneven": {"integrator": "ERK", "time_steps": (0.02, 0.05, 0.08, 0.1, 0.15, 0.2)},
    "erk3": {"integrator": "ERK", "sim_method_num_stages": 3, "sim_method_num_steps": 2},
    "radau": {
        "integrator": "IRK",
        "collocation_type": "GAUSS_RADAU_IIA",
        "sim_method_num_steps": 3,
    },
}
pytestmark = pytest.mark.sanitized


def along_the_iterate(c, expression):
    model = c.ocp.model
    function = ca.Function("f", [model.x, model.u, model.p], [expression])
    return np.array([function(c.x[k], c.u[k], c.p[k]).full() for k in range(c.N)])


def slopes(c, k):
    """dh/dp, with the algebraic states written out."""
    h, p = c.h["_e" if k == c.N else ""], ca.MX.sym("p", 3)
    value = h(c.x[k], c.u[min(k, c.N - 1)], p)[0]
    return ca.Function("d", [p], [ca.jacobian(value, p)])(c.p[k]).full()


def finite_differences(c, positions, step=1e-6):
    """Of acados's own integrator: the QP's b is its result less the next state."""
    columns = []
    for i in positions:
        ends = []
        for sign in (1, -1, 0):
            for k in range(c.N):
                c.solver.set(k, "p", c.p[k] + sign * step * np.eye(3)[i])
            c.prepare().feedback()
            ends.append([c.solver.get_from_qp_in(k, "b").ravel() for k in range(c.N)])
        columns.append((np.array(ends[0]) - ends[1]) / (2 * step))
    return np.stack(columns, axis=2)


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("integrator", ["discrete", "erk", "irk"])
@pytest.mark.parametrize("symbolic", ["G", "W", "GW"])
def test_state_dependent_noise(symbolic, integrator, kernel):
    c = case(**INTEGRATORS[integrator])
    inputs = random_inputs(c) | {
        "W_add": np.array([covariance(np.random.default_rng(k), 3) for k in range(c.N)])
    }
    expressions = {n: e for n, e in zip("GW", noise_expressions(c), strict=True) if n in symbolic}
    tube = zoro.Tube(c.solver, zoro.TubeSpec(**inputs | expressions), kernel=kernel)
    for _ in range(2):
        c.u, c.p[2] = c.u[::-1].copy(), 1.1 * c.p[2]
        c.solver.set(2, "p", c.p[2])
        zoro.propagate_and_tighten(c.prepare().solver)
        check(c, tube, **inputs | {n: along_the_iterate(c, e) for n, e in expressions.items()})
    zoro.propagate_and_tighten(c.prepare().solver, G=inputs["G"], W=inputs["W"])
    check(c, tube, **inputs)


def test_noise_expressions_are_checked():
    c = case().prepare()
    x = c.ocp.model.x
    c.x[:, 0] = [1, 1, 1, -1, 1, 1, 1]
    with pytest.raises(zoro.NumericalError, match="W at stage 3 is not positive"):
        zoro.propagate_and_tighten(
            c.prepare().solver, zoro.TubeSpec(ca.repmat(x[0], 4), tighten={})
        )
    with pytest.raises(ValueError, match="not on stranger"):
        zoro.Tube(c.solver, zoro.TubeSpec(x * ca.SX.sym("stranger"), tighten={}))
    with pytest.raises(TypeError, match="SX expressions"):
        zoro.Tube(c.solver, zoro.TubeSpec(ca.MX.sym("x", 4), tighten={}))
    with pytest.raises(ValueError, match=r"W must have shape"):
        zoro.Tube(c.solver, zoro.TubeSpec(x[:3], tighten={}))


@pytest.mark.parametrize("constant", [False, True])
@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_uncertain_parameters(integrator, constant):
    c, rng = case(**INTEGRATORS[integrator]), np.random.default_rng(0)
    S, inputs = finite_differences(c, [2, 0]), random_inputs(c)
    own = [slopes(c, k)[:, [2, 0]] for k in range(c.N + 1)]
    parameters = zoro.UncertainParameters(
        [c.ocp.model.p[2], 0], covariance(rng, 2, 1), constant=constant
    )
    for kernel in zoro.kernels():
        tube = zoro.Tube(c.solver, zoro.TubeSpec(**inputs, parameters=parameters), kernel=kernel)
        for given in (None, covariance(rng, 2, 1)):
            zoro.propagate_and_tighten(c.prepare().solver, Sigma=given)
            Sigma = parameters.covariance if given is None else given
            check(
                c, tube, tolerance=1e-8, S=S, Sigma=Sigma, constant=constant, slopes=own, **inputs
            )


def test_a_prediction_has_the_spread_of_uncertain_parameters():
    c, Sigma = case(), np.array([[0.2, 0.1], [0.1, 0.3]])
    S, parameters = finite_differences(c, [2, 0])[0], zoro.UncertainParameters([2, 0], Sigma)
    spec = zoro.TubeSpec(np.ones(4), parameters=parameters, tighten={})
    _, P = zoro.ZoroSolver(c.solver, spec).predict(c.x[0], c.u[0])
    np.testing.assert_allclose(P, np.eye(4) + S @ Sigma @ S.T, atol=1e-9)


def test_naming_parameters():
    c = case().prepare()
    p = c.ocp.model.p

    def P(which, size):
        spec = zoro.TubeSpec(
            np.zeros(4),
            tighten={},
            parameters=zoro.UncertainParameters(which, np.arange(1, size + 1)),
        )
        return zoro.propagate_and_tighten(c.solver, spec).P

    for which in (p, "p", range(3), np.arange(3), ["p_0", p[1:]]):
        np.testing.assert_array_equal(P(which, 3), P([0, 1, 2], 3))
    for which, size, message in [
        ("mass", 1, "not in model.p"),
        (3, 1, "not in"),
        (c.ocp.model.x[0], 1, "not in"),
        (2 * p[0], 1, "not in"),
        ([0, "p_0"], 2, "twice"),
        (p, 2, "3 parameters"),
    ]:
        with pytest.raises(ValueError, match=message):
            P(which, size)


def weights(c):
    joint = covariance(np.random.default_rng(5), c.nu + c.nx, 1) + 0.1 * np.eye(c.nu + c.nx)
    return {
        "Q": joint[c.nu :, c.nu :],
        "R": joint[: c.nu, : c.nu],
        "S": joint[: c.nu, c.nu :],
        "Q_e": 3 * np.eye(c.nx),
    }


@pytest.mark.parametrize("kernel", zoro.kernels())
@pytest.mark.parametrize("barrier", [None, 1, 2])
@pytest.mark.parametrize(
    "options",
    [{}, {"phi": True, "soft": True}, {"nx": 14, "nu": 5, "qp_solver_cond_N": 2}],
    ids=["h", "phi", "large"],
)
def test_riccati_gains(options, barrier, kernel):
    c = case(**options)
    inputs, last = random_inputs(c), None
    gains = zoro.Riccati(**weights(c), barrier=barrier, tau=2.0)
    tube = zoro.Tube(c.solver, zoro.TubeSpec(**inputs | {"K": gains}), kernel=kernel)
    for _ in range(3):
        c.u = c.u[::-1].copy()
        zoro.propagate_and_tighten(c.prepare().solver)
        K = riccati(
            c.linearization(),
            **weights(c),
            tighten=inputs["tighten"],
            barrier=barrier,
            tau=2.0,
            last=last,
        )
        np.testing.assert_allclose(tube.K, K, atol=1e-9)
        last = check(c, tube, tolerance=1e-9, **inputs | {"K": K})
    assert not tube.K[0].any()


def test_switching_between_fixed_and_riccati_gains():
    c = case().prepare()
    inputs = random_inputs(c)
    zoro.Tube(c.solver, zoro.TubeSpec(**inputs))
    tube = zoro.propagate_and_tighten(c.solver, K=zoro.Riccati(np.ones(4), [2, 2]))
    K = riccati(c.linearization(), np.eye(4), 2 * np.eye(2), np.zeros((2, 4)), np.eye(4), {})
    check(c, tube, **inputs | {"K": K})
    check(c, zoro.propagate_and_tighten(c.prepare().solver, K=inputs["K"]), **inputs)


@pytest.mark.parametrize("barrier", [1, 2])
@pytest.mark.parametrize("distance", [0.0, -0.5])
def test_barriers_stay_finite_on_and_past_a_bound(distance, barrier):
    c = case()
    c.set_bound(3, "ubx", c.constraint(3, "bx")[0] + distance)
    c.set_bound(4, "lh", c.constraint(4, "h")[0] - distance)
    spec = zoro.TubeSpec(
        np.zeros(4), K=zoro.Riccati(**weights(c), barrier=barrier), tighten=c.everything()
    )
    tube = zoro.propagate_and_tighten(c.prepare().solver, spec)
    zeros = {key: np.zeros_like(bound) for key, bound in c.nominal.items()}
    zoro.propagate_and_tighten(c.solver)
    K = riccati(
        c.linearization(), **weights(c), tighten=c.everything(), barrier=barrier, last=zeros
    )
    np.testing.assert_allclose(tube.K, K, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"R": [0, 1]}, "R is not positive definite"),
        ({"Q": [-1, 1]}, "Q is not positive"),
        ({"S": np.ones((2, 3))}, "S must have"),
        ({"S": 3 * np.eye(2)}, "not positive semidefinite"),
        ({"barrier": 3}, "barrier"),
        ({"tau": -1}, "tau"),
    ],
)
def test_bad_riccati_weights(arguments, message):
    with pytest.raises(ValueError, match=message):
        zoro.Riccati(**{"Q": [1, 1], "R": [1, 1]} | arguments)


@pytest.mark.parametrize("kernel", zoro.kernels())
def test_everything_at_once(kernel):
    c, rng = case(**INTEGRATORS["irk"]), np.random.default_rng(0)
    S, (G, W), Sigma = finite_differences(c, [1]), noise_expressions(c), np.array([[0.3]])
    inputs = random_inputs(c) | {"W_add": np.array([covariance(rng, 3) for _ in range(c.N)])}
    spec = zoro.TubeSpec(
        **inputs | {"G": G, "W": W, "K": zoro.Riccati(**weights(c), barrier=1)},
        parameters=zoro.UncertainParameters("p_1", Sigma, constant=True),
    )
    zoro.Tube(c.solver, spec, kernel=kernel)
    tube = zoro.propagate_and_tighten(c.prepare().solver)
    K = riccati(c.linearization(), **weights(c), tighten=inputs["tighten"], barrier=1)
    inputs |= {"G": along_the_iterate(c, G), "W": along_the_iterate(c, W), "K": K}
    check(c, tube, tolerance=1e-8, S=S, Sigma=Sigma, constant=True, **inputs)


@pytest.mark.parametrize("fault", ["next to linear", "square and symmetric"])
def test_jacobians_that_acados_gets_wrong_are_refused(fault):
    ocp, _ = random_ocp(integrator="IRK", algebraic=True)
    limits = ocp.constraints
    if "linear" in fault:
        limits.C, limits.D, limits.lg, limits.ug = (
            np.ones((1, 4)),
            np.ones((1, 2)),
            -np.ones(1),
            np.ones(1),
        )
    else:
        ocp.model.con_h_expr += ocp.model.z[0]
    with pytest.raises(zoro.UnsupportedError, match=f"stage 1.*algebraic states.*{fault}"):
        zoro.ZoroSolver(ocp, zoro.TubeSpec(np.ones(4), tighten={"lh": "all"}))


@pytest.mark.parametrize("hessian", ["GAUSS_NEWTON", "EXACT"])
def test_constraints_beside_another_number_of_algebraic_states(hessian):
    """They contain none, yet stock acados adds to their Jacobian from memory that is unset."""
    ocp, _ = random_ocp(integrator="IRK", algebraic=True)
    model, limits = ocp.model, ocp.constraints
    C = np.random.default_rng(0).normal(size=(9, 4))
    model.con_h_expr, limits.lh, limits.uh = C @ model.x, np.full(9, -9.0), np.full(9, 9.0)
    model.con_h_expr_0, limits.lh_0, limits.uh_0 = model.con_h_expr, limits.lh, limits.uh
    ocp.solver_options.hessian_approx = hessian
    small, rows = np.full(4, 1e-4), {"lh_0": "all", "lh": "all"}
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(small, P0=small, tighten=rows))
    solver.initialize(np.full(4, 0.3), np.full(2, 0.3))
    solver.prepare()
    tube = zoro.propagate_and_tighten(solver)
    for k in range(len(tube.K)):
        np.testing.assert_allclose(tube.backoff(k, "lh"), np.sqrt(np.diag(C @ tube.P[k] @ C.T)))


def _with_a_fatal_hessian():
    ocp, _ = random_ocp(integrator="IRK", algebraic=True)
    ocp.cost.cost_type, ocp.model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(ocp.model.x, ocp.model.u)
    ocp.solver_options.hessian_approx = "EXACT"
    return ocp


def test_the_exact_hessian_on_which_acados_exits_is_refused():
    ocp = _with_a_fatal_hessian()
    with pytest.raises(zoro.UnsupportedError, match=r"algebraic states.*exact_hess_cost = 0"):
        zoro.ZoroSolver(ocp, zoro.TubeSpec())
    assert zoro.acados.AcadosSim.from_ocp(ocp).model.z.numel() == 3  # which has no cost


@pytest.mark.skipif(not HAS_PHASES, reason="this acados has no phases")
@pytest.mark.parametrize("kind, advice", [("EULER", "exact_hess_cost"), ("INTEGRATOR", "'EULER'")])
def test_and_so_is_a_fatal_cost_in_a_later_phase(kind, advice):
    ocp, last = zoro.acados.AcadosMultiphaseOcp(N_list=[3, 3]), _with_a_fatal_hessian()
    ocp.set_phase(random_ocp(integrator="IRK")[0], 0)
    ocp.set_phase(last, 1)
    ocp.solver_options, ocp.mocp_opts.cost_discretization = last.solver_options, ["EULER", kind]
    with pytest.raises(zoro.UnsupportedError, match=f"algebraic states.*{advice}"):
        zoro.build_solver(ocp)


def test_gamma_for():
    assert zoro.gamma_for(0.975) == pytest.approx(1.959964)
    assert zoro.gamma_for(0.9, "any") == pytest.approx(3)
    assert zoro.gamma_for(0.5) == 0
    for arguments in [(1.0,), (0.4,), (np.nan,), (0.9, "cauchy")]:
        with pytest.raises(ValueError, match=r"probability|distribution"):
            zoro.gamma_for(*arguments)
