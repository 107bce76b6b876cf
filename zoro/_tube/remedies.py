"""What would help a tube that does not fit, leaving out what is in use already."""

from typing import NamedTuple

import numpy as np

from .._native import Input, core
from .._spec import Plan, Row

_SIGN = "the convention is u = u_nominal - K (x - x_nominal)"

_LESS_EXTRA, _LESS_OWN = "a smaller extra_backoff", "smaller backoffs of your own"


def _either(ways: list[str]) -> str:
    return " or ".join([", ".join(ways[:-1]), ways[-1]] if len(ways) > 1 else ways)


def has_gains(link: core.TubeLink, N: int) -> bool:
    return any(link.input(Input.K, k).any() for k in reversed(range(N)))


class Remedies(NamedTuple):
    """Advice for one tube, as it is set up now. Each method gives whole sentences."""

    link: core.TubeLink
    plan: Plan

    def _other_gains(self, on_controls: bool | None) -> str:
        """Feedback narrows the tube of the states, and is what makes that of the controls."""
        if self.link.riccati is None:
            if not has_gains(self.link, self.plan.N):
                return "feedback (K=zoro.Riccati(Q, R), or a stabilising matrix)"
            return "a weaker K" if on_controls else "another K (such as zoro.Riccati(Q, R))"
        if on_controls:
            return "Riccati weights with a larger R against Q"
        weights = "Riccati weights with a larger Q against R"
        if self.link.from_model(Input.weight):
            weights = "Riccati weights of your own, with a larger Q against R than the cost has"
        if on_controls is None and has_gains(self.link, self.plan.N):
            weights += " (or a smaller Q, if it is the controls that run out of room)"
        return weights

    def _less_uncertainty(self) -> list[str]:
        """The ways to shrink each part that the backoffs have."""
        link, ways = self.link, []
        bounded, own = link.disturbance_kind(), link.input(Input.backoff, 0).any()
        extra = link.input(Input.extra_backoff, 0).any()
        others = bounded or own or extra or self.plan.ranges
        if link.input(Input.gamma, 0).any() and (link.deviations().any() or not others):
            ways.append("a smaller gamma")
        if bounded:
            ways.append("a smaller disturbance")
        if self.plan.ranges:
            ways.append("smaller half_widths of the BoundedParameters")
        return ways + [_LESS_EXTRA] * bool(extra) + [_LESS_OWN] * bool(own)

    def _narrower(self, row: Row | None) -> str:
        ways = self._less_uncertainty()
        # Riccati gains start at the second step, and no gain changes a backoff that was given.
        grows = not ways or not {_LESS_EXTRA, _LESS_OWN}.issuperset(ways)
        on_controls = row and row.kind == "bu"
        if grows and (
            not row or row.stage > 1 or (on_controls and has_gains(self.link, self.plan.N))
        ):
            ways.insert(0, self._other_gains(on_controls))
        if grows and row and row.stage > 1:
            ways.append("a shorter horizon")
        return f"To narrow the tube, try {_either(ways or ['less uncertainty'])}."

    def _furthest_corners(self, row: Row) -> str:
        ranges, number = self.plan.ranges, self.plan.rows.rows.index(row)
        return "".join(
            f"The corner {ranges.describe(ranges.corners[corner])} comes nearest to {field}. "
            for side, field in row.fields()
            if (corner := self.link.furthest_corner(number, side)) >= 0
        )

    def for_crossing(self, row: Row) -> str:
        """Only hard bounds cross, and only those that do not meet."""
        return (
            f"{self._furthest_corners(row)}{self._narrower(row)} To live with it, soften this "
            "bound, or use on_crossing='meet'."
        )

    def for_corner(self) -> str:
        ways = [self._other_gains(False), "a shorter horizon", "smaller half_widths"]
        return f"Check that the model is defined there, and try {_either(ways)}."

    def for_infeasible_qp(self) -> str:
        # A step that has been undone may have taken its backoffs along.
        tightened = np.any(self.link.backoffs(), axis=0)
        hard = (tightened | ~tightened.any()) & ~np.array(self.link.soft(), bool)
        if not hard.any():
            return (
                "Every tightened bound can give way, so the QP is badly scaled, or infeasible "
                f"even without backoffs. {self._narrower(None)}"
            )
        kinds = _either(sorted({self.plan.rows.rows[i].kind for i in np.flatnonzero(hard)}))
        return (
            "The tightening may have made the problem infeasible from this state. "
            f"{self._narrower(None)} To live with it, soften the hard bounds on {kinds}."
        )

    def for_overflow(self) -> str:
        if self.link.riccati is None and has_gains(self.link, self.plan.N):
            return f"A - B K is probably unstable; {_SIGN}."
        return f"A - B K is probably unstable. Try {self._other_gains(False)}."

    def for_riccati(self) -> str:
        if self.link.from_model(Input.weight):
            ways = ["a Q and an R of your own (the cost may not be convex, or miss a control)"]
        else:
            ways = ["a larger R"]
        barrier = self.link.riccati and self.link.riccati[0]
        return f"Try {_either(ways + ['a smaller tau'] * bool(barrier))}."

    def for_no_gains(self) -> str:
        source = "The cost, whose weights it uses," if self.link.from_model(Input.weight) else "Q"
        return (
            f"Riccati finds no gain, so the tube has no feedback. {source} weighs no state that "
            "the controls can move. Give Riccati a Q and an R that do."
        )
