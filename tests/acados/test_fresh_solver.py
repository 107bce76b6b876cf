"""Random sequences of public calls, against a fresh solver that is given the final data directly.

The problem is linear-quadratic, so one step finds its optimum from any iterate. ZORO_SEEDS asks
for more sequences.
"""

import functools
import os

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, covariance, set_dynamics, track
from small import plan_of, set_box

import zoro

pytestmark = [pytest.mark.sanitized, pytest.mark.filterwarnings("ignore:These bounds are tight")]

N = 6
NO_BOUND = [np.inf, 1e10, 1e15, 1e20, 1e300]
# The size of each kind of bound, and the stages that have it.
BOUNDS = {
    "bx": (0.6, range(1, N + 1)),
    "bu": (2.5, range(N)),
    "g": (1.5, range(N)),
    "h": (0.4, range(1, N)),
}


def problem(dialect):
    """A cart with a drift p, a bound of each kind, and a terminal cost that matters."""
    ocp = bare_ocp("sequence", 2, 1, N, n_p=1)
    model, limits, cost = ocp.model, ocp.constraints, ocp.cost
    x, u, p = model.x, model.u, model.p
    set_dynamics(ocp, ca.vertcat(x[1], u + p), "IRK" if dialect == "today" else "ERK")
    track(ocp, [10, 1], [0.1], [1.0, 0.0])
    ocp.parameter_values, cost.W_e = np.zeros(1), 10 * np.eye(2)
    for kind, limit in (("bx", 0.6), ("bx_e", 0.6), ("bu", 2.5)):
        set_box(ocp, kind, [0], [-limit], [limit])
    limits.C, limits.D = np.array([[0.0, 1.0]]), np.array([[0.5]])
    limits.lg, limits.ug = np.array([-1.5]), np.array([1.5])
    model.con_h_expr, limits.lh, limits.uh = x[1] + p, np.array([-0.4]), np.array([0.4])
    limits.idxsh = np.array([0])
    cost.Zl = cost.Zu = cost.zl = cost.zu = np.array([3.0])
    if dialect == "today":
        ocp.solver_options.N_horizon, ocp.solver_options.nlp_solver_type = N, "SQP"
        cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
        model.cost_y_expr, model.cost_y_expr_e = ca.vertcat(x, u), x
    return ocp


@functools.cache
def _built(dialect, role):
    return zoro.build_solver(problem(dialect))


def untouched(dialect, role="tested"):
    """Another horizon frees the solver and creates it anew, far faster than a build."""
    stock = _built(dialect, role)
    zoro.Tube(stock, zoro.TubeSpec(np.zeros(2), tighten={})).detach()
    stock.update_qp_solver_cond_N(N)  # acados's note of it outlives the solver
    for count in (N + 1, N):
        stock.set_new_time_steps(np.full(count, 0.1))
    return stock


