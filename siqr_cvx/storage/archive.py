"""The container of a model file: a ZIP archive of one JSON document and its arrays."""

import datetime
import io
import json
import math
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from siqr_cvx.support.types import Array

FORMAT, VERSION = "siqr-cvx model", 1
DOCUMENT = "model.json"
MAX_FILE, MAX_DOCUMENT = 2**30, 2**26  # bytes
DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
TAG = "$"  # the key of an object that stands for a value which JSON lacks


class UnreadableError(ValueError):
    """A file cannot be loaded. The message continues a sentence that begins with its name."""


def pack(document: dict[str, Any]) -> bytes:
    """Return the content of a file. The same document always gives the same bytes."""
    arrays: dict[str, Array] = {}
    plain = _encoded({"format": FORMAT, "version": VERSION, **document}, arrays)
    members = {DOCUMENT: json.dumps(plain, indent=1, allow_nan=False).encode()}
    for name, array in arrays.items():
        npy.write_array(buffer := io.BytesIO(), array, (1, 0), allow_pickle=False)
        members[name] = buffer.getvalue()
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member)
    return content.getvalue()


def unpack(file: IO[bytes]) -> dict[str, Any]:
    """Return the document of a file, with its arrays in place."""
    size = file.seek(0, io.SEEK_END)
    if size > MAX_FILE:
        raise UnreadableError(f"has {size:,} bytes, and a model file has at most {MAX_FILE:,}.")
    file.seek(0)
    if (start := file.read(4)) != b"PK\x03\x04":
        advice = "It may be a pickle: open it with pickle, and call save() on the model."
        advice = advice if start[:1] == b"\x80" else "Those are written by save() or --save."
        raise UnreadableError(f"is not a model file. {advice}")
    try:
        return _read_archive(file, size)
    except (zipfile.BadZipFile, EOFError, OSError, RuntimeError) as error:
        raise UnreadableError(
            f"is cut short or damaged ({error}). Copy or save it again."
        ) from None


def _read_archive(file: IO[bytes], size: int) -> dict[str, Any]:
    with zipfile.ZipFile(file) as archive:
        if DOCUMENT not in archive.namelist():
            raise UnreadableError(f"is not a model file: the archive has no {DOCUMENT}.")
        members = archive.infolist()
        is_compressed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
        if is_compressed or sum(member.file_size for member in members) > size:
            raise UnreadableError("has compressed or overlapping members, unlike a model file.")
        if archive.getinfo(DOCUMENT).file_size > MAX_DOCUMENT:
            raise UnreadableError(f"has a {DOCUMENT} of over {MAX_DOCUMENT:,} bytes, the limit.")
        plain = json.loads(archive.read(DOCUMENT))
        _check_version(plain)
        unread = set(archive.namelist())

        def read_array(name: str) -> Array:
            unread.remove(name)  # once each, so that the model is no larger than its file
            return _array_of(archive.read(name))

        return _decoded(plain, read_array)


def _check_version(plain: Any) -> None:
    if not isinstance(plain, dict) or plain.get("format") != FORMAT:
        raise UnreadableError(f"is not a model file: its {DOCUMENT} is another program's.")
    if plain["version"] > VERSION:
        raise UnreadableError(
            f"has format version {plain['version']}, and this release reads up to {VERSION}. "
            "Upgrade siqr-cvx."
        )


def _array_of(member: bytes) -> Array:
    """Read an .npy member without trusting its header for the memory to take."""
    buffer = io.BytesIO(member)
    npy.read_magic(buffer)
    shape, is_fortran, dtype = npy.read_array_header_1_0(buffer)
    if dtype.str not in DTYPES.values() or is_fortran:
        raise ValueError(f"an array has the type {dtype}, or is not in C order")
    return np.frombuffer(buffer.read(), dtype).reshape(shape).copy()


def _encoded(value: Any, arrays: dict[str, Array]) -> Any:
    """Return a value in JSON's types, and add its arrays to `arrays`."""

    def tagged(kind: str, *parts: Any) -> dict[str, Any]:
        return {TAG: kind, "value": _encoded(parts, arrays)}

    match value:
        case np.datetime64() | datetime.datetime():
            time = pd.Timestamp(value)
            return tagged("timestamp", time.isoformat(), time.tz and str(time.tz))
        case np.timedelta64() | datetime.timedelta():
            return tagged("duration", pd.Timedelta(value).isoformat())
        case np.generic():
            return _encoded(value.item(), arrays)
        case float() if not math.isfinite(value):
            return tagged("number", str(value))
        case None | bool() | int() | float() | str():
            return value
        case np.ndarray() if value.dtype.kind in DTYPES:
            arrays[name := f"{len(arrays)}.npy"] = np.array(
                value, DTYPES[value.dtype.kind], order="C"
            )
            return tagged("array", name)
        case list() | tuple() | np.ndarray() | pd.Index():
            return [_encoded(item, arrays) for item in value]
        case dict() if TAG not in value and all(isinstance(key, str) for key in value):
            return {key: _encoded(item, arrays) for key, item in value.items()}
        case dict():
            return tagged("mapping", list(value), list(value.values()))
        case datetime.date():
            return tagged("date", value.isoformat())
        case pd.Period():
            return tagged("period", value.start_time.isoformat(), value.freqstr)
        case pd.Interval():
            return tagged("interval", value.left, value.right, value.closed)
        case pd.Series():
            return tagged("series", value.to_numpy(), value.index, value.index.name)
        case pd.DataFrame():
            columns = {name: column.to_numpy() for name, column in value.items()}
            return tagged("table", columns, value.index, value.index.name)
    raise ValueError(f"a model file cannot hold the {type(value).__name__} {value!r}")


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


DECODERS: dict[str, Callable[..., Any]] = {
    "number": float,
    "mapping": lambda keys, values: dict(zip(keys, values, strict=True)),
    "timestamp": _timestamp,
    "duration": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "period": pd.Period,
    "interval": pd.Interval,
    "series": lambda values, labels, name: pd.Series(values, pd.Index(labels, name=name)),
    "table": lambda columns, labels, name: pd.DataFrame(columns, pd.Index(labels, name=name)),
}


def _decoded(plain: Any, read_array: Callable[[str], Array]) -> Any:
    if isinstance(plain, list):
        return [_decoded(item, read_array) for item in plain]
    if not isinstance(plain, dict):
        return plain
    if TAG not in plain:
        return {key: _decoded(item, read_array) for key, item in plain.items()}
    decode = read_array if plain[TAG] == "array" else DECODERS[plain[TAG]]
    return decode(*_decoded(plain["value"], read_array))
