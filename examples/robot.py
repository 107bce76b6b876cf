"""A wheeled robot passes two obstacles on a slippery floor, with and without a tube."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import zoro
from zoro.acados import AcadosOcp

N, DT, STEPS, RUNS, SPEED = 20, 0.1, 70, 20, 0.8
CENTRES, RADIUS = np.array([[1.7, 0.3], [4.0, -0.3]]), 0.5
SLIP = np.array([0.015, 0.015, 0.01, 0.02, 0.04])  # standard deviations of the noise per step


def robot() -> AcadosOcp:
    """The state is position, heading, speed and turn rate. The controls are two accelerations."""
    x, u, centres = ca.SX.sym("x", 5), ca.SX.sym("u", 2), ca.SX.sym("centres", 4)
    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u, model.p = "robot", x, u, centres
    model.f_expl_expr = ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[4], u)
    ocp.parameter_values = CENTRES.ravel()
    options.N_horizon, options.tf, options.nlp_solver_type = N, N * DT, "SQP_RTI"

    cost.cost_type = "NONLINEAR_LS"
    model.cost_y_expr = ca.vertcat(x, u)
    cost.W, cost.yref = np.diag([5, 5, 1, 1, 0.1, 0.1, 0.02]), np.zeros(7)

    distances = ca.vertcat(ca.norm_2(x[:2] - centres[:2]), ca.norm_2(x[:2] - centres[2:]))
    model.con_h_expr = model.con_h_expr_e = distances
    limits.lh = limits.lh_e = [RADIUS, RADIUS]
    limits.uh = limits.uh_e = [np.inf, np.inf]
    limits.idxbu, limits.lbu, limits.ubu = [0, 1], [-2.0, -8.0], [2.0, 8.0]
    limits.x0 = np.zeros(5)
    return ocp


# The reference runs straight through both obstacles.
path = np.zeros((STEPS + N, 7))
path[:, 0], path[:, 3] = SPEED * DT * np.arange(STEPS + N), SPEED

spec = zoro.TubeSpec(W=SLIP**2, K=zoro.Riccati(), gamma=3.0, tighten={"lh": "all", "lh_e": "all"})
solver = zoro.ZoroSolver(robot(), spec, on_failure="recover", shift=True)


def drive(gamma: float, seed: int) -> np.ndarray:
    """The positions of one closed loop. With gamma = 0 the controller is nominal MPC."""
    rng, states = np.random.default_rng(seed), [path[0, :5]]
    solver.initialize(states[0])
    for k in range(STEPS):
        u = solver.step(states[-1], yref=path[k : k + N], p=CENTRES.ravel(), gamma=gamma)
        # On a real robot, apply u and measure the next state.
        states.append(solver.predict(states[-1], u)[0] + rng.normal(scale=SLIP))
    return np.array(states)[:, :2]


figure, axes = plt.subplots(2, figsize=(8, 4.9), layout="constrained", sharex=True)
collisions = {}
for ax, name, gamma, color in zip(axes, ("Nominal MPC", "zoro"), (0, 3), ("C1", "C0"), strict=True):
    runs = np.array([drive(gamma, seed) for seed in range(RUNS)])
    inside = (np.linalg.norm(runs[:, :, None] - CENTRES, axis=3) < RADIUS).any(axis=2)
    collisions[name] = int(inside.any(axis=1).sum())
    for centre in CENTRES:
        ax.add_patch(plt.Circle(centre, RADIUS, color="0.75"))
    ax.plot(*runs.T, color=color, linewidth=0.7, alpha=0.6)
    ax.plot(*runs[inside].T, "x", color="darkred", markersize=6)
    ax.set(aspect="equal", xlim=(0, 5.5), ylim=(-0.7, 0.7), ylabel="y (m)")
    ax.set_title(f"{name}: {collisions[name]} of {RUNS} runs hit an obstacle", weight="bold")
    print(ax.get_title())
axes[1].set_xlabel("x (m)")
figure.savefig("robot.png")
