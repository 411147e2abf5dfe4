"""The shared effects as a normal vector, given a normal site for each group.

A part is an outer level or the field. The vector x holds each part's values over its standard
deviation, so that a part can vanish smoothly. A group's shared effect f is the sum over the parts
of that standard deviation times the group's entry of x, or f = A x.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lmmformula._arrays import Array
from lmmformula.likelihood.related.cholesky import (
    DenseFactor,
    Pattern,
    SparseFactor,
    minimum_degree_ranks,
)
from lmmformula.likelihood.related.field import ExactField, Locations, VecchiaField

MOST_EXACT = 2000  # locations and outer groups together, up to which a field is exact


class Sites(NamedTuple):
    """Each group's stand-in for its likelihood of f, exp(linear f - precision f^2 / 2).

    A precision is negative where the log-likelihood curves upward, as between two modes.
    """

    precision: Array
    linear: Array

    def times(self, powers: Array | float) -> "Sites":
        """Return the sites raised to these `powers`."""
        return Sites(self.precision * powers, self.linear * powers)

    def plus(self, other: "Sites") -> "Sites":
        """Return the product of these sites and the `other` ones, whose parameters add up."""
        return Sites(self.precision + other.precision, self.linear + other.linear)


@dataclass(frozen=True, kw_only=True, eq=False)
class Structure:
    """Which entries of x each group has. The outer levels come first, and any field last."""

    index: Array  # groups x parts
    bounds: Array  # each part's first entry, then the length of x
    locations: Locations | None  # of the field

    @classmethod
    def of(cls, codes: Array, points: Array, on_sphere: bool) -> "Structure":
        """Build it from each group's row of outer `codes`, and of coordinates in `points`.

        Without a field `points` has no columns. A group with a negative code, or a NaN point, has
        the entry -1 in that part.
        """
        locations = None
        if points.shape[1]:
            has_point = ~np.isnan(points).any(axis=1)
            at = np.full(len(points), -1)
            locations, at[has_point] = Locations.of(points[has_point], on_sphere)
            codes = np.column_stack([codes, at])
        bounds = np.append(0, np.cumsum(codes.max(axis=0) + 1))
        index = np.where(codes >= 0, codes + bounds[:-1], -1)
        return cls(index=index, bounds=bounds, locations=locations)

    @property
    def size(self) -> int:
        """Return the length of x."""
        return int(self.bounds[-1])

    @property
    def is_dense(self) -> bool:
        """Return whether there is a field, and it is small enough to be exact."""
        return self.locations is not None and self.size <= MOST_EXACT

    @property
    def is_approximate(self) -> bool:
        """Return whether there is a field that takes Vecchia's approximation."""
        return self.locations is not None and not self.is_dense

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """Return the rows and columns of the entries in the lower triangle of A' A.

        The third array is groups x parts x parts, and has the number of each pair of a group's.
        """
        first = self.index[:, :, None]
        second = self.index[:, None]
        keys = np.maximum(first, second) * self.size + np.minimum(first, second)
        distinct, number = np.unique(keys, return_inverse=True)
        return distinct // self.size, distinct % self.size, number.reshape(keys.shape)

    @cached_property
    def family_pairs(self) -> tuple[Array, Array]:
        """Return the entries of x for each two members of each of Vecchia's families."""
        assert self.locations is not None
        members = self.locations.families + self.bounds[-2]
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
        return rows, columns

    @cached_property
    def pattern(self) -> Pattern:
        """Return the pattern of the sparse factor of the precision of x.

        Levels with more values are eliminated first, which for nested ones adds no entries.
        """
        rows, columns, _ = self.pairs
        if self.locations is None:
            counts = np.diff(self.bounds)
            order = np.argsort(-np.repeat(counts, counts), kind="stable")
            return Pattern.of(rows, columns, np.argsort(order))
        first, second = self.family_pairs
        rows = np.append(rows, first[first > second])
        columns = np.append(columns, second[first > second])
        return Pattern.of(rows, columns, minimum_degree_ranks(rows, columns, self.size))

    @cached_property
    def pair_places(self) -> Array:
        """Return where the `pattern` stores each of the `pairs`."""
        return self.pattern.places(*self.pairs[:2])

    @cached_property
    def family_places(self) -> Array:
        """Return where the `pattern` stores each of the `family_pairs`."""
        return self.pattern.places(*self.family_pairs)


