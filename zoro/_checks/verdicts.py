"""What `validate` finds, and the verdict that follows from it."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._native import Record, Storable
from .intervals import trials_to_show

MOST_SAMPLES = 2_560_000  # where samples="auto" gives up by default
# No tube holds over fewer rollouts, whatever the intervals say; the second is for a rate of 0.
_FEWEST, _FEWEST_FOR_NEVER = 100, 1000

# It is stored as advice, so that a release that lacks the headline still opens and prints it.
ABOUT_PLAIN_STATE = (
    "This plan starts from a plain x0, which forgets the error that the estimate has in a running "
    "loop. There the bounds can break at every step. Solve from an Estimate: make one with "
    "solver.estimate(x, P), and carry it on with its predict and correct."
)


def percent(rate: float) -> str:
    return np.format_float_positional(100 * rate, 3, fractional=False, trim="-") + "%"


@dataclass(frozen=True)
class ConstraintCheck(Record):
    """How often one side of one constraint was broken at one stage.

    Attributes:
        stage: The stage.
        field: The name of the bound vector, such as "ubx".
        position: The constraint's position in that vector.
        rate: The share of rollouts that broke the nominal bound. With a `disturbance`, it is the
            highest share under any of the sequences that were tried.
        interval: The confidence interval of the true rate.
        promised: The highest rate that the applied backoff allows for, under this kind of noise.
            It is 1 for a bound that is not tightened. A spec that is given a `probability` or an
            `extra_backoff` promises no less than `asked`, since its spare room is for curvature.
        asked: The rate that the verdict goes by, 1 - probability. It is 0 if nothing is random.
        worst_margin: The distance to the nominal bound that is left under the worst sequence of
            the `disturbance` that the search found, with no random noise. It is negative if that
            sequence breaks the bound, and None if there is no disturbance.
        broken_by_worst: Whether that sequence breaks the bound by more than the tolerance.
    """

    __module__ = "zoro"

    stage: int
    field: str
    position: int
    rate: float
    interval: tuple[float, float]
    promised: float
    asked: float = -1.0  # stands for `promised`
    worst_margin: float | None = None
    broken_by_worst: bool = False

    def __post_init__(self) -> None:
        if self.asked < 0:
            vars(self)["asked"] = self.promised

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__post_init__()

    @property
    def name(self) -> str:
        """The bound's name without its stage, such as "ubx[0]"."""
        return f"{self.field}[{self.position}]"

    @property
    def holds(self) -> bool:
        """False if the whole interval lies above `promised`, or the worst sequence breaks it."""
        return self.interval[0] <= self.promised and not self.broken_by_worst

    @property
    def fails(self) -> bool:
        """True if the whole interval lies above `asked`, or the worst sequence breaks it."""
        return self.interval[0] > self.asked or self.broken_by_worst

    def __str__(self) -> str:
        text = (
            f"{self.name} at stage {self.stage}: violated at a rate of "
            f"{self.rate:.3g} ({self.interval[0]:.3g} to {self.interval[1]:.3g}), "
        )
        text += "not tightened" if self.asked == 1 else f"promised {self.promised:.3g}"
        if not math.isclose(self.asked, self.promised, rel_tol=1e-3):
            text += f", asked for {self.asked:.3g}"
        if self.worst_margin is not None:
            text += f"; its worst disturbance leaves a margin of {self.worst_margin:.3g}"
        return text


def _severity(check: ConstraintCheck) -> tuple[bool, float, float, float]:
    asked = check.asked if 0 < check.asked < 1 else 1.0
    return check.fails, check.interval[0] / asked, check.rate, -(check.worst_margin or 0.0)


def gravest(checks: Iterable[ConstraintCheck]) -> list[ConstraintCheck]:
    """Each named bound's gravest stage, the gravest first."""
    found: dict[str, ConstraintCheck] = {}
    for check in sorted(checks, key=_severity, reverse=True):
        found.setdefault(check.name, check)
    return list(found.values())


