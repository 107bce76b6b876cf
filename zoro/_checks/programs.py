"""CasADi functions as programs that the core runs on many samples at once."""

import ctypes
import functools
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .._errors import BuildError
from .._model import listing_of
from .._native import compiler_command, core, make_cached, run_tool


@functools.cache
def _load(source: str) -> ctypes.CDLL:
    # Libraries stay loaded, so that no program can outlive its function.
    with tempfile.TemporaryDirectory(prefix="zoro-") as name:
        library = Path(name, "sampled.so")
        library.with_suffix(".c").write_text(source)
        flags = ["-O1", "-fno-math-errno", "-shared", "-fPIC", "sampled.c", "-o", library.name]
        command = [*compiler_command(), *flags, "-lm"]
        make_cached(
            library,
            [source.encode(), repr(flags).encode()],
            lambda: run_tool(command, library.parent, "the model for sampling"),
        )
        return ctypes.CDLL(str(library))


def _compiled(function: Any) -> int:
    generator = ca.CodeGenerator("sampled", {"casadi_int": "int", "with_header": False})
    try:
        generator.add(function)
        source = generator.dump()
    except RuntimeError as error:
        raise BuildError(f"CasADi cannot generate code for the model: {error}") from error
    return ctypes.cast(_load(source)[function.name()], ctypes.c_void_p).value or 0


def program(function: Any) -> core.Program:
    """For a function of (inputs, p) with one dense output.

    Scalar operations are interpreted, so that even a large model is ready at once. Anything else,
    such as a spline, is compiled, and called for one sample at a time.
    """
    sizes = function.numel_in(0), function.numel_in(1), function.numel_out(0)
    if listing := listing_of(function):
        listed = (
            np.array(listing.instructions, np.intc).tobytes(),
            np.array(listing.constants).tobytes(),
        )
        return core.Program(sizes, (function.sz_w(), 0, 0), *listed, 0)
    work = function.sz_w(), max(function.sz_arg(), function.sz_res()), function.sz_iw()
    return core.Program(sizes, work, b"", b"", _compiled(function))
