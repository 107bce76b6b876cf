"""`zoro-bench robot`: the paper's closed loop, its collisions and its times."""

import multiprocessing
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import zoro
import zoro.plot

from .._baselines import contenders as updates
from .._baselines.contenders import Contender
from .._command import AtLeast, experiment
from .._problems import robot
from .._problems.problem import Array, Problem, fix_state, get_iterate, put_iterate, rk4, run_phase
from .._reporting import Report, Table, progress
from .._reporting.figures import new_figure, save

ITERATIONS = 2
TIMED = 120  # samples, which take the robot past two obstacles
PHASES = ("preparation", "propagation", "feedback", "qp", "total")
RICCATI = zoro.Riccati(robot.Q, robot.R / 100, barrier=1, tau=0.1)

# One iteration from a state: the seconds of each of PHASES, or None if the QP failed.
Iteration = Callable[[Array], list[float] | None]


@dataclass
class Run:
    x: list[Array]
    u: list[Array] = field(default_factory=list)
    seconds: list[Array] = field(default_factory=list)  # NaN where a QP failed

    def failures(self) -> int:
        return int(np.isnan(self.seconds)[:, 0].sum())

    def cost(self) -> float:
        error = np.c_[self.x[:-1], self.u] - robot.reference()[: len(self.u)]
        return float(robot.DT / 2 * np.sum(error**2 * np.r_[robot.Q, robot.R]))


def by_hand(contender: Contender, problem: Problem) -> Iteration:
    """The three calls of an acados loop."""
    solver, clock = contender.solver, time.perf_counter
    P0 = contender.argument(np.array(problem.spec.P0))

    def iterate(x: Array) -> list[float] | None:
        fix_state(solver, x)
        start = clock()
        run_phase(solver, 1)
        prepared = clock()
        contender.update(P0)
        updated = clock()
        status = run_phase(solver, 2)
        end = clock()
        if status or np.ravel(solver.get_stats("statistics")[1])[-1]:
            return None
        qp = np.ravel(solver.get_stats("time_qp"))[0]
        return [prepared - start, updated - prepared, end - updated, qp, end - start]

    return iterate


def by_step(solver: zoro.ZoroSolver) -> Iteration:
    step, clock = solver.step, time.perf_counter

    def iterate(x: Array) -> list[float] | None:
        try:
            start = clock()
            step(x)
            total = clock() - start
        except zoro.QPError:
            return None
        spent = solver.timings
        return [spent.preparation, spent.propagation, spent.feedback, spent.qp, total]

    return iterate


class Course:
    """The closed loop. Where noise makes a QP infeasible, a twin with soft constraints takes over
    from the last plan for that sample."""

    def __init__(self) -> None:
        self.problem = robot.problem()
        self.solver = zoro.ZoroSolver(updates.nominal(self.problem).solver, self.problem.spec)
        self._twin = zoro.ZoroSolver(robot.softened().ocp, self.problem.spec)
        self._plant = rk4(self.problem.ocp.model, robot.DT, steps=1)

    def use(self, spec: zoro.TubeSpec) -> None:
        zoro.Tube(self.solver, spec)
        zoro.Tube(self._twin, spec)

    def _recover(self, solver: Any, plan: tuple[Array, Array], sample: int, x: Array) -> None:
        twin = self._twin.acados
        twin.reset()
        put_iterate(twin, *plan)
        robot.follow(twin, sample)
        for _ in range(ITERATIONS):
            self._twin.step(x)
        solver.reset()
        put_iterate(solver, *get_iterate(twin, self.problem))

    def drive(
        self,
        solver: Any,
        iterate: Iteration,
        seed: int,
        samples: int | None = None,
        watch: Callable[[int], object] = id,
    ) -> Run:
        rng, problem = np.random.default_rng(seed), self.problem
        problem.start(solver)
        run, plan = Run([problem.x[0]]), (problem.x, problem.u)
        for sample in range(samples or len(robot.reference()) - robot.N):
            x, spent = run.x[-1], np.zeros(len(PHASES))
            robot.follow(solver, sample)
            for _ in range(ITERATIONS):
                if (seconds := iterate(x)) is None:
                    self._recover(solver, plan, sample, x)
                    spent += np.nan
                    break
                spent += seconds
            else:
                watch(sample)
            plan = get_iterate(solver, problem)
            noise = np.sqrt(np.diag(robot.W)) * rng.standard_normal(5)
            run.x.append(self._plant(x, plan[1][0]).full().ravel() + noise)
            run.u.append(plan[1][0])
            run.seconds.append(spent)
        return run


