"""Where a bool that is coded as 0 and 1 gives a smaller model than a factor would, as in R."""

from collections.abc import Mapping
from itertools import combinations

from lmmformula.design.engines import Terms
from lmmformula.design.factors import Factor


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
