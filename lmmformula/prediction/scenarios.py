"""The fit's own design with one variable changed, for marginal effects.

At the "mean" or "median", a variable takes that value in every term that has a slope in it, so
np.log(x) is the log of the mean. What then still varies by row, such as a factor, is replaced by
the mean of its columns, or by its median or most frequent level. A bound, or a binomial's
trials, that is read from a variable's column goes wherever the variable does.
"""

import copy
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import warn
from lmmformula.design import censoring, columns
from lmmformula.design.engines import ENGINES, Coded, as_matrix, column_keys, unwrap
from lmmformula.design.factors import Factor
from lmmformula.design.other_rows import agree
from lmmformula.design.recipe import MATRICES, TERMS
from lmmformula.design.response import Response
from lmmformula.exceptions import DataWarning
from lmmformula.prediction import averages
from lmmformula.prediction.atexog import input_columns, is_labelled, read_atexog, trial_columns
from lmmformula.prediction.rows import Rows
from lmmformula.prediction.slopes import slope
from lmmformula.records.specification import Specification

At: TypeAlias = Literal["overall", "mean", "median"]

_MOST_STEPS = 20  # values of a term without a slope that are still listed one by one
_NUDGE = 1e-4  # of a factor's spread: small for any link, yet far above rounding


class Perturbation(NamedTuple):
    """The rows before and after one variable is moved, and the distance that it moved.

    A row's effect on any quantity is that quantity after, less before, over the distance.
    """

    name: str
    before: Rows
    after: Rows
    distance: Array | float


def _shifted(value: Any, by: Array) -> Any:
    """Return a numerical factor's `value` plus `by`, rows x columns, in the same container as
    `value`.
    """
    if not isinstance(unwrap(value), dict):
        return (as_matrix(value) + by).reshape(np.shape(value))
    moved = copy.copy(value)
    for key, part in zip(column_keys(value), by.T, strict=True):
        moved[key] = value[key] + part
    return moved


