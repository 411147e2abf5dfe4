"""The rows to describe, and the units, groups or others, by which to report on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some, warn
from lmmformula.design import columns, groups
from lmmformula.design.newdata import NewData
from lmmformula.design.recipe import TERMS
from lmmformula.exceptions import DataWarning
from lmmformula.prediction import averages
from lmmformula.prediction.atexog import other_columns, trial_columns
from lmmformula.prediction.groups.indicators import RowLines
from lmmformula.prediction.rows import Rows, rows_of
from lmmformula.prediction.scenarios import Scenarios
from lmmformula.prediction.shared import read_surroundings
from lmmformula.records.specification import Specification

_AT_ONCE = 250_000  # labels, which bounds the memory


class Listed(NamedTuple):
    """Some rows of a population, with their groups and weights."""

    rows: Rows
    groups: Array  # a known group's position, or else minus a number that its rows share
    weights: Array
    kept: Array | None = None  # whether each keeps its own response; None if none is drawn
    lines: Mapping[str, Array] = MappingProxyType({})  # by column: each row's own threshold

    def take(self, which: Array) -> "Listed":
        """Return the rows at these positions."""
        kept = None if self.kept is None else self.kept[which]
        lines = {name: values[which] for name, values in self.lines.items()}
        return Listed(self.rows[which], self.groups[which], self.weights[which], kept, lines)


@dataclass(frozen=True, kw_only=True)
class Population:
    """The rows to describe, and the unit, such as a group or a region, under which each is
    reported.
    """

    labels: pd.Index  # of the units
    unit: Array  # each row's, or -1 if it has none
    read: Callable[[Array], Listed]  # the rows at these positions
    # A number from 0 for each row's group, or -1 if the row shares its group with no other. It is
    # None if no group has rows in two units.
    group: Array | None = None
    counts_kept: bool = False  # a unit's sample is its rows that keep their own response
    n_unlabelled: int = 0  # rows that the user must be told are left out
    surroundings: Array | None = None  # of the rows of new groups, if the groups are related


def chunks(count: int) -> Iterator[slice]:
    """Yield slices that cut so many rows into parts of a bounded size."""
    return (slice(first, first + _AT_ONCE) for first in range(0, count, _AT_ONCE))


def _with_new_groups(codes: Array) -> Array:
    """Return the rows' group codes, giving each row of a new group its own negative code."""
    return np.where(codes >= 0, codes, -1 - np.arange(len(codes)))


def listed(rows: Rows, weights: Array | None = None) -> Listed:
    """Return these rows with their weights, by default 1.

    Each row of a new group is a group of its own.
    """
    weights = np.ones(len(rows)) if weights is None else weights
    return Listed(rows=rows, groups=_with_new_groups(rows.codes), weights=weights)


def new_surroundings(rows: Rows) -> Array | None:
    """Return the surroundings of those `rows` whose groups are new, if any are known."""
    return None if rows.surroundings is None else rows.surroundings[rows.codes < 0]


def of_rows(rows: Rows, unit: Array, labels: pd.Index, weights: Array | None = None) -> Population:
    """Return the population in which these rows' distributions are described, with no response
    drawn.

    `unit` has each row's position in `labels`. Rows with a missing value are left out.
    """
    unit = np.where(rows.usable, unit, -1)
    group = np.maximum(rows.codes, -1)
    return Population(
        labels=labels,
        unit=unit,
        read=listed(rows, weights).take,
        group=group,
        surroundings=new_surroundings(rows),
    )


def _checked_trials(spec: Specification, trials: object) -> float:
    """Return the user's number of trials for every row, once it is known to be a whole number for a
    binomial.
    """
    if not spec.distribution.takes_trials:
        raise TypeError(f"trials is for family='binomial', not {spec.family.name!r}. Leave it out.")
    if not isinstance(trials, Real) or float(trials) % 1 != 0 or float(trials) < 1:
        raise ValueError(
            f"Without data, trials must be one whole number, 1 or more, not {trials!r:.60}."
        )
    return float(trials)


def _typical_trials(trials: Array, weights: Array | None) -> float:
    """The median of the rows' trials, with a warning that states it unless they all have it."""
    typical = max(float(averages.median(trials, weights).round()), 1.0)
    if np.ptp(trials):
        warn(
            f"The standard row has {typical:g} trials, the median of the fit's rows, so these "
            f"are indicators of the successes out of {typical:g}. Pass trials= to choose the "
            "number; with trials=1 the mean is the probability.",
            DataWarning,
        )
    return typical


