"""What touches the machine: the extension, the compiler and its cache, files and the screen."""

from .codes import (
    BACKOFF,
    BOX,
    COMPLAINTS,
    CONTINUOUS,
    ELLIPSOID,
    FROM_MODEL,
    MATRIX,
    NOMINAL,
    STAGEWISE,
    Input,
    Status,
)
from .compiler import compiler_command, make_cached, run_tool
from .info import build_info, get_include, kernels
from .library import ACADOS_LIBRARY, ROOT, SOURCES, core, is_ours, wrong_acados
from .progress import Progress, showing_progress
from .storage import Record, Storable

__all__ = [
    "ACADOS_LIBRARY",
    "BACKOFF",
    "BOX",
    "COMPLAINTS",
    "CONTINUOUS",
    "ELLIPSOID",
    "FROM_MODEL",
    "MATRIX",
    "NOMINAL",
    "ROOT",
    "SOURCES",
    "STAGEWISE",
    "Input",
    "Progress",
    "Record",
    "Status",
    "Storable",
    "build_info",
    "compiler_command",
    "core",
    "get_include",
    "is_ours",
    "kernels",
    "make_cached",
    "run_tool",
    "showing_progress",
    "wrong_acados",
]
