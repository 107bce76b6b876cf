"""Order 2 on a larger model with two curved states, where each step's terms are kept apart."""

import functools

import casadi as ca
import joint
import numpy as np
import pytest
from cases import Case, bare_ocp, random_ocp, set_dynamics
from ingredients import spec_with

import zoro

pytestmark = pytest.mark.sanitized


@functools.cache
def few_curved():
    """Within a step nothing else reaches the first two states. The feedback brings in them all."""
    ocp, constraints = random_ocp(nx=9, N=5)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    curved = ca.vertcat(3 * x[0] * x[1] + u[0], 2 * ca.cos(3 * x[0] + p[1]) * u[0])
    mix = np.random.default_rng(0).normal(size=(7, 13)) / 2
    set_dynamics(ocp, ca.vertcat(curved, ca.DM(mix) @ ca.vertcat(x, u, curved)), "ERK")
    return Case(ocp, constraints)


@pytest.mark.parametrize("more", ["", " + sensor"])
@pytest.mark.parametrize("parameters", ["", " + fresh", " + constant"])
def test_the_tube_is_that_of_the_joint_system(parameters, more):
    c = few_curved().start().prepare()
    spec = spec_with(c, "order 2" + parameters + more)
    joint.check(c, zoro.propagate_and_tighten(c.solver, spec), spec)


@pytest.mark.parametrize("constant", [False, True])
def test_an_estimate_hands_its_curvature_to_such_a_tube(constant):
    """At an equilibrium, a tube from a predicted estimate goes on as the tube from its start."""
    ocp = bare_ocp("lags", 8, 1, 6, n_p=1)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    ocp.model.disc_dyn_expr = ca.vertcat(0.9 * x[0] + p, x[1] + (x[0] + p) ** 2, x[1:-1] + u)
    ocp.solver_options.integrator_type, ocp.parameter_values = "DISCRETE", np.zeros(1)
    drawn = zoro.UncertainParameters(0, 0.02, constant=constant)
    spec = zoro.TubeSpec([1e-3] * 8, P0=[0.1] * 8, parameters=drawn, order=2, tighten={})
    solver = zoro.ZoroSolver(ocp, spec)
    solver.step(np.zeros(8))
    whole = solver.tube.P
    solver.step(solver.estimate(np.zeros(8), spec.P0).predict(0.0).predict(0.0))
    np.testing.assert_allclose(solver.tube.P[:-2], whole[2:], rtol=1e-9, atol=1e-14)
