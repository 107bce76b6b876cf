"""Why a tube fails, as far as the rollouts show it, and what the user can do."""

from typing import NamedTuple

from .verdicts import ConstraintCheck


class Evidence(NamedTuple):
    """One tightened bound in its own units, as the tube has it and as it was sampled.

    Attributes:
        margin: The plan's distance to the nominal bound.
        deviation: The tube's standard deviation.
        expected: The mean margin that the tube predicts.
        mean, spread: The mean and the standard deviation of the sampled margins.
        samples: How many of those there were. With none, both are NaN.
    """

    met: bool
    backoff: float
    margin: float
    tolerance: float
    deviation: float
    expected: float
    mean: float
    spread: float
    samples: float


def remedy(check: ConstraintCheck, found: Evidence, disturbed: bool, order: int) -> str:
    """The likeliest cause of a check that fails, and its cure."""
    where = f"{check.name} at stage {check.stage}"
    if found.met:
        return (
            f"The tube is wider than the room between the bounds of {where}, so they met and are "
            "tightened less than was asked. Check that K stabilises with the sign of "
            "u = u_plan - K (x - x_plan), or try K=Riccati(), a shorter horizon or a lower gamma."
        )
    if found.margin < 0.98 * found.backoff - found.tolerance:
        return (
            f"The plan itself is {found.margin:.3g} from {where}, short of the backoff of "
            f"{found.backoff:.3g}. Solve to convergence; if the constraint is soft, raise its "
            "penalty."
        )
    if check.broken_by_worst:
        return (
            f"The model curves enough for the worst disturbance to take {where} further than its "
            "linearisation does. Solve to convergence, and declare a somewhat larger disturbance "
            "or add the difference with Tube.set_backoffs."
        )
    drift = found.expected - found.mean
    plain = found.spread * max(0.02, 3 / max(found.samples, 1) ** 0.5)
    if not disturbed and drift > max(plain, found.spread - found.deviation):
        cure = "use order=2 in the spec" if order == 1 else "raise gamma"
        return (
            f"The rollouts' mean is {drift:.3g} closer to {where} than the tube expects, against a "
            f"deviation of {found.deviation:.3g}. Solve to convergence; if that is done, the model "
            f"is curved, so {cure}."
        )
    if not disturbed and found.spread > 1.05 * found.deviation:
        return (
            f"The rollouts' deviation in {where} is {found.spread:.3g}, and the tube's only "
            f"{found.deviation:.3g}. Put the true W, P0 and Sigma into the spec; if they are, "
            "the linearisation is poor over the tube's width, so raise gamma or strengthen K."
        )
    return (
        f"The noise reaches {where} more often than its deviation in the tube suggests. Check "
        "that the spec has the true noise, and raise this bound's gamma."
    )


ABOUT_PLAIN_STATE = (
    "This plan starts from a plain x0, so the verdict is for a loop's first step only. Later, the "
    "disturbance or the constant parameters have biased the filter. Solve from an Estimate."
)


def about_lost(lost: int) -> str:
    return (
        f"The model could not follow {lost:,} rollouts, which count as breaking all later bounds. "
        "Look for a division, a root or a logarithm that the tube's states take out of range."
    )
