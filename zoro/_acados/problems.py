"""Private copies of an OCP, in the terms of the installed acados."""

import copy
from typing import Any

from .algebraic import warn_if_unmended
from .ocp import check_origin, is_multiphase, is_ocp
from .quiet import quietly
from .solver_object import as_built
from .template import installed_release
from .translation import translated


def consistent_copy(ocp: Any) -> Any:
    """The problem that a solver built from `ocp` would solve, with its dimensions filled in.

    The copy shares the user's CasADi symbols. It is for reading: build from `ocp` itself.
    """
    release, private = installed_release(), copy.deepcopy(ocp)
    with quietly(), translated(private, release):
        return release.consistent(private)


def ocp_of(solver: Any) -> Any:
    """The problem as a solver object was built from it, or None if it does not keep it."""
    kept = (getattr(solver, name, None) for name in ("ocp", "acados_ocp"))
    if (ocp := next(filter(is_ocp, kept), None)) is None:
        return None
    if solver not in as_built:  # it is older than the patches
        check_origin(ocp, "solver")
        installed_release().refuse_dropped_fields(ocp)
        warn_if_unmended(ocp)
        as_built[solver] = copy.deepcopy(ocp)
    return as_built[solver]


def first_stage_is_path(ocp: Any) -> bool:
    """Whether the path's nonlinear constraints hold at stage 0 too, in a problem as built."""
    return not is_multiphase(ocp) and not hasattr(ocp.model, "con_h_expr_0")
