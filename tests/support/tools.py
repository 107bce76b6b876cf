"""Running compilers and fresh interpreters."""

import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import zoro

TESTS = Path(__file__).parents[1]
ACADOS = Path(zoro.build_info()["acados_dir"])
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror"]


def require(present, what):
    """A missing tool skips the test, except in CI, which installs them all."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def require_program(name):
    require(shutil.which(name), name)
    return name


def takes_json_file(function):
    """Before 0.6.0, acados is told where the JSON is."""
    return "json_file" in inspect.signature(function).parameters


def acados_flags(root=ACADOS):
    headers = [
        f"-isystem{root / 'include' / folder}"
        for folder in ("", "blasfeo/include", "hpipm/include")
    ]
    return headers, [f"-L{root / 'lib'}", f"-Wl,--disable-new-dtags,-rpath,{root / 'lib'}"]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def python_command(code):
    folders = [str(TESTS / "support"), str(TESTS / "acados")]
    return [sys.executable, "-c", f"import sys; sys.path[:0] = {folders!r}\n{code}"]


def run_python(code, cwd, **variables):
    """In a new interpreter, with none of acados's variables set."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("ACADOS_", "LD_LIBRARY"))}
    return run(*python_command(code), cwd=cwd, env=clean | variables)
