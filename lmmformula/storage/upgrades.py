"""From each saved format to the next. Keys that are merely new get their defaults in `schema`."""

from collections.abc import Callable

import numpy as np
from scipy.special import entr

from lmmformula.storage import schema
from lmmformula.storage.design_records import Record


def _from_1(record: Record) -> None:
    recipe = record["model"]["recipe"]
    recipe["mixing_argument"] = recipe.pop("weights_argument")
    for key in ("terms", "names", "column_terms"):
        recipe[key]["mixing"] = recipe[key].pop("weights")
    if record["fit"] and record["model"]["kind"] in ("LatentMixture", "GlobalMixture"):
        by_group = (
            record["model"]["kind"] == "GlobalMixture" and record["model"]["labels"] is not None
        )
        for fit in record["fit"]["fits"].values():
            labels = fit["posterior" if by_group else "resp"]
            fit["uncertainty"] = np.nan if labels is None else float(entr(labels).sum())


def _from_2(record: Record) -> None:
    if (fit := record["fit"]) and "error_clusters" in fit:
        fit["error_clusters"] = [fit["error_clusters"]] if fit["error_clusters"] else []


_STEPS: dict[int, Callable[[Record], None]] = {1: _from_1, 2: _from_2}


def upgrade(record: Record, version: int) -> None:
    """Bring a record to the newest format, in place, holding it to each format on the way."""
    schema.check(record, version)
    while version in _STEPS:
        _STEPS[version](record)
        version += 1
        schema.check(record, version)
