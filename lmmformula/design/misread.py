"""Tell from a table that its file was read with the wrong separator or header row."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import Any

import pandas as pd

_SEPARATORS = {";": "';'", "\t": "'\\t'", ",": "','", "|": "'|'", " ": "r'\\s+'"}
_TOP = 20  # rows, in which a header is looked for
_COLUMNS = 200  # that are looked at


def _separator(text: str, name: str) -> str | None:
    """The separator by which `text` splits into fields of which `name` is one, as it is typed."""
    for separator, typed in _SEPARATORS.items():
        fields = [field.strip(" \"'\ufeff") for field in text.split(separator)]
        if len(fields) > 1 and name in fields:
            return typed
    return None


def _top(values: Any) -> list[str]:
    """The first values of a column, as text."""
    if not isinstance(values, Iterable) or isinstance(values, str):
        return []
    return [str(value).strip() for value in islice(values, _TOP)]


def cause(name: str, index: pd.Index, parts: list[tuple[str, Any]]) -> str:
    """A sentence on why a table lacks the column `name`, if its file was plainly misread; or ''.

    `parts` has the name and the values of each of the table's columns.
    """
    for label, _ in parts:
        typed = _separator(label, name)
        if typed and (len(parts) == 1 or " " not in label):
            return (
                f" The column {label!r:.60} holds several, so the file seems to have been read "
                f"with the wrong separator. Read it with sep={typed}."
            )
    # pandas makes an index of the first fields, if the header has fewer than the other lines.
    levels = [index[:_TOP].get_level_values(level) for level in range(index.nlevels)]
    for values in [*levels, *(values for _, values in parts[:_COLUMNS])]:
        for row, text in enumerate(_top(values)):
            typed = _separator(text, name)
            if text == name or (typed and len(parts) == 1 and re.search(r"[;\t,|]", text)):
                has_names = not all(label.isdigit() for label, _ in parts)
                return (
                    f" It stands among the values, so the file seems to have been read with the "
                    f"wrong header row. Read it with header={row + has_names}"
                    + (f" and sep={typed}." if text != name else ".")
                )
    are_numbers = [re.fullmatch(r"-?\d+(\.\d+)*", label) for label, _ in parts]
    is_numbered = [label for label, _ in parts] == [str(at) for at in range(len(parts))]
    if len(parts) > 1 and all(are_numbers) and not is_numbered:
        return (
            " The columns are named by numbers, so the file seems to have no header row. Read it "
            "with header=None and names=[...]."
        )
    return ""
