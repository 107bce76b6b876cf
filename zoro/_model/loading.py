"""Compiles the model's C functions, and loads them."""

import ctypes
import functools
import tempfile
from pathlib import Path
from typing import Any

from .._native import SOURCES, compiler_command, make_cached, run_tool
from .._spec import Plan
from .c_functions import Purpose, model_source

_HEADERS = ("model.h", "sampler.h", "corners.h")


def _optimization(source: str) -> str:
    """Optimising a long function takes minutes, where acados builds the solver in seconds."""
    return "-O2" if len(source) < 200_000 else "-Og" if len(source) < 1_000_000 else "-O0"


@functools.cache
def _load(source: str) -> ctypes.CDLL:
    # Libraries stay loaded, so that no tube can outlive its functions.
    with tempfile.TemporaryDirectory(prefix="zoro-") as name:
        folder = Path(name)
        (folder / "model.c").write_text(f'#include <math.h>\n#include "zoro/corners.h"\n{source}')
        flags = [
            _optimization(source),
            "-fno-math-errno",
            "-shared",
            "-fPIC",
            "model.c",
            "-o",
            "model.so",
            "-lm",
        ]
        command = [*compiler_command(), "-I", str(SOURCES / "include"), *flags]
        make_cached(
            folder / "model.so",
            [source.encode(), *((SOURCES / "include/zoro" / h).read_bytes() for h in _HEADERS)],
            lambda: run_tool(command, folder, "the model's functions"),
        )
        return ctypes.CDLL(str(folder / "model.so"))


def model_address(ocp: Any, plan: Plan, purpose: Purpose) -> int:
    """The address of the compiled `zoro_model`."""
    library = _load(model_source(ocp, plan, purpose))
    return ctypes.addressof(ctypes.c_char.in_dll(library, "zoro_model_table"))
