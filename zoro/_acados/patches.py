"""Every patch to `acados_template`, each with its reason."""

import contextlib
import functools
import hashlib
import os
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from .._native import ROOT, run_tool

_REMEMBERED = 100
_rendered: dict[tuple[bytes, str, str], bytes] = {}


def replace_helper(name: str, function: Any) -> None:
    """Each of acados's modules holds its own reference to a helper."""
    for module_name, module in list(sys.modules.items()):
        if module_name.split(".")[0] == "acados_template" and name in vars(module):
            setattr(module, name, function)


def adapt(utils: Any, package: Path) -> None:
    """The patches that stay for good."""
    # Exporting ACADOS_SOURCE_DIR instead would leak into a later `pip install`.
    replace_helper("get_acados_path", lambda: str(ROOT))
    replace_helper("get_python_interface_path", lambda: str(package))

    # acados pastes the renderer's path into a shell command, and the JSON's between single quotes.
    render, get_tera = utils.render_template, utils.get_tera

    @functools.wraps(render)
    def render_quoted(
        in_file: str, out_file: str, folder: str, json: str, *rest: Any, **more: Any
    ) -> None:
        render(in_file, out_file, folder, str(json).replace("'", "'\\''"), *rest, **more)

    replace_helper("render_template", render_quoted)
    utils.get_tera = lambda *arguments, **keywords: shlex.quote(get_tera(*arguments, **keywords))


def _system(command: str) -> int:
    """Unlike os.system, this reports the renderer's output and does not swallow Ctrl-C."""
    run_tool(shlex.split(command), Path(), "the solver's source")
    return 0


@contextlib.contextmanager
def rendering(utils: Any, folder: Path) -> Iterator[None]:
    """For generating into `folder`, whose name is unique. Hold the generation lock."""
    unique = folder.name.encode()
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
