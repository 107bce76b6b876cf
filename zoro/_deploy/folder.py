"""Renews the generated files in a user's folder, and loses nothing else that is there."""

import contextlib
import fcntl
import itertools
import os
import tempfile
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

from .record import digest, read_record, record_of

_BACKUP = "zoro_backup"


def _obstacle(folder: Path, name: str) -> str | None:
    """What keeps `name` from being a regular file in `folder`. Links lead out of it."""
    for part in (*reversed(Path(name).parents[:-1]), Path(name)):
        path = folder / part
        if path.is_symlink():
            return f"{part} is a link"
        if part == Path(name):
            if path.exists() and not path.is_file():
                return f"{part} is not a regular file"
        elif path.exists() and not path.is_dir():
            return f"{part} is not a folder"
    return None


def _digest_at(path: Path) -> str | None:
    return digest(path.read_bytes()) if os.path.isfile(path) else None


def _make_folders(path: Path, undo: contextlib.ExitStack) -> None:
    for folder in (*reversed(path.parents), path):
        if not folder.is_dir():
            with contextlib.suppress(FileExistsError):  # by another process
                folder.mkdir()
                undo.callback(folder.rmdir)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Parallel workers may all generate into one folder."""
    handle = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with contextlib.suppress(OSError):  # some network file systems cannot
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def _exchange(folder: Path, changes: Mapping[str, bytes | None], saved: Mapping[str, Path]) -> None:
    """Writes the files, or removes those that are None: all of them, or after a failure none."""

    def move(source: Path, target: Path) -> None:
        _make_folders(target.parent, undo)
        # Noted first, since Ctrl-C can come between any two lines.
        undo.callback(lambda: source.exists() or target.replace(source))
        source.replace(target)

    with (
        tempfile.TemporaryDirectory(prefix=".zoro-", dir=folder) as scratch,
        contextlib.ExitStack() as undo,
    ):
        for index, content in enumerate(changes.values()):
            if content is not None:
                Path(scratch, f"new{index}").write_bytes(content)
        for index, (name, content) in enumerate(changes.items()):
            if (folder / name).exists():
                move(folder / name, saved.get(name, Path(scratch, f"old{index}")))
            if content is not None:
                move(Path(scratch, f"new{index}"), folder / name)
        undo.pop_all()
    for name in (name for name, content in changes.items() if content is None):
        with contextlib.suppress(OSError):  # at the first that is not empty
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()


def _backups(folder: Path, names: list[str]) -> dict[str, Path]:
    """The suffix keeps the copies out of a build that collects all C files."""
    choices = (folder / f"{_BACKUP}{count or ''}" for count in itertools.count())
    backup = next(path for path in choices if not os.path.lexists(path))
    if names:
        warnings.warn(
            f"An earlier zoro wrote {folder} without noting its files, so your edits cannot be "
            f"told from them. The {len(names)} files that change are saved in {backup}. Delete it "
            "if you edited none of them.",
            stacklevel=5,
        )
    return {name: backup / f"{name}.old" for name in names}


def _renew(
    folder: Path,
    files: Mapping[str, bytes],
    record: str,
    about: Mapping[str, object],
    editable: Collection[str],
    unrecorded: Callable[[Path], bool],
) -> None:
    has_record = os.path.lexists(folder / record)
    known = read_record(folder / record) if has_record else None if unrecorded(folder) else {}
    digests = {name: digest(content) for name, content in files.items()}
    changes: dict[str, bytes | None] = {}
    refused, doubtful = [], []
    for name, content in files.items():
        found, obstacle = _digest_at(folder / name), _obstacle(folder, name)
        if found == digests[name]:  # and it keeps its date, so that it is not compiled again
            continue
        if not obstacle and found in (None, (known or {}).get(name)):
            changes[name] = content
        elif name in editable:
            digests[name] = (known or {}).get(name, digests[name])
        elif obstacle or known is not None:
            cause = "was edited" if name in (known or {}) else "was not written by zoro"
            refused.append(obstacle or f"{name} {cause}")
        else:
            changes[name] = content
            doubtful.append(name)
    if refused:
        raise ValueError(
            f"Nothing was written, because these files in {folder} would be lost:\n"
            + "".join(f"  {line}\n" for line in dict.fromkeys(refused))
            + "Move them away or delete them, or choose a new folder."
        )
    for name, written in (known or {}).items():
        stale = name not in files and not _obstacle(folder, name)
        if stale and _digest_at(folder / name) == written:
            changes[name] = None
    # If the process is killed, the same call can go on from what it left.
    noted = {record: record_of(digests, about)}
    first = not has_record and known is not None
    _exchange(
        folder, {**noted, **changes} if first else changes | noted, _backups(folder, doubtful)
    )


def renew(
    folder: Path,
    files: Mapping[str, bytes],
    record: str,
    about: Mapping[str, object],
    *,
    editable: Collection[str] = (),
    unrecorded: Callable[[Path], bool] = lambda _: False,
) -> None:
    """Write `files` by their relative paths, and remove those that only the last call wrote.

    Only a file that is as the record describes it is replaced or removed.

    Args:
        record: The record's name in the folder. It also holds `about`.
        editable: Files that stay as they are once they were edited.
        unrecorded: Tells whether a folder without a record has the files of a zoro that kept none.
    """
    with contextlib.ExitStack() as undo:
        _make_folders(folder, undo)
        with _locked(folder):
            _renew(folder, files, record, about, editable, unrecorded)
        undo.pop_all()
