"""What a fit knows of the shared effects, for its outer groups and for groups that it never saw.

A row's surroundings are its group's outer codes and then its coordinates, with NaN for what is not
known. An outer group that the fit never saw has a code beyond the fit's.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._numerics import numerics
from lmmformula._runner import checkpoint
from lmmformula.design import groups, relations
from lmmformula.design.newdata import NewData
from lmmformula.design.relations import Relations
from lmmformula.likelihood.blocks.shared import RANGE, SPREADS
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.related.fitted import SharedFit
from lmmformula.likelihood.related.normal import SharedPosterior, SharedPrior, Sites, Structure
from lmmformula.records.specification import Specification

_AT_ONCE = 1000  # new groups, each of which may have a weight for every position of the fit


def _numbered(table: pd.DataFrame) -> tuple[Array, pd.Index]:
    """Return a number for each row's values in `table`, or -1 if one is missing; and the labels."""
    codes = np.full(len(table), -1)
    if not (is_whole := table.notna().all(axis=1).to_numpy()).any():
        return codes, pd.Index([])
    codes[is_whole], labels = groups.encode([table[name][is_whole] for name in table], list(table))
    return codes, labels


def _outer_codes(table: pd.DataFrame, known: pd.Index) -> Array:
    """Return each row's position in `known`, a later one for a new label, or -1 for none."""
    codes = groups.match([table[name] for name in table], known)
    is_new = codes == groups.NEW
    codes[is_new] = len(known) + _numbered(table[is_new])[0]
    return np.maximum(codes, -1)


def read_surroundings(spec: Specification, new: NewData, codes: Array) -> Array | None:
    """Return the surroundings of the rows of `new`, whose groups have these `codes` in the fit.

    A known group keeps the fit's. A new one has those that any of its rows give, and lies at their
    mean position. It is None if the model's groups are unrelated.
    """
    if (fitted := spec.relations) is None:
        return None
    out = np.where((codes >= 0)[:, None], fitted.surroundings[np.maximum(codes, 0)], np.nan)
    if not len(at := np.flatnonzero(codes == groups.NEW)):
        return out
    new = new.take(at)
    own, labels = _numbered(new.group_table())
    for level, names in enumerate(spec.recipe.outer_levels):
        if not set(names) & set(new.absent(relations.OUTER)):
            outer = _outer_codes(new.columns(names), fitted.labels[level])
            stated = np.full(len(labels), -1)
            stated[own[outer >= 0]] = outer[outer >= 0]
            outer = np.where(outer >= 0, outer, stated[own])
            relations.of_each_group(outer, own, labels, fitted.names[level])
            out[at, level] = np.where(outer >= 0, outer, np.nan)
    coordinates = spec.recipe.inputs.get(relations.SPATIAL, [])
    if len(new.absent(relations.SPATIAL)) < len(coordinates):
        points = relations.points_of(spec.recipe, new.table(relations.SPATIAL))
        out[at, len(fitted.names) :] = relations.mean_points(points, own, fitted.on_sphere)[own]
    return out


def keys_of(surroundings: Array) -> list[bytes]:
    """Return a key for each row of `surroundings`, which is the same for equal rows."""
    return [row.tobytes() for row in np.where(np.isnan(surroundings), np.inf, surroundings + 0.0)]


def shared_prior(structure: Structure, user: Params) -> SharedPrior:
    """Return the distribution of the shared effects at parameters on the `user`'s scale."""
    return SharedPrior(structure, user.extra[SPREADS], float(user.extra[RANGE].sum()))


class Known(NamedTuple):
    """What the fit says of some groups' shared effects."""

    mean: Array
    variance: Array  # of the parts that it knows something of
    is_unknown: Array  # groups x parts: the others, which have their prior variance


@dataclass(frozen=True, eq=False)
class SharedEffects:
    """The posterior of the shared effects at the estimates, in the user's units."""

    relations: Relations
    posterior: SharedPosterior
    # By surroundings, since a prediction asks again for each parameter and each step to a quantile.
    _known: dict[bytes, Array] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, related: Relations, fit: SharedFit, user: Params) -> "SharedEffects":
        """Return the posterior for groups so `related`, given `fit` and the `user`'s estimates."""
        if "effects" not in fit.memo:
            with numerics():
                structure = Structure.of(related.codes, related.points, related.on_sphere)
                posterior = shared_prior(structure, user).given(Sites(fit.precision, fit.linear))
            fit.memo["effects"] = cls(related, posterior)
        effects: SharedEffects = fit.memo["effects"]
        return effects

    @numerics()
    def of_level(self, level: int) -> pd.DataFrame:
        """Return the posterior mean and standard deviation of each outer group at this `level`."""
        prior = self.posterior.prior
        index = np.arange(*prior.structure.bounds[level : level + 2])
        variance = self.posterior.factor.variance_of(index[:, None], np.ones((len(index), 1)))
        columns = {"estimate": self.posterior.x[index], "se": np.sqrt(variance)}
        return prior.spreads[level] * pd.DataFrame(columns, self.relations.labels[level])

    @numerics()
    def _solve(self, surroundings: Array) -> Array:
        """Return the posterior of the outer-level and spatial effects of some new groups.

        A row of `surroundings` has a group's outer codes and coordinates. Its row of the result has
        the mean and variance of those effects' sum, and then a mark for each that is unknown.
        """
        checkpoint()
        prior = self.posterior.prior
        bounds = prior.structure.bounds
        n_levels = len(self.relations.names)
        codes, points = np.hsplit(surroundings, [n_levels])
        is_unknown = ~(codes < np.diff(bounds)[:n_levels])
        index = np.where(is_unknown, 0, codes).astype(np.int64) + bounds[:n_levels]
        weights = ~is_unknown * prior.spreads[:n_levels]
        noise = np.zeros(len(codes))
        if prior.field is not None:
            is_lost = np.isnan(points).any(axis=1)
            spread = prior.spreads[-1] * ~is_lost
            kriging = prior.field.kriging(np.nan_to_num(points))
            index = np.hstack([index, kriging.known + bounds[-2]])
            weights = np.hstack([weights, spread[:, None] * kriging.weights])
            noise = spread**2 * kriging.variance
            is_unknown = np.column_stack([is_unknown, is_lost])
        mean = (weights * self.posterior.x[index]).sum(axis=1)
        variance = noise + self.posterior.factor.variance_of(index, weights)
        return np.column_stack([mean, variance, is_unknown])

    def of_new_groups(self, surroundings: Array) -> Known:
        """Return what is known of the shared effect of a new group at each of `surroundings`."""
        keys = keys_of(surroundings)
        wanted = list({key: at for at, key in enumerate(keys) if key not in self._known}.values())
        for first in range(0, len(wanted), _AT_ONCE):
            part = wanted[first : first + _AT_ONCE]
            solved = self._solve(surroundings[part])
            self._known.update(zip((keys[at] for at in part), solved, strict=True))
        found = np.array([self._known[key] for key in keys])
        return Known(found[:, 0], found[:, 1], found[:, 2:] > 0)
