"""Tells whether the code that was generated earlier serves a problem, as today's acados does."""

import hashlib
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .._acados.ocp import export_directory, is_ocp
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


def _fingerprint(problem: Any, release: Release) -> str:
    digest = hashlib.sha256()
    for group, part in parts(release.consistent(problem) if is_ocp(problem) else problem):
        for name, value in sorted(vars(part).items()):
            derived = name.endswith(("Tsim", "__tf", "nodes", "files_model", "files_ocp", *PATHS))
            if name.endswith("time_steps"):  # which some releases derive anew from the nodes
                value = [f"{step:.12g}" for step in value]
            if group != "dims" and not derived and (content := _content(value)):
                digest.update(f"{group}.{name}={content};".encode())
    return digest.hexdigest()


def _file(problem: Any) -> Path:
    ending = "fingerprint" if is_ocp(problem) else "sim-fingerprint"
    return export_directory(problem) / f"{problem.model.name}.{ending}"


def note(problem: Any, release: Release) -> None:
    """Code has just been generated from this translated OCP or `AcadosSim`."""
    _file(problem).write_text(_fingerprint(problem, release))


def is_stale(problem: Any, release: Release) -> bool:
    """Whether the export directory has no code for a translated problem, or that of another."""
    file, name = _file(problem), problem.model.name
    source, kind = ("acados", "ocp") if is_ocp(problem) else ("acados_sim", "sim")
    if not file.with_name(f"{source}_solver_{name}.c").exists():
        return not file.with_name(f"libacados_{kind}_solver_{name}.so").exists()
    return file.exists() and file.read_text() != _fingerprint(problem, release)
