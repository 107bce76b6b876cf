"""Gives an exported controller the calls of `zoro_update.h`, which take acados's capsule."""

import re
import textwrap

from .._native import SOURCES

_DECLARATION = re.compile(r"^(\w+) @name@_zoro_(\w+)\(([^;]*)\);", re.MULTILINE)
# The controller's own `initialize` takes one state.
_RENAMED = {"initialize": "initialize_plan"}


def controller_calls(name: str) -> dict[str, str]:
    """The text of the declarations, with their comments, and of the definitions."""
    header = (SOURCES / "embedded" / "zoro_update.h.in").read_text()
    shared = header[header.index("/* == Whole samples") : header.index("/* == What acados calls")]
    definitions = []

    def declaration(found: re.Match[str]) -> str:
        result, function, listed = found.groups()
        parameters = [" ".join(text.split()) for text in listed.split(",")[1:]]
        start = f"{result} {name}_controller_{_RENAMED.get(function, function)}("
        words = (p.replace(" ", "\0") for p in [f"{name}_controller *controller", *parameters])
        lines = textwrap.fill(
            start + ", ".join(words) + ")", 99, subsequent_indent="    ", break_long_words=False
        ).replace("\0", " ")
        arguments = ", ".join(["CAPSULE", *(re.split(r"\W", p)[-1] for p in parameters)])
        definitions.append(f"{lines}\n{{\n    return {name}_zoro_{function}({arguments});\n}}\n")
        return f"{lines};"

    declarations = _DECLARATION.sub(declaration, shared).replace("@name@", name)
    return {"declarations": declarations.rstrip(), "definitions_of_calls": "\n".join(definitions)}
