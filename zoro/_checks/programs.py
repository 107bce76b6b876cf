"""CasADi functions as programs that the core runs on many samples at once."""

import ctypes
import functools
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from .._errors import BuildError
from .._native import compiler_command, core, make_cached, run_tool

_NUMBERS = {name: number for number, name in enumerate(core.operations())}
_OPERATIONS = {getattr(ca, f"OP_{name}"): number for name, number in _NUMBERS.items()}


def _instructions(function: Any) -> tuple[bytes, bytes] | None:
    """The instructions and their constants, or None if the core cannot run one of them."""
    if not function.is_a("SXFunction"):
        return None
    instructions, constants = [], list[float]()
    for i in range(function.n_instructions()):
        kind = function.instruction_id(i)
        if kind not in _OPERATIONS:
            return None
        operation, to = _OPERATIONS[kind], function.instruction_output(i)[-1]
        if kind == ca.OP_CONST:
            operands = [len(constants)]
            constants.append(function.instruction_constant(i))
        elif kind == ca.OP_INPUT:
            shared, *operands = function.instruction_input(i)
            operation = _NUMBERS["PARAMETER"] if shared else operation
        else:
            operands = function.instruction_input(i)
        instructions.append((operation, to, operands[0], operands[-1]))
    return np.array(instructions, dtype=np.intc).tobytes(), np.array(constants).tobytes()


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
    if listed := _instructions(function):
        return core.Program(sizes, (function.sz_w(), 0, 0), *listed, 0)
    work = function.sz_w(), max(function.sz_arg(), function.sz_res()), function.sz_iw()
    return core.Program(sizes, work, b"", b"", _compiled(function))
