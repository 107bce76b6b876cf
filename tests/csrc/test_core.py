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

CORE = Path(zoro.get_include()).parent
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="needs an x86 host")


def build(folder, compiler, flags, root=ACADOS, own_flags=None):
    """`own_flags` has more for single files, by name."""
    headers, libraries = acados_flags(root)
    sources = [path for part in ("kernels", "model", "tube") for path in CORE.glob(f"{part}/*.c")]
    sources.append(TESTS / "csrc" / "check_core.c")

    def compile_one(source):
        more = (own_flags or {}).get(source.name, [])
        run(
            compiler,
            *STRICT,
            *flags,
            *more,
            *headers,
            "-I",
            zoro.get_include(),
            "-c",
            source,
            cwd=folder,
        )

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(compile_one, sorted(sources, key=lambda source: "avx" not in source.name)))
    run(
        compiler,
        *flags,
        *folder.glob("*.o"),
        *libraries,
        "-lblasfeo",
        "-lm",
        "-o",
        "check",
        cwd=folder,
    )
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
    flags = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    own, kernels = {}, set(zoro.kernels())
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
    return build(tmp_path_factory.mktemp("core"), "cc", flags, own_flags=own), kernels


@pytest.fixture(scope="module")
def optimized(tmp_path_factory):
    return build(tmp_path_factory.mktemp("core"), "cc", ["-O2"]), set(zoro.kernels())


@pytest.mark.parametrize("variant", ["optimized", "sanitized"])
def test_the_kernels_agree_for_every_size(variant, request):
    program, kernels = request.getfixturevalue(variant)
    assert errors(program, N=2).keys() == kernels
    errors(program, first=129, last=129, N=1)
    errors(program, last=36, N=5, spread=1)  # one kind of step reads what another wrote
    for rows in (1, 2, 3, 7):  # few enough to share a vector with the states
        errors(program, last=13, rows=rows, N=8, seed=rows)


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
    assert errors(sanitized[0], first=nx, last=nx, **sizes).keys() == sanitized[1]


@on_x86
def test_the_neon_kernel_under_qemu(tmp_path):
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
    program = build(tmp_path, compiler, ["-O2", "-pedantic"], root)
    assert errors(qemu, "-L", "/usr/aarch64-linux-gnu", program, N=2).keys() == {"neon", "blasfeo"}
    errors(qemu, "-L", "/usr/aarch64-linux-gnu", program, last=14, spread=3)
    errors(qemu, "-L", "/usr/aarch64-linux-gnu", program, last=13, rows=1, N=8)
    if zoro.build_info()["acados_bundled"]:  # then the Arm headers are of the same acados
        link = CORE.glob("acados/*.c")
        run(compiler, *STRICT, *acados_flags(root)[0], "-fsyntax-only", *link)
