"""What happens when a script sets or reads a field of today's acados."""

import copy
import numbers
import re
from typing import Any

import casadi as ca
import numpy as np

from .._acados.attributes import RENAMED, warn_unknown
from .._acados.release import Release
from .fields import CODE_GEN_OPTIONS, NEED_NEWER, NEWER_METHODS, PATHS, defaults, needs_newer

_MATRIX = re.compile(r"(W|V[xuz]|C|D|J[a-z]+)(_0|_e)?")
_VECTOR = re.compile(
    r"([lu]s?(bx|bu|g|h|phi)|idx[a-z]+|[zZ][lu]|yref)(_0|_e)?"
    r"|x0|parameter_values|time_steps|shooting_nodes|cost_scaling"
)


def as_array(name: str, value: Any) -> Any:
    """Today's acados takes lists, numbers and CasADi matrices where it once took only arrays."""
    if isinstance(value, ca.DM):
        value = value.full()
    if not isinstance(value, np.ndarray | list | tuple | range | numbers.Real):
        return value
    if _MATRIX.fullmatch(name):
        array = np.asarray(value)
        return array.reshape(array.size, array.size) if max(array.size, array.ndim) < 2 else array
    if _VECTOR.fullmatch(name):
        array = np.asarray(value)
        is_line = array.size == max(array.shape, default=1) or not array.size
        return array.ravel() if array.ndim != 1 and is_line else array
    return value


def missing_attribute(part: Any, group: str, name: str) -> Any:
    """The value of a newer field that was never set.

    Programs tell releases apart with `hasattr`, so most of them stay absent. Labels have their
    defaults, and so have the solver options once `N_horizon` is set.
    """
    if group == "model" and name in ("x_labels", "u_labels"):
        symbol = getattr(part, name[0])
        return [f"{name[0]}{i}" for i in range(symbol.numel() if hasattr(symbol, "numel") else 0)]
    if group == "model" and name == "t_label":
        return "t"
    if group == "solver_options" and "N_horizon" in vars(part):
        if name in RENAMED:
            return getattr(part, RENAMED[name])
        if name in defaults(group):
            return defaults(group)[name]
    if name in NEWER_METHODS.get(group, ()) or name in NEED_NEWER.get(group, ()):
        raise AttributeError(str(needs_newer(f"{type(part).__name__}.{name}")))
    raise AttributeError(f"{type(part).__name__!r} object has no attribute {name!r}")


class CodeGenOptions:
    """Today's `code_gen_options`, as a view of the places where an earlier release keeps them."""

    release: Release
    problem: Any

    def __init__(self, release: Release, problem: Any) -> None:
        vars(self).update(release=release, problem=problem)

    def __deepcopy__(self, memo: dict[int, Any]) -> "CodeGenOptions":
        return CodeGenOptions(self.release, copy.deepcopy(self.problem, memo))

    def holder(self, name: str) -> Any:
        if self.release.has("ocp", "code_gen_opts") and hasattr(self.problem.code_gen_opts, name):
            return self.problem.code_gen_opts
        return self.problem if name in PATHS else self.problem.solver_options

    def __getattr__(self, name: str) -> Any:
        if name not in CODE_GEN_OPTIONS:
            raise AttributeError(f"code_gen_options has no attribute {name!r}")
        return getattr(self.holder(name), name, defaults("solver_options").get(name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in CODE_GEN_OPTIONS:
            setattr(self.holder(name), name, value)
        else:
            warn_unknown(self.release, "code_gen_options", name)
