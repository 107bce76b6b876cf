"""Interleaved timing of single updates, and the core's peak."""

import ctypes
import gc
import time
from pathlib import Path

import numpy as np

from .._baselines.contenders import Contender
from .._compiling import compiled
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


def peak_gflops() -> float:
    source = Path(__file__).with_name("peak.c").read_text()
    with compiled(source, "-O2", "-march=native", "-ffp-contract=fast") as library:
        burn = ctypes.CDLL(library).burn
    burn.restype, burn.argtypes = ctypes.c_double, [ctypes.c_long, ctypes.c_double]
    rates = []
    for _ in range(30):
        start = time.perf_counter()
        rates.append(burn(2_000_000, 0.5) / (time.perf_counter() - start) / 1e9)
    return max(rates)


def exponent(sizes: list[int], values: list[float]) -> float:
    """The slope in a log-log plot."""
    return (
        float(np.polyfit(np.log(sizes), np.log(values), 1)[0])
        if len(set(sizes)) > 1
        else float("nan")
    )
