"""Takes over acados's calls of its template renderer during a quiet build."""

import contextlib
import hashlib
import os
import shlex
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from . import _compile
from ._template import replace_helper, template

_REMEMBERED = 100
_rendered: dict[tuple[bytes, str, str], bytes] = {}


def _system(command: str) -> int:
    """Unlike os.system, this reports the renderer's output and does not swallow Ctrl-C."""
    _compile.run(shlex.split(command), Path(), "the solver's source")
    return 0


@contextlib.contextmanager
def rendering(folder: Path) -> Iterator[None]:
    """For generating into `folder`, whose name is unique. Hold the generation lock."""
    utils, unique = template.utils, folder.name.encode()
    render, get_tera = utils.render_template, utils.get_tera

    def remember(source: str, target: str, where: str, json: str, *rest: Any, **more: Any) -> None:
        # Rendering takes most of a repeated build, and follows from the JSON alone.
        data = Path(json).read_bytes().replace(unique, b"\0")
        key, output = (hashlib.sha256(data).digest(), source, target), Path(where, target)
        if key in _rendered:
            output.parent.mkdir(parents=True, exist_ok=True)
            output.write_bytes(_rendered[key].replace(b"\0", unique))
            return
        render(source, target, where, json, *rest, **more)
        _rendered[key] = output.read_bytes().replace(unique, b"\0")
        if len(_rendered) > _REMEMBERED:
            del _rendered[next(iter(_rendered))]

    replace_helper("render_template", remember)
    utils.os = SimpleNamespace(**vars(os) | {"system": _system})
    # Recent releases download another renderer when they doubt the one that is there.
    utils.get_tera = lambda: shlex.quote(utils.get_tera_exec_path())
    try:
        yield
    finally:
        utils.os, utils.get_tera = os, get_tera
        replace_helper("render_template", render)
