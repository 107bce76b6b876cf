"""Results as tables and as JSON, and progress while they are measured."""

import contextlib
import ctypes
import importlib.metadata
import math
import os
import platform
import re
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import rich.box
import rich.console
import rich.progress
import rich.table

import zoro

FORMAT_VERSION = 1
T = TypeVar("T")


@dataclass
class Table:
    """`columns` maps each key of a row to its heading and its format."""

    key: str
    title: str
    columns: dict[str, tuple[str, str]]
    note: str = ""
    rows: list[dict[str, Any]] = field(default_factory=list)

    def add(self, *values: Any) -> None:
        plain = (value.item() if hasattr(value, "item") else value for value in values)
        finite = (None if isinstance(v, float) and not math.isfinite(v) else v for v in plain)
        self.rows.append(dict(zip(self.columns, finite, strict=True)))


@dataclass
class Report:
    tables: list[Table] = field(default_factory=list)
    figures: list[Path] = field(default_factory=list)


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


def show(report: Report) -> None:
    console = rich.console.Console(
        markup=False, highlight=False, width=None if sys.stdout.isatty() else 120
    )
    for table in report.tables:
        view = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for heading, form in table.columns.values():
            view.add_column(heading, justify="right" if form else "left", overflow="fold")
        for row in table.rows:
            view.add_row(
                *(
                    "-" if row[k] is None else format(row[k], f)
                    for k, (_, f) in table.columns.items()
                )
            )
        console.print(table.title, style="bold")
        console.print(view)
        console.print(f"{table.note}\n" if table.note else "")
    for path in report.figures:
        console.print(f"Figure: {path}", soft_wrap=True)


def progress(items: Iterable[T], what: str) -> Iterator[T]:
    """A bar on a terminal's standard error. It has no thread that could disturb a timing."""
    console = rich.console.Console(stderr=True)
    options = {"transient": True, "auto_refresh": False, "disable": not console.is_terminal}
    with rich.progress.Progress(console=console, **options) as bar:  # type: ignore[arg-type]
        listed = list(items)
        task = bar.add_task(what, total=len(listed))
        for item in listed:
            bar.refresh()
            yield item
            bar.advance(task)


@contextlib.contextmanager
def acados_silenced() -> Iterator[None]:
    """acados reports every failed QP on C's standard output; the tables count them instead."""
    sys.stdout.flush()
    saved = os.dup(1)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
