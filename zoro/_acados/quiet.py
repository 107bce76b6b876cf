"""Runs acados's code generation without its output, and in a folder of our choice."""

import contextlib
import io
import os
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

# acados changes the working directory while it generates, and that is shared by all threads.
_generating = threading.RLock()


@contextlib.contextmanager
def working_directory(folder: str | os.PathLike[str]) -> Iterator[None]:
    previous = os.getcwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(previous)


@contextlib.contextmanager
def quietly(folder: Path = Path()) -> Iterator[None]:
    with (
        _generating,
        working_directory(folder),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", message=".*CasADi version")
        warnings.simplefilter("ignore", DeprecationWarning)  # acados's, about its own calls
        yield
