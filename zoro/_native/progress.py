"""Shows how far long work has come, on a terminal or in a notebook and nowhere else."""

import contextlib
import io
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

DELAY = 1.0  # seconds of work before anything shows
_REFRESH = 0.2
# Held by the outermost piece of work, so that a study does not also show each compilation.
_screen = threading.Lock()


@dataclass
class Progress:
    """The work's owner updates this, and a thread draws it. `total` is None if it is unknown."""

    what: str
    total: float | None = None
    done: float = 0


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _on_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


@contextlib.contextmanager
def _terminal(bar: Any) -> Iterator[Callable[[], None]]:
    from rich.console import Console
    from rich.live import Live

    with Live(
        bar,
        console=Console(file=sys.stderr),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as live:
        yield live.refresh


@contextlib.contextmanager
def _notebook(bar: Any) -> Iterator[Callable[[], None]]:
    # rich's own display would need ipywidgets there.
    from rich.console import Console

    def text() -> dict[str, str]:
        Console(file=(page := io.StringIO()), force_jupyter=False, width=100).print(bar)
        return {"text/plain": page.getvalue().rstrip()}

    handle = sys.modules["IPython"].display.display(text(), raw=True, display_id=True)
    try:
        yield lambda: handle.update(text(), raw=True)
    finally:
        handle.update({"text/plain": ""}, raw=True)


def _draw(work: Progress, finished: threading.Event, notebook: bool) -> None:
    start = time.monotonic()
    if finished.wait(DELAY):
        return
    from rich import progress as columns

    bar = columns.Progress(
        columns.TextColumn("{task.description}", markup=False),
        columns.BarColumn(),
        columns.TaskProgressColumn(),
        columns.TextColumn("{task.fields[seconds]:.0f} s"),
    )
    task = bar.add_task(work.what, total=work.total, completed=int(work.done), seconds=DELAY)
    with (_notebook if notebook else _terminal)(bar) as refresh:
        while True:
            seconds = time.monotonic() - start
            bar.update(task, total=work.total, completed=work.done, seconds=seconds)
            refresh()
            if finished.wait(_REFRESH):
                return


@contextlib.contextmanager
def showing_progress(what: str, total: float | None = None) -> Iterator[Progress]:
    """Show the block's work once it has lasted a while, and clear the line afterwards."""
    work, notebook = Progress(what, total), _in_notebook()
    watched = (notebook or _on_terminal()) and multiprocessing.parent_process() is None
    if not watched or not _screen.acquire(blocking=False):
        yield work
        return
    finished = threading.Event()
    painter = threading.Thread(target=_draw, args=(work, finished, notebook), daemon=True)
    try:
        painter.start()
        yield work
    finally:
        finished.set()
        _screen.release()
        if painter.is_alive():
            painter.join()
