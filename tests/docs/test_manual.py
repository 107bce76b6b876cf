"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import re
from pathlib import Path

import pytest
from tools import TESTS, acados_flags, run

import zoro

ROOT = TESTS.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for source in blocks(page, "c"):
        Path(re.match(r"/\* (\S+) \*/", source)[1]).write_text(source)
    names = {}
    for source in [blocks(ROOT / "docs" / "tutorial.md", "python")[0], *blocks(page, "python")]:
        exec(compile(source, page.name, "exec"), names)
    if Path("control.c").exists():
        headers, libraries = acados_flags()
        solver = ["-Ic_generated_code", names["solver"].shared_lib_name, "-lacados"]
        run("cc", "control.c", *headers, *libraries, *solver, "-o", "control")
        run("./control")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", page.read_text()):
        path = page.parent / target
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_every_public_name_is_documented_and_typed():
    reference = (ROOT / "docs" / "api.md").read_text()
    stub = (ROOT / "zoro" / "__init__.pyi").read_text()
    for name in zoro.__all__:
        assert getattr(zoro, name).__doc__ and f"`{name}" in reference and f"as {name}\n" in stub
