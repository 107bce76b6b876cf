"""The robot's closed loop, as a user would write it."""

import time
from dataclasses import dataclass, field

import numpy as np

import zoro

from .._problems import robot
from .._problems.problem import Array, Problem, rk4

ITERATIONS = 2  # per sample, as in the paper
GUST_EVERY, CALM_AT_THE_END = 25, 40  # samples


@dataclass
class Run:
    """`tubes` has the plan, its P and its last obstacle backoffs, at every sixth sample.

    `steps` has the outcome and the seconds of every call of `step`.
    """

    x: list[Array]
    u: list[Array] = field(default_factory=list)
    outcomes: list[str] = field(default_factory=list)
    steps: list[tuple[str, float]] = field(default_factory=list)
    tubes: list[tuple[Array, Array, Array]] = field(default_factory=list)

    def cost(self) -> float:
        error = np.c_[self.x[:-1], self.u] - robot.reference()[: len(self.u)]
        return float(robot.DT / 2 * np.sum(error**2 * np.r_[robot.Q, robot.R]))


def disturbances(seed: int, gusts: bool) -> Array:
    """The modelled noise of each sample. A gust is 3 to 10 deviations in every state at once."""
    rng, samples = np.random.default_rng(seed), len(robot.reference(gusts)) - robot.N
    deviations = rng.standard_normal((samples, 5))
    for sample in range(GUST_EVERY, samples - CALM_AT_THE_END, GUST_EVERY) if gusts else ():
        deviations[sample] = rng.uniform(3, 10) * rng.choice([-1, 1], 5)
    return deviations * np.sqrt(np.diag(robot.W))


def drive(solver: zoro.ZoroSolver, problem: Problem, path: Array, noise: Array) -> Run:
    """`solver` recovers from failed QPs."""
    plant, N = rk4(problem.ocp.model, robot.DT, steps=1), robot.N
    x = problem.x[0]
    run = Run([x])
    solver.initialize(problem.x, problem.u)
    for k, w in enumerate(noise):
        for _ in range(ITERATIONS):
            yref, yref_e, start = path[k : k + N], path[k + N, :5], time.perf_counter()
            u = solver.step(x, yref=yref, yref_e=yref_e)
            seconds = time.perf_counter() - start
            run.steps.append((solver.outcome, seconds))
            if solver.outcome != "solved":
                break
        x = plant(x, u).full().ravel() + w

        run.x.append(x)
        run.u.append(u)
        run.outcomes.append(solver.outcome)
        if k % 6 == 0:
            run.tubes.append((solver.x, solver.tube.P, solver.tube.backoff(N, "lh")))
    return run
