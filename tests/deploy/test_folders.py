"""`export` and `embed` renew their own files in a folder, and lose no others."""

import errno
import json
import os
import shutil
from pathlib import Path

import pytest
from controllers import SPEC, main_ocp
from small import cart

import zoro
from zoro._acados import export_directory, redirect_output

MINE = b"/* my work */"


def export(folder, shift=True):
    """`shift` changes one file of the folder, and nothing of the solver that is compiled."""
    return zoro.export(main_ocp(), SPEC, folder, shift=shift)


def embed(folder, gamma=2.0):
    ocp = cart()
    redirect_output(ocp, folder)
    zoro.embed(ocp, SPEC.replace(gamma=gamma))
    return folder


def contents(folder):
    def content(path):
        return os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()

    return {str(path.relative_to(folder)): content(path) for path in folder.rglob("*")}


def add_to_record(record, name, copy_of):
    """As if the last call had also written that file."""
    noted = json.loads(record.read_text())
    noted["files"][name] = noted["files"][copy_of]
    record.write_text(json.dumps(noted))
    (record.parent / name).parent.mkdir(exist_ok=True)
    shutil.copy(record.parent / copy_of, record.parent / name)


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    return export(tmp_path_factory.mktemp("fresh"))


@pytest.fixture
def exported(fresh, tmp_path):
    return Path(shutil.copytree(fresh, tmp_path / "controller"))


@pytest.fixture
def embedded(tmp_path):
    return embed(tmp_path / "code")


def test_a_second_export_renews_its_own_files_and_keeps_the_users(exported):
    expected = contents(exported)
    for name in ("src/old/gone.c", "src/gone_but_edited.c"):
        add_to_record(exported / "zoro_export.json", name, "closed_loop.c")
    mine = ["src/ekf.c", "include/ekf.h", "acados/notes", "closed_loop.c", "src/gone_but_edited.c"]
    for name in mine:
        (exported / name).write_bytes(MINE)
    (exported / "README.md").unlink()
    os.utime(exported / "src/zoro_update.c", (1, 1))

    found = contents(export(exported, shift=False))
    assert b"configure(CAPSULE, 1, 0)" in found["src/controller.c"]
    assert (exported / "src/zoro_update.c").stat().st_mtime == 1, "so it is not compiled again"
    assert found.keys() == {*expected, *mine}
    assert contents(export(exported)) == expected | dict.fromkeys(mine, MINE)


def test_export_names_all_that_it_would_lose_and_changes_nothing(exported, tmp_path):
    record = json.loads((exported / "zoro_export.json").read_text())
    del record["files"]["README.md"]
    (exported / "zoro_export.json").write_text(json.dumps(record))
    for name in ("CMakeLists.txt", "src/zoro_update.c", "README.md"):
        (exported / name).write_bytes(MINE)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="Move them away") as refusal:
        export(exported, shift=False)
    assert sorted(str(refusal.value).splitlines()[1:-1]) == [
        "  CMakeLists.txt was edited",
        "  README.md was not written by zoro",
        "  src/zoro_update.c was edited",
    ]
    assert contents(tmp_path) == before


def test_an_export_that_listed_no_files_is_renewed_and_saved(exported):
    expected = contents(exported)
    (exported / "zoro_export.json").write_text('{"format": 1, "name": "main"}')
    for name in ("src/ekf.c", "closed_loop.c", "CMakeLists.txt"):
        (exported / name).write_bytes(MINE)
    with pytest.warns(UserWarning, match="saved in .*zoro_backup"):
        export(exported)
    kept = dict.fromkeys(["src/ekf.c", "closed_loop.c", "zoro_backup/CMakeLists.txt.old"], MINE)
    assert contents(exported) == expected | kept | {"zoro_backup": False}


def test_a_folder_that_is_no_export_is_refused(tmp_path):
    (tmp_path / "src").mkdir()
    (tmp_path / "link").symlink_to("nowhere")
    before = contents(tmp_path)
    for folder, message in [(tmp_path, "other files"), (tmp_path / "link", "must be a folder")]:
        with pytest.raises(ValueError, match=message):
            export(folder)
    assert contents(tmp_path) == before


