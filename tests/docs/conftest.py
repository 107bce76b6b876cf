import os

import pytest


@pytest.fixture
def quick_compiler(tmp_path, monkeypatch):
    """An embedded tube compiles several times faster at -Og. tests/deploy has the real flags."""
    wrapper = tmp_path / "quick-cc"
    wrapper.write_text(f'#!/bin/sh\nexec {os.environ.get("CC", "cc")} "$@" -Og\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", str(wrapper))
