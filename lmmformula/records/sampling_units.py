"""The independent draws of a sample: how they give a sum its variance, and how to redraw them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lmmformula._arrays import Array


@dataclass(frozen=True, kw_only=True)
class Stratified:
    """Items, such as rows or groups, in sampling units that were drawn with replacement in strata.

    A stratum may have more units than those that hold items, as it does for a subpopulation.
    """

    unit: Array  # of each item
    stratum: Array  # of each unit
    copies: Array  # for each unit, the number of identical units that it stands for
    sizes: Array  # for each stratum, its number of units in the whole sample

    @classmethod
    def of(
        cls, units: Array | None, strata: Array, sizes: Array, counts: Array | None
    ) -> "Stratified":
        """Return the design for items with these codes of `units` and `strata`.

        Without `units`, each item is a unit or, if it has a frequency in `counts`, so many units.
        """
        if units is None:
            copies = np.ones(len(strata)) if counts is None else counts
            return cls(unit=np.arange(len(strata)), stratum=strata, copies=copies, sizes=sizes)
        stratum = np.zeros(units.max() + 1, int)
        stratum[units] = strata
        return cls(unit=units, stratum=stratum, copies=np.ones(len(stratum)), sizes=sizes)

    @cached_property
    def factors(self) -> Array:
        """n / (n - 1) for each stratum of n units, and 1 for a stratum of one."""
        return self.sizes / np.maximum(self.sizes - 1, 1)

    @cached_property
    def n_empty(self) -> Array:
        """Each stratum's number of units that hold no item."""
        return self.sizes - np.bincount(self.stratum, self.copies, len(self.sizes))

    def deviations(self, terms: Array) -> Array:
        """Return numbers whose squares sum to the estimated variance of the sum of `terms`.

        `terms` has one value for each item. The variance is the sum over strata of
        n / (n - 1) Σ (z - mean z)², where z is a unit's total of the terms. The result has an
        entry for each unit, and then one for each stratum, which stands for its empty units.

        A stratum's only unit is compared with the mean of all units instead. That mean is 0,
        since the terms are scores or influence values.
        """
        totals = np.bincount(self.unit, terms, len(self.stratum))
        sums = np.bincount(self.stratum, totals, len(self.sizes))
        means = np.where(self.sizes > 1, sums / self.sizes, 0.0)
        from_mean = totals / self.copies - means[self.stratum]
        of_units = from_mean * np.sqrt(self.copies * self.factors[self.stratum])
        of_empty_units = -means * np.sqrt(self.n_empty * self.factors)
        return np.concatenate([of_units, of_empty_units])

    @cached_property
    def _members(self) -> list[Array]:
        """The units of each stratum."""
        ends = np.cumsum(np.bincount(self.stratum, minlength=len(self.sizes)))
        return np.split(np.argsort(self.stratum, kind="stable"), ends[:-1])

    def resample(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw one replicate of Rao and Wu's bootstrap: n - 1 of the n units in each stratum.

        Returns how often each item is drawn, and the factor n / (n - 1) for its weight. A
        stratum's only unit is drawn twice or never, which gives the variance of `deviations`.
        """
        times = np.zeros(len(self.stratum), np.int64)
        for members, size, n_empty in zip(self._members, self.sizes, self.n_empty, strict=True):
            if size == 1:
                times[members] = 2 * rng.integers(2)
            else:
                chances = np.append(self.copies[members], n_empty) / size
                times[members] = rng.multinomial(size - 1, chances)[:-1]
        return times[self.unit], self.factors[self.stratum[self.unit]]


@dataclass(frozen=True, kw_only=True)
class SamplingUnits:
    """How the clusters of a likelihood were sampled, for the sandwich and the bootstrap."""

    # Ways x clusters: each cluster's sampling unit in each way of clustering. There is no way
    # where the clusters themselves are independent.
    ways: Array
    stratified: Stratified | None = None  # the same units, if they were drawn within strata
