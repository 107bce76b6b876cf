"""Tells whether the code that was generated earlier serves a problem, as today's acados does."""

import hashlib
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .._acados.ocp import export_directory
from .._acados.release import Release, parts
from .fields import PATHS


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
    digest = hashlib.sha256()
    for group, part in parts(release.consistent(ocp)):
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
