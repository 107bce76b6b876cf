"""Loads the extension, and runs the compiler with its cache."""

from .codes import BACKOFF, COMPLAINTS, MATRIX, NOMINAL, STAGEWISE, Input, Status
from .compiler import compiler_command, make_cached, run_tool
from .info import build_info, get_include, kernels
from .library import ACADOS_LIBRARY, ROOT, SOURCES, core, is_ours, wrong_acados

__all__ = [
    "ACADOS_LIBRARY",
    "BACKOFF",
    "COMPLAINTS",
    "MATRIX",
    "NOMINAL",
    "ROOT",
    "SOURCES",
    "STAGEWISE",
    "Input",
    "Status",
    "build_info",
    "compiler_command",
    "core",
    "get_include",
    "is_ours",
    "kernels",
    "make_cached",
    "run_tool",
    "wrong_acados",
]
