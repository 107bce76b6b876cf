"""What the installed `acados_template` has by itself, recorded before it is patched."""

import contextlib
import copy
import ctypes
import functools
import io
import warnings
from collections.abc import Iterator
from typing import Any

from .._native import ACADOS_LIBRARY
from .ocp import is_a, is_multiphase

# The templates read these, though the cost does not declare them.
_GENERIC_COST = {f"cost_{a}_ext_cost{b}" for a in ("source", "function") for b in ("_0", "", "_e")}
_QP_SOLVERS = {
    "PARTIAL_CONDENSING_HPIPM": "ocp_qp_hpipm",
    "FULL_CONDENSING_HPIPM": "dense_qp_hpipm",
    "FULL_CONDENSING_QPOASES": "dense_qp_qpoases",
    "FULL_CONDENSING_DAQP": "dense_qp_daqp",
    "PARTIAL_CONDENSING_OSQP": "ocp_qp_osqp",
    "PARTIAL_CONDENSING_QPDUNES": "ocp_qp_qpdunes",
    "PARTIAL_CONDENSING_CLARABEL": "ocp_qp_clarabel",
}


def parts(problem: Any) -> Iterator[tuple[str, Any]]:
    """The objects that hold the fields of an OCP or `AcadosSim`, each with its group's name."""
    if is_a(problem, "AcadosSim"):
        yield from (("sim", problem), ("model", problem.model))
        yield "sim.solver_options", problem.solver_options
        return
    yield "solver_options", problem.solver_options
    for group in ("model", "cost", "constraints"):
        held = getattr(problem, group)
        yield from ((group, part) for part in (held if is_multiphase(problem) else [held]))
    if not is_multiphase(problem):
        yield from (("ocp", problem), ("dims", problem.dims))


class Release:
    """The names that one release of acados knows. `_legacy` adds what an old one lacks.

    Attributes:
        module: Its `acados_template`.
        classes: The class of each group of fields.
        fields: The public names in each group, on the solver ("solver") and in the package.
    """

    def __init__(self, module: Any) -> None:
        ocp = module.AcadosOcp()
        objects = dict([*parts(ocp), *parts(module.AcadosSim())])
        if hasattr(ocp, "code_gen_options"):
            objects["code_gen_options"] = ocp.code_gen_options
        self.module = module
        self.classes = {group: type(part) for group, part in objects.items()}
        objects |= {"solver": module.AcadosOcpSolver, "package": module}
        self.fields = {
            group: {name for name in dir(part) if not name.startswith("_")}
            for group, part in objects.items()
        }

    def has(self, group: str, name: str) -> bool:
        return name in self.fields.get(group, ())

    @property
    def is_current(self) -> bool:
        """Whether it speaks the dialect of 0.6.0 by itself."""
        return self.has("ocp", "name") and self.has("solver", "ocp")

    @functools.cached_property
    def qp_solvers(self) -> list[str]:
        """Those that are compiled into its library."""
        library = ctypes.CDLL(str(ACADOS_LIBRARY))
        starts = "{}_config_initialize_default".format
        return [name for name, prefix in _QP_SOLVERS.items() if hasattr(library, starts(prefix))]

    def known_fields(self, group: str) -> set[str]:
        return self.fields.get(group, set()) | (_GENERIC_COST if group == "cost" else set())

    def assign(self, group: str, part: Any, name: str, value: Any) -> None:
        object.__setattr__(part, name, value)

    def translate(self, problem: Any) -> None:
        """Put today's dialect into this release's, in place."""

    def refuse_dropped_fields(self, ocp: Any) -> None:
        """For the OCP of a solver that was built with no translation."""

    def make_consistent(self, ocp: Any) -> None:
        ocp.make_consistent()

    def consistent(self, ocp: Any) -> Any:
        """A copy of a translated OCP, in which acados has filled in dimensions and defaults."""
        # Generating it gives the same warnings and notes.
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            self.make_consistent(ocp := copy.deepcopy(ocp))
        return ocp