def test_a_second_embed_renews_its_own_files_and_keeps_the_users(embedded, tmp_path):
    add_to_record(embedded / "zoro_embed.json", "zoro_src/gone.c", "zoro_update.c")
    (embedded / "zoro_src/mine.c").write_bytes(MINE)
    expected = contents(embed(tmp_path / "other", 3.0))
    assert contents(embed(embedded, 3.0)) == expected | {"zoro_src/mine.c": MINE}


def test_embed_refuses_a_file_of_the_users_and_leaves_the_ocp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ocp, file = cart(), export_directory(cart()) / "zoro_update.c"
    file.parent.mkdir()
    file.write_bytes(MINE)
    before = contents(tmp_path), ocp.code_gen_options.code_export_directory
    with pytest.raises(ValueError, match=r"zoro_update\.c was not written by zoro"):
        zoro.embed(ocp, SPEC)
    assert (contents(tmp_path), ocp.code_gen_options.code_export_directory) == before
    assert not ocp.solver_options.custom_update_filename


def test_an_embed_that_listed_no_files_is_renewed_and_no_backup_replaces_another(embedded):
    expected = contents(embedded)
    for edit in (b"first", b"second"):
        (embedded / "zoro_embed.json").unlink()
        (embedded / "zoro_update.h").write_bytes(edit)
        with pytest.warns(UserWarning, match="zoro_backup"):
            found = contents(embed(embedded))
    assert found.items() > expected.items()
    assert found["zoro_backup/zoro_update.h.old"] == b"first"
    assert found["zoro_backup1/zoro_update.h.old"] == b"second"


@pytest.mark.parametrize("name", ["zoro_update.c", "zoro_src", "zoro_embed.json"])
@pytest.mark.parametrize("kind", ["link", "dangling link", "pipe"])
def test_nothing_is_written_through_a_link_or_over_what_is_no_file(embedded, tmp_path, name, kind):
    (embedded / "zoro_src/tube/update.c").unlink()
    (embedded / name).rename(tmp_path / "outside")
    if kind == "pipe":
        os.mkfifo(embedded / name)
    else:
        (embedded / name).symlink_to(tmp_path / ("outside" if kind == "link" else "nowhere"))
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"(?s)Nothing was written.*{name}"):
        embed(embedded, 3.0)
    assert contents(tmp_path) == before


def test_nothing_is_removed_through_a_link(embedded, tmp_path):
    (tmp_path / "outside").mkdir()
    (embedded / "linked").symlink_to(tmp_path / "outside")
    add_to_record(embedded / "zoro_embed.json", "linked/file.c", "zoro_update.c")
    embed(embedded, 3.0)
    assert (tmp_path / "outside/file.c").exists()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("", "Expecting value"),
        ("[]", "no format"),
        ('{"format": 3, "files": {}}', "format is 3"),
        ('{"format": 2}', "no files"),
        ('{"format": 2, "files": {"a.c": null}}', "no SHA-256"),
        ("../outside.c", "not a path inside"),
        ("zoro_src/../../outside.c", "not a path inside"),
        ("/outside.c", "not a path inside"),
    ],
)
def test_a_damaged_record_is_refused(embedded, tmp_path, damage, cause):
    record = embedded / "zoro_embed.json"
    if damage.endswith(".c"):
        add_to_record(
            record, f"{tmp_path}{damage}" if damage[0] == "/" else damage, "zoro_update.c"
        )
    else:
        record.write_text(damage)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"{cause}.*Restore it"):
        embed(embedded, 3.0)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "full"), KeyboardInterrupt()], ids=repr)
def test_a_failure_at_any_move_changes_nothing(embedded, tmp_path, monkeypatch, error):
    add_to_record(embedded / "zoro_embed.json", "zoro_src/gone.c", "zoro_update.c")
    shutil.rmtree(embedded / "zoro_src/support")
    before, replace, left = contents(tmp_path), Path.replace, 0

    def failing(source, target):
        nonlocal left
        if (left := left - 1) == 0:
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    for left in range(1, 8):  # noqa: B007
        with pytest.raises(type(error)):
            embed(embedded, 3.0)
        assert contents(tmp_path) == before
