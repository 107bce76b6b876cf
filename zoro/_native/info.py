"""What this installation is made of."""

from .. import __version__
from .library import BLASFEO_LIBRARY, BUNDLED, RECORD, ROOT, SOURCES, core


def kernels() -> tuple[str, ...]:
    """The kernels that this processor runs, widest first.

    The names are "avx512", "avx2", "neon" and "blasfeo". `Tube` takes one as `kernel`.
    """
    return core.kernels()


def build_info() -> dict[str, object]:
    """The versions and files of zoro, acados and BLASFEO in use, and the kernels."""
    panel = core.libraries()[2]
    return {
        "zoro": __version__,
        "acados": RECORD["version"],
        "acados_bundled": BUNDLED,
        "acados_dir": str(ROOT),
        "blasfeo_library": str(BLASFEO_LIBRARY.resolve()),
        "blasfeo_target": RECORD["blasfeo_target"],
        "blasfeo_format": f"panel-major, {panel} rows" if panel > 1 else "column-major",
        "kernels": list(kernels()),
    }


def get_include() -> str:
    """The folder that holds `zoro_custom.h`, for compiling a custom update."""
    return str(SOURCES / "include")
