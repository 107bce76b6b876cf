"""`zoro-bench robot`: the paper's closed loop, its collisions and its times."""

import multiprocessing
import signal
from pathlib import Path

import click
import numpy as np

import zoro

from .._baselines import contenders
from .._command import AtLeast, experiment
from .._problems import robot
from .._problems.problem import Array, Problem
from .._reporting import Report, Table, progress
from .._robot_course.drivers import ONE_CALL, PER_STAGE, USUAL, drivers
from .._robot_course.figures import draw_path, draw_split, draw_times
from .._robot_course.loop import ITERATIONS, Run, disturbances, drive
from .._robot_course.samples import Timed, courses, time_samples
from .._robot_course.timing import PHASES, time_latencies, time_phases, time_reads

TIMED = 120  # samples, which take the robot past two obstacles
RICCATI = zoro.Riccati(robot.Q, robot.R / 100, barrier=1, tau=0.1)
OUTCOMES = ("solved", "restarted", "relaxed", "fallback")
ON_COURSE = 0.25  # metres from the reference

# Forked workers inherit these, since solvers do not pickle.
_inherited: list[tuple[zoro.ZoroSolver, Problem]] = []


def _trial(task: tuple[zoro.TubeSpec, int, bool]) -> Run:
    (solver, problem), (spec, seed, gusts) = _inherited[-1], task
    zoro.Tube(solver, spec)
    return drive(solver, problem, robot.reference(gusts), disturbances(seed, gusts))


