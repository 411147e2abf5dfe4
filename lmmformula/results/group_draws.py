"""What group_draws returns: joint draws of the groups' indicators, and what follows from them."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha, quoted, some, suggest, warn
from lmmformula.exceptions import DataWarning
from lmmformula.prediction.groups.benchmarking import Areas
from lmmformula.prediction.groups.cautions import warn_of_few_draws
from lmmformula.prediction.groups.estimates import COLUMNS, Described, mean_of_draws, summarise
from lmmformula.prediction.groups.ranks import Ranks
from lmmformula.results import regions
from lmmformula.results.group_tables import estimates_table, table_index

Within: TypeAlias = str | Mapping[Any, Hashable] | pd.Series | None


class GroupDraws:
    """Joint draws of each group's indicators, from ``results.group_draws``.

    In one draw all the groups have the same parameters, so ranks and differences allow for what
    their errors share. Every table is an ordinary DataFrame or Series.

    Examples
    --------
    >>> from lmmformula import RandomIntercept, datasets
    >>> results = RandomIntercept.from_formula(
    ...     "price ~ np.log(sqft) + (1 | zip)", datasets.load_sacramento(), family="lognormal"
    ... ).fit()
    >>> draws = results.group_draws("median", at={"sqft": 1500})
    >>> draws.prob_highest(0.1).idxmax()
    ('z95819', 'median')
    >>> bool(draws.contrast("z95819", "z95823").loc["median", "lower"] > 0)
    True
    """

    def __init__(
        self, described: Described, column: Callable[[str], pd.Series] | None = None
    ) -> None:
        self._described = described
        self._column = column  # gives each group's value of a column of the rows that it describes
        # The latest ranks, keyed by the regions within which they were taken.
        self._ranked: dict[bytes, list[Ranks]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the draws, but not the user's table."""
        return vars(self) | {"_column": None, "_ranked": {}}

    def __repr__(self) -> str:
        n_groups, _, n_draws = self._described.values.shape
        names = some(self._described.names)
        return f"<GroupDraws: {n_draws:,} draws of {names} for {n_groups:,} groups>"

    @property
    def _index(self) -> pd.MultiIndex:
        return table_index(self._described.labels, self._described.names)

    @property
    def values(self) -> pd.DataFrame:
        """The draws, with a row for each draw and a column for each group and indicator."""
        values = self._described.values
        draws = pd.RangeIndex(values.shape[-1], name="draw")
        return pd.DataFrame(values.reshape(-1, len(draws)).T, draws, self._index, copy=True)

    def _summarised(self, values: Array, alpha: float) -> Array:
        """Return the mean, sd and interval of draws on the last axis; warn if they are too few."""
        check_alpha(alpha)
        found = summarise(values, alpha)
        if (found[..., 1] > 0).any():
            warn_of_few_draws(alpha, values.shape[-1])
        return found

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each group's estimates with their intervals: the table of ``group_estimates``.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            By group and indicator: ``estimate``, ``se``, ``lower``, ``upper`` and ``n``.
        """
        found = self._summarised(self._described.values, alpha)
        return estimates_table(replace(self._described, values=found))

    # Ranks.

    def _regions(self, within: Within) -> tuple[Array, pd.Index]:
        """Return each group's position among the larger areas of `within`, and their labels."""
        return regions.of_groups(self._described.labels, within, self._column)

    def _ranks(self, within: Within) -> Iterator[tuple[tuple[Array, int], Ranks]]:
        """Yield the ranks of each indicator in each larger area, after their place in a table."""
        codes, labels = self._regions(within)
        values = self._described.values
        places = [
            (groups, indicator)
            for groups in regions.members(codes, len(labels))
            for indicator in range(values.shape[1])
        ]
        if (key := codes.tobytes()) not in self._ranked:
            self._ranked = {key: [Ranks.of(values[place]) for place in places]}
        return zip(places, self._ranked[key], strict=True)

    def ranks(self, alpha: float = 0.05, *, within: Within = None) -> pd.DataFrame:
        """Each group's expected rank, from 1 for the lowest. Tied values share their rank.

        Parameters
        ----------
        alpha : float
            The intervals have the level 1 - `alpha`, for each group on its own.
        within : str, mapping or Series, optional
            Rank the groups within each larger area, or year. It is a column of ``by`` or of
            ``data``, or it maps each group's label to its area.

        Returns
        -------
        pandas.DataFrame
            As from `summary_frame`, for the ranks. ``lower`` and ``upper`` are whole or half ranks.
        """
        ranks = np.empty(self._described.values.shape)
        for place, own in self._ranks(within):
            ranks[place] = own.shared
        found = self._summarised(ranks, alpha)
        # An end that falls between two draws moves outward, so that the interval keeps its level.
        found[..., 2] = np.floor(2 * found[..., 2] + 1e-9) / 2
        found[..., 3] = np.ceil(2 * found[..., 3] - 1e-9) / 2
        return estimates_table(replace(self._described, values=found))

    def _chance(self, share: float, within: Within, lowest: bool) -> pd.Series:
        """Return each group's chance of being in this share of the lowest, or highest, groups."""
        if not isinstance(share, Real) or not 0 < float(share) <= 1:
            raise ValueError(f"share must lie between 0 and 1, as 0.1 for a tenth, not {share!r}.")
        found = np.empty(self._described.values.shape[:2])
        for place, ranks in self._ranks(within):
            n_ranked = np.count_nonzero(~np.isnan(ranks.first), axis=0)
            count = np.floor(share * n_ranked + 1e-9)
            if n_ranked.max() and not count.max():
                raise ValueError(
                    f"share={share:g} of {n_ranked.max()} groups is less than one group. Pass at "
                    f"least 1 / {n_ranked.max()}."
                )
            found[place] = mean_of_draws(ranks.among(count, lowest))
        return pd.Series(
            found.ravel(), self._index, name=f"prob_{'lowest' if lowest else 'highest'}"
        )

    def prob_lowest(self, share: float, *, within: Within = None) -> pd.Series:
        """The chance that each group is among this share of the groups with the lowest values.

        Parameters
        ----------
        share : float
            Such as 0.1 for the lowest tenth. The number of groups in it is rounded down, and
            groups that are tied at its edge share its last places.
        within : optional
            As in `ranks`.

        Returns
        -------
        pandas.Series
            By group and indicator.
        """
        return self._chance(share, within, lowest=True)

    def prob_highest(self, share: float, *, within: Within = None) -> pd.Series:
        """The chance that each group is among this share of the groups with the highest values.

        Parameters
        ----------
        share, within
            As in `prob_lowest`.

        Returns
        -------
        pandas.Series
            By group and indicator.
        """
        return self._chance(share, within, lowest=False)

    # Differences.

    def _differences(self, values: Array, index: pd.Index, alpha: float) -> pd.DataFrame:
        """Return the table of some differences, whose draws are the last axis of `values`."""
        table = pd.DataFrame(
            self._summarised(values, alpha).reshape(len(index), -1), index, COLUMNS
        )
        is_positive = np.where(np.isnan(values), np.nan, values > 0)
        return table.assign(prob_positive=mean_of_draws(is_positive).ravel())

    def contrast(self, a: Hashable, b: Hashable, alpha: float = 0.05) -> pd.DataFrame:
        """Group `a` less group `b`, for each indicator.

        Parameters
        ----------
        a, b : label
            Two groups. With several columns in ``by``, each is a tuple.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            By indicator: ``estimate``, ``se``, ``lower``, ``upper``, and ``prob_positive``, the
            chance that `a` is strictly the higher.
        """
        labels = self._described.labels
        first = self._described.values[_position(labels, a, "a")]
        second = self._described.values[_position(labels, b, "b")]
        index = pd.Index(self._described.names, name="indicator")
        return self._differences(first - second, index, alpha)

    def change(
        self, level: str, start: Hashable, end: Hashable, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each area's value at `end` less that at `start`, such as its change between two years.

        Parameters
        ----------
        level : str
            One of the columns of ``by``, such as ``"year"``. The others name the areas.
        start, end : label
            Two of its values. An area that lacks either is left out, with a warning.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        pandas.DataFrame
            By area and indicator, with the columns of `contrast`.
        """
        labels = self._described.labels
        if level not in labels.names:
            raise ValueError(
                f"level must be one of the columns by which the draws are reported "
                f"({some(labels.names)}), not {quoted(level)}. Pass it in by= to group_draws."
            )
        if labels.nlevels == 1:
            for argument, label in (("start", start), ("end", end)):
                _position(labels, label, argument)
            return self.contrast(end, start, alpha)
        codes, periods = pd.factorize(labels.get_level_values(level))
        before = np.flatnonzero(codes == _position(periods, start, "start"))
        after = np.flatnonzero(codes == _position(periods, end, "end"))
        areas = labels.droplevel(level)
        partner = areas[after].get_indexer(areas[before])
        has_both = partner >= 0
        if not has_both.any():
            raise ValueError(f"No area has rows at both {quoted(start)} and {quoted(end)}.")
        if n_left := len(before) + len(after) - 2 * has_both.sum():
            warn(
                f"{n_left} areas have rows at only one of {quoted(start)} and {quoted(end)}, and "
                "are left out.",
                DataWarning,
            )
        values = self._described.values
        changes = values[after[partner[has_both]]] - values[before[has_both]]
        index = table_index(areas[before[has_both]], self._described.names)
        return self._differences(changes, index, alpha)

    # Adjusted draws.

    def centered(self, *, within: Within = None) -> Self:
        """The draws less each draw's plain mean over the groups, such as schools' value added.

        Parameters
        ----------
        within : optional
            Take the mean within each larger area, or year, as in `ranks`.

        Returns
        -------
        GroupDraws
        """
        codes, labels = self._regions(within)
        values = self._described.values.copy()
        for groups in regions.members(codes, len(labels)):
            own = values[groups]
            values[groups] = own - np.nansum(own, axis=0) / np.maximum(np.isfinite(own).sum(0), 1)
        ends = np.zeros(self._described.ends.shape) + np.array([-np.inf, np.inf])
        return type(self)(replace(self._described, values=values, ends=ends), self._column)

    def benchmark(self, target: object, within: Within = None) -> Self:
        """The draws, adjusted so that the population-weighted mean of the estimates is `target`.

        A group's population is the sum of its rows' weights. The adjustment is one ratio for a
        mean that cannot be negative, one odds ratio for a share, and otherwise one difference. So
        every draw stays in its range. The target is taken as known.

        Parameters
        ----------
        target : float, mapping, Series or DataFrame
            One number, or with `within` one for each larger area. With several indicators, a dict
            of those by indicator; the others stay as they are. A table of ``direct_estimates`` by
            the larger areas also serves. Only means, shares and poverty gaps can be benchmarked.
        within : str, mapping or Series, optional
            The larger areas: a column of ``by`` or of ``data``, or a map from each group's label.

        Returns
        -------
        GroupDraws
        """
        described = self._described
        codes, labels = self._regions(within)
        targets = regions.targets(target, described.names, None if within is None else labels)
        values = described.values.copy()
        for name, own_targets in targets.items():
            at = described.names.index(name)
            if not described.adds_up[at]:
                raise ValueError(
                    f"{name!r} cannot be benchmarked: a larger area's quantile, Gini or spread is "
                    "no weighted mean of its groups', and your own function may not be. Give "
                    "targets only for means, shares and poverty gaps, in a dict by indicator."
                )
            for groups, region, value in zip(
                regions.members(codes, len(labels)), labels, own_targets, strict=True
            ):
                where = f"{name!r}" if within is None else f"{name!r} in {quoted(region)}"
                groups = groups[described.totals[groups] > 0]
                values[groups, at] = self._benchmarked(groups, at, value, where)
        return type(self)(replace(described, values=values), self._column)

    def _benchmarked(self, groups: Array, indicator: int, target: float, where: str) -> Array:
        """Return these groups' draws of one indicator, adjusted to the target; or say why not."""
        described = self._described
        values = described.values[groups, indicator]
        if (is_lost := np.isnan(mean_of_draws(values))).any() or not len(groups):
            lost = some(described.labels[groups[is_lost]]) or "any group"
            raise ValueError(f"{where} cannot be benchmarked: there is no estimate for {lost}.")
        low, high = described.ends[groups, indicator].T
        areas = Areas(values=values, low=low, high=high, weights=described.totals[groups])
        try:
            return areas.benchmarked(target)
        except ValueError as error:
            raise ValueError(
                f"{where} cannot be benchmarked: {error}. Check the target's units; a share is a "
                "fraction, and not a percentage."
            ) from None


def _position(labels: pd.Index, label: object, argument: str) -> int:
    """Return the position of the one label that the user gave for `argument`."""
    label = tuple(label) if isinstance(label, list) else label
    try:
        found = labels.get_loc(label)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        found = None
    if not isinstance(found, int | np.integer):
        raise ValueError(
            f"{argument}={quoted(label)} is not one of the labels, which are such as "
            f"{some(labels[:3])}.{suggest(label, labels)}"
        )
    return int(found)
