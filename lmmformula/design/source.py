"""Columns that are named after a model was made, such as a survey's strata and sampling units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design import frames, groups, weights
from lmmformula.design.build import Design
from lmmformula.design.inputs import vectors_of
from lmmformula.design.recipe import Recipe

UNNAMED = "the labels given"

_FEW = 10  # a longer list is meant as labels, not as columns


@dataclass(frozen=True, kw_only=True)
class Source:
    """The user's table as it was when a model was made. No column is copied, or read."""

    frame: frames.Frame
    rows: Array | slice = field(default_factory=lambda: slice(None))  # those of its `subset`
    inputs: Mapping[str, Any] = field(default_factory=dict)  # groups= and the like, as given

    @classmethod
    def of(cls, data: Any, subset: Any, inputs: Mapping[str, Any]) -> "Source":
        """Return the source for these arguments of ``from_formula``."""
        frame = frames.Frame(data)
        rows = slice(None) if subset is None else frames.select(frame.index, subset)
        return cls(frame=frame, rows=rows, inputs=inputs)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as None. Workers do not need the table, which may be large or not picklable."""
        return type(None), ()


class Variable(NamedTuple):
    """A column of the whole sample, as far as it is known."""

    name: str
    values: pd.Series
    positions: Array  # of those values in the whole sample, in rising order


@dataclass(frozen=True, kw_only=True)
class WholeSample:
    """Every row that the user gave, with those that `subset` or missing values keep out of the fit.

    Without a `source`, as for a model made from arrays or loaded, the rows are the design's.
    """

    recipe: Recipe
    design: Design
    source: Source | None

    @property
    def n_rows(self) -> int:
        """The number of rows in the whole sample."""
        return len(self.design.keep if self.source is None else self.source.frame.index)

    @cached_property
    def _in_subset(self) -> Array:
        """The positions of the rows of the design's table."""
        everything = np.arange(self.n_rows)
        return everything if self.source is None else everything[self.source.rows]

    @cached_property
    def used(self) -> Array:
        """The positions of the rows of the fit."""
        return self._in_subset[self.design.keep]

    def read(self, given: Any, argument: str, name: str = UNNAMED) -> Variable:
        """Return the variable that the user gave for `argument`, as a column's name or as values.

        Values that have no name of their own are called `name`.
        """
        design = self.design
        if isinstance(given, str):
            return self._named(given, argument)
        name = own if isinstance(own := getattr(given, "name", None), str) else name
        length = len(given) if np.ndim(given) else 0
        if self.source is not None and length == self.n_rows:
            values = frames.aligned(given, self.source.frame, argument)
            return Variable(name, values, np.arange(self.n_rows))
        if length == len(design.keep):
            values = frames.aligned(given, frames.Frame(design.table), argument)
            return Variable(name, values, self._in_subset)
        return Variable(name, design.aligned(given, argument), self.used)

    def _named(self, name: str, argument: str) -> Variable:
        """Return the column of this name: the design's, unless the user's table has more rows."""
        source = self.source
        has_more = source and self.n_rows > len(self.design.keep) and name in source.frame.names
        if name in self.design.table and not has_more:
            return Variable(name, self.design.table[name], self._in_subset)
        if source is None:
            raise ValueError(
                f"{argument}: this model holds only the columns of its own fit, and {name!r} is "
                "not one. Pass the labels themselves."
            )
        values = source.frame.column(name, f"data (for {argument})")
        return Variable(name, values, np.arange(self.n_rows))

    def input(self, argument: str) -> list[Variable]:
        """Return the columns of one of the model's own arguments, such as ``groups``."""
        names = self.recipe.inputs[argument]
        source = self.source
        given = source.inputs.get(argument, ()) if source else ()
        if source and names[0].startswith("<") and np.shape(given)[:1] == (self.n_rows,):
            vectors = vectors_of(argument, given, source.frame)
            return [Variable(name, vectors[name][0], np.arange(self.n_rows)) for name in names]
        return [self._named(name, argument) for name in names]

    def in_fit(self, variable: Variable) -> pd.Series:
        """Return the variable's values on the rows of the fit."""
        return variable.values.iloc[np.searchsorted(variable.positions, self.used)]

    def encoded(self, variable: Variable, argument: str) -> tuple[Array, pd.Index]:
        """Return a code for each row of the fit, and the sorted labels. None may be missing."""
        column = self.in_fit(variable)
        if (missing := column.isna().to_numpy()).any():
            raise ValueError(
                f"{argument}: {variable.name!r} is missing in {missing.sum()} of the rows used "
                f"(index {some(self.design.index[missing])}). Fill it in, or leave those rows out "
                "with subset=."
            )
        return groups.encode([column], [variable.name])

    def combinations(self, variables: list[Variable]) -> Array:
        """Number the combinations of these variables in the whole sample; -1 if one is unknown."""
        combined = np.zeros(self.n_rows, np.int64)
        for variable in variables:
            codes = np.full(self.n_rows, -1)
            codes[variable.positions] = pd.factorize(variable.values)[0]
            is_known = (combined >= 0) & (codes >= 0)
            combined = np.where(is_known, pd.factorize(combined * self.n_rows + codes)[0], -1)
        return combined

    def frequencies(self) -> Array:
        """Return how many observations each row stands for: its ``freq_weights``, or else 1."""
        if weights.argument_of(self.recipe) != weights.FREQUENCY:
            return np.ones(self.n_rows)
        (variable,) = self.input(weights.FREQUENCY)
        values = pd.to_numeric(variable.values, errors="coerce").to_numpy(float, na_value=np.nan)
        found = np.zeros(self.n_rows)
        found[variable.positions] = np.where(np.isfinite(values) & (values > 0), values, 0.0)
        return found.round()

    def read_several(self, given: Any, argument: str) -> list[Variable]:
        """Return the one or more variables that the user gave for `argument`."""
        parts = _split(given, len(self.used), argument)
        return [self.read(part, argument, name) for name, part in parts]


def _split(given: Any, n_rows: int, argument: str) -> list[tuple[str, Any]]:
    """Return each variable in `given`, as a column's name or its values, after a name for it."""
    if isinstance(given, pd.Index) and given.nlevels == 1 and len(given) < min(n_rows, _FEW):
        given = list(given)
    parts = [given]
    if isinstance(given, pd.MultiIndex):
        parts = [given.get_level_values(level) for level in range(given.nlevels)]
    elif hasattr(given, "columns") and len(given.columns) > 1:
        return frames.Frame(given, argument).parts
    elif isinstance(given, np.ndarray) and given.ndim == 2 and len(given) >= n_rows:
        parts = list(given.T)
    # A list as long as the data holds the rows' labels, even if those are text or tuples.
    elif isinstance(given, list | tuple) and 0 < len(given) < min(n_rows, _FEW):
        parts = list(given) if all(isinstance(p, str) or np.ndim(p) for p in given) else parts
    if len(parts) == 1:
        return [(UNNAMED, parts[0])]
    return [(f"column {number}", part) for number, part in enumerate(parts, 1)]
