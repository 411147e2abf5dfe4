"""Draws of the effects that groups share: one for each draw of the parameters, for all the groups.

They are made before the work is divided, so every block and every backend sees the same ones.
"""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula._runner import checkpoint
from lmmformula.design import limits
from lmmformula.design.relations import Relations
from lmmformula.likelihood.blocks.shared import RANGE, SPREADS
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.related.cholesky import DenseFactor, SparseFactor
from lmmformula.likelihood.related.moving import MovingSites
from lmmformula.likelihood.related.normal import SharedPrior, Sites, Structure
from lmmformula.prediction.shared import keys_of, shared_prior

# Draws of the parameters with similar variances share one factorisation. They are halved so often.
_HALVINGS = 7
_HALVINGS_WITH_FIELD = 5
_MOST_VALUES = 250_000_000  # draws x shared effects
_ROOM = 1.25  # by which negative sites must be able to grow, or else the draws could run away


@dataclass(frozen=True, kw_only=True, eq=False)
class Places:
    """Which shared effects belong to each group: the fit's, and then some new ones."""

    structure: Structure
    n_known: int
    numbers: dict[bytes, int]  # of the new groups in the structure, by their surroundings

    @classmethod
    def of(cls, relations: Relations, surroundings: Array | None) -> "Places":
        """Place the fit's groups, which have these `relations`, and new ones at `surroundings`."""
        known = relations.surroundings
        new = known[:0] if surroundings is None else _distinct(surroundings)
        codes, points = np.hsplit(np.vstack([known, new]), [len(relations.names)])
        codes = np.nan_to_num(codes, nan=-1).astype(np.int64)
        structure = Structure.of(codes, points, relations.on_sphere)
        if structure.locations and len(structure.locations) > 2 * limits.MAX_POSITIONS:
            raise ValueError(
                f"The groups of the fit and of the data lie at {len(structure.locations):,} "
                f"positions, and the field can be drawn jointly at {2 * limits.MAX_POSITIONS:,}. "
                "Round the coordinates of the data, or describe it region by region."
            )
        numbers = {key: len(known) + at for at, key in enumerate(keys_of(new))}
        return cls(structure=structure, n_known=len(known), numbers=numbers)

    def entries(self, known: Array, surroundings: Array | None, n_new: int) -> Array:
        """Return groups x parts entries of the shared effects, with -1 where a group has none.

        The groups are the `known` ones, and then `n_new` new ones with these `surroundings`.
        """
        index = self.structure.index
        new = np.full((n_new, index.shape[1]), -1)
        for at, key in enumerate([] if surroundings is None else keys_of(surroundings)):
            if key in self.numbers:
                new[at] = index[self.numbers[key]]
        return np.vstack([index[known], new])


def _distinct(surroundings: Array) -> Array:
    """Return the distinct rows of `surroundings` in order, with one NaN counting as another."""
    rows = np.unique(np.where(np.isnan(surroundings), np.inf, surroundings), axis=0)
    return np.where(np.isinf(rows), np.nan, rows)


def _similar(params: Params, n_halvings: int) -> list[Array]:
    """Sort the draws in `params` into sets with similar variances, by halving at medians.

    Each set is in the draws' own order, so that its first member is a random one.
    """
    columns = np.hstack([params.extra[SPREADS], params.extra[RANGE], params.group[:, -1, :1]]).T
    sets = [np.arange(columns.shape[1])]
    for halving in range(n_halvings):
        values = columns[halving % len(columns)]
        ordered = (each[np.argsort(values[each], kind="stable")] for each in sets)
        sets = [np.sort(half) for each in ordered for half in np.array_split(each, 2) if len(half)]
    return sets


def _safe_factor(
    prior: SharedPrior, sites: Sites, centre: Array
) -> tuple[DenseFactor | SparseFactor, Array]:
    """Return the factor of the shared effects' precision under `sites`, and their linear terms.

    Negative precisions that come near to leaving no distribution are taken as 0, with each site's
    slope at `centre` kept.
    """
    negative = np.minimum(sites.precision, 0.0)
    if negative.any():
        try:
            prior.factor(sites.precision + (_ROOM - 1) * negative)
        except np.linalg.LinAlgError:
            sites = sites.plus(Sites(-negative, -negative * centre))
    return prior.factor(sites.precision), sites.linear


def draw_shared(places: Places, params: Params, sites: MovingSites | None, seed: int) -> Array:
    """Return draws x entries of the shared effects, with a last column of 0 for groups with none.

    There is one draw for each of the user's `params`: from the posterior under the fit's `sites`
    at those parameters or, without any, from the prior.
    """
    structure = places.structure
    count = len(params.coef)
    if count * structure.size > _MOST_VALUES:
        raise ValueError(
            f"{count:,} draws of the {structure.size:,} effects that the groups share would not "
            f"fit in memory. Pass draws={_MOST_VALUES // structure.size:,} or fewer."
        )
    out = np.zeros((count, structure.size + 1))
    n_halvings = _HALVINGS if structure.locations is None else _HALVINGS_WITH_FIELD
    informed = replace(structure, index=structure.index[: places.n_known])
    for number, draws in enumerate(_similar(params, n_halvings)):
        checkpoint()
        typical = params[draws[0]]
        prior = shared_prior(informed, typical)
        x = stream(seed, "shared effects", number).standard_normal((structure.size, len(draws)))
        if sites is None:
            x = prior.factor(np.zeros(places.n_known)).colour(x)
        else:
            factor, linear = _safe_factor(prior, *sites.at(params[draws], typical))
            x = factor.colour(x) + factor.solve(prior.loadings.T @ linear.T)
        out[draws, :-1] = x.T * np.repeat(prior.spreads, np.diff(structure.bounds))
    return out
