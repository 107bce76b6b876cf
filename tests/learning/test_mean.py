"""A learned mean in the plan, against a twin OCP that has it written in CasADi."""

import functools
import gc
import weakref

import casadi as ca
import numpy as np
import pytest
from cases import HAS_PHASES, set_dynamics
from processes import mean_expression, reference
from small import DT, pendulum, plan_of, rk4

import zoro

pytestmark = pytest.mark.sanitized
OCP, X0 = pendulum(), np.array([0.1, 0.0])
G, PLAIN = np.array([[1.0, 0.05], [0.0, 1.0]]), {"W": [1e-6, 1e-4], "K": [[20.0, 6.0]]}


def process(model=OCP.model, **changes):
    z = np.random.default_rng(0).uniform([-1, -3, -3], [1, 3, 3], (25, 3))
    y = np.c_[0.01 * np.sin(z[:, 1]), 0.3 * z[:, 0] - 0.1 * z[:, 1] * abs(z[:, 1]) + 0.1 * z[:, 2]]
    inputs = ca.vertcat(ca.sin(model.x[0]) * model.p, model.x[1], model.u / 10)
    given = dict(lengthscales=[[2, 2, 4], [1.5, 2.5, 3]], variance=[1e-4, 0.3], noise=[1e-8, 1e-4])
    return zoro.GaussianProcess(inputs, z, y, G, **given | changes)


@functools.cache
def mean_function():
    model, z = OCP.model, ca.SX.sym("z", 3)
    mean = mean_expression(process().replace(inputs=z))
    return ca.Function("mean", [z], [mean, ca.jacobian(mean, z)]), process(model).inputs


def python_model(z):
    values = [mean_function()[0](row) for row in z]
    return [v[0].full().ravel() for v in values], [v[1].full() for v in values], None


@functools.cache
def stocks():
    twin = pendulum("DISCRETE")
    model = twin.model
    model.disc_dyn_expr = rk4(model.x, model.u, model.p) + G @ mean_expression(process(model))
    return zoro.build_solver(OCP), zoro.build_solver(twin)


def pair(function=python_model, **options):
    """Both have the same tube, since the Python model has no variance."""
    residual = zoro.Residual(function, mean_function()[1], G)
    solvers = [
        zoro.ZoroSolver(stock, zoro.TubeSpec(**PLAIN, residual=term), **options)
        for stock, term in zip(stocks(), (residual, None), strict=True)
    ]
    return [fresh(solver) for solver in solvers]


def fresh(solver):
    solver.acados.reset()
    solver.initialize(X0)
    for k in range(solver.N + 1):
        solver.set(k, "p", [1.0 + 0.02 * k])
    return solver


def assert_same_plans(ours, twin):
    np.testing.assert_allclose(plan_of(ours.acados), plan_of(twin.acados), atol=1e-6)
    np.testing.assert_allclose(ours.tube.P, twin.tube.P, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("kernel", zoro.kernels())
def test_a_process_gives_the_twins_steps_and_solution(kernel):
    ours, twin = (
        fresh(zoro.ZoroSolver(stock, zoro.TubeSpec(gamma=0, residual=term), kernel=kernel))
        for stock, term in zip(stocks(), (process(), None), strict=True)
    )
    for x in (X0, [0.2, 0.5], [0.3, 1.0]):
        np.testing.assert_allclose(ours.step(x), twin.step(x), atol=1e-6)
        np.testing.assert_allclose(ours.x, twin.x, atol=1e-7)
    found, expected = ours.solve(X0), twin.solve(X0)
    assert found.converged and found.iterations == expected.iterations
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)
    ours.tube.detach()
    assert abs(fresh(zoro.ZoroSolver(ours.acados, zoro.TubeSpec())).solve(X0).u - found.u).max() > 1


