"""What acados carries from one QP to the next: warm starts take effect, and NaN does not stay."""

import contextlib

import casadi as ca
import numpy as np
import pytest
from cases import HAS_FIRST_STAGE_CONSTRAINTS, NEW, bare_ocp, set_dynamics
from small import WALL, pendulum, set_box, swinging, with_options
from tools import ACADOS

import zoro

X0, QUIET = np.array([0.3, 0.5]), swinging(W=[0.0, 0.0])
STATES = [X0 + np.array([0.01 * i, 0.0]) for i in range(3)]
HAS_HOT_START = hasattr(NEW.solver_options, "nlp_solver_warm_start_first_qp_from_nlp")
needs_hot_start = pytest.mark.skipif(not HAS_HOT_START, reason="this acados has no hot start")


def starting(solver, level, first=False, from_iterate=False):
    solver.options_set("qp_warm_start", level)
    solver.options_set("warm_start_first_qp", int(first))
    if HAS_HOT_START:
        solver.options_set("warm_start_first_qp_from_nlp", from_iterate)
    return solver


def qp_iterations(stock, kind):
    table = stock.get_stats("statistics")
    return list(table[6, 1:] if kind == "SQP" else table[2, -1:])


def run_stock(stock, x0):
    stock.set(0, "lbx", x0)
    stock.set(0, "ubx", x0)
    return stock.solve()


def run(solver, call, x0):
    if call == "feedback":
        solver.prepare()
        return solver.feedback(x0)
    return solver.step(x0) if call == "step" else solver.solve(x0).u[0]


@pytest.mark.parametrize(("kind", "calls"), [("SQP", ["solve"]), ("SQP_RTI", ["step", "feedback"])])
@pytest.mark.parametrize(
    "start",
    [
        (2, False),
        (2, True),
        pytest.param((2, True, True), marks=needs_hot_start),
        pytest.param((3, False), marks=needs_hot_start),
    ],
    ids=str,
)
def test_each_qp_starts_as_in_stock_acados(kind, calls, start):
    ocp = pendulum(nlp_solver_type=kind)
    for call in calls:
        stock = starting(zoro.build_solver(ocp), *start)
        solver = starting(zoro.ZoroSolver(ocp, QUIET), *start)
        for x0 in STATES:
            assert run_stock(stock, x0) == 0
            np.testing.assert_allclose(run(solver, call, x0), stock.get(0, "u"), atol=1e-6)
            assert qp_iterations(solver.acados, kind) == qp_iterations(stock, kind)


@pytest.mark.parametrize("call", ["step", "feedback"])
def test_each_step_of_sqp_is_a_first_qp(call):
    solver, counts = zoro.ZoroSolver(pendulum(nlp_solver_type="SQP"), QUIET), []
    for start in ((0, False), (2, False), (2, True)):
        starting(solver, *start).initialize(X0)
        for x0 in STATES:
            run(solver, call, x0)
        counts += qp_iterations(solver.acados, "SQP")
    assert counts[0] == counts[1] > counts[2]


@needs_hot_start
@pytest.mark.parametrize("kind", ["SQP", "SQP_RTI"])
@pytest.mark.parametrize("call", ["step", "feedback"])
def test_a_hot_start_from_no_result_is_cold(kind, call):
    ocp = pendulum(nlp_solver_type=kind)
    cold, hot = (starting(zoro.ZoroSolver(ocp, QUIET), level, True) for level in (0, 3))

    def fail(solver):
        with pytest.raises(zoro.QPError):
            run(solver, call, np.array([1.9, 20.0]))

    events = (
        lambda s: s,
        fail,
        lambda s: s.initialize(X0),
        lambda s: s.reset(),
        lambda s: s.shift(),
    )
    for event in events:
        event(cold), event(hot)
        counts = []
        for x0 in STATES:
            np.testing.assert_allclose(run(hot, call, x0), run(cold, call, x0), rtol=1e-3)
            counts.append([qp_iterations(solver.acados, kind) for solver in (hot, cold)])
        assert counts[0][0] == counts[0][1]
        assert counts[-1][0] < counts[-1][1]


def fragile(integrator, algebraic=False, **options):
    """A pendulum whose cost, dynamics and constraint each hold 1 / sqrt(p) of one parameter."""
    ocp = bare_ocp("fragile", 2, 1, 7, n_p=3)
    model, limits = ocp.model, ocp.constraints
    x, u, factor = model.x, model.u, 1 / ca.sqrt(model.p)
    gravity = 3 * factor[1] * ca.sin(x[0])
    set_dynamics(ocp, ca.vertcat(x[1], u - gravity), integrator)
    if algebraic:
        z = model.z = ca.SX.sym("z")
        model.f_impl_expr = ca.vertcat(model.xdot - ca.vertcat(x[1], u - z), z + z**3 / 9 - gravity)
    ocp.cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", factor[0] * ca.vertcat(x, u)
    ocp.cost.W, ocp.cost.yref = np.diag([10, 0.1, 0.01]), np.array([1.0, 0, 0])
    model.con_h_expr = factor[2] * (x[1] + 0.01 * u)
    limits.lh, limits.uh, ocp.parameter_values = np.array([-5.0]), np.array([2.0]), np.ones(3)
    set_box(ocp, "bx", [0], [-2], [WALL])
    return with_options(ocp, **options)


