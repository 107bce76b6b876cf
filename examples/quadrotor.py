"""A quadrotor hovers near a geofence in gusts, with a filter, dropouts, a delay and recovery."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import zoro
from zoro.acados import AcadosOcp

N, DT, STEPS = 25, 0.04, 300
GRAVITY, FENCE, WIND = 9.81, 2.0, 0.3  # the steady wind accelerates by up to 0.3 m/s^2
AIR = np.eye(6, 2, -3)  # wind and turbulence act on the two velocities
SENSED, SENSOR_NOISE = np.eye(3, 6), np.array([0.01, 0.01, 0.005])  # position and tilt
NO_FIX = range(70, 90)  # the samples at which the position is not measured


def quadrotor() -> AcadosOcp:
    """In a plane: distance, height, tilt and their rates. The controls are the rotors' thrusts."""
    x, u = ca.SX.sym("x", 6), ca.SX.sym("u", 2)
    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    thrust, torque = u[0] + u[1], 12 * (u[0] - u[1])
    model.name, model.x, model.u = "quadrotor", x, u
    model.f_expl_expr = ca.vertcat(
        x[3:], thrust * ca.sin(x[2]), thrust * ca.cos(x[2]) - GRAVITY, torque
    )
    options.N_horizon, options.tf, options.nlp_solver_type = N, N * DT, "SQP_RTI"

    cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
    model.cost_y_expr, model.cost_y_expr_e = ca.vertcat(x, u - GRAVITY / 2), x
    cost.W, cost.yref = np.diag([20, 20, 2, 2, 2, 0.1, 0.2, 0.2]), np.r_[FENCE, 1, np.zeros(6)]
    cost.W_e, cost.yref_e = cost.W[:6, :6], cost.yref[:6]

    limits.idxbx, limits.lbx, limits.ubx = [0, 2], [-np.inf, -0.7], [FENCE, 0.7]
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = limits.idxbx, limits.lbx, limits.ubx
    limits.idxbu, limits.lbu, limits.ubu = [0, 1], [0.0, 0.0], [10.0, 10.0]
    limits.x0 = np.zeros(6)
    return ocp


spec = zoro.TubeSpec(
    W=zoro.Density([0.02, 0.02], G=AIR),
    disturbance=zoro.Box([WIND * DT], G=AIR[:, :1]),
    sensor=zoro.Sensor(SENSED, V=SENSOR_NOISE**2, angles=[2]),
    K=zoro.Riccati(),
    gamma=zoro.gamma_for(0.999),
)
solver = zoro.ZoroSolver(quadrotor(), spec, on_failure="recover", shift=True)

rng = np.random.default_rng(0)
x, u = np.array([0.0, 1, 0, 0, 0, 0]), np.full(2, GRAVITY / 2)
estimate = solver.estimate(x, P=np.full(6, 1e-4))
solver.initialize(x, u)
distances, outcomes = [], []
for k in range(STEPS):
    measured = SENSED @ x + rng.normal(scale=SENSOR_NOISE)
    V = SENSOR_NOISE**2
    if k in NO_FIX:  # the large V tells the tube to count on no fix along the horizon either
        measured[:2], V[:2] = np.nan, 1.0
    estimate = estimate.correct(measured, V)

    # The new control takes effect one sample late, so plan from the estimate for that moment.
    # That prediction is also the filter's time update.
    estimate = estimate.predict(u)
    u_next = solver.step(estimate, V=V)
    distances.append(x[0])
    outcomes.append(solver.outcome)

    # The world: the old control, wind, turbulence, and two gusts far beyond what the spec says.
    gust = {120: 0.7, 210: 1.2}.get(k, 0.0)
    push = np.array([WIND * DT + gust, 0]) + rng.normal(scale=np.sqrt(0.02 * DT), size=2)
    x, u = solver.predict(x, u)[0] + AIR @ push, u_next

print({outcome: outcomes.count(outcome) for outcome in sorted(set(outcomes))})
t, distances, recovered = DT * np.arange(STEPS), np.array(distances), np.array(outcomes) != "solved"
figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.axhline(FENCE, color="black", label="geofence")
ax.axvspan(t[NO_FIX[0]], t[NO_FIX[-1]], color="0.9", label="no position fix")
ax.plot(t, distances, label="quadrotor")
ax.plot(t[recovered], distances[recovered], ".", color="C3", label="recovering")
ax.set(xlabel="time (s)", ylabel="position (m)")
figure.legend(loc="outside lower center", ncols=4, frameon=False)
figure.savefig("quadrotor.png")
