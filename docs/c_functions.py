"""An MkDocs hook that turns the templates of the C headers into reference text."""

import re
import string
import textwrap
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).parents[1]
_EXAMPLE = {"name": "pendulum", "NAME": "PENDULUM", "N": 20, "nx": 2, "nu": 1, "np": 1}
_EXAMPLE |= {"declarations": ""}  # which repeat those of zoro_update.h
_MARKER = re.compile(r"^<!-- functions: (\S+) -->$", re.MULTILINE)
# A comment at the start of a line, and all up to the next one.
_ENTRY = re.compile(r"^/\*(.*?)\*/(.*?)(?=^/\*|\Z)", re.MULTILINE | re.DOTALL)
_DECLARATION = re.compile(
    r"^#define \w+ \w+$|^typedef [^{;]*(?:\{[^}]*\}[^;]*)?;|^\w[\w *]*\([^;]*\);", re.MULTILINE
)


def _prose(comment: str) -> str:
    text = re.sub(r"^ \* ?", "", comment, flags=re.MULTILINE).strip()
    text = re.sub(r"^== (.*) ==", r"### \1\n", text)
    return re.sub(r"`[^`]*`|\*", lambda match: r"\*" if match[0] == "*" else match[0], text)


def _laid_out(declaration: str) -> str:
    """Anew, since the name has another length than its placeholder."""
    if "{" in declaration:
        return declaration
    whole = re.sub(r"(?<![,\s])\s+", "\0", declaration)  # so that lines break after commas
    lines = textwrap.fill(
        " ".join(whole.split()), 80, subsequent_indent="    ", break_long_words=False
    )
    return lines.replace("\0", " ")


def _entry(comment: str, code: str, level: str) -> str:
    declarations = "\n".join(map(_laid_out, _DECLARATION.findall(code)))
    if not declarations:
        return _prose(comment)
    names = re.findall(r"pendulum_(?:zoro|controller)_(\w+)\(", declarations)
    heading = f"{level} {', '.join(f'`{name}`' for name in names)}\n\n" if names else ""
    return f"{heading}```c\n{declarations}\n```\n\n{_prose(comment)}"


def _page(marker: re.Match[str]) -> str:
    template = (_ROOT / marker[1]).read_text().replace("@name@", "${name}")
    header = string.Template(template).substitute(_EXAMPLE)
    (preamble, _), *entries = _ENTRY.findall(header)
    level = "####" if "/* == " in header else "###"
    introduction = _prose(preamble).partition("\n\n")[2]  # after the line that names the file
    return "\n\n".join([introduction, *(_entry(*entry, level) for entry in entries)])


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _MARKER.sub(_page, markdown)
