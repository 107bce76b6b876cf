"""Dose a batch reactor as fast as its cooling allows, with a rate and a heat known to 30%."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import zoro
from zoro.acados import AcadosOcp

N, DT, STEPS = 20, 0.5, 60  # in minutes
HOTTEST, NOMINAL = 80.0, np.array([0.3, 30.0])  # °C; the rate at that limit, and K per mol/l


def reactor() -> AcadosOcp:
    """The states are the reactant in mol/l and the temperature. The controls feed and cool."""
    reactant, temperature, feed, jacket, rate, heat = (
        ca.SX.sym(name) for name in ("reactant", "temperature", "feed", "jacket", "rate", "heat")
    )
    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x = "dosing", ca.vertcat(reactant, temperature)
    model.u, model.p = ca.vertcat(feed, jacket), ca.vertcat(rate, heat)
    ocp.parameter_values = NOMINAL
    reaction = rate * ca.exp(0.03 * (temperature - HOTTEST)) * reactant
    model.f_expl_expr = ca.vertcat(feed - reaction, heat * reaction + 0.2 * (jacket - temperature))
    options.N_horizon, options.tf, options.nlp_solver_type = N, N * DT, "SQP_RTI"

    # Feed all that the pump can, and stay hot, so that it reacts.
    cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(feed, temperature, jacket)
    cost.W, cost.yref = np.diag([1e3, 1.0, 1e-3]), np.array([0.4, HOTTEST, 50])

    limits.idxbu, limits.lbu, limits.ubu = [0, 1], [0.0, 20.0], [0.4, 90.0]
    limits.idxbx, limits.lbx, limits.ubx, limits.idxsbx = [1], [-np.inf], [HOTTEST], [0]
    cost.zl = cost.zu = cost.Zl = cost.Zu = np.array([1e3])
    limits.x0 = np.array([0.0, 70.0])
    return ocp


spec = zoro.TubeSpec(
    parameters=zoro.BoundedParameters(["rate", "heat"], half_widths=0.3 * NOMINAL),
    K=[[0.0, 0.0], [0.0, 5.0]],  # the jacket cools by 5 K for each kelvin too much
)
ocp = reactor()
solver, start = zoro.ZoroSolver(ocp, spec), ocp.constraints.x0
solver.initialize(start, u=[0.1, 60.0])
print(solver.solve(start))
report = zoro.validate(solver, samples=2000)
print(report)

# The seeds 0 to 3 are plants at the four corners, and the other four lie inside the range.
result = zoro.study(solver, start, STEPS, seeds=8, iterations=3, baseline="nominal")

figure, axes = plt.subplots(2, 2, figsize=(8, 5), sharex=True, sharey="row", layout="constrained")
studies, minutes = {"Nominal MPC": result.baseline, "zoro": result}, DT * np.arange(STEPS + 1)
for (name, study), (above, below) in zip(studies.items(), axes.T, strict=True):
    for seed, run in enumerate(study.runs):
        look = {"color": f"C{seed}"} if seed < 4 else {"color": "0.75", "zorder": 1}
        above.plot(minutes, run.x[:, 1], **look)
        below.plot(minutes[1:], DT * run.u[:, 0].cumsum(), **look)
    above.axhline(HOTTEST, color="black", linestyle="--")
    above.set(title=name, ylabel="temperature (°C)")
    below.set(xlabel="minutes", ylabel="fed so far (mol/l)")
figure.savefig("reactor.png")
