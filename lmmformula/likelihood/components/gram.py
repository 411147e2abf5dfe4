"""Weighted cross-products of a design."""

import numpy as np

from lmmformula._arrays import Array

_STORED_PRODUCTS = 8_000_000  # cells; up to here, keeping each row's products repays the memory


class Gram:
    """Weighted cross-products of the rows of a (columns x observations) matrix."""

    def __init__(self, columns: Array) -> None:
        """Keep the matrix `columns` and, if they are few enough, the products of each pair."""
        self._columns = columns
        left, right = np.triu_indices(len(columns))
        self._products = None
        if len(left) * columns.shape[1] <= _STORED_PRODUCTS and len(columns) < 20:
            self._products = np.ascontiguousarray((columns[left] * columns[right]).T)
            self._index = np.empty((len(columns), len(columns)), np.intp)
            self._index[left, right] = self._index[right, left] = np.arange(len(left))

    def __call__(self, multipliers: Array) -> Array:
        """Return X diag(w) X' for each vector w >= 0 of `multipliers`, along their leading axes."""
        flat = multipliers.reshape(-1, multipliers.shape[-1])
        size = len(self._columns)
        if self._products is not None:
            return (flat @ self._products)[:, self._index].reshape(
                *multipliers.shape[:-1], size, size
            )
        total = np.zeros((len(flat), size, size))
        for at in range(0, flat.shape[1], 2048):
            for out, root in zip(total, np.sqrt(flat[:, at : at + 2048]), strict=True):
                scaled = self._columns[:, at : at + 2048] * root
                out += scaled @ scaled.T
        return total.reshape(*multipliers.shape[:-1], size, size)