# Forked workers inherit the course, since solvers do not pickle.
_courses: list[Course] = []


def _trial(task: tuple[zoro.TubeSpec, int]) -> tuple[Run, float, list[tuple[Array, Array]]]:
    """One run; its mean obstacle backoff at the last stage; and some of its plans with their P."""
    course, (spec, seed) = _courses[-1], task
    course.use(spec)
    solver, backoffs, tubes = course.solver, [], []

    def watch(sample: int) -> None:
        if sample % 6 == 0:
            backoffs.append(solver.tube.backoff(robot.N, "lh").mean())
        if sample % 24 == 0:
            tubes.append((get_iterate(solver.acados, course.problem)[0], solver.tube.P))

    run = course.drive(solver.acados, by_step(solver), seed, watch=watch)
    return run, float(np.mean(backoffs)), tubes


def _safety(course: Course, seeds: int, riccati: bool) -> tuple[Table, Any, Any]:
    problem = course.problem
    table = Table(
        "safety",
        f"The closed loop over {seeds} noise seeds ({robot.qp_solver()})",
        {
            "controller": ("controller", ""),
            "runs_with_collision": ("colliding runs", "d"),
            "samples_in_collision": ("colliding samples", "d"),
            "least_clearance_m": ("clearance m", ".4f"),
            "failed_qps": ("failed QPs", "d"),
            "samples": ("samples", "d"),
            "backoff_m": ("backoff m", ".4f"),
            "tracking_cost": ("cost", ".3f"),
        },
        "Least clearance; mean obstacle backoff at the last stage; mean tracking cost of a run.",
    )
    specs = {
        "nominal": problem.spec.replace(gamma=0.0),
        "zoRO": problem.spec,
        **({"zoRO, Riccati": problem.spec.replace(K=RICCATI)} if riccati else {}),
    }
    _courses.append(course)
    tasks = [(spec, seed) for spec in specs.values() for seed in range(seeds)]
    deaf = (signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends the workers
    with multiprocessing.get_context("fork").Pool(None, signal.signal, deaf) as pool:
        pending = pool.imap(_trial, tasks)
        trials = [next(pending) for _ in progress(tasks, "Closed loops")]
    _courses.clear()

    paths = {}
    for n, name in enumerate(specs):
        runs, backoffs, _ = zip(*trials[n * seeds : (n + 1) * seeds], strict=True)
        clearances = np.array([robot.clearance(np.array(run.x)) for run in runs])
        table.add(
            name,
            np.sum(clearances.min(axis=1) < 0),
            np.sum(clearances < 0),
            clearances.min(),
            sum(run.failures() for run in runs),
            sum(len(run.u) for run in runs),
            np.mean(backoffs),
            np.mean([run.cost() for run in runs]),
        )
        paths[name] = np.array(runs[0].x)
    return table, paths, trials[seeds][2]


def _times(course: Course, repeats: int) -> dict[str, Array]:
    """Per variant, (samples, PHASES) microseconds: each sample's minimum over the repeats."""
    problem, solver = course.problem, course.solver
    contenders = [make(problem) for make in (updates.in_numpy, updates.builtin, updates.ours)]
    updates.require_same_bounds(problem, contenders)
    course.use(problem.spec)
    variants = {c.name: (c.solver, by_hand(c, problem)) for c in contenders}
    variants["ZoroSolver.step"] = (solver.acados, by_step(solver))
    seconds: dict[str, list[list[Array]]] = {name: [] for name in variants}
    for name in progress(list(variants) * repeats, "Timing the variants in turn"):
        seconds[name].append(course.drive(*variants[name], 0, TIMED).seconds)
    least = {name: 1e6 * np.min(runs, axis=0) for name, runs in seconds.items()}
    # Minima of different repeats do not add up, so the overhead is taken before the minimum.
    own = np.array(seconds["ZoroSolver.step"])
    least["added"] = 1e6 * np.min(own[..., 4] - own[..., 0] - own[..., 2], axis=0)[:, None]
    return {name: micros[~np.isnan(micros[:, 0])] for name, micros in least.items()}


def _draw_path(paths: dict[str, Array], tubes: list[tuple[Array, Array]], folder: Path) -> Path:
    figure = new_figure(10.0, 4.4)
    whole, close = figure.subplots(1, 2, width_ratios=(1, 1.25))
    for ax in (whole, close):
        for centre, radius in zip(robot.CENTRES, robot.RADII, strict=True):
            ax.add_patch(Circle(tuple(centre), radius, facecolor="0.85", edgecolor="0.4"))
        ax.plot(*robot.reference()[:, :2].T, "k:", linewidth=1, label="reference")
        ax.plot(*paths["nominal"][:, :2].T, "C3", linewidth=1, label="nominal MPC")
        ax.plot(*paths["zoRO"][:, :2].T, "C2", label="zoRO")
        for n, tube in enumerate(tubes):
            zoro.plot.ellipses(
                tube, gamma=3.0, ax=ax, label=None if n else "plans, with 3 sigma tube"
            )
        ax.set(xlabel="px / m", ylabel="py / m", aspect="equal")
    whole.legend(loc="upper left")
    close.set(xlim=(-1.3, 0.3), ylim=(-0.25, 0.95), title="At the first obstacle")
    return save(figure, folder, "robot_path")


def _boxes(samples: list[Array], labels: list[str], title: str) -> Figure:
    figure = new_figure(height=3.2)
    ax = figure.subplots()
    for n, values in enumerate(samples):
        low, first, median, third, high = np.percentile(values, [0, 25, 50, 75, 100])
        ax.errorbar(
            median, n, xerr=[[median - low], [high - median]], fmt="k|", capsize=4, markersize=16
        )
        ax.barh(n, third - first, 0.5, first, color="C0", alpha=0.6)
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xscale="log", xlabel="µs per sample (quartiles and extremes)", title=title)
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    return figure


