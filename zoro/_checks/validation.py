"""Checks a tube against samples of the nonlinear model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._native import Input
from .._spec import arrays, violation_rate
from .binomial import interval
from .sampling import Noise, System, scaled, tube_of, unit_noise


@dataclass(frozen=True)
class ConstraintCheck:
    """How often one side of one constraint was broken.

    Attributes:
        stage, field, position: Which, as in `Tube.backoff`.
        rate: The share of rollouts that broke the nominal bound.
        interval: The confidence interval of the true rate.
        promised: The most that its backoff allows for, under this kind of noise.
    """

    __module__ = "zoro"

    stage: int
    field: str
    position: int
    rate: float
    interval: tuple[float, float]
    promised: float

    @property
    def holds(self) -> bool:
        """False if the whole interval lies above the promise."""
        return self.interval[0] <= self.promised

    def __str__(self) -> str:
        return (
            f"{self.field}[{self.position}] at stage {self.stage}: violated at a rate of "
            f"{self.rate:.3g} ({self.interval[0]:.3g} to {self.interval[1]:.3g}), "
            f"promised {self.promised:.3g}"
        )


@dataclass(frozen=True, repr=False)
class Validation:
    """The result of `validate`. Arrays are lists where nx changes along the horizon.

    Attributes:
        constraints: A `ConstraintCheck` for each finite, tightened bound.
        x, mean: (N + 1, nx): the plan, and the mean of the rollouts.
        P, covariance: (N + 1, nx, nx): the tube, and the covariance of the rollouts.
        samples: The number of rollouts.
    """

    __module__ = "zoro"

    constraints: tuple[ConstraintCheck, ...]
    x: Any
    mean: Any
    P: Any
    covariance: Any
    samples: int

    @property
    def holds(self) -> bool:
        """Whether no constraint is broken significantly more often than promised."""
        return all(check.holds for check in self.constraints)

    @property
    def worst(self) -> ConstraintCheck | None:
        """The constraint whose rate lies highest over its promise."""
        return max(self.constraints, key=lambda c: (not c.holds, c.rate - c.promised), default=None)

    def __repr__(self) -> str:
        broken = sum(not check.holds for check in self.constraints)
        verdict = f"FAILS at {broken} of" if broken else "holds at all"
        return (
            f"<Validation: the tube {verdict} {len(self.constraints)} bounds over {self.samples} "
            f"rollouts; worst: {self.worst}>"
        )


def _promise(backoff: float, deviation: float, noise: Noise) -> float:
    if deviation == 0:
        return 0.0
    if noise == "ellipsoid":
        return 0.0 if backoff >= deviation * (1 - 1e-12) else 0.5
    return violation_rate(backoff / deviation, "normal" if noise == "gaussian" else "any")


def validate(
    solver: Any,
    *,
    samples: int = 10_000,
    noise: Noise = "gaussian",
    seed: int = 0,
    confidence: float = 0.99,
    tolerance: float = 1e-6,
    W: ArrayLike | None = None,
    P0: ArrayLike | None = None,
    Sigma: ArrayLike | None = None,
) -> Validation:
    """Roll the nonlinear model out under u = u_plan - K (x - x_plan), and count violations.

    The plan is the solver's present iterate, so solve first. Nothing in the solver changes.

    Args:
        solver: A solver with a tube, or the `Tube`.
        samples: The number of rollouts.
        noise: "gaussian"; "bounded", uniform in an ellipsoid with the same covariance, whose
            promise is Cantelli's; or "ellipsoid", the robust setting, where all noise of a
            rollout together lies on the ellipsoid of P0 and W, and gamma >= 1 promises none.
        seed: The same seed gives the same result.
        confidence: That all intervals hold at once.
        tolerance: By how much a bound must be broken to count. A rollout that the model cannot
            follow counts as breaking all later bounds.
        W, P0, Sigma: The true covariances, where they are not the tube's. `W_add` is still added.
    """
    samples, seed = arrays.count("samples", samples, 2), arrays.count("seed", seed, 0)
    tolerance = arrays.amount("tolerance", tolerance)
    if not 0 < arrays.amount("confidence", confidence) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence}")
    tube = tube_of(solver)
    with tube._live(), np.errstate(invalid="ignore", over="ignore"):
        P, plan, system = tube.P, tube._plan, System(tube, W)

        def true(which: Input, value: ArrayLike | None) -> arrays.Array:
            stored = tube._input(which, 0)
            if value is None:
                return stored
            return next(plan.settings(which, value)).data.reshape(stored.shape)

        Sigma = true(Input.Sigma, Sigma)
        draws = 1 if not plan.spec.parameters or plan.spec.parameters.constant else plan.N
        sizes = [plan.dims[0].nx, *plan.nw, *[plan.parameters] * draws]
        start, *blocks = unit_noise(np.random.default_rng(seed), noise, samples, sizes)

        planned = [np.split(tube._iterate(k), [d.nu]) for k, d in enumerate(plan.dims)]
        backoffs, deviations = tube._backoffs(), tube._deviations()
        x = planned[0][1] + scaled(true(Input.P0, P0), start)
        counts, means, covariances = [], [], []
        for k, (u_plan, x_plan) in enumerate(planned):
            means.append(x.mean(axis=0))
            covariances.append(np.atleast_2d(np.cov(x.T)))
            last = k == plan.N
            u = (
                np.empty((samples, 0))
                if last
                else u_plan - (x - x_plan) @ tube._input(Input.K, k).T
            )
            theta = scaled(Sigma, blocks[plan.N + min(k, draws - 1)])
            values, x = system.evaluate(k, x, u, theta, None if last else blocks[k])
            for number, row, side, field, bound in system.sides(k):
                margin = (values[:, row.at] - bound) * (-1 if side else 1)
                promised = _promise(backoffs[side][number], deviations[number], noise)
                counts.append((row, field, int(np.sum(~(margin >= -tolerance))), promised))

    each = 1 - (1 - confidence) / max(len(counts), 1)
    checks = tuple(
        ConstraintCheck(
            row.stage,
            field,
            row.position,
            hits / samples,
            interval(hits, samples, each),
            promised,
        )
        for row, field, hits, promised in counts
    )
    x_plan = arrays.stacked([x for _, x in planned])
    return Validation(
        checks, x_plan, arrays.stacked(means), P, arrays.stacked(covariances), samples
    )