def standard_row(spec: Specification, at: Mapping[str, object], trials: float | None) -> Rows:
    """One row with the values in `at`, and the other variables at their medians or modes.

    A binomial row has so many `trials`, or by default their median.
    """
    design = spec.require_data("at")
    recipe = spec.recipe
    if several := [name for name in at if pd.api.types.is_list_like(at[name])]:
        raise ValueError(
            f"at describes one row, so {some(several)} needs one value. For several values, make "
            "one call for each."
        )
    rows = Scenarios(spec, Rows.of_fit(design), at="median", atexog=at, argument="at").rows()
    used = recipe.columns_of("own", "common", "random")
    if own := [name for name in at.keys() & recipe.columns_of("mixing") if name not in used]:
        raise ValueError(
            f"at: {some(own)} only sets the {recipe.mixing_argument} weights, which are each "
            "group's own. Leave it out."
        )
    is_given = {name for name in at for name in (name, f"<{name}>")}
    told = {*used, *trial_columns(recipe)}
    others = {name: own for name, own in other_columns(recipe, design).items() if own not in told}
    varying = [n for n in used if design.table[n].nunique() > 1]
    varying += [n for n, own in others.items() if design.table[own].nunique() > 1]
    censors = {column for bound in ("lower", "upper") for column in recipe.inputs.get(bound, ())}
    if left := [n for n in varying if n not in is_given and others.get(n) not in censors]:
        warn(
            f"at does not name {some(left)}, so the standard row has the median or the most "
            "frequent level of the fit's rows there. Name each to choose its value.",
            DataWarning,
        )
    response = rows.response
    weights = averages.row_weights(design)
    typical: dict[str, Any] = {
        name: np.array([averages.median(bound, weights)]) for name, bound in response.bounds.items()
    }
    typical["trials"] = np.array([trials or _typical_trials(response.trials, design.weights)])
    return replace(
        rows[np.zeros(1, int)], response=replace(response[:1], **typical).at(np.zeros(1))
    )


def of_fit(spec: Specification, at: Mapping[str, object] | None, trials: object) -> Population:
    """The population of each group's own rows of the fit or, with `at`, of one standard row each.

    If `trials` is not None, every row of a binomial response has so many.
    """
    design = spec.require_data("group_estimates")
    assert spec.labels is not None and design.codes is not None
    if at is not None and spec.distribution.takes_trials and "trials" not in design.table:
        at = dict(at)
        trials = at.pop("trials", trials)
    count = None if trials is None else _checked_trials(spec, trials)
    if at is None:
        rows = Rows.of_fit(design)
        response = rows.response.at(rows.response.y)
        if count is not None:
            response = replace(response, trials=np.full(len(rows), count))
        return of_rows(replace(rows, response=response), design.codes, spec.labels, design.weights)
    codes = np.arange(len(spec.labels))
    rows = replace(standard_row(spec, at, count)[0 * codes], codes=codes, w=design.w)
    return of_rows(
        rows, codes, spec.labels, np.bincount(design.codes, design.weights).astype(float)
    )


def _encode(read: Callable[[slice], pd.DataFrame], count: int) -> tuple[Array, pd.Index]:
    """Return each of `count` rows' position among the distinct labels, or -1 if it has none; and
    those labels.

    `read` gives the label columns for a slice of the rows, so that they are never all in memory.
    """
    distinct = pd.concat([read(part).dropna().drop_duplicates() for part in chunks(count)])
    if distinct.empty:
        raise ValueError(f"data has no row with a value of {some(distinct.columns)}.")
    labels = groups.encode([distinct[name] for name in distinct], list(distinct))[1]
    unit = np.empty(count, np.min_scalar_type(-len(labels)))
    for part in chunks(count):
        table = read(part)
        unit[part] = np.maximum(groups.match([table[name] for name in table], labels), -1)
    return unit, labels


