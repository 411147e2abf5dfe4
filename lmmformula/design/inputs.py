"""The arguments beside a formula, such as groups= and offset=, as columns of the table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmformula.design import frames, groups
from lmmformula.design.columns import codes_in, levels_of
from lmmformula.design.recipe import Recipe


def add_inputs(
    recipe: Recipe, frame: frames.Frame, columns: dict[str, pd.Series], given: Mapping[str, Any]
) -> None:
    """Put the columns for each argument in `columns`, and their names in the recipe."""
    for argument, value in given.items():
        if value is None:
            continue
        if argument == "groups":
            names = groups.group_names(value, frame)
        else:
            names = [value] if isinstance(value, str) else None
        if names is None:
            vectors = vectors_of(argument, value, frame.index)
            columns |= {name: vector for name, (vector, _) in vectors.items()}
            recipe.series_names |= {name: own for name, (_, own) in vectors.items() if own}
            names = list(vectors)
        else:
            columns |= {name: frame.column(name, f"data (for {argument}=)") for name in names}
        recipe.inputs[argument] = names


def vectors_of(argument: str, value: Any, index: pd.Index) -> dict[str, tuple[pd.Series, str]]:
    """The columns for an argument that was given as values, with their own names if any."""
    if argument != "groups" and np.ndim(value) == 0:
        value = np.full(len(index), value)
    if isinstance(value, pd.MultiIndex) and len(value) == len(index):
        value = value.to_frame().set_axis(index)
    several = argument == "groups" and isinstance(value, pd.DataFrame)
    parts = [part for _, part in value.items()] if several else [value]
    return {
        f"<{argument}{at + 1 if at else ''}>": (
            frames.aligned(part, index, argument),
            name if isinstance(name := getattr(part, "name", ""), str) else "",
        )
        for at, part in enumerate(parts)
    }


def by_row(values: Any, labels: pd.Series | None, index: pd.Index) -> Any:
    """Spread covariates given by cluster over the rows: by label, or else in sorted order.

    A row without a label gets missing values.
    """
    if values is None or labels is None or len(values) == len(index):
        return values
    levels = levels_of(labels)
    if isinstance(values, pd.Series | pd.DataFrame):
        if not (values.index.is_unique and levels.isin(values.index).all()):
            raise ValueError("Covariates with a row a cluster must be indexed by the group labels.")
        positions = np.where(labels.isna(), -1, codes_in(values.index, labels))
        return values.reset_index(drop=True).reindex(positions).set_axis(index)
    if len(values) != len(levels):
        return values
    rows = np.asarray(values)[codes_in(levels, labels)]
    return np.where(labels.isna(), np.nan, rows.T).T if labels.hasnans else rows
