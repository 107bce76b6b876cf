"""What happens when a script sets or reads a field of a problem."""

import copy
import difflib
import numbers
import re
import warnings
from typing import Any

import casadi as ca
import numpy as np

from .fields import (
    CODE_GEN_OPTIONS,
    NEED_NEWER,
    NEWER_METHODS,
    PATHS,
    RENAMED,
    defaults,
    needs_newer,
    with_verdict,
)
from .release import Release

_MATRIX = re.compile(r"(W|V[xuz]|C|D|J[a-z]+)(_0|_e)?")
_VECTOR = re.compile(
    r"([lu]s?(bx|bu|g|h|phi)|idx[a-z]+|[zZ][lu]|yref)(_0|_e)?"
    r"|x0|parameter_values|time_steps|shooting_nodes|cost_scaling"
)
_warned: set[tuple[str, str]] = set()


def as_array(name: str, value: Any) -> Any:
    """Today's acados takes lists, numbers and CasADi matrices where it once took only arrays."""
    if isinstance(value, ca.DM):
        value = value.full()
    if not isinstance(value, np.ndarray | list | tuple | range | numbers.Real):
        return value
    if _MATRIX.fullmatch(name):
        return _matrix(value)
    if _VECTOR.fullmatch(name):
        array = np.asarray(value)
        is_line = array.size == max(array.shape, default=1) or not array.size
        return array.ravel() if array.ndim != 1 and is_line else array
    return value


def _matrix(value: Any) -> Any:
    array = np.asarray(value)
    return array.reshape(array.size, array.size) if max(array.size, array.ndim) < 2 else array


def known_fields(release: Release, group: str) -> set[str]:
    if group == "code_gen_options":
        return release.fields.get(group, set()) | set(CODE_GEN_OPTIONS)
    views = {"code_gen_options", "code_gen_opts"} if group in ("ocp", "sim") else set()
    return release.fields[group] | with_verdict(group) | views


def pass_over(group: str, name: str) -> None:
    """Note a field that acados's own code adds, so that a build does not warn of it."""
    _warned.add((group, name))


def warn_unknown(release: Release, group: str, name: str, *, once: bool = False) -> None:
    """Say that acados ignores a field. The warning points to the caller of the caller."""
    if once and (group, name) in _warned:
        return
    _warned.add((group, name))
    former = {old: new for new, old in RENAMED.items()}
    homes = [other for other in release.classes if name in known_fields(release, other)]
    near = difflib.get_close_matches(name, sorted(known_fields(release, group)), n=1)
    if name in former and group == "solver_options":
        hint = f" It is now called {former[name]}."
    elif homes:
        hint = f" Did you mean {homes[0]}.{name}?"
    else:
        hint = f" Did you mean {near[0]}?" if near else ""
    warnings.warn(f"acados has no field {group}.{name}, and ignores it.{hint}", stacklevel=3)


def missing_attribute(group: str, part: Any, name: str) -> Any:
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
