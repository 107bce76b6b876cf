"""`zoro-bench kernel`: one update, beside acados's and NumPy's."""

import dataclasses
from pathlib import Path

import click
import numpy as np
from matplotlib.ticker import ScalarFormatter

import zoro

from .._baselines import contenders as updates
from .._baselines.contenders import Contender
from .._command import AtLeast, Span, experiment
from .._measuring import ceilings
from .._measuring.timing import exponent, time_updates
from .._problems import chain, linear, robot
from .._problems.problem import Problem, run_phase
from .._reporting import Report, Table, progress
from .._reporting.figures import log_lines, new_figure, save


def _flops(problem: Problem) -> float:
    """Of A - B K, one full product and one triangle: the least that a dense update needs."""
    (N, nu), nx = problem.u.shape, problem.x.shape[1]
    return N * (3 * nx**3 + nx**2 + (0 if problem.spec.K is None else 2 * nu * nx**2))


def _workspace(contender: Contender) -> int:
    return zoro.propagate_and_tighten(contender.solver).workspace_bytes


def _update_times(problems: list[Problem], calls: int) -> Table:
    measure_peak = ceilings.peak_meter(ceilings.WIDEST)
    peak = max(measure_peak() for _ in range(100))
    table = Table(
        "updates",
        f"One update, from Python call to Python call (acados {zoro.build_info()['acados']})",
        {
            "problem": ("problem", ""),
            "nx": ("nx", "d"),
            "N": ("N", "d"),
            "contender": ("update", ""),
            "median_us": ("median µs", ".2f"),
            "p999_us": ("99.9% µs", ".1f"),
            "speedup": ("vs acados", ".2f"),
            "gflops": ("GFLOP/s", ".2f"),
            "peak_gflops": ("peak", ".1f"),
            "workspace_bytes": ("workspace B", ",d"),
            "workspace_per_N_nx2": ("/ N nx²", ".1f"),
        },
        "P0 is dense and new in each call, with every check on. The first zoro row is the default.",
    )
    for problem in progress(problems, "Building and timing updates"):
        contenders = [updates.builtin(problem), updates.in_numpy(problem)]
        default = zoro.Tube(updates.nominal(problem).solver, problem.spec).kernel
        kernels = dict.fromkeys([default, *zoro.kernels()])
        contenders += [updates.ours(problem, kernel) for kernel in kernels]
        updates.require_same_bounds(problem, contenders)
        times = time_updates(problem, contenders, calls)
        for contender, micros in zip(contenders, times, strict=True):
            median = np.median(micros)
            size = _workspace(contender) if contender.name.startswith("zoro") else None
            table.add(
                problem.name,
                problem.x.shape[1],
                len(problem.u),
                contender.name,
                median,
                np.percentile(micros, 99.9) if len(micros) >= 1000 else None,
                np.median(times[0]) / median,
                _flops(problem) / median / 1e3,
                peak,
                size,
                size and size / (len(problem.u) * problem.x.shape[1] ** 2),
            )
    return table


