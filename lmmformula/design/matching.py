"""The one rule by which a user's table, or Series, is matched to the rows of a model.

A table can be read in three ways: by the columns that name the groups, by an index of row labels,
or by an index of group labels. A reading fits if the table's labels are found under it, and if
every column that the table shares with the model then has the model's values. The table is
accepted only if one reading fits.

An index of 0, 1, 2, ... is what pandas gives to any table that is read, merged or reset. So it
identifies nothing, unless it is the model's own index or a shared column bears it out.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design import columns, groups

_MOST = 0.5  # the share of a table's labels that a reading must know, if it misses some units
_NEARLY_ALL = 0.9  # the share of the rows from which an index is taken to be theirs
_MANY_VALUES = 20  # in a column whose values tell rows apart, and so betray a renumbering
_MOST_COLUMNS = 100  # that are searched for one of the model's under another name


class Labelled(NamedTuple):
    """An index, and the columns that go with it. A column is read only when it is asked for."""

    labels: pd.Index
    names: Sequence[str] = ()
    column: Callable[[str], pd.Series] = dict[str, pd.Series]().__getitem__  # indexed by position


@dataclass(frozen=True, kw_only=True)
class Target:
    """The rows to which a table is matched."""

    rows: Labelled
    keep: Array | None = None  # which of those rows the model uses; None if it uses all
    group_labels: pd.Index | None = None
    group_codes: Array | None = None  # of each row that is used
    by_group: bool = False  # one value is wanted for each group, and not for each row
    needs_all: bool = False  # a reading that leaves some row without a value does not fit
    has_all_groups: bool = True  # False for new rows, whose groups are only some of the fit's
    responses: Sequence[str] = ()

    @cached_property
    def used(self) -> Array:
        """The positions, in `rows`, of those that the model uses."""
        return np.arange(len(self.rows.labels)) if self.keep is None else np.flatnonzero(self.keep)

    @property
    def keys(self) -> list[str]:
        """The names of the columns that hold the groups' labels."""
        return [] if self.group_labels is None else [str(n) for n in self.group_labels.names]


class Match(NamedTuple):
    """Row `given[i]` of the user's table describes the used row `rows[i]`, or else `groups[i]`."""

    given: Array
    rows: Array | None  # None if the table describes groups
    groups: Array | None  # None if the model has no groups


def match(table: Labelled, target: Target, argument: str, wanted: Sequence[str] = ()) -> Match:
    """Match the table that was given as `argument`, or refuse it and say what to pass.

    `wanted` names the table's columns whose values are to be used.
    """
    return _Matcher(table=table, target=target, argument=argument, wanted=wanted).run()


def positions_in(labels: pd.Index, wanted: pd.Index) -> Array:
    """The position in `labels` of each label that is wanted; -1 if it has none, or several.

    Where labels repeat they may be old row numbers, so only the very same index is matched.
    """
    if labels.nlevels > 1 and None not in labels.names and set(labels.names) == set(wanted.names):
        labels = labels.reorder_levels(wanted.names)
    if labels.equals(wanted):
        return np.arange(len(wanted))
    if labels.is_unique and wanted.is_unique and labels.nlevels == wanted.nlevels:
        return np.asarray(labels.get_indexer(wanted))
    return np.full(len(wanted), -1)


def are_row_numbers(labels: pd.Index, count: int = 0) -> bool:
    """Whether an index may only number the rows of its table, or of one with `count` rows."""
    if labels.name is not None or labels.dtype.kind not in "iu" or not len(labels):
        return False
    return bool(labels.min() >= 0 and labels.max() < max(len(labels), count) and labels.is_unique)


