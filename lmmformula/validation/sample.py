"""The rows that several models share, with their weights and groups."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._typing import Column
from lmmformula.design import weights
from lmmformula.design.build import Design
from lmmformula.records.row_marks import CENSORING
from lmmformula.records.specification import Specification
from lmmformula.results.compare import why_other_rows

_PURPOSE = "cross_validate"


@dataclass(frozen=True, kw_only=True)
class Sample:
    """The rows are numbered as the first model has them."""

    specs: Mapping[str, Specification]
    positions: Mapping[str, Array]  # by model: where each row is in that model's design

    @classmethod
    def of(cls, specs: Mapping[str, Specification]) -> Self:
        """Match the models' rows, and refuse models whose scores would not compare."""
        for name, spec in specs.items():
            if spec.design is None:
                raise ValueError(
                    f"{name!r} has lost its rows to remove_data(), and {_PURPOSE} refits on them. "
                    "Make the model from the data again."
                )
        first, *others = specs
        for name in others:
            _check_response(first, name, specs)
        # The marks of the weights depend on each model's groups, which the scores do not.
        if reason := why_other_rows(specs, sources=[CENSORING]):
            raise ValueError(reason.replace("These results", "These models"))
        positions = {name: _positions(first, name, specs) for name in specs}
        for name in others:
            _check_weights(first, name, specs, positions[name])
        return cls(specs=specs, positions=positions)

    @property
    def _first(self) -> Specification:
        """Return the first model's specification."""
        return next(iter(self.specs.values()))

    @property
    def index(self) -> pd.Index:
        """Return the rows' labels in the user's table."""
        return self._first.require_data(_PURPOSE).index

    @property
    def counts(self) -> Array:
        """Return how many observations each row stands for: its frequency, or else 1."""
        given = self._first.require_data(_PURPOSE).weights
        repeats = weights.by_kind(self._first.recipe, given)[0]
        return np.ones(self._first.n_rows, np.int64) if repeats is None else repeats

    @property
    def survey_weights(self) -> Array | None:
        """Return each row's overall survey weight, or None if the models have none."""
        return weights.by_kind(self._first.recipe, self._first.require_data(_PURPOSE).weights)[1]

    def encoded(self, column: Column, argument: str) -> Array:
        """Return a code from 0 for each row, from the user's labels or the name of their column."""
        wholes = {name: spec.whole_sample(_PURPOSE) for name, spec in self.specs.items()}
        errors = []
        for name, whole in wholes.items():  # only some models may hold a column of that name
            try:
                variable = whole.read(column, argument)
            except ValueError as error:
                errors.append(error)
            else:
                return whole.encoded(variable, argument)[0][self.positions[name]]
        raise errors[0]

    def groupings(self) -> list[Array]:
        """Return the rows' group codes in each model that has groups, the fewest groups first."""
        codes = {name: spec.require_data(_PURPOSE).codes for name, spec in self.specs.items()}
        found = [own[self.positions[name]] for name, own in codes.items() if own is not None]
        return sorted(found, key=np.max)


def _check_response(first: str, second: str, specs: Mapping[str, Specification]) -> None:
    """Refuse two models whose responses differ in name, unless they have the same fixed values.

    Those of a model made from arrays may have any name.
    """
    pair = specs[first], specs[second]
    names = [spec.recipe.response_name for spec in pair]
    if names[0] == names[1]:
        return
    values = [np.sort(spec.require_data(_PURPOSE).response.y) for spec in pair]
    is_refitted = any(f.states for spec in pair for f in spec.recipe.factors_of("response"))
    if is_refitted or not np.array_equal(values[0], values[1]):
        raise ValueError(
            f"{first!r} is a model of {names[0]!r} and {second!r} of {names[1]!r}, so their scores "
            "do not compare. Give them the same response, on the same rows. For y against log(y), "
            "use family='lognormal' with y."
        )


def _has_same_response(design: Design, other: Design, positions: Array) -> bool:
    """Return whether `design` has, row by row, the responses that `other` has at `positions`."""
    own = design.response
    moved = other.response[positions]
    pairs = zip((*own.ends, own.trials, own.y), (*moved.ends, moved.trials, moved.y), strict=True)
    return all(np.array_equal(*pair) for pair in pairs)


def _positions(first: str, second: str, specs: Mapping[str, Specification]) -> Array:
    """Return where each row of the model `first` is in `second`, by its label or else its place."""
    design = specs[first].require_data(_PURPOSE)
    other = specs[second].require_data(_PURPOSE)
    orders = [np.arange(len(design.response))]
    if design.index.is_unique and other.index.is_unique:
        orders.insert(0, other.index.get_indexer(design.index))
    for positions in orders:
        is_whole = len(positions) == len(other.response) and (positions >= 0).all()
        if is_whole and _has_same_response(design, other, positions):
            return positions
    raise ValueError(
        f"The rows of {first!r} and {second!r} match neither by their index nor by their order, or "
        "are censored in different ways. Make every model from one frame, with the same censoring."
    )


def _check_weights(
    first: str, second: str, specs: Mapping[str, Specification], positions: Array
) -> None:
    """Refuse two models whose rows have other frequencies, or survey weights out of proportion.

    `positions` says where each row of `first` is in `second`.
    """

    def of_rows(name: str) -> Array:
        """Return the model's frequencies and its survey weights over their mean: 2 x rows."""
        spec = specs[name]
        repeats, survey = weights.by_kind(spec.recipe, spec.require_data(_PURPOSE).weights)
        ones = np.ones(spec.n_rows)
        shares = ones if survey is None else survey / survey.mean()
        return np.array([ones if repeats is None else repeats, shares])

    if not np.allclose(of_rows(first), of_rows(second)[:, positions], rtol=1e-9, atol=0.0):
        raise ValueError(
            f"{first!r} and {second!r} weight their rows differently, so their mean scores do not "
            "compare. Give every model the same freq_weights or sampling_weights."
        )
