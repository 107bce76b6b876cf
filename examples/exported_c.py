"""Export a cart's controller, build it with CMake, and run its closed loop without Python.

The folder `cart_controller` is all that the target needs. Its `closed_loop.c` is the place to start
your own program.
"""

import subprocess

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import zoro
from zoro.acados import AcadosOcp

N, DT, STEPS, WALL = 20, 0.1, 40, 1.0


def cart() -> AcadosOcp:
    """The cart would like to be at 1.2 m, behind the wall."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    ocp = AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u, model.f_expl_expr = "cart", x, u, ca.vertcat(x[1], u)
    options.N_horizon, options.tf, options.nlp_solver_type = N, N * DT, "SQP_RTI"
    cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", ca.vertcat(x, u)
    cost.W, cost.yref = np.diag([10, 1, 0.1]), np.array([1.2, 0, 0])
    limits.idxbx, limits.lbx, limits.ubx = [0], [-WALL], [WALL]
    limits.idxbu, limits.lbu, limits.ubu = [0], [-3.0], [3.0]
    limits.x0 = np.zeros(2)
    return ocp


spec = zoro.TubeSpec(W=[1e-4, 1e-3], K=zoro.Riccati(), gamma=3.0)
folder = zoro.export(cart(), spec, "cart_controller")

# On the target, these three commands are all that is left to do.
subprocess.run(["cmake", "-S", folder, "-B", "cart_build"], check=True)
subprocess.run(["cmake", "--build", "cart_build"], check=True)
output = subprocess.check_output(["cart_build/closed_loop", str(STEPS)], text=True)
in_c = np.genfromtxt(output.splitlines(), delimiter=",", names=True)["x0"]

# The same loop in Python runs the same C core.
solver, states = zoro.ZoroSolver(cart(), spec, on_failure="recover"), [np.zeros(2)]
solver.initialize(states[0])
for _ in range(STEPS - 1):
    states.append(solver.predict(states[-1], solver.step(states[-1]))[0])
in_python = np.array(states)[:, 0]
print(f"The two loops differ by at most {np.abs(in_c - in_python).max():.1e} m.")

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.axhline(WALL, color="black", label="wall")
ax.plot(DT * np.arange(STEPS), in_python, label="Python")
ax.plot(DT * np.arange(STEPS), in_c, ".", label="exported C")
ax.set(xlabel="time (s)", ylabel="position (m)")
figure.legend(loc="outside lower center", ncols=3, frameon=False)
figure.savefig("exported_c.png")
