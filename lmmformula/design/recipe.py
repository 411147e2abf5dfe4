"""Everything that a fit learnt about its formulas, so that new rows are treated as its own were."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design import frames, limits
from lmmformula.design.engines import ENGINE_ERRORS, ENGINES, Coded, Matrix, Terms
from lmmformula.design.factors import Factor, as_matrix
from lmmformula.design.response import Response


def term_name(term: tuple[str, ...]) -> str:
    return ":".join(term) or "Intercept"


@dataclass
class Recipe:
    """Vectors given beside the data become columns named "<groups>", "<offset>" and so on."""

    engine: str
    mixing_argument: str  # what the user calls the covariates of the mixing weights
    formulas: dict[str, str] = field(default_factory=dict)  # by argument; none if made from arrays
    response: list[str] = field(default_factory=list)
    terms: dict[str, Terms] = field(default_factory=dict)  # for "own", "common" and "mixing"
    factors: dict[str, Factor] = field(default_factory=dict)
    context: dict[str, Any] = field(default_factory=dict)  # the caller's functions and constants
    inputs: dict[str, list[str]] = field(default_factory=dict)  # the columns of each of _INPUTS
    series_names: dict[str, str] = field(default_factory=dict)  # "<groups>" -> the name to show
    kinds: dict[str, str] = field(default_factory=dict)
    # Empty samples of the columns that code computes with, where ~ or >= depends on the type.
    types: dict[str, pd.Series] = field(default_factory=dict)
    names: dict[str, list[str]] = field(default_factory=dict)  # of each block's columns
    column_terms: dict[str, list[str]] = field(default_factory=dict)

    @property
    def scope(self) -> dict[str, Any]:
        return {**ENGINES[self.engine].transforms, **self.context}

    @property
    def response_name(self) -> str:
        return self.response[0]

    def factors_of(self, *blocks: str) -> list[Factor]:
        terms = [term for block in blocks for term in self.terms.get(block, [tuple(self.response)])]
        return [self.factors[name] for name in dict.fromkeys(f for term in terms for f in term)]

    def columns_of(self, *blocks: str) -> list[str]:
        """The columns behind "response", blocks of terms, or inputs."""
        own = [
            c
            for f in self.factors_of(*(b for b in blocks if b not in _INPUTS))
            for c in f.columns.values()
        ]
        return list(
            dict.fromkeys(own + [c for block in blocks for c in self.inputs.get(block, [])])
        )

    def gaps(self, table: pd.DataFrame, *blocks: str) -> dict[str, Array]:
        gaps = {c: table[c].isna().to_numpy() for b in blocks for c in self.inputs.get(b, [])}
        for factor in self.factors_of(*(block for block in blocks if block not in _INPUTS)):
            gaps |= factor.gaps(table, self.scope)
        return gaps

    def complete(self, table: pd.DataFrame, *blocks: str) -> Array:
        return ~np.any([np.zeros(len(table), bool), *self.gaps(table, *blocks).values()], axis=0)

    def values(
        self, factors: Iterable[Factor], table: pd.DataFrame, keep: Array, index: pd.Index
    ) -> dict[str, Any]:
        """The checked value of each factor on the rows `keep`."""
        scope, labels = self.scope, index[keep]
        return {f.name: f.checked(f.evaluate(table, keep, scope), labels) for f in factors}

    def encode(self, values: Mapping[str, Any], n_rows: int, *blocks: str) -> Matrix:
        """One matrix for `blocks`, coded together so that it has full rank, in their order."""
        terms = [term for block in blocks for term in self.terms[block]]
        used = {name: values[name] for term in terms for name in term}
        width = {
            name: len(v.values.cat.categories) if isinstance(v, Coded) else as_matrix(v).shape[1]
            for name, v in used.items()
        }
        limits.check_design(n_rows, {term_name(t): prod(width[f] for f in t) for t in terms})
        try:
            matrix = ENGINES[self.engine].encode(terms, used, n_rows)
        except (*ENGINE_ERRORS, ValueError) as error:
            raise ValueError(
                f"The terms {some(map(term_name, terms), 9)} could not be coded: {error}"
            ) from error
        order = [j for b in blocks for j, term in enumerate(matrix.terms) if term in self.terms[b]]
        coded = matrix.values if order == sorted(order) else matrix.values[:, order]
        if not np.isfinite(coded).all():
            name = matrix.names[order[np.isfinite(coded).all(axis=0).argmin()]]
            raise ValueError(f"The column {name!r} overflows. Rescale its variables.")
        return Matrix(coded, [matrix.names[j] for j in order], [matrix.terms[j] for j in order])

    def matrix(self, table: pd.DataFrame, keep: Array, index: pd.Index, *blocks: str) -> Matrix:
        values = self.values(self.factors_of(*blocks), table, keep, index)
        return self.encode(values, int(keep.sum()), *blocks)

    def response_values(self, table: pd.DataFrame, keep: Array, index: pd.Index) -> Response:
        parts = []
        for name, value in self.values(self.factors_of("response"), table, keep, index).items():
            part = as_matrix(value.values.cat.codes if isinstance(value, Coded) else value)
            if part.shape[1] != 1:
                raise ValueError(f"The response {name!r} must be a single column.")
            parts.append(part[:, 0])
        if len(parts) == 1:
            return Response(y=parts[0], trials=np.ones(len(parts[0])))
        for name, part in zip(self.response, parts, strict=True):
            if (bad := (part < 0) | (part % 1 != 0)).any():
                raise ValueError(
                    f"{name!r} must count successes or failures (0, 1, 2, ...), but holds "
                    f"{some(np.unique(part[bad]))}. Correct or drop those rows."
                )
        return Response(y=parts[0], trials=parts[0] + parts[1])

    def offset(self, table: pd.DataFrame, keep: Array, index: pd.Index) -> Array | None:
        """The offset plus the log of the exposure."""
        total = None
        for argument in ("offset", "exposure"):
            for name in self.inputs.get(argument, []):
                part = self.values([Factor.lookup(name)], table, keep, index)[name]
                if argument == "exposure" and not (part > 0).all():
                    raise ValueError(
                        f"exposure {name!r} must be positive, but is not in {(part <= 0).sum()} "
                        f"rows (index {some(index[keep][part <= 0][:5])}). Correct or drop those "
                        "rows."
                    )
                part = np.log(part) if argument == "exposure" else part
                total = part if total is None else total + part
        return total

    def conform(self, table: pd.DataFrame) -> pd.DataFrame:
        """New data with the types that the fit's columns had."""
        self._check_kinds(table)
        typed = {n: frames.cast(table[n], like, n) for n, like in self.types.items() if n in table}
        return table.assign(**typed)

    def _check_kinds(self, table: pd.DataFrame) -> None:
        for name in set(table) & set(self.kinds):
            kind = frames.kind_of(table[name])
            if kind != self.kinds[name] and table[name].notna().any():
                if self.kinds[name] == "numbers":
                    frames.refuse_numbers_as_text(table[name], name)
                raise ValueError(
                    f"{name!r} held {self.kinds[name]} at the fit, but holds {kind} here "
                    f"({some(table[name].dropna().unique()[:3])}). Convert it to match."
                )


_INPUTS = ("groups", "offset", "exposure")