class Session:
    """Makes random calls on one solver, and notes the data that they leave in it."""

    def __init__(self, dialect, seed):
        self.dialect, self.rng = dialect, np.random.default_rng(seed)
        self.data, self.steps = {}, np.full(N, 0.1)
        self.stock = untouched(dialect)
        self.new_solver()

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def state(self):
        return self.rng.uniform(-0.15, 0.15, 2)

    def write(self, setter, stage, field, value):
        self.data[stage, field] = setter, np.array(value, float)
        if field[1:2] == "b" and self.rng.random() < 0.5:
            setter = "set"
        getattr(self.pick([self.solver or self.stock, self.stock]), setter)(
            stage, field, np.array(value, float)
        )

    def spec(self):
        self.inputs = {"W": covariance(self.rng, 2, 1e-5), "K": [[5.0, 3.0]], "gamma": 2.0}
        self.inputs["tighten"] = self.pick(["all", {"ubx": [0]}, {"uh": [0], "lg": [0]}])
        return zoro.TubeSpec(**self.inputs)

    def check(self, x0):
        fresh = zoro.ZoroSolver(untouched(self.dialect, "reference"), zoro.TubeSpec(**self.inputs))
        fresh.acados.set_new_time_steps(self.steps)
        for (stage, field), (setter, value) in self.data.items():
            no_bound = np.copysign(np.inf, value)
            getattr(fresh, setter)(stage, field, np.where(abs(value) < 1e10, value, no_bound))
        assert fresh.solve(x0).converged
        np.testing.assert_allclose(plan_of(self.stock), fresh.x, atol=1e-3)
        np.testing.assert_allclose(self.solver.tube.P, fresh.tube.P, atol=1e-12)
        np.testing.assert_allclose(self.stock.get_cost(), fresh.get_cost(), rtol=1e-3)

    # ---- Calls that change the problem ----

    def bounds(self):
        kind = self.pick(list(BOUNDS))
        size, stages = BOUNDS[kind]
        none = self.rng.random() < 0.4
        for side in self.pick(["l", "u", "lu", "lu"]):
            limit = self.pick(NO_BOUND) if none else size * self.rng.uniform(0.6, 1.2)
            for k in stages if self.rng.random() < 0.7 else [self.pick(stages)]:
                self.write("constraints_set", k, side + kind, [limit if side == "u" else -limit])

    def cost(self):
        k = self.pick([0, 2, N, N])
        size = 2 if k == N else 3
        self.write("cost_set", k, "W", np.diag(self.rng.uniform(0.1, 30, size)))
        self.write("cost_set", k, "yref", self.rng.uniform(-2, 2, size))
        self.write("cost_set", 1, self.pick(["Zu", "zu"]), self.rng.uniform(0.1, 5, 1))

    def parameters(self):
        self.write("set", self.pick(range(N)), "p", self.rng.uniform(-0.2, 0.2, 1))

    def matrix(self):
        self.write("constraints_set", self.pick(range(N)), "D", self.rng.uniform(0.3, 0.7, (1, 1)))

    def time_steps(self):
        self.steps[:] = self.rng.uniform(0.05, 0.15, N)  # the same array each time
        self.stock.set_new_time_steps(self.steps)

    def new_tube(self):
        zoro.Tube(self.solver, self.spec())

    def new_solver(self):
        self.solver = zoro.ZoroSolver(self.stock, self.spec())

    def attach(self):
        zoro.attach(self.stock, self.spec())

    def detach(self):
        self.solver.tube.detach()
        self.solver = None
        self.pick([self.bounds, self.cost, self.condensing, self.time_steps])()
        self.new_solver()

    # ---- Calls that must leave no trace in the optimum ----

    def condensing(self):
        self.stock.update_qp_solver_cond_N(self.pick([1, 2, 3, N]))

    def reset(self):
        self.pick([self.solver, self.stock]).reset()
        assert not any(self.stock.get(k, "lam").any() for k in range(N + 1))

    def initialize(self):
        self.solver.initialize(self.state())

    def shift(self):
        self.solver.shift()

    def prepare(self):
        self.solver.prepare()

    def refused_step(self):
        with pytest.raises(ValueError, match="gamma"):
            self.solver.step(self.state(), W=np.eye(2), p=[9.0], gamma=-1.0)

    # ---- Calls that solve, and return their first state ----

    def step(self):
        self.inputs["gamma"] = self.rng.uniform(1, 3)
        self.solver.step(x0 := self.state(), gamma=self.inputs["gamma"])
        return x0

    def solve(self):
        x0 = self.state()
        assert self.solver.solve(x0).converged
        return x0

    def phases(self):
        self.solver.prepare()
        for _ in range(self.rng.integers(4)):
            self.bounds()
        self.solver.feedback(x0 := self.state())
        return x0

    def stock_solve(self):
        self.attach()
        self.stock.solve_for_x0(x0 := self.state())
        return x0


CHANGES = """bounds bounds bounds cost parameters matrix time_steps new_tube new_solver attach
    detach condensing reset initialize shift prepare refused_step""".split()
SOLVES = ["step", "solve", "phases", "phases", "stock_solve"]


@pytest.mark.parametrize("seed", range(int(os.environ.get("ZORO_SEEDS", "12"))))
@pytest.mark.parametrize("dialect", ["today", "installed"])
def test_a_solver_remembers_only_its_data(dialect, seed):
    session = Session(dialect, seed)
    for _ in range(4):
        for name in [*(session.pick(CHANGES + SOLVES) for _ in range(10)), session.pick(SOLVES)]:
            print(name)
            x0 = getattr(session, name)()
        session.check(x0)
