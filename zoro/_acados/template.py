"""Imports the `acados_template` of this build, so that it needs no environment variables."""

import codecs
import functools
import importlib.util
import sys
import warnings
from pathlib import Path
from typing import Any

from .._native import ROOT, wrong_acados
from .patches import adapt, find_files
from .release import Release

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


@functools.cache
def installed_release() -> Release:
    """The acados of this build. Its module is imported on first use, and patched."""
    imported = sys.modules.get("acados_template")
    module = _check_imported(imported) if imported else _import()
    find_files(module.utils, FOLDER)
    if (release := Release(module)).is_current:
        return adapt(release, FOLDER)
    from .._legacy import modernized

    return modernized(module, FOLDER)


def acados_template() -> Any:
    return installed_release().module
