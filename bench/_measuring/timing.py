"""Interleaved timing of single updates."""

import gc
import time

import numpy as np

from .._baselines.contenders import Contender
from .._problems.problem import Array, Problem


def _initial_uncertainties(problem: Problem) -> list[Array]:
    """Dense and different from call to call, as from an estimator: no check can be skipped."""
    rng, root = np.random.default_rng(0), np.sqrt(np.asarray(problem.spec.P0))
    factors = (root @ rng.standard_normal((len(root), 4 * len(root))) for _ in range(5))
    return [factor @ factor.T / factor.shape[1] for factor in factors]


def time_updates(
    problem: Problem, contenders: list[Contender], calls: int, burst: int = 50
) -> list[Array]:
    """Each contender's microseconds per call. They take turns in bursts; Python's are shorter."""
    matrices, clock = _initial_uncertainties(problem), time.perf_counter_ns
    times: list[list[int]] = [[] for _ in contenders]
    gc.disable()
    try:
        for _ in range(max(calls // burst, 1)):
            for contender, recorded in zip(contenders, times, strict=True):
                update, arguments = contender.update, [contender.argument(P0) for P0 in matrices]
                update(arguments[-1])
                for P0 in arguments * (
                    1 if contender.name == "Python" else burst // len(arguments)
                ):
                    start = clock()
                    update(P0)
                    recorded.append(clock() - start)
    finally:
        gc.enable()
    return [np.array(recorded) / 1e3 for recorded in times]


def exponent(sizes: list[int], values: list[float]) -> float:
    """The slope in a log-log plot."""
    return (
        float(np.polyfit(np.log(sizes), np.log(values), 1)[0])
        if len(set(sizes)) > 1
        else float("nan")
    )
