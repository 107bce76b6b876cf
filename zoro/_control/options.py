"""What a solver's own options mean for a `ZoroSolver`."""

from typing import Any

# With any of these off its plain value, only acados's own SQP loop does what the user asked for.
_PLAIN = {
    "globalization": "FIXED_STEP",
    "nlp_qp_tol_strategy": "FIXED_QP_TOL",
    "timeout_max_time": 0,
    "store_iterates": False,
    "log_primal_step_norm": False,
    "log_dual_step_norm": False,
    "nlp_solver_ext_qp_res": 0,
    "ext_qp_res": 0,
    "initialize_t_slacks": 0,
    "print_level": 0,
}
_TOLERANCES = ("tol_stat", "tol_eq", "tol_ineq", "tol_comp")


class SolverOptions:
    """The OCP's options, with those that were set through the `ZoroSolver` since."""

    def __init__(self, ocp: Any) -> None:
        self._built = getattr(ocp, "solver_options", None)
        self._changed: dict[str, Any] = {}

    def note(self, field: str, value: Any) -> None:
        """`options_set` has taken this value."""
        name = f"nlp_solver_{field}" if field in (*_TOLERANCES, "max_iter") else field
        self._changed[name] = value

    def _value(self, name: str, default: Any) -> Any:
        value = self._changed.get(name, getattr(self._built, name, None))
        return default if value is None else value.upper() if isinstance(value, str) else value

    @property
    def need_own_loop(self) -> bool:
        return any(self._value(name, plain) != plain for name, plain in _PLAIN.items())

    @property
    def iterates_to_convergence(self) -> bool:
        """Whether acados's own `solve` does, or else takes one real-time iteration."""
        return bool(self._value("nlp_solver_type", "SQP_RTI") == "SQP")

    @property
    def tolerance(self) -> float:
        return float(min(self._value(f"nlp_solver_{name}", 1e-6) for name in _TOLERANCES))

    @property
    def max_iter(self) -> int:
        return max(int(self._value("nlp_solver_max_iter", 100)), 1)
