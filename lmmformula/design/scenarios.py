"""The fit's own design with one variable changed, for marginal effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design import frames
from lmmformula.design.build import Design
from lmmformula.design.engines import Coded
from lmmformula.design.factors import Factor, as_matrix
from lmmformula.design.recipe import Recipe

Matrices = tuple[Array, Array]  # x and w, by row
Change = tuple[str, Matrices, Matrices, Array | float]  # name, before, after, distance


class Scenarios:
    def __init__(self, recipe: Recipe, design: Design) -> None:
        self._recipe, self._design = recipe, design
        self._factors = recipe.factors_of("own", "common", "mixing")
        self._values = recipe.values(self._factors, design.table, design.keep, design.full_index)

    def _matrices(self, changed: dict[str, Any]) -> Matrices:
        values, n = self._values | changed, len(self._design.response)
        x, w = (self._recipe.encode(values, n, *b).values for b in (("own", "common"), ("mixing",)))
        return x, w

    def _moved(self, name: str, column: Any, factors: list[Factor]) -> dict[str, Any]:
        design = self._design
        table = design.table.assign(**{name: column})
        return self._recipe.values(factors, table, design.keep, design.full_index)

    def changes(self, dummy: bool) -> Iterator[Change]:
        steps: dict[str, None] = {}
        for name in self._recipe.columns_of("own", "common", "mixing"):
            column = self._design.table[name]
            levels = frames.levels_of(column[self._design.keep])
            users = [f for f in self._factors if name in f.columns.values()]
            as_factor = any(f.code.startswith(("C(_0)", "C(_0,")) for f in users)
            is_label = name in self._recipe.inputs.get("groups", []) and not as_factor
            if len(levels) < 2 or (is_label and name not in self._values):
                continue
            for factor in users:
                factor.warn_if_pooled()
            if frames.kind_of(column) not in ("numbers", "text") and not as_factor:
                steps |= dict.fromkeys(f.name for f in users)
            elif column.dtype.kind not in "iuf" or as_factor or (dummy and set(levels) == {0, 1}):
                settings = (pd.Series(level, column.index, column.dtype) for level in levels)
                yield from self._from_first(
                    name, levels, (self._moved(name, s, users) for s in settings)
                )
            else:
                smooth = [f for f in users if f.levels is None and self._is_smooth(f, name)]
                steps |= dict.fromkeys(f.name for f in users if all(f is not g for g in smooth))
                if smooth:
                    before, after, distance = self._nudged(name, smooth, 1.0)
                    yield name, self._matrices(before), self._matrices(after), distance
        for name in steps:
            yield from self._own_levels(name)

    def _from_first(
        self, name: str, levels: Any, settings: Iterator[dict[str, Any]]
    ) -> Iterator[Change]:
        first = self._matrices(next(settings))
        for level, setting in zip(levels[1:], settings, strict=True):
            yield f"{name}[T.{level}]", first, self._matrices(setting), 1.0

    def _own_levels(self, name: str) -> Iterator[Change]:
        """A factor with no slope, such as I(x > 0), is set to each of its few values."""
        value, n = self._values[name], len(self._design.response)
        if isinstance(value, Coded):
            levels = value.values.cat.categories
            columns = (
                pd.Categorical.from_codes(np.full(n, at), levels) for at in range(len(levels))
            )
            yield from self._from_first(
                name, levels, ({name: value._replace(values=pd.Series(c))} for c in columns)
            )
        elif np.ndim(value) == 1 and len(levels := frames.levels_of(pd.Series(value))) <= 20:
            yield from self._from_first(
                name, levels, ({name: np.full(n, float(v))} for v in levels)
            )

    def _nudged(
        self, name: str, factors: list[Factor], size: float
    ) -> tuple[dict[str, Any], dict[str, Any], Array]:
        """The factors a little below and above each row's value, and the distance between."""
        keep, column = self._design.keep, frames.as_numbers(self._design.table[name], name)
        used = column[keep][~np.isnan(column[keep])]
        step = 1e-3 * min(used.std(), used[used > 0].min() if used.min() >= 0 else np.inf)
        step = size * max(step, 1e-6 * used.std())
        low, high = column - step, column + step
        try:
            before, after = (self._moved(name, side, factors) for side in (low, high))
        except ValueError:
            # Splines and roots are not defined past the ends of the data.
            low, high = np.maximum(low, used.min()), np.minimum(high, used.max())
            before, after = (self._moved(name, side, factors) for side in (low, high))
        return before, after, np.nan_to_num((high - low)[keep], nan=2 * step)

    def _is_smooth(self, factor: Factor, name: str) -> bool:
        """False if the factor is flat between jumps, or some row sits on a jump."""
        if factor.code in factor.columns:
            return True
        here = as_matrix(self._values[factor.name])
        far, near = (
            sum(
                np.abs(as_matrix(side[factor.name]) - here)
                for side in self._nudged(name, [factor], size)[:2]
            )
            for size in (1.0, 0.05)
        )
        return bool(np.any(near) and not np.any((near > 0.6 * far) & (far > 0.01 * np.max(far))))
