"""The saved format: a zip archive of one JSON record and its arrays. See docs/storage.md.

The keys written here, and the fields of the records that results hand over, are the format.
A change to any of them needs a new FORMAT, and a step in `_read` that upgrades older records.
"""

import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from lmmformula.families.lookup import BY_NAME
from lmmformula.results.context import ModelLike
from lmmformula.storage import design_records, plain, schema

FORMAT = 1


def _model_record(model: ModelLike) -> dict[str, Any]:
    recipe, family = model._recipe, model.family
    built_in = type(family) is BY_NAME.get(family.name)
    return {
        "kind": model._kind,
        "family": {"name": family.name, "options": vars(family)} if built_in else family,
        "recipe": design_records.write_recipe(recipe),
        "design": None if model._design is None else design_records.write_design(model._design),
        "candidates": model._candidates,
        "labels": model._labels,
        "sizes": model._sizes,
        "nobs": model._nobs,
        "n_dropped": model._n_dropped,
    }


def _model_from(record: dict[str, Any], context: Mapping[str, Any]) -> Any:
    family, recipe = record["family"], record["recipe"]
    if isinstance(family, dict):
        family = BY_NAME[family["name"]](**family["options"])
    elif isinstance(family := context.get("family", family), plain.Unavailable):
        family()
    return object.__new__(ModelLike._registry[record["kind"]])._but(
        family=family,
        _recipe=design_records.read_recipe(recipe, context),
        _design=None if record["design"] is None else design_records.read_design(record["design"]),
        _latest=None,
        **{
            f"_{key}": record[key] for key in ("candidates", "labels", "sizes", "nobs", "n_dropped")
        },
    )


def write(file: IO[bytes], model: ModelLike, fit: dict[str, Any] | None) -> None:
    writer = plain.Writer()
    record = json.dumps(writer.encode({"model": _model_record(model), "fit": fit}))
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(
            "lmmformula.json", json.dumps({"format": FORMAT, "arrays": len(writer.arrays)})
        )
        archive.writestr("record.json", record)
        for number, array in enumerate(writer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def reduce(model: ModelLike, fit: dict[str, Any] | None) -> tuple[Any, ...]:
    """A pickle holds the same archive, and names nothing but `lmmformula.load`."""
    buffer = io.BytesIO()
    write(buffer, model, fit)
    return load, (buffer.getvalue(),)


def save(path: Any, model: ModelLike, fit: dict[str, Any]) -> None:
    """Write beside `path` and then rename, so that a failure leaves any old file whole."""
    if hasattr(path, "write"):
        return write(path, model, fit)
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {str(path.parent)!r} does not exist.")
    scratch = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with scratch.open("xb") as file:
            write(file, model, fit)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            scratch.chmod(path.stat().st_mode)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def _read(source: Any) -> dict[str, Any]:
    with zipfile.ZipFile(source) as archive:
        header = json.loads(archive.read("lmmformula.json"))
        if header["format"] > FORMAT:
            raise ValueError(
                f"This file has format {header['format']}, which is newer than this lmmformula "
                f"can read ({FORMAT}). Upgrade lmmformula to open it."
            )
        members = (io.BytesIO(archive.read(f"{n}.npy")) for n in range(header["arrays"]))
        arrays = [np.lib.format.read_array(member, allow_pickle=False) for member in members]
        record = json.loads(
            archive.read("record.json"), object_hook=partial(plain.decode, arrays=arrays)
        )
    schema.check(record, header["format"])
    return record


def load(path: Any, *, context: Mapping[str, Any] | None = None) -> Any:
    """Open results that ``results.save`` wrote.

    Only open files from a source that you trust: they hold formulas, which run code.

    Parameters
    ----------
    path : str, path, binary file or bytes
    context : mapping, optional
        Your own functions by their names in the formula, and your own family as ``"family"``,
        in place of the saved copies. Needed only where those were saved by another Python.

    Returns
    -------
    results
        Of the class that was saved.

    Examples
    --------
    >>> import io, lmmformula
    >>> data = lmmformula.datasets.load_sacramento()
    >>> results = lmmformula.RandomIntercept.from_formula("beds ~ sqft", data, groups="zip").fit()
    >>> results.save(file := io.BytesIO())
    >>> lmmformula.load(file).llf == results.llf
    True
    """
    source: Any = io.BytesIO(path) if isinstance(path, bytes) else path
    try:
        record = _read(source if hasattr(source, "read") else Path(source).expanduser())
    except (
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        EOFError,
        json.JSONDecodeError,
        NotImplementedError,
        schema.SchemaError,
    ) as error:
        name = repr(str(path)) if isinstance(path, str | os.PathLike) else "The input"
        raise ValueError(
            f"{name} is truncated or damaged, or was not written by results.save() ({error}). "
            "A file from pickle or joblib opens with that library's own load."
        ) from error
    model = _model_from(record["model"], context or {})
    return (
        model if record["fit"] is None else model._results_class._from_record(model, record["fit"])
    )


load.__module__ = "lmmformula"
