"""Coordinates in which a factor with many levels costs the loop no more than one column.

An orthonormal design is dense. But it can be turned so that its first columns are the factor's own
indicators, of which a row has only one.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from lmmformula._arrays import Array
from lmmformula.likelihood.components.stack import Components


class Turn(NamedTuple):
    levels: Array  # rows: the indicator that each has
    n_levels: int  # 0 if nothing is turned
    design: Array  # times the problem's design is the loop's
    inverse: Array

    @classmethod
    def of(cls, components: Components) -> "Turn":
        kind, p = components.repeated, components.n_own
        matrix = np.eye(len(kind.x))
        if kind.levels is None or len(components.regressions) > 1:
            return cls(np.zeros(kind.x.shape[1], np.intp), 0, matrix, matrix)
        levels = np.unique(kind.levels, return_inverse=True)[1]
        indicators = levels[:, None] == np.arange(levels.max() + 1)
        first = np.linalg.lstsq(kind.x[:p].T, indicators, rcond=None)[0].T
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        matrix[:p, :p] = np.vstack([first, null_space(first).T])
        return cls(levels, len(first), matrix, np.linalg.inv(matrix))

    def there(self, theta: Array) -> Array:
        return self._times(theta, self.inverse)

    def back(self, theta: Array) -> Array:
        return self._times(theta, self.design)

    def _times(self, theta: Array, matrix: Array) -> Array:
        if not self.n_levels:
            return theta
        p = len(matrix)
        return np.concatenate([theta[..., :p] @ matrix, theta[..., p:]], axis=-1)