@dataclass(frozen=True, eq=False)
class SharedPrior:
    """The distribution of the shared effects at given parameters."""

    structure: Structure
    spreads: Array  # each part's standard deviation
    field_range: float  # unused without a field

    @cached_property
    def field(self) -> ExactField | VecchiaField | None:
        """Return the field's correlation, if there is a field."""
        if (locations := self.structure.locations) is None:
            return None
        kind = ExactField if self.structure.is_dense else VecchiaField
        return kind(locations, self.field_range)

    @cached_property
    def loadings(self) -> sparse.csr_matrix:
        """Return A, the matrix that takes x to the groups' shared effects."""
        index = self.structure.index
        starts = index.shape[1] * np.arange(len(index) + 1)
        entries = np.tile(self.spreads, len(index)), index.ravel(), starts
        return sparse.csr_matrix(entries, (len(index), self.structure.size))

    @cached_property
    def _sparse_precision(self) -> Array:
        """Return the prior precision of x at the places of the structure's pattern."""
        structure = self.structure
        starts = structure.pattern.columns.starts
        values = np.zeros(starts[-1])
        n_outer = structure.size
        if isinstance(self.field, VecchiaField):
            rows, columns = structure.family_pairs
            terms = self.field.precision_terms() * (rows >= columns)
            values = np.bincount(structure.family_places.ravel(), terms.ravel(), len(values))
            n_outer = structure.bounds[-2]
        values[starts[structure.pattern.rank[:n_outer]]] = 1.0
        return values

    def factor(self, precision: Array) -> DenseFactor | SparseFactor:
        """Factor the precision of x, given sites with this `precision`.

        Raise LinAlgError if negative sites leave it with no normal distribution.
        """
        structure = self.structure
        rows, columns, number = structure.pairs
        terms = precision[:, None, None] * np.tril(np.outer(self.spreads, self.spreads))
        added = np.bincount(number.ravel(), terms.ravel())
        if isinstance(self.field, ExactField):
            first = structure.bounds[-2]
            matrix = np.zeros((structure.size, structure.size), order="F")
            matrix[np.arange(first), np.arange(first)] = 1.0
            matrix[first:, first:] = self.field.precision
            matrix[rows, columns] += added
            return DenseFactor(matrix)
        values = self._sparse_precision.copy()
        values[structure.pair_places] += added
        return SparseFactor(structure.pattern, values)

    def given(self, sites: Sites) -> "SharedPosterior":
        """Return the posterior under these `sites`. Raise LinAlgError if there is none."""
        factor = self.factor(sites.precision)
        return SharedPosterior(self, sites, factor, factor.solve(self.loadings.T @ sites.linear))

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one joint draw of the groups' shared effects from this prior."""
        factor = self.factor(np.zeros(len(self.structure.index)))
        return self.loadings @ factor.colour(rng.standard_normal(self.structure.size))


@dataclass(frozen=True, eq=False)
class SharedPosterior:
    """The normal distribution of x that is proportional to the prior times the sites."""

    prior: SharedPrior
    sites: Sites
    factor: DenseFactor | SparseFactor  # of its precision
    x: Array  # its mean

    @cached_property
    def part_means(self) -> Array:
        """Return the mean of each part of each group's f: groups x parts."""
        return self.x[self.prior.structure.index] * self.prior.spreads

    @cached_property
    def pair_covariances(self) -> Array:
        """Return the covariances of x at the structure's `pairs`."""
        structure = self.prior.structure
        if isinstance(self.factor, DenseFactor):
            return self.factor.inverse_at(*structure.pairs[:2])
        return self.factor.selected_inverse[structure.pair_places]

    @cached_property
    def part_covariances(self) -> Array:
        """Return the covariance of each group's f with each of its parts: groups x parts."""
        spreads = self.prior.spreads
        return self.pair_covariances[self.prior.structure.pairs[2]] @ spreads * spreads

    @cached_property
    def mean(self) -> Array:
        """Return the mean of each group's f."""
        return self.part_means.sum(axis=1)

    @cached_property
    def variance(self) -> Array:
        """Return the variance of each group's f."""
        return np.maximum(self.part_covariances.sum(axis=1), 0.0)

    def log_integral(self, weights: Array) -> float:
        """Return the log of the prior mean of the product of the sites.

        Each independent set of groups counts with the value that its groups have in `weights`.
        """
        structure = self.prior.structure
        by_entry = np.ones(structure.size)
        by_entry[structure.index] = weights[:, None]
        value = weights @ (self.sites.linear * self.mean) - by_entry @ self.factor.log_pivots
        if (field := self.prior.field) is not None:
            value -= weights[0] * field.log_determinant
        return float(value / 2)

    def range_score(self) -> float:
        """Return the derivative of the unweighted `log_integral` in the log of the range."""
        prior = self.prior
        structure = prior.structure
        if isinstance(prior.field, VecchiaField):
            assert isinstance(self.factor, SparseFactor)
            rows, columns = structure.family_pairs
            covariances = self.factor.selected_inverse[structure.family_places]
            return prior.field.range_score(covariances + self.x[rows] * self.x[columns])
        assert prior.field is not None and isinstance(self.factor, DenseFactor)
        # It is tr((a a' - W) dR) / 2, with W = H - H cov(x) H for the sites' precision H of x.
        first = structure.bounds[-2]
        precision, linear = self.sites
        a = (prior.loadings.T @ (linear - precision * self.mean))[first:]
        added = (prior.loadings.T @ sparse.diags(precision) @ prior.loadings).tocsr()[first:]
        change = prior.field.derivative  # its diagonal is 0, and H is diagonal within the field
        absorbed = np.vdot(added @ (added @ self.factor.inverse()).T, change)
        return float(a @ change @ a + absorbed) / 2

    def marginal_precision_times(self, columns: Array) -> Array:
        """Return (cov(f) + T^-1)^-1 `columns`, with the prior's cov(f) and the sites' precision T.

        That matrix is the information about a shift of each group's likelihood.
        """
        loadings = self.prior.loadings
        weighted = self.sites.precision[:, None] * columns
        absorbed = loadings @ self.factor.solve(loadings.T @ weighted)
        return weighted - self.sites.precision[:, None] * absorbed
