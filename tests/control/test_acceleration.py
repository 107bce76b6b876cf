"""Anderson acceleration saves iterations, and loses no solve."""

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, set_dynamics
from small import set_box

import zoro

N = 10


@pytest.fixture(scope="module")
def family():
    """One solver whose parameters make each problem: its dynamics and an obstacle."""
    ocp = bare_ocp("family", 3, 2, N, n_p=27)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
    A, M, B = ca.reshape(p[:9], 3, 3), ca.reshape(p[9:18], 3, 3), ca.reshape(p[18:24], 3, 2)
    set_dynamics(ocp, A @ x + ca.sin(2 * M @ x) + B @ u * (1 + 0.5 * ca.cos(x)), "ERK")
    ocp.model.con_h_expr = ca.sumsqr(x - p[24:])
    ocp.constraints.lh, ocp.constraints.uh = np.array([0.1]), np.array([1e3])
    ocp.cost.W = np.diag([1, 1, 1, 0.03, 0.03])
    set_box(ocp, "bx", [0, 1, 2], [-0.6] * 3, [0.6] * 3)
    set_box(ocp, "bu", [0, 1], [-3, -3], [3, 3])
    return zoro.build_solver(ocp)


def solve(solver, seed, accelerate):
    rng = np.random.default_rng(seed)
    p, goal = np.r_[rng.normal(size=24), rng.choice([-0.5, 0.5], 3)], 2 * rng.normal(size=3)
    K = zoro.Riccati([1.0] * 3, [0.1] * 2, barrier=1, tau=0.01) if seed % 2 else np.zeros((2, 3))
    solver.initialize(np.zeros(3))
    try:
        solution = solver.solve(
            np.zeros(3),
            p=p,
            yref=[*goal, 0, 0],
            yref_e=goal,
            K=K,
            W=10 ** rng.uniform(-5, -3, 3),
            accelerate=accelerate,
        )
    except zoro.ZoroError:
        return None
    return solution if solution.converged else None


# With the adjoint, most of these problems converge only by damping, where mixing saves less.
@pytest.mark.parametrize(
    ("correction", "seeds", "share"), [(None, range(80), 0.8), ("adjoint", range(200, 240), 0.9)]
)
def test_no_solve_is_lost(family, correction, seeds, share):
    solver = zoro.ZoroSolver(
        family, zoro.TubeSpec([1e-4] * 3, gamma=2, tighten="all"), correction=correction
    )
    iterations = []
    for seed in seeds:
        if plain := solve(solver, seed, False):
            fast = solve(solver, seed, True)
            assert fast, seed
            np.testing.assert_allclose(fast.x, plain.x, atol=1e-3, err_msg=str(seed))
            iterations.append((plain.iterations, fast.iterations))
    plain, fast = np.sum(iterations, axis=0)
    assert len(iterations) > 0.75 * len(seeds) and fast < share * plain
