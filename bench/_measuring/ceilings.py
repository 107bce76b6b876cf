"""What a core can do at best: bare multiply-adds, and BLASFEO's products."""

import ctypes
import time
from collections.abc import Callable
from pathlib import Path

import zoro

from .._compiling import compiled

WIDEST, AVX2 = ("-march=native",), ("-mavx2", "-mfma")


def _source(name: str) -> str:
    return Path(__file__).with_name(name).read_text()


def peak_meter(instructions: tuple[str, ...]) -> Callable[[], float]:
    """A function that measures the core's GFLOP/s with those instructions, for a millisecond."""
    with compiled(_source("peak.c"), "-O2", *instructions, "-ffp-contract=fast") as library:
        burn = ctypes.CDLL(library).burn
    burn.restype, burn.argtypes = ctypes.c_double, [ctypes.c_long, ctypes.c_double]

    def measure() -> float:
        start = time.perf_counter()
        return float(burn(500_000, 0.5)) / (time.perf_counter() - start) / 1e9

    return measure


def product_meter() -> Callable[[int, int], tuple[float, float]]:
    """A function of n and a count: the µs of that many dgemm, and of as many dsyrk."""
    info = zoro.build_info()
    headers = Path(str(info["acados_dir"]), "include", "blasfeo", "include")
    # It is linked by its path, so the loader takes the BLASFEO that zoro has loaded already.
    linked = "-Wl,--no-as-needed", str(info["blasfeo_library"])
    with compiled(_source("products.c"), "-O2", "-isystem", str(headers), *linked) as library:
        time_products = ctypes.CDLL(library).time_products

    def measure(n: int, calls: int) -> tuple[float, float]:
        seconds = (ctypes.c_double * 2)()
        if not time_products(n, calls, seconds):
            raise MemoryError(f"No memory for BLASFEO's matrices of size {n}")
        return 1e6 * seconds[0], 1e6 * seconds[1]

    return measure