def test_a_python_model_is_called_once_an_iteration_in_every_kind_of_loop():
    calls = []
    solvers = pair(lambda z: calls.append(z.shape) or python_model(z), on_failure="recover")
    for solver in solvers:
        solver.step(X0)
        solver.prepare()
        solver.feedback([0.15, 0.3])
    assert_same_plans(*solvers)
    assert calls == 2 * [(12, 3)]
    for solver in solvers:
        solver.step([0.79, 9.0])
        assert solver.outcome == "relaxed"
    assert_same_plans(*solvers)

    for solver in solvers:
        fresh(solver)
        zoro.attach(solver.acados, solver.tube.spec)
        for _ in range(3):
            solver.acados.solve_for_x0(X0)
    np.testing.assert_allclose(*(plan_of(solver.acados) for solver in solvers), atol=1e-6)
    for solver in solvers:
        zoro.Tube(solver.acados, zoro.TubeSpec()).detach()


def test_predictions_have_the_mean_and_its_slope():
    ours, twin = pair()
    for solver in (ours, twin):
        solver.prepare()
    found, expected = (solver.predict([0.3, 1], [5], [1e-3, 1e-2]) for solver in (ours, twin))
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-9)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-8)
    np.testing.assert_allclose(ours.feedback(X0), twin.feedback(X0), atol=1e-6)

    whole = twin.estimate([0.3, 1]).predict(5, 2 * DT).x
    np.testing.assert_allclose(ours.estimate([0.3, 1]).predict(5, 2 * DT).x, whole, rtol=1e-9)
    parts = functools.reduce(lambda e, _: e.predict(5, DT / 4), range(8), ours.estimate([0.3, 1]))
    bare = rk4(rk4(ca.DM([0.3, 1]), 5, 1), 5, 1).full().ravel()
    assert (abs(parts.x - whole) < 0.3 * abs(bare - whole)).all()


@pytest.mark.parametrize("on_failure", ["raise", "recover"])
def test_an_exception_from_it_changes_nothing(on_failure):
    trouble = []

    def function(z):
        if trouble:
            raise trouble[0]
        return python_model(z)

    ours, twin = pair(function, on_failure=on_failure, shift=True)
    ours.step(X0), twin.step(X0)
    trouble.append(KeyError("mine"))
    for call in (ours.step, ours.solve, lambda x, p: ours.prepare(p=p)):
        with pytest.raises(KeyError, match="mine"):
            call([0.5, 0.5], p=[3.0])
    with pytest.raises(KeyError, match="mine"):
        ours.estimate(X0).predict(1)
    trouble.clear()
    assert_same_plans(ours, twin)
    np.testing.assert_allclose(ours.step([0.15, 0.3]), twin.step([0.15, 0.3]), atol=1e-6)


