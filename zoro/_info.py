"""What this installation is made of."""

from . import __version__, _library


def kernels() -> tuple[str, ...]:
    """The kernels that this processor runs, widest first.

    The names are "avx512", "avx2", "neon" and "blasfeo". `Tube` takes one as `kernel`.
    """
    return _library.core.kernels()


def build_info() -> dict[str, object]:
    """The versions and files of zoro, acados and BLASFEO in use, and the kernels."""
    panel = _library.core.libraries()[2]
    return {
        "zoro": __version__,
        "acados": _library.RECORD["version"],
        "acados_bundled": _library.BUNDLED,
        "acados_dir": str(_library.ROOT),
        "blasfeo_library": str(_library.BLASFEO_LIBRARY.resolve()),
        "blasfeo_target": _library.RECORD["blasfeo_target"],
        "blasfeo_format": f"panel-major, {panel} rows" if panel > 1 else "column-major",
        "kernels": list(kernels()),
    }


def get_include() -> str:
    """The folder that holds `zoro_custom.h`, for compiling a custom update."""
    return str(_library.SOURCES / "include")
