"""Many closed loops, on any executor."""

import copy
import functools
import os
import queue
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from .._native import Progress, showing_progress
from .._spec import Density, arrays
from .closed_loop import Baseline, Before, BeforeStep, Loop
from .controllers import Solver, is_solver, tube_of
from .noise import Noise
from .observers import Estimator
from .references import Reference
from .restoring import plan_restored
from .runs import ClosedLoop, Study
from .winds import Wind
from .world import OwnPlant

_Job: TypeAlias = tuple[int, Baseline]  # with the seed


class _Stopped(Exception):
    pass


def _run(factory: Any, loop: Loop, seed: int, baseline: Baseline, before: Before) -> ClosedLoop:
    solver, loop = factory() if callable(factory) else factory, copy.copy(loop)
    loop.estimator = copy.deepcopy(loop.estimator)
    tube_of(solver)
    with plan_restored(solver):  # the next run may get the same solver
        return loop.run(solver, seed, before, baseline)


def _run_while(sign: str | None, factory: Any, loop: Loop, job: _Job) -> ClosedLoop | None:
    """Runs for as long as the file `sign` exists; None if it does not."""

    def look(_step: int) -> None:
        if sign is not None and not os.path.exists(sign):
            raise _Stopped

    try:
        look(0)
        return _run(factory, loop, *job, look)
    except _Stopped:
        return None


def _on_executor(
    executor: Executor, factory: Any, loop: Loop, jobs: list[_Job], work: Progress
) -> list[ClosedLoop]:
    """No executor can cancel a call that runs, and Ctrl-C need not reach its workers. So each run
    watches a file, which goes when this function ends in any way."""
    finished = queue.SimpleQueue[Future[ClosedLoop | None]]()
    pending: dict[Future[ClosedLoop | None], int] = {}
    runs: dict[int, ClosedLoop] = {}

    def submit(number: int, sign: str | None) -> None:
        future = executor.submit(_run_while, sign, factory, loop, jobs[number])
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
    factory: Callable[[], Solver] | Solver,
    x0: ArrayLike,
    steps: int,
    seeds: int | Iterable[int],
    *,
    executor: Executor | None = None,
    baseline: Baseline = False,
    noise: Noise = "gaussian",
    W: ArrayLike | Density | None = None,
    iterations: int = 1,
    before_step: BeforeStep | None = None,
    plant: OwnPlant | None = None,
    estimator: Estimator | None = None,
    reference: Reference | None = None,
    tolerance: float | None = None,
    sample_time: float | None = None,
    delay: float = 0.0,
    disturbance: Wind = "random",
) -> Study:
    """Run `simulate` for many seeds. The result does not depend on how the work is split.

    Ctrl-C stops all runs on this machine at their next step. On another machine, a run that has
    started goes on to its end, and no more are started.

    Args:
        factory: Returns a new `ZoroSolver`, or a new `AcadosOcpSolver` after `attach`. It is called
            once for each run. A `ZoroSolver` compiles only the first time. It may also be a solver,
            or return the same one each time. The runs then take turns, each starts from the
            solver's present plan, and the solver gets that plan and its inputs back. Only a new
            solver is sure to repeat a run to the last digit, since integrators have a memory.
        x0: (nx,), the plant's first state.
        steps: The number of steps of each run.
        seeds: The seeds, or their number. With n `BoundedParameters`, 2^(n + 1) of them try all
            corners and as many points inside.
        executor: Any `concurrent.futures.Executor`, such as a process pool or Dask's
            `client.get_executor()`. Across processes, all arguments must pickle.
        baseline: With True, also run each seed at gamma = 0, with the same noise. The summary and
            the plot then show what the backoffs buy and what they cost. The backoffs that gamma
            does not scale stay. "nominal" drops those as well, and leaves only the
            mean of order 2 and what a custom update sets within the step. Both keep a `residual`'s
            mean in the plan and drop its uncertainty, and their plant has the same function.
        noise: As in `simulate`.
        W: As in `simulate`.
        iterations: As in `simulate`.
        before_step: As in `simulate`.
        plant: As in `simulate`.
        estimator: As in `simulate`. Each run gets a deep copy, so keep a filter's state in an
            object and not in a closure.
        reference: As in `simulate`.
        tolerance: As in `simulate`.
        sample_time: As in `simulate`.
        delay: As in `simulate`.
        disturbance: As in `simulate`. With "steady", each run tries another corner.

    Returns:
        A `Study`. Print it to read a summary.

    Example:
        ```python
        result = zoro.study(solver, state, steps=20, seeds=4, baseline=True)
        print(result.violation_rate, result.baseline.violation_rate)
        ```
    """
    if not callable(factory) and not is_solver(factory):
        raise TypeError(f"factory must be a solver or a function that returns one, not {factory!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if is_solver(factory) and not isinstance(executor, ThreadPoolExecutor | None):
        raise TypeError(
            "A solver cannot go to this executor: factory must be a function that makes one"
        )
    if not isinstance(baseline, str):
        baseline = arrays.flag("baseline", baseline)
    elif baseline != "nominal":
        raise ValueError(f"baseline must be True, False or 'nominal', not {baseline!r}")
    if not isinstance(seeds, Iterable) or arrays.shape_of(seeds) == ():
        seeds = range(arrays.count("seeds", seeds, 1))
    chosen = tuple(arrays.count("A seed", seed, 0) for seed in seeds)
    if not chosen:
        raise ValueError("seeds is empty")
    hooks = before_step, plant, estimator, reference
    loop = Loop(x0, steps, noise, W, iterations, *hooks, tolerance, sample_time, delay, disturbance)
    jobs: list[_Job] = [(seed, False) for seed in chosen]
    jobs += [(seed, baseline) for seed in chosen if baseline]

    with showing_progress("Running the study", len(jobs)) as work:

        def show(number: int, step: int) -> None:
            work.done = number + step / loop.steps

        if executor is None:
            runs = [
                _run(factory, loop, *job, functools.partial(show, i)) for i, job in enumerate(jobs)
            ]
        else:
            runs = _on_executor(executor, factory, loop, jobs, work)
    other = Study(chosen, tuple(runs[len(chosen) :]), nominal=baseline == "nominal")
    return Study(chosen, tuple(runs[: len(chosen)]), other if baseline else None)
