"""A hovercraft laps a round course in the wind. Its model has no drag, so it learns that."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import zoro
from zoro.acados import AcadosOcp

N, DT, LAPS, RADIUS, LANE = 15, 0.2, 4, 5.0, 0.2
DRAG, WIND, GUSTS = 0.04, 3.0, 0.15  # in 1/m, m/s, and m/s² (a deviation)
G = np.array([[0, DT**2 / 2 / RADIUS], [DT**2 / 2, 0], [DT, 0], [0, DT]])  # of an acceleration


def hovercraft() -> AcadosOcp:
    """The thrust acts outwards and forwards. It takes most of it to get round the bend."""
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    _, offset, outwards, speed = ca.vertsplit(x)  # the first is the angle along the course
    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u = "hovercraft", x, u
    turn = speed / (RADIUS + offset)
    model.f_expl_expr = ca.vertcat(turn, outwards, u[0] + turn * speed, u[1] - turn * outwards)
    options.N_horizon, options.tf, options.nlp_solver_type = N, N * DT, "SQP_RTI"

    cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(x[1:3], RADIUS * turn, u)
    cost.W, cost.yref = np.diag([1, 3, 1, 0.01, 0.05]), np.array([0, 0, 5.0, 0, 0])

    limits.idxbx, limits.lbx, limits.ubx = [1], [-LANE], [LANE]
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = [1], [-LANE], [LANE]
    limits.idxbu, limits.lbu, limits.ubu = [0, 1], [-3.0, -6.0], [3.0, 6.0]
    limits.x0 = np.zeros(4)
    return ocp


ocp = hovercraft()
state, thrust = ocp.model.x, ocp.model.u
model = ca.Function("model", [state, thrust], [ocp.model.f_expl_expr])


def plant(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The true hovercraft, one step later, by the midpoint rule."""

    def rate(x: np.ndarray) -> np.ndarray:
        air = x[2:] - WIND * np.array([np.cos(x[0]), -np.sin(x[0])])
        return model(x, u - DRAG * np.linalg.norm(air) * air).full()[:, 0]

    return x + DT * rate(x + DT / 2 * rate(x))


# The process starts without data. Its prior says how large and how smooth the drag may be.
where = ca.vertcat(ca.cos(state[0]), ca.sin(state[0]), state[3])
drag = zoro.GaussianProcess(
    where, np.empty((0, 3)), np.empty((0, 2)), G,
    lengthscales=0.5, variance=[0.25, 1.0], noise=GUSTS**2, capacity=50,
)  # fmt: skip
K = [[0, 6, 4, 1], [0, 0, 0, 5]]
spec = zoro.TubeSpec(W=[GUSTS**2] * 2, G=G, K=K, gamma=3.0, residual=drag)


def race(spec: zoro.TubeSpec, learn: bool) -> np.ndarray:
    """The states of all laps."""
    solver = zoro.ZoroSolver(ocp, spec, on_failure="recover", shift=True)
    rng, states = np.random.default_rng(0), [np.array([0, 0, 0, 2.5])]
    solver.initialize(states[0])
    while (x := states[-1])[0] < 2 * np.pi * LAPS:
        u = solver.step(x)
        states.append(plant(x, u + rng.normal(0, GUSTS, 2)))
        if learn and len(states) % 5 == 0:  # once a second, which keeps the process small
            solver.learn(x, u, states[-1])
    return np.array(states)


runs = {
    "Nominal MPC": race(zoro.TubeSpec(), learn=False),
    "A tube without learning": race(spec, learn=False),
    "A tube that learns": race(spec, learn=True),
}
figure, (lane, clock) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
laps, lap_times = np.arange(LAPS + 1), {}
for (name, run), color in zip(runs.items(), ("C1", "C7", "C0"), strict=True):
    done = run[:, 0] / (2 * np.pi)
    lap_times[name] = np.diff(np.interp(laps, done, DT * np.arange(len(run))))
    lane.plot(done, run[:, 1], color=color)
    clock.plot(laps[1:], lap_times[name], "o-", color=color, label=name)
    outside = np.mean(np.abs(run[:, 1]) > LANE)
    print(f"{name}: {outside:.0%} of the time outside, laps of {lap_times[name].round(2)} s")
lane.axhline(-LANE, color="k", linewidth=1)
lane.set(xlabel="laps", ylabel="offset from the middle of the lane (m)")
clock.set(xlabel="lap", ylabel="lap time (s)", xticks=laps[1:])
clock.legend()
figure.savefig("drag.png")
