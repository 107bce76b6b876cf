"""Checks a tube against samples of the nonlinear model."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._control import ZoroSolver
from .._native import Input, Progress, core, showing_progress
from .._spec import Array, Box, Density, Ellipsoid, GaussianProcess, arrays
from .._tube import Snapshot, SolverPtr, Tube, take_snapshot
from .advice import Given
from .controllers import Solver
from .horizon import Horizon
from .intervals import check_confidence
from .judge import Judge
from .noise import Noise, check_noise
from .rollouts import BLOCK, Rollouts, Tally
from .stage import TrueNoise
from .trial import Trial
from .truth import true_covariance, with_disturbance
from .verdicts import ABOUT_PLAIN_STATE, MOST_SAMPLES, Validation

_FIRST_LOOK = 4 * BLOCK
# With more worst sequences than that, there are earlier looks, at which most can stop.
_MANY_GUSTS, _GLANCES = 12, (BLOCK // 4, BLOCK)


def _looks(samples: object, max_samples: object) -> list[int]:
    """After how many rollouts to look at the counts."""
    most = arrays.count("max_samples", max_samples, 2)
    if not isinstance(samples, str):
        return [arrays.count("samples", samples, 2)]
    if samples != "auto":
        raise ValueError(f"samples must be a whole number or 'auto', not {samples!r}")
    looks = [_FIRST_LOOK]
    while looks[-1] < most:
        looks.append(2 * looks[-1])
    return [*looks[:-1], most]


def _risks(snapshot: Snapshot, probability: object, noise: Noise) -> Array:
    if probability is not None:
        return snapshot.fitted.risks_of(probability)
    # To one who reads the tube as a set, a plain gamma of 1 asks for no violation at all.
    robust = (noise == "ellipsoid") & ~snapshot.fitted.risk_stated & (np.array(snapshot.gamma) >= 1)
    return np.where(robust, 0.0, snapshot.risks)


def _needs_an_estimate(solver: object, snapshot: Snapshot) -> bool:
    """Whether a loop of plans like this one has an error in x0 that their tubes leave out."""
    if snapshot.memory:
        return False
    fitted = snapshot.fitted
    lasting = bool(snapshot.disturbance or fitted.ranges or fitted.theta.constant.any())
    lasting |= isinstance(snapshot.residual, GaussianProcess) and snapshot.residual.correlated
    if snapshot.fitted.spec.sensor:
        return lasting or not snapshot.P0.any()
    # A delay shows only in that x0 comes from the solver's own `predict`.
    predicted = core.stepper_of(solver).predicted if isinstance(solver, ZoroSolver) else None
    if not lasting or predicted is None or predicted.shape != (x0 := snapshot.stages[0].x).shape:
        return False
    return bool(snapshot.P0.any() or np.abs(x0 - predicted).max() <= 1e-9 * np.abs(x0).max())


def _lengths(trial: Trial) -> list[int]:
    """The steps of one rollout under each gust, but for the first, which is never cut short."""
    return [0, *(trial.horizon.N if g.last is None else g.last for g in trial.gusts[1:])]


def _sampled(
    judge: Judge, glances: list[int], looks: list[int], seed: int, threads: int, work: Progress
) -> tuple[Validation, list[Tally]]:
    """A worst sequence gets no more rollouts once it holds, or once the verdict is "fails". If the
    effort does not allow for all the others, those with the highest rates go on."""
    trial, tallies = judge.trial, dict[int, Tally]()
    going, dropped = list(range(len(trial.gusts))), 0
    lengths, left = _lengths(trial), trial.effort.sampling
    for stop in glances + looks:
        # Only whole blocks can be added to.
        starts = dict.fromkeys(going, 0)
        starts |= {i: n for i in going if tallies and not (n := tallies[i].samples) % BLOCK}
        steps = np.cumsum([(stop - starts[i]) * lengths[i] for i in going])
        fit = max(int(np.sum(steps <= left)), 1) if tallies else len(going)
        left, dropped, going = left - steps[fit - 1], dropped + len(going) - fit, going[:fit]
        starts = {i: starts[i] for i in going}
        tallies = {i: t for i, t in tallies.items() if starts.get(i) != 0}
        work.total = work.done + sum(stop - start for start in starts.values())
        for i, start in starts.items():
            for tally in trial.tallies(trial.gusts[i], seed, start, stop, threads):
                work.done += tally.samples
                if tallies.setdefault(i, tally) is not tally:
                    tallies[i].add(tally)
        report = judge.report(found := [tallies[i] for i in sorted(tallies)])
        if stop in looks and report.samples_needed is None:
            break
        ranked = sorted(going[1:], key=lambda i: -judge.excess(tallies[i]))
        if report.verdict == "fails":  # those that show it go on, for their rates
            going = [0, *ranked[:_MANY_GUSTS]]
        else:
            going = [0, *(i for i in ranked if not judge.settles(tallies[i]))]
    if dropped and report.verdict != "fails":
        trial.effort.left_out.append(
            f"{dropped} of {len(trial.gusts) - 1} worst cases got too few rollouts to tell."
        )
    return report, found


def validate(
    solver: Solver | Tube | SolverPtr,
    *,
    samples: int | Literal["auto"] = 10_000,
    probability: float | Mapping[str, ArrayLike] | None = None,
    noise: Noise = "gaussian",
    seed: int = 0,
    confidence: float = 0.99,
    tolerance: float | None = None,
    W: ArrayLike | Density | None = None,
    P0: ArrayLike | None = None,
    Sigma: ArrayLike | None = None,
    disturbance: Box | Ellipsoid | None = None,
    margin: float = 1.5,
    max_samples: int = MOST_SAMPLES,
    threads: int | None = None,
) -> Validation:
    """Roll the nonlinear model out under u = u_plan - K (x - x_plan), and count violations.

    The plan is the solver's present iterate, so solve first. Nothing in the solver changes. Every
    finite bound is counted, tightened or not. Controls are not clipped, and a rollout that the
    model cannot follow counts as breaking all later bounds.

    The rollouts follow the spec. With a `sensor`, the feedback acts on the estimate of a Kalman
    filter, which has the gains of the plan and gets noisy measurements. If the plan was made from
    an `Estimate`, each rollout starts with the error that it remembers of the disturbance and of
    constant parameters. A plain x0 has no such past: see `Validation.first_step_only`.

    With a `disturbance`, the rollouts get random extreme ones, half of them steady. A local search
    on the nonlinear loop, which is no proof, also looks for the worst sequence of each bound at
    each stage. The rollouts are repeated under each of those that leaves its bound within reach of
    the random noise, and each bound's highest rate counts. Where those sequences are many, each
    gets only as many rollouts as the verdict needs. On a large model, all that work is limited
    unless `samples` is "auto" or above 10,000, and the report says what was left out.

    With a `GaussianProcess`, each rollout gets one whole function from its posterior as that is
    now, whatever `correlated` says. What an `Estimate` remembers of that function starts in line
    with it. A `Residual` adds its mean, and its variances as white noise. The filter and the
    searches for worst cases have the mean.

    With `BoundedParameters`, half of the rollouts are at corners, and the rest inside the range. A
    search of both finds each bound's worst values, which count as part of its worst disturbance.

    Args:
        solver: A solver with a tube, or the `Tube`.
        samples: The number of rollouts. With "auto" it starts at 10,000 and doubles until the
            verdict is "holds" or "fails". The intervals allow for those repeated looks.
        probability: What to ask of each bound in place of the spec's, given like it. If the spec
            has only a plain number for gamma, the default is the Gaussian probability of the
            present gamma. Otherwise neither gamma nor `noise` moves the target.
        noise: "gaussian" draws normal noise. "bounded" draws it uniformly from an ellipsoid with
            the same covariance. With "ellipsoid", all noise of a rollout together lies on the one
            ellipsoid of P0 and W; if no probability is named, a gamma of 1 or more then asks for no
            violation. Neither of those stands for noise that may be at its limit at every step:
            give the spec a `disturbance` for that.
        seed: The same seed gives the same result, on any number of threads.
        confidence: The probability that the intervals of all tightened bounds hold at once.
        tolerance: By how much a bound must be broken to count, in the constraint's units. By
            default each bound forgives the solver's inaccuracy, up to a thousandth of the tube's
            width at that stage. That depends on neither the units nor the origin.
        W: The true noise, if it is not the tube's: a covariance per step, or a `Density`. The
            tube's `W_add` is still added.
        P0: The true covariance of the first state, if it is not the tube's. What an `Estimate`
            remembers is still added.
        Sigma: The true covariance of the uncertain parameters, if it is not the tube's.
        disturbance: The true `Box` or `Ellipsoid`, if it is not the tube's.
        margin: The verdict is "holds" once every rate is shown to be under this many times what
            was asked for. It must be above 1.
        max_samples: Where samples="auto" gives up.
        threads: How many threads to use. By default there is one per processor, up to 8.

    Returns:
        A `Validation`. Print it, or test its `verdict`.

    Raises:
        NotLinearizedError: If the tube has not been propagated yet.
        UnsupportedError: If the solver does not keep its OCP, or its model is not CasADi's with
            an ERK, IRK or discrete integrator.

    Example:
        ```python
        solver.solve(state)
        report = zoro.validate(solver, samples=2000)
        print(report.verdict, report.joint_rate)
        ```
    """
    looks, seed = _looks(samples, max_samples), arrays.count("seed", seed, 0)
    check_noise(noise)
    confidence, margin = check_confidence(confidence), arrays.amount("margin", margin)
    if margin <= 1:
        raise ValueError(f"margin must be above 1, not {margin}")
    tolerance = None if tolerance is None else arrays.amount("tolerance", tolerance)
    threads = min(len(os.sched_getaffinity(0)), 8) if threads is None else threads
    threads = arrays.count("threads", threads, 1)

    snapshot = take_snapshot(solver, with_model=True)
    risks = _risks(snapshot, probability, noise)
    names = [name for name, value in (("W", W), ("P0", P0), ("Sigma", Sigma)) if value is not None]
    given = Given(names, disturbance is not None, probability is not None)
    true_W = None if W is None else TrueNoise(snapshot.fitted, W)
    P0 = true_covariance(snapshot, Input.P0, P0)
    Sigma = true_covariance(snapshot, Input.Sigma, Sigma)
    if disturbance is not None:
        snapshot = with_disturbance(snapshot, disturbance)
    with np.errstate(all="ignore"), showing_progress("Validating") as work:
        rollouts = Rollouts(Horizon(snapshot), noise, true_W, P0, Sigma)
        limited = not isinstance(samples, str) and looks[0] <= _FIRST_LOOK
        trial = Trial(rollouts, risks, tolerance, limited)
        P: list[Any] = [stage.P for stage in snapshot.stages]
        blank = Validation(
            constraints=(),
            x=arrays.stacked([stage.x for stage in snapshot.stages]),
            mean=None,
            P=arrays.stacked(P),
            covariance=None,
            samples=0,
            predicted_mean=None if snapshot.mean is None else arrays.stacked(list(snapshot.mean)),
            bounded=noise != "gaussian" or not trial.rollouts.is_random,
            noise=noise,
            seed=seed,
            confidence=confidence,
            margin=margin,
        )
        steps = looks[0] * sum(_lengths(trial))
        many = len(trial.gusts) > _MANY_GUSTS or steps > trial.effort.sampling
        glances = [n for n in _GLANCES if n < looks[0] and many]
        judge = Judge(trial, blank, len(glances + looks))
        report, tallies = _sampled(judge, glances, looks, seed, threads, work)
        advice = judge.advice(report, tallies, given) + trial.effort.advice()
    if _needs_an_estimate(solver, snapshot):
        advice.append(ABOUT_PLAIN_STATE)
    return replace(report, advice=tuple(advice))
