"""Follows the calls on acados's own solver object that concern a tube."""

import weakref
from typing import Any

from .._acados import has_builtin_update, last_calls, listen, ocp_of
from .._errors import UnsupportedError
from .._spec import arrays
from .link import TubeLink

_SET_GLOBALS = "set_p_global_and_precompute_dependencies"
_TWICE = (
    "acados's own zoRO update {} on this solver, so its bounds would be tightened twice. Take "
    "custom_update out of the loop{}."
)


def tell_globals(link: TubeLink, ocp: Any, values: Any) -> None:
    """Give the tube p_global, by default the OCP's. acados itself refuses a wrong size."""
    values = getattr(ocp, "p_global_values", None) if values is None else values
    if values is not None and len(values):
        link.view.set_globals(arrays.vector("p_global", values))


class StockCalls:
    """The listener of one solver, which owns it.

    It keeps the tube's link alive, since acados goes through that one's hooks as it is freed.
    """

    def __init__(self, solver: Any) -> None:
        self._solver = weakref.ref(solver)
        self._link: TubeLink | None = None
        ocp = ocp_of(solver)
        self._has_builtin = ocp is not None and has_builtin_update(ocp)
        listen(solver, self._before)

    def require_nominal_bounds(self) -> None:
        if self._has_builtin and "custom_update" in last_calls(self._solver()):
            raise UnsupportedError(_TWICE.format("has run", ", and use a new solver"))

    def follow(self, link: TubeLink | None, ocp: Any) -> None:
        """From now on the solver carries this tube, or none."""
        self._link = link
        if link is not None:
            tell_globals(link, ocp, last_calls(self._solver()).get(_SET_GLOBALS))

    def _before(self, method: str, argument: Any) -> None:
        if (link := self._link) is None:
            return
        if method == _SET_GLOBALS:
            tell_globals(link, None, argument)
        elif method == "custom_update" and self._has_builtin:
            raise UnsupportedError(_TWICE.format("cannot run beside zoro's", ""))
        elif (
            method == "set_new_time_steps"
            and link.view.automatic()
            and len(argument) != link.plan.N
        ):
            raise UnsupportedError(
                "Another number of time steps makes a new solver, which would be nominal. Call "
                "tube.detach() first, and zoro.attach again afterwards."
            )
