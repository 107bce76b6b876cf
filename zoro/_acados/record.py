"""Remembers what each solver was built from."""

import contextlib
import copy
import hashlib
import io
import warnings
import weakref
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .fields import PATHS
from .ocp import export_directory
from .release import Release, parts

as_built: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def consistent(ocp: Any, release: Release) -> Any:
    """A copy of a translated OCP, in which acados has filled in dimensions and defaults."""
    ocp = copy.deepcopy(ocp)
    # Generating it gives the same warnings and notes.
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        if release.has("ocp", "make_consistent"):
            ocp.make_consistent()
        else:
            description = getattr(ocp, "zoro_description", None)
            ocp.zoro_description = None  # which can be processed only once
            release.module.acados_ocp_solver.make_ocp_dims_consistent(ocp)
            release.module.utils.make_model_consistent(ocp.model)
            ocp.zoro_description = description
    return ocp


def remember(solver: Any, ocp: Any, release: Release) -> None:
    """Keep the translated OCP that a solver has just been made from."""
    if release.has("ocp", "make_consistent"):
        as_built[solver] = copy.deepcopy(ocp)
    else:  # a solver that reuses its code leaves the OCP as it is
        as_built[solver] = consistent(ocp, release)


def _content(value: Any) -> str:
    if isinstance(value, ca.SX | ca.MX):
        serializer = ca.StringSerializer()
        try:
            serializer.pack(value)
        except RuntimeError:  # callbacks and the like
            return str(value)
        return serializer.encode() if value.numel() else ""
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    return repr(value) if isinstance(value, str | int | float | list) else ""


def fingerprint(ocp: Any, release: Release) -> str:
    """Tells whether the code that was generated from a translated OCP serves another one."""
    digest = hashlib.sha256()
    for group, part in parts(consistent(ocp, release)):
        for name, value in sorted(vars(part).items()):
            derived = name.endswith(("Tsim", "__tf", "nodes", "files_model", "files_ocp", *PATHS))
            if name.endswith("time_steps"):  # which some releases derive anew from the nodes
                value = [f"{step:.12g}" for step in value]
            if group != "dims" and not derived and (content := _content(value)):
                digest.update(f"{group}.{name}={content};".encode())
    return digest.hexdigest()


def fingerprint_file(ocp: Any) -> Path:
    return export_directory(ocp) / f"{ocp.model.name}.fingerprint"


def is_stale(ocp: Any, release: Release) -> bool:
    """Whether the export directory has no solver for a translated OCP, or one for another."""
    note = fingerprint_file(ocp)
    if not note.with_name(f"acados_solver_{ocp.model.name}.c").exists():
        return not note.with_name(f"libacados_ocp_solver_{ocp.model.name}.so").exists()
    return note.exists() and note.read_text() != fingerprint(ocp, release)
