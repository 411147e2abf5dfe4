"""New rows, read by the recipe of a fit. They keep their number and order, missing or not."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import suggest_option
from lmmformula.design import build, censoring, columns, frames, groups, relations, weights
from lmmformula.design.inputs import by_row, vectors_of
from lmmformula.design.recipe import Recipe
from lmmformula.design.response import Response
from lmmformula.design.source import Source


class NewData:
    """Reads each column only when it is asked for, so that only what is needed must be there.

    `called` is the user's name for the table, and `options` are the other arguments of the method
    that was given it. A message offers only those.
    """

    def __init__(
        self,
        recipe: Recipe,
        data: Any,
        given: Mapping[str, Any],
        called: str = "newdata",
        options: Collection[str] = (),
    ) -> None:
        self._recipe = recipe
        self._called = called
        self._options = options
        self._columns: dict[str, pd.Series] = {}
        arrays = {"endog": "response", "exog_common": "common", recipe.mixing_argument: "mixing"}
        arrays["exog_re"] = "random"
        known = ["groups", "offset", "exposure", "trials", *weights.ARGUMENTS]
        known += (*censoring.ARGUMENTS, *relations.ARGUMENTS)
        known += [] if recipe.formulas else arrays
        if not recipe.formulas and isinstance(data, np.ndarray | list):
            data = self._named(data, "own", called)
        self._frame = frames.Frame(data, called)
        self.index = self._frame.index
        for argument, value in sorted(given.items(), key=lambda item: item[0] != "groups"):
            if argument not in known:
                unused = {*known} - {*recipe.inputs, *recipe.bounds, *arrays, "trials"}
                offered = [name for name in (*known, *options, called) if name not in unused]
                raise TypeError(
                    f"There is no option {argument!r} here.{suggest_option(argument, offered)}"
                )
            if value is None or (argument == "exog_re" and not recipe.terms["random"]):
                continue
            if argument in arrays:
                if arrays[argument] == "mixing":
                    labels = self._columns.get("<groups>")
                    value = by_row(value, labels, self.index, argument, is_fit=False)
                for name, part in self._named(value, arrays[argument], argument).items():
                    part = part if hasattr(value, "iloc") else part.to_numpy()
                    part = frames.aligned(part, self.index, argument)
                    if argument == "exog_re":
                        self._check_same(name, part)
                    self._columns[name] = part
            else:
                self._take(argument, value)

    def take(self, rows: slice | Array) -> "NewData":
        """Those at these positions, of which no column has yet been converted."""
        part = copy.copy(self)
        frame = self._frame.take(rows)
        read = {name: c.iloc[rows].reset_index(drop=True) for name, c in self._columns.items()}
        vars(part).update(_frame=frame, _columns=read, index=frame.index)
        return part

    @property
    def source(self) -> Source:
        """The table, in which further columns may be named later."""
        return Source(frame=self._frame)

    def column(self, name: str) -> pd.Series:
        return self._frame.column(name)

    def columns(self, names: list[str]) -> pd.DataFrame:
        """These of the fit's columns, as they were given beside the table or else in it."""
        found = {n: self._columns[n] if n in self._columns else self.column(n) for n in names}
        return pd.DataFrame(found, pd.RangeIndex(len(self.index)))

    def _check_same(self, name: str, part: pd.Series) -> None:
        if name not in self._frame.names:
            return
        a, b = (each.to_numpy(float, na_value=np.nan) for each in (part, self._frame.column(name)))
        if not np.array_equal(a, b, equal_nan=True):
            raise ValueError(
                f"exog_re and newdata both hold the fit's column {name!r}, with different values. "
                "Give it the same values, or leave exog_re out."
            )

    def _named(self, values: Any, block: str, argument: str) -> pd.DataFrame:
        """`values` under the fit's names: by name if it has them all, or else by position."""
        names = self._recipe.columns_of(block)
        index = values.index if hasattr(values, "iloc") else None
        if isinstance(values, pd.DataFrame) and set(names) <= set(map(str, values)):
            return values.rename(columns=str)[names]
        given = list(map(str, values)) if isinstance(values, pd.DataFrame) else []
        if any(name in names and names.index(name) != at for at, name in enumerate(given)):
            raise ValueError(
                f"{argument} must have the columns {names}, but has {given}. Rename them, or pass "
                "an array in the fit's order."
            )
        values = np.asarray(values)
        if values.ndim == 1:
            values = values[:, None] if len(names) == 1 else values[None]
        if values.ndim != 2 or values.shape[1] != len(names):
            raise ValueError(
                f"{argument} must have the columns {names}, but has shape {values.shape}."
            )
        return pd.DataFrame(values, index, names)

    def _stands_alone(self, argument: str) -> bool:
        """Whether it replaces the fit's number or column, and leaves that column's other uses."""
        if argument in censoring.ARGUMENTS:
            return censoring.has(self._recipe, argument)
        if argument not in ("offset", "exposure") or argument not in self._recipe.inputs:
            return False
        (name,) = self._recipe.inputs[argument]
        others = (block for block in build.EVERYTHING if block != argument)
        return name in self._frame.names and name in self._recipe.columns_of(*others)

    def _take(self, argument: str, value: Any) -> None:
        if self._stands_alone(argument):
            inputs = self._recipe.inputs | {argument: [f"<{argument}>"]}
            bounds = {name: at for name, at in self._recipe.bounds.items() if name != argument}
            self._recipe = replace(self._recipe, inputs=inputs, bounds=bounds)
        names = ["<trials>"] if argument == "trials" else self._recipe.inputs.get(argument)
        if names is None:
            raise ValueError(f"The model was fitted without {argument}=, so it takes none here.")
        if argument in relations.ARGUMENTS:
            vectors = relations.vectors_of(argument, value, self._frame)
        elif isinstance(value, str):
            vectors = [self._frame.column(value, self._called)]
        else:
            vectors = [v for v, _ in vectors_of(argument, value, self._frame).values()]
        if len(vectors) != len(names):
            raise ValueError(f"{argument} must have {len(names)} columns, as at the fit.")
        self._columns |= dict(zip(names, vectors, strict=True))

    @property
    def offset_inputs(self) -> dict[str, list[str]]:
        """The columns of the table that hold any offset and exposure."""
        inputs = self._recipe.inputs
        return {name: inputs[name] for name in ("offset", "exposure") if name in inputs}

    @property
    def _or_marginal(self) -> str:
        """The end of a sentence that asks for the groups."""
        return ", or marginal=True for an unknown group." if "marginal" in self._options else "."

    def absent(self, *blocks: str) -> list[str]:
        present = {*self._frame.names, *self._columns}
        return [name for name in self._recipe.columns_of(*blocks) if name not in present]

    def table(self, *blocks: str, recipe: Recipe | None = None) -> pd.DataFrame:
        recipe = recipe or self._recipe
        for name in self.absent(*blocks):
            if name.startswith("<"):
                argument = name.strip("<>0123456789")
                raise ValueError(
                    f"The fit was given {argument} as values: pass {argument}= here too"
                    + (self._or_marginal if argument == "groups" else ".")
                )
        names = recipe.columns_of(*blocks)
        for name in names:
            if name not in self._columns:
                self._columns[name] = self._frame.column(name, self._called)
        table = pd.DataFrame(
            {name: self._columns[name] for name in names}, pd.RangeIndex(len(self.index))
        )
        table = recipe.conform(table).set_axis(self.index)
        for factor in recipe.factors_of(*blocks):
            factor.warn_of_other_rows(table)
        return table

    def _spread(self, values: Array, keep: Array) -> Array:
        if keep.all():
            return values
        out = np.full((len(keep), *values.shape[1:]), np.nan)
        out[keep] = values
        return out

    def matrix(
        self, *blocks: str, wanted: Array | bool = True, recipe: Recipe | None = None
    ) -> Array:
        recipe = recipe or self._recipe
        table = self.table(*blocks, recipe=recipe)
        keep = recipe.complete(table, *blocks) & wanted
        if not keep.any():
            return np.full((len(keep), sum(len(recipe.names[block]) for block in blocks)), np.nan)
        matrix = recipe.matrix(table, keep, *blocks)
        if matrix.names != [name for block in blocks for name in recipe.names[block]]:
            raise ValueError(f"newdata gives the columns {matrix.names}, which are not the fit's.")
        return self._spread(matrix.values, keep)

    def regressors(self, kind: int | None) -> Array:
        """The regressions' columns. Those that the listed component `kind` lacks are 0, unread."""
        recipe = self._recipe
        if kind is None or not recipe.component_terms:
            return self.matrix("own", "common")
        own = recipe.component_names[kind]
        alone = replace(
            recipe,
            terms=recipe.terms | {"own": recipe.component_terms[kind]},
            names=recipe.names | {"own": own},
            component_terms=[],
        )
        names = recipe.names["own"] + recipe.names["common"]
        x = np.zeros((len(self.index), len(names)))
        at = [names.index(name) for name in own + recipe.names["common"]]
        x[:, at] = self.matrix("own", "common", recipe=alone)
        return x

    def offset(self) -> Array | None:
        table = self.table("offset", "exposure")
        keep = self._recipe.complete(table, "offset", "exposure")
        offset = self._recipe.offset(table, keep) if keep.any() else np.zeros(0)
        return None if offset is None else self._spread(offset, keep)

    def response(self) -> Response:
        blocks = "response", *censoring.ARGUMENTS
        keep = self._recipe.complete(table := self.table(*blocks), *blocks)
        keep = keep & ~censoring.says_nothing(self._recipe, table, keep)
        if not keep.any():
            return Response(y=np.full(len(keep), np.nan), trials=np.full(len(keep), np.nan))
        found = censoring.read_response(self._recipe, table, keep)
        parts: dict[str, Any] = {"y": found.y, "trials": found.trials, **found.bounds}
        parts = {name: self._spread(part, keep) for name, part in parts.items()}
        return Response(**parts)

    def unseen_response(self, observed: bool) -> Response:
        """No values, but what their distribution needs: with the censoring, if `observed`."""
        found: dict[str, Any] = {}
        every = np.ones(len(self.index), bool)
        pairs = [censoring.TRUNCATION, censoring.CENSORING] if observed else [censoring.TRUNCATION]
        for pair in pairs:
            found |= censoring.read_bounds(self._recipe, pair, self.table(*pair), every)
        return Response(y=np.full(len(every), np.nan), trials=self.trials(), **found)

    @property
    def has_trials(self) -> bool:
        """Whether a binomial's trials were given, or can be read from the response's columns."""
        has_two_columns = len(self._recipe.response) == 2 and not self._recipe.interval
        return "<trials>" in self._columns or (has_two_columns and not self.absent("response"))

    def trials(self) -> Array:
        """Given, or successes plus failures where newdata has them, or else 1."""
        if "<trials>" in self._columns:
            trials = columns.whole(columns.as_numbers(self._columns["<trials>"], "trials"))
            if ((trials < 0) | (trials % 1 > 0) | np.isinf(trials)).any():
                raise ValueError("trials must be whole numbers, 0 or more.")
            return trials
        recipe = self._recipe
        if self.has_trials:
            keep = recipe.complete(table := self.table("response"), "response")
            trials = recipe.response_values(table, keep).trials if keep.any() else np.zeros(0)
            return self._spread(trials, keep)
        if len(recipe.response) == 2 and not recipe.interval and (recipe.inflate or 0) > 1:
            raise ValueError(
                f"The point mass at {recipe.inflate:g} successes has no meaning for a single "
                f"trial, so {self._called} needs its trials. Pass trials=."
            )
        return np.ones(len(self.index))

    def group_table(self) -> pd.DataFrame:
        if (absent := self.absent("groups")) and not absent[0].startswith("<"):
            raise ValueError(
                f"{self._called} has no column {absent[0]!r} for the groups."
                f"{self._frame.why_absent(absent[0])} Add it, or pass groups={self._or_marginal}"
            )
        return self.table("groups")

    def codes(self, labels: pd.Index) -> Array:
        table = self.group_table()
        return groups.match([table[name] for name in table], labels)

    def design(self) -> build.Design:
        """The complete rows as a design of their own."""
        table = self.table(*build.EVERYTHING, relations.SPATIAL)
        keep = build.kept_rows(self._recipe, table, "drop")
        keep = censoring.informative_rows(self._recipe, table, keep)
        return build.assemble(self._recipe, table, keep)
