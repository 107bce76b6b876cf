"""What `simulate` and `study` record, and its statistics."""

import io
import math
import textwrap
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from .._native import Record, Storable
from .._spec import Array, unknown
from .intervals import check_confidence, median_interval, share_interval
from .verdicts import percent

OUTCOMES = ("solved", "restarted", "relaxed", "fallback")


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class StepError(Record):
    """Something that went wrong in a closed loop. The same seed runs into it again.

    Attributes:
        seed: The run's seed.
        step: The step's number, from 0.
        kind: The name of the exception's class, such as "QPError".
        message: The exception's message.
    """

    __module__ = "zoro"

    seed: int
    step: int
    kind: str
    message: str

    def __str__(self) -> str:
        return f"seed {self.seed}, step {self.step}: {self.kind}: {self.message}"


@dataclass(frozen=True)
class ClosedLoop(Storable):
    """One run of `simulate`.

    If the plant's state stops being finite, the run ends there. Its remaining steps hold NaN, have
    the outcome "lost", and count as breaking every bound.

    Attributes:
        x: (steps + 1, nx), the plant's true states.
        u: (steps, nu), the control that each step gave. With a delay, it acts that much later.
        margin: (steps,), the least distance of each (x, u) to the nominal bounds that are
            tightened along the path. It is negative where one is broken.
        failures: The steps whose outcome is not "solved".
        margins: For every finite bound along the path, tightened or not, by its name such as
            "ubx[0]": (steps,), the distance to it in its own units, negative where it is broken.
        broken: For the same names, the steps that broke the bound by more than its tolerance.
        outcomes: For each step, how the control was found, as in `ZoroSolver.outcome`.
        errors: A `StepError` for each exception that the run overcame.
        cost: (steps,), the objective of the plan at each step; NaN where there was no new plan.
        step_times: (steps,), the seconds that the controller took at each step.
        estimates: (steps, nx), what the controller took each state to be, if it did not see the
            true ones; otherwise None.
        seed: The run's seed.
    """

    __module__ = "zoro"

    x: Array = field(repr=False)
    u: Array = field(repr=False)
    margin: Array = field(repr=False)
    failures: tuple[int, ...]
    margins: dict[str, Array] = field(default_factory=dict, repr=False)
    broken: dict[str, tuple[int, ...]] = field(default_factory=dict, repr=False)
    outcomes: tuple[str, ...] = field(default=(), repr=False)
    errors: tuple[StepError, ...] = field(default=(), repr=False)
    cost: Array = field(default_factory=_nothing, repr=False)
    step_times: Array = field(default_factory=_nothing, repr=False)
    estimates: Array | None = field(default=None, repr=False)
    seed: int | None = None

    @property
    def violations(self) -> int:
        """The number of steps that broke any bound."""
        if not self.margins:  # a run of the first release has only `margin`
            return int(np.sum(~(self.margin >= -1e-6)))
        return len(set().union(*self.broken.values()))

    def __str__(self) -> str:
        return _summary(f"A closed loop of {len(self.u):,} steps", Study((0,), (self,)))


@dataclass(frozen=True)
class Study(Storable):
    """The result of `study`. Print it to read a summary.

    The steps of one run depend on each other, so all intervals are over runs.

    Attributes:
        seeds: The seeds.
        runs: A `ClosedLoop` for each seed, in the same order.
        baseline: The same study at gamma = 0, if it was asked for; otherwise None.
        nominal: Whether this is the baseline that baseline="nominal" asks for.
    """

    __module__ = "zoro"

    seeds: tuple[int, ...]
    runs: tuple[ClosedLoop, ...] = field(repr=False)
    baseline: "Study | None" = field(default=None, repr=False)
    nominal: bool = field(default=False, repr=False, metadata={"since": 2})

    @property
    def violation_rate(self) -> float:
        """The share of all steps that broke any bound."""
        return sum(run.violations for run in self.runs) / sum(len(run.u) for run in self.runs)

    @property
    def failures(self) -> int:
        """The number of steps, over all runs, whose outcome is not "solved"."""
        return sum(len(run.failures) for run in self.runs)

    @property
    def rates(self) -> dict[str, float]:
        """For each bound, by its name such as "ubx[0]", the share of all steps that broke it."""
        names = dict.fromkeys(name for run in self.runs for name in run.margins)
        return {name: float(np.mean(_shares(self, name))) for name in names}

    @property
    def outcomes(self) -> dict[str, int]:
        """How many steps, over all runs, had each outcome that occurred."""
        return dict(Counter(outcome for run in self.runs for outcome in run.outcomes).most_common())

    @property
    def errors(self) -> tuple[StepError, ...]:
        """The errors of all runs, each with its seed and step."""
        return tuple(error for run in self.runs for error in run.errors)

    @property
    def cost(self) -> float:
        """The plans' objective, averaged over the steps of each run and then over the runs."""
        return _mean(_costs(self))

    def interval(self, bound: str | None = None, confidence: float = 0.95) -> tuple[float, float]:
        """The confidence interval of the share of steps that break a bound.

        It assumes only that the runs are independent, so it also holds if violations come in
        bursts, or if a few runs go badly. No study can rule out a rare run that breaks the bound at
        every step. So at 95%, the upper end lies up to about 3.7 / runs above the measured share
        even if all runs agree. More runs narrow it, and longer runs hardly do.

        Args:
            bound: A name such as "ubx[0]". By default a step counts if it breaks any bound.
            confidence: The probability that the interval holds the true share.

        Returns:
            The lower and the upper end.
        """
        if bound is not None and bound not in self.rates:
            raise unknown("The bound", bound, list(self.rates))
        return share_interval(_shares(self, bound), check_confidence(confidence))

    def __str__(self) -> str:
        return _summary(
            f"A study of {len(self.runs):,} runs of {len(self.runs[0].u):,} steps", self
        )