@dataclass(frozen=True, kw_only=True)
class PopulationTable:
    """A user's table of a population, of which only the rows that are asked for are converted."""

    spec: Specification
    new: NewData
    observed: str | None = None
    weights: str | None = None
    lines: Sequence[RowLines] = ()  # the columns that hold thresholds
    anew: bool = False  # every group counts as one that the fit never saw

    def _weights(self, new: NewData) -> Array:
        """Return the checked weights of these rows from the column `weights`, or ones if there is
        none.
        """
        if self.weights is None:
            return np.ones(len(new.index))
        values = columns.as_numbers(new.column(self.weights), self.weights)
        if len(bad := values[~((values >= 0) & (values < np.inf))]):
            raise ValueError(
                f"weights: {self.weights!r} must hold finite numbers, 0 or more, but has "
                f"{some(np.unique(bad))}. Correct or drop those rows."
            )
        return values

    def _kept(self, new: NewData) -> Array:
        """Return a mask of the rows that the column `observed` marks as keeping their response."""
        if self.observed is None:
            return np.zeros(len(new.index), bool)
        column = new.column(self.observed)
        if column.isna().any() or not column.isin([True, False]).all():
            raise ValueError(
                f"observed: {self.observed!r} must be True for the rows that keep their own "
                "response and False for the others, with no missing value."
            )
        return column.to_numpy(bool)

    def _groups(self, new: NewData, rows: Rows) -> Array:
        """Return each row's group: a known one's position, or a negative number that a new group's
        rows share.

        It also checks that a new group's covariates are constant.
        """
        found = _with_new_groups(rows.codes)
        is_new = rows.codes == groups.NEW
        if self.spec.labels is None or not (is_new := is_new & rows.usable).any():
            return found
        table = new.take(np.flatnonzero(is_new)).table("groups")
        recipe = self.spec.recipe
        codes, labels = groups.encode([table[name] for name in table], list(table))
        names = recipe.names["mixing"]
        groups.cluster_level(rows.w[is_new], names, codes, labels, recipe.mixing_argument)
        found[is_new] = -1 - len(rows) - codes
        return found

    @cached_property
    def _surroundings(self) -> tuple[Array, Array] | None:
        """Return every row's surroundings, and whether its group is new; None for unrelated groups.

        They are read at once, since a new group lies at the mean position of all its rows.
        """
        if self.spec.relations is None or self.spec.labels is None:
            return None
        codes = self.new.codes(self.spec.labels)
        found = read_surroundings(self.spec, self.new, codes)
        assert found is not None
        return found, (codes < 0) | self.anew

    def read(self, positions: Array) -> Listed:
        """Convert the table's rows at these positions to arrays, with their groups, weights and
        kept responses.
        """
        spec = self.spec
        new = self.new.take(positions)
        is_anew = self.anew and spec.kind != "LocalMixture"
        rows = rows_of(spec, new, marginal=is_anew, by_group=True)
        kept = self._kept(new)
        if self._surroundings is not None:
            rows = replace(rows, surroundings=self._surroundings[0][positions])
        if is_anew and spec.labels is not None:
            unlabelled = new.group_table().isna().any(axis=1)
            rows = replace(rows, codes=np.where(unlabelled, groups.MISSING, rows.codes))
        if kept.any():
            own = new.take(np.flatnonzero(kept)).response()
            if n_missing := np.isnan(own.y).sum():
                raise ValueError(
                    f"observed: {n_missing} or more of the rows that {self.observed!r} marks have "
                    f"no value of {spec.recipe.response_name!r}. Set it to False for them."
                )
            ends = np.zeros((3, len(rows)))
            ends[:, kept] = own.y, *own.ends
            response = replace(rows.response, y=ends[0], low=ends[1], high=ends[2])
            rows = replace(rows, response=response)
        lines = {each.column: each.checked(new.column(each.column)) for each in self.lines}
        return Listed(rows, self._groups(new, rows), self._weights(new), kept, lines)

    def _warn_of_single_trials(self) -> None:
        """Say so if rows of a binomial response count as one trial each, unlike the fit's."""
        fitted = self.spec.require_data("group_estimates").response.trials
        if (fitted > 1).any() and not self.new.has_trials:
            warn(
                "data does not give the rows' trials, so each counts as one trial, and the mean is "
                "a probability. Pass trials=, as a column's name or a number such as 1.",
                DataWarning,
            )

    def by(self, names: Sequence[str] | None) -> Population:
        """Return the population whose units are the values of these columns, or the model's groups
        if `names` is None.
        """

        def read(names: Sequence[str] | None, part: slice) -> pd.DataFrame:
            """Return these columns, or the groups' if `names` is None, for a slice of rows."""
            new = self.new.take(part)
            if names is None:
                return new.group_table()
            return pd.DataFrame({name: new.column(name) for name in names})

        if not len(self.new.index):
            raise ValueError("data has no rows.")
        self._warn_of_single_trials()
        unit, labels = _encode(partial(read, names), len(self.new.index))
        group = None
        if names is None and self.spec.labels is not None:
            labels = labels.set_names(self.spec.labels.names)
        elif self.spec.labels is not None:
            group = _encode(partial(read, None), len(unit))[0]
        factors = self.spec.recipe.factors_of(*TERMS, "response")
        is_whole = any(factor.reads_other_rows for factor in factors)
        return Population(
            labels=labels,
            unit=unit,
            read=self.read(np.arange(len(unit))).take if is_whole else self.read,
            group=group,
            counts_kept=self.observed is not None,
            n_unlabelled=int(np.count_nonzero(unit < 0)),
            surroundings=self._surroundings and self._surroundings[0][self._surroundings[1]],
        )
