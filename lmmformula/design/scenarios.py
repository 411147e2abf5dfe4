"""The fit's own design with one variable changed, for marginal effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design import frames
from lmmformula.design.build import Design
from lmmformula.design.engines import Coded
from lmmformula.design.recipe import Recipe

Matrices = tuple[Array, Array]  # x and w, by row
Change = tuple[str, Matrices, Matrices, Array | float]  # name, before, after, distance


class Scenarios:
    def __init__(self, recipe: Recipe, design: Design) -> None:
        self._recipe, self._design = recipe, design
        self._factors = recipe.factors_of("own", "common", "weights")
        self._values = recipe.values(self._factors, design.table, design.keep, design.full_index)
        # Factors that move in steps have no slope, though a difference might straddle a step.
        raw = {f.name: f.evaluate(design.table, design.keep, recipe.scope) for f in self._factors}
        self._steps = {
            f.name
            for f in self._factors
            if f.levels is not None or getattr(raw[f.name], "dtype", "") == "bool"
        }

    def _matrices(self, changed: dict[str, Any]) -> Matrices:
        values, n = self._values | changed, len(self._design.y)
        x, w = (
            self._recipe.encode(values, n, *b).values for b in (("own", "common"), ("weights",))
        )
        return x, w

    def _with(self, name: str, column: Any, held: set[str]) -> Matrices:
        design = self._design
        moved = [f for f in self._factors if name in f.columns.values() and f.name not in held]
        table = design.table.assign(**{name: column})
        return self._matrices(self._recipe.values(moved, table, design.keep, design.full_index))

    def changes(self, dummy: bool) -> Iterator[Change]:
        derived = set(self._steps)
        for name in self._recipe.columns_of("own", "common", "weights"):
            column = self._design.table[name]
            levels = frames.levels_of(column[self._design.keep])
            users = {f.name: f for f in self._factors if name in f.columns.values()}
            as_factor = any(
                f.levels is not None and f.code.startswith(("C(_0)", "C(_0,"))
                for f in users.values()
            )
            plain_number = column.dtype.kind in "iuf" and not as_factor
            if plain_number and not (dummy and set(levels) == {0, 1}):
                if len(levels) > 1 and set(users) - self._steps:
                    yield self._slope(name)
            elif frames.kind_of(column) in ("numbers", "text"):
                derived -= set(users)
                yield from self._levels(name, levels)
        for factor in self._factors:
            if factor.name in derived:
                yield from self._factor_levels(factor.name)

    def _levels(self, name: str, levels: pd.Index) -> Iterator[Change]:
        column = self._design.table[name]
        settings = (
            self._with(name, pd.Series(level, column.index, column.dtype), set())
            for level in levels
        )
        first = next(settings)
        for level, setting in zip(levels[1:], settings, strict=True):
            yield f"{name}[T.{level}]", first, setting, 1.0

    def _factor_levels(self, name: str) -> Iterator[Change]:
        """A step made from a number, such as I(x > 0), is set to each of its own levels."""
        value, n = self._values[name], len(self._design.y)
        if not isinstance(value, Coded):
            yield (
                f"{name}[T.True]",
                self._matrices({name: np.zeros(n)}),
                self._matrices({name: np.ones(n)}),
                1.0,
            )
            return
        levels = value.values.cat.categories
        columns = (
            pd.Series(pd.Categorical.from_codes(np.full(n, at), levels))
            for at in range(len(levels))
        )
        settings = (self._matrices({name: value._replace(values=column)}) for column in columns)
        first = next(settings)
        for level, setting in zip(levels[1:], settings, strict=True):
            yield f"{name}[T.{level}]", first, setting, 1.0

    def _slope(self, name: str) -> Change:
        keep, column = self._design.keep, frames.as_numbers(self._design.table[name], name)
        used = column[keep]
        step = 1e-3 * min(used.std(), used[used > 0].min() if used.min() >= 0 else np.inf)
        step = max(step, 1e-6 * used.std())
        low, high = column - step, column + step
        try:
            before, after = (self._with(name, side, self._steps) for side in (low, high))
        except ValueError:
            # Splines and roots are not defined past the ends of the data.
            low, high = np.maximum(low, used.min()), np.minimum(high, used.max())
            before, after = (self._with(name, side, self._steps) for side in (low, high))
        return name, before, after, (high - low)[keep]
