"""The correlation R = exp(-distance / range) of a Gaussian field at some locations.

It is exact for few locations. For many it is Vecchia's approximation, in which the value at each
location depends only on the nearest of those before it, so that the inverse of R is sparse.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lmmformula._arrays import Array
from lmmformula.design.relations import along_surface, extent_of
from lmmformula.likelihood.related.cholesky import DenseFactor

NEIGHBOURS = 15  # on which Vecchia's approximation conditions each location
_KRIGING_NEIGHBOURS = 40  # from which it predicts at a new one
_SAME_PLACE = 1e-7  # of the extent; closer positions would make R singular but for rounding
_NUGGET = 1e-10  # added to the diagonal of R, which a very long range also makes singular


class Kriging(NamedTuple):
    """The field at new points, as a weighted sum of its known values plus independent noise."""

    known: Array  # points x terms: the numbers of the known locations
    weights: Array  # likewise
    variance: Array  # of the noise, as a share of the field's variance


@dataclass(frozen=True, eq=False)
class Locations:
    """Distinct points, in a fixed random order, which suits Vecchia's approximation."""

    points: Array  # locations x coordinates
    on_sphere: bool  # they lie on the Earth's surface, and distances follow that

    @classmethod
    def of(cls, points: Array, on_sphere: bool) -> tuple["Locations", Array]:
        """Return the distinct locations among `points`, and the number of each point's own."""
        cell = _SAME_PLACE * (extent_of(points, False) or 1.0)
        keys = np.round((points - points.min(axis=0)) / cell)
        _, first, code = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        order = np.random.default_rng(0).permutation(len(first))
        return cls(points[first[order]], on_sphere), np.argsort(order)[code.ravel()]

    def __len__(self) -> int:
        return len(self.points)

    def distances_from(self, points: Array) -> Array:
        """Return the distances from each of `points` (the rows) to each location."""
        return along_surface(cdist(points, self.points), self.on_sphere)

    @cached_property
    def distances(self) -> Array:
        """Return the distance between each two locations."""
        return self.distances_from(self.points)

    def distances_within(self, sets: Array) -> Array:
        """Return sets x members x members distances, for `sets` x members x coordinates points."""
        squares = sum((each[:, :, None] - each[:, None]) ** 2 for each in np.moveaxis(sets, 2, 0))
        return along_surface(np.sqrt(squares), self.on_sphere)

    @cached_property
    def tree(self) -> KDTree:
        """Return a tree in which to look up the locations that are nearest to a point."""
        return KDTree(self.points)

    @cached_property
    def families(self) -> Array:
        """Return a row for each location: itself, and the `NEIGHBOURS` nearest of those before it.

        One of the first few repeats itself in place of the neighbours that it lacks.
        """
        out = np.repeat(np.arange(len(self))[:, None], 1 + NEIGHBOURS, axis=1)
        first = 1
        while first < len(self):
            last = min(2 * first, len(self))
            tree = KDTree(self.points[:last])
            left = np.arange(first, last)
            count = 3 * NEIGHBOURS  # over half of the tree's points come before each of these
            while len(left):
                near = tree.query(self.points[left], min(count, last))[1]
                is_later = near >= left[:, None]
                best = np.argsort(is_later, axis=1, kind="stable")[:, :NEIGHBOURS]
                found = np.minimum(np.take_along_axis(near, best, axis=1), left[:, None])
                out[left, 1 : 1 + found.shape[1]] = found
                left = left[(~is_later).sum(axis=1) < np.minimum(left, NEIGHBOURS)]
                count *= 4
            first = last
        return out

    @cached_property
    def family_distances(self) -> Array:
        """Return the distances within each row of `families`; infinite to a missing neighbour."""
        distances = self.distances_within(self.points[self.families])
        is_missing = self.families == self.families[:, :1]
        is_missing[:, 0] = False
        is_apart = (is_missing[:, :, None] | is_missing[:, None]) & ~np.eye(
            1 + NEIGHBOURS, dtype=bool
        )
        return np.where(is_apart, np.inf, distances)


def _correlation(scaled: Array) -> Array:
    """Return the correlation matrices for square matrices of distances over the range."""
    matrix = np.exp(-scaled)
    diagonal = np.arange(scaled.shape[-1])
    matrix[..., diagonal, diagonal] += _NUGGET
    return matrix


def _regression(matrices: Array) -> tuple[Array, Array]:
    """Regress the first variable of each correlation matrix on the others.

    Return the coefficients, and the variance of the residual.
    """
    weights = np.linalg.solve(matrices[:, 1:, 1:], matrices[:, 1:, :1])[..., 0]
    explained = (weights * matrices[:, 0, 1:]).sum(axis=1)
    return weights, np.maximum(matrices[:, 0, 0] - explained, _NUGGET)