def _mean(values: Array) -> float:
    known = values[np.isfinite(values)]
    return float(np.sum(known / len(known))) if len(known) else math.nan


def _costs(study: Study) -> Array:
    return np.array([_mean(run.cost) for run in study.runs])


def _shares(study: Study, bound: str | None) -> Array:
    counts = [r.violations if bound is None else len(r.broken.get(bound, ())) for r in study.runs]
    return np.divide(counts, [len(run.u) for run in study.runs])


def _rate(study: Study, bound: str | None) -> str:
    text = percent(rate := float(np.mean(_shares(study, bound))))
    if rate and len(study.runs) > 1:
        text += " ({} to {})".format(*map(percent, study.interval(bound)))
    return text


def _overall(study: Study) -> str:
    if study.violation_rate:
        return f"{_rate(study, None)} of the steps broke a bound"
    most = f", so at most {percent(study.interval()[1])} of such runs would"
    return "no step broke a bound" + most * (len(study.runs) > 1)


def _least_margin(study: Study, bound: str) -> str:
    margins = [run.margins[bound] for run in study.runs if bound in run.margins]
    return f"{np.fmin.reduce(np.concatenate(margins)):.3g}"


def _with_median(values: Array, form: str) -> str:
    """A cost has no upper limit, so no interval for its mean could allow for rare bad runs."""
    known = values[np.isfinite(values)]
    text = f"{_mean(known):{form}}"
    if ends := median_interval(known, 0.95):
        text += f"; in the median run {np.median(known):{form}}"
        text += f" ({ends[0]:{form}} to {ends[1]:{form}})"
    return text


def _setting(study: Study) -> str:
    return "without backoffs" if study.baseline and study.baseline.nominal else "at gamma = 0"


def _table(study: Study, names: list[str]) -> list[str]:
    from rich.console import Console
    from rich.table import Table

    baseline, runs = study.baseline, len(study.runs)
    heads = ["bound", "steps that break it", *["runs"] * (runs > 1), "least margin"]
    table = Table(*heads, *[f"steps {_setting(study)}"] * bool(baseline), box=None, pad_edge=False)
    for name in names:
        cells = [name, _rate(study, name)]
        cells += [f"{np.count_nonzero(_shares(study, name))} of {runs}"] * (runs > 1)
        cells += [_least_margin(study, name), *([_rate(baseline, name)] if baseline else [])]
        table.add_row(*cells)
    page = io.StringIO()
    Console(file=page, width=120, markup=False, color_system=None, force_jupyter=False).print(table)
    return [line.rstrip() for line in page.getvalue().splitlines()]


def _summary(title: str, study: Study) -> str:
    lines, rates = [f"{title}: {_overall(study)}."], study.rates
    if baseline := study.baseline:
        lines.append(f"{_setting(study).capitalize()}, with the same noise: {_overall(baseline)}.")
    before = baseline.rates if baseline else {}
    broken = [name for name in rates if rates[name] or before.get(name)]
    if broken:
        lines += _table(study, sorted(broken, key=lambda name: -rates[name]))
    if kept := [f"{name}={_least_margin(study, name)}" for name in rates if name not in broken]:
        text = f"Least margins of the bounds that were never broken: {', '.join(kept)}."
        lines += textwrap.wrap(text, 100, subsequent_indent="  ", max_lines=4)
    if math.isfinite(study.cost):
        lines.append(f"Mean cost of the plans: {_with_median(_costs(study), '.4g')}.")
        if baseline:
            extra = _with_median(_costs(study) - _costs(baseline), "+.3g")
            lines.append(f"Against {baseline.cost:.4g} {_setting(study)}, that is {extra}.")
    counts = study.outcomes or {"failed": study.failures}
    lines.append(f"Steps: {', '.join(f'{n:,} {outcome}' for outcome, n in counts.items())}.")
    times = np.concatenate([run.step_times for run in study.runs])
    if len(times := 1e3 * times[np.isfinite(times)]):
        lines.append(
            "Time of a step: {:.3g} ms in the median, {:.3g} ms at the 99th percentile, "
            "{:.3g} ms at most.".format(*np.percentile(times, [50, 99, 100]))
        )
    if errors := study.errors:
        lines.append(f"Errors: {len(errors):,}, listed in .errors. The first is at {errors[0]}")
    if len(study.runs) > 1:
        lines.append("(In brackets: 95% confidence intervals over runs.)")
    return "\n".join(lines)
