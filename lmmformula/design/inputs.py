"""The arguments beside a formula, such as groups= and offset=, as columns of the table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmmformula.design import frames, matching, relations
from lmmformula.design.columns import codes_in, levels_of
from lmmformula.design.recipe import Recipe


def _group_names(groups: Any, frame: frames.Frame) -> list[str] | None:
    """The columns or index levels that `groups` names, or None if it holds the labels itself."""
    if pd.api.types.is_scalar(groups):
        return [str(groups)]
    # A Series made from a column, such as df.zip.str[:3], carries its name but is not it.
    if isinstance(groups, pd.Series) and str(groups.name) in frame.names:
        same = frames.aligned(groups, frame, "groups").equals(frame.column(str(groups.name)))
        return [str(groups.name)] if same else None
    if isinstance(groups, pd.Index) and len(groups) != len(frame.index):
        groups = list(groups)
    if isinstance(groups, list | tuple) and groups and all(isinstance(g, str) for g in groups):
        known = set(frame.names)
        if known.issuperset(groups) or (len(groups) != len(frame.index) and len(groups) < 10):
            return list(groups)
    return None


def add_inputs(
    recipe: Recipe, frame: frames.Frame, columns: dict[str, pd.Series], given: Mapping[str, Any]
) -> None:
    """Put the columns for each argument in `columns`, and their names in the recipe."""
    for argument, value in given.items():
        if value is None or argument in (*relations.ARGUMENTS, relations.METRIC):
            continue
        if argument == "groups":
            names = _group_names(value, frame)
        else:
            names = [value] if isinstance(value, str) else None
        if names is None:
            vectors = vectors_of(argument, value, frame)
            columns |= {name: vector for name, (vector, _) in vectors.items()}
            recipe.series_names |= {name: own for name, (_, own) in vectors.items() if own}
            names = list(vectors)
        else:
            columns |= {name: frame.column(name, f"data (for {argument}=)") for name in names}
        recipe.inputs[argument] = names
    relations.add_relations(recipe, frame, columns, given)


def vectors_of(argument: str, value: Any, frame: frames.Frame) -> dict[str, tuple[pd.Series, str]]:
    """The columns for an argument that was given as values, with their own names if any."""
    index = frame.index
    if argument != "groups" and np.ndim(value) == 0:
        value = np.full(len(index), value)
    if isinstance(value, pd.MultiIndex) and len(value) == len(index):
        value = value.to_frame().set_axis(index)
    several = argument == "groups" and isinstance(value, pd.DataFrame)
    parts = [part for _, part in value.items()] if several else [value]
    return {
        f"<{argument}{at + 1 if at else ''}>": (
            frames.aligned(part, frame, argument),
            name if isinstance(name := getattr(part, "name", ""), str) else "",
        )
        for at, part in enumerate(parts)
    }


def by_row(
    values: Any, labels: pd.Series | None, index: pd.Index, argument: str, *, is_fit: bool
) -> Any:
    """Spread covariates given by cluster over the rows: by label, or else in sorted order.

    `labels` has each row's cluster. A row without one gets missing values.
    """
    if values is None or labels is None:
        return values
    levels = levels_of(labels)
    codes = codes_in(levels, labels)
    if isinstance(values, pd.Series | pd.DataFrame):
        if values.index.equals(index) or not len(levels):
            return values
        target = matching.Target(
            rows=matching.Labelled(index),
            keep=codes >= 0,
            group_labels=levels.rename("groups"),
            group_codes=codes[codes >= 0],
            needs_all=True,
            has_all_groups=is_fit,
        )
        try:
            found = matching.match(matching.Labelled(values.index), target, argument)
        except ValueError:
            raise ValueError(
                f"{argument} must be indexed as the other rows are or, with a row a cluster, by "
                "the group labels, and not in a way that could be either. Give it such an index, "
                "or pass its .to_numpy() to match by position."
            ) from None
        if found.rows is not None or found.groups is None:
            return values
        positions = np.append(found.given[np.argsort(found.groups)], -1)[codes]
        return values.reset_index(drop=True).reindex(positions).set_axis(index)
    if len(values) == len(index) or len(values) != len(levels):
        return values
    rows = np.asarray(values)[codes]
    return np.where(labels.isna(), np.nan, rows.T).T if labels.hasnans else rows
