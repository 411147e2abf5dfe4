"""Read a CSV file however a spreadsheet saved it, or say why it cannot be read safely."""

import codecs
import csv
import io
import re
from pathlib import Path

import pandas as pd

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GAPS = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")
_NUMBER = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in ".,"}


class UnreadableError(ValueError):
    """The message names the cause and the cure."""


def _decode(raw: bytes, encoding: str | None) -> str:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UnreadableError("This is a workbook. Save its sheet as CSV.")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > 5:
        marked = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or marked or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        problem = f"The file is not {encoding or marked or 'UTF-8 or Shift-JIS'} text ({error})."
    if not (encoding or marked):
        # Other code pages can pass for Shift-JIS, but yield stray kanji or half-width kana.
        text = raw.decode("cp932", errors="replace")
        words, halves = re.findall("[ぁ-ヶ一-龥]{2}(?![A-Za-z])", text), re.findall("[｡-ﾟ]", text)
        if "\ufffd" not in text and len(words) > len(halves):
            return text
    raise UnreadableError(f"{problem} Name its encoding with --encoding, such as cp1252.")


def _table(text: str, required: list[str]) -> pd.DataFrame:
    """The cells below the header, as text, indexed by line number."""
    absent = required
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = {}
            for row in reader:
                rows[reader.line_num] = [cell.strip() for cell in row]
        except csv.Error as error:
            raise UnreadableError(f"Line {reader.line_num} is not valid CSV: {error}.") from None
        spelling = {name.lower(): name for name in required}
        for line, row in rows.items():
            cells = {cell.lower() for cell in row}
            absent = min(absent, [name for name in required if name.lower() not in cells], key=len)
            if not absent:
                header = [spelling.get(cell.lower(), cell) for cell in row]
                body = {
                    n: cells
                    for n, cells in rows.items()
                    if n > line and any(cells) and cells != row
                }
                return _frame(header, body, required)
    raise UnreadableError(f"No line of the file is a full header: it lacks {', '.join(absent)}.")


def _frame(header: list[str], body: dict[int, list[str]], required: list[str]) -> pd.DataFrame:
    width = max(at for at, name in enumerate(header) if name) + 1
    for name in required:
        if header.count(name) > 1:
            raise UnreadableError(f"The column {name!r} appears twice. Remove one.")
    for line, cells in body.items():
        if len(cells) < width or any(cells[len(header) :]):
            raise UnreadableError(
                f"Line {line} has {len(cells)} cells, but the header has {width}. Remove any notes "
                "below the table, and quote cells that contain the separator."
            )
    table = pd.DataFrame([cells[:width] for cells in body.values()], list(body), header[:width])
    return table[required].mask(table[required].isin(_GAPS))


def _decimal_mark(numbers: pd.DataFrame) -> str:
    """The mark that some cell shows cannot be a thousands separator, as 1,200 could be."""
    cells = pd.Series(numbers.to_numpy().ravel()).dropna().astype(str)
    sure = cells[~cells.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")]
    for mark in ".,":
        if sure.str.contains(mark, regex=False).any():
            return mark
    if len(sure) < len(cells):
        example = cells.drop(sure.index).iloc[0]
        raise UnreadableError(
            f"{example!r} could be thousands or decimals. Name the mark with --decimal."
        )
    return "."


def read(
    path: Path,
    numeric: list[str],
    labels: list[str],
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """The columns `numeric`, as numbers, and `labels`, as text."""
    table = _table(_decode(path.read_bytes(), encoding), numeric + labels)
    mark = decimal or _decimal_mark(table[numeric])
    for name in numeric:
        for line, cell in table[name].dropna().items():
            if not _NUMBER[mark].fullmatch(cell):
                raise UnreadableError(
                    f"Line {line}: {name} is {cell!r}, which is not a plain number with {mark!r} "
                    "as its decimal mark. Save the file without units or thousands separators."
                )
        table[name] = table[name].map(
            lambda cell: float(cell.replace(",", ".")), na_action="ignore"
        )
    return table.reset_index(drop=True)
