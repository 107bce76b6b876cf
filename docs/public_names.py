"""A Griffe extension that completes what the source files say of the public names."""

import inspect
import re
import textwrap
from typing import Any

import griffe

import zoro

_LITERAL_BLOCK = re.compile(r"(.*)::\n\n((?: {4}.*\n?)+)")


def _fenced(match: re.Match[str]) -> str:
    """A literal block of reStructuredText, as Markdown."""
    lead_in = match[1] and f"{match[1]}:"
    return f"{lead_in}\n\n```text\n{textwrap.dedent(match[2]).rstrip()}\n```\n"


def _add_compiled(parent: griffe.Object, owner: object, calls: list[Any]) -> None:
    """A compiled call has its signature in the stub, and its docstring in the extension module."""
    for call in calls:
        text = inspect.getdoc(getattr(owner, call.name)) or ""
        call.docstring = griffe.Docstring(text, parent=call, parser="google")
        parent.set_member(call.name, call)
    parent.members = {call.name: call for call in calls} | parent.members  # `step` comes first


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        _add_compiled(pkg, zoro, [pkg["_core.propagate_and_tighten"]])
        calls = [m for m in pkg["_core.FastSolver"].members.values() if not m.name.startswith("_")]
        _add_compiled(pkg["ZoroSolver"].final_target, zoro.ZoroSolver, calls)

        for name in zoro.__all__:
            if docstring := pkg[name].docstring:
                docstring.value = _LITERAL_BLOCK.sub(_fenced, docstring.value)
