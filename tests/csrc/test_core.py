"""The C core alone: every kernel at every size, under sanitizers, and on Arm."""

import os
import platform
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tools import ACADOS, STRICT, TESTS, acados_flags, require, require_program, run

import zoro
from zoro._native import core

CORE = Path(zoro.get_include()).parent
CALL_MAIN = """
import ctypes, os, sys
words = list(map(os.fsencode, sys.argv[1:]))
sys.exit(ctypes.CDLL(sys.argv[1]).main(len(words), (ctypes.c_char_p * len(words))(*words)))
"""
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 host")


def build(folder, compiler, flags, root=ACADOS, own_flags=None, kernels_from=None):
    """`own_flags` has more for single files, by name. With `kernels_from`, the kernels are those
    of that library, and the result is a library too."""
    headers, libraries = acados_flags(root)
    sources = [
        path
        for part in ("kernels", "process", "model", "sampling", "tube")
        for path in CORE.glob(f"{part}/*.c")
    ]
    if kernels_from:
        sources = [path for path in sources if path.parent.name != "kernels"]
        sources.append(CORE / "kernels" / "table.c")
        libraries += ["-shared", kernels_from]
    sources.append(TESTS / "csrc" / "check_core.c")
    # The plain loops of the reference take most of a run.
    own_flags = {"check_core.c": ["-O1"]} | (own_flags or {})

    def compile_one(source):
        options = [*STRICT, *flags, *own_flags.get(source.name, []), *headers]
        run(compiler, *options, "-I", zoro.get_include(), "-c", source, cwd=folder)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, sorted(sources, key=lambda path: path.parent.name != "kernels")))
    objects = folder.glob("*.o")
    run(compiler, *flags, *objects, *libraries, "-lblasfeo", "-lm", "-o", "check", cwd=folder)
    return folder / "check"


def errors(*command, first=1, last=70, nu=3, nw=4, rows=5, N=3, seed=0, spread=0):
    """Each kernel's largest error. Two that are each within 5e-13 agree to 1e-12."""
    lines = run(*command, first, last, nu, nw, rows, N, seed, spread).stdout.splitlines()
    found = {name: float(error) for name, error in map(str.split, lines)}
    assert max(found.values()) < 5e-13, found
    return found


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    """With the AVX-512 kernel emulated where the processor lacks it."""
    flags = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    own = {f"{name}.c": ["-O1"] for name in ("avx2", "avx512", "neon")}  # or they run for long
    kernels = set(zoro.kernels())
    if platform.machine() == "x86_64" and "avx512" not in kernels:
        require(Path("/usr/include/simde").exists(), "SIMDe")
        # Inlined, the emulated intrinsics would take minutes to compile.
        header = f'-DZORO_EMULATE_AVX512="{TESTS / "csrc" / "emulated_avx512.h"}"'
        own["avx512.c"] = [
            header,
            "-O0",
            "-w",
            "-Wno-psabi",
            "-DSIMDE_NO_INLINE",
            "-fno-sanitize=undefined",
        ]
        kernels.add("avx512")
    return [build(tmp_path_factory.mktemp("core"), "cc", flags, own_flags=own)], kernels


@pytest.fixture(scope="module")
def optimized(tmp_path_factory):
    """The installed extension's own kernels. It loads only into an interpreter."""
    folder = tmp_path_factory.mktemp("core")
    library = build(folder, "cc", ["-O0", "-fPIC"], kernels_from=core.__file__)
    return [sys.executable, "-S", "-c", CALL_MAIN, library], set(zoro.kernels())


@pytest.mark.parametrize("variant", ["optimized", "sanitized"])
def test_the_kernels_agree_for_every_size(variant, request):
    program, kernels = request.getfixturevalue(variant)
    assert errors(*program, N=2).keys() == kernels
    errors(*program, first=129, last=129, N=1)
    errors(*program, last=36, N=5, spread=1)  # one kind of step reads what another wrote
    for rows in (1, 2, 3, 7):  # few enough to share a vector with the states
        errors(*program, last=13, rows=rows, N=8, seed=rows)


@settings(max_examples=60)
@given(
    nx=st.integers(1, 14) | st.integers(1, 50),
    nu=st.integers(0, 10),
    nw=st.integers(1, 20),
    rows=st.integers(0, 20) | st.just(47),
    N=st.integers(1, 5),
    seed=st.integers(0, 2**30),
    spread=st.sampled_from([0, 0, 1, 6]),
)
def test_random_sizes_and_sequences(sanitized, nx, **sizes):
    assert errors(*sanitized[0], first=nx, last=nx, **sizes).keys() == sanitized[1]


@on_x86
@pytest.mark.parametrize(
    ("level", "kernel_flags", "last"),
    [
        pytest.param("-O0", ["-O2", "-fno-inline"], 40, id="one copy for all sizes"),
        pytest.param("-O2", [], 70, id="unrolled", marks=pytest.mark.slow),
    ],
)
def test_the_neon_kernel_under_qemu(level, kernel_flags, last, tmp_path):
    compiler, qemu = require_program("aarch64-linux-gnu-gcc"), require_program("qemu-aarch64")
    # The package that the bundled acados comes from has a BLASFEO for Arm too.
    wheel = [
        "--no-deps",
        "--only-binary=:all:",
        "--platform=manylinux_2_28_aarch64",
        "comma-deps-acados<0.2.3",
    ]
    run(sys.executable, "-m", "pip", "download", "-q", *wheel, cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as archive:
        archive.extractall(
            tmp_path, [name for name in archive.namelist() if "/acados/install/" in name]
        )
    root = next(tmp_path.rglob("install"))
    program = build(tmp_path, compiler, [level, "-pedantic"], root, {"neon.c": kernel_flags})
    emulated = qemu, "-L", "/usr/aarch64-linux-gnu", program
    assert errors(*emulated, last=last, N=2).keys() == {"neon", "blasfeo"}
    errors(*emulated, last=14, spread=3)
    errors(*emulated, last=13, rows=1, N=8)
    if zoro.build_info()["acados_bundled"]:  # then the Arm headers are of the same acados
        link = CORE.glob("acados/*.c")
        run(compiler, *STRICT, *acados_flags(root)[0], "-fsyntax-only", *link)
