"""A wheeled robot crosses a hall among walking people, whose forecasts grow less sure with time."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import zoro
import zoro.plot
from zoro.acados import AcadosOcp

N, DT, STEPS, RUNS, SPEED = 20, 0.1, 75, 10, 0.8
STARTS = np.array([[1.9, 1.7], [3.6, -2.6], [9.0, 0.35]])
WALKS = np.array([[0.0, -0.6], [0.0, 0.7], [-0.6, 0.0]])  # their mean velocities
DISTANCE, SWAY = 0.5, 0.025  # to keep from each; and how far one strays in a step (a deviation)


def robot() -> AcadosOcp:
    """The state is position, heading, speed and turn rate. The people are parameters."""
    x, u, people = ca.SX.sym("x", 5), ca.SX.sym("u", 2), ca.SX.sym("people", STARTS.size)
    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u, model.p = "robot", x, u, people
    model.f_expl_expr = ca.vertcat(x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[4], u)
    ocp.parameter_values = STARTS.ravel()
    options.N_horizon, options.tf, options.nlp_solver_type = N, N * DT, "SQP_RTI"

    cost.cost_type = "NONLINEAR_LS"
    model.cost_y_expr = ca.vertcat(x, u)
    cost.W, cost.yref = np.diag([5, 5, 1, 1, 0.1, 0.1, 0.02]), np.zeros(7)

    distances = [ca.norm_2(x[:2] - person) for person in ca.vertsplit(people, 2)]
    model.con_h_expr = model.con_h_expr_e = ca.vertcat(*distances)
    limits.lh = limits.lh_e = np.full(len(STARTS), DISTANCE)
    limits.uh = limits.uh_e = np.full(len(STARTS), np.inf)
    limits.idxbu, limits.lbu, limits.ubu = [0, 1], [-2.0, -8.0], [2.0, 8.0]
    limits.x0 = np.zeros(5)
    return ocp


path = np.zeros((STEPS + N, 7))
path[:, 0], path[:, 3] = SPEED * DT * np.arange(STEPS + N), SPEED

# A random walk's variance grows with each stage. A tracker would give this anew at each step.
ahead = np.arange(N + 1)[:, None, None]
Sigma = ahead * SWAY**2 * np.eye(STARTS.size)  # (N + 1, np, np)
spec = zoro.TubeSpec(parameters=zoro.UncertainParameters("people", Sigma), gamma=3.0)
solver = zoro.ZoroSolver(robot(), spec, on_failure="recover", shift=True)


def drive(gamma: float, seed: int, steps: int = STEPS) -> np.ndarray:
    """The distance to the nearest person at each step. gamma = 0 trusts the forecast."""
    rng, x, people, nearest = np.random.default_rng(seed), path[0, :5], STARTS, []
    solver.initialize(x)
    for k in range(steps):
        forecast = (people + ahead * DT * WALKS).reshape(N + 1, -1)
        u = solver.step(x, yref=path[k : k + N], p=forecast, Sigma=Sigma, gamma=gamma)
        # On a real robot, apply u, and measure the robot and the people.
        x, people = solver.predict(x, u)[0], rng.normal(people + DT * WALKS, SWAY)
        nearest.append(np.linalg.norm(x[:2] - people, axis=1).min())
    return np.array(nearest)


figure, (plan, gaps) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
too_close = {}
for name, gamma, color in (("Nominal MPC", 0, "C1"), ("zoro", 3, "C0")):
    runs = np.array([drive(gamma, seed) for seed in range(RUNS)])
    too_close[name] = int((runs < DISTANCE).any(axis=1).sum())
    label = f"{name}: too close in {too_close[name]} of {RUNS} runs"
    gaps.plot(DT * np.arange(STEPS), runs.T, color=color, linewidth=0.7)[0].set_label(label)
    print(label)
gaps.axhline(DISTANCE, color="k", linewidth=1)
gaps.set(xlabel="time (s)", ylabel="distance to the nearest person (m)", ylim=(0.3, 1.2))
gaps.legend(loc="lower center")

drive(3, seed=0, steps=52)
plan.set(aspect="equal", xlabel="x (m)", ylabel="y (m)", title="One plan, and the forecasts")
zoro.plot.ellipses(solver, ax=plan, label="the robot's plan")
figure.savefig("people.png")
