"""Why a tube fails, as far as the rollouts show it, and what the user can do."""

import math
from typing import NamedTuple

import numpy as np

from .._spec import Riccati, violation_rate
from .rollouts import BLOCK
from .trial import Trial
from .verdicts import ConstraintCheck, percent

_CALIBRATE = "use the spec that zoro.calibrate(solver) returns"
_FLAT = 1.6  # deviations, beyond which Gaussian noise is more frequent than uniform noise


class Given(NamedTuple):
    """The names of the true values that `validate` was given, and whether it got a probability."""

    noise: list[str]
    disturbance: bool
    probability: bool


class _Scatter(NamedTuple):
    mean: float
    spread: float
    samples: int


def _scatter(trial: Trial, i: int) -> _Scatter:
    """Of a bound's margins. Lost rollouts are left out, and those that run away are reined in."""
    count = 2 * BLOCK
    margins = trial.rollouts.margins(0, 0, count, trial.gust_for(i), np.full(count, i))
    if len(margins := margins[np.isfinite(margins)]) < count / 2:
        return _Scatter(math.nan, math.nan, 1)
    low, high = np.quantile(margins, [0.16, 0.84])
    margins = np.clip(margins, low - 2 * (high - low), high + 2 * (high - low))
    return _Scatter(float(margins.mean()), float(margins.std()), len(margins))


def _about_the_plan(trial: Trial, i: int, where: str) -> tuple[str, str] | None:
    """If the plan is not what the tube asks for, no wider tube helps."""
    snapshot, bound = trial.horizon.snapshot, trial.horizon.bounds[i]
    margin, backoff = trial.horizon.margins[i], snapshot.backoffs[bound.side][bound.row]
    if bound.row in snapshot.met:
        gain = "Give the Riccati a lower R"
        if not isinstance(snapshot.fitted.spec.K, Riccati):
            gain = "Check the sign of K in u = u_plan - K (x - x_plan), or use K=zoro.Riccati()"
        return (
            f"The tube is wider than the room between the bounds of {where}, so they met and are "
            "tightened less than was asked.",
            f"It needs stronger feedback. {gain}. If the noise of one step fills that room, no "
            "gain helps, and the bounds must move apart.",
        )
    slack, off = 0.02 * backoff + trial.tolerances[i], margin - trial.quiet[i]
    if margin < backoff - slack:
        return (
            f"The plan itself is {margin:.3g} from {where}, short of the backoff of {backoff:.3g}.",
            "Solve to convergence; if the constraint is soft, raise its penalty.",
        )
    if off > slack:
        how = f"comes {off:.3g} closer to {where}" if off < math.inf else f"is lost before {where}"
        return (
            f"Even without noise, the model leaves the plan and {how}.",
            f"Solve to convergence. If that is done, {_CALIBRATE}.",
        )
    return None


def _about_the_spec(
    trial: Trial, i: int, where: str, scatter: _Scatter, given: Given
) -> tuple[str, str] | None:
    """If the spec allows for less than was tried. `calibrate` knows only the spec."""
    snapshot, bound = trial.horizon.snapshot, trial.horizon.bounds[i]
    deviation, worst = snapshot.deviations[bound.row], snapshot.worst[bound.row]
    then = f"If it still fails then, {_CALIBRATE}."
    if given.disturbance and trial.reach[i] > 1.001 * worst:
        return (
            f"The true disturbance moves {where} by {trial.reach[i]:.3g}, and the tube's only by "
            f"{worst:.3g}.",
            f"Put the true disturbance into the spec. {then}",
        )
    if given.noise and not scatter.spread <= 1.02 * deviation:
        found = "spread further" if math.isnan(scatter.spread) else f"have {scatter.spread:.3g}"
        return (
            f"The tube's deviation in {where} is {deviation:.3g}, but the rollouts {found}.",
            f"Put the true {' and '.join(given.noise)} into the spec. {then}",
        )
    gamma, asked = float(snapshot.gamma[bound.side][bound.row]), float(trial.asked[i])
    if given.probability and violation_rate(gamma, "normal") > 1.01 * asked > 0:
        return (
            f"The gamma of {where}, {gamma:.3g}, is too low for a rate of {percent(asked)}.",
            f"Give the spec this probability, and no gamma. {then}",
        )
    return None


