"""Deal observations into folds, and find the rows that a model cannot be fitted without."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from lmmformula._arrays import Array
from lmmformula.records.specification import Specification

_ROUNDING = 1e-9  # of a sum of squares that is at most 1


class Folds(NamedTuple):
    """An entry for each row and each fold that holds out some of that row's observations."""

    rows: Array
    folds: Array  # from 0
    counts: Array  # of the observations; 1 without frequencies

    @classmethod
    def of_rows(cls, folds: Array, counts: Array) -> "Folds":
        """Return the folds that hold out each row whole, with its `counts`, in the given one."""
        return cls(rows=np.arange(len(folds)), folds=folds, counts=counts)

    def take(self, which: Array) -> "Folds":
        """Return the entries that this mask selects."""
        return Folds(self.rows[which], self.folds[which], self.counts[which])

    def held(self, fold: int, n_rows: int) -> Array:
        """Return how many observations of each row this fold holds out."""
        own = self.take(self.folds == fold)
        return np.bincount(own.rows, own.counts, n_rows).astype(np.int64)


def deal_rows(
    counts: Array, groupings: list[Array], n_folds: int, rng: np.random.Generator
) -> Folds:
    """Deal the rows at random, spreading each group of the `groupings` evenly over the folds.

    `counts` are the rows' frequencies. Each observation of a repeated row draws its own fold:
    equal shares would leave every fold's table of frequencies a copy of the one it is fitted to.
    """
    single = np.flatnonzero(counts == 1)
    shuffled = [rng.permutation(codes.max() + 1)[codes[single]] for codes in groupings]
    single = single[np.lexsort([rng.random(len(single)), *reversed(shuffled)])]
    repeated = np.flatnonzero(counts > 1)
    shares = rng.multinomial(counts[repeated], np.full(n_folds, 1 / n_folds))
    which, folds = np.nonzero(shares)
    return Folds(
        rows=np.concatenate([single, repeated[which]]),
        folds=np.concatenate([np.arange(len(single)) % n_folds, folds]),
        counts=np.concatenate([counts[single], shares[which, folds]]),
    )


def deal_groups(counts: Array, codes: Array, n_folds: int, rng: np.random.Generator) -> Folds:
    """Deal whole groups at random, so that the folds have about as many groups each."""
    return Folds.of_rows((rng.permutation(codes.max() + 1) % n_folds)[codes], counts)


def indispensable_rows(spec: Specification, folds: Array) -> Array:
    """Return a mask of the rows that lie outside the span of the rows that their fold leaves.

    Such a row has a level of a factor, or of an ordered response, that occurs in no other fold, or
    is the only support of some other coefficient. `folds` has the fold that holds out the whole of
    each row of the design, or -1 for a row that every fit sees.
    """
    design = spec.require_data("cross_validate")
    matrices = [design.x, design.z, design.w if design.codes is None else design.w[design.codes]]
    if spec.recipe.levels is not None:
        matrices.append(1.0 * (design.response.y[:, None] == spec.recipe.level_values))
    is_needed = np.zeros(len(folds), bool)
    for matrix in (each for each in matrices if each.shape[1]):
        basis = orth(matrix / np.linalg.norm(matrix, axis=0))
        for fold in np.unique(folds[folds >= 0]):
            held = basis[folds == fold]
            # An eigenvalue is the share of a direction's sum of squares that the fold holds.
            shares, directions = np.linalg.eigh(held.T @ held)
            lost = held @ directions[:, shares > 1 - _ROUNDING]
            is_needed[folds == fold] |= (lost**2).sum(axis=1) > _ROUNDING
    return is_needed
