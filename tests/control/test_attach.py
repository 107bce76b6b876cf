"""The tube inside acados's own solve."""

import copy

import numpy as np
import pytest
from cases import NEW
from small import SWINGING, WALL, backoffs_in_qp, pendulum, plan_of, swinging, wall_backoffs

import zoro
import zoro.acados
from zoro._acados import working_directory

pytestmark = pytest.mark.sanitized
X0 = np.array([0.1, 0.0])


def needs(owner, name):
    return pytest.mark.skipif(not hasattr(owner, name), reason=f"this acados has no {name}")


def attached(spec=None, correction=None, **options):
    stock = zoro.build_solver(pendulum(**options))
    return stock, zoro.attach(stock, spec or swinging(), correction=correction)


def run_phase(stock, phase):
    if phase is not None:  # SQP has none
        stock.options_set("rti_phase", phase)
    return stock.solve()


@pytest.mark.parametrize("phases", [[0], [1, 2]])
def test_each_qp_has_the_backoffs_of_its_own_linearisation(phases):
    stock, tube = attached()
    assert tube.automatic
    for _ in range(3):
        points = plan_of(stock)
        assert [run_phase(stock, phase) for phase in phases][-1] == 0
        expected = wall_backoffs(stock, **SWINGING)
        np.testing.assert_allclose(backoffs_in_qp(stock, points), expected, atol=1e-12)
    assert tube.error is None and tube.nominal(5, "ubx") == WALL


def test_inputs_set_between_the_phases_count_and_an_explicit_update_stands():
    stock, tube = attached()
    points = plan_of(stock)
    run_phase(stock, 1)
    tube.set(P0=[1e-3, 1e-3])
    run_phase(stock, 2)
    expected = wall_backoffs(stock, **SWINGING, P0=[1e-3, 1e-3])
    np.testing.assert_allclose(backoffs_in_qp(stock, points), expected, atol=1e-12)

    points = plan_of(stock)
    run_phase(stock, 1)
    zoro.propagate_and_tighten(stock, P0=[0.0, 0.0])
    tube.set(P0=[1e-2, 1e-2])
    run_phase(stock, 2)
    np.testing.assert_allclose(
        backoffs_in_qp(stock, points), wall_backoffs(stock, **SWINGING), atol=1e-12
    )
    with pytest.raises(TypeError, match="Q"):
        tube.set(P0=[1.0, 1.0], Q=1)


@pytest.mark.parametrize("correction", [None, "adjoint"])
def test_sqp_converges_to_the_robust_plan(correction):
    stock, tube = attached(correction=correction, nlp_solver_type="SQP")
    u0 = stock.solve_for_x0(X0)
    assert stock.status == 0 and stock.get_stats("sqp_iter") > 2
    margins = WALL - plan_of(stock)[1:-1, 0] - wall_backoffs(stock, **SWINGING)
    assert -1e-6 < margins.min() < 1e-6
    expected = zoro.ZoroSolver(pendulum(), swinging(), correction=correction).solve(X0, tol=1e-8)
    np.testing.assert_allclose(u0, expected.u[0], rtol=1e-5)

    tube.detach()
    stock.solve_for_x0(X0)
    assert not tube.automatic and plan_of(stock)[1:-1, 0].max() == pytest.approx(WALL, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "phases"), [("SQP", [None]), ("SQP_RTI", [0]), ("SQP_RTI", [1, 2])]
)
def test_a_failed_update_stops_the_solve(kind, phases):
    stock, tube = attached(swinging(tighten={"lbx": [0], "ubx": [0]}), nlp_solver_type=kind)
    assert stock.solve() == 0
    before = plan_of(stock)
    tube.set(W=[10.0, 10.0])
    assert [run_phase(stock, phase) for phase in phases][-1] != 0
    assert isinstance(tube.error, zoro.CrossedBoundsError)
    np.testing.assert_array_equal(plan_of(stock), before)
    tube.set(W=SWINGING["W"])
    assert [run_phase(stock, phase) for phase in phases][-1] == 0 and tube.error is None