def differ(first: pd.Series, second: pd.Series) -> Array:
    """Where two columns both have a value, and those differ by more than a file's rounding."""
    both = first.notna().to_numpy() & second.notna().to_numpy()
    first = first[both]
    second = second[both]
    found = np.zeros(len(both), bool)
    if columns.kind_of(first) == columns.kind_of(second) == "numbers":
        if "f" not in (first.dtype.kind, second.dtype.kind):
            found[both] = first.to_numpy(object) != second.to_numpy(object)
            return found
        a, b = (np.array(part.astype(object), float) for part in (first, second))
        size = np.abs(b[np.isfinite(b)]).mean() if np.isfinite(b).any() else 0.0
        found[both] = ~np.isclose(a, b, rtol=1e-5, atol=1e-6 * size)
        return found
    texts = []
    for part in (first, second):
        codes, distinct = pd.factorize(part)
        texts.append(np.array([columns.loose(label) for label in distinct], object)[codes])
    found[both] = texts[0] != texts[1]
    return found


def varying_groups(values: pd.Series, codes: Array) -> Array:
    """The groups whose rows have different values, given each row's group. Gaps do not count."""
    known = np.flatnonzero(values.notna().to_numpy())
    _, first, place = np.unique(codes[known], return_index=True, return_inverse=True)
    numbered = pd.factorize(values)[0][known]
    differs = numbered != numbered[first][place]
    if values.dtype.kind == "f":
        numbers = values.to_numpy(float)[known]
        differs &= ~np.isclose(numbers, numbers[first][place], rtol=1e-9, atol=0.0)
    return np.unique(codes[known][differs])


