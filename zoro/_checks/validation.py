"""Checks a tube against samples of the nonlinear model."""

import os
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._native import Input, showing_progress
from .._spec import Array, Density, Setting, arrays, violation_rate
from .._tube import Snapshot, SolverPtr, Tube, take_snapshot
from .advice import ABOUT_PLAIN_STATE, Evidence, about_lost, remedy
from .bounds import Bound
from .controllers import Solver
from .horizon import Horizon
from .intervals import check_confidence, rate_interval
from .needless import needless_backoffs
from .noise import Noise, check_noise
from .rollouts import BLOCK, Pushes, Rollouts, Tally
from .stage import TrueNoise
from .verdicts import ConstraintCheck, Validation, gravest

_FIRST_LOOK = 4 * BLOCK
_MOST_SEQUENCES = 4
_AMPLE_ROOM = 3.0  # deviations beyond the backoff


def _allowed(gamma: float, noise: Noise) -> float:
    """The highest rate at a distance of gamma deviations."""
    if noise == "ellipsoid":
        return 0.0 if gamma >= 1 - 1e-9 else 0.5
    if noise == "gaussian":
        return violation_rate(gamma, "normal")
    return violation_rate(max(gamma, 0.0), "any")


def _shift(snapshot: Snapshot, bound: Bound) -> float:
    """How far the tube expects the mean to move towards a tightened bound."""
    return -bound.inward * float(snapshot.shift[bound.row])


def _promised_and_asked(snapshot: Snapshot, bound: Bound, noise: Noise) -> tuple[float, float]:
    if (row := bound.row) is None:
        return 1.0, 1.0
    asked = _allowed(float(snapshot.gamma[bound.side][row]), noise)
    if (deviation := snapshot.deviations[row]) == 0:
        return 0.0, 0.0 if snapshot.disturbance else asked
    room = snapshot.backoffs[bound.side][row] - snapshot.worst[row] - _shift(snapshot, bound)
    return _allowed(float(room / deviation), noise), asked


def _sequences_with_noise(horizon: Horizon, rollouts: Rollouts) -> list[Pushes]:
    """Random noise must be allowed for on top of the worst disturbance, which random ones rarely
    come near. These are the sequences of the bounds that have the least room for both."""
    snapshot, room = horizon.snapshot, dict[Bound, float]()
    if rollouts.worst_margins is None:
        return []
    for bound, margin in zip(horizon.bounds, rollouts.worst_margins, strict=True):
        if bound.row is not None and (deviation := snapshot.deviations[bound.row]) > 0:
            # Of those that are active to the solver's accuracy, the last has the most noise.
            room[bound] = round(margin / deviation - snapshot.gamma[bound.side][bound.row], 2)
    chosen: dict[str, Bound] = {}
    for bound in sorted(room, key=lambda bound: (room[bound], -bound.stage)):
        if not chosen or room[bound] < _AMPLE_ROOM:
            chosen.setdefault(bound.name, bound)
    some = list(chosen.values())[:_MOST_SEQUENCES]
    return [horizon.worst_for([bound])[1].__getitem__ for bound in some]


@dataclass(frozen=True)
class _Judge:
    """Turns counts into a report. Its intervals hold at each of `looks` at the counts."""

    horizon: Horizon
    rollouts: Rollouts
    blank: Validation
    noise: Noise
    looks: int

    def _checks(self, tallies: list[Tally]) -> list[ConstraintCheck]:
        """One for each bound, with its highest rate under any of the disturbances."""
        bounds, worst = self.horizon.bounds, self.rollouts.worst_margins
        samples = tallies[0].samples
        hits = np.max([tally.hits for tally in tallies], axis=0)
        claims = max(sum(bound.row is not None for bound in bounds), 1) * len(tallies) * self.looks
        distinct, which = np.unique(hits, return_inverse=True)
        low, high = rate_interval(distinct, samples, 1 - (1 - self.blank.confidence) / claims)
        return [
            ConstraintCheck(
                bound.stage,
                bound.field,
                bound.position,
                int(hits[i]) / samples,
                (float(low[which[i]]), float(high[which[i]])),
                *_promised_and_asked(self.horizon.snapshot, bound, self.noise),
                None if worst is None else float(worst[i]),
                worst is not None and not worst[i] >= -self.rollouts.tolerances[i],
            )
            for i, bound in enumerate(bounds)
        ]

    def _advice(self, checks: list[ConstraintCheck], tally: Tally) -> tuple[str, ...]:
        horizon, snapshot = self.horizon, self.horizon.snapshot
        order = snapshot.fitted.spec.order
        advice = [about_lost(tally.lost)] if tally.lost else []
        for check in gravest(check for check in checks if check.fails and check.asked < 1)[:2]:
            i = checks.index(check)
            bound: Any = horizon.bounds[i]
            count, (mean, square) = tally.margins[0, i], tally.margins[1:, i] / tally.margins[0, i]
            evidence = Evidence(
                bound.row in snapshot.met,
                snapshot.backoffs[bound.side][bound.row],
                horizon.margins[i],
                self.rollouts.tolerances[i],
                snapshot.deviations[bound.row],
                horizon.margins[i] - _shift(snapshot, bound),
                mean,
                np.sqrt(square - mean**2),
                count,
            )
            if evidence.met or not tally.lost:
                advice.append(remedy(check, evidence, bool(snapshot.disturbance), order))
        spec = snapshot.fitted.spec
        lasting = snapshot.disturbance or snapshot.fitted.theta.constant.any()
        if spec.sensor and lasting and not snapshot.memory:
            advice.append(ABOUT_PLAIN_STATE)
        return (*advice, *needless_backoffs(horizon, tally.hits))

    def report(self, tallies: list[Tally]) -> Validation:
        checks, tally, n = self._checks(tallies), tallies[0], tallies[0].samples
        tightened = [bound.row is not None for bound in self.horizon.bounds]
        pairs, joint = list(zip(checks, tightened, strict=True)), max(t.joint for t in tallies)
        each = 1 - (1 - self.blank.confidence) / (len(tallies) * self.looks)
        low, high = rate_interval(joint, n, each)
        moments = list(zip(self.blank.x, tally.first, tally.second, strict=True))
        return replace(
            self.blank,
            constraints=tuple(check for check, tight in pairs if tight),
            unprotected=tuple(
                c for c, tight in pairs if not tight and (c.rate or c.broken_by_worst)
            ),
            mean=arrays.stacked([x + first / n for x, first, _ in moments]),
            covariance=arrays.stacked([(s - np.outer(f, f) / n) / (n - 1) for _, f, s in moments]),
            samples=n,
            joint_rate=joint / n,
            joint_interval=(float(low), float(high)),
            lost=max(t.lost for t in tallies),
            advice=self._advice(checks, tally),
        )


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


