"""Puts a problem into the terms of the installed acados, or refuses it by name."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._errors import UnsupportedError
from .attributes import warn_unknown
from .ocp import EMBEDDED_SOURCE, is_ocp
from .release import Release, parts

INFINITY = 1e10  # acados's ACADOS_INFTY
BOUND = re.compile(r"[lu]s?(bx|bu|g|h|phi)(_0|_e)?")
REINSTALL = "install zoro again with ACADOS_SOURCE_DIR set to its folder"
_in_translation: set[int] = set()


def _limit_bounds(constraints: Any) -> None:
    """JSON has no infinity, and to acados any bound from 1e10 on is none."""
    for name in filter(BOUND.fullmatch, dir(constraints)):
        value = getattr(constraints, name)
        if isinstance(value, np.ndarray) and not np.isfinite(value).all():
            if np.isnan(value).any():
                raise ValueError(f"constraints.{name} holds NaN")
            finite = np.nan_to_num(value.astype(float), posinf=INFINITY, neginf=-INFINITY)
            setattr(constraints, name, finite)


def _translate(problem: Any, release: Release) -> None:
    for group, part in parts(problem):
        if group == "constraints":
            _limit_bounds(part)
        known = release.known_fields(group)
        for name, value in vars(part).items():
            if isinstance(value, np.integer | np.bool_):  # which JSON does not take
                vars(part)[name] = value.item()
            if name not in known and not name.startswith(("_", "gnsf", "default_")):
                warn_unknown(release, group, name, once=True)  # set before the patches
    if is_ocp(problem):
        options = problem.solver_options
        if options.qp_solver not in release.qp_solvers:
            raise UnsupportedError(
                f"This acados was built without the qp_solver {options.qp_solver}. "
                f"It has {', '.join(release.qp_solvers)}. Use one of these, or build acados with "
                f"-DACADOS_WITH_{options.qp_solver.rpartition('_')[2]}=ON and {REINSTALL}."
            )
        # Its model functions take the time, which this integrator does not pass.
        if options.integrator_type == "LIFTED_IRK" and release.has("model", "t"):
            raise UnsupportedError(
                "This acados ends the process on the integrator_type 'LIFTED_IRK'. Use 'IRK'."
            )
        # A description serves only acados's own update, and without that it breaks the build.
        has_update = options.custom_update_filename not in ("", EMBEDDED_SOURCE)
        if getattr(problem, "zoro_description", None) and not (
            has_update or options.custom_templates
        ):
            problem.zoro_description = None
    release.translate(problem)


def is_translated(problem: Any) -> bool:
    return id(problem) in _in_translation


@contextlib.contextmanager
def translated(problem: Any, release: Release) -> Iterator[None]:
    """Within this, the installed acados reads in an OCP or `AcadosSim` what its author meant.

    The object is changed in place, so that acados can fill in the dimensions and keep hold of it
    as its users expect. Afterwards each translated field has the user's value again.
    """
    if is_translated(problem):  # a solver's constructor calls its `generate`
        yield
        return
    fields = [vars(part) for group, part in parts(problem) if group != "dims"]
    before = [dict(held) for held in fields]
    with contextlib.ExitStack() as undo:
        _in_translation.add(id(problem))
        undo.callback(_in_translation.remove, id(problem))
        try:
            _translate(problem, release)
        finally:
            for held, old in zip(fields, before, strict=True):
                for name, value in held.items():
                    if name not in old:
                        undo.callback(held.pop, name)
                    elif value is not old[name]:
                        undo.callback(held.update, {name: old[name]})
        yield