def _shares_of_peak(problems: list[Problem], calls: int) -> Table:
    table = Table(
        "peak",
        "Shares of the core's measured AVX2 peak",
        {
            "nx": ("nx", "d"),
            "peak_gflops": ("peak GFLOP/s", ".1f"),
            "update_us": ("avx2 µs", ".1f"),
            "update_share": ("avx2", ".0%"),
            "products_us": ("BLASFEO µs", ".1f"),
            "products_share": ("BLASFEO", ".0%"),
            "dgemm_share": ("its dgemm", ".0%"),
            "dsyrk_share": ("its dsyrk", ".0%"),
        },
        "A stage counts as 3 nx³ operations. avx2 is a whole update from Python. BLASFEO "
        f"({zoro.build_info()['blasfeo_target']}) does only the two products, in C, on packed "
        "matrices that stay in the cache. Each time is the median of the fastest burst.",
    )
    measure_peak, time_products = ceilings.peak_meter(ceilings.AVX2), ceilings.product_meter()
    for problem in progress(problems, "Timing against the peak"):
        N, nx, contender = len(problem.u), problem.x.shape[1], updates.ours(problem, "avx2")
        problem.start(contender.solver)
        run_phase(contender.solver, 1)
        # Of few samples all may be disturbed, and too low a peak would flatter the shares.
        peaks, times = [measure_peak() for _ in range(50)], []
        for _ in range(max(calls // 20, 1)):
            peaks.append(measure_peak())
            (micros,) = time_updates(problem, [contender], calls=10, burst=10)
            products = [time_products(nx, N) for _ in micros]
            times.append([np.median(micros), *np.median(products, axis=0)])
        update, dgemm, dsyrk = np.min(times, axis=0)
        cube = N * nx**3 / max(peaks) / 1e3  # the µs that nx³ operations a stage take at the peak
        table.add(
            nx,
            max(peaks),
            update,
            3 * cube / update,
            dgemm + dsyrk,
            3 * cube / (dgemm + dsyrk),
            2 * cube / dgemm,
            cube / dsyrk,
        )
    return table


def _riccati(problems: list[Problem], calls: int) -> Table:
    compared = updates.builtin_has_riccati()
    table = Table(
        "riccati",
        "One update with Riccati gains",
        {
            "problem": ("problem", ""),
            "zoro_us": ("zoro µs", ".2f"),
            "acados_us": ("acados µs", ".2f"),
            "speedup": ("vs acados", ".2f"),
        },
        "" if compared else "This acados has no Riccati gains to compare with.",
    )
    for problem in progress(problems, "Timing Riccati gains"):
        gains = zoro.Riccati(np.ones(problem.x.shape[1]), np.full(problem.u.shape[1], 0.1))
        problem = dataclasses.replace(problem, spec=problem.spec.replace(K=gains))
        contenders = [
            updates.ours(problem),
            *([updates.builtin(problem)] if compared else []),
        ]
        updates.require_same_bounds(problem, contenders)
        mine, *theirs = (np.median(micros) for micros in time_updates(problem, contenders, calls))
        table.add(
            problem.name, mine, *([theirs[0], theirs[0] / mine] if compared else [None, None])
        )
    return table


def _prepared(problem: Problem, kernel: str | None = None) -> Contender:
    solver = zoro.build_solver(problem.ocp)
    problem.start(solver)
    run_phase(solver, 1)
    zoro.Tube(solver, problem.spec, kernel=kernel)
    return Contender("zoro", solver, lambda P0: zoro.propagate_and_tighten(solver, P0=P0))


def _horizons(horizons: list[int], calls: int) -> Table:
    table = Table(
        "horizons",
        "Against the horizon (chain, 3 masses)",
        {
            "N": ("N", "d"),
            "median_us": ("median µs", ".1f"),
            "workspace_bytes": ("workspace B", ",d"),
        },
    )
    problems = [chain.problem(3, N) for N in horizons]
    contenders = [_prepared(problem) for problem in progress(problems, "Building horizons")]
    medians = [float(np.median(micros)) for micros in time_updates(problems[0], contenders, calls)]
    sizes = [_workspace(contender) for contender in contenders]
    for row in zip(horizons, medians, sizes, strict=True):
        table.add(*row)
    slopes = exponent(horizons, medians), exponent(horizons, [float(size) for size in sizes])
    if len(set(horizons)) > 1:
        table.note = "Fitted exponents: time {:.2f}, memory {:.2f}.".format(*slopes)
    return table


def _sweep(sizes: list[int]) -> Table:
    table = Table(
        "sweep",
        "The default kernel against the BLASFEO one (linear dynamics, N = 20)",
        {
            "nx": ("nx", "d"),
            "default_us": ("default µs", ".2f"),
            "blasfeo_us": ("BLASFEO µs", ".2f"),
            "speedup": ("ratio", ".2f"),
        },
    )
    for nx in progress(sizes, "Sweeping nx"):
        problem = linear.problem(nx)
        contenders = [_prepared(problem), _prepared(problem, "blasfeo")]
        updates.require_same_bounds(problem, contenders)
        # The margin is small for large nx, so compare neighbouring bursts, which share the noise.
        times = time_updates(problem, contenders, calls=150, burst=5)
        default, blasfeo = (np.median(micros.reshape(-1, 5), axis=1) for micros in times)
        table.add(nx, np.median(default), np.median(blasfeo), np.median(blasfeo / default))
    worst = min(table.rows, key=lambda row: row["speedup"])
    table.note = f"The least ratio is {worst['speedup']:.2f}, at nx = {worst['nx']}."
    return table


def _draw_speedups(table: Table, folder: Path) -> Path:
    figure = new_figure()
    ax = figure.subplots()
    log_lines(ax, table, "contender", "nx", "median_us")
    ax.yaxis.set_major_formatter(ScalarFormatter())
    ax.set(
        xlabel="nx", ylabel="µs per update (median)", title="One update: the robot and the chains"
    )
    return save(figure, folder, "kernel_times")


@experiment
@click.option(
    "--masses",
    type=AtLeast(3),
    multiple=True,
    default=[3, 5, 7, 11],
    help="The chains, besides the robot.",
)
@click.option("--calls", type=AtLeast(1), default=2000, help="Timed calls per contender.")
@click.option(
    "--horizons",
    type=AtLeast(2),
    multiple=True,
    default=[40, 100, 200, 400],
    help="The horizons for the scaling in N.",
)
@click.option(
    "--sweep",
    type=Span(),
    multiple=True,
    help="Instead, time these nx (as in 1-128) on two kernels.",
)
def command(
    masses: tuple[int, ...],
    calls: int,
    horizons: tuple[int, ...],
    sweep: tuple[list[int], ...],
    out: Path,
) -> Report:
    """Time one update beside acados's own and NumPy's."""
    if sweep:
        return Report([_sweep([nx for span in sweep for nx in span])])
    problems = [robot.problem(), *(chain.problem(count) for count in masses)]
    tables = [
        _update_times(problems, calls),
        _riccati([p for p in problems if p.name in ("robot", "chain, 5 masses")], calls),
        _horizons(list(horizons), calls),
    ]
    if "avx2" in zoro.kernels():
        tables.insert(1, _shares_of_peak(problems, calls))
    return Report(tables, [_draw_speedups(tables[0], out)])
