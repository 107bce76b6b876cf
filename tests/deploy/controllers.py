"""Two controllers whose names differ by case, and are that of acados's own example program."""

import numpy as np
from small import cart, pendulum, swinging

import zoro

SPEC = swinging(K=[[2.0, 2.0]])
OTHER_SPEC = swinging(
    W=zoro.Density([1e-5, 1e-3]),
    disturbance=zoro.Box([1e-4, 1e-3]),
    parameters=zoro.UncertainParameters([0], 1e-5, constant=True),
    sensor=zoro.Sensor(np.eye(2), V=[1e-4, 1e-2]),
    tighten={"ubx": [0], "ug": [0]},
    extra_backoff={"ubx": {4: 0.01, 9: 0.005}, "ug": 0.02},
)


def main_ocp():
    ocp = cart()
    ocp.model.name = "main"
    return ocp


def other_ocp():
    """Its model has the other's name, which must not make them share their functions."""
    ocp = pendulum()
    ocp.name, ocp.model.name = "Main", "main"
    ocp.solver_options.N_horizon = 12  # which an old acados has to translate
    limits, cost = ocp.constraints, ocp.cost
    limits.C, limits.D, limits.idxsg = np.array([[0.0, 1]]), np.zeros((1, 1)), np.array([0])
    limits.lg, limits.ug = np.array([-9.0]), np.array([1.0])
    cost.Zl = cost.Zu = cost.zl = cost.zu = np.ones(1)
    return ocp


def other_solver():
    """With all changed that can be, through zoro and behind its back. It has just solved."""
    options = dict(on_failure="recover", shift=True, sample_time=0.07, time_limit=61.5)
    solver = zoro.ZoroSolver(other_ocp(), OTHER_SPEC, never_relax={"lbx": [0]}, **options)
    stock, N = solver.acados, solver.N
    stock.set_new_time_steps(np.linspace(0.08, 0.15, N))
    stock.update_qp_solver_cond_N(4)
    stock.cost_set(1, "W", np.array([[20, 0.5, 0], [0.5, 0.2, 0], [0, 0, 0.02]]))
    solver.cost_set(2, "Vx", np.array([[1, 0.1], [0, 1], [0.3, 0]]), api="new")
    solver.cost_set(2, "Vu", np.array([[0.01], [0], [1]]), api="new")
    for k in range(1, 4):
        solver.cost_set(k, "zu", [0.3])
        solver.cost_set(k, "Zu", [2.0])
        solver.constraints_set(k, "C", np.array([[0.2, 1]]), api="new")
        solver.constraints_set(k, "D", np.array([[0.01]]), api="new")
        stock.constraints_set(k + 4, "ubx", np.array([0.75]))
    solver.constraints_set(9, "lbx", [-np.inf])
    solver.tube.set_backoffs({(4, "ubx"): [0.02], (9, "ubx"): [0.01]})
    solver.solve(
        [0.1, 0],
        yref=[[0.9 + 0.01 * k, 0, 0] for k in range(N)],
        yref_e=[0.9, 0],
        p=np.linspace(1.1, 1.2, N + 1)[:, None],
        P0=[1e-4, 2e-4],
        W=zoro.Density([2e-5, 1e-3]),
        K=zoro.Riccati(Q=[100, 1], R=[0.1], barrier=1, tau={"ubx": 1e-2, "ug": 1e-4}),
        gamma={"ubx": 2.5, "ug": 1.0},
        Sigma=[2e-5],
        disturbance=zoro.Ellipsoid([[1e-6]], G=[[0.1], [1.0]]),
        max_iter=3,
    )
    solver.tube.set(P0=solver.estimate([0.1, 0], [2e-4, 1e-4]).predict([1.0], 0.2))
    solver.options_set("globalization_fixed_step_length", 0.9)
    return solver
