"""Tables and progress on the terminal."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

import rich.box
import rich.console
import rich.progress
import rich.table

from .tables import Report

T = TypeVar("T")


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
