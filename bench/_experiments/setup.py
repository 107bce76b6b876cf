"""`zoro-bench setup`: how long a user waits for the compiler on a large model."""

import contextlib
import os
import tempfile
import time
from collections.abc import Iterator

import zoro

from .._command import experiment
from .._problems import tunnel
from .._reporting import Report, Table


@contextlib.contextmanager
def _empty_cache() -> Iterator[None]:
    before = os.environ.get("ZORO_CACHE_DIR")
    with tempfile.TemporaryDirectory() as os.environ["ZORO_CACHE_DIR"]:
        try:
            yield
        finally:
            if before is None:
                del os.environ["ZORO_CACHE_DIR"]
            else:
                os.environ["ZORO_CACHE_DIR"] = before


@experiment
def command() -> Report:
    """Time the compiling of a large spline model against the build of its solver."""
    problem = tunnel.problem()
    with _empty_cache():
        start = time.perf_counter()
        stock = zoro.build_solver(problem.ocp)
        built = time.perf_counter()
        solver = zoro.ZoroSolver(stock, problem.spec, correction="adjoint")
        compiled = time.perf_counter()
    solver.initialize(problem.x, problem.u)
    found = solver.solve(problem.x[0])

    table = Table(
        "setup",
        'The first use of correction="adjoint", with an empty cache',
        {
            "problem": ("problem", ""),
            "nx": ("nx", "d"),
            "solver_s": ("solver's build s", ".1f"),
            "model_s": ("model code s", ".1f"),
            "ratio": ("ratio", ".2f"),
            "converged": ("then converges", ""),
        },
    )
    solver_s, model_s = built - start, compiled - built
    table.add(
        problem.name, problem.x.shape[1], solver_s, model_s, model_s / solver_s, found.converged
    )
    return Report([table])
