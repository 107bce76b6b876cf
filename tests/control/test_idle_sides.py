"""Sides that a constraint cannot pass, such as the lower one of 0 <= v**2 <= 1."""

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, set_dynamics, track

import zoro
from zoro._acados import redirect_output

pytestmark = [pytest.mark.sanitized, pytest.mark.filterwarnings("error::UserWarning")]
N, SLOW = 8, [0.05]
SPEC = zoro.TubeSpec(W=[0.01], K=[[5.0]], gamma=2.0)


def creeping(kind=ca.SX, phi=False):
    """It wants to be slow. Its second constraint is a square only because p is positive."""
    ocp = bare_ocp("creep", 1, 1, N, n_p=1, kind=kind)
    model, constraints, name = ocp.model, ocp.constraints, "phi" if phi else "h"
    set_dynamics(ocp, model.u, "ERK")
    track(ocp, [1.0], [0.01], SLOW)
    v = kind.sym("r") if phi else model.x
    for suffix in ("", "_e") if phi else ("_0", "", "_e"):
        setattr(model, f"con_{name}_expr{suffix}", ca.vertcat(v * v, model.p * v**2, 1 - v**2))
        setattr(constraints, f"l{name}{suffix}", np.array([0.0, -1e10, -3.0]))
        setattr(constraints, f"u{name}{suffix}", np.array([4.0, 9.0, 1.0]))
        if phi:
            setattr(model, f"con_r_expr{suffix}", model.x)
            setattr(model, f"con_r_in_phi{suffix}", v)
            setattr(constraints, f"constr_type{suffix}", "BGP")
    constraints.x0 = np.array(SLOW)
    return ocp


def solved(spec=SPEC, **options):
    solver = zoro.ZoroSolver(creeping(**options), spec)
    solver.initialize(SLOW)
    solver.solve(SLOW)
    return solver


def by_hand(solver, k):
    return 2.0 * 2 * abs(solver.x[k, 0]) * solver.tube.P[k, 0, 0] ** 0.5


@pytest.mark.parametrize(("kind", "name"), [(ca.SX, "h"), (ca.MX, "phi")])
def test_all_leaves_them_alone_while_the_bound_is_out_of_reach(kind, name):
    solver = solved(kind=kind, phi=name == "phi")
    np.testing.assert_allclose(solver.x, 0.05, atol=1e-5)
    for k in (3, N):
        wanted = by_hand(solver, k)
        assert solver.tube.backoff(k, f"l{name}") == pytest.approx([0, 0, wanted], rel=1e-3)
        assert solver.tube.backoff(k, f"u{name}") == pytest.approx([wanted, wanted / 2, 0], 1e-3)
    solver.constraints_set(3, f"l{name}", [0.25, -1e10, -3.0])
    solver.initialize([0.8])
    solver.solve(SLOW)
    assert solver.x[3, 0] ** 2 == pytest.approx(0.25 + by_hand(solver, 3), abs=1e-4)
    solver.constraints_set(3, f"l{name}", [0.0, -1e10, -3.0])
    assert solver.solve(SLOW).x[3, 0] == pytest.approx(0.05, abs=1e-4)


def test_soft_rows_in_other_units_whose_bounds_are_rounded():
    ocp = bare_ocp("rounded", 1, 1, 3)
    set_dynamics(ocp, ocp.model.u, "DISCRETE")
    limits, cost, v = ocp.constraints, ocp.cost, ocp.model.x
    ocp.model.con_h_expr = ca.vertcat((v**2 - 3) / 10, (3 - v**2) / 10, 1e-12 * (v**2 - 3) / 10)
    limits.lh, limits.uh = np.array([-0.3, -9, -0.2999e-12]), np.array([9, 0.3, 9e-12])
    limits.idxsh = np.arange(3)
    cost.Zl = cost.Zu = cost.zl = cost.zu = np.ones(3)
    solver = zoro.ZoroSolver(ocp, SPEC)
    solver.initialize([0.5])
    solver.step([0.5])
    assert (solver.tube.backoff(2, "lh") > 0).tolist() == [False, True, True]
    assert (solver.tube.backoff(2, "uh") > 0).tolist() == [True, False, True]


def test_under_a_key_at_the_first_stage_and_under_attach():
    stock = zoro.build_solver(creeping())
    keys = {f"{side}h{suffix}": "all" for side in "lu" for suffix in ("_0", "", "_e")}
    tube = zoro.attach(stock, SPEC.replace(tighten=keys, P0=[1e-4]))
    for k in range(N + 1):
        stock.set(k, "x", np.array(SLOW))
    assert stock.solve() == 0 and stock.get(5, "x") == pytest.approx(0.05, abs=1e-4)
    assert tube.backoff(0, "lh") == pytest.approx([0, 0, 2.0 * 2 * 0.05 * 0.01])


def test_a_named_position_is_tightened_with_a_warning():
    with pytest.warns(UserWarning, match=r"names lh\[0\], which the constraint can never pass"):
        solver = solved(SPEC.replace(tighten={"lh": [0, 2], "lh_e": []}))
    assert solver.x[3, 0] ** 2 == pytest.approx(by_hand(solver, 3), abs=1e-4)


def test_validate_points_out_what_the_expression_does_not_tell():
    solver = solved()
    report = zoro.validate(solver, samples=500)
    assert not report.advice and "lh[0]" not in {check.name for check in report.constraints}
    for lower, advised in ((0.0, True), (1e-3, False), (-np.inf, False)):
        for k in range(1, N):
            solver.constraints_set(k, "lh", [0.0, lower, -3.0])
        solver.solve(SLOW)
        advice = " ".join(zoro.validate(solver, samples=20).advice)
        assert ("lh[1] has a backoff" in advice) == advised


@pytest.mark.parametrize("foreign", [False, True])
def test_an_ocp_that_was_edited_since_the_build_is_not_believed(foreign):
    ocp = creeping()
    stock = zoro.build_solver(ocp)
    ocp.model.con_h_expr = ca.vertcat(*[ca.exp(ca.SX.sym("y") if foreign else ocp.model.x)] * 3)
    with pytest.warns(UserWarning, match="'all' also tightens sides that cannot be passed"):
        tube = zoro.attach(zoro.SolverPtr(stock, ocp=ocp), SPEC)
    for k in range(N + 1):
        stock.set(k, "x", np.array([0.5]))
    stock.solve()
    assert tube.backoff(3, "lh")[[0, 2]].min() > 0.1


def test_bounds_that_are_switched_off_are_no_mismatch():
    stock = zoro.build_solver(creeping())
    for far in (1e9, 1e15, np.inf):
        for k in range(N + 1):
            stock.constraints_set(k, "lh", np.full(3, -far))
            stock.constraints_set(k, "uh", np.full(3, far))
        assert zoro.attach(stock, SPEC).nominal(3, "uh").min() >= 1e9


def test_generated_c_knows_the_ranges_too(tmp_path):
    ocp = creeping()
    redirect_output(ocp, tmp_path)
    zoro.embed(ocp, SPEC, automatic=True)
    stock = zoro.build_solver(ocp)
    for lower in (0.0, 0.25):
        stock.constraints_set(3, "lh", np.array([lower, -1e10, -3.0]))
        for k in range(N + 1):
            stock.set(k, "x", np.array([0.05 + 3 * lower * (k == 3)]))
        assert [stock.solve() for _ in range(12)] == [0] * 12
        speed = stock.get(3, "x")[0]
        deviation = (0.01 * (1 + 0.5**2 + 0.5**4)) ** 0.5
        assert speed == pytest.approx(lower / speed + 4 * deviation if lower else 0.05, abs=1e-3)
