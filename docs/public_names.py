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


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        # A compiled call has its signature in the stub, and its docstring in the extension module.
        compiled = [(pkg, zoro, pkg["_core.propagate_and_tighten"])]
        solver = pkg["ZoroSolver"].final_target
        compiled += [(solver, zoro.ZoroSolver, m) for m in pkg["_core.FastSolver"].members.values()]
        for position, (parent, owner, member) in enumerate(compiled, 1):
            text = inspect.getdoc(getattr(owner, member.name)) or ""
            member.docstring = griffe.Docstring(text, parent=member, parser="google")
            member.lineno = position  # which puts `step` first among the methods
            parent.set_member(member.name, member)

        for name in zoro.__all__:
            if docstring := pkg[name].docstring:
                docstring.value = _LITERAL_BLOCK.sub(_fenced, docstring.value)
