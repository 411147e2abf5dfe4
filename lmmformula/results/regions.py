"""The larger areas in which groups are ranked or benchmarked, and the targets for them."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import quoted, some, suggest
from lmmformula.design import columns, groups, matching


def by_group(column: pd.Series, name: str, codes: Array, labels: pd.Index) -> pd.Series:
    """Return each group's one value of a column of rows. `codes` has each row's group, or -1."""
    used = np.flatnonzero((codes >= 0) & column.notna().to_numpy())
    if len(split := matching.varying_groups(column.iloc[used], codes[used])):
        raise ValueError(
            f"within: {name!r} varies within {len(split)} groups (such as "
            f"{some(labels[split[:3]])}), but each must lie in one larger area. To report their "
            "parts separately, add it to by=."
        )
    present, first = np.unique(codes[used], return_index=True)
    return column.iloc[used[first]].set_axis(labels[present])


def _for_each(given: pd.Series, labels: pd.Index, argument: str) -> pd.Series:
    """Return the value of `given` for each label. All must have one."""
    if matching.are_row_numbers(given.index) and set(given.index) != set(labels):
        raise ValueError(
            f"{argument} must be indexed by the labels, such as {some(labels[:3])}, but its index "
            "only numbers its rows. Use set_index."
        )
    positions = matching.positions_in(given.index, labels)
    is_absent = np.append(given.isna().to_numpy(), True)[positions]
    if is_absent.any():
        raise ValueError(
            f"{argument} must have one value for each label, but has none for "
            f"{some(labels[is_absent][:5])}. It has {some(given.index[:3])}."
        )
    return given.iloc[positions]


def of_groups(
    labels: pd.Index, within: object, column: Callable[[str], pd.Series] | None
) -> tuple[Array, pd.Index]:
    """Return each group's position among the larger areas that `within` gives, and their labels.

    Without it there is one area. `column` gives the groups' values of a column of the data.
    """
    if within is None:
        return np.zeros(len(labels), int), pd.Index(["all"])
    if isinstance(within, str) and within in labels.names:
        values = pd.Series(labels.get_level_values(within))
    elif isinstance(within, str) and column is not None:
        values = _for_each(column(within), labels, f"within={within!r}")
    elif isinstance(within, Mapping | pd.Series):
        values = _for_each(pd.Series(within), labels, "within")
    else:
        raise ValueError(
            f"within must name a column of by= ({some(labels.names)}) or of the data, or map each "
            f"group's label to its larger area, not {within!r:.60}. Draws that were pickled no "
            "longer have their data."
        )
    name = within if isinstance(within, str) else "within"
    return groups.encode([columns.normalise(values, name)], [name])


def members(codes: Array, count: int) -> list[Array]:
    """Return, for each of `count` larger areas, the positions of its groups."""
    return np.split(
        np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, None, count))[:-1]
    )


def _by_indicator(target: object, names: Sequence[str]) -> dict[str, object]:
    """Return the user's targets keyed by indicator, each still as it was given."""
    if isinstance(target, pd.DataFrame):
        target = target["estimate"] if "estimate" in target else dict(target.items())
    if (
        isinstance(target, pd.Series)
        and "indicator" in target.index.names
        and target.index.nlevels > 1
    ):
        parts = target.groupby(level="indicator", sort=False)
        return {str(name): part.droplevel("indicator") for name, part in parts}
    if isinstance(target, Mapping | pd.Series) and any(key in names for key in target.keys()):  # noqa: SIM118
        return {str(key): value for key, value in target.items()}
    if len(names) > 1:
        raise ValueError(
            f"The draws have several indicators ({some(names)}), so target must say which it is "
            f"for, as in {{{names[0]!r}: ...}}."
        )
    return {names[0]: target}


def targets(target: object, names: Sequence[str], areas: pd.Index | None) -> dict[str, Array]:
    """Return, for each indicator that has a target, that of each larger area in `areas`.

    If `areas` is None, each has one target, which is for all the groups.
    """
    found = {}
    for name, given in _by_indicator(target, names).items():
        if name not in names:
            raise ValueError(
                f"target names {name!r}, but the draws are of {some(names)}.{suggest(name, names)}"
            )
        is_labelled = isinstance(given, Mapping | pd.Series)
        values = pd.Series(given if is_labelled else [given])
        if areas is not None and is_labelled:
            values = _for_each(values, areas, "target")
        elif areas is not None or len(values) > 1:
            raise ValueError(
                "target must be one number or, with within=, a dict or Series that has a number "
                "for each larger area. Pass both, or neither."
            )
        if not all(isinstance(v, Real) and np.isfinite(float(v)) for v in values):
            raise ValueError(f"target must hold finite numbers, not {quoted(given):.60}.")
        found[name] = values.to_numpy(float)
    return found
