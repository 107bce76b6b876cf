"""The bundled libraries come with their licence notices."""

import runpy
from pathlib import Path

import pytest
from tools import ACADOS

import zoro

SOURCE = runpy.run_path(str(Path(__file__).parents[2] / "build_support" / "acados_source.py"))
pytestmark = pytest.mark.skipif(not zoro.build_info()["acados_bundled"], reason="nothing bundled")


@pytest.mark.parametrize("library", SOURCE["BUNDLED_LIBRARIES"])
def test_each_library_has_its_notice(library):
    name = library.removeprefix("lib").removesuffix(".so").removesuffix("_e").lower()
    (notice,) = (path for path in (ACADOS / "licenses").iterdir() if path.stem.lower() == name)
    text = notice.read_text()
    assert f"part of {name}" in text.lower() and "Copyright" in text
    assert "POSSIBILITY OF SUCH DAMAGE" in text or "Lesser General Public" in text


def test_a_header_without_a_notice_stops_the_build(tmp_path):
    header = tmp_path / SOURCE["NOTICES"]["acados"]
    header.parent.mkdir()
    header.write_text("/* Just a comment. */")
    with pytest.raises(SystemExit, match="notice of acados"):
        SOURCE["write_notices"](tmp_path, tmp_path / "licenses", "1")
