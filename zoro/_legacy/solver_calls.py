"""Today's methods of `AcadosOcpSolver`, for a solver in today's dialect on an earlier release.

A solver in the old dialect keeps acados's own class.
"""

import contextlib
import functools
import sys
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._acados.attributes import RENAMED
from .._acados.translation import BOUND, INFINITY
from .._spec import Array
from .attributes import missing_attribute
from .fields import TUNING, needs_newer
from .iterates import FIELDS, AcadosOcpFlattenedIterate, AcadosOcpIterate
from .translation import OldRelease

_Solver: Any = object
_OPTIONS = RENAMED | {"globalization_fixed_step_length": "step_length"}
# Exact names, since a newer acados is no remedy for a misspelt one.
_NEWER_OPTIONS = {
    *"""as_rti_level max_iter nlp_solver_max_iter qp_print_level qp_t0_init levenberg_marquardt
    tau_min anderson_activation_threshold with_adaptive_levenberg_marquardt
    warm_start_first_qp_from_nlp""".split(),
    *(f"adaptive_levenberg_marquardt_{name}" for name in ("lam", "mu_min", "mu0")),
    *TUNING["globalization"].keys() - {"globalization_funnel_use_merit_fun_only"},
}
_NEWER_STATS = """time_qpscaling time_preparation time_feedback time_solution_sens_lin
    time_solution_sens_solve qp_tau_iter qp_res_ineq qp_residuals qpscaling_status primal_step_norm
    dual_step_norm res_all res_stat_all res_eq_all res_ineq_all res_comp_all""".split()
_SQP_ROWS = {"res_stat_all": 1, "res_eq_all": 2, "res_ineq_all": 3, "res_comp_all": 4, "qp_stat": 5}


def _limited(stage: int, field: str, value: Array) -> Array:
    """Any bound from 1e10 on is none. The first state's bounds are values, however large."""
    if not BOUND.fullmatch(field):
        return value
    if stage == 0 and field[1:] == "bx":
        return np.where(np.isinf(value), np.copysign(INFINITY, value), value)
    return np.maximum(value, -INFINITY) if field[0] == "l" else np.minimum(value, INFINITY)


class _Additions(_Solver):  # type: ignore[misc]
    """Each of these is used only if the release has no method of that name."""

    def __getattr__(self, name: str) -> Any:
        return missing_attribute(self, "solver", name)

    @property
    def ocp(self) -> Any:
        return self.acados_ocp

    def get_status(self) -> int:
        return self.status

    def _stages(self, field: str) -> list[Array]:
        if field in ("p", "p_global"):
            raise needs_newer(f"The field {field!r} of a flat vector")
        if field not in FIELDS:
            raise ValueError(f"The field must be one of {', '.join(FIELDS)}, not {field!r}")
        return [self.get(k, field) for k in range(self.N + (field not in ("u", "z", "pi")))]

    def get_flat(self, field_: str) -> Array:
        return np.concatenate(self._stages(field_))

    def get_dim_flat(self, field: str) -> int:
        return self.get_flat(field).size

    def set_flat(self, field_: str, value_: Any) -> None:
        if field_ == "p":
            sizes = [self.acados_ocp.dims.np] * (self.N + 1)
        else:
            sizes = [stage.size for stage in self._stages(field_)]
        if np.size(value_) != sum(sizes):
            raise ValueError(f"{field_} must have {sum(sizes)} entries, not {np.size(value_)}")
        for k, stage in enumerate(np.split(np.ravel(value_), np.cumsum(sizes)[:-1])):
            if stage.size:
                self.set(k, field_, stage)

    def get_flat_iterate(self) -> Any:
        return AcadosOcpFlattenedIterate(*map(self.get_flat, FIELDS))

    def set_iterate(self, iterate: Any) -> None:
        flat = iterate.flatten() if hasattr(iterate, "flatten") else iterate
        for field in FIELDS:
            self.set_flat(field, getattr(flat, field))

    def store_iterate_to_obj(self) -> Any:
        return AcadosOcpIterate(*map(self._stages, FIELDS))

    store_iterate_to_flat_obj = get_flat_iterate
    load_iterate_from_obj = load_iterate_from_flat_obj = set_iterate


