"""Runs the compiler, and keeps shared libraries by the hash of what they were made from."""

import contextlib
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from .._errors import BuildError
from .library import RECORD
from .progress import showing_progress


def compiler_command() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def run_tool(command: list[str], folder: Path, what: str) -> None:
    """Run a build tool quietly. Its output appears only in the error."""
    try:
        with showing_progress(f"Building {what}"):
            done = subprocess.run(
                command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False
            )
    except OSError as error:
        raise BuildError(f"Building {what} needs {command[0]}: {error}") from error
    if done.returncode:
        raise BuildError(f"Building {what} failed:\n{done.stdout.decode(errors='replace')}")


def _cache_folder() -> Path:
    if chosen := os.environ.get("ZORO_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "zoro")


def make_cached(library: Path, sources: Iterable[bytes], make: Callable[[], None]) -> None:
    """Produce `library` by calling `make`, unless one from the same sources is in the cache."""
    key = hashlib.sha256(repr((RECORD, compiler_command(), os.environ.get("CPPFLAGS"))).encode())
    for source in sources:
        key.update(hashlib.sha256(source).digest())
    cached = _cache_folder() / f"{key.hexdigest()[:32]}.so"
    with contextlib.suppress(OSError):
        shutil.copyfile(cached, library)
        return
    make()
    # The rename is atomic, so processes that build at once are safe. No cache is no error.
    with contextlib.suppress(OSError):
        cached.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=cached.parent, delete=False) as partial:
            partial.write(library.read_bytes())
        os.replace(partial.name, cached)
