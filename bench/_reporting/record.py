"""A report as JSON, with the environment that it was measured in."""

import importlib.metadata
import os
import platform
import re
from pathlib import Path
from typing import Any

import zoro

from .tables import Report

FORMAT_VERSION = 1


def environment() -> dict[str, Any]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        **zoro.build_info(),
        "kernel": os.environ.get("ZORO_KERNEL") or zoro.kernels()[0],
        "processor": model[1] if model else platform.machine(),
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in ("numpy", "casadi")},
    }


def as_json(command: str, options: dict[str, Any], report: Report) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "command": command,
        "options": options,
        "environment": environment(),
        "results": {table.key: table.rows for table in report.tables},
        "figures": [str(path) for path in report.figures],
    }
