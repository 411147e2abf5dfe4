"""Checksums that tell whether two fits used the same rows, and that outlast the rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design.build import Design

_COLUMNS = 10  # of the design, that are tried as identifiers of the rows


def _hashes(values: Array) -> Array:
    return pd.util.hash_array(values + 0.0)  # -0.0 becomes 0.0


def _paired(first: Array, second: Array) -> Array:
    return pd.util.hash_array(3 * first + pd.util.hash_array(second))


def _tells_apart(column: Array) -> bool:
    """Whether two rows seldom have the same value."""
    counts = np.bincount(pd.factorize(column)[0])
    return bool(counts @ (counts - 1.0) < 0.01 * len(column) ** 2)


def _label_hashes(index: pd.Index) -> Array:
    hashes = np.zeros(len(index), np.uint64)
    for level in range(index.nlevels):
        labels = index.get_level_values(level)
        if labels.dtype.kind not in "iufmM":
            codes, distinct = pd.factorize(labels, use_na_sentinel=False)
            labels = pd.Index([str(label) for label in distinct], dtype=object)[codes]
        hashes = _paired(hashes, pd.util.hash_pandas_object(labels).to_numpy())
    return hashes


@dataclass(frozen=True, kw_only=True)
class RowMarks:
    """Each checksum sums over the rows a hash of the response and of something that names the row.

    The same rows may come in another order or under another index, and different rows may have
    the same counts of each response, so no one name would do.
    """

    named: list[int]  # by the index, and by each column whose values mostly differ
    in_order: int  # by the position among the rows used
    kept: int  # of the positions alone, among the rows given

    @classmethod
    def of(cls, design: Design) -> Self:
        y = design.response.y
        response = _paired(_hashes(y), _hashes(design.response.trials))
        columns = [c for c in (y, *design.x.T[:_COLUMNS]) if _tells_apart(c)]
        names = [_label_hashes(design.index), *map(_hashes, columns)]
        return cls(
            named=[int(_paired(response, name).sum()) for name in names],
            in_order=int(_paired(response, _hashes(np.arange(len(y)))).sum()),
            kept=int(_hashes(np.flatnonzero(design.keep)).sum()),
        )

    def match(self, other: Self, *, dropped_as_many: bool) -> bool:
        dropped_others = dropped_as_many and self.kept != other.kept
        in_order = self.in_order == other.in_order and not dropped_others
        return in_order or not set(self.named).isdisjoint(other.named)
