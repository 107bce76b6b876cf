"""Uncertain parameters inside constraints and sensors, against the equations."""

import casadi as ca
import equations
import matplotlib.pyplot as plt
import numpy as np
import pytest
import sources
from cases import covariance, random_inputs
from sources import Sources, case_with_parameters, reading

import zoro
import zoro.plot
from zoro import UncertainParameters

pytestmark = pytest.mark.sanitized

# The positions in p of each group, and whether it is constant.
GROUPS = {
    "fresh": [([2, 0, 1], False)],
    "constant": [([2, 0, 1], True)],
    "constraints only": [([2], False)],
    "constant mass": [([1, 2], False), ([0], True)],
    "constant bias": [([0], False), ([2, 1], True)],
}


def problem(name, sensed, **changes):
    c, rng = case_with_parameters(), np.random.default_rng(3)
    groups = [
        UncertainParameters(which, covariance(rng, len(which), 0.05), constant=constant)
        for which, constant in GROUPS[name]
    ]
    sensor = zoro.Sensor(reading(c), [1e-3, 1e-4]) if sensed else None
    inputs = random_inputs(c) | {"parameters": groups, "sensor": sensor} | changes
    spec = zoro.TubeSpec(**inputs)
    order = [i for which, _ in GROUPS[name] for i in which]
    constant = [constant for which, constant in GROUPS[name] for _ in which]
    return c, spec, lambda: Sources(spec, order, constant)


def joined(spec, N=None):
    """Sigma of all groups. With N, those that are drawn anew differ by stage."""
    rng, size = np.random.default_rng(4), sum(len(group.which) for group in spec.parameters)
    Sigma, at = np.zeros(((N or 0) + 1, size, size)), 0
    for group in spec.parameters:
        n = len(group.which)
        varied = [covariance(rng, n, 0.05) for _ in Sigma]
        Sigma[:, at : at + n, at : at + n] = (
            varied if N and not group.constant else group.covariance
        )
        at += n
    return Sigma if N else Sigma[0]


def compare(c, tube, expected):
    np.testing.assert_allclose(tube.P, expected.P, rtol=0, atol=1e-12)
    if expected.L:
        np.testing.assert_allclose(tube.L, expected.L, rtol=0, atol=1e-10)
    backoffs = {key: tube.backoff(*key) for key in expected.backoffs}
    equations.assert_same(backoffs, expected.backoffs)
    equations.assert_same(c.feedback(), equations.bounds(c.linearization(), expected.backoffs))


@pytest.mark.parametrize("sensed", [False, True])
@pytest.mark.parametrize("name", GROUPS)
def test_the_backoffs_are_those_of_the_equations(name, sensed):
    c, spec, fresh_sources = problem(name, sensed)
    for kernel in zoro.kernels():
        tube = zoro.Tube(c.solver, spec, kernel=kernel)
        zoro.propagate_and_tighten(c.prepare().solver)
        compare(c, tube, sources.tube(c, fresh_sources(), joined(spec)))
        if name != "constant":
            zoro.propagate_and_tighten(c.prepare().solver, Sigma=(Sigma := joined(spec, c.N)))
            compare(c, tube, sources.tube(c, fresh_sources(), Sigma))


@pytest.mark.parametrize("name", ["fresh", "constant", "constant mass", "constant bias"])
def test_an_estimate_remembers_what_parameters_left_in_its_error(name):
    c, spec, fresh_sources = problem(name, True)
    model, noise = c.ocp.model, fresh_sources()
    Sigma = joined(spec, None if name == "constant" else c.N)
    Sigmas = np.broadcast_to(Sigma, (c.N + 1, 3, 3))
    if name != "constant":
        Sigma[0] = Sigma[1]  # the last measurement is of the next plan's first stage
    solver = zoro.ZoroSolver(c.solver, spec)
    solver.tube.set(Sigma=Sigma)
    estimate = solver.estimate(c.x[0], spec.P0)
    error, theta = noise.new(spec.P0), noise.draw(Sigmas[0])
    for u in c.u[:2]:
        point = estimate.x, u, c.p[0]
        A, S = (sources.slope(c, model.disc_dyn_expr, by, *point) for by in (model.x, model.p))
        error, theta = A @ error + S @ theta + noise.noise(), noise.draw(Sigmas[1])
        estimate = estimate.predict(u)
        error -= noise.measure(c, estimate.x, c.p[1], error, theta)[1]
        estimate = estimate.correct([0.9, 0.5])
        np.testing.assert_allclose(estimate.P, error[:, 3:] @ error[:, 3:].T, rtol=0, atol=1e-13)
    zoro.propagate_and_tighten(c.prepare().solver, P0=estimate)
    compare(c, solver.tube, expected := sources.tube(c, noise, Sigma, (error, theta)))
    assert np.abs(expected.P[0] - estimate.P).max() > 1e-5 or name == "fresh"