def _draw_times(micros: dict[str, Array], folder: Path) -> Path:
    samples = [values[:, column] for values in micros.values() for column in (4, 1)]
    labels = [f"{name}: {part}" for name in micros for part in ("total", "propagation")]
    return save(_boxes(samples, labels, "The robot: zoRO variants"), folder, "robot_times")


def _draw_split(micros: Array, phases: tuple[str, ...], folder: Path) -> Path:
    labels = [phase.replace("qp", "QP") for phase in phases]
    return save(_boxes(list(micros.T), labels, "The robot: ZoroSolver.step"), folder, "robot_split")


@experiment
@click.option("--seeds", type=AtLeast(1), default=20, help="Closed loops per controller.")
@click.option(
    "--repeats", type=AtLeast(1), default=2, help="Timed runs per variant; the paper has 50."
)
@click.option("--riccati", is_flag=True, help="Add a controller with Riccati gains.")
def command(seeds: int, repeats: int, riccati: bool, out: Path) -> Report:
    """Drive the robot past its obstacles: collisions, and the time split."""
    course = Course()
    safety, paths, tubes = _safety(course, seeds, riccati)
    micros = _times(course, repeats)
    added = np.median(micros.pop("added"))

    times = Table(
        "times",
        f"Median µs per sample of {ITERATIONS} iterations (the least of {repeats} repeats)",
        {
            "variant": ("update", ""),
            **{f"{phase}_us": (phase.replace("qp", "QP"), ".1f") for phase in PHASES},
            "propagation_share": ("propagation share", ".2%"),
        },
    )
    for name, samples in micros.items():
        medians = np.median(samples, axis=0)
        times.add(name, *medians, medians[1] / medians[4])
    overhead = Table(
        "overhead",
        "All that ZoroSolver.step adds to acados's two phases, Python included",
        {
            "kernel": ("kernel", ""),
            "added_us": ("µs per step", ".2f"),
            "share": ("share of the step", ".2%"),
        },
    )
    overhead.add(course.solver.tube.kernel, added / ITERATIONS, added / times.rows[-1]["total_us"])
    figures = [
        _draw_path(paths, tubes, out),
        _draw_times(micros, out),
        _draw_split(micros["ZoroSolver.step"], PHASES, out),
    ]
    return Report([safety, times, overhead], figures)