def _runs(spec: zoro.TubeSpec, seeds: int, gusts: bool, what: str) -> list[Run]:
    deaf = (signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends the workers
    with multiprocessing.get_context("fork").Pool(None, signal.signal, deaf) as pool:
        pending = pool.imap(_trial, [(spec, seed, gusts) for seed in range(seeds)])
        return [next(pending) for _ in progress(range(seeds), what)]


def _safety(by_controller: dict[str, list[Run]], seeds: int) -> Table:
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
    for name, runs in by_controller.items():
        clearances = np.array([robot.clearance(np.array(run.x)) for run in runs])
        table.add(
            name,
            np.sum(clearances.min(axis=1) < 0),
            np.sum(clearances < 0),
            clearances.min(),
            sum(outcome != "solved" for run in runs for outcome in run.outcomes),
            sum(len(run.u) for run in runs),
            np.mean([backoffs for run in runs for _, _, backoffs in run.tubes]),
            np.mean([run.cost() for run in runs]),
        )
    return table


def _longest_recovery(run: Run) -> int:
    solved = [-1, *(k for k, outcome in enumerate(run.outcomes) if outcome == "solved"), len(run.u)]
    return int(np.diff(solved).max()) - 1


def _stress(runs: list[Run], problem: Problem) -> Table:
    table = Table(
        "stress",
        f"Gusts of 3 to 10 times the modelled noise, over {len(runs)} seeds",
        {
            **{outcome: (outcome, "d") for outcome in OUTCOMES},
            "longest_recovery": ("longest recovery", "d"),
            "controls_out_of_bounds": ("bad controls", "d"),
            "runs_recovered": ("runs solved again", "d"),
            "runs_on_course": ("runs on course", "d"),
            "largest_final_error_m": ("final error m", ".3f"),
        },
        f"Samples by outcome. A run is on course if it ends within {ON_COURSE} m of the reference.",
    )
    limits, controls = problem.ocp.constraints, np.concatenate([run.u for run in runs])
    errors = np.array(
        [np.linalg.norm(run.x[-1][:2] - robot.reference(True)[len(run.u), :2]) for run in runs]
    )
    table.add(
        *(sum(run.outcomes.count(outcome) for run in runs) for outcome in OUTCOMES),
        max(map(_longest_recovery, runs)),
        np.sum(~((limits.lbu <= controls) & (controls <= limits.ubu))),
        sum("solved" in run.outcomes[-3:] for run in runs),
        np.sum(errors < ON_COURSE),
        errors.max(),
    )
    return table


def _recovery_times(repeats: list[list[Run]]) -> Table:
    table = Table(
        "recovery_times",
        "One step in the runs with gusts, as a multiple of the median solved step",
        {
            "outcome": ("outcome", ""),
            "steps": ("steps", "d"),
            "median_us": ("median µs", ".0f"),
            "median_ratio": ("median", ".1f"),
            "p99_ratio": ("99th percentile", ".1f"),
            "worst_ratio": ("worst", ".1f"),
        },
        f"Each step counts with the least of its {len(repeats)} repeats.",
    )
    outcomes = np.array([outcome for run in repeats[0] for outcome, _ in run.steps])
    seconds = np.min([[t for run in runs for _, t in run.steps] for runs in repeats], axis=0)
    usual = np.median(seconds[outcomes == "solved"])
    for outcome in OUTCOMES:
        if len(own := seconds[outcomes == outcome]):
            ratios = np.percentile(own, [50, 99, 100]) / usual
            table.add(outcome, len(own), 1e6 * np.median(own), *ratios)
    return table


def _baselines(by_course: dict[str, dict[str, Timed]], missing: dict[str, str]) -> Table:
    table = Table(
        "baselines",
        f"The whole sample of {ONE_CALL!r} against each way to drive acados",
        {
            "course": ("course", ""),
            "variant": ("variant", ""),
            "samples": ("samples", "d"),
            "qp_iterations": ("iterations", ".1f"),
            "median_us": ("median µs", ".0f"),
            "zoro_ratio": ("zoro / this", ".2f"),
            "not_measured": ("not measured", ""),
        },
        "The course 'gusts' runs along the obstacles' rims, and 'open' has none near. Only samples "
        "that all variants solved count, and at each the nominal variants and gamma = 0 found the "
        "same plan. Iterations are the QP's mean. C time is acados's time_tot: both phases, with "
        "nothing set or read. The flat setters take no yref, so there the references are "
        "parameters of a nonlinear cost. Taking turns cools the caches, so all times are longer "
        "than those of a solver that runs alone.",
    )
    for course, variants in by_course.items():
        for name, timed in variants.items():
            own, ours = timed.micros, variants[ONE_CALL].micros
            figures = timed.iterations.mean(), np.median(own), np.median(ours / own)
            table.add(course, name, len(own), *figures, "")
    for name, reason in missing.items():
        table.add("all", name, 0, None, None, None, reason)
    return table


def _samples(
    problem: Problem, solver: zoro.ZoroSolver, states: Array, repeats: int, cython: bool
) -> list[Table]:
    columns = {
        "variant": ("variant", ""),
        "median_us": ("median µs", ".0f"),
        "ratio": ("of nominal", ".2f"),
        "worst_us": ("worst µs", ".0f"),
        "worst_ratio": ("of nominal's worst", ".2f"),
    }
    note = (
        f"Each sample counts with the least of its {repeats} repeats. Here acados is driven in the "
        "usual way, stage by stage through ctypes. The next table has the faster ways."
    )
    whole = Table("sample", "One whole sample: references, one iteration, the plan", columns, note)
    latency = Table("latency", "From the measurement to the control, after a preparation", columns)
    found, missing = drivers(problem, cython)
    by_course = {
        course.name: time_samples(course, found, repeats)
        for course in courses(problem, solver, len(states))
    }
    compiled = {name: found[name].solver for name in found.keys() & {f"{USUAL}, Cython"}}
    for table, variants in (
        (whole, {name: by_course["paper"][name].micros for name in (USUAL, ONE_CALL, PER_STAGE)}),
        (latency, time_latencies(problem, states, repeats, compiled)),
    ):
        nominal = variants[USUAL]
        for name, least in variants.items():
            table.add(
                name,
                np.median(least),
                np.median(least / nominal),
                least.max(),
                least.max() / nominal.max(),
            )
    reads = Table(
        "reads", "Reading a result", {"result": ("result", ""), "median_us": ("µs", ".1f")}
    )
    for row in time_reads(solver).items():
        reads.add(*row)
    return [whole, _baselines(by_course, missing), latency, reads]


def _phases(
    problem: Problem, solver: zoro.ZoroSolver, states: Array, repeats: int
) -> tuple[list[Table], dict[str, Array]]:
    repeated = time_phases(problem, solver, states, repeats)
    solved = np.isfinite(np.sum(list(repeated.values()), axis=(0, 1, 3)))
    micros = {name: times.min(axis=0)[solved] for name, times in repeated.items()}
    # Minima of different repeats do not add up, so the overhead is taken before the minimum.
    own = repeated["ZoroSolver.step"][:, solved]
    added = np.median(np.min(own[..., 4] - own[..., 0] - own[..., 2], axis=0))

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
    overhead.add(solver.tube.kernel, added / ITERATIONS, added / times.rows[-1]["total_us"])
    return [times, overhead], micros


@experiment
@click.option("--seeds", type=AtLeast(1), default=20, help="Closed loops per controller.")
@click.option(
    "--repeats", type=AtLeast(1), default=2, help="Timed runs per variant; the paper has 50."
)
@click.option(
    "--samples", type=click.IntRange(2, 200), default=TIMED, help="Timed samples per course."
)
@click.option("--riccati", is_flag=True, help="Add a controller with Riccati gains.")
@click.option("--stress", is_flag=True, help="Add runs with gusts, with outcomes and times.")
@click.option("--no-cython", is_flag=True, help="Do not compile and time acados's Cython solver.")
def command(
    seeds: int, repeats: int, samples: int, riccati: bool, stress: bool, no_cython: bool, out: Path
) -> Report:
    """Drive the robot past its obstacles: collisions, and the time of a sample."""
    problem = robot.problem()
    spec = problem.spec
    solver = zoro.ZoroSolver(contenders.nominal(problem).solver, spec, on_failure="recover")
    specs = {"nominal": spec.replace(gamma=0.0), "zoRO": spec}
    specs |= {"zoRO, Riccati": spec.replace(K=RICCATI)} if riccati else {}
    _inherited.append((solver, problem))
    runs = {name: _runs(tube, seeds, False, name) for name, tube in specs.items()}
    tables = [_safety(runs, seeds)]
    if stress:
        gusty = [_runs(spec, seeds, True, "Gusts") for _ in range(repeats)]
        tables += [_stress(gusty[0], problem), _recovery_times(gusty)]
    _inherited.clear()

    first = runs["zoRO"][0]
    states = np.array(first.x[:samples])
    splits, micros = _phases(problem, solver, states, repeats)
    tables += [*_samples(problem, solver, states, repeats, not no_cython), *splits]
    paths = {name: np.array(group[0].x) for name, group in runs.items()}
    figures = [
        draw_path(paths, [(x, P) for x, P, _ in first.tubes[::4]], out),
        draw_times(micros, out),
        draw_split(micros["ZoroSolver.step"], PHASES, out),
    ]
    return Report(tables, figures)