def _about_the_range(trial: Trial, i: int, where: str) -> tuple[str, str] | None:
    """The tube covers the corners, and adds all else as it is at the solver's own parameters."""
    snapshot, bound, search = trial.horizon.snapshot, trial.horizon.bounds[i], trial.range_search
    if not search or not trial.quiet[i] - search.margins[i] > trial.reach[i] + trial.tolerances[i]:
        return None
    point = snapshot.fitted.ranges.describe(search.offsets[:, i])
    cure = f"To widen the tube, {_CALIBRATE}."
    if search.margins[i] == -math.inf:
        return f"At {point}, the model is lost before {where}.", "Narrow the range, or the tube."
    if (more := search.at_corners[i] - search.margins[i]) > trial.tolerances[i]:
        return (
            f"The worst case of {where} is at no corner of the BoundedParameters. At {point}, it "
            f"is {more:.3g} worse than at any of them.",
            cure,
        )
    others = snapshot.deviations[bound.row] + snapshot.worst[bound.row]
    return (
        (
            f"At the corner {point}, the other uncertainties move {where} further than at the "
            "solver's own parameters, where the tube has them.",
            cure,
        )
        if others
        else None
    )


def _about_the_tube(
    trial: Trial, i: int, where: str, scatter: _Scatter, check: ConstraintCheck, given: Given
) -> tuple[str, str]:
    snapshot, bound = trial.horizon.snapshot, trial.horizon.bounds[i]
    deviation, cure = snapshot.deviations[bound.row], f"To widen the tube, {_CALIBRATE}."
    if true := [*given.noise, *["disturbance"] * given.disturbance]:
        cure = f"Put the true {' and '.join(true)} into the spec, and then {_CALIBRATE}."
    if given.probability:
        cure = f"Give the spec this probability. {cure}"
    if check.broken_by_worst:
        how = "further than its linearisation does"
        return f"The model curves enough for the worst disturbance to take {where} {how}.", cure
    gamma = float(snapshot.gamma[bound.side][bound.row])
    if trial.rollouts.noise == "ellipsoid" and trial.rollouts.is_random and not check.asked:
        # `calibrate` draws Gaussian noise, for which this gamma asks far less.
        past = trial.overshoots(np.zeros(len(trial.asked)), 4 * BLOCK, 0)
        most = past[
            [b.name == check.name and b.row is not None for b in trial.horizon.bounds]
        ].max()
        return (
            f"The model curves enough for this noise to pass {where}.",
            f"Add about {1.5 * most:.2g} to the spec's extra_backoff of {check.name}.",
        )
    if trial.rollouts.noise != "gaussian" and gamma < _FLAT and check.rate <= check.promised:
        return (
            f"This noise is not Gaussian, and reaches {where} more often than Gaussian noise may.",
            'To allow for any distribution, use gamma=zoro.gamma_for(probability, "any").',
        )
    if violation_rate(gamma, "normal") > 1.01 * check.asked > 0:
        cause = (
            f"The gamma of {where}, {gamma:.3g}, is too low for a rate of {percent(check.asked)}."
        )
        return cause, cure
    expected = trial.horizon.margins[i] + bound.inward * snapshot.shift[bound.row]
    drift, plain = expected - scatter.mean, scatter.spread * 3 / math.sqrt(scatter.samples)
    if not snapshot.disturbance and drift > max(plain, scatter.spread - deviation):
        if snapshot.fitted.spec.order == 1:
            cure += " With order=2 in the spec, the tube follows that shift by itself."
        return (
            f"The model is curved: the rollouts' mean is {drift:.3g} closer to {where} than the "
            f"tube expects, against a deviation of {deviation:.3g}.",
            cure,
        )
    if scatter.spread > 1.05 * deviation:
        return (
            f"The model is curved: the rollouts' deviation in {where} is {scatter.spread:.3g}, and "
            f"the tube's only {deviation:.3g}.",
            cure,
        )
    return f"The rollouts reach {where} more often than the tube's deviation suggests.", cure


def remedy(trial: Trial, i: int, check: ConstraintCheck, given: Given) -> tuple[str, str]:
    """The likeliest cause of the failure of the horizon's bound i, and its cure."""
    where = f"{check.name} at stage {check.stage}"
    if found := _about_the_plan(trial, i, where):
        return found
    scatter = _scatter(trial, i)
    found = _about_the_spec(trial, i, where, scatter, given) or _about_the_range(trial, i, where)
    return found or _about_the_tube(trial, i, where, scatter, check, given)


ABOUT_MOVING_TARGET = (
    "The spec names no probability, so the rate asked for is that of gamma, and falls as gamma "
    "rises. To keep it in place, give the spec the probability that you need."
)


def about_lost(lost: int, decisive: bool) -> str:
    """`decisive` says that they alone are more than some bound allows."""
    text = (
        f"The model could not follow {lost:,} rollouts, which count as breaking all later bounds."
    )
    if not decisive:
        return f"{text} They are too few to fail the tube by themselves."
    return (
        f"{text} If the states run away, the tube needs stronger feedback. If they leave the range "
        "of a root, a logarithm or a division, guard it in the model, as with fmax."
    )