@pytest.mark.parametrize("part", range(3))
def test_nan_from_it_is_an_error_that_recovery_covers(part):
    trouble = []

    def function(z):
        result = [*map(np.array, python_model(z)[:2]), np.zeros((len(z), 2))]
        result[part][trouble] = np.nan
        return result

    ours, twin = pair(function)
    ours.step(X0), twin.step(X0)
    trouble.append(7)
    with pytest.raises(zoro.NumericalError, match=r"The residual.* not finite at stage 7"):
        ours.step(X0)
    ours.on_failure = "recover"
    assert np.isfinite(ours.step(X0)).all() and ours.outcome == "fallback"
    trouble.clear()
    np.testing.assert_allclose(ours.step(X0), twin.step(X0), atol=1e-6)
    assert ours.outcome == "solved"


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (np.zeros((12, 2)), "must return .means, Jacobians"),
        ((np.zeros((2, 12)), np.zeros((12, 2, 3)), None), r"means of shape \(12, 2\)"),
        ((np.zeros((12, 2)), np.zeros((12, 3, 2)), None), r"Jacobians of shape \(12, 2, 3\)"),
        ((np.zeros((12, 2)), np.zeros((12, 2, 3)), -np.eye(12, 2, -4)), "negative .* row 4"),
    ],
)
def test_a_wrong_result_is_named(result, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pair(lambda z: result)[0].step(X0)


def test_residuals_are_the_logs_errors_whatever_has_been_learned():
    rng = np.random.default_rng(0)
    u, p, errors = rng.normal(size=(9, 1)), rng.uniform(1, 2, (9, 1)), rng.normal(size=(9, 2))
    x = [X0]
    for k in range(9):
        x.append(rk4(ca.DM(x[-1]), u[k], p[k].item()).full().ravel() + errors[k])
    ours, twin = pair()
    ours.prepare(), twin.prepare()
    np.testing.assert_allclose(ours.residuals(x, u, p), errors, atol=1e-12)
    np.testing.assert_allclose(ours.residuals(x, u.ravel(), p[3])[3], errors[3], atol=1e-12)
    np.testing.assert_allclose(ours.residuals(x, u), ours.residuals(x, u, [1.0]), atol=1e-15)
    np.testing.assert_allclose(ours.feedback(X0), twin.feedback(X0), atol=1e-6)
    for arguments, message in [
        ((x[1:], u), "one row more than u"),
        ((np.where(np.eye(10, 2, -6), np.nan, x), u), "x holds NaN.* row 6"),
        ((x, u, p[:4]), "p must have one row or 9"),
        ((x, u, 0 * p), "prediction from row 0 is not finite"),
    ]:
        with pytest.raises((ValueError, zoro.NumericalError), match=message):
            ours.residuals(*arguments)


def test_learning_a_step_is_having_it_in_the_data():
    ours = fresh(zoro.ZoroSolver(stocks()[0], spec := zoro.TubeSpec(**PLAIN, residual=process())))
    x, r = np.array([0.4, 1.5]), np.array([0.02, -0.3])
    ours.learn(x, 7.0, rk4(ca.DM(x), 7.0, 1.3).full().ravel() + G @ r, p=1.3)
    z, y = np.r_[process().z, [[1.3 * np.sin(0.4), 1.5, 0.7]]], np.r_[process().y, [r]]
    np.testing.assert_allclose(ours.tube.residual.z, z, atol=1e-12)
    np.testing.assert_allclose(ours.tube.residual.y, y, atol=1e-12)
    with pytest.raises(ValueError, match="x_next holds NaN"):
        ours.learn(x, 7.0, [np.nan, 0])
    with pytest.raises(zoro.NumericalError, match="huge"):
        ours.learn(x, 7.0, [1e200, 0])
    assert len(spec.residual.z) == 25 and len(ours.tube.residual.z) == 26
    control, P = ours.step(X0), ours.tube.P
    again = fresh(zoro.ZoroSolver(stocks()[0], spec.replace(residual=process().replace(z=z, y=y))))
    np.testing.assert_allclose(again.step(X0), control, atol=1e-6)
    np.testing.assert_allclose(again.tube.P, P, rtol=1e-7)


def test_it_stays_accurate_over_100_000_updates_with_repeated_points():
    spec = zoro.TubeSpec(residual=process(capacity=30, noise=[1e-11, 1e-6]))
    solver, rng = fresh(zoro.ZoroSolver(stocks()[0], spec)), np.random.default_rng(1)
    steps = rng.normal(size=(100_000, 5))
    steps[rng.random(len(steps)) < 0.5] = steps[0]
    for step in steps:
        solver.learn(step[:2], step[2:3], step[3:])
    learned = solver.tube.residual
    assert len(learned.z) == 30 and len(np.unique(learned.z, axis=0)) >= 29
    for x in ([0.3, 1.0], steps[0, :2]):
        bare = rk4(ca.DM(x), 2, 1).full().ravel()
        found = [reference(learned, r, [[np.sin(x[0]), x[1], 0.2]]) for r in range(2)]
        means, variances = (np.ravel(part) for part in zip(*found, strict=True))
        x_next, P = solver.predict(x, 2)
        np.testing.assert_allclose(x_next - bare, G @ means, rtol=1e-7)
        np.testing.assert_allclose(P, G * variances @ G.T, rtol=1e-6)


def test_what_cannot_see_the_residual_is_refused_by_name():
    for options, words in [
        ({"globalization": "MERIT_BACKTRACKING"}, "globalization="),
        ({"hessian_approx": "EXACT"}, "hessian_approx="),
    ]:
        ocp = pendulum(**options)
        with pytest.raises(zoro.UnsupportedError, match=words):
            zoro.ZoroSolver(ocp, zoro.TubeSpec(residual=process(ocp.model)))
    for changes, words in [
        ({"parameters": zoro.UncertainParameters(0, 1e-3)}, "an uncertain parameter"),
        ({"parameters": zoro.BoundedParameters(0, [0.1])}, "a bounded one"),
        ({"order": 2}, "order=2"),
        ({"residual": process().replace(G=np.ones((3, 2)))}, "a row for each of the 2 states"),
        ({"residual": process(pendulum().model)}, "model's own symbols"),
    ]:
        with pytest.raises((ValueError, zoro.UnsupportedError), match=words):
            zoro.ZoroSolver(stocks()[0], zoro.TubeSpec(**{"residual": process()} | changes))
    with pytest.raises(ValueError, match="GaussianProcess"):
        pair()[0].learn(X0, 0, X0)
    with pytest.raises(zoro.UnsupportedError, match="correction='adjoint'"):
        pair(correction="adjoint")
    with pytest.raises(ValueError, match="only one of the two specs has a correlated"):
        estimate = pair()[0].estimate(X0)
        zoro.ZoroSolver(stocks()[0], zoro.TubeSpec(residual=process())).step(estimate)


def test_such_an_option_is_refused_at_run_time_too():
    name, bad, good = "globalization", "merit_backtracking", "fixed_step"
    if hasattr(OCP.solver_options, "as_rti_level") and hasattr(OCP.model, "p_global"):
        name, bad, good = "as_rti_level", 3, 4
    ours = pair()[0]
    with pytest.raises(zoro.UnsupportedError, match=f"{name}=.* cannot see"):
        ours.acados.options_set(name, bad)
    ours.tube.detach()
    ours.acados.options_set(name, bad)
    try:
        with pytest.raises(zoro.UnsupportedError, match=f"{name}=.* cannot see"):
            zoro.attach(ours.acados, zoro.TubeSpec(residual=process()))
    finally:
        ours.acados.options_set(name, good)


@pytest.mark.skipif(not HAS_PHASES, reason="this acados has no sensitivities to parameters")
@pytest.mark.filterwarnings("error::DeprecationWarning:zoro")
@pytest.mark.parametrize("way", ["forw", "adj"])
def test_sensitivities_are_refused_where_acados_keeps_them_now(way):
    ocp = pendulum("DISCRETE")
    ocp.model.p_global, ocp.p_global_values = ca.SX.sym("g"), np.ones(1)
    setattr(ocp.code_gen_options, f"with_solution_sens_wrt_params_{way}", True)
    with pytest.raises(zoro.UnsupportedError, match="with_solution_sens_wrt_params"):
        zoro.embed(ocp, zoro.TubeSpec(residual=process(ocp.model)))


@pytest.mark.skipif(not HAS_PHASES, reason="this acados has no multi-phase problems")
@pytest.mark.filterwarnings("ignore:set_phase")
def test_phases_must_share_the_symbols_of_the_inputs():
    first, second = pendulum(), pendulum()
    x, u = second.model.x, second.model.u = first.model.x, ca.SX.sym("push")
    second.model.name, second.constraints = "second", type(second.constraints)()
    set_dynamics(second, ca.vertcat(x[1], u - ca.sin(x[0])), "ERK")
    ocp = zoro.acados.AcadosMultiphaseOcp(N_list=[6, 6])
    ocp.set_phase(first, 0), ocp.set_phase(second, 1)
    ocp.solver_options = first.solver_options
    term = process().replace(inputs=ca.vertcat(x, x[0] * x[1]))
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(residual=term, gamma=0))
    plan = solver.solve(X0)
    mean = term.predict([*plan.x[9], plan.x[9].prod()])[0][0]
    bare = rk4(ca.DM(plan.x[9]), plan.u[9], 9.81).full().ravel()
    np.testing.assert_allclose(plan.x[10], bare + G @ mean, atol=1e-6)
    with pytest.raises(zoro.UnsupportedError, match="share the symbols"):
        zoro.Tube(solver, zoro.TubeSpec(residual=process(first.model)))


