"""The file format of results: a ZIP archive of one JSON document and NumPy's .npy arrays.

`result.json` is {"format": "zoro", "version": n, "result": value}. A value is JSON's null, boolean,
number or string; a JSON array, for a tuple; or an object that is one of

    {"type": class name, "fields": {name: value}}    a result, or a part of one
    {"array": name of a .npy file in the archive}    booleans, integers or floats
    {"float": "nan", "inf" or "-inf"}
    {"list": [value]}
    {"map": {name: value}}

Fields that a file lacks get their defaults. A new field names its version in its metadata, as
"since", and is left out while it has its default. So a file has the lowest version that holds it.
"""

import dataclasses
import io
import json
import math
import os
import secrets
import types
import typing
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from typing_extensions import Self

VERSION = 2
_DOCUMENT = "result.json"


class Record:
    """A base for dataclasses that gain fields: older pickles get the defaults of those."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if field.default is not dataclasses.MISSING:
                vars(self)[field.name] = field.default
            elif field.default_factory is not dataclasses.MISSING:
                vars(self)[field.name] = field.default_factory()
        vars(self).update(state)


class Storable(Record):
    """Gives a dataclass `save` and `load`. A notebook shows it as `print` does."""

    def _repr_pretty_(self, printer: Any, _cycle: bool) -> None:
        printer.text(str(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to a file, which `load` reads.

        The file is a ZIP archive of JSON and NumPy arrays. It holds no pickle, so opening it runs
        no code. A file of the same name is replaced only once the new one is complete.

        Args:
            path: The file's name, used as it is given. By convention it ends in ".zoro".
        """
        arrays: dict[str, bytes] = {}
        result = _encode(self, arrays, versions := {1})
        document = {"format": "zoro", "version": max(versions), "result": result}
        target = Path(os.path.realpath(_path(path)))
        partial = target.parent / f".zoro-{secrets.token_hex(8)}"
        try:
            with zipfile.ZipFile(partial, "x", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False, indent=1))
                for name, data in arrays.items():
                    archive.writestr(name, data)
            partial.replace(target)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        finally:
            if partial.exists():
                partial.unlink()

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a result that `save` wrote.

        Args:
            path: The file's name.

        Raises:
            ValueError: If the file is damaged, is not one of zoro's, holds another kind of result,
                or was written in a newer version of the format.
        """
        data, name = _path(path).read_bytes(), repr(os.fspath(path))
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                return _read(cls, archive)
        except _Refused as error:
            raise ValueError(f"{name} {error}") from None
        except Exception as error:  # zipfile, zlib, json and NumPy each have errors of their own
            if data.startswith(b"PK"):
                raise ValueError(f"{name} is damaged: {error}") from error
            found = "empty" if not data else "a pickle" if data[0] == 0x80 else "no ZIP archive"
            raise ValueError(f"{name} is not a file of zoro's results: it is {found}") from None


class _Refused(Exception):
    """The file is sound, but not what was asked for."""


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}")
    return Path(path)


def _encode(value: Any, arrays: dict[str, bytes], versions: set[int]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if dataclasses.is_dataclass(value):
        fields = {}
        for field in dataclasses.fields(value):
            item, since = getattr(value, field.name), field.metadata.get("since", 1)
            if since == 1 or item != field.default:
                fields[field.name] = _encode(item, arrays, versions)
                versions.add(since)
        return {"type": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray):
        np.save(buffer := io.BytesIO(), value, allow_pickle=False)
        arrays[name := f"arrays/{len(arrays)}.npy"] = buffer.getvalue()
        return {"array": name}
    if isinstance(value, tuple | list):
        items = [_encode(item, arrays, versions) for item in value]
        return items if isinstance(value, tuple) else {"list": items}
    if isinstance(value, dict):
        return {"map": {name: _encode(item, arrays, versions) for name, item in value.items()}}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def _read(kind: type, archive: zipfile.ZipFile) -> Any:
    if archive.testzip() is not None:
        raise ValueError("a checksum does not match")
    document = json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else None
    if not isinstance(document, dict) or document.get("format") != "zoro":
        raise _Refused(f"is not a file of zoro's results: it has no {_DOCUMENT} of that format")
    version, result = document.get("version"), document.get("result")
    if type(version) is not int or version < 1 or not isinstance(result, dict):
        raise ValueError("its version or its result is missing")
    if version > VERSION:
        raise _Refused(f"has format version {version}, and this zoro reads {VERSION}: upgrade zoro")
    if result.get("type") != kind.__name__:
        raise _Refused(f"holds a {result.get('type')}, not a {kind.__name__}")
    return _decode(result, kind, archive, kind.__name__)


def _decode(value: Any, hint: Any, archive: zipfile.ZipFile, where: str) -> Any:
    """The value, which must be of the type that its field declares. `Any` stands for arrays."""
    kind, inner = typing.get_origin(hint) or hint, typing.get_args(hint)
    if hasattr(kind, "__value__"):  # recent NumPy declares NDArray with a `type` statement
        kind = typing.get_origin(kind.__value__)
    tagged = value if isinstance(value, dict) else {}

    if kind in (typing.Union, types.UnionType):
        return None if value is None else _decode(value, inner[0], archive, where)
    if dataclasses.is_dataclass(kind) and "fields" in tagged:
        # Public classes claim the module "zoro", where their own name may not be loaded yet.
        hints, fields = typing.get_type_hints(hint, {hint.__name__: hint}), tagged["fields"]
        if unknown := fields.keys() - hints.keys():
            raise _Refused(f"has a field {where}.{min(unknown)} that this zoro lacks: upgrade zoro")
        return hint(**{n: _decode(v, hints[n], archive, f"{where}.{n}") for n, v in fields.items()})
    if kind in (Any, np.ndarray) and "array" in tagged:
        array = np.lib.format.read_array(io.BytesIO(archive.read(tagged["array"])))
        if array.dtype.kind in "bif":
            return array
    elif kind is Any and "list" in tagged:
        return [_decode(item, Any, archive, where) for item in tagged["list"]]
    elif kind is tuple and isinstance(value, list):
        if inner[-1] is ... or len(inner) == len(value):
            return tuple(_decode(item, inner[0], archive, where) for item in value)
    elif kind is dict and "map" in tagged:
        return {n: _decode(v, inner[1], archive, f"{where}[{n}]") for n, v in tagged["map"].items()}
    elif kind is float and (type(value) in (int, float) or "float" in tagged):
        return float(tagged.get("float", value))
    elif type(value) is kind or (kind is typing.Literal and value in inner):
        return value
    elif kind is Any and value is None:
        return None
    raise ValueError(f"{where} has a value of the wrong type")