class Scenarios:
    """Makes copies of the fit's `rows` in which variables are held at chosen values, or changed.

    Once `changes` has been gone through, `notes` says what it left out, and why.
    """

    def __init__(
        self,
        spec: Specification,
        rows: Rows,
        *,
        at: At = "overall",
        atexog: Mapping[str, object] | None = None,
        argument: str = "atexog",
    ) -> None:
        """Evaluate the model's terms with the variables of `atexog` at its values, and the others
        at `at`.

        `argument` is the user's name for `atexog`, for messages.
        """
        recipe = spec.recipe
        design = spec.require_data(argument)
        self._recipe = recipe
        self._rows = rows
        self._is_count = spec.family.discrete
        self._trials_matter = bool(rows.response.bounds or recipe.inflate)  # to a mean per trial
        bounds = censoring.TRUNCATION + censoring.CENSORING * rows.response.observed
        self._bounds = input_columns(recipe, design, *bounds)
        self._table = design.table
        self._keep = design.keep
        self._at = at
        self._weights = averages.row_weights(design)
        self._n_rows = len(design.response)
        self._factors = recipe.factors_of(*TERMS)
        self._reads = {factor.name: self._variables(factor) for factor in self._factors}
        self._fitted = recipe.values(self._factors, design.table, design.keep)
        self._fitted_slopes: dict[tuple[str, str], Array] = {}
        self.notes: list[str] = []
        self.variables = list(dict.fromkeys(n for names in self._reads.values() for n in names))
        self._held = read_atexog(atexog, self.variables, recipe, design, argument)
        try:
            self._tables = {factor.name: self._table_for(factor) for factor in self._factors}
            self._values = self._fitted | self._evaluate(self._factors, {})
            self._offset = self._held_offset()
            self._placed = self._placed_columns()
            self._response = self._response_at({})
        except ValueError as error:
            cause = argument if self._held else f"at={at!r}"
            raise ValueError(
                f"{cause}: the model is not defined at these values, so choose others with "
                f"{argument}. {error}"
            ) from None

    def _centre(self, name: str) -> float:
        """Return the variable's weighted mean, or its median, over the rows of the fit, as `at`
        asks.
        """
        values = columns.as_numbers(self._table[name], name)[self._keep]
        known = ~np.isnan(values)  # a row is kept without it if only its lag is used
        weights = None if self._weights is None else self._weights[known]
        average = averages.mean if self._at == "mean" else averages.median
        return float(average(values[known], weights))

    def _table_for(self, factor: Factor) -> pd.DataFrame:
        """Return the fit's table with this factor's variables set to the values at which they are
        held.

        It is the fit's own table if none of them is held.
        """
        changed: dict[str, Any] = {}
        for name in self._reads[factor.name]:
            if name in self._held:
                changed[name] = self._held[name]
            elif self._at != "overall" and self._is_continuous(factor, name):
                changed[name] = self._centre(name)
        return self._table.assign(**changed) if changed else self._table

    def _is_continuous(self, factor: Factor, name: str) -> bool:
        """Return whether the factor changes smoothly with the variable `name`, so that it has a
        slope in it.
        """
        try:
            is_discrete = self._is_discrete(name, [factor], dummy=False)
            return not is_discrete and bool(self._fitted_slope(factor, name).any())
        except ValueError:  # `changes` reports it
            return False

    def _held_offset(self) -> Array:
        """Return each row's offset, with the log exposure, when the variables are at their held
        values.
        """
        names = self._recipe.columns_of("offset", "exposure")
        centres = {} if self._at == "overall" else {name: self._centre(name) for name in names}
        offset = self._recipe.offset(self._table.assign(**centres | self._held), self._keep)
        return np.zeros(self._n_rows) if offset is None else offset

    def _placed_columns(self) -> dict[str, Any]:
        """Return the held values by column: the user's, and the centres of regressors that set
        bounds or trials.
        """
        names = [*self._bounds.values(), *trial_columns(self._recipe)]
        placed: dict[str, Any] = {}
        for name in names if self._at != "overall" else []:
            if any(
                name in self._reads[f.name] and self._is_continuous(f, name) for f in self._factors
            ):
                placed[name] = self._centre(name)
        return placed | self._held

    def _response_at(self, changed: Mapping[str, Any]) -> Response:
        """Return the rows' response with its bounds and trials recomputed from the held columns.

        The columns in `changed` take the values given there instead.
        """
        moved = {**self._placed, **changed}
        table = self._table.assign(**moved)
        parts = dict[str, Any]()
        for bound, name in self._bounds.items():
            if name in moved:
                values = columns.as_numbers(table[name], name)[self._keep]
                is_whole = self._is_count and bound in censoring.CENSORING
                parts[bound] = values.round() if is_whole else values
        recipe = self._recipe
        if trial_columns(recipe) and moved.keys() & recipe.columns_of("response"):
            counts = recipe.values(recipe.factors_of("response"), table, self._keep).values()
            trials = np.hstack([as_matrix(count) for count in counts]).sum(axis=1).round()
            if (trials < 0).any():
                raise ValueError("The number of trials would be negative.")
            parts["trials"] = np.maximum(trials, 1.0)  # a mean is divided by them
        response = replace(self._rows.response, **parts)
        for pair in (censoring.CENSORING, censoring.TRUNCATION):
            ends = [response.bounds[bound] for bound in pair if parts.keys() & pair]
            if ends and (ends[0] >= ends[1]).any():
                lower, upper = (censoring.name_of(recipe, bound) for bound in pair)
                raise ValueError(f"The bound {lower} would not be below {upper} in every row.")
        return response

    def _evaluate(self, factors: Iterable[Factor], changed: dict[str, pd.Series]) -> dict[str, Any]:
        """Return each factor's values by name, at the held variables and with the columns in
        `changed` replaced.
        """
        values: dict[str, Any] = {}
        for factor in factors:
            table = self._tables[factor.name]
            if changed or table is not self._table:
                values |= self._recipe.values([factor], table.assign(**changed), self._keep)
            else:
                values[factor.name] = self._fitted[factor.name]
            if self._at == "median":
                values[factor.name] = self._median_of(factor, values[factor.name])
        return values

    def _median_of(self, factor: Factor, value: Any) -> Any:
        """Return the factor's `value` with every row set to its median, or to its most frequent
        level.
        """
        if isinstance(value, Coded):
            level = averages.mode(value.values.cat.codes.to_numpy(), self._weights)
            return value.of(np.full(self._n_rows, level), value.values.cat.categories)
        matrix = as_matrix(value)
        if factor.boolean:
            return np.full(self._n_rows, float(averages.mode(value.astype(int), self._weights)))
        return _shifted(value, averages.median(matrix, self._weights) - matrix)

    def rows(
        self, changed: dict[str, Any] | None = None, moved: Mapping[str, Any] | None = None
    ) -> Rows:
        """Return the fit's rows with the variables at their held values, ready for prediction.

        `changed` replaces the values of some factors, and `moved` those of columns that set bounds
        or trials.
        """
        values = self._values | (changed or {})
        x, w, z = (self._recipe.encode(values, self._n_rows, *b).values for b in MATRICES)
        if self._at != "overall":
            x, w, z = (np.broadcast_to(averages.mean(m, self._weights), m.shape) for m in (x, w, z))
        response = self._response_at(moved) if moved else self._response
        return replace(self._rows, x=x, w=w, z=z, offset=self._offset, response=response)

    def changes(
        self, blocks: Sequence[str], names: Sequence[str], *, dummy: bool, log_x: bool
    ) -> Iterator[Perturbation]:
        """Yield a perturbation for each named variable in these blocks of terms, or for each of its
        levels.

        With `dummy`, a column of 0 and 1 counts as a factor. With `log_x`, a variable moves in
        proportion.
        """
        factors = self._recipe.factors_of(*blocks)
        steps: dict[str, None] = {}
        for factor in factors:
            factor.warn_of_other_rows(self._table)
        for name in names:
            if name == "const" and not self._recipe.formulas:  # the intercept of arrays
                continue
            users = [factor for factor in factors if name in self._reads[factor.name]]
            try:
                if not users:
                    self.notes.append(
                        f"{name!r} has no effect of its own: it groups or marks rows."
                    )
                elif self._is_discrete(name, users, dummy):
                    yield from self._by_level(name, users)
                else:
                    yield from self._by_slope(name, users, steps, log_x)
            except ValueError as error:
                self._omit(name, str(error))
            if name in self._recipe.columns_of("offset", "exposure"):
                self.notes.append(
                    f"{name!r} is the offset or exposure too, and is held fixed there: its effect "
                    "is that through its terms alone."
                )
        for name in steps:
            yield from self._by_own_level(name)

    def _omit(self, name: str, reason: str) -> None:
        """Note, and warn, that the effect of this variable is left out for this reason."""
        self.notes.append(f"The effect of {name!r} is left out. {reason}")
        warn(self.notes[-1], DataWarning)

    def _variables(self, factor: Factor) -> list[str]:
        """Return the columns on whose values the factor depends.

        A column that only groups the rows, as g does in x.groupby(g), is left out: its labels can
        be swapped.
        """
        names = list(dict.fromkeys(factor.columns.values()))
        if not (factor.lagged or factor.pooled):
            return names
        scope = self._recipe.scope
        found = []
        value = factor.evaluate(self._table, self._keep, scope)
        for name in names:
            codes, distinct = pd.factorize(self._table[name])
            swapped = distinct.take((codes + 1) % max(len(distinct), 1))
            swapped = pd.Series(swapped, self._table.index, self._table[name].dtype)
            table = self._table.assign(**{name: swapped.where(codes >= 0)})
            try:
                same = agree(factor.evaluate(table, self._keep, scope), value, table)
            except ValueError:
                same = False
            found += [] if same else [name]
        is_text = columns.kind_of(self._table[names[0]]) == "text"
        return found if found or is_text else names[:1]

    def is_factor(self, name: str) -> bool:
        """Return whether the variable is categorical, with no values between its levels."""
        return self._is_discrete(name, self._factors, dummy=False)

    def _is_discrete(self, name: str, users: list[Factor], dummy: bool) -> bool:
        """Return whether the variable is categorical: text, a bool, or wrapped in C() by one of the
        factors `users`.

        With `dummy`, a column of 0 and 1 is too. Raise an error if the variable is constant.
        """
        column = self._table[name][self._keep].dropna()
        if (column == column.iloc[0]).all() if len(column) else True:
            raise ValueError("It has only one value in the rows used.")
        for factor in users:
            if (match := re.match(r"C\((\w+)[,)]", factor.code)) and (
                factor.columns.get(match[1]) == name
            ):
                return True
        if columns.kind_of(column) != "numbers":
            return columns.kind_of(column) == "text"
        return is_labelled(column) or (dummy and bool(column.isin([0, 1]).all()))

    def _from_first(
        self, name: str, levels: Sequence[Any], rows: Iterator[Rows]
    ) -> Iterator[Perturbation]:
        """Yield the change from the first level to each of the others.

        `rows` gives the rows at each level.
        """
        first = next(rows)
        for level, after in zip(levels[1:], rows, strict=True):
            yield Perturbation(name=f"{name}[T.{level}]", before=first, after=after, distance=1.0)

    def _order(self, term: str) -> list[int]:
        """Return the positions of a categorical factor's levels, with its reference level first.

        That is the level without a column. A coding such as Sum has none, and keeps its order.
        """
        value = self._fitted[term]
        levels = value.values.cat.categories
        order = np.arange(len(levels))
        if value.args or value.kwargs:
            each = {term: value.of(order, levels)}
            coding = ENGINES[self._recipe.engine].encode([(), (term,)], each, len(levels))
            order = np.argsort(coding.values[:, 1:].any(axis=1), kind="stable")
        return order.tolist()

    def _by_level(self, name: str, users: list[Factor]) -> Iterator[Perturbation]:
        """Yield the change of a categorical variable from its reference level to each other level.

        `users` are the factors that read it.
        """
        column = self._table[name]
        levels = list(columns.levels_of(column[self._keep]))

        def moved(level: Any) -> dict[str, pd.Series]:
            """Return the variable's column with this level in every row, keyed by its name."""
            return {name: pd.Series(level, column.index, column.dtype)}

        # Of several codings, the first main effect's counts. A factor may recode its column, so
        # each value is put through it to find its level.
        main = [term for terms in self._recipe.terms.values() for term in terms if len(term) == 1]
        coded = [f for f in users if f.levels is not None and self._reads[f.name] == [name]]
        coded.sort(key=lambda factor: (factor.name,) not in main)
        if coded and not coded[0].is_bare:
            term = coded[0].name
            order = self._order(coded[0].name)
            codes = (self._evaluate(coded[:1], moved(v))[term].values.cat.codes for v in levels)
            places = [order.index(code.iloc[0]) for code in codes]
            levels = [levels[at] for at in np.argsort(places, kind="stable")]
        rows = (self.rows(self._evaluate(users, to), to) for to in map(moved, levels))
        return self._from_first(name, levels, rows)

    def _fitted_slope(self, factor: Factor, name: str) -> Array:
        """Return the derivative of the factor's columns in the variable `name` at the fit's own
        values.

        It is rows x columns; all zero, or empty, if the factor moves only in jumps.
        """
        numeric = columns.kind_of(self._table[name]) == "numbers"
        if not numeric or factor.levels is not None or factor.boolean:
            return np.zeros(0)
        if (factor.name, name) not in self._fitted_slopes:
            found = slope(factor, name, self._table, self._keep, self._recipe.scope)
            self._fitted_slopes[factor.name, name] = found
        return self._fitted_slopes[factor.name, name]

    def _by_slope(
        self, name: str, users: list[Factor], steps: dict[str, None], log_x: bool
    ) -> Iterator[Perturbation]:
        """Yield the change for a small step down and up in a continuous variable, which gives its
        derivative.

        Each of the factors `users` moves along its tangent, so that none meets a jump or leaves its
        domain. Factors that move only in jumps are added to `steps`, to get effects of their own.
        """
        slopes = {}
        scope = self._recipe.scope
        for factor in users:
            found = self._fitted_slope(factor, name)
            table = self._tables[factor.name]
            if not found.any():
                continue
            if log_x or table is not self._table:
                found = slope(
                    factor, name, table, self._keep, scope, fitted=self._table, log_x=log_x
                )
            if count := np.isnan(found).any(axis=-1).sum():
                raise ValueError(
                    f"{factor.name!r} has no finite slope in {count} rows, as a root has none at "
                    "0. Compare predictions at two values instead."
                )
            if self._at == "median":
                found = np.broadcast_to(averages.median(found, self._weights), found.shape)
            slopes[factor.name] = found
        flat = [factor.name for factor in users if factor.name not in slopes]
        steps |= {term: None for term in flat if self._own_levels(term) is not None}
        for term in (term for term in flat if term not in steps):
            reason = f"{term!r} has many values, but no slope as all rows of {name!r} move."
            if not slopes:
                raise ValueError(f"{reason} For its own effect, make it a column beforehand.")
            self.notes.append(f"{reason} It is held fixed in the effect of {name!r}.")
        if slopes:
            speeds = []
            for term, found in slopes.items():
                value = as_matrix(self._fitted[term])
                spread = value.std(axis=0) + 1e-7 * np.abs(value).max(axis=0) + 1e-300
                speeds.append((np.abs(found) / spread).max(axis=1))
            is_bound = name in self._bounds.values()
            if is_bound and not self._is_count:
                point = columns.as_numbers(self._table.assign(**self._placed)[name], name)
                pace = point[self._keep] if log_x else np.ones(self._n_rows)
                speeds.append(np.abs(pace) / self._table[name][self._keep].std())
            elif is_bound or (name in trial_columns(self._recipe) and self._trials_matter):
                self.notes.append(
                    f"{name!r} also sets a count's bound or trials, which move in jumps. They are "
                    "held fixed in its effect."
                )
            speed = np.max(speeds, axis=0)
            if self._at != "overall":  # the rows are averaged first, so they take the same step
                speed = np.full(self._n_rows, speed.max())
            step = _NUDGE / np.where(speed > 0, np.maximum(speed, 1e-12 * speed.max()), 1.0)
            sides = []
            for by in (-step, step):
                changed = {t: _shifted(self._values[t], by[:, None] * s) for t, s in slopes.items()}
                moved = {}
                if is_bound and not self._is_count:
                    moved[name] = point.copy()
                    moved[name][self._keep] += by * pace
                sides.append(self.rows(changed, moved))
            yield Perturbation(name=name, before=sides[0], after=sides[1], distance=2 * step)

    def _own_levels(self, term: str) -> pd.Index | None:
        """Return the distinct values of a factor that has only a few, or its categories; otherwise
        None.
        """
        value = self._fitted[term]
        if isinstance(value, Coded):
            return value.values.cat.categories
        if as_matrix(value).shape[1] > 1:
            return None
        levels = columns.levels_of(pd.Series(as_matrix(value)[:, 0]))
        return levels if len(levels) <= _MOST_STEPS else None

    def _by_own_level(self, term: str) -> Iterator[Perturbation]:
        """Yield the change of a factor with no slope, such as I(x > 0), from its first value to
        each other one.
        """
        value = self._values[term]
        levels = self._own_levels(term)
        ones = np.ones(self._n_rows, int)
        assert levels is not None
        is_coded = isinstance(value, Coded)
        order = self._order(term) if is_coded else list(range(len(levels)))
        settings = (
            {term: value.of(at * ones, levels) if is_coded else float(levels[at]) * ones}
            for at in order
        )
        return self._from_first(term, list(levels[order]), map(self.rows, settings))