def test_steps_of_another_length_get_a_warning():
    spec = zoro.TubeSpec(residual=process())
    solver = fresh(zoro.ZoroSolver(stocks()[0], spec, sample_time=DT / 5))
    with pytest.warns(UserWarning, match="learn takes steps as long as"):
        solver.learn(X0, np.ones(1), X0)
    with pytest.warns(UserWarning, match="residuals takes steps as long as"):
        solver.residuals([X0, X0], [1.0])
    for step in (2 * DT, DT):
        with pytest.warns(UserWarning, match="not scaled to new time steps"):
            solver.acados.set_new_time_steps(np.full(solver.N, step))
        zoro.ZoroSolver(stocks()[0], spec).prepare()


def test_a_spec_that_comes_after_the_preparation_has_its_own_mean():
    ours, twin = pair()
    specs = ours.tube.spec, twin.tube.spec
    ours.tube.detach()
    for solver, spec in zip((ours, twin), specs, strict=True):
        for given in (spec, spec, spec.replace(gamma=2)):
            solver.acados.options_set("rti_phase", 1)
            solver.acados.solve()
            zoro.propagate_and_tighten(solver.acados, given)
            solver.acados.options_set("rti_phase", 2)
            assert solver.acados.solve() == 0
        solver.acados.options_set("rti_phase", 0)
    assert_same_plans(ours, twin)

    fresh(ours).prepare()
    slope = ours.acados.get_from_qp_in(3, "A")
    zoro.propagate_and_tighten(ours, specs[1])
    assert abs(ours.acados.get_from_qp_in(3, "A") - slope).max() > 0.01


