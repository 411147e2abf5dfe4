"""The fit's own design with one variable changed, for marginal effects."""

import copy
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import warn
from lmmformula.design import columns
from lmmformula.design.build import Design
from lmmformula.design.engines import Coded, as_matrix, column_keys, unwrap
from lmmformula.design.factors import Factor
from lmmformula.design.other_rows import agree
from lmmformula.design.recipe import Recipe
from lmmformula.exceptions import DataWarning
from lmmformula.prediction.slopes import slope

Matrices = tuple[Array, Array]  # x and w, by row
_MOST_STEPS = 20  # values of a term without a slope that are still listed one by one
_NUDGE = 1e-4  # of a factor's spread: small for any link, yet far above rounding


class Change(NamedTuple):
    """A row's effect on any quantity is that quantity after, less before, over the distance."""

    name: str
    before: Matrices
    after: Matrices
    distance: Array | float


def _shifted(value: Any, by: Array) -> Any:
    """A numerical factor plus rows x columns, in a form that is coded as `value` is."""
    if not isinstance(unwrap(value), dict):
        return (as_matrix(value) + by).reshape(np.shape(value))
    moved = copy.copy(value)
    for key, part in zip(column_keys(value), by.T, strict=True):
        moved[key] = value[key] + part
    return moved


class Scenarios:
    """Once `changes` has been gone through, `notes` says what it left out, and why."""

    def __init__(self, recipe: Recipe, design: Design) -> None:
        self._recipe, self._table, self._keep = recipe, design.table, design.keep
        self._factors = recipe.factors_of("own", "common", "mixing")
        self._values = recipe.values(self._factors, design.table, design.keep)
        self._n_rows = len(design.response)
        self.notes: list[str] = []

    def changes(self, dummy: bool) -> Iterator[Change]:
        variables = {factor.name: self._variables(factor) for factor in self._factors}
        steps: dict[str, None] = {}
        for factor in self._factors:
            factor.warn_of_other_rows(self._table)
        for name in self._recipe.columns_of("own", "common", "mixing"):
            users = [factor for factor in self._factors if name in variables[factor.name]]
            try:
                if not users:
                    self.notes.append(
                        f"{name!r} has no effect of its own: it groups or marks rows."
                    )
                elif self._is_discrete(name, users, dummy):
                    yield from self._by_level(name, users)
                else:
                    yield from self._by_slope(name, users, steps)
            except ValueError as error:
                self._omit(name, str(error))
        for name in steps:
            yield from self._by_own_level(name)

    def _omit(self, name: str, reason: str) -> None:
        self.notes.append(f"The effect of {name!r} is left out. {reason}")
        warn(self.notes[-1], DataWarning)

    def _variables(self, factor: Factor) -> list[str]:
        """The factor's columns, less those like g in x.groupby(g), whose labels can be swapped."""
        names = list(dict.fromkeys(factor.columns.values()))
        if not (factor.lagged or factor.pooled):
            return names
        scope, found = self._recipe.scope, []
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

    def _is_discrete(self, name: str, users: list[Factor], dummy: bool) -> bool:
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
        labelled = column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype)
        return labelled or (dummy and bool(column.isin([0, 1]).all()))

    def _matrices(self, changed: dict[str, Any]) -> Matrices:
        values, blocks = self._values | changed, (("own", "common"), ("mixing",))
        x, w = (self._recipe.encode(values, self._n_rows, *b).values for b in blocks)
        return x, w

    def _from_first(
        self, name: str, levels: pd.Index, settings: Iterable[dict[str, Any]]
    ) -> Iterator[Change]:
        matrices = map(self._matrices, settings)
        first = next(matrices)
        for level, after in zip(levels[1:], matrices, strict=True):
            yield Change(name=f"{name}[T.{level}]", before=first, after=after, distance=1.0)

    def _by_level(self, name: str, users: list[Factor]) -> Iterator[Change]:
        column = self._table[name]
        levels = columns.levels_of(column[self._keep])
        tables = (
            self._table.assign(**{name: pd.Series(level, column.index, column.dtype)})
            for level in levels
        )
        settings = (self._recipe.values(users, table, self._keep) for table in tables)
        return self._from_first(name, levels, settings)

    def _by_slope(self, name: str, users: list[Factor], steps: dict[str, None]) -> Iterator[Change]:
        """Each factor moves along its tangent, so that none meets a jump or leaves its domain."""
        slopes, numeric = {}, columns.kind_of(self._table[name]) == "numbers"
        for factor in users:
            found = np.zeros(0)
            if numeric and factor.levels is None and not factor.boolean:
                found = slope(factor, name, self._table, self._keep, self._recipe.scope)
            if count := np.isnan(found).any(axis=-1).sum():
                raise ValueError(
                    f"{factor.name!r} has no finite slope in {count} rows, as a root has none at "
                    "0. Compare predictions at two values instead."
                )
            if found.any():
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
                value = as_matrix(self._values[term])
                spread = value.std(axis=0) + 1e-7 * np.abs(value).max(axis=0) + 1e-300
                speeds.append((np.abs(found) / spread).max(axis=1))
            speed = np.max(speeds, axis=0)
            step = _NUDGE / np.where(speed > 0, np.maximum(speed, 1e-12 * speed.max()), 1.0)
            before, after = (
                self._matrices(
                    {t: _shifted(self._values[t], by[:, None] * s) for t, s in slopes.items()}
                )
                for by in (-step, step)
            )
            yield Change(name=name, before=before, after=after, distance=2 * step)

    def _own_levels(self, term: str) -> pd.Index | None:
        value = self._values[term]
        if isinstance(value, Coded):
            return value.values.cat.categories
        if as_matrix(value).shape[1] > 1:
            return None
        levels = columns.levels_of(pd.Series(as_matrix(value)[:, 0]))
        return levels if len(levels) <= _MOST_STEPS else None

    def _by_own_level(self, term: str) -> Iterator[Change]:
        """A factor with no slope, such as I(x > 0), is set to each of its few values."""
        value, levels, ones = self._values[term], self._own_levels(term), np.ones(self._n_rows, int)
        assert levels is not None
        settings = (
            {term: value.of(at * ones, levels) if isinstance(value, Coded) else float(level) * ones}
            for at, level in enumerate(levels)
        )
        return self._from_first(term, levels, settings)
