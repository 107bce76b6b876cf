"""Long work shows itself to someone who watches, and to nobody else."""

import io
import sys
import time
from types import SimpleNamespace

import pytest

from zoro._native import run_tool, showing_progress

MODULE = sys.modules[showing_progress.__module__]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_for(seen):
    deadline = time.monotonic() + 30
    while not seen():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(autouse=True)
def _at_once(monkeypatch):
    monkeypatch.setattr(MODULE, "DELAY", 0.0)
    monkeypatch.setenv("TERM", "xterm")


def test_a_terminal_shows_the_outermost_work(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with showing_progress("Outer [work]", 4) as work, showing_progress("Inner"):
        work.done = 3
        wait_for(lambda: "75%" in screen.getvalue())
    assert "Outer [work]" in screen.getvalue() and "Inner" not in screen.getvalue()


def test_a_build_shows_on_a_terminal_and_not_in_a_log(monkeypatch, tmp_path):
    for stream in (Terminal(), io.StringIO()):
        monkeypatch.setattr(sys, "stderr", stream)
        run_tool(["sleep", "0.2"], tmp_path, "the model")
        assert ("Building the model" in stream.getvalue()) == stream.isatty()
    assert not stream.getvalue()


def test_short_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(MODULE, "DELAY", 60.0)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with showing_progress("Brief"):
        pass
    assert not screen.getvalue()


def test_a_notebook_gets_one_display_that_is_updated_and_cleared(monkeypatch):
    shown = []

    def show(bundle, **_):
        shown.append(bundle["text/plain"])
        return SimpleNamespace(update=show)

    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=None), display=SimpleNamespace(display=show)
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    with showing_progress("Sampling", 2) as work:
        work.done = 1
        wait_for(lambda: any("Sampling" in text and "50%" in text for text in shown))
    assert shown[-1] == ""
