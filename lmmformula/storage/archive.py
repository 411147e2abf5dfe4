"""The file: a zip archive of one JSON record and its arrays."""

import io
import json
import os
import uuid
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any
from zoneinfo import ZoneInfoNotFoundError

import numpy as np

from lmmformula._typing import File
from lmmformula.records.estimates import Estimates
from lmmformula.records.specification import Specification
from lmmformula.storage import faithful, fit_records, plain, upgrades

FORMAT = 4

Saved = tuple[Specification, Estimates | None]  # a model alone has no estimates


def _write(
    file: IO[bytes], spec: Specification, estimates: Estimates | None, *, portable: bool = True
) -> None:
    writer = plain.Writer(spec.recipe.formulas.values(), portable=portable)
    model = fit_records.write_specification(spec)
    fit = estimates and plain.simplified(fit_records.write_estimates(estimates))
    record = json.dumps(writer.encode({"model": model, "fit": fit}))
    if writer.pickled:
        faithful.check(spec, portable=portable)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(
            "lmmformula.json", json.dumps({"format": FORMAT, "arrays": len(writer.arrays)})
        )
        archive.writestr("record.json", record)
        for number, array in enumerate(writer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def as_bytes(spec: Specification, estimates: Estimates | None, *, portable: bool = True) -> bytes:
    _write(buffer := io.BytesIO(), spec, estimates, portable=portable)
    return buffer.getvalue()


def _send(file: IO[bytes], content: bytes) -> None:
    """To a stream that may be unable to seek, and may take only a part at a time."""
    if isinstance(file, io.TextIOBase) or not hasattr(file, "write"):
        raise TypeError("path must be a file name, or a file that was opened with mode 'wb'.")
    while content:
        content = content[file.write(content) or len(content) :]


def save(path: File, spec: Specification, estimates: Estimates) -> None:
    """Write beside `path` and then rename, so that a failure leaves any old file whole."""
    if not isinstance(path, str | os.PathLike):
        return _send(path, as_bytes(spec, estimates))
    path = Path(path).expanduser()
    if path.exists() and not path.is_file():  # a pipe or a device is written to, never replaced
        content = as_bytes(spec, estimates)
        with path.open("wb") as stream:
            return _send(stream, content)
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {str(path.parent)!r} does not exist.")
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with scratch.open("xb") as file:
            _write(file, spec, estimates)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            scratch.chmod(path.stat().st_mode)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


class _NewerFormatError(ValueError):
    """The file may well be whole."""


def _content(path: File | bytes) -> bytes:
    if isinstance(path, bytes | bytearray | memoryview):
        return bytes(path)
    if isinstance(path, str | os.PathLike):
        return Path(path).expanduser().read_bytes()
    if isinstance(path, io.TextIOBase) or not hasattr(path, "read"):
        raise TypeError("path must be a file name, bytes, or a file opened with mode 'rb'.")
    with suppress(OSError, AttributeError):  # a pipe has no start to go back to
        path.seek(0)
    return path.read()


def _read(content: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        header = json.loads(archive.read("lmmformula.json"))
        if header["format"] > FORMAT:
            raise _NewerFormatError(
                f"This file has format {header['format']}, which is newer than this lmmformula "
                f"can read ({FORMAT}). Upgrade lmmformula to open it."
            )
        members = (io.BytesIO(archive.read(f"{n}.npy")) for n in range(header["arrays"]))
        arrays = [np.lib.format.read_array(member, allow_pickle=False) for member in members]
        record = json.loads(
            archive.read("record.json"), object_hook=partial(plain.decode, arrays=arrays)
        )
    upgrades.upgrade(record, header["format"])
    return record


def read(path: File | bytes, supplied: Mapping[str, Any]) -> Saved:
    """`supplied` holds objects to use in place of the saved copies of the user's own."""
    content = _content(path)
    try:
        record = _read(content)
    except (_NewerFormatError, MemoryError, Warning):
        raise
    except ZoneInfoNotFoundError as error:
        raise ValueError(
            f"{error.args[0]}. Install or upgrade tzdata to open this file."
        ) from error
    except Exception as error:  # with the bytes in hand, whatever fails is their fault
        name = repr(str(path)) if isinstance(path, str | os.PathLike) else "The input"
        raise ValueError(
            f"{name} is truncated or damaged, or was not written by results.save() ({error}). "
            "A file from pickle or joblib opens with that library's own load."
        ) from error
    spec = fit_records.read_specification(record["model"], supplied)
    return spec, record["fit"] and fit_records.read_estimates(record["fit"], spec.kind)
