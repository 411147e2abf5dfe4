"""Families, to and from the records of the newest format."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lmmformula.families import Censored, Family, Interval, Truncated
from lmmformula.families.lookup import BY_NAME
from lmmformula.families.ordered import on_levels
from lmmformula.families.wrappers import Wrapper, layers
from lmmformula.storage import plain
from lmmformula.storage.design_records import Record

_WRAPPERS: dict[str, Any] = {wrapper.word: wrapper for wrapper in (Censored, Interval, Truncated)}


def write_family(family: Family) -> Record | Family:
    if isinstance(family, Wrapper):
        # Bounds that were given as values are data: the design has them, under these names.
        given = zip(family.options.items(), family.inputs, strict=True)
        options = {key: f"<{name}>" if np.ndim(value) else value for (key, value), name in given}
        return {"name": family.word, "options": options, "family": write_family(family.family)}
    built_in = type(family) is BY_NAME.get(family.name)
    return {"name": family.name, "options": vars(family)} if built_in else family


def read_family(saved: Any, supplied: Mapping[str, Any], key: str = "family") -> Family:
    if isinstance(saved, dict) and "family" in saved:
        return _WRAPPERS[saved["name"]](
            read_family(saved["family"], supplied, key), **saved["options"]
        )
    if isinstance(saved, dict) and "levels" in saved["options"]:
        return on_levels(BY_NAME[saved["name"]](), saved["options"]["levels"])
    if isinstance(saved, dict):
        return BY_NAME[saved["name"]](**saved["options"])
    family = supplied.get(key, saved)
    # The user may supply their family with its wrappers, which the record has already.
    return family() if isinstance(family, plain.Unavailable) else layers(family)[1]
