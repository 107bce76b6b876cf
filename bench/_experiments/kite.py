"""`zoro-bench kite`: the towing kite, beside the published figures."""

import warnings
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import click
import numpy as np

import zoro

from .._command import AtLeast, Positive, experiment
from .._problems import kite
from .._problems.problem import Array
from .._reporting import Report, Table, progress
from .._reporting.figures import new_figure, save

TOLERANCE, MAX_ITERATIONS = 1e-6, 200
GAINS = zoro.Riccati([1, 1, 1], [0.01])
SHOWN = "Riccati with a barrier"


class Controller(NamedTuple):
    """`published` is its mean thrust in kN at gamma = 1, if there is one."""

    name: str
    changes: dict[str, Any]
    correction: Any = None
    published: float = np.nan
    orders: tuple[int, ...] = (1, 2)
    calibrated: bool = False


CONTROLLERS = [
    Controller("Nominal", {"gamma": 0.0}, published=260.0685, orders=(1,)),
    Controller("K = 0", {}),
    Controller("K = 0, at the optimum", {}, "adjoint", 253.2348, orders=(1,)),
    Controller("Optimal gains (published only)", {}, published=260.0396, orders=()),
    Controller("Riccati", {"K": GAINS}),
    Controller(SHOWN, {"K": GAINS.replace(barrier=1, tau=1.0)}),
    Controller("The same, calibrated", {"K": GAINS.replace(barrier=1, tau=1.0)}, calibrated=True),
]


def _heights(plan: zoro.Solution, gains: Array, samples: int) -> Array:
    """(N + 1, samples), of the nonlinear kite under the plan's feedback law."""
    rng, step = np.random.default_rng(0), kite.step().map(samples)
    x = np.tile(plan.x[0], (samples, 1))
    heights = [kite.height(x)]
    for k in range(kite.N):
        u = plan.u[k] - (x - plan.x[k]) @ gains[k].T
        w = rng.standard_normal((samples, 4)) * np.sqrt(kite.VARIANCES)
        x = step(x.T, u.T, w.T).full().T
        heights.append(kite.height(x))
    return np.array(heights)


def _rates(heights: Array) -> Array:
    """Of flying too low, per stage. A rollout that is not finite counts."""
    return np.mean(~(heights >= kite.LEAST_HEIGHT), axis=1)


def _draw_kite(flights: dict[int, tuple[Array, Array]], asked: float, folder: Path) -> Path:
    figure, time = new_figure(9.0), kite.DT * np.arange(kite.N + 1)
    near, often = figure.subplots(1, 2)
    for order, (planned, heights) in flights.items():
        style = {"color": f"C{2 - order}"}
        low, high = np.percentile(heights, [100 * asked, 100 * (1 - asked)], axis=1)
        near.fill_between(time, low, high, alpha=0.3, linewidth=0, **style)
        near.plot(time, planned, label=f"order={order}", **style)
        often.plot(time, 100 * _rates(heights), label=f"order={order}", **style)
    near.axhline(kite.LEAST_HEIGHT, color="black", linestyle="--", label="least height")
    near.set(xlim=(19, time[-1]), ylim=(99, 102.5), xlabel="time s", ylabel="height m")
    near.set_title(f"The plan's end, and the middle {1 - 2 * asked:.0%} of rollouts")
    often.axhline(100 * asked, color="black", linestyle="--", label="asked for")
    often.set(ylim=(0, 100), xlabel="time s", ylabel="% of rollouts", title="Flying too low")
    near.legend(loc="upper right")
    often.legend(loc="upper left")
    figure.suptitle(f"The towing kite: {SHOWN}")
    return save(figure, folder, "kite")


@experiment
@click.option("--samples", type=AtLeast(2), default=10_000, help="Rollouts of each plan.")
@click.option("--gamma", type=Positive(), default=1.0, help="The backoff, in deviations.")
def command(samples: int, gamma: float, out: Path) -> Report:
    """Thrust of the towing kite and its rate of flying too low, at order 1 and 2."""
    problem, asked = kite.problem(), NormalDist().cdf(-gamma)
    table = Table(
        "controllers",
        "The towing kite",
        {
            "controller": ("controller", ""),
            "order": ("order", "d"),
            "published_kn": ("published kN", ".4f"),
            "thrust_kn": ("mean thrust kN", ".4f"),
            "iterations": ("iterations", "d"),
            "rate": ("too low", ".1%"),
        },
        f"The rate is the worst stage's over {samples:,} rollouts of the nonlinear model; "
        f"gamma = {gamma:g} asks for {asked:.1%}. The published figures are for gamma = 1.",
    )
    stock, flights = zoro.build_solver(problem.ocp), {}
    for controller in progress(CONTROLLERS, "Flying the kite"):
        name, published = controller.name, controller.published
        if not controller.orders:
            table.add(name, 1, published, None, None, None)
        for order in controller.orders:
            spec = problem.spec.replace(**{"gamma": gamma, "order": order} | controller.changes)
            solver = zoro.ZoroSolver(stock, spec, correction=controller.correction)
            problem.start(solver)
            if controller.calibrated:
                with warnings.catch_warnings():  # this is one plan, and no closed loop
                    warnings.filterwarnings("ignore", "The solver finds no plan from")
                    zoro.Tube(solver, zoro.calibrate(solver, problem.x[0]))
            plan = solver.solve(problem.x[0], tol=TOLERANCE, max_iter=MAX_ITERATIONS)
            heights = _heights(plan, solver.tube.K, samples)
            thrust = kite.mean_thrust(plan.x, plan.u) if plan.converged else np.nan
            table.add(name, order, published, thrust, plan.iterations, _rates(heights).max())
            if name == SHOWN:
                flights[order] = kite.height(plan.x), heights
    return Report([table], [_draw_kite(flights, asked, out)])
