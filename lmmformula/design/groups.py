"""Cluster labels: from columns to codes at the fit, and back to the fit's codes at predict."""

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import quoted, some, warn
from lmmformula.design.columns import (
    codes_in,
    kind_of,
    levels_of,
    loose,
    value_labels,
    warn_of_labels,
)
from lmmformula.exceptions import DataWarning

NEW, MISSING = -1, -2  # the codes of a label that the fit did not see, and of a missing one


def encode(columns: list[pd.Series], names: list[str]) -> tuple[Array, pd.Index]:
    """Each row's cluster, and the clusters' labels in order."""
    levels = [levels_of(column) for column in columns]
    codes = [codes_in(*pair) for pair in zip(levels, columns, strict=True)]
    for column, level, name in zip(columns, levels, names, strict=True):
        if level.dtype.kind == "f" and not np.isfinite(level).all():
            raise ValueError(f"{name!r} has infinite labels. Correct them, or set them to NaN.")
        warn_of_labels(column, level, name)
    if len(columns) == 1:
        return codes[0], levels[0].rename(names[0])
    combined, inverse = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    return inverse.ravel(), pd.MultiIndex(levels, list(combined.T), names=names)


def match(columns: list[pd.Series], labels: pd.Index) -> Array:
    """Each row's position in `labels`, or NEW, or MISSING."""
    levels = list(labels.levels) if isinstance(labels, pd.MultiIndex) else [labels]
    codes = [_match_level(*pair) for pair in zip(columns, levels, strict=True)]
    found = codes[0]
    if isinstance(labels, pd.MultiIndex):
        known = pd.MultiIndex.from_arrays(labels.codes)
        found = known.get_indexer(pd.MultiIndex.from_arrays(codes))
    return np.where(np.any([column.isna() for column in columns], axis=0), MISSING, found)


def _match_level(column: pd.Series, level: pd.Index) -> Array:
    if column.isna().all():
        return np.full(len(column), NEW)
    # Of partly labelled numbers, either side may happen to hold none that has a label.
    is_part = value_labels(column) or (value_labels(level) and column.dropna().isin(level).all())
    if kind_of(column) != kind_of(level) and not is_part:
        raise ValueError(
            f"The groups {level.name!r} were {kind_of(level)} at the fit "
            f"({some(level[:2])}) but are {kind_of(column)} here "
            f"({some(column.dropna()[:2])}), so none would be recognised. Convert them to the "
            "same type, with any leading zeros."
        )
    codes = codes_in(level, column, str(level.name))
    _warn_of_near_misses(column[codes < 0].dropna(), level)
    return codes


def _warn_of_near_misses(unknown: pd.Series, level: pd.Index) -> None:
    """Warn of unknown labels that equal known ones but for padding, case, spaces or type."""
    if not len(unknown) or (unknown.dtype.kind in "iu" and level.dtype.kind in "iu"):
        return
    known = {loose(label): label for label in level}
    near = [label for label in unknown.unique() if loose(label) in known]
    if near:
        others = f" The same holds for {len(near) - 1} more." if len(near) > 1 else ""
        warn(
            f"The group {quoted(near[0])} in {level.name!r} is treated as new, though it differs "
            f"from the fit's {quoted(known[loose(near[0])])} only by case, spaces, leading zeros "
            f"or type.{others} If they are the same, write the labels as at the fit.",
            DataWarning,
        )


def cluster_level(
    w: Array, names: list[str], codes: Array, labels: pd.Index, argument: str
) -> Array:
    """One row of `w` a cluster, after checking that a cluster's rows agree."""
    first = np.unique(codes, return_index=True)[1]
    noise = 1e-9 * np.ptp(w, axis=0) + 1e-14 * np.abs(w).max(axis=0)
    varies = np.abs(w - w[first][codes]) > noise
    if varies.any():
        column = int(varies.any(axis=0).argmax())
        which, name = np.unique(codes[varies[:, column]]), names[column]
        by = list(labels.names) if labels.nlevels > 1 else labels.name
        raise ValueError(
            f"{argument}: {name!r} varies within {len(which)} of {len(labels)} clusters (such as "
            f"{some(labels[which[:3]])}), but must be constant in each. Use its cluster mean, as "
            f"in df['w'] = df.groupby({by!r})[{name!r}].transform('mean') and {argument}='~ w' "
            "(for a factor, the means of its dummies), or move it to the main formula."
        )
    return w[first]