@dataclass(frozen=True, kw_only=True)
class _Matcher:
    table: Labelled
    target: Target
    argument: str
    wanted: Sequence[str]

    def run(self) -> Match:
        if self.target.keys and set(self.target.keys) <= set(self.table.names):
            return self._by_group_columns()
        by_rows = self._by_row_labels()
        by_groups = self._by_group_labels()
        fitting = [each for each in (by_rows, by_groups) if each and not self._contradiction(each)]
        if self.target.needs_all:
            return self._only_whole([each for each in fitting if self._coverage(each) == 1])
        if by_rows and any(each is by_rows for each in fitting) and self._is_borne_out(by_rows):
            return by_rows
        if not fitting and (reading := by_rows or by_groups):
            self._refuse(self._contradiction(reading))
        # A table of groups, if it is read as rows, makes its variables vary within groups.
        if by_groups and len(by_groups.given) >= _MOST * len(self.table.labels):
            fitting = [each for each in fitting if not self._varies(each)] or fitting
        found = self._only([each for each in fitting if self._finds_its_labels(each)] or fitting)
        self._check_renamed_columns(found)
        return found

    def _refuse(self, reason: str) -> NoReturn:
        cure = "Give it the same index as the data, or pass its .to_numpy() to match by position."
        if keys := self.target.keys:
            cure = (
                f"For a table of groups, give it the column {some(keys)} with their labels. For a "
                "table of rows, keep the index of the data that were fitted, and their response."
            )
        elif self.target.responses:
            cure = "Keep the index of the data that were fitted, and their response."
        raise ValueError(f"{self.argument} does not match the data's rows: {reason}. {cure}")

    # The three readings.

    def _by_group_columns(self) -> Match:
        target = self.target
        assert target.group_labels is not None
        codes = groups.match([self.table.column(key) for key in target.keys], target.group_labels)
        given = np.flatnonzero(codes >= 0)
        if not len(given):
            self._refuse(
                f"it has none of the fit's groups, such as {some(target.group_labels[:3])}"
            )
        found = Match(given=given, rows=None, groups=codes[given])
        if not target.by_group:
            found = self._rows_or_groups(found)
        if reason := self._contradiction(found):
            self._refuse(reason)
        return found

    def _rows_or_groups(self, by_groups: Match) -> Match:
        """Where rows are the units: a table that lists each group once may describe groups."""
        assert by_groups.groups is not None
        by_rows = self._by_row_labels()
        is_once = len(np.unique(by_groups.groups)) == len(by_groups.groups)
        if is_once and not set(self.target.responses) & set(self.table.names):
            of_rows = [name for name in self._shared if not self._is_of_groups(name)]
            if of_rows and by_rows and not self._contradiction(by_rows):
                self._refuse(
                    f"it has one row for each group, but also {some(of_rows)}, which varies within "
                    "groups, so it may describe those rows alone or their whole groups. Drop that "
                    "column for the groups"
                )
            return by_groups
        if by_rows is None:
            self._refuse("its index has none of their labels, or repeats labels")
        return by_rows

    def _by_row_labels(self) -> Match | None:
        target = self.target
        positions = positions_in(self.table.labels, target.rows.labels)[target.used]
        if (positions < 0).all():  # an index with repeats may be that of the used rows alone
            positions = positions_in(self.table.labels, target.rows.labels[target.used])
        rows = np.flatnonzero(positions >= 0)
        codes = None if target.group_codes is None else target.group_codes[rows]
        return Match(given=positions[rows], rows=rows, groups=codes) if len(rows) else None

    def _by_group_labels(self) -> Match | None:
        labels, known = self.table.labels, self.target.group_labels
        names_rows = labels.name is not None and labels.name == self.target.rows.labels.name
        if known is None or labels.nlevels != known.nlevels or names_rows:
            return None
        codes = np.asarray(known.get_indexer(labels))
        given = np.flatnonzero(codes >= 0)
        if not len(given) or not (labels.is_unique or self.target.by_group):
            return None
        return Match(given=given, rows=None, groups=codes[given])

    # What the columns say.

    @cached_property
    def _shared(self) -> list[str]:
        """The names that the table and the model both have, each for one column."""
        ours, theirs = list(self.target.rows.names), list(self.table.names)
        return [name for name in dict.fromkeys(ours) if name in theirs]

    def _model_column(self, name: str) -> pd.Series:
        return self.target.rows.column(name).iloc[self.target.used]

    def _is_of_groups(self, name: str) -> bool:
        """Whether the model's column is constant within each group."""
        codes = self.target.group_codes
        return codes is not None and not len(varying_groups(self._model_column(name), codes))

    def _model_values(self, name: str, reading: Match) -> pd.Series | None:
        """The model's values of a column beside the table's rows; None if groups have several."""
        if reading.rows is not None:
            return self._model_column(name).iloc[reading.rows]
        if not self._is_of_groups(name):
            return None
        assert self.target.group_codes is not None
        first = np.unique(self.target.group_codes, return_index=True)[1]
        return self._model_column(name).iloc[first[reading.groups]]

    def _contradiction(self, reading: Match) -> str:
        """Why a shared column rules this reading out; empty if none does."""
        for name in self._shared:
            ours = self._model_values(name, reading)
            if ours is not None and differ(self.table.column(name).iloc[reading.given], ours).any():
                return (
                    f"{name!r} has other values in it than in the data under the same labels, so "
                    "its rows may have been renumbered. If the column was changed on purpose, drop "
                    "or rename it"
                )
        return ""

    def _is_borne_out(self, reading: Match) -> bool:
        """Whether a shared column that is not constant agrees with a reading by rows."""
        return any(self.table.column(n).iloc[reading.given].nunique() > 1 for n in self._shared)

    def _varies(self, reading: Match) -> bool:
        """Whether a value that is wanted for each group varies within one under this reading."""
        if not self.target.by_group or reading.groups is None:
            return False
        values = (self.table.column(name).iloc[reading.given] for name in self.wanted)
        return any(len(varying_groups(each, reading.groups)) for each in values)

    def _check_renamed_columns(self, reading: Match) -> None:
        """Refuse a reading against which one of the model's columns speaks under another name."""
        others = [n for n in self.table.names if n not in (*self._shared, *self.wanted)]
        for name in self.target.rows.names if others else ():
            ours = self._model_values(name, reading)
            known = self._model_column(name).dropna().unique()
            if ours is None or (len(known) < _MANY_VALUES and name not in self.target.keys):
                continue
            for other in others[:_MOST_COLUMNS]:
                theirs = self._holding(other, known)
                if theirs is not None and differ(theirs.iloc[reading.given], ours).any():
                    self._refuse(
                        f"its column {other!r} seems to hold the data's {name!r}, but in other "
                        f"rows than its index says. If it does, rename it to {name!r}, and if not, "
                        "drop it"
                    )

    def _holding(self, name: str, known: Array) -> pd.Series | None:
        """The table's column, if it has many of the `known` values; and otherwise None."""
        try:
            column = self.table.column(name)
        except (TypeError, ValueError):  # nothing asks for this column, so it may be anything
            return None
        found = pd.Index(column.dropna().unique()).isin(known).sum()
        return column if found > _MOST * min(len(known), len(column)) else None

    # What the labels say.

    def _coverage(self, reading: Match) -> float:
        """The share of the model's rows, or groups, that the table has under this reading."""
        if reading.rows is not None:
            return len(reading.rows) / len(self.target.used)
        assert reading.groups is not None and self.target.group_labels is not None
        return len(np.unique(reading.groups)) / len(self.target.group_labels)

    def _finds_its_labels(self, reading: Match) -> bool:
        """Whether the table has all the model's labels, or the model most of the table's."""
        labels = self.table.labels
        n_known = len(reading.given)
        if reading.rows is not None and self.target.keep is not None:
            n_known = int(labels.isin(self.target.rows.labels).sum())
        return self._coverage(reading) == 1 or n_known >= _MOST * len(labels)

    def _only(self, fitting: list[Match]) -> Match:
        """The one reading that the index alone can stand for."""
        if not fitting:
            self._refuse("its index has none of their labels, or repeats labels")
        trusted = [each for each in fitting if not self._rests_on_row_numbers(each)]
        if not trusted:
            self._refuse(
                "its index only numbers its rows from 0, and no column shows which of the data's "
                "those are"
            )
        first = trusted[0]
        is_of_rows = first.rows is not None and self._coverage(first) >= _NEARLY_ALL
        if len(fitting) > 1 and not is_of_rows:
            self._refuse("its index could hold the labels of rows, or those of groups")
        return first

    def _only_whole(self, fitting: list[Match]) -> Match:
        """The one reading, among some that each give every row a value, that the index allows."""
        is_named_otherwise = self.table.labels.name not in (None, self.target.rows.labels.name)
        trusted = [each for each in fitting if not self._rests_on_row_numbers(each)]
        is_too_short = len(self.table.labels) < len(self.target.rows.labels)  # to be of rows
        if len(trusted) > 1 and (is_named_otherwise or is_too_short):
            return trusted[-1]
        # A reading that accounts for the whole table beats one that leaves some of it over.
        trusted = [each for each in trusted if len(each.given) == len(self.table.labels)] or trusted
        if len(trusted) != 1:
            self._refuse("its index must hold either the labels of all rows or those of all groups")
        return trusted[0]

    def _rests_on_row_numbers(self, reading: Match) -> bool:
        """Whether this reading takes for labels what may only be the numbers of other rows."""
        labels, target = self.table.labels, self.target
        n_groups = 0 if target.group_labels is None else len(target.group_labels)
        if reading.rows is not None:
            own = target.rows.labels
            if self._coverage(reading) < 1:
                return are_row_numbers(labels, n_groups)
            # The data may themselves have been renumbered, after some of their rows were dropped.
            return len(labels) > len(own) and are_row_numbers(labels) and are_row_numbers(own)
        if not (target.has_all_groups and are_row_numbers(labels, n_groups)):
            return False
        assert target.group_labels is not None
        if are_row_numbers(labels):
            return not len(labels) == len(reading.given) == n_groups
        return not are_row_numbers(target.group_labels.rename(None))
