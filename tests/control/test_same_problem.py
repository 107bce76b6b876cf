"""zoro solves the user's problem, as acados would, or says why not."""

import copy

import casadi as ca
import numpy as np
import pytest
from cases import HAS_FIRST_STAGE_CONSTRAINTS, NEW
from small import SWINGING, WALL, pendulum, plan_of, set_box, swinging

import zoro
import zoro.acados
from zoro._acados import working_directory
from zoro.bench._baselines.contenders import description, with_builtin

X0 = np.array([0.1, 0.0])
QUIET = swinging(W=[0.0, 0.0])
UNCERTAIN = QUIET.replace(parameters=zoro.UncertainParameters([0], 0.02**2))


def soft_pendulum(**options):
    """With a soft control bound, a soft wall and a nonlinear cost type."""
    ocp = pendulum(**options)
    model, cost, limits = ocp.model, ocp.cost, ocp.constraints
    set_box(ocp, "bu", [0], [-40], [8])
    limits.idxsbu = limits.idxsbx = np.array([0])
    cost.zl = cost.zu = cost.Zl = cost.Zu = np.array([0.02, 0.5])
    if HAS_FIRST_STAGE_CONSTRAINTS:
        cost.zl_0 = cost.zu_0 = cost.Zl_0 = cost.Zu_0 = np.array([0.02])
    cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(model.x, model.u)
    cost.Vx = cost.Vu = np.zeros((0, 0))
    return ocp


def test_soft_bounds_are_soft_at_stage_0_and_count_in_the_cost():
    ocp = soft_pendulum(nlp_solver_type="SQP")
    stock, solver = zoro.build_solver(ocp), zoro.ZoroSolver(ocp, QUIET)
    u0, solution = stock.solve_for_x0(X0), solver.solve(X0)
    assert solution.converged and solution.residual < 1e-6 and u0 > 9
    assert solution.u[0] == pytest.approx(u0, abs=1e-4)
    assert solution.cost == pytest.approx(stock.get_cost()) == solver.get_cost()
    for _ in range(3):
        solver.prepare()
        assert solver.feedback(X0) == pytest.approx(u0, abs=1e-4)


def test_a_soft_lower_bound_is_soft_at_stage_0_too():
    solver = zoro.ZoroSolver(soft_pendulum(nlp_solver_type="SQP"), QUIET)
    solver.constraints_set(0, "ubu", [40.0])
    solver.constraints_set(0, "lbu", [35.0])
    u0 = solver.solve(X0).u[0]
    assert u0 < 34
    for _ in range(3):
        solver.prepare()
        assert solver.feedback(X0) == pytest.approx(u0, abs=1e-4)


def test_a_bound_set_between_the_phases_brings_in_nothing_else():
    ocp = pendulum()
    ocp.model.con_h_expr = ocp.model.x[1] ** 2 + ocp.model.x[1] + ocp.model.p
    ocp.constraints.lh, ocp.constraints.uh = np.array([-50.0]), np.array([4.0])
    solver, controls = zoro.ZoroSolver(ocp, swinging()), []
    for touched in (False, True):
        solver.initialize(X0)
        solver.solve(X0, p=[1.0])
        solver.prepare()
        for k in range(1, 12):
            solver.set(k, "p", [2.0])
            if touched:
                solver.set(k, "uh", [np.inf])
                solver.set(k, "uh", [4.0])
        controls.append(solver.feedback(X0))
    np.testing.assert_allclose(*controls, atol=1e-8)


@pytest.mark.parametrize("kind", ["SQP", "SQP_RTI"])
def test_statistics_are_those_of_the_last_step(kind):
    solver = zoro.ZoroSolver(pendulum(nlp_solver_type=kind), swinging())
    solver.step(X0)
    assert solver.get_stats("qp_iter")[-1] > 0 and solver.acados.status == 0
    assert solver.get_stats("time_tot") == solver.timings.total > 0
    if kind == "SQP":
        assert solver.acados.get_residuals().max() > 0.1
        solution = solver.solve(X0)
        assert solver.get_stats("sqp_iter") == solution.iterations
        assert solver.acados.get_residuals().max() == solution.residual
    with pytest.raises(zoro.QPError):
        solver.step([5.0, 50.0])
    assert solver.acados.status == 4
    solver.step(X0)
    assert solver.acados.status == 0 and solver.N == 12


@pytest.mark.parametrize("kind", ["SQP", "SQP_RTI"])
def test_solve_for_x0_is_acadoss(kind):
    ocp = pendulum(nlp_solver_type=kind)
    solver = zoro.ZoroSolver(ocp, QUIET)
    u0 = solver.solve_for_x0(X0)
    assert u0 == pytest.approx(zoro.build_solver(ocp).solve_for_x0(X0), abs=1e-4)
    with pytest.warns(UserWarning, match="QP failed"):
        assert solver.solve_for_x0([5.0, 50.0], fail_on_nonzero_status=False) == u0


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.get(0, "S_p"),
        lambda s: s.get(0, "zoRO_Pk_mats"),
        lambda s: s.options_set("print_level", -1),
        lambda s: s.options_set("globalization", "never heard of"),
        lambda s: s.options_set("rti_phase", 1),
        lambda s: s.options_set("as_rti_level", 3),
        lambda s: s.get_stats("primal_step_norm"),
    ],
)
def test_nothing_that_is_forwarded_ends_the_process(call):
    solver = zoro.ZoroSolver(pendulum(), swinging())
    u0 = solver.solve(X0).u[0]
    with pytest.raises(Exception, match=r"\w"):  # acados's own have no narrower type
        call(solver)
    solver.set(0, "z", [])
    assert solver.step(X0) == pytest.approx(u0, abs=1e-4)


