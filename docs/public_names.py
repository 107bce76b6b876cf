"""A Griffe extension that completes what the source files say of the public names."""

import inspect
import operator
import re
import textwrap
from typing import Any

import griffe

import zoro

_LITERAL_BLOCK = re.compile(r"(.*)::\n\n((?: {4}.*\n?)+)")
_AS_IN = re.compile(r"^ {4}(\w+(?:, \w+)*): As in `([\w.]+)`\.$", re.MULTILINE)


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


def _argument(source: str, name: str) -> str:
    """The lines in which another call describes an argument."""
    entry = re.compile(rf"^ {{4}}{name}: .*(?:\n {{8}}.*)*", re.MULTILINE)
    text = inspect.getdoc(operator.attrgetter(source.removeprefix("zoro."))(zoro)) or ""
    if not (found := entry.search(_written_out(text))):
        raise LookupError(f"{source} does not describe {name}")
    return found[0]


def _written_out(text: str) -> str:
    """A docstring in which each "a, b: As in `f`." is replaced by what f says of a and b."""
    return _AS_IN.sub(
        lambda match: "\n".join(_argument(match[2], name) for name in match[1].split(", ")),
        text,
    )


class PublicNames(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        _add_compiled(pkg, zoro, [pkg["_core.propagate_and_tighten"]])
        calls = [m for m in pkg["_core.FastSolver"].members.values() if not m.name.startswith("_")]
        _add_compiled(pkg["ZoroSolver"].final_target, zoro.ZoroSolver, calls)

        for name in zoro.__all__:
            public = pkg[name]
            for part in (public, *(public.members.values() if public.is_class else ())):
                if docstring := part.docstring:
                    docstring.value = _LITERAL_BLOCK.sub(_fenced, _written_out(docstring.value))
