"""A whole solve by real-time iterations, the same for every contender."""

import time
from dataclasses import dataclass

import numpy as np

from .._baselines.contenders import Contender
from .._problems.problem import Problem, get_iterate, run_phase


@dataclass
class Solved:
    seconds: float = 0.0
    qp_seconds: float = 0.0
    iterations: int = 0
    converged: bool = False


def solve(contender: Contender, problem: Problem, tolerance: float, limit: int) -> Solved:
    """Iterate until the step is small. All variants share this loop, and its test is not timed."""
    solver, solved = contender.solver, Solved()
    P0, last = contender.argument(np.array(problem.spec.P0)), get_iterate(solver, problem)
    while not solved.converged and solved.iterations < limit:
        start = time.perf_counter()
        run_phase(solver, 1)
        contender.update(P0)
        status = run_phase(solver, 2)
        solved.seconds += time.perf_counter() - start
        solved.qp_seconds += float(np.ravel(solver.get_stats("time_qp"))[0])
        solved.iterations += 1
        if status:
            break
        now = get_iterate(solver, problem)
        solved.converged = all(
            np.abs(a - b).max() <= tolerance for a, b in zip(now, last, strict=True)
        )
        last = now
    return solved
