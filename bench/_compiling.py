"""Compiles the benchmark's own C."""

import contextlib
import os
import shlex
import subprocess
import tempfile
from collections.abc import Iterator

import zoro


@contextlib.contextmanager
def compiled(source: str, *flags: str) -> Iterator[str]:
    """The path of a shared library of this C, which must be loaded inside the block."""
    with tempfile.TemporaryDirectory() as folder:
        library, compiler = (
            os.path.join(folder, "bench.so"),
            shlex.split(os.environ.get("CC") or "cc"),
        )
        command = [*compiler, *flags, "-shared", "-fPIC", "-x", "c", "-", "-o", library, "-lm"]
        done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
        if done.returncode:
            raise zoro.BuildError(f"Compiling for the benchmark failed:\n{done.stderr}")
        yield library
