"""Everything that a fit learnt about its formulas, so that new rows are treated as its own were."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula._typing import WeightScaling
from lmmformula.design import bools, columns, further, limits
from lmmformula.design.engines import ENGINE_ERRORS, ENGINES, Coded, Matrix, Terms, as_matrix
from lmmformula.design.factors import Factor
from lmmformula.design.response import Response, Support

TERMS = "own", "common", "mixing", "random"  # the blocks of terms
MATRICES = ("own", "common"), ("mixing",), ("random",)  # those that are coded together


def term_name(term: tuple[str, ...]) -> str:
    return ":".join(term) or "Intercept"


def none_missing(absent: Mapping[str, Array], n_rows: int) -> Array:
    """The rows that no mask in `absent` marks."""
    return ~np.any([np.zeros(n_rows, bool), *absent.values()], axis=0)


def _width(value: Any) -> int:
    return (
        len(value.values.cat.categories) if isinstance(value, Coded) else as_matrix(value).shape[1]
    )


@dataclass
class Recipe:
    """Vectors given beside the data become columns named "<groups>", "<offset>" and so on."""

    engine: str
    mixing_argument: str  # what the user calls the covariates of the mixing weights
    formulas: dict[str, str] = field(default_factory=dict)  # by argument; none if made from arrays
    response: list[str] = field(default_factory=list)
    terms: dict[str, Terms] = field(default_factory=dict)  # by block
    factors: dict[str, Factor] = field(default_factory=dict)
    context: dict[str, Any] = field(default_factory=dict)  # the caller's functions and constants
    inputs: dict[str, list[str]] = field(default_factory=dict)  # of groups, offset, bounds, ...
    series_names: dict[str, str] = field(default_factory=dict)  # "<groups>" -> the name to show
    kinds: dict[str, str] = field(default_factory=dict)
    # Empty samples of the columns that code computes with, where ~ or >= depends on the type.
    types: dict[str, pd.Series] = field(default_factory=dict)
    names: dict[str, list[str]] = field(default_factory=dict)  # of each block's columns
    column_terms: dict[str, list[str]] = field(default_factory=dict)
    interval: bool = False  # the response's two factors are the ends of an interval
    bounds: dict[str, float] = field(default_factory=dict)  # of the response; columns are `inputs`
    inflate: float | None = None  # the value of a point mass
    weight_scaling: WeightScaling = "effective"  # of sampling weights within groups
    counts: bool = False  # the response and its bounds are whole numbers
    support: Support = field(default_factory=Support)  # not saved, since the families give it
    levels: pd.Index | None = None  # of an ordered response
    # If components are listed: each one's own terms and columns. Those of "own" are their union.
    component_terms: list[Terms] = field(default_factory=list)
    component_names: list[list[str]] = field(default_factory=list)
    # The columns, among the `inputs`, whose combination is each outer level of the groups.
    outer_levels: list[list[str]] = field(default_factory=list)
    spatial_metric: str = "euclidean"

    @property
    def level_values(self) -> Array:
        """What stands for each level: itself if they are numbers, or else 0, 1, 2, ..."""
        assert self.levels is not None
        if columns.kind_of(self.levels) == "numbers":
            return self.levels.to_numpy(float)
        return np.arange(len(self.levels), dtype=float)

    @property
    def is_related(self) -> bool:
        """Whether the groups have outer levels or positions."""
        return bool(self.outer_levels) or "spatial" in self.inputs

    @property
    def scope(self) -> dict[str, Any]:
        return {**ENGINES[self.engine].transforms, **self.context}

    @property
    def response_name(self) -> str:
        return self.response[0]

    @property
    def response_is_log(self) -> bool:
        return bool(re.match(r"(\w+\.)?log(1p|2|10)?\(", self.response_name))

    @property
    def success(self) -> str:
        """What a binomial response counts, in words."""
        factor = self.factors[self.response_name]
        if len(self.response) == 2:
            return f"counted by {factor.name!r}"
        level = (True if factor.boolean else 1) if factor.levels is None else factor.levels[1]
        return f"{factor.name} = {some([level])}"

    def factors_of(self, *blocks: str) -> list[Factor]:
        known = self.terms | {"response": [tuple(self.response)]}
        terms = [term for block in blocks for term in known.get(block, [])]
        return [self.factors[name] for name in dict.fromkeys(f for term in terms for f in term)]

    def columns_of(self, *blocks: str) -> list[str]:
        """The columns behind "response", blocks of terms, or inputs."""
        own = [c for factor in self.factors_of(*blocks) for c in factor.columns.values()]
        return list(dict.fromkeys(own + [c for b in blocks for c in self.inputs.get(b, [])]))

    def input_name(self, argument: str) -> str | None:
        """The user's name for the one column behind an argument, if it has one."""
        for column in self.inputs.get(argument, []):
            if not (name := self.series_names.get(column, column)).startswith("<"):
                return name
        return None

    def missing(self, table: pd.DataFrame, *blocks: str) -> dict[str, Array]:
        found = {c: table[c].isna().to_numpy() for b in blocks for c in self.inputs.get(b, [])}
        if self.interval and "response" in blocks:  # one missing end is an open one
            ends = [self.has_value(factor, table) for factor in self.factors_of("response")]
            found[" and ".join(self.response)] = ~np.any(ends, axis=0)
            blocks = tuple(block for block in blocks if block != "response")
        for factor in self.factors_of(*blocks):
            found |= factor.missing(table, self.scope)
        return found

    def has_value(self, factor: Factor, table: pd.DataFrame) -> Array:
        return none_missing(factor.missing(table, self.scope), len(table))

    def complete(self, table: pd.DataFrame, *blocks: str) -> Array:
        return none_missing(self.missing(table, *blocks), len(table))

    def values(self, factors: Iterable[Factor], table: pd.DataFrame, keep: Array) -> dict[str, Any]:
        """The checked value of each factor on the rows `keep`."""
        scope, labels = self.scope, table.index[keep]
        return {f.name: f.checked(f.evaluate(table, keep, scope), labels) for f in factors}

    def encode(self, values: Mapping[str, Any], n_rows: int, *blocks: str) -> Matrix:
        """One matrix for `blocks`, coded together so that it has full rank, in their order."""
        if not (self.component_terms and "own" in blocks):
            fitted = [name for block in blocks for name in self.names.get(block, [])]
            return self._encode(values, n_rows, [self.terms[block] for block in blocks], fitted)
        shared, matrices = self.terms["common"], []
        for k, own in enumerate(self.component_terms):
            fitted = self.component_names[k] + self.names["common"] if self.component_names else []
            matrices.append(self._encode(values, n_rows, [own, shared], fitted))
        self.component_names = self.component_names or [
            [name for name, term in zip(m.names, m.terms, strict=True) if term not in shared]
            for m in matrices
        ]
        return further.merged(matrices, shared)

    def _encode(
        self, values: Mapping[str, Any], n_rows: int, blocks: list[Terms], fitted: list[str]
    ) -> Matrix:
        """`fitted` names the columns that these blocks had at the fit; at the fit it is empty."""
        if not (terms := [term for block in blocks for term in block]):
            return Matrix(values=np.empty((n_rows, 0)), names=[], terms=[])
        used = {name: values[name] for term in terms for name in term}
        limits.check_design(n_rows, {term_name(t): prod(_width(used[f]) for f in t) for t in terms})
        matrix = self._coded(terms, used, n_rows)
        if not (finite := np.isfinite(matrix.values).all(axis=0)).all():
            name = matrix.names[finite.argmin()]
            raise ValueError(f"The column {name!r} overflows. Rescale its variables.")
        if self.engine == "patsy" and bools.incomplete_terms(terms, self.factors):
            flags = [name for name in used if self.factors[name].boolean]
            full = bools.as_factors(partial(self._coded, terms, n_rows=n_rows), used, flags)
            matrix = bools.completed(matrix, full, fitted)
        order = [j for block in blocks for j, term in enumerate(matrix.terms) if term in block]
        return matrix if order == sorted(order) else matrix.take(order)

    def _coded(self, terms: Terms, values: dict[str, Any], n_rows: int) -> Matrix:
        try:
            return ENGINES[self.engine].encode(terms, values, n_rows)
        except (*ENGINE_ERRORS, ValueError) as error:
            raise ValueError(
                f"The terms {some(map(term_name, terms), 9)} could not be coded: {error}"
            ) from error

    def contrasts(self, name: str, intercept: bool = True) -> pd.DataFrame:
        """levels x columns of a categorical factor, with or without an intercept beside it."""
        value = self.factors[name].each_level(self.scope)
        matrix = self._coded([(), (name,)][not intercept :], {name: value}, len(value.values))
        coding = pd.DataFrame(matrix.values, self.factors[name].levels, matrix.names)
        return coding.iloc[:, int(intercept) :]

    def coding_of(self, name: str) -> pd.DataFrame:
        """levels x columns of a factor's main effect, as the regressions have it."""
        full = self.contrasts(name, intercept=False)
        is_full = set(full.columns) <= {*self.names["own"], *self.names["common"]}
        return full if is_full else self.contrasts(name)

    def matrix(self, table: pd.DataFrame, keep: Array, *blocks: str) -> Matrix:
        values = self.values(self.factors_of(*blocks), table, keep)
        return self.encode(values, int(keep.sum()), *blocks)

    def rounded(self, values: Array) -> Array:
        """Values on the response's scale, rid of any rounding error if they are counts."""
        return columns.whole(values) if self.counts else values

    def response_values(self, table: pd.DataFrame, keep: Array) -> Response:
        """As they are written, before any censoring."""
        parts = []
        for name, value in self.values(self.factors_of("response"), table, keep).items():
            part = as_matrix(value.values.cat.codes if isinstance(value, Coded) else value)
            if part.shape[1] != 1:
                raise ValueError(f"The response {name!r} must be a single column.")
            is_label = self.levels is not None and isinstance(value, Coded)
            parts.append(self.level_values[part[:, 0].astype(int)] if is_label else part[:, 0])
        parts = [self.rounded(part) for part in parts]
        if len(parts) == 1:
            return Response(y=parts[0], trials=np.ones(len(parts[0])))
        for name, part in zip(self.response, parts, strict=True):
            if (bad := (part < 0) | (part % 1 != 0)).any():
                raise ValueError(
                    f"{name!r} must count successes or failures (0, 1, 2, ...), but holds "
                    f"{some(np.unique(part[bad]))}. Correct or drop those rows."
                )
        return Response(y=parts[0], trials=parts[0] + parts[1])

    def offset(self, table: pd.DataFrame, keep: Array) -> Array | None:
        """The offset plus the log of the exposure."""
        total = None
        for argument in ("offset", "exposure"):
            for name in self.inputs.get(argument, []):
                part = self.values([Factor.lookup(name)], table, keep)[name]
                if argument == "exposure" and not (part > 0).all():
                    raise ValueError(
                        f"exposure {name!r} must be positive, but is not in {(part <= 0).sum()} "
                        f"rows (index {some(table.index[keep][part <= 0][:5])}). Correct or drop "
                        "those rows."
                    )
                part = np.log(part) if argument == "exposure" else part
                total = part if total is None else total + part
        return total

    def conform(self, table: pd.DataFrame) -> pd.DataFrame:
        """New data with the types that the fit's columns had."""
        for name in set(table) & set(self.kinds):
            kind = columns.kind_of(table[name])
            if kind != self.kinds[name] and table[name].notna().any():
                if self.kinds[name] == "numbers":
                    columns.refuse_text(table[name], name)
                raise ValueError(
                    f"{name!r} held {self.kinds[name]} at the fit, but holds {kind} here "
                    f"({some(table[name].dropna().unique()[:3])}). Convert it to match."
                )
        typed = {n: columns.cast(table[n], like, n) for n, like in self.types.items() if n in table}
        return table.assign(**typed)
