"""Imports the `acados_template` of this build, so that it needs no environment variables."""

import codecs
import functools
import importlib.util
import shlex
import sys
import warnings
from pathlib import Path
from typing import Any

from ._library import ROOT, wrong_acados

FOLDER = ROOT / "interfaces" / "acados_template" / "acados_template"


def _import() -> Any:
    # Older releases declare an encoding that gave Python 3.5 f-strings.
    codecs.register(lambda name: codecs.lookup("utf-8") if name == "future_fstrings" else None)
    spec = importlib.util.spec_from_file_location("acados_template", FOLDER / "__init__.py")
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        with warnings.catch_warnings():  # about escapes in its docstrings
            warnings.simplefilter("ignore", SyntaxWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[spec.name]
        raise
    return module


def _check_imported(module: Any) -> Any:
    folder = Path(module.__file__).parent
    for name in ("acados_ocp_solver.py", "c_templates_tera/acados_solver.in.c"):
        theirs = folder / name
        if not theirs.exists() or theirs.read_bytes() != (FOLDER / name).read_bytes():
            root = folder.parents[2] if folder.parent.parent.name == "interfaces" else None
            raise wrong_acados(f"acados_template was imported from {folder}", root)
    return module


def replace_helper(name: str, function: Any) -> None:
    """Each of acados's modules holds its own reference to a helper."""
    for module_name, module in list(sys.modules.items()):
        if module_name.split(".")[0] == "acados_template" and name in vars(module):
            setattr(module, name, function)


def _adapt(utils: Any) -> None:
    # Exporting ACADOS_SOURCE_DIR instead would leak into a later `pip install`.
    replace_helper("get_acados_path", lambda: str(ROOT))
    replace_helper("get_python_interface_path", lambda: str(FOLDER))

    # acados pastes the renderer's path into a shell command, and the JSON's between single quotes.
    render, get_tera = utils.render_template, utils.get_tera

    @functools.wraps(render)
    def render_quoted(
        in_file: str, out_file: str, folder: str, json: str, *rest: Any, **more: Any
    ) -> None:
        render(in_file, out_file, folder, str(json).replace("'", "'\\''"), *rest, **more)

    replace_helper("render_template", render_quoted)
    utils.get_tera = lambda *arguments, **keywords: shlex.quote(get_tera(*arguments, **keywords))


_imported = sys.modules.get("acados_template")
template: Any = _check_imported(_imported) if _imported else _import()
_adapt(sys.modules["acados_template.utils"])
