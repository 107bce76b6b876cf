"""Heat a house cheaply for 50 hours, and keep it warm all that time with a probability of 95%.

The model is in SI units, so its numbers range from a few kelvins to hundreds of megajoules.
"""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import zoro
from zoro.acados import AcadosOcp

N, DT = 200, 900.0
ROOM, FLOOR = 8e6, 2e7  # heat capacities, J/K
COUPLING, LOSS = 900.0, 180.0  # from the floor to the room, and from the room outside, W/K
COLDEST, WARMEST, HEATER = 20.0, 24.0, 9000.0


def house() -> AcadosOcp:
    """The states are the room's temperature and the heat in the floor. The control heats that."""
    room, heat, power = ca.SX.sym("room"), ca.SX.sym("heat"), ca.SX.sym("power")
    outside, price, loss = ca.SX.sym("outside"), ca.SX.sym("price"), ca.SX.sym("loss")
    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u = "house", ca.vertcat(room, heat), power
    model.p, ocp.parameter_values = ca.vertcat(outside, price, loss), np.array([0, 0.3, LOSS])
    flow = COUPLING * (heat / FLOOR - room)
    model.f_expl_expr = ca.vertcat((flow - loss * (room - outside)) / ROOM, power - flow)
    options.N_horizon, options.tf, options.nlp_solver_type = N, N * DT, "SQP"

    # The electricity bill, in thousandths. The heat pump gets less efficient as its power rises.
    cost.cost_type, options.hessian_approx = "EXTERNAL", "EXACT"
    model.cost_expr_ext_cost = price / 3600 * power * (1 + power / HEATER) / 4

    limits.idxbx, limits.lbx, limits.ubx = [0], [COLDEST], [WARMEST]
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = [0], [COLDEST], [WARMEST]
    limits.idxbu, limits.lbu, limits.ubu = [0], [0.0], [HEATER]
    limits.x0 = np.array([21.5, 25.5 * FLOOR])
    return ocp


hours = np.arange(N + 1) * DT / 3600
forecast = np.c_[
    2 - 4 * np.cos(2 * np.pi * (hours - 4) / 24),  # degrees outside
    np.where((hours % 24 > 7) & (hours % 24 < 21), 0.4, 0.2),  # the price of a kWh
    np.full(N + 1, LOSS),
]

spec = zoro.TubeSpec(
    W=[0.02**2, 0.0],  # people and sunshine move the temperature by 0.02 K a step
    parameters=zoro.UncertainParameters("loss", (0.05 * LOSS) ** 2, constant=True),
    K=[[1000.0, 200.0 / FLOOR]],  # watts per kelvin of the room and of the floor
    tighten={"lbx": [0], "lbx_e": [0], "lbu": [0], "ubu": [0]},
    gamma=zoro.gamma_for(0.95, bounds=3 * N),  # all of those bounds hold at once
)
ocp = house()
solver = zoro.ZoroSolver(ocp, spec)
# At this scaling, the QP solver needs a guess that is well inside the control's bounds.
solver.initialize(ocp.constraints.x0, u=[HEATER / 2])
solution = solver.solve(ocp.constraints.x0, p=forecast)
print(solution)

report = zoro.validate(solver, samples=20_000)
# Sharing the risk equally is safe but cautious, so this is far below 5%.
print(f"{report.joint_rate:.2%} of the rollouts break a tightened bound at some time.")

figure, axes = plt.subplots(2, figsize=(8, 5.5), layout="constrained")
zoro.plot.band(solver, "x", 0, ax=axes[0]).set(xlabel="quarter hours", ylabel="room (°C)")
zoro.plot.band(solver, "u", 0, ax=axes[1]).set(xlabel="quarter hours", ylabel="heating (W)")
figure.savefig("building.png")
