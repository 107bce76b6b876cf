"""The manual's page of C functions is made from the headers, and leaves nothing out."""

import re
import runpy

import pytest
from tools import TESTS

ROOT = TESTS.parent


@pytest.mark.parametrize("header", ["zoro_update.h.in", "export/controller.h.in"])
def test_each_declaration_is_shown_with_a_models_name(header):
    render = runpy.run_path(str(ROOT / "docs" / "c_functions.py"))["on_page_markdown"]
    page = " ".join(render((ROOT / "docs" / "reference" / "c.md").read_text()).split())
    source = re.sub(r"@name@|\$\{name\}", "pendulum", (ROOT / "csrc/embedded" / header).read_text())
    code = re.sub(r'(?s)/\*.*?\*/|#[^\n]*|extern "C" \{|\$\{declarations\}', "", source)
    *declarations, _ = (" ".join(text.split()) for text in code.split(";"))
    assert len(declarations) > 4 and not re.search(r"@name@|\$\{", page)
    assert [text for text in declarations if f"{text};" not in page] == []