ACTIVE_SET = "QPOASES" if any(ACADOS.glob("lib/libqpOASES*")) else "DAQP"
# Later releases do not pass the time to the lifted integrator's model, and exit.
LIFTED = "ERK" if HAS_FIRST_STAGE_CONSTRAINTS else "LIFTED_IRK"
FRAGILE = {
    "partial": {"integrator": LIFTED, "qp_solver_cond_N": 3, "nlp_solver_type": "SQP"},
    "convexified": {
        "integrator": "DISCRETE",
        "qp_solver": "FULL_CONDENSING_HPIPM",
        "hessian_approx": "EXACT",
        "regularize_method": "CONVEXIFY",
    },
    "active set": {
        "integrator": "IRK",
        "algebraic": True,
        "sim_method_jac_reuse": 1,
        "qp_solver": f"FULL_CONDENSING_{ACTIVE_SET}",
    },
}
GOOD = np.ones(3)
BAD = [np.where(np.arange(3) == i, value, 1.0) for i in range(3) for value in (-1.0, 0.0)]


def with_p(solver, p):
    for k in range(solver.N + 1):
        solver.set(k, "p", p)
    return solver


def restart(solver):
    solver.reset()  # `initialize` keeps the algebraic states
    solver.initialize(X0)


def warm(solver, name):
    return starting(solver, 1 if name == "active set" else 2, True)


@pytest.mark.parametrize("on_failure", ["raise", "recover"])
@pytest.mark.parametrize("name", FRAGILE)
def test_the_step_after_a_bad_sample_is_that_of_a_fresh_solver(name, on_failure):
    solver = warm(
        zoro.ZoroSolver(fragile(**FRAGILE[name]), swinging(), on_failure=on_failure), name
    )
    solver.initialize(X0)
    solver.step(X0)
    fresh = solver.x.copy(), solver.u.copy()

    def assert_fresh():
        with_p(solver, GOOD).step(X0)
        np.testing.assert_allclose(solver.x, fresh[0], atol=1e-9)
        np.testing.assert_allclose(solver.u, fresh[1], atol=1e-9)

    for p in BAD:
        restart(solver)
        with pytest.raises(zoro.ZoroError) if on_failure == "raise" else contextlib.nullcontext():
            with_p(solver, p).step(X0)
        assert_fresh()
    for bad in (np.nan, np.inf):
        solver.acados.set(3, "x", np.full(2, bad))
        with contextlib.suppress(zoro.ZoroError):
            solver.step(X0)
        restart(solver)
        assert_fresh()


@pytest.mark.parametrize("name", FRAGILE)
def test_predictions_and_steps_do_not_spoil_each_other(name):
    solver = zoro.ZoroSolver(fragile(**FRAGILE[name]), swinging())
    solver.initialize(X0)
    predicted, control = solver.predict(X0, [1.0])[0], solver.step(X0)

    restart(solver)
    with pytest.raises(zoro.ZoroError):
        with_p(solver, BAD[2]).step(X0)
    np.testing.assert_allclose(with_p(solver, GOOD).predict(X0, [1.0])[0], predicted, atol=1e-9)
    with pytest.raises(zoro.ZoroError):
        solver.predict([1.7e308, 1.7e308], [1.7e308])
    np.testing.assert_allclose(solver.step(X0), control, atol=1e-9)


@pytest.mark.parametrize("name", FRAGILE)
def test_an_attached_solver_forgets_a_bad_sample(name):
    stock = warm(zoro.build_solver(fragile(**FRAGILE[name])), name)
    zoro.attach(stock, swinging())
    fields = [(k, field) for k in range(stock.N) for field in ("x", "u", "z", "pi", "lam")]
    start = {key: stock.get(*key) for key in [*fields, (stock.N, "x")]}

    def control(p):
        for key, value in start.items():
            if value.size:
                stock.set(*key, value)
        return run_stock(with_p(stock, p), X0), stock.get(0, "u").item()

    status, fresh = control(GOOD)
    for p in BAD:
        assert control(p)[0] != 0
        assert control(GOOD) == (status, pytest.approx(fresh, abs=1e-4))
    assert status == 0


def test_a_prepared_qp_with_nan_never_passes_for_sound():
    solver = zoro.ZoroSolver(fragile(**FRAGILE["convexified"]), swinging())
    solver.prepare(p=BAD[2])
    for _ in range(2):
        with pytest.raises(zoro.ZoroError):
            solver.feedback(X0)
