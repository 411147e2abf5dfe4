"""Where a bool that is coded as 0 and 1 gives a smaller model than a factor would, as in R."""

import re
from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lmmformula.design import rank
from lmmformula.design.engines import Coded, Matrix, Terms
from lmmformula.design.factors import Factor

Values = dict[str, Any]  # by factor


def _spans(term: tuple[str, ...], categorical: set[str]) -> set[frozenset[str]]:
    """A term also spans each term that it becomes without some of its categorical factors."""
    free = categorical.intersection(term)
    dropped = (part for size in range(len(free) + 1) for part in combinations(free, size))
    return {frozenset(term).difference(part) for part in dropped}


def incomplete_terms(terms: Terms, factors: Mapping[str, Factor]) -> Terms:
    """The terms whose columns for False no other term supplies, as in flag:x without x."""
    coded = {name for name, factor in factors.items() if factor.levels is not None}
    bools = {name for name, factor in factors.items() if factor.boolean}
    suspects = [term for term in terms if bools.intersection(term)]
    spanned = {part for term in terms if suspects for part in _spans(term, coded)}
    return [term for term in suspects if not _spans(term, coded | bools) <= spanned]


def as_factors(code: Callable[[Values], Matrix], values: Values, bools: list[str]) -> Matrix:
    """patsy's columns for bools that are factors. That for True is named as if it were a number."""
    levels = pd.Index([False, True])
    matrix = code(
        values | {name: Coded(None).of(values[name].astype(int), levels) for name in bools}
    )
    for name in bools:
        true = re.compile(rf"((?:^|:){re.escape(name)})\[(T\.)?True\]")
        matrix.names[:] = [true.sub(r"\1", column) for column in matrix.names]
    return matrix


def completed(as_numbers: Matrix, full: Matrix, fitted: list[str]) -> Matrix:
    """The columns of `as_numbers`, and those of `full` that add to their span, as at the fit."""
    singular = not fitted and rank.first_dependent(rank.basis(full.values)) is not None
    if singular or set(as_numbers.names) <= set(full.names):
        return full  # if it is singular, the check of rank then names the right column
    both = Matrix(
        values=np.hstack([as_numbers.values, full.values]),
        names=as_numbers.names + full.names,
        terms=as_numbers.terms + full.terms,
    )
    kept = [both.names.index(name) for name in fitted or dict.fromkeys(both.names)]
    while len(kept) > len(full.names):
        del kept[rank.first_dependent(rank.basis(both.values[:, kept])) or -1]
    return both.take(kept)
