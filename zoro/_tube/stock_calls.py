"""Follows the calls on acados's own solver object that concern a tube."""

import weakref
from typing import Any

from .._acados import changed_options, has_builtin_update, last_calls, listen, ocp_of
from .._errors import UnsupportedError, warn
from .._model import check_residual_option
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
        self.solver = weakref.ref(solver)
        self._link: TubeLink | None = None
        ocp = ocp_of(solver)
        self._has_builtin = ocp is not None and has_builtin_update(ocp)
        listen(solver, self._before)

    def require_suited(self, link: TubeLink) -> None:
        """Earlier calls must have left the bounds nominal, and the options fit for this tube."""
        if link.plan.spec.residual:
            for option in changed_options(self.solver()).items():
                check_residual_option(*option)
        if self._has_builtin and "custom_update" in last_calls(self.solver()):
            raise UnsupportedError(_TWICE.format("has run", ", and use a new solver"))

    def follow(self, link: TubeLink | None, ocp: Any) -> None:
        """From now on the solver carries this tube, or none."""
        self._link = link
        if link is not None:
            tell_globals(link, ocp, last_calls(self.solver()).get(_SET_GLOBALS))

    def _before(self, method: str, argument: Any) -> None:
        if (link := self._link) is None:
            return
        if method == _SET_GLOBALS:
            tell_globals(link, None, argument)
        elif method == "options_set" and link.plan.spec.residual:
            check_residual_option(*argument)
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
        elif method == "set_new_time_steps" and link.plan.spec.residual:
            first = link.view.scheme(0)[2]
            if (abs(arrays.vector("new_time_steps", argument) - first) > 1e-6 * first).any():
                warn(
                    "The residual is not scaled to new time steps. It is right only for the steps "
                    "that are as long as those of its data."
                )