@pytest.mark.parametrize(
    ("name", "sensed"), [("fresh", True), ("constant bias", True), ("constant mass", False)]
)
def test_validate_samples_what_the_tube_counts(name, sensed):
    """With so little spread that the model is linear, and with every h on its tightened bound."""
    c, spec, _ = problem(name, sensed, gamma=1.0)
    sensor = spec.sensor and spec.sensor.replace(V=1e-6 * spec.sensor.V)
    spec = spec.replace(W=1e-6 * spec.W, P0=1e-6 * spec.P0, sensor=sensor)
    solver = zoro.ZoroSolver(c.solver, spec)
    for k in range(c.N):
        c.x[k + 1] = sources.step(c, k)
    zoro.propagate_and_tighten(c.prepare().solver, Sigma=1e-6 * joined(spec, c.N))
    stages = [k for k, field in c.nominal if field == "uh"]
    for k in stages:
        c.set_bound(k, "uh", c.constraint(k, "h")[0] + solver.tube.backoff(k, "uh"))
    report = zoro.validate(solver, samples=10_000, tolerance=0)
    rates = [check.rate for check in report.constraints if check.name.startswith("uh")]
    assert len(rates) == 3 * len(stages) - 1
    np.testing.assert_allclose(rates[3:], 0.1587, atol=0.015)


@pytest.mark.parametrize(
    ("name", "sensed"), [("constant mass", False), ("fresh", True), ("constant bias", True)]
)
def test_a_band_counts_them_in_a_constraint_that_is_not_tightened(name, sensed):
    c, spec, fresh_sources = problem(name, sensed, gamma=1.0)
    solver = zoro.ZoroSolver(c.solver, spec.replace(tighten={"ubx": [0]}))
    for k in range(c.N):
        c.x[k + 1] = sources.step(c, k)
    zoro.propagate_and_tighten(c.prepare().solver)
    expected = sources.tube(c, fresh_sources(), joined(spec)).backoffs
    for name, field, i in [("h", "uh", 1), ("bu", "ubu", 0)]:
        ax = zoro.plot.band(solver, name, i, gamma=1)
        x, y = ax.collections[0].get_paths()[0].vertices.T
        plt.close(ax.figure)
        for k in range(1, c.N):
            assert np.ptp(y[x == k]) / 2 == pytest.approx(expected[k, field][i], rel=1e-4)


def test_one_parameter_takes_a_variance_for_each_stage():
    c, spec, fresh_sources = problem("constraints only", False)
    variances = np.linspace(0.01, 0.1, c.N + 1)
    expected = sources.tube(c.prepare(), fresh_sources(), variances[:, None, None])
    for form in (variances, variances[:, None]):
        stated = spec.replace(parameters=UncertainParameters(c.ocp.model.p[2], form))
        compare(c, zoro.propagate_and_tighten(c.prepare().solver, stated), expected)
        compare(c, zoro.propagate_and_tighten(c.prepare().solver, spec, Sigma=form), expected)
    named = UncertainParameters(c.ocp.model.p[2].name(), variances)
    with pytest.raises(ValueError, match=r"give it the shape \(7, 1, 1\)"):
        zoro.Tube(c.solver, spec.replace(parameters=named))


def test_the_blocks_of_Sigma_may_change_with_each_call():
    """Also when a call with other blocks has failed in between."""
    c, spec, fresh_sources = problem("fresh", True)
    tube, dense = zoro.Tube(c.solver, spec), joined(spec, c.N)
    apart = dense * np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    for Sigma, other in [(apart, dense), (dense, apart), (dense[2] * np.eye(3), dense)]:
        zoro.propagate_and_tighten(c.prepare().solver, Sigma=Sigma)
        for _ in range(2):
            with pytest.raises(ValueError, match="gamma"):
                zoro.propagate_and_tighten(c.solver, Sigma=other, gamma=-1.0)
            with pytest.raises(ValueError, match="Sigma at stage 6"):
                zoro.propagate_and_tighten(c.solver, Sigma=np.r_[other[:-1], -other[-1:]])
        zoro.propagate_and_tighten(c.prepare().solver)
        compare(c, tube, sources.tube(c, fresh_sources(), Sigma))


