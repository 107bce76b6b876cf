"""`zoro-bench learned`: a step of the robot with a Gaussian process, and `learn`."""

import functools
import time
from collections.abc import Callable

import casadi as ca
import click
import numpy as np

import zoro

from .._baselines.learned import InCasADi, InNumPy, Posterior, collocation_step
from .._command import AtLeast, experiment
from .._problems import robot
from .._problems.problem import Array, Problem
from .._reporting import Report, Table, progress

BURST, NOISE, SAME_PLAN = 5, 2e-3, 1e-6
G = np.eye(5, 2, -3)


def _samples(count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points (v, omega, a, alpha) within the robot's bounds, and its friction and slip there."""
    z = rng.uniform([0, -1, -1, -2.84], [1, 1, 0.3, 2.84], (count, 4))
    v, omega, a, alpha = z.T
    errors = np.c_[-0.01 * (v**2 + np.tanh(a)), -0.02 * v * omega - 0.01 * np.tanh(alpha)]
    return z, errors + rng.normal(0, NOISE, errors.shape)


def _spec(problem: Problem, z: Array, y: Array, correlated: bool) -> zoro.TubeSpec:
    model = problem.ocp.model
    process = zoro.GaussianProcess(
        ca.vertcat(model.x[3:], model.u), z, y, G, lengthscales=[[0.8, 2, 1, 5], [1, 1.2, 2, 2]],
        variance=1e-4, noise=NOISE**2, capacity=len(z), correlated=correlated,
    )  # fmt: skip
    return problem.spec.replace(residual=process)


def _plans(problem: Problem, solver: zoro.ZoroSolver, step: Callable[[Array], Array]) -> Array:
    """Those of the first iterations, which also leave the solver close to the solution."""
    solver.initialize(problem.x, problem.u)
    plans = []
    for _ in range(10):
        step(problem.x[0])
        plans.append(np.r_[solver.x.ravel(), solver.u.ravel()])
    return np.array(plans)


def _lessons(count: int, rng: np.random.Generator) -> list[tuple[Array, Array, Array]]:
    """Measured steps (x, u, x_next), each at a new point."""
    z, y = _samples(count, rng)
    x, u = np.c_[np.zeros((count, 3)), z[:, :2]], z[:, 2:].copy()
    predicted = [
        collocation_step(*map(ca.DM, pair)).full()[:, 0] for pair in zip(x, u, strict=True)
    ]
    return list(zip(x, u, predicted + y @ G.T, strict=True))


def _burst(call: Callable[[], object]) -> float:
    """The median microseconds."""
    seconds = []
    for _ in range(BURST):
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return 1e6 * float(np.median(seconds))


def _measure(table: Table, problem: Problem, plain: zoro.ZoroSolver, size: int, steps: int) -> None:
    rng, rounds = np.random.default_rng(0), max(steps // BURST, 1)
    data = _samples(size, rng)
    white = _spec(problem, *data, correlated=False)
    assert isinstance(white.residual, zoro.GaussianProcess)
    posterior = Posterior(white.residual)
    numpy, casadi = InNumPy(posterior), InCasADi(posterior)

    # The baselines know no covariance between the stages, so zoro leaves it out for this check.
    ours = zoro.ZoroSolver(problem.ocp, white)
    wanted = _plans(problem, ours, ours.step)
    gap = max(np.abs(_plans(problem, b.solver, b.step) - wanted).max() for b in (numpy, casadi))
    if not gap < SAME_PLAN:
        raise zoro.ZoroError(f"With {size} points, a baseline's plan is {gap:.1e} off zoro's")
    ours = zoro.ZoroSolver(ours.acados, _spec(problem, *data, correlated=True))
    _plans(problem, ours, ours.step)
    effect = np.abs(_plans(problem, plain, plain.step) - wanted).max()

    lessons = _lessons(rounds * BURST, rng)
    contenders = (plain.step, ours.step, numpy.step, casadi.solver.step, numpy.solver.step)
    calls: list[Callable[[], object]] = [functools.partial(c, problem.x[0]) for c in contenders]
    calls.append(lambda: ours.learn(*lessons.pop()))
    times = np.array([[_burst(call) for call in calls] for _ in range(rounds)])
    # Bursts of one round share the machine's mood, so they are compared before the median.
    ratios = np.median(times / times[:, :1], axis=0)
    plain_us, step_us, *_, learn_us = np.median(times, axis=0)
    table.add(size, plain_us, step_us, learn_us, *ratios[1:5], gap, effect)


@experiment
@click.option(
    "--points", type=AtLeast(1), multiple=True, default=[50, 200, 500, 2000],
    help="The sizes of the process.",
)  # fmt: skip
@click.option("--steps", type=AtLeast(1), default=150, help="Timed steps per contender.")
def command(points: list[int], steps: int) -> Report:
    """What a Gaussian process adds to a step: in zoro, in NumPy and in CasADi."""
    table = Table(
        "learned",
        "One step of the robot, at the solution of the first OCP (medians)",
        {
            "points": ("points", ",d"),
            "plain_us": ("plain µs", ",.0f"),
            "step_us": ("zoro µs", ",.0f"),
            "learn_us": ("learn µs", ",.0f"),
            "step_ratio": ("zoro / plain", ".2f"),
            "numpy_ratio": ("NumPy / plain", ".2f"),
            "casadi_ratio": ("CasADi / plain", ".2f"),
            "discrete_ratio": ("their floor", ".2f"),
            "plan_gap": ("plans differ", ".0e"),
            "plan_change": ("from plain", ".0e"),
        },
        "zoro has the covariance between stages, NumPy the variances, and CasADi only the mean. "
        "Their floor is a step on their cheaper, discrete dynamics that evaluates no process.",
    )
    problem = robot.problem()
    plain = zoro.ZoroSolver(problem.ocp, problem.spec)
    for size in progress(points, "Building and timing"):
        _measure(table, problem, plain, size, steps)
    return Report([table])