@pytest.mark.parametrize("call", ["detach", "step", "predict"])
def test_a_function_cannot_use_the_solver_that_calls_it(call):
    def function(z):
        ours.tube.detach() if call == "detach" else getattr(ours, call)(*arguments)
        return python_model(z)

    arguments = (X0, [1.0])[: 1 + (call == "predict")]
    ours = pair(function)[0]
    with pytest.raises(zoro.ZoroError, match="cannot use the solver"):
        ours.predict(X0, [1.0])
    tube = zoro.attach(ours.acados, ours.tube.spec)
    assert ours.acados.solve() == 4
    assert "cannot use the solver" in str(tube.error) and tube.error is tube.error
    zoro.Tube(ours.acados, zoro.TubeSpec()).detach()


def test_an_exception_is_not_kept_once_it_is_raised():
    class Mine(Exception):
        pass

    def function(z):
        raise Mine

    ours = pair(function)[0]
    with pytest.raises(Mine) as caught:
        ours.step(X0)
    kept = weakref.ref(caught.value)
    del caught
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize("unit", [1.0, 1e20])
def test_learning_trusts_the_state_that_has_less_noise(unit):
    entry = np.array([[1e-4], [1.0]]) * unit
    prior = zoro.GaussianProcess(OCP.model.x, [], [], entry, lengthscales=1, variance=1, noise=1e-4)
    solver = fresh(zoro.ZoroSolver(stocks()[0], zoro.TubeSpec(W=[1e-4, 1e-4], residual=prior)))
    solver.learn(X0, [2.0], rk4(ca.DM(X0), 2.0, 1.0).full().ravel() + np.array([0.01, 0.3]))
    assert solver.tube.residual.y.item() * unit == pytest.approx(0.3, rel=1e-4)


def test_the_outputs_units_do_not_matter_to_learning():
    units, r = np.array([1e-12, 1e12]), np.array([0.02, -0.3])
    entry = np.array([[1.0, 0.5], [0.2, 1.0]])
    spec = zoro.TubeSpec(residual=process().replace(G=entry * units))
    solver = fresh(zoro.ZoroSolver(stocks()[0], spec))
    solver.learn(X0, [2.0], rk4(ca.DM(X0), 2.0, 1.0).full().ravel() + entry @ r)
    np.testing.assert_allclose(solver.tube.residual.y[-1] * units, r, rtol=1e-9)