def _finding(check: ConstraintCheck) -> str:
    low, high = map(percent, check.interval)
    text = f"{check.name} at stage {check.stage} is broken in {percent(check.rate)}"
    text += f" ({low} to {high})"
    if check.asked < 1:
        text += f", where {percent(check.asked)} was asked for"
    if check.worst_margin is None:
        return text
    if math.isnan(check.worst_margin):
        return f"{text}; the model cannot follow its worst disturbance"
    if check.broken_by_worst:
        return f"{text}; its worst disturbance breaks it by {-check.worst_margin:.3g}"
    return f"{text}; its worst disturbance leaves {max(check.worst_margin, 0):.3g}"


def _listed(checks: list[ConstraintCheck], most: int = 4) -> list[str]:
    lines = [f"- {_finding(check)}." for check in checks[:most]]
    return lines + [f"- And {len(checks) - most} more."] * (len(checks) > most)


@dataclass(frozen=True, repr=False)
class Validation(Storable):
    """The result of `validate`. Print it to read the verdict and what to do next.

    Arrays are lists where nx changes along the horizon.

    Attributes:
        constraints: A `ConstraintCheck` for each finite, tightened bound at each stage.
        x (Array): The plan, (N + 1, nx).
        mean (Array): The mean of the rollouts, (N + 1, nx).
        P (Array): The tube, (N + 1, nx, nx).
        covariance (Array): That of the rollouts, (N + 1, nx, nx). Unlike `P`, it includes the
            scatter that a bounded `disturbance` causes.
        samples: The number of rollouts.
        unprotected: A `ConstraintCheck` for each bound that is not tightened and was broken. The
            verdict does not count these, since the spec asks nothing of them.
        joint_rate: The share of rollouts that broke any tightened bound at any stage.
        joint_interval: Its confidence interval.
        predicted_mean (Array | None): The mean that a tube of order 2 predicts, (N + 1, nx).
        lost: The number of rollouts that the model could not follow to the end.
        bounded: Whether all noise that was drawn is bounded.
        noise: The kind of noise, as given to `validate`.
        seed: The seed, as given to `validate`.
        confidence: The probability that all intervals in `constraints` hold at once.
        margin: By which factor a rate may exceed what was asked for in a tube that "holds".
        advice: The likely causes of a failure, each with its remedy; and what the verdict omits.
    """

    __module__ = "zoro"

    constraints: tuple[ConstraintCheck, ...]
    x: Any
    mean: Any
    P: Any
    covariance: Any
    samples: int
    unprotected: tuple[ConstraintCheck, ...] = ()
    joint_rate: float | None = None
    joint_interval: tuple[float, float] | None = None
    predicted_mean: Any = None
    lost: int = 0
    bounded: bool = False
    noise: str | None = None
    seed: int | None = None
    confidence: float = 0.99
    margin: float = 1.5
    advice: tuple[str, ...] = ()

    @property
    def verdict(self) -> Literal["holds", "fails", "inconclusive"]:
        """Whether this plan keeps the probability that was asked for.

        It "fails" if some bound's rate is significantly above what was asked for, or if a bound's
        worst disturbance breaks it. It "holds" if every rate is shown to be under `margin` times
        what was asked for. Where that is 0, none of at least 1,000 rollouts may break the bound.
        Otherwise, and if no bound is tightened, it is "inconclusive". Read `first_step_only` too.
        """
        if any(check.fails for check in self.constraints):
            return "fails"
        return "holds" if self.constraints and not self._undecided() else "inconclusive"

    def _undecided(self) -> list[ConstraintCheck]:
        return [
            c
            for c in self.constraints
            if self.samples < (_FEWEST if c.asked else _FEWEST_FOR_NEVER)
            or 0 < self.margin * c.asked <= c.interval[1]
        ]

    @property
    def first_step_only(self) -> bool:
        """Whether the verdict says nothing of a closed loop's later steps.

        That is so for a plan from a plain x0, where a sensor or a delay calls for an `Estimate`.
        """
        return any(text.startswith("This plan starts from a plain x0") for text in self.advice)

    @property
    def samples_needed(self) -> int | None:
        """About how many rollouts would show that the tube holds, if it does.

        It is None unless the verdict is "inconclusive" for lack of rollouts.
        """
        if self.verdict != "inconclusive" or not self.constraints:
            return None
        rates = {check.asked for check in self._undecided()}
        each = 1 - (1 - self.confidence) / len(self.constraints)
        needed = max(2 * self.samples, _FEWEST_FOR_NEVER if 0 in rates else _FEWEST)
        if rate := min(rates - {0}, default=0):
            needed = max(needed, trials_to_show(rate, self.margin * rate, each))
        unit = 10 ** max(len(str(needed)) - 2, 0)
        return -(-needed // unit) * unit

    @property
    def holds(self) -> bool:
        """Whether no bound is broken significantly more often than its applied backoff allows.

        Go by `verdict` instead. This is also true after too few rollouts to tell, and where
        bounds met, so that the backoff is less than the spec asked for.
        """
        return all(check.holds for check in self.constraints)

    @property
    def worst(self) -> ConstraintCheck | None:
        """The constraint whose rate lies highest over its promise."""
        return max(self.constraints, key=lambda c: (not c.holds, c.rate - c.promised), default=None)

    def _headlines(self) -> list[str]:
        total, rollouts = len(self.constraints), f"{self.samples:,} rollouts"
        if not total:
            text = "INCONCLUSIVE: no bound is tightened, so the spec asks for nothing"
        elif self.verdict == "fails":
            failed = sum(check.fails for check in self.constraints)
            text = f"FAILS at {failed} of {total} tightened bounds, over {rollouts}"
        elif self.verdict == "holds" and self.first_step_only:
            text = f"FIRST STEP ONLY, NOT THE CLOSED LOOP: this one plan holds, over {rollouts}"
        elif self.verdict == "holds":
            text = f"The tube holds at all {total} tightened bounds, over {rollouts}"
        else:
            open_ = len(self._undecided())
            text = f"INCONCLUSIVE: {rollouts} cannot tell at {open_} of {total} tightened bounds"
        if self.first_step_only and self.verdict != "holds":
            text += " (FIRST STEP ONLY)"
        if not self.unprotected:
            return [text]
        first = gravest(self.unprotected)[0]
        how = f"in {percent(first.rate)}" if first.rate else "by its worst disturbance"
        return [text, f"UNPROTECTED: {first.name} at stage {first.stage} is broken {how}"]

    def _next_steps(self) -> list[str]:
        steps = list(self.advice)
        if (needed := self.samples_needed) and needed > 1e8:
            steps.append(
                "So low a rate is out of sampling's reach. To confirm what can be confirmed, "
                'validate with probability=0.9999 and samples="auto".'
            )
        elif needed:
            auto = ', or with samples="auto"' * (needed <= MOST_SAMPLES)
            steps.append(f"Validate again with samples={needed:_}{auto}.")
        if self.unprotected:
            last = len(self.x) - 1
            suffix = {0: "_0", last: "_e"}
            keys = {c.field + suffix.get(c.stage, "") for c in self.unprotected}
            keys -= {f"{field}_0" for field in ("lbu", "ubu") if field in keys}
            listed = ", ".join(map(repr, sorted(keys)))
            steps.append(f'Add the unprotected bounds to tighten ({listed}), or use tighten="all".')
        return steps

    def __str__(self) -> str:
        shown = {
            "fails": [check for check in self.constraints if check.fails],
            "inconclusive": self._undecided(),
            "holds": [c for c in self.constraints if c.rate] or gravest(self.constraints)[:1],
        }[self.verdict]
        lines = [f"{text}." for text in self._headlines()]
        lines += ["The gravest tightened bounds:", *_listed(gravest(shown))] if shown else []
        if self.constraints and self.joint_rate is not None:
            lines.append(f"{percent(self.joint_rate)} of the rollouts broke some tightened bound.")
        if self.unprotected:
            lines += ["Broken, and not tightened:", *_listed(gravest(self.unprotected))]
        if steps := self._next_steps():
            lines += ["What to do next:", *(f"- {step}" for step in steps)]
        if any(check.worst_margin is not None for check in (*self.constraints, *self.unprotected)):
            lines.append(
                "Each worst disturbance is from a search, which is no proof: a worse one may exist."
            )
        if self.noise == "ellipsoid":
            lines.append(
                "This noise lies on one ellipsoid for the whole horizon. For one that may be at "
                "its limit at every step, such as a steady wind, give the spec a disturbance."
            )
        if self.noise is not None:
            lines.append(
                f"(noise={self.noise!r}, seed={self.seed}, confidence={self.confidence:g}, "
                f"margin={self.margin:g})"
            )
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    def __repr__(self) -> str:
        return f"<Validation: {'; '.join(self._headlines())}>"
