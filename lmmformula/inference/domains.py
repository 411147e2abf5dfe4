"""Design-based standard errors and intervals for the domains of a sample, such as its areas."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from lmmformula._arrays import Array
from lmmformula.records.sampling_units import Stratified


def _pairs(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Number the pairs of two codes that occur. Return each item's pair, and each pair's codes."""
    base = int(second.max()) + 1
    number, keys = pd.factorize(first.astype(np.int64) * base + second)
    return number, keys // base, keys % base


@dataclass(frozen=True, kw_only=True)
class DomainDesign:
    """A sample's design as each domain sees it: a unit with no row in the domain counts as empty.

    Only the pairs of a domain and a unit that have rows are held, so the cost is linear in the
    rows however many domains there are.
    """

    cells: Stratified  # its units and strata are the sample's, each paired with a domain
    domain_of_stratum: Array

    @classmethod
    def of(cls, design: Stratified, domain: Array) -> "DomainDesign":
        """Return it for rows sampled by `design`. `domain` numbers their domains from 0."""
        cell, domain_of_cell, unit = _pairs(domain, design.unit)
        stratum_of_cell, domain_of_stratum, stratum = _pairs(domain_of_cell, design.stratum[unit])
        cells = Stratified(
            unit=cell,
            stratum=stratum_of_cell,
            copies=design.copies[unit],
            sizes=design.sizes[stratum],
        )
        return cls(cells=cells, domain_of_stratum=domain_of_stratum)

    @cached_property
    def _domain_of_cell(self) -> Array:
        """The domain of each pair of a domain and a unit."""
        return self.domain_of_stratum[self.cells.stratum]

    @cached_property
    def n_units(self) -> Array:
        """The number of sampling units that have rows in each domain."""
        return np.bincount(self._domain_of_cell, self.cells.copies)

    @cached_property
    def df(self) -> Array:
        """Each domain's degrees of freedom: its units, less the strata whose every unit it has.

        They are at most its units less one, since its own estimate uses one up.
        """
        is_filled = (self.cells.n_empty == 0) & (self.cells.sizes > 1)
        return self.n_units - np.maximum(np.bincount(self.domain_of_stratum, is_filled), 1)

    def errors(self, terms: Array) -> Array:
        """Return the standard error of the sum of `terms`, one for each row, in each domain."""
        owners = np.concatenate([self._domain_of_cell, self.domain_of_stratum])
        return np.sqrt(np.bincount(owners, self.cells.deviations(terms) ** 2))

    def critical(self, alpha: float) -> Array:
        """Return each domain's t quantile for a two-sided interval; NaN if it has one unit."""
        distinct, which = np.unique(self.df, return_inverse=True)
        return np.asarray(stats.t.isf(alpha / 2, distinct))[which]


def beta_interval(share: Array, size: Array, alpha: float) -> tuple[Array, Array]:
    """Return the ends of Clopper and Pearson's interval for a `share` of `size` observations.

    Neither the size nor the count need be whole, as in Korn and Graubard's interval for surveys.
    """
    count = share * size
    lower = np.where(count == 0, 0.0, stats.beta.ppf(alpha / 2, count, size - count + 1))
    upper = np.where(count == size, 1.0, stats.beta.isf(alpha / 2, count + 1, size - count))
    return lower, upper
