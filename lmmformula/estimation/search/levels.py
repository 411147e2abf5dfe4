"""Coordinates in which a factor with many levels costs the loop no more than one column.

An orthonormal design is dense. But it can be given a basis in which its first columns are the
factor's own indicators, of which a row has only one.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from lmmformula._arrays import Array
from lmmformula.likelihood.components.stack import Components


class FactorBasis(NamedTuple):
    """A change of the design's basis, after which its first columns are a factor's indicators."""

    levels: Array  # rows: the indicator that each has
    n_levels: int  # 0 if the basis is left as it is
    design: Array  # the loop's design is this matrix times the problem's
    inverse: Array

    @classmethod
    def of(cls, components: Components) -> "FactorBasis":
        """Return the basis for the largest factor in the components' own columns, or the identity.

        It is the identity if there is no such factor, or there are several kinds of regression.
        """
        kind = components.repeated
        p = components.n_own
        matrix = np.eye(len(kind.x))
        if kind.levels is None or len(components.regressions) > 1:
            return cls(np.zeros(kind.x.shape[1], np.intp), 0, matrix, matrix)
        levels = np.unique(kind.levels, return_inverse=True)[1]
        indicators = levels[:, None] == np.arange(levels.max() + 1)
        first = np.linalg.lstsq(kind.x[:p].T, indicators, rcond=None)[0].T
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        matrix[:p, :p] = np.vstack([first, null_space(first).T])
        return cls(levels, len(first), matrix, np.linalg.inv(matrix))

    def to_loop(self, theta: Array) -> Array:
        """Return the starts `theta` with their coefficients moved from the problem's basis to the
        loop's.
        """
        return self._times(theta, self.inverse)

    def from_loop(self, theta: Array) -> Array:
        """Return the starts `theta` with their coefficients moved from the loop's basis to the
        problem's.
        """
        return self._times(theta, self.design)

    def _times(self, theta: Array, matrix: Array) -> Array:
        """Return `theta` with the coefficients, which lead its last axis, times `matrix`."""
        if not self.n_levels:
            return theta
        p = len(matrix)
        return np.concatenate([theta[..., :p] @ matrix, theta[..., p:]], axis=-1)
