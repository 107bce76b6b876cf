"""The manual's code runs, the README's links lead somewhere, and the reference is complete."""

import re
from pathlib import Path

import pytest
from tools import TESTS, require_program, run

import zoro

ROOT = TESTS.parent
README, DOCS = ROOT / "README.md", ROOT / "docs"
PAGES = [README, *sorted(DOCS.rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_page(page, *, after=()):
    """In the working directory, with the C files that the page shows."""
    for source in blocks(page, "c"):
        if name := re.match(r"/\* (\S+) \*/", source):
            Path(name[1]).write_text(source)
    names = {}
    for source in [*after, *blocks(page, "python")]:
        exec(compile(source, page.name, "exec"), names)
    return names


def test_the_readme_is_a_whole_program_that_keeps_its_distance(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page(README)
    # Three deviations of one step's noise, at the least, lie between the cart and the wall.
    assert 0.9 < names["state"][0] < 1 - 3 * 0.01


@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*CasADi version")
@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if blocks(p, "python")], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page, after=blocks(DOCS / "tutorial.md", "python")[:1])
    for project in blocks(page, "cmake"):
        Path("CMakeLists.txt").write_text(project)
        run(require_program("cmake"), "-S", ".", "-B", "build")
        run("cmake", "--build", "build", "--target", "control")
        run("build/control")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), (target, anchor)


def test_every_public_name_is_in_the_reference_and_typed():
    reference = "".join(page.read_text() for page in DOCS.glob("reference/*.md"))
    listed = set(re.findall(r"^::: zoro\.(\S+)$", reference, re.MULTILINE))
    assert listed == {*zoro.__all__, "acados", *(f"plot.{name}" for name in zoro.plot.__all__)}
    stub = (ROOT / "zoro" / "__init__.pyi").read_text()
    for name in zoro.__all__:
        assert getattr(zoro, name).__doc__ and f"as {name}\n" in stub
