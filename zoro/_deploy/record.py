"""The file in which `export` and `embed` note what they wrote into a folder."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path

# The first format listed no files.
_FORMAT = 2


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def record_of(digests: Mapping[str, str], about: Mapping[str, object]) -> bytes:
    record = {"format": _FORMAT, **about, "files": dict(sorted(digests.items()))}
    return (json.dumps(record, indent=2) + "\n").encode()


def _digests(record: object) -> dict[str, str] | None:
    if not isinstance(record, dict) or type(version := record.get("format")) is not int:
        raise ValueError("it names no format")
    if version == 1 and "files" not in record:
        return None
    if version != _FORMAT:
        raise ValueError(f"its format is {version}, and this zoro writes {_FORMAT}")
    if not isinstance(files := record.get("files"), dict):
        raise ValueError("it lists no files")
    for name, value in files.items():
        if {"", ".", ".."} & set(name.split("/")) or not name.isprintable():
            raise ValueError(f"{name!r} is not a path inside the folder")
        if not isinstance(value, str) or not re.fullmatch("[0-9a-f]{64}", value):
            raise ValueError(f"{name!r} has no SHA-256 digest")
    return files


def read_record(path: Path) -> dict[str, str] | None:
    """Each file's digest by its relative path, or None if the record lists no files."""
    try:
        if path.is_symlink() or not path.is_file():
            raise ValueError("it is not a regular file")
        return _digests(json.loads(path.read_bytes()))
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"Nothing was written, because {path} does not tell which files are zoro's: {error}. "
            "Restore it, or choose a new folder."
        ) from None