class _Changes(_Solver):  # type: ignore[misc]
    """Methods whose arguments have changed since every earlier release."""

    def get_iterate(self, iteration: int = -1) -> Any:
        if iteration in (-1, self.get_stats("sqp_iter")):
            return AcadosOcpIterate(*map(self._stages, FIELDS))
        if not hasattr(super(), "get_iterate"):
            raise needs_newer("get_iterate of an earlier iteration")
        return super().get_iterate(iteration)

    def set_new_time_steps(self, new_time_steps: Any) -> None:
        super().set_new_time_steps(new_time_steps)
        self.ocp.solver_options.time_steps = np.array(new_time_steps, float).ravel()

    def reset(
        self,
        reset_qp_solver_mem: int = 1,
        reset_numerical_values: bool = False,
        reset_solver_options: bool = False,
        reset_x_to_x0_bar: bool = False,
    ) -> None:
        if reset_numerical_values or reset_solver_options or reset_x_to_x0_bar:
            raise needs_newer("reset of the numerical values, of the options or of x to x0_bar")
        super().reset(reset_qp_solver_mem)


class _EarlyChanges(_Solver):  # type: ignore[misc]
    """Methods whose arguments or results have changed since 0.2."""

    def get(self, stage_: int, field_: str) -> Array:
        if field_ in ("p", "S_p", "sens_pi", "sens_lam", "sens_sl", "sens_su"):
            raise needs_newer(f"get of {field_!r}")
        return super().get(stage_, field_)

    def set(self, stage_: int, field_: str, value_: Any) -> None:
        value = np.asarray(value_, float).ravel()
        super().set(stage_, field_, _limited(stage_, field_, value))

    def constraints_set(self, stage_: int, field_: str, value_: Any, api: str = "warn") -> None:
        value = _limited(stage_, field_, np.atleast_1d(value_))
        super().constraints_set(stage_, field_, value, api)

    def cost_set(self, stage_: int, field_: str, value_: Any, api: str = "warn") -> None:
        if field_ == "scaling":  # acados would end the process
            raise needs_newer("cost_set of 'scaling'")
        super().cost_set(stage_, field_, np.atleast_1d(value_), api)

    def options_set(self, field_: str, value_: Any) -> None:
        if field_ in _NEWER_OPTIONS:
            raise needs_newer(f"options_set of {field_!r}")
        super().options_set(_OPTIONS.get(field_, field_), value_)

    def get_stats(self, field_: str) -> Any:
        is_sqp = self.solver_options["nlp_solver_type"] == "SQP"
        if field_ == "qp_stat" or (is_sqp and field_ in _SQP_ROWS):
            return self.get_stats("statistics")[_SQP_ROWS[field_] if is_sqp else 1]
        if field_ == "res_all" and is_sqp:
            return self.get_stats("statistics")[1:5].T

        # acados's method calls itself, and then expects single numbers as arrays.
        plain = SimpleNamespace(**vars(self), get_residuals=self.get_residuals)
        plain.get_stats = functools.partial(super().get_stats.__func__, plain)
        try:
            value = plain.get_stats("sqp_iter" if field_ == "nlp_iter" else field_)
        except Exception:
            if field_ in _NEWER_STATS:
                raise needs_newer(f"get_stats of {field_!r}") from None
            raise
        is_number = field_.startswith(("time_", "stat_")) or field_ in ("sqp_iter", "nlp_iter")
        return np.asarray(value).item() if is_number else value

    def solve_for_x0(
        self, x0_bar: Any, fail_on_nonzero_status: bool = True, print_stats_on_failure: bool = True
    ) -> Array:
        self.set(0, "lbx", x0_bar)
        self.set(0, "ubx", x0_bar)
        if status := self.solve():
            if print_stats_on_failure:
                self.print_statistics()
            if fail_on_nonzero_status:
                raise RuntimeError(f"The solver ended with status {status}")
            if print_stats_on_failure:
                warnings.warn(f"The solver ended with status {status}", stacklevel=2)
        return self.get(0, "u")

    def store_iterate(
        self, filename: str = "", overwrite: bool = False, verbose: bool = True
    ) -> None:
        with contextlib.redirect_stdout(sys.stdout if verbose else None):
            super().store_iterate(filename, overwrite)

    def load_iterate(self, filename: str, verbose: bool = True) -> None:
        with contextlib.redirect_stdout(sys.stdout if verbose else None):
            super().load_iterate(filename)


@functools.cache
def modern_class(kind: type, release: OldRelease) -> type:
    """`kind`, which is acados's solver class or a user's subclass, with today's methods."""
    stock = release.module.AcadosOcpSolver
    early = () if release.has_first_stage else (_EarlyChanges,)
    namespace = {"__module__": kind.__module__}
    if kind is stock:
        return type(kind.__name__, (*early, _Changes, stock, _Additions), namespace)
    return type(kind.__name__, (kind, modern_class(stock, release)), namespace)