class ExactField:
    """The dense correlation matrix R at one range."""

    def __init__(self, locations: Locations, field_range: float) -> None:
        self._locations = locations
        self._range = field_range
        self._factor = DenseFactor(_correlation(locations.distances / field_range).T)
        self.log_determinant = float(self._factor.log_pivots.sum())
        self.precision = self._factor.inverse()

    @cached_property
    def derivative(self) -> Array:
        """Return the derivative of R in the log of the range."""
        scaled = self._locations.distances / self._range
        return scaled * np.exp(-scaled)

    def stretched(self, values: Array) -> Array:
        """Return dR R^-1 `values`, where dR is the derivative of R in the log of the range."""
        return self.derivative @ self._factor.solve(values)

    def kriging(self, points: Array) -> Kriging:
        """Return the field's distribution at each of `points`, given it at all the locations."""
        correlations = np.exp(-self._locations.distances_from(points) / self._range)
        weights = self._factor.solve(correlations.T).T
        variance = np.maximum(1 - (weights * correlations).sum(axis=1), 0.0)
        return Kriging(
            np.broadcast_to(np.arange(weights.shape[1]), weights.shape), weights, variance
        )


class VecchiaField:
    """Vecchia's approximation at one range, R^-1 = B' D^-1 B.

    Row i of B takes from the value at location i its regression on its neighbours, and the
    diagonal D holds the variances of those residuals.
    """

    def __init__(self, locations: Locations, field_range: float) -> None:
        self._locations = locations
        self._range = field_range
        weights, self._variances = _regression(
            _correlation(locations.family_distances / field_range)
        )
        self._contrasts = np.column_stack([np.ones(len(weights)), -weights])  # B, by family
        self.log_determinant = float(np.log(self._variances).sum())

    def precision_terms(self) -> Array:
        """Return each family's term of R^-1: locations x members x members."""
        scaled = self._contrasts / np.sqrt(self._variances)[:, None]
        return scaled[:, :, None] * scaled[:, None]

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """Return the derivatives of B, by family, and of log D in the log of the range."""
        scaled = self._locations.family_distances / self._range
        matrices = _correlation(scaled)
        change = np.einsum("iab,ib->ia", np.nan_to_num(scaled) * matrices, self._contrasts)
        in_contrasts = np.zeros(change.shape)
        in_contrasts[:, 1:] = -np.linalg.solve(matrices[:, 1:, 1:], change[:, 1:, None])[..., 0]
        return in_contrasts, (self._contrasts * change).sum(axis=1) / self._variances

    def range_score(self, moments: Array) -> float:
        """Return the expected derivative of the field's log density in the log of the range.

        `moments` holds E[x x'] within each family: locations x members x members.
        """
        in_contrasts, in_log_variances = self._derivatives
        products = np.einsum("iab,ib->ia", moments, self._contrasts) / self._variances[:, None]
        squares = (products * self._contrasts).sum(axis=1)
        return float((squares - 1) @ in_log_variances / 2 - (products * in_contrasts).sum())

    def _as_matrix(self, by_family: Array) -> sparse.csr_matrix:
        """Return the lower triangular matrix whose row i has these values at i's family."""
        families = self._locations.families
        rows = np.repeat(np.arange(len(families)), families.shape[1])
        return sparse.csr_matrix((by_family.ravel(), (rows, families.ravel())))

    def stretched(self, values: Array) -> Array:
        """Return dR R^-1 `values`, where dR is the derivative of R in the log of the range."""
        in_contrasts, in_log_variances = self._derivatives
        contrasts = self._as_matrix(self._contrasts)
        change = self._as_matrix(in_contrasts)
        residuals = contrasts @ values
        back = change.T @ (residuals / self._variances)
        back = spsolve_triangular(contrasts.T.tocsr(), back, lower=False)
        inner = in_log_variances * residuals - change @ values - self._variances * back
        return spsolve_triangular(contrasts, inner)

    def kriging(self, points: Array) -> Kriging:
        """Return the field's distribution at each of `points`, given its nearest known values."""
        locations = self._locations
        count = min(_KRIGING_NEIGHBOURS, len(locations))
        index = locations.tree.query(points, count)[1].reshape(len(points), count)
        sets = np.concatenate([points[:, None], locations.points[index]], axis=1)
        scaled = locations.distances_within(sets) / self._range
        return Kriging(index, *_regression(_correlation(scaled)))
