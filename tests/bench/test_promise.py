"""The closed loop keeps the tube's promise on plants written in NumPy, and keeps no more."""

import functools
import itertools

import numpy as np
import pytest

import zoro
from zoro.bench._promise import plants
from zoro.bench._promise.loop import KINDS, SETUPS, TOLERANCE, Case

CELLS = list(itertools.product(KINDS, SETUPS))


@functools.cache
def stock():
    return zoro.build_solver(plants.ocp())


def kept(plant, kinds, setup):
    """Judges each wind's count, and gives those for which a rate was asked."""
    case = Case(stock(), plant, kinds, *SETUPS[setup])
    if plant is plants.PENDULUM:
        case.calibrate()
    counts = case.counts(550, CELLS.index((kinds, setup))).values()
    for count in counts:
        # Of all counts in this file, one would be 3.5 errors too high in about 3% of the seeds.
        assert count.rate <= case.asked + 3.5 * count.error and count.used < 1.3, kinds
        assert not count.unsolved and (case.asked or count.furthest <= TOLERANCE), kinds
    # Calibration leaves the pendulum a margin.
    floor = 0.7 if case.asked else 0.97 if plant is plants.LINEAR else 0.95
    assert max(count.used for count in counts) > floor, kinds
    return list(counts) if case.asked else []


@pytest.mark.parametrize("setup", SETUPS)
def test_a_linear_plant(setup):
    counts = [count for kinds in KINDS for count in kept(plants.LINEAR, kinds, setup)]
    rates, errors, used, *_ = np.transpose(counts)
    # Together they show a smaller fault. The two winds of one case share their noise.
    assert rates.mean() <= plants.ASKED + 3 * np.sqrt(2 * np.sum(errors**2)) / len(errors)
    assert used.mean() > 0.9


@pytest.mark.parametrize(
    ("kinds", "setup"),
    [("Box", "delay"), ("W Box", "sensor and delay"), ("Density constant", "sensor and delay")],
)
def test_a_nonlinear_plant(kinds, setup):
    kept(plants.PENDULUM, tuple(kinds.split()), setup)


def test_the_advised_noise_keeps_the_pendulums_rate_low():
    # The plant has none of that noise, so it stays far below the rate that was asked for.
    assert max(count.rate for count in kept(plants.PENDULUM, ("Box",), "sensor")) < 0.01


@pytest.mark.parametrize("kind", ["Box", "constant"])
def test_the_advised_noise_keeps_the_filter_listening(kind):
    deaf = plants.spec(plants.LINEAR, (kind,), True, None)
    backoffs = []
    for spec in (deaf, deaf.replace(W=plants.listening_noise(kind))):
        solver = zoro.ZoroSolver(stock(), spec, shift=True)
        for k in range(plants.N + 1):
            solver.set(k, "p", np.array(plants.LINEAR.p))
        solver.initialize(plants.START)
        estimate = solver.estimate(plants.START, plants.P0)
        for _ in range(200):
            estimate = estimate.correct(estimate.x[:1])
            estimate = estimate.predict(solver.step(estimate))
        backoffs.append(solver.tube.backoff(1, "ubx")[0])
    assert backoffs[1] < backoffs[0] / 3


def test_the_command(bench):
    results, _ = bench("promise", "--steps", 1, "--kinds", "Box")
    assert [row["wind"] for row in results["nonlinear"]] == 4 * ["steady", "worst"]
    assert [row["rate"] for row in results["linear"]] == 8 * [0]
    assert [row["rate"] for row in results["nonlinear"][:4]] == 4 * [0]