@pytest.mark.parametrize("name", ["fresh", "constant mass"])
def test_order_2_bends_the_joint_spread(name):
    """With so little spread that curvature adds nothing to it, and only moves the mean."""
    c, spec, fresh_sources = problem(name, True, order=2)
    sensor = spec.sensor.replace(V=1e-6 * spec.sensor.V)
    spec = spec.replace(W=1e-6 * spec.W, P0=1e-6 * spec.P0, sensor=sensor)
    model, Sigma, noise = c.ocp.model, 1e-6 * joined(spec, c.N), fresh_sources()
    tube = zoro.propagate_and_tighten(c.prepare().solver, spec, Sigma=Sigma)
    noise.spec, z = spec, ca.vertcat(model.x, model.u, model.p)
    spreads, drift = sources.tube(c, noise, Sigma).spread, np.zeros(c.nx)
    for k in range(c.N):
        point, both = (c.x[k], c.u[k], c.p[k]), ca.vertcat(model.disc_dyn_expr, model.con_h_expr)
        J = sources.slope(c, both, z, *point)
        curvature = [sources.slope(c, ca.gradient(e, z), z, *point) for e in ca.vertsplit(both)]
        moved = J[:, :-3] @ np.r_[drift, -spec.K @ drift]
        drift, shift = np.split(moved + np.einsum("eij,ij->e", curvature, spreads[k]) / 2, [c.nx])
        np.testing.assert_allclose(tube.drift[k + 1], drift, rtol=1e-4, atol=1e-14)
        if k:
            found = (tube.backoff(k, "uh") - tube.backoff(k, "lh")) / 2
            np.testing.assert_allclose(found, shift, rtol=1e-4, atol=1e-14)


def optimum(c, spec, noise, Sigma, binding, guess):
    """The controls from IPOPT, with each variable's response to all sources as expressions."""
    model = c.ocp.model
    roots = [noise.new(spec.P0), [noise.draw(S) for S in Sigma], [noise.noise() for _ in c.u]]
    U = ca.SX.sym("U", c.nu, c.N)
    x, moves, cost, margins = ca.SX(c.x[0]), ca.SX(ca.sparsify(ca.DM(roots[0]))), 0, []
    for k in range(c.N + 1):
        h, u = (model.con_h_expr, U[:, k]) if k < c.N else (model.con_h_expr_e, ca.SX(c.nu, 1))
        both, point = ca.vertcat(h, model.disc_dyn_expr), [model.x, model.u, model.p]
        value, J = ca.Function("f", point, [both, ca.jacobian(both, ca.vertcat(*point))])(
            x, u, c.p[k]
        )
        spread = J @ ca.vertcat(moves, -spec.K @ moves, ca.sparsify(ca.DM(roots[1][k])))
        for i in (i for stage, i in binding if stage == k):
            margins.append(c.nominal[k, "uh"][i] - value[i] - ca.norm_2(spread[i, :]))
        if k == c.N:
            break
        cost += 0.05 * (ca.sumsqr(x) + ca.sumsqr(u))
        x, moves = value[-c.nx :], spread[-c.nx :, :] + ca.sparsify(ca.DM(roots[2][k]))
    problem = {"x": ca.vec(U), "f": cost + ca.sumsqr(x) / 2, "g": ca.vertcat(*margins)}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    options |= {"mu_init": 1e-6, "hessian_approximation": "limited-memory"}
    options |= {"limited_memory_max_history": 30}
    ipopt = ca.nlpsol("whole", "ipopt", problem, {"ipopt": options, "print_time": False})
    found = ipopt(x0=guess.ravel(), lbg=0)
    assert ipopt.stats()["success"]
    return found["x"].full().reshape(c.N, c.nu)


