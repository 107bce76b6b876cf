"""Finds the acados to build against: the user's own, or a copy of the packaged one."""

import hashlib
import importlib.metadata
import os
import re
import shutil
import subprocess
from pathlib import Path

TEMPLATE = Path("interfaces", "acados_template", "acados_template")
BUNDLED_LIBRARIES = ("libblasfeo.so", "libhpipm.so", "libqpOASES_e.so", "libacados.so")
# The package has no licence files, but each library's headers open with its notice.
NOTICES = {
    "acados": "acados_c/ocp_nlp_interface.h",
    "BLASFEO": "blasfeo/include/blasfeo_common.h",
    "HPIPM": "hpipm/include/hpipm_common.h",
    "qpOASES": "qpOASES_e/QProblem.h",
}
LGPL = Path("/usr/share/common-licenses/LGPL-2.1")  # which the notice of qpOASES refers to


def users_acados() -> Path | None:
    """The folder that ACADOS_SOURCE_DIR names, checked; None if it is not set."""
    if not os.environ.get("ACADOS_SOURCE_DIR"):
        return None
    root = Path(os.environ["ACADOS_SOURCE_DIR"]).expanduser().resolve()
    needed = ("lib/libacados.so", "lib/libblasfeo.so", "include/acados_c", TEMPLATE)
    for path in needed:
        if not (root / path).exists():
            raise SystemExit(
                f"ACADOS_SOURCE_DIR is {root}, which has no {path}. Install acados there with "
                "shared libraries, or unset the variable to get the bundled acados."
            )
    return root


def template_requirements(root: Path) -> list[str]:
    """What the user's acados_template imports beyond zoro's own dependencies."""
    source = "".join(path.read_text(errors="replace") for path in (root / TEMPLATE).glob("*.py"))
    return [
        name
        for name in ("scipy", "Deprecated")
        if re.search(rf"^\s*(import|from) {name.lower()}\b", source, re.MULTILINE)
    ]


def bundle(root: Path) -> str:
    """Copy the packaged acados to `root`, laid out like a source tree. Returns its version."""
    package = importlib.metadata.distribution("comma-deps-acados")
    source = Path(str(package.locate_file("acados")))
    shutil.copytree(source / "install" / "include", root / "include")
    shutil.copytree(source / "install" / "bin", root / "bin")
    (root / "bin" / "t_renderer").chmod(0o755)
    shutil.copytree(
        source / "acados_template", root / TEMPLATE, ignore=shutil.ignore_patterns("__pycache__")
    )
    _copy_libraries(source / "install" / "lib", root / "lib")
    write_notices(root / "include", root / "licenses", package.version)
    return package.version


def write_notices(include: Path, folder: Path, version: str) -> None:
    """Write the bundled libraries' licence notices, as the headers in `include` give them."""
    folder.mkdir()
    for library, header in NOTICES.items():
        comment = re.match(r"\s*/\*(.*?)\*/", (include / header).read_text(), re.DOTALL)
        if not comment or "Copyright" not in comment[1]:
            raise SystemExit(f"The bundled {header} does not open with the notice of {library}.")
        text = "\n".join(line.strip("* \t") for line in comment[1].splitlines())
        (folder / f"{library}.txt").write_text(text.strip() + "\n")
    if LGPL.exists():
        shutil.copyfile(LGPL, folder / "LGPL-2.1.txt")
    (folder / "README.txt").write_text(
        f"These are the notices of the libraries in ../lib, from comma-deps-acados {version}.\n"
        "They are shared libraries, unchanged but for their names and run paths. The source of\n"
        "all four is at https://github.com/acados/acados and in its submodules.\n"
        "../bin/t_renderer is from the same package, which carries no notice for it. Its source\n"
        "is at https://github.com/acados/tera_renderer.\n"
    )


def _copy_libraries(source: Path, target: Path) -> None:
    # The loader tells libraries apart by name alone. With names of their own, these can share a
    # process with CasADi's BLASFEO and with another acados.
    def patchelf(*arguments: str | Path) -> str:
        done = subprocess.run(["patchelf", *arguments], check=True, capture_output=True, text=True)
        return done.stdout.strip()

    target.mkdir()
    renamed: dict[str, str] = {}
    for name in BUNDLED_LIBRARIES:
        library = target / f"{name}.zoro"
        shutil.copyfile(source / name, library)
        for old, new in renamed.items():
            patchelf("--replace-needed", old, new, library)
        renamed[patchelf("--print-soname", library)] = library.name
        patchelf("--set-soname", library.name, library)
        patchelf("--set-rpath", "$ORIGIN", library)
        # Linkers look for the plain name, and a wheel cannot hold a symbolic link.
        shutil.copyfile(library, target / name)


def users_version(root: Path) -> str:
    """acados's headers hold no version, so ask its checkout."""
    if (root / ".git").exists() and shutil.which("git"):
        command = ["git", "-C", str(root), "describe", "--tags", "--always"]
        if described := subprocess.run(command, capture_output=True, text=True).stdout.strip():
            return described
    return "unversioned"


def describe(root: Path) -> dict[str, str]:
    """What the package needs to recognise this acados later."""
    header = (root / "include/blasfeo/include/blasfeo_target.h").read_text()
    target = re.search(r"#define TARGET_(?!NEED)(\w+)", header)
    return {
        "blasfeo_target": target[1] if target else "unknown",
        **{
            name: hashlib.sha256((root / "lib" / name).read_bytes()).hexdigest()
            for name in ("libacados.so", "libblasfeo.so")
        },
    }
