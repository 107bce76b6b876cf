"""Turns the counts of a trial into a report."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._spec import Array, arrays, chance_of, violation_rate
from .advice import ABOUT_MOVING_TARGET, Given, about_lost, remedy
from .bounds import Bound
from .intervals import rate_interval
from .needless import needless_backoffs
from .rollouts import Tally
from .trial import Trial
from .verdicts import ConstraintCheck, Validation, gravest


def _promised(trial: Trial, bound: Bound) -> float:
    """The highest rate that the applied backoff allows for, in the linearised loop."""
    snapshot, noise, row = trial.horizon.snapshot, trial.rollouts.noise, bound.row
    if row is None:
        return 1.0
    if snapshot.deviations[row] == 0:
        return 0.0
    room = (
        snapshot.backoffs[bound.side][row] - snapshot.worst[row] - snapshot.reaches[bound.side][row]
    )
    gamma = float((room + bound.inward * snapshot.shift[row]) / snapshot.deviations[row])
    if noise == "ellipsoid":
        return 0.0 if gamma >= 1 - 1e-9 else 0.5
    if noise == "gaussian":
        return violation_rate(gamma, "normal")
    return violation_rate(max(gamma, 0.0), "any")


@dataclass(frozen=True)
class Judge:
    """It gets a tally for each of the trial's gusts. Its intervals hold at each of `looks` at them.

    Attributes:
        blank: The report, without what the tallies tell.
    """

    trial: Trial
    blank: Validation
    looks: int

    def _intervals(self, tally: Tally) -> tuple[Array, Array]:
        tightened = max(int(np.count_nonzero(self.trial.asked < 1)), 1)
        claims = tightened * len(self.trial.gusts) * self.looks
        distinct, which = np.unique(tally.hits, return_inverse=True)
        low, high = rate_interval(distinct, tally.samples, 1 - (1 - self.blank.confidence) / claims)
        return low[which], high[which]

    def settles(self, tally: Tally) -> bool:
        """Whether all bounds hold under this tally's gust, so that it needs no more rollouts."""
        asked = self.trial.asked
        return bool(np.all((self._intervals(tally)[1] < self.blank.margin * asked) | (asked == 1)))

    def excess(self, tally: Tally) -> float:
        """The highest rate in a tally, as a share of what is asked."""
        asked = self.trial.asked
        return float(
            np.max((tally.hits / np.maximum(asked, 1e-300))[asked < 1], initial=0) / tally.samples
        )

    def _checks(self, tallies: list[Tally]) -> list[ConstraintCheck]:
        """One for each bound, with its highest rate under any of the gusts."""
        trial, worst = self.trial, self.trial.worst
        rates = np.max([tally.hits / tally.samples for tally in tallies], axis=0)
        low, high = np.max([self._intervals(tally) for tally in tallies], axis=0)
        margins = None if worst is None else np.where(worst > -np.inf, worst, np.nan)
        spec = trial.horizon.snapshot.fitted.spec
        spare = chance_of(spec).given["probability"] is not None or spec.extra_backoff is not None
        return [
            ConstraintCheck(
                bound.stage,
                bound.field,
                bound.position,
                float(rates[i]),
                (float(low[i]), float(high[i])),
                max(_promised(trial, bound), spare * float(trial.asked[i])),
                float(trial.asked[i]),
                None if margins is None else float(margins[i]),
                worst is not None and bool(worst[i] < -trial.tolerances[i]),
            )
            for i, bound in enumerate(trial.horizon.bounds)
        ]

    def report(self, tallies: list[Tally]) -> Validation:
        """Without the advice."""
        checks, tally, n = self._checks(tallies), tallies[0], tallies[0].samples
        pairs = list(zip(checks, self.trial.horizon.bounds, strict=True))
        each = 1 - (1 - self.blank.confidence) / (len(tallies) * self.looks)
        low, high = np.max([rate_interval(t.joint, t.samples, each) for t in tallies], axis=0)
        moments = list(zip(self.blank.x, tally.first, tally.second, strict=True))
        return replace(
            self.blank,
            constraints=tuple(check for check, bound in pairs if bound.row is not None),
            unprotected=tuple(
                c for c, bound in pairs if bound.row is None and (c.rate or c.broken_by_worst)
            ),
            mean=arrays.stacked([x + first / n for x, first, _ in moments]),
            covariance=arrays.stacked([(s - np.outer(f, f) / n) / (n - 1) for _, f, s in moments]),
            samples=n,
            joint_rate=max(t.joint / t.samples for t in tallies),
            joint_interval=(float(low), float(high)),
            lost=max(t.lost for t in tallies),
        )

    def advice(self, report: Validation, tallies: list[Tally], given: Given) -> list[str]:
        horizon, causes = self.trial.horizon, dict[str, list[str]]()
        places = {(b.stage, b.name): i for i, b in enumerate(horizon.bounds)}
        moving = False
        for check in gravest(check for check in report.constraints if check.fails)[:2]:
            bound = horizon.bounds[i := places[check.stage, check.name]]
            cause, cure = remedy(self.trial, i, check, given)
            causes.setdefault(cure, []).append(cause)
            stated = given.probability or horizon.snapshot.fitted.risk_stated[bound.side, bound.row]
            moving |= check.asked > 0 and not stated
        advice = [" ".join([*found, cure]) for cure, found in causes.items()]
        advice += [ABOUT_MOVING_TARGET] * moving
        share = max(tally.lost / tally.samples for tally in tallies)
        decisive = any(check.fails and share > check.asked for check in report.constraints)
        if report.lost:
            advice.insert(0 if share > 0.5 else len(advice), about_lost(report.lost, decisive))
        hits: Any = np.sum([tally.hits for tally in tallies], axis=0)
        return [*advice, *needless_backoffs(horizon, hits)]
