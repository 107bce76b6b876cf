"""Calls among the C files go one way, and their macros do not clash.

import-linter checks the layers of the Python.
"""

import graphlib
import re
from collections import Counter
from pathlib import Path

from tools import acados_flags, run

import zoro

CORE = Path(zoro.get_include()).parent
LAYERS = ["control", "acados", "tube", "sampling", "model", "process", "kernels"]


def test_calls_point_down_and_never_in_a_circle(tmp_path):
    defined, used = {}, {}
    # The vector kernels take long to compile, and call nothing.
    for source in (s for part in LAYERS for s in CORE.glob(f"{part}/*.c") if "avx" not in s.name):
        run("cc", "-c", *acados_flags()[0], source, "-o", tmp_path / "file.o")
        symbols = [
            line.split()[:2] for line in run("nm", "-P", tmp_path / "file.o").stdout.splitlines()
        ]
        defined |= {name: source for name, kind in symbols if kind == "T"}
        used[source] = [name for name, kind in symbols if kind == "U"]
    calls = {
        source: {defined[name] for name in names if name in defined}
        for source, names in used.items()
    }

    assert len(list(graphlib.TopologicalSorter(calls).static_order())) > 30  # or it raises
    for source, callees in calls.items():
        for callee in callees:
            assert LAYERS.index(source.parent.name) <= LAYERS.index(callee.parent.name), (
                source,
                callee,
            )


def test_no_two_files_define_one_macro():
    """An export is one translation unit. The kernels share names, and undefine them."""
    defined, undefined = Counter(), set()
    for source in CORE.rglob("*.[ch]"):
        text = source.read_text()
        defined.update(set(re.findall(r"^#define (\w+)", text, re.MULTILINE)))
        undefined.update(re.findall(r"^#undef (\w+)", text, re.MULTILINE))
    assert len(defined) > 100
    assert [name for name, files in defined.items() if files > 1 and name not in undefined] == []