def test_a_tube_that_replaces_it_is_automatic_too():
    stock, _ = attached()
    assert zoro.Tube(stock, swinging(gamma=3.0)).automatic
    points = plan_of(stock)
    assert stock.solve() == 0
    expected = wall_backoffs(stock, **SWINGING | {"gamma": 3.0})
    np.testing.assert_allclose(backoffs_in_qp(stock, points), expected, atol=1e-12)


def test_it_survives_new_condensing_and_refuses_another_horizon():
    stock, tube = attached()
    stock.update_qp_solver_cond_N(4)
    points = plan_of(stock)
    assert stock.solve() == 0
    np.testing.assert_allclose(
        backoffs_in_qp(stock, points), wall_backoffs(stock, **SWINGING), atol=1e-12
    )
    tube.set(gamma=1.0)
    with pytest.raises(zoro.UnsupportedError, match="would be nominal"):
        stock.set_new_time_steps(np.full(5, 0.1))
    assert tube.automatic


@needs(NEW.solver_options, "as_rti_level")
@pytest.mark.parametrize("level", range(4))
def test_advanced_steps(level):
    # At level C, acados itself exits on a least-squares cost.
    ocp = pendulum(as_rti_iter=1)
    angle, speed, cost = ocp.model.x[0], ocp.model.x[1], ocp.cost
    cost.cost_type = cost.cost_type_e = "EXTERNAL"
    ocp.model.cost_expr_ext_cost_e = 5 * (angle - 1) ** 2 + 0.05 * speed**2
    ocp.model.cost_expr_ext_cost = ocp.model.cost_expr_ext_cost_e + 0.005 * ocp.model.u**2
    stock = zoro.build_solver(ocp)
    zoro.attach(stock, swinging())
    stock.options_set("as_rti_level", level)
    x = X0
    for _ in range(15):
        run_phase(stock, 1)
        stock.set(0, "lbx", x)
        stock.set(0, "ubx", x)
        points = plan_of(stock)
        assert run_phase(stock, 2) == 0
        np.testing.assert_allclose(
            backoffs_in_qp(stock, points), wall_backoffs(stock, **SWINGING), atol=1e-12
        )
        x = stock.get(1, "x")
    assert WALL - 0.02 < x[0] < WALL - 0.005


@needs(NEW.solver_options, "with_batch_functionality")
def test_a_batch(tmp_path):
    ocp = pendulum(nlp_solver_type="SQP")
    with working_directory(tmp_path):
        batch = zoro.acados.AcadosOcpBatchSolver(
            copy.deepcopy(ocp), 3, num_threads_in_batch_solve=2, verbose=False
        )
    for tube, gamma in zip(zoro.attach(batch, swinging()), (1.0, 2.0, 3.0), strict=True):
        tube.set(gamma=gamma)
    batch.solve()
    for stock, gamma in zip(batch.ocp_solvers, (1.0, 2.0, 3.0), strict=True):
        margins = (
            WALL - plan_of(stock)[1:-1, 0] - wall_backoffs(stock, **SWINGING | {"gamma": gamma})
        )
        assert abs(margins.min()) < 1e-6
    # Recent releases would add solvers here, and older ones refuse the shape themselves.
    with pytest.raises((zoro.UnsupportedError, ValueError), match=r"no tube|wrong shape"):
        batch.set_flat("x", np.zeros((4, 26)))
    zoro.attach(batch, swinging().replace(sensor=zoro.Sensor(np.eye(2), [1e-6, 1e-6]), P0=None))
    with pytest.warns(UserWarning, match="never got a P0") as said:
        for _ in range(3):
            batch.solve()
    assert len(said) == 1


def test_a_forgotten_terminal_twin_warns_once():
    ocp = pendulum()
    ocp.constraints.C_e, ocp.constraints.lg_e, ocp.constraints.ug_e = (
        np.eye(2),
        -np.ones(2),
        np.ones(2),
    )
    stock = zoro.build_solver(ocp)
    with pytest.warns(UserWarning, match=r"last stage: ug_e\[0\]\.") as caught:
        zoro.attach(stock, swinging())
        zoro.attach(stock, swinging())
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_the_wrong_sign_of_k_warns():
    stock, _ = attached()
    with pytest.raises(UserWarning, match="under -K it would not"):
        zoro.attach(stock, swinging(K=[[-20.0, -6.0]]))
