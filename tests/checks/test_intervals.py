"""Every interval that a check reports covers the truth as often as it says."""

import functools
import re

import numpy as np
import pytest
import scipy.stats
from plants import solved, tank

import zoro

STEPS = 40
COUNTS = np.arange(STEPS + 1)


@functools.cache
def run_with(broken, cost=1.0):
    margin = np.where(np.arange(STEPS) < broken, -1.0, 1.0)
    named = {"ubx[0]": margin}, {"ubx[0]": tuple(range(broken))}
    x, u = np.zeros((STEPS + 1, 1)), np.zeros((STEPS, 1))
    return zoro.ClosedLoop(x, u, margin, (), *named, cost=np.full(STEPS, cost))


def study_of(counts):
    return zoro.Study(tuple(range(len(counts))), tuple(run_with(int(n)) for n in counts))


def assert_covers(covered, confidence):
    """Fails if the misses are too many to be chance."""
    misses = len(covered) - np.count_nonzero(covered)
    assert scipy.stats.binom.sf(misses - 1, len(covered), 1 - confidence) > 1e-3, np.mean(covered)


def steady(rate):
    return scipy.stats.binom.pmf(COUNTS, STEPS, rate)


# How likely a run is to break the bound at 0, 1, 2, ... steps.
KINDS = {
    "ordinary": steady(0.05),
    "mostly none": steady(0.001),
    "bursts": scipy.stats.betabinom.pmf(COUNTS, STEPS, 0.1, 1.5),
    "few bad runs": 0.96 * steady(0.05) + 0.04 * steady(0.9),
    "some bad runs": 0.85 * steady(0.1) + 0.15 * steady(1.0),
    "all or nothing": 0.93 * steady(0.0) + 0.07 * steady(1.0),
    "few good runs": 0.05 * steady(0.0) + 0.95 * steady(0.6),
    "anything": np.full(STEPS + 1, 1 / (STEPS + 1)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_studys_interval_covers_whatever_the_runs_are_like(kind):
    rng, truth = np.random.default_rng(0), KINDS[kind] @ COUNTS / STEPS
    for runs, confidence in [(1, 0.8), (4, 0.95), (15, 0.8), (50, 0.95), (310, 0.8)]:
        drawn = rng.choice(COUNTS, (150, runs), p=KINDS[kind])
        low, high = np.transpose([study_of(row).interval(None, confidence) for row in drawn])
        assert_covers(low <= truth, (1 + confidence) / 2)
        assert_covers(truth <= high, (1 + confidence) / 2)


@pytest.mark.parametrize("bad", [0, 1, 7, 20])
def test_runs_that_break_all_or_nothing_get_the_exact_binomial_interval(bad):
    found = study_of([STEPS] * bad + [0] * (20 - bad))
    exact = scipy.stats.binomtest(bad, 20).proportion_ci(0.9)
    assert found.interval("ubx[0]", 0.9) == pytest.approx(exact, abs=1e-12)
    assert 0 <= found.interval()[0] <= bad / 20 <= found.interval()[1] <= 1


@pytest.mark.parametrize("runs", [5, 50, 300, 301, 10_000])
def test_a_studys_interval_is_hardly_wider_than_it_has_to_be(runs):
    counts = np.random.default_rng(0).binomial(STEPS, 0.1, runs)
    shares, (low, high) = counts / STEPS, study_of(counts).interval()
    student = scipy.stats.ttest_1samp(shares, 0).confidence_interval()
    # A share of runs that could differ in any way, and yet be missed by 2.5% of the studies.
    unseen, mean = 1 - 0.025 ** (1 / runs), shares.mean()
    assert mean + 0.95 * unseen * (1 - mean) < high < student.high + unseen * (1 - mean)
    assert student.low - unseen * mean < low < mean - 0.95 * unseen * mean


def test_the_intervals_of_the_cost_cover_in_spite_of_a_few_dear_runs():
    def study(costs, baseline=None):
        runs = tuple(run_with.__wrapped__(0, cost) for cost in costs)
        return zoro.Study(tuple(range(len(runs))), runs, baseline)

    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        extra = rng.lognormal(0, 2, 9)
        text = str(study(5 + extra, study(np.full(9, 5.0))))
        ends = np.array(re.findall(r"median run \S+ \((\S+) to (\S+)\)", text), float)
        covered.append((ends[:, 0] <= [6, 1]) & (ends[:, 1] >= [6, 1]))
    for one in np.transpose(covered):
        assert_covers(one, 0.95)
    assert np.mean(covered) < 0.99 and "median run" not in str(study(np.ones(5)))


@pytest.mark.parametrize("samples", [{"samples": 100}, {"samples": "auto", "max_samples": 25_000}])
def test_the_intervals_of_a_validation_cover_all_at_once(samples):
    # Under this gain, each stage's error is the last step's noise alone.
    solver = solved(tank(K=[[1.0]], gamma=2.0, tighten={"ubx": [0], "ubx_e": []}))
    rate, covered = scipy.stats.norm.sf(2), []
    for seed in range(30 if "max_samples" in samples else 80):
        report = zoro.validate(solver, seed=seed, confidence=0.8, threads=1, **samples)
        (last,), (low, high) = report.unprotected, report.joint_interval
        each = [c.interval[0] <= rate <= c.interval[1] for c in report.constraints]
        joint = low <= 1 - (1 - rate) ** len(each) <= high
        covered.append([all(each), joint, last.interval[0] <= 0.5 <= last.interval[1]])
    for one in np.transpose(covered):
        assert_covers(one, 0.8)
