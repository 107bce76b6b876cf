"""Many closed loops, on any executor."""

import copy
import functools
import inspect
import os
import queue
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from typing import Any

from numpy.typing import ArrayLike

from .._native import Progress, showing_progress
from .._spec import arrays, unknown
from .closed_loop import Before, Loop
from .controllers import tube_of
from .runs import ClosedLoop, Study


class _Stopped(Exception):
    pass


def _run(factory: Any, loop: Loop, seed: int, nominal: bool, before: Before) -> ClosedLoop:
    # A solver of its own: QP solvers and integrators remember things that no reset clears.
    solver, loop = factory(), copy.copy(loop)
    loop.estimator = copy.deepcopy(loop.estimator)
    if nominal:
        tube_of(solver).set(gamma=0.0)
    return loop.run(solver, seed, before)


def _run_while(
    sign: str | None, factory: Callable[[], Any], loop: Loop, seed: int, nominal: bool
) -> ClosedLoop | None:
    """Runs for as long as the file `sign` exists; None if it does not."""

    def look(_step: int) -> None:
        if sign is not None and not os.path.exists(sign):
            raise _Stopped

    try:
        look(0)
        return _run(factory, loop, seed, nominal, look)
    except _Stopped:
        return None


def _on_executor(
    executor: Executor, factory: Any, loop: Loop, jobs: list[tuple[int, bool]], work: Progress
) -> list[ClosedLoop]:
    """No executor can cancel a call that runs, and Ctrl-C need not reach its workers. So each run
    watches a file, which goes when this function ends in any way."""
    finished = queue.SimpleQueue[Future[ClosedLoop | None]]()
    pending: dict[Future[ClosedLoop | None], int] = {}
    runs: dict[int, ClosedLoop] = {}

    def submit(number: int, sign: str | None) -> None:
        future = executor.submit(_run_while, sign, factory, loop, *jobs[number])
        pending[future] = number
        future.add_done_callback(finished.put)

    try:
        with tempfile.TemporaryDirectory(prefix="zoro-study-") as sign:
            for number in range(len(jobs)):
                submit(number, sign)
            while pending:
                try:  # another thread may take the signal, which would not wake this one
                    future = finished.get(timeout=0.05)
                except queue.Empty:
                    continue
                number, run = pending.pop(future), future.result()
                if run is None:  # a worker on another machine, which cannot see the file
                    submit(number, None)
                else:
                    runs[number] = run
                    work.done += 1
    finally:
        for future in pending:
            future.cancel()
    return [runs[number] for number in range(len(jobs))]


def study(
    factory: Callable[[], Any],
    x0: ArrayLike,
    steps: int,
    seeds: int | Iterable[int],
    *,
    executor: Executor | None = None,
    baseline: bool = False,
    **options: Any,
) -> Study:
    """Run `simulate` for many seeds. The result does not depend on how the work is split.

    Ctrl-C stops all runs on this machine at their next step. On another machine, a run that has
    started goes on to its end, and no more are started.

    Args:
        factory: Returns a new `ZoroSolver`, or a new `AcadosOcpSolver` after `attach`. It is called
            once for each run. A `ZoroSolver` compiles only the first time.
        x0: (nx,), the plant's first state.
        steps: The number of steps of each run.
        seeds: The seeds, or their number.
        executor: Any `concurrent.futures.Executor`, such as a process pool or Dask's
            `client.get_executor()`. Across processes, all arguments must pickle.
        baseline: Also run each seed at gamma = 0, with the same noise. The summary and the plot
            then show what the backoffs buy and what they cost. The backoffs that gamma does not
            scale, such as a `disturbance`'s, stay.
        **options: The keywords of `simulate`, but for `seed`. Each run gets a deep copy of an
            `estimator`, so keep a filter's state in an object and not in a closure.

    Returns:
        A `Study`. Print it to read a summary.
    """
    if not callable(factory):
        raise TypeError(f"factory must be a function that returns a solver, not {factory!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if baseline not in (True, False):
        raise TypeError(f"baseline must be True or False, not {baseline!r}")
    known = list(inspect.signature(Loop).parameters)[2:]
    if unexpected := sorted(options.keys() - known):
        raise TypeError(str(unknown("study's keyword", unexpected[0], [*known, "seeds"])))
    seeds = seeds if isinstance(seeds, Iterable) else range(arrays.count("seeds", seeds, 1))
    chosen = tuple(arrays.count("A seed", seed, 0) for seed in seeds)
    if not chosen:
        raise ValueError("seeds is empty")
    loop = Loop(x0, steps, **options)
    jobs = [(seed, nominal) for nominal in (False, True)[: 1 + baseline] for seed in chosen]

    with showing_progress("Running the study", len(jobs)) as work:

        def show(number: int, step: int) -> None:
            work.done = number + step / loop.steps

        if executor is None:
            runs = [
                _run(factory, loop, *job, functools.partial(show, i)) for i, job in enumerate(jobs)
            ]
        else:
            runs = _on_executor(executor, factory, loop, jobs, work)
    nominal = Study(chosen, tuple(runs[len(chosen) :])) if baseline else None
    return Study(chosen, tuple(runs[: len(chosen)]), nominal)
