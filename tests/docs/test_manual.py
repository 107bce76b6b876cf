"""The manual's code runs, the README's links lead somewhere, and the reference is complete."""

import importlib.util
import inspect
import re
import textwrap
from pathlib import Path

import numpy as np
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
        if "import torch" in source and not importlib.util.find_spec("torch"):
            continue  # PyTorch is no dependency, not even of the tests
        exec(compile(source, page.name, "exec"), names)
    return names


def test_the_readme_is_a_whole_program_that_keeps_its_distance(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page(README)
    # Three deviations of one step's noise, at the least, lie between the cart and the wall.
    assert 0.9 < names["state"][0] < 1 - 3 * 0.01
    assert names["tube"].backoff(1, "ubx") == pytest.approx(3.0902 * 0.01, rel=1e-4)


def docstring_examples():
    """By public name, the code under "Example:"."""
    things = {name: getattr(zoro, name) for name in zoro.__all__}
    things |= {f"plot.{name}": getattr(zoro.plot, name) for name in zoro.plot.__all__}
    for name, kind in list(things.items()):
        members = inspect.getmembers(kind) if inspect.isclass(kind) else []
        things |= {f"{name}.{member}": value for member, value in members if member[0] != "_"}
    found = {}
    for name, thing in things.items():
        section = (inspect.getdoc(thing) or "").partition("\nExample:\n")[2]
        if code := re.findall(r"^ *```python\n(.*?)^ *```", section, re.MULTILINE | re.DOTALL):
            found[name] = "".join(map(textwrap.dedent, code))
    return found


EXAMPLES = docstring_examples()


def test_the_main_calls_have_an_example():
    methods = [
        f"ZoroSolver.{name}" for name in "step prepare feedback solve predict correct".split()
    ]
    others = "ZoroSolver propagate_and_tighten attach Tube.set TubeSpec build_solver".split()
    assert EXAMPLES.keys() >= {*methods, *others}


@pytest.fixture(scope="module")
def cart():
    names = {}
    exec(blocks(README, "python")[0], names)
    return names


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_of_a_docstring_runs_on_the_readmes_cart(name, cart, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A new tube and plan on the one acados solver, so that no example sees another's changes.
    solver = zoro.ZoroSolver(cart["solver"].acados, cart["spec"], on_failure="recover")
    ocp, state = cart["ocp"], cart["state"].copy()
    solver.initialize(state)
    solver.step(state, yref=ocp.cost.yref)
    names = {"np": np, "zoro": zoro, "ocp": ocp, "spec": cart["spec"], "solver": solver}
    exec(compile(EXAMPLES[name], name, "exec"), names | {"state": state})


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


@pytest.mark.parametrize("name", ["ZoroSolver", "Tube", "TubeSpec", "attach"])
def test_the_arguments_of_the_main_calls_have_real_types(name):
    for parameter in inspect.signature(getattr(zoro, name)).parameters.values():
        assert not re.search(
            r"Any\]$|^(typing\.)?Any$|str, (typing\.)?Any", str(parameter.annotation)
        )
