"""Loads the extension with the acados and BLASFEO that it was built against, and no others."""

import ctypes
import functools
import hashlib
import importlib
import json
import os
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import UnsupportedError, WrongAcadosError, ZoroError


def _built_package() -> Path:
    for folder in sys.modules["zoro"].__path__:
        if Path(folder, "_build_info.json").exists():
            return Path(folder).resolve()
    raise ZoroError("zoro is not built: run `pip install .` in its checkout")


PACKAGE = _built_package()
RECORD = json.loads((PACKAGE / "_build_info.json").read_text())
BUNDLED = RECORD["root"] is None
ROOT = PACKAGE / "_bundle" if BUNDLED else Path(RECORD["root"])
SOURCES = PACKAGE / "_csrc"


def wrong_acados(finding: str, root: object = None) -> WrongAcadosError:
    """The error for a foreign acados that is installed at `root`, if that is known."""
    ours = "the bundled acados" if BUNDLED else f"the acados in {ROOT}"
    where = shlex.quote(str(root)) if root else "/path/to/acados"
    return WrongAcadosError(
        f"{finding}, but zoro was built against {ours}. Rebuild zoro in its checkout:\n"
        f"    ACADOS_SOURCE_DIR={where} pip install --force-reinstall --no-deps --no-cache-dir .\n"
        "or take AcadosOcp and AcadosOcpSolver from zoro.acados."
    )


@functools.lru_cache
def _digest(path: Path, _modified: int) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def is_ours(path: Path, name: str = "libacados.so") -> bool:
    """Whether the file is the library of that name from the build."""
    return path.is_file() and _digest(path, path.stat().st_mtime_ns) == RECORD[name]


def _mapped(name: str) -> set[Path]:
    """The files with this name, or a versioned one, that are loaded in the process."""
    lines = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
    paths = {Path(line.split(maxsplit=5)[-1]) for line in lines if f"/{name}" in line}
    return {path for path in paths if path.name.startswith(name)}


def _prepare_users_acados() -> None:
    # The loader reuses any library of the right name, whichever acados it belongs to.
    for name in ("libacados.so", "libblasfeo.so"):
        if not is_ours(ROOT / "lib" / name, name):
            raise wrong_acados(f"{ROOT / 'lib' / name} was changed or removed", ROOT)
    if loaded := _mapped("libacados.so"):
        for path in loaded:
            if not is_ours(path):
                raise wrong_acados(f"This process has loaded {path}", path.parent.parent)
        if not any(is_ours(path, "libblasfeo.so") for path in _mapped("libblasfeo.so")):
            raise WrongAcadosError(
                "acados was loaded after another BLASFEO, probably CasADi's, and is using that "
                "one. Put `import zoro.acados` before the first solver is created."
            )
        return
    # CasADi ships these too. If one of its copies is in already, ours must outrank it.
    for name in ("libblasfeo.so", "libhpipm.so", "libdaqp.so", "libosqp.so"):
        ours = ROOT / "lib" / name
        if ours.exists():
            contested = _mapped(name) - {ours.resolve()}
            ctypes.CDLL(str(ours), os.RTLD_GLOBAL if contested else os.RTLD_LOCAL)


if TYPE_CHECKING:
    from .. import _core as core
else:
    if not BUNDLED:
        _prepare_users_acados()
    core = importlib.import_module("zoro._core")

ACADOS_LIBRARY, BLASFEO_LIBRARY = (Path(os.fsdecode(path)) for path in core.libraries()[:2])
for _path, _name in ((ACADOS_LIBRARY, "libacados.so"), (BLASFEO_LIBRARY, "libblasfeo.so")):
    if not is_ours(_path, _name):
        raise wrong_acados(f"This process uses {_path}", _path.parent.parent)
if RECORD["blasfeo_target"] == "X64_INTEL_HASWELL" and "avx2" not in core.kernels():
    raise UnsupportedError(
        "This BLASFEO needs AVX2 and FMA, which the processor lacks. Build acados for it, and "
        "install zoro again with ACADOS_SOURCE_DIR set."
    )

__all__ = ["core"]
