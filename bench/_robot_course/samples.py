"""Times whole samples. All drivers get the same states and references, and take turns at each."""

import dataclasses
from dataclasses import dataclass

import numpy as np

import zoro

from .._problems import robot
from .._problems.problem import Array, Problem
from .._reporting import progress
from .drivers import ONE_CALL, Driver, N
from .loop import disturbances, drive

SAME_PLAN = 1e-6


@dataclass(frozen=True)
class Course:
    """`problem` starts on the reference `path`. The `states` are those of zoro's closed loop."""

    name: str
    problem: Problem
    path: Array
    states: Array


@dataclass(frozen=True)
class Timed:
    """For each sample that all drivers solved: the least microseconds, and the QP's iterations."""

    micros: Array
    iterations: Array


def courses(problem: Problem, solver: zoro.ZoroSolver, samples: int) -> list[Course]:
    """The paper's, one with gusts along the obstacles' rims, and one far from them."""
    found = []
    zoro.Tube(solver, problem.spec)
    for name, gusts, aside in (("paper", False, 0), ("gusts", True, 0), ("open", False, 5)):
        path = robot.reference(gusts) - aside * np.eye(7)[1]
        own = dataclasses.replace(problem, x=path[: N + 1, :5], u=path[:N, 5:])
        run = drive(solver, own, path, disturbances(0, gusts)[: samples - 1])
        found.append(Course(name, own, path, np.array(run.x)))
    return found


def _iterations(driver: Driver) -> float:
    """Those of the last QP, or NaN if it failed."""
    solver = driver.solver
    status, iterations = solver.get_stats("statistics")[1:3, -1]
    failed = solver.outcome != "solved" if isinstance(solver, zoro.ZoroSolver) else status
    return np.nan if failed else iterations


def _require_same_plans(drivers: dict[str, Driver], plans: dict[str, Array], where: str) -> None:
    first: dict[str, str] = {}
    for name, driver in drivers.items():
        other = first.setdefault(driver.controller, name)
        if not (gap := np.abs(plans[name] - plans[other]).max()) <= SAME_PLAN:
            raise zoro.ZoroError(
                f"{where}, the plans of {name!r} and {other!r} differ by {gap:.3g}"
            )


def _one_pass(course: Course, drivers: dict[str, Driver], rng: np.random.Generator) -> Array:
    """(samples, drivers, 2): seconds and iterations, or NaN where any driver's QP failed."""
    names, guess = list(drivers), course.problem
    results = np.full((len(course.states), len(names), 2), np.nan)
    for k, x0 in enumerate(course.states):
        if k == 0 or np.isnan(results[k - 1]).any():
            for driver in drivers.values():
                guess.start(driver.solver)
        plans = {}
        # Whoever follows a solver of the same QP finds the processor trained, so the order changes.
        for i in rng.permutation(len(names)):
            driver = drivers[names[i]]
            seconds, x, u = driver.sample(x0, course.path[k : k + N + 1])
            results[k, i] = seconds, _iterations(driver)
            plans[names[i]] = np.r_[np.ravel(x), np.ravel(u)]
        if np.isnan(results[k]).any():
            # Only zoro recovers, so all go on from its plan.
            results[k], ours = np.nan, drivers[ONE_CALL].solver
            guess = dataclasses.replace(guess, x=ours.x, u=ours.u)
        else:
            _require_same_plans(drivers, plans, f"At sample {k} of the course {course.name!r}")
    return results


def time_samples(course: Course, drivers: dict[str, Driver], repeats: int) -> dict[str, Timed]:
    """Raises `zoro.ZoroError` if two drivers of one controller do not find the same plan."""
    rng, turns = np.random.default_rng(0), progress(range(repeats), f"Timing on {course.name!r}")
    least = np.min([_one_pass(course, drivers, rng) for _ in turns], axis=0)
    solved = least[np.isfinite(least).all(axis=(1, 2))]
    return {name: Timed(1e6 * solved[:, i, 0], solved[:, i, 1]) for i, name in enumerate(drivers)}
