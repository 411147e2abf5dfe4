"""Checksums that tell whether two fits used the same rows, and that outlast the rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula.design.build import Design
from lmmformula.design.weights import SurveyWeights

_COLUMNS = 10  # of the design, that are tried as identifiers of the rows
_TIES = 0.01  # the chance that two rows agree, below which a column serves as an identifier

# Sources that a fit has only if it is censored, or weighted. `match` leaves them to its caller.
CENSORING, WEIGHTS = "censoring", "weights"


def _hashes(values: Array) -> Array:
    return pd.util.hash_array(values + 0.0)  # -0.0 becomes 0.0


def _rounded_hashes(values: Array) -> Array:
    """Hashes of positive values that ignore the last digits, which the order of a sum decides."""
    return _hashes(np.round(np.log(values), 5))


def _paired(first: Array, second: Array) -> Array:
    return pd.util.hash_array(3 * first + pd.util.hash_array(second))


def _tells_apart(column: Array) -> bool:
    """Whether two rows seldom have the same value."""
    counts = np.bincount(pd.factorize(column)[0])
    return bool(counts @ (counts - 1.0) < _TIES * len(column) ** 2)


def _label_hashes(index: pd.Index) -> Array:
    hashes = np.zeros(len(index), np.uint64)
    for level in range(index.nlevels):
        labels = index.get_level_values(level)
        if labels.dtype.kind not in "iufmM":
            codes, distinct = pd.factorize(labels, use_na_sentinel=False)
            labels = pd.Index([str(label) for label in distinct], dtype=object)[codes]
        hashes = _paired(hashes, pd.util.hash_pandas_object(labels).to_numpy())
    return hashes


def row_hashes(index: pd.Index, columns: Iterable[Array], seed: int) -> Array:
    """A 64-bit hash for each row, of its label, its values and the seed. No two rows share one."""
    hashes = _paired(_label_hashes(index), np.full(len(index), seed, np.uint64))
    for column in columns:
        hashes = _paired(hashes, _hashes(column))
    repeat = pd.Series(hashes).groupby(hashes).cumcount().to_numpy(np.uint64)
    return _paired(hashes, repeat)


def _value_hashes(column: pd.Series) -> Array:
    """Numbers go as floats, since dropping the missing ones may change their type."""
    if column.dtype.kind in "biuf":
        return _hashes(column.to_numpy(float, na_value=np.nan))
    return _label_hashes(pd.Index(column, tupleize_cols=False))


@dataclass(frozen=True, kw_only=True)
class RowMarks:
    """Each checksum sums over the rows a hash of the response and of something that names the row.

    The same rows may come in another order or under another index, and different rows may have
    the same counts of each response, so no one name would do.
    """

    named: list[int]  # by the index, and by each column whose values mostly differ
    in_order: int  # by the position among the rows used
    kept: int  # of the positions alone, among the rows given
    by_source: dict[str, int]  # fits to the same rows agree on every source that they share

    @classmethod
    def of(
        cls, design: Design, atom: float | None = None, survey: SurveyWeights | None = None
    ) -> Self:
        """`atom` is the value of a point mass beside a density, and `survey` any survey weights."""
        y, table = design.response.y, design.table
        response = _paired(_hashes(y), _hashes(design.response.trials))

        def checksum(name: Array) -> int:
            return int(_paired(response, name).sum())

        by_index = checksum(_label_hashes(design.index))
        kept = int(_hashes(np.flatnonzero(design.keep)).sum())
        by_source = {"response": int(response.sum())}
        for name, column in table.items():
            by_source[f"column {name}"] = checksum(_value_hashes(column[design.keep]))
        if not table.index.equals(pd.RangeIndex(len(table))):  # those may have been renumbered
            by_source[f"index {list(table.index.names)}"] = by_index
        # The first column is behind the response. With its dropped rows, it stands for the frame.
        frame = _paired(_value_hashes(table.iloc[:, 0]), _hashes(np.arange(len(table)))).sum()
        by_source[f"frame {frame}"] = kept
        low, high = design.response.ends
        censored = design.response.is_censored
        if atom is not None:
            # At an end of the data it is the same event as censoring there: a two-part model
            # compares with a Tobit.
            at_mass = (y == atom) & ~censored
            low = np.where(at_mass & (atom == y.min()), -np.inf, low)
            high = np.where(at_mass & (atom == y.max()), np.inf, high)
            censored = censored | at_mass
        if censored.any():
            ranges = _paired(_hashes(low), _hashes(high))
            by_source[CENSORING] = int(ranges[censored].sum())
        weights = design.weights if survey is None else survey.of_groups
        if survey is not None and survey.powers is not None:
            by_source[WEIGHTS] = checksum(
                _paired(*map(_rounded_hashes, [survey.of_groups, survey.powers]))
            )
        elif weights is not None and (weights != 1).any():
            by_source[WEIGHTS] = checksum(_hashes(weights))
        telling = [c for c in (y, *design.x.T[:_COLUMNS]) if _tells_apart(c)]
        return cls(
            named=[by_index, *(checksum(_hashes(column)) for column in telling)],
            in_order=checksum(_hashes(np.arange(len(y)))),
            kept=kept,
            by_source=by_source,
        )

    def match(self, other: Self, *, dropped_as_many: bool) -> bool:
        """False only on evidence: shuffled and renumbered rows may have no name in common."""
        dropped_others = dropped_as_many and self.kept != other.kept
        in_order = self.in_order == other.in_order and not dropped_others
        if in_order or not set(self.named).isdisjoint(other.named):
            return True
        shared = self.by_source.keys() & other.by_source.keys() - {CENSORING, WEIGHTS}
        return all(self.by_source[source] == other.by_source[source] for source in shared)
