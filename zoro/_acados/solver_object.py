"""What the packages above need of an `AcadosOcpSolver` object, whichever release it is from."""

import copy
import ctypes
import functools
import weakref
from collections.abc import Callable
from typing import Any

from .ocp import solver_name

Listener = Callable[[str, Any], None]

# The translated OCP that each solver was made from.
as_built: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
# The same OCP as its author wrote it, from which it can be built again.
as_given: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

# These change the problem, or tighten it, in a way that a tube or an export has to know of.
ANNOUNCED = (
    "custom_update",
    "set_new_time_steps",
    "set_p_global_and_precompute_dependencies",
    "update_qp_solver_cond_N",
)


def listen(solver: Any, listener: Listener | None) -> None:
    """Call `listener(name, first_argument)` before each announced method. It may raise.

    For `options_set`, that argument is the field with its value.
    A solver holds one listener, and None removes it.
    """
    vars(solver)["zoro_listener"] = listener


def last_calls(solver: Any) -> dict[str, Any]:
    """For each announced method that has run to its end, the first argument of its last call."""
    return dict(getattr(solver, "zoro_last_calls", {}))


def tell_listener(solver: Any, name: str, argument: Any) -> None:
    if listener := vars(solver).get("zoro_listener"):
        listener(name, argument)


def announce(name: str, method: Any, solver: Any, *arguments: Any, **keywords: Any) -> Any:
    """Run one of the announced methods."""
    first = next(iter((*arguments, *keywords.values())), None)
    tell_listener(solver, name, first)
    result = method(solver, *arguments, **keywords)
    vars(solver).setdefault("zoro_last_calls", {})[name] = copy.copy(first)
    return result


def given_ocp(solver: Any) -> Any:
    """The OCP that the solver was made from, or None if that is not known."""
    return as_given.get(solver) if hasattr(solver, "solver_created") else None


def changed_options(solver: Any) -> dict[str, Any]:
    """What `options_set` was given, by the names of this release, and with the latest last."""
    return dict(getattr(solver, "zoro_options", {}))


def before_growth(batch_solver: Any, listener: Callable[[int], None] | None) -> None:
    """Call `listener(n)` before an `AcadosOcpBatchSolver` makes more solvers. It may raise."""
    listen(batch_solver, listener and (lambda _, n: listener(n)))


@functools.cache
def _announce_solves(kind: Any) -> None:
    """Not among the patches, so that a program which needs no listener is not slowed."""
    original = kind.solve

    @functools.wraps(original)
    def solve(solver: Any, *arguments: Any, **keywords: Any) -> Any:
        if listener := vars(solver).get("zoro_solve_listener"):
            listener()
        return original(solver, *arguments, **keywords)

    kind.solve = solve


def before_solves(solver: Any, listener: Callable[[], None]) -> None:
    """Call `listener()` before acados's own `solve` of this solver or batch."""
    kinds = (kind for kind in type(solver).__mro__ if "solve" in vars(kind))
    if stock := [kind for kind in kinds if kind.__module__.startswith("acados_template.")]:
        _announce_solves(stock[-1])
    vars(solver)["zoro_solve_listener"] = listener


def record_status(solver: Any, status: int) -> None:
    """Make the solver report this as the status of its last solve. A Cython solver cannot."""
    fields = getattr(solver, "__dict__", {})
    fields["_status" if "_status" in fields else "status"] = status


def parameter_setter(solver: Any) -> tuple[int, int] | None:
    """The addresses of the generated `<name>_acados_update_params` and of the solver's capsule."""
    if not hasattr(solver, "shared_lib") or not getattr(solver, "solver_created", False):
        return None
    ocp = as_built.get(solver)
    name = solver_name(ocp) if ocp is not None else getattr(solver, "name", None)
    function = getattr(solver.shared_lib, f"{name or solver.model_name}_acados_update_params")
    return ctypes.cast(function, ctypes.c_void_p).value or 0, solver.capsule
