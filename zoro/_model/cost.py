"""Whether the cost of an OCP can serve as the weights of the Riccati pass."""

from typing import Any

from .._acados import is_multiphase
from .._errors import UnsupportedError
from .._spec import Riccati


def check_cost_weights(ocp: Any, K: object) -> None:
    """The core asks acados's cost module for its Hessian, which an integrated cost bypasses."""
    if not isinstance(K, Riccati) or K.Q is not None:
        return
    if ocp is None:
        raise UnsupportedError(
            "Riccati() without weights needs the OCP, which this solver does not keep: "
            "pass zoro.SolverPtr(solver, ocp=ocp), or give Q and R"
        )
    if is_multiphase(ocp):
        kinds = getattr(ocp.mocp_opts, "cost_discretization", None) or []
    else:
        kinds = [getattr(ocp.solver_options, "cost_discretization", None)]
    if "INTEGRATOR" in kinds:
        raise UnsupportedError(
            "Riccati() cannot take its weights from a cost with cost_discretization 'INTEGRATOR'. "
            "Give Q and R."
        )
