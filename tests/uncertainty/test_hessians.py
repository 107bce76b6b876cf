"""Order 2 on models that take different ways to their second derivatives."""

import casadi as ca
import joint
import numpy as np
import pytest
from cases import Case, bare_ocp, set_dynamics

import zoro

pytestmark = pytest.mark.sanitized


def springs(x, u, p):
    """Sparse. At some stages the last mass is so stiff that the diagonal will not do for pivots."""
    q, v = ca.vertsplit(x, x.numel() // 2)
    stretch = ca.diff(ca.vertcat(0, q, u))
    pull = ca.diff(stretch + p[1] * stretch**3) - ca.fabs(v)
    pull[-1] -= ca.if_else(p[0] > 0.5, 2000, 1) * q[-1]
    return ca.vertcat(v, pull)


def network(x, u, p):
    """Dense: code for each entry of its Hessians would be too long."""
    rng, z = np.random.default_rng(0), ca.vertcat(x, u, p[1])
    hidden = ca.tanh(ca.mtimes(ca.DM(rng.normal(size=(16, z.numel()))), z))
    return ca.vertcat(x[1], ca.mtimes(ca.DM(rng.normal(size=(x.numel() - 1, 16)) / 4), hidden))


@pytest.mark.parametrize(
    ("dynamics", "nx", "integrator"),
    [(springs, 4, "IRK"), (springs, 10, "ERK"), (network, 9, "ERK")],
)
def test_an_interval_of_many_steps(dynamics, nx, integrator):
    ocp = bare_ocp(dynamics.__name__, nx, 1, 4, n_p=3)
    model, limits = ocp.model, ocp.constraints
    set_dynamics(ocp, dynamics(model.x, model.u, model.p), integrator)
    ocp.solver_options.sim_method_num_steps = 3
    limits.idxbx, limits.lbx, limits.ubx = np.array([0]), np.array([-9.0]), np.array([9.0])
    c = Case(ocp, {}).start().prepare()
    assert np.ptp(np.sign(c.p[: c.N, 0] - 0.5)) == 2
    spec = zoro.TubeSpec(
        1e-3 * np.eye(nx),
        P0=1e-2 * np.eye(nx),
        K=np.linspace(-1, 1, nx)[None],
        parameters=zoro.UncertainParameters(1, 1e-2),
        order=2,
    )
    tube = zoro.propagate_and_tighten(c.solver, spec)
    expected = joint.tube(c, spec, tube.K)
    np.testing.assert_allclose(tube.drift, expected.drift, rtol=0, atol=1e-10)
    np.testing.assert_allclose(tube.P, expected.P, rtol=0, atol=1e-10)
    assert np.abs(tube.drift).max() > 1e-3
