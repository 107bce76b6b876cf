"""Builds the extension against one acados, and records which."""

import json
import os
import runpy
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, find_packages, setup
from setuptools.command.build import build
from setuptools.command.build_ext import build_ext

acados = runpy.run_path("build_support/acados_source.py")
probe = runpy.run_path("build_support/acados_features.py")
USERS_ACADOS = acados["users_acados"]()
# Full optimisation takes minutes with sanitizers, and a quick check can ask for less too. A level
# in CFLAGS does not count, since distributions set one for all that they build.
SANITIZED = "-fsanitize" in os.environ.get("CFLAGS", "")
OPTIMIZE = os.environ.get("ZORO_OPTIMIZE") or ("-O1" if SANITIZED else "-O3")


class CleanBuild(build):
    """Starts from nothing, since what lies there may stem from another acados."""

    def run(self) -> None:
        shutil.rmtree(Path(self.build_lib, "zoro"), ignore_errors=True)
        super().run()


class BuildCore(build_ext):
    """Puts the bundle, the C sources and the build's record beside the extension."""

    def run(self) -> None:
        import numpy
        from Cython.Build import cythonize

        package = Path("zoro") if self.inplace else Path(self.build_lib, "zoro")
        for stale in (package / "_bundle", package / "_csrc", self.build_temp):
            shutil.rmtree(stale, ignore_errors=True)
        root = USERS_ACADOS or (package / "_bundle").resolve()
        version = acados["users_version"](root) if USERS_ACADOS else acados["bundle"](root)
        record = {"root": USERS_ACADOS and str(root), "version": version}
        shutil.copytree("csrc", package / "_csrc")
        features = package / "_csrc" / "acados" / "zoro_features.h"
        features.write_text(probe["features_header"](root / "include"))
        (package / "_build_info.json").write_text(json.dumps(record | acados["describe"](root)))

        (core,) = self.extensions
        (cythonized,) = cythonize("pyx/_core.pyx", build_dir=self.build_temp, force=True)
        core.sources = sorted(map(str, Path("csrc").rglob("*.c"))) + cythonized.sources
        core.sources = [path for path in core.sources if not path.startswith("csrc/embedded")]
        core.include_dirs = ["csrc/include", str(features.parent), numpy.get_include()]
        for headers in ("", "blasfeo/include", "hpipm/include"):
            core.extra_compile_args += ["-isystem", str(root / "include" / headers)]
        core.library_dirs = [str(root / "lib")]
        # Unlike the newer kind of run path, this one also serves acados's own dependencies.
        run_path = root / "lib" if USERS_ACADOS else "$ORIGIN/_bundle/lib"
        core.extra_link_args += ["-Wl,--disable-new-dtags", "-Xlinker", f"-rpath={run_path}"]
        self.force = True
        super().run()

    def build_extensions(self) -> None:
        compile_files = self.compiler.compile

        def compile_in_parallel(sources: list[str], **options: Any) -> list[str]:
            longest = ("_core.c", "avx512.c", "avx2.c", "neon.c")  # first, so that no core idles
            sources = sorted(sources, key=lambda source: Path(source).name not in longest)
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                objects = pool.map(lambda source: compile_files([source], **options), sources)
            return [path for paths in objects for path in paths]

        self.compiler.compile = compile_in_parallel
        super().build_extensions()


setup(
    packages=[
        *find_packages(include=["zoro", "zoro.*"], exclude=["zoro._bundle*"]),
        *(f"zoro.{name}" for name in find_packages(include=["bench", "bench.*"])),
    ],
    package_dir={"zoro.bench": "bench"},
    cmdclass={"build": CleanBuild, "build_ext": BuildCore},
    ext_modules=[
        Extension(
            "zoro._core",
            sources=[],
            libraries=["acados", "hpipm", "blasfeo", "m", "dl"],
            define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
            extra_compile_args=[
                OPTIMIZE,
                "-g0",
                "-fno-wrapv",
                "-fno-math-errno",
                "-fvisibility=hidden",
            ],
        )
    ],
    install_requires=[
        "numpy>=1.25",
        "casadi>=3.6.7",
        "matplotlib>=3.7",
        "contourpy>=1.0.1",
        "rich>=13",
        "scipy>=1.10",
        "click>=8.1",
        "typing_extensions>=4.5",
        *(acados["template_requirements"](USERS_ACADOS) if USERS_ACADOS else []),
    ],
)
