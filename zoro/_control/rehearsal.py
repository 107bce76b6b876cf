"""Tries a call on acados in a copy of the process first.

acados ends the process over an option or a statistic that the modules in use do not know. Which
those are depends on the release, the solver type, the globalisation and the QP solver.
"""

import os
import warnings
from collections.abc import Callable


def last_words(call: Callable[[], object]) -> str | None:
    """What acados prints as it exits during the call; or None if the call returns or raises."""
    reader, writer = os.pipe()
    with warnings.catch_warnings():  # about threads, which the copy does not use
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if not child:
        try:
            for output in (1, 2):
                os.dup2(writer, output)
            call()
        finally:
            os.write(writer, b"\0")
            os._exit(0)
    os.close(writer)
    with open(reader, "rb") as pipe:
        printed = pipe.read()
    os.waitpid(child, 0)
    if printed.endswith(b"\0"):
        return None
    return (printed.decode(errors="replace").strip().splitlines() or ["it crashes"])[-1]