def _true(snapshot: Snapshot, which: Input, value: ArrayLike | None) -> Array:
    stored: Array = getattr(snapshot, which.name)
    if value is None:
        return stored
    (setting,) = snapshot.fitted.settings(which, value)
    assert isinstance(setting, Setting)
    return setting.data.reshape(stored.shape)


def validate(
    solver: Solver | Tube | SolverPtr,
    *,
    samples: int | Literal["auto"] = 10_000,
    noise: Noise = "gaussian",
    seed: int = 0,
    confidence: float = 0.99,
    tolerance: float | None = None,
    W: ArrayLike | Density | None = None,
    P0: ArrayLike | None = None,
    Sigma: ArrayLike | None = None,
    margin: float = 1.5,
    max_samples: int = 2_560_000,
    threads: int | None = None,
) -> Validation:
    """Roll the nonlinear model out under u = u_plan - K (x - x_plan), and count violations.

    The plan is the solver's present iterate, so solve first. Nothing in the solver changes. Every
    finite bound is counted, tightened or not. Controls are not clipped, and a rollout that the
    model cannot follow counts as breaking all later bounds.

    The rollouts follow the spec. With a `sensor`, the feedback acts on the estimate of a Kalman
    filter, which has the gains of the plan and gets noisy measurements. With a `disturbance`, each
    bound's worst sequence is tried without noise, and the rollouts get random extreme ones, half
    of them steady. If there is random noise as well, the rollouts are repeated under the worst
    sequences of up to four bounds that have the least room, and each bound's highest rate counts.
    If the plan was made from an `Estimate`, each rollout starts with the error that it remembers
    of the disturbance and of constant parameters. A plain x0 has no such past to check.

    Args:
        solver: A solver with a tube, or the `Tube`.
        samples: The number of rollouts. With "auto" it starts at 10,000 and doubles until the
            verdict is "holds" or "fails". The intervals allow for those repeated looks.
        noise: "gaussian" draws normal noise. "bounded" draws it uniformly from an ellipsoid with
            the same covariance, and the rate asked for is Cantelli's, 1 / (1 + gamma^2). With
            "ellipsoid", all noise of a rollout together lies on the one ellipsoid of P0 and W,
            and a gamma of 1 or more asks for no violation. Neither of those stands for noise that
            may be at its limit at every step: give the spec a `disturbance` for that.
        seed: The same seed gives the same result, on any number of threads.
        confidence: The probability that the intervals of all tightened bounds hold at once.
        tolerance: By how much a bound must be broken to count, in the constraint's units. By
            default each bound has its own, which a change of units leaves equivalent: a millionth
            of the constraint's size, and at most a thousandth of the tube's width in it.
        W: The true noise, if it is not the tube's: a covariance per step, or a `Density`. The
            tube's `W_add` is still added.
        P0: The true covariance of the first state, if it is not the tube's. What an `Estimate`
            remembers is still added.
        Sigma: The true covariance of the uncertain parameters, if it is not the tube's.
        margin: The verdict is "holds" once every rate is shown to be under this many times what
            the spec asked for. It must be above 1.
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
    true_W = None if W is None else TrueNoise(snapshot.fitted, W)
    P0, Sigma = _true(snapshot, Input.P0, P0), _true(snapshot, Input.Sigma, Sigma)
    with np.errstate(all="ignore"), showing_progress("Validating") as work:
        horizon = Horizon(snapshot)
        rollouts = Rollouts(horizon, noise, true_W, P0, Sigma, tolerance)
        disturbances = [None, *_sequences_with_noise(horizon, rollouts)]
        P: list[Any] = [stage.P for stage in snapshot.stages]
        means = snapshot.mean
        blank = Validation(
            constraints=(),
            x=arrays.stacked([stage.x for stage in snapshot.stages]),
            mean=None,
            P=arrays.stacked(P),
            covariance=None,
            samples=0,
            predicted_mean=None if means is None else arrays.stacked(list(means)),
            bounded=noise != "gaussian"
            or not any(map(np.any, [*P, P0, Sigma, *(true_W.W if true_W else ())])),
            noise=noise,
            seed=seed,
            confidence=confidence,
            margin=margin,
        )
        judge, tallies = _Judge(horizon, rollouts, blank, noise, len(looks)), list[Tally]()
        for start, stop in zip([0, *looks], looks, strict=False):
            work.total = stop * len(disturbances)
            for i, pushes in enumerate(disturbances):
                for tally in rollouts.blocks(seed, start, stop, pushes, threads):
                    work.done += tally.samples
                    if i == len(tallies):
                        tallies.append(tally)
                    else:
                        tallies[i].add(tally)
            report = judge.report(tallies)
            if report.samples_needed is None:
                break
    return report
