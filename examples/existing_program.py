"""An ordinary acados program, made robust by one line: a crane that must not swing its load far.

Like any acados program, it generates its code in the working directory.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import zoro
from zoro.acados import AcadosOcp, AcadosOcpSolver, AcadosSimSolver  # or from acados_template

N, DT, STEPS, SWING = 30, 0.1, 120, 0.08
NOISE = np.array([0.0, 0.0, 0.003, 0.015])  # the wind's standard deviation per step

# The states are the trolley's position and speed, and the rope's angle and its rate.
x, u = ca.SX.sym("x", 4), ca.SX.sym("u")
ocp = AcadosOcp()
ocp.model.name, ocp.model.x, ocp.model.u = "crane", x, u
ocp.model.f_expl_expr = ca.vertcat(x[1], u, x[3], -(9.81 * ca.sin(x[2]) + u * ca.cos(x[2])) / 2)
ocp.solver_options.N_horizon, ocp.solver_options.tf = N, N * DT
ocp.solver_options.nlp_solver_type = "SQP_RTI"

ocp.cost.cost_type = ocp.cost.cost_type_e = "NONLINEAR_LS"
ocp.model.cost_y_expr, ocp.model.cost_y_expr_e = ca.vertcat(x, u), x
ocp.cost.W, ocp.cost.yref = np.diag([1, 1, 100, 10, 0.1]), np.array([15.0, 0, 0, 0, 0])
ocp.cost.W_e, ocp.cost.yref_e = np.diag([1, 2, 100, 10]), np.array([15.0, 0, 0, 0])

limits = ocp.constraints
limits.x0 = np.zeros(4)
limits.idxbu, limits.lbu, limits.ubu = np.array([0]), np.array([-3.0]), np.array([3.0])
limits.idxbx, limits.lbx, limits.ubx = np.array([2]), np.array([-SWING]), np.array([SWING])
limits.idxsbx = np.array([0])  # soft, so that no QP is infeasible
ocp.cost.zl = ocp.cost.zu = ocp.cost.Zl = ocp.cost.Zu = np.array([1e3])

solver, plant = AcadosOcpSolver(ocp, verbose=False), AcadosSimSolver(ocp, verbose=False)


def swing() -> np.ndarray:
    """The program's own loop, which knows nothing of zoro. It returns the rope's angles."""
    rng, states = np.random.default_rng(0), [np.zeros(4)]
    solver.reset()
    for _ in range(STEPS):
        control = solver.solve_for_x0(states[-1])
        states.append(plant.simulate(x=states[-1], u=control) + rng.normal(scale=NOISE))
    return np.array(states)[:, 2]


before = swing()
zoro.attach(solver, zoro.TubeSpec(W=NOISE**2, K=zoro.Riccati(), gamma=3.0))  # the one line
after = swing()

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
for angles, name, color in ((before, "as it was", "C1"), (after, "with zoro.attach", "C0")):
    label = f"{name}: {np.sum(np.abs(angles) > SWING)} samples past the limit"
    ax.plot(DT * np.arange(STEPS + 1), angles, color=color, label=label)
    print(label)
ax.hlines([-SWING, SWING], 0, STEPS * DT, color="black", linewidth=1)
ax.set(xlabel="time (s)", ylabel="the rope's angle (rad)")
figure.legend(loc="outside lower center", ncols=2, frameon=False)
figure.savefig("existing_program.png")