@pytest.mark.parametrize("name", ["constant", "constant mass"])
def test_the_adjoint_follows_them(name):
    c, spec, fresh_sources = problem(name, False, gamma=1.0)
    Sigma = joined(spec, None if name == "constant" else c.N)

    def solved(correction):
        solver = zoro.ZoroSolver(c.solver, spec, correction=correction)
        found = solver.solve(c.x[0], tol=1e-9, max_iter=300, Sigma=Sigma)
        assert found.converged
        return solver.tube, found

    (tube, free), binding = solved(None), [(2, 0), (3, 1), (6, 1)]
    c.x, c.u = free.x, free.u
    for k, i in binding:
        bound = c.nominal[k, "uh"].copy()
        bound[i] = c.constraint(k, "h")[0][i] + tube.backoff(k, "uh")[i] - 0.03
        c.set_bound(k, "uh", bound)
    plain, stages = solved(None)[1].u, np.broadcast_to(Sigma, (c.N + 1, 3, 3))
    best = optimum(c, spec, fresh_sources(), stages, binding, plain)
    assert np.abs(solved("adjoint")[1].u - best).max() < 1e-6 < 1e-4 < np.abs(plain - best).max()


def test_a_bad_Sigma_is_named_and_changes_nothing():
    c, spec, _ = problem("constant mass", False)
    tube, good = zoro.Tube(c.solver, spec), joined(spec, c.N)
    before = zoro.propagate_and_tighten(c.prepare().solver, Sigma=good).backoff(3, "uh")

    def changed(value, *places):
        Sigma = good.copy()
        for place in places:
            Sigma[place] = value
        return Sigma

    for Sigma, message in [
        (good[:-1], r"N \+ 1 = 7, not 6"),
        (good[:, :2, :2], "must have shape"),
        (changed(np.nan, (6, 0, 2)), "Sigma at stage 6 .*NaN"),
        (changed(9.0, (4, 0, 1), (4, 1, 0)), "Sigma at stage 4 is not positive"),
        (changed(1e-3, (5, 0, 2)), "Sigma at stage 5 is not symmetric"),
        (changed(1e-5, (2, 0, 2), (2, 2, 0)), r"Sigma\[2, 0\] at stage 2 must be 0"),
        (changed(1.0, (3, 2, 2)), r"Sigma\[2, 2\] at stage 3 differs"),
    ]:
        with pytest.raises(ValueError, match=message):
            zoro.propagate_and_tighten(c.solver, Sigma=Sigma)
        zoro.propagate_and_tighten(c.solver)
        np.testing.assert_array_equal(tube.backoff(3, "uh"), before)
    with pytest.raises(ValueError, match="one covariance for the whole horizon"):
        UncertainParameters([0, 1, 2], good, constant=True)
    with pytest.raises(ValueError, match="one covariance for the whole horizon"):
        zoro.propagate_and_tighten(c.solver, problem("constant", False)[1], Sigma=good)


def test_a_calibrated_spec_keeps_each_kind_and_each_stage():
    c, spec, _ = problem("constant mass", False)
    groups = [UncertainParameters(i, 0.01, constant=i == 0) for i in (1, 2, 0)]
    solver, Sigma = zoro.ZoroSolver(c.solver, spec.replace(parameters=groups)), joined(spec, c.N)
    solver.solve(c.x[0], Sigma=1e-2 * Sigma)
    fresh, constant = zoro.calibrate(solver).parameters
    assert (fresh.which, fresh.constant, constant.constant) == ((1, 2), False, True)
    np.testing.assert_allclose(fresh.covariance, 1e-2 * Sigma[:, :2, :2])
    np.testing.assert_allclose(constant.covariance, 1e-2 * Sigma[0, 2:, 2:])


def test_the_forms_of_Sigma_agree():
    c, spec, fresh_sources = problem("fresh", False)
    diagonals = np.linspace(0.01, 0.1, 3 * c.N + 3).reshape(-1, 3)
    whole = diagonals[:, None] * np.eye(3)
    expected = sources.tube(c.prepare(), fresh_sources(), whole)
    for form in (diagonals, diagonals.tolist(), whole, list(whole)):
        stated = spec.replace(parameters=UncertainParameters([2, 0, 1], form))
        compare(c, zoro.propagate_and_tighten(c.prepare().solver, stated), expected)
        compare(c, zoro.propagate_and_tighten(c.prepare().solver, spec, Sigma=form), expected)
    # Blocks need not be contiguous, nor the same at each stage. A block may be mere rounding.
    whole[2, 0, 2] = whole[2, 2, 0] = 0.02
    whole[4, 1, 1] = -1e-20
    tube = zoro.propagate_and_tighten(c.prepare().solver, Sigma=whole)
    compare(c, tube, sources.tube(c, fresh_sources(), whole))