def test_an_ocp_that_was_edited_after_the_build(tmp_path):
    ocp = pendulum()
    expected = zoro.ZoroSolver(ocp, UNCERTAIN).solve(X0).P
    with working_directory(tmp_path):
        stock = zoro.acados.AcadosOcpSolver(ocp, verbose=False)
    ocp.model.f_expl_expr = ca.vertcat(
        ocp.model.x[1], ocp.model.u - 1.62 / ocp.model.p * ca.sin(ocp.model.x[0])
    )
    np.testing.assert_allclose(zoro.ZoroSolver(stock, UNCERTAIN).solve(X0).P, expected, atol=1e-12)
    for use in (
        lambda pointer: zoro.Tube(pointer, UNCERTAIN),
        lambda pointer: zoro.ZoroSolver(pointer, QUIET, correction="adjoint"),
        zoro.validate,
    ):
        with pytest.raises(zoro.ModelMismatchError, match="of the next state"):
            use(zoro.SolverPtr(stock, ocp=ocp))


def test_new_time_steps_count_for_the_solver_and_the_model():
    solver = zoro.ZoroSolver(pendulum(), UNCERTAIN)
    solver.solve(X0)
    solver.acados.set_new_time_steps(np.full(12, 0.05))
    solution = solver.solve(X0)
    assert solver.acados.get_from_qp_in(3, "A")[0, 1] == pytest.approx(0.05, rel=0.01)
    changed = [_next_state(solver, solution, 1 + d) for d in (1e-5, -1e-5)]
    S = (changed[0] - changed[1]) / 2e-5
    np.testing.assert_allclose(solution.P[1], 0.02**2 * np.outer(S, S), rtol=1e-5)


def _next_state(solver, solution, length):
    solver.set(0, "p", [length])
    return solver.predict(X0, solution.u[0])[0]


@pytest.mark.skipif(not hasattr(NEW.dims, "n_global_data"), reason="this acados has no p_global")
def test_the_model_follows_p_global():
    ocp, gravity = pendulum(), ca.SX.sym("gravity")
    ocp.model.p_global, ocp.p_global_values = gravity, np.array([9.81])
    ocp.model.f_expl_expr = ca.vertcat(
        ocp.model.x[1], ocp.model.u - gravity / ocp.model.p * ca.sin(ocp.model.x[0])
    )
    stock = zoro.build_solver(ocp)
    stock.set_p_global_and_precompute_dependencies(np.array([2 * 9.81]))
    solver = zoro.ZoroSolver(stock, UNCERTAIN, correction="adjoint")
    plain = zoro.ZoroSolver(pendulum(), UNCERTAIN, correction="adjoint")
    for factor in (2.0, 1.0):
        expected = plain.solve(X0, p=[1 / factor], Sigma=[(0.02 / factor) ** 2], tol=1e-8)
        np.testing.assert_allclose(solver.solve(X0, tol=1e-8).P, expected.P, atol=1e-10)
        stock.set_p_global_and_precompute_dependencies(np.array([9.81]))
    report = zoro.validate(solver, samples=2000)
    np.testing.assert_allclose(report.mean, expected.x, atol=5e-3)


def described():
    return description(swinging(P0=[0.0, 0.0]), 1)


@pytest.mark.parametrize("with_options", [False, True])
def test_an_ocp_that_still_has_its_description(with_options):
    ocp = pendulum()
    if with_options:
        ocp = with_builtin(ocp, described())
    else:
        ocp.zoro_description = described()
    expected = zoro.ZoroSolver(pendulum(), swinging()).solve(X0).u
    np.testing.assert_allclose(zoro.ZoroSolver(ocp).solve(X0).u, expected, atol=1e-9)
    assert ocp.zoro_description is not None
    with pytest.raises(TypeError, match="spec is needed"):
        zoro.ZoroSolver(pendulum())


def test_tightening_twice_is_refused():
    ocp = with_builtin(pendulum(), described())
    stock = zoro.build_solver(ocp)
    tube = zoro.attach(stock, swinging())
    stock.solve()
    with pytest.raises(zoro.UnsupportedError, match="twice"):
        stock.custom_update(np.zeros(4))
    assert tube.nominal(9, "ubx") == WALL and plan_of(stock)[1:-1, 0].max() < WALL - 0.005
    tube.detach()
    stock.custom_update(np.zeros(4))
    with pytest.raises(zoro.UnsupportedError, match="twice"):
        zoro.propagate_and_tighten(stock, swinging())


def test_a_symbol_of_another_model():
    spec = zoro.TubeSpec([1.0], G=0.01 * pendulum().model.x, tighten={"ubx": [0]})
    with pytest.raises(ValueError, match="a symbol of another model"):
        zoro.ZoroSolver(pendulum(), spec)


def test_a_spec_that_does_not_fit_is_refused_before_the_build(monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.raises(ValueError, match="position 3"):
        zoro.ZoroSolver(pendulum(), zoro.TubeSpec(**SWINGING | {"tighten": {"ubx": [3]}}))
    ocp = pendulum()
    wide = zoro.TubeSpec(ca.SX.eye(20_000), G=np.ones((2, 20_000)), tighten={})
    with pytest.raises(zoro.UnsupportedError, match="past the limit"):
        zoro.ZoroSolver(copy.deepcopy(ocp), wide)
