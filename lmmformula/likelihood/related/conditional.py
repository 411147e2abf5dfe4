"""Related groups as unrelated ones, each under a normal prior of its own for its shared effect.

The prior's mean joins the offset. Its variance joins that of a random intercept, or beside slopes
belongs to one more random term. So the integrals of unrelated groups serve unchanged.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.names import Columns
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.random_effects.effects import RandomEffects
from lmmformula.likelihood.random_effects.integrand import Integrated
from lmmformula.likelihood.random_effects.posteriors import EffectsPosterior, OnLattice
from lmmformula.likelihood.random_effects.problem import EffectsProblem

LEAST_VARIANCE = 1e-14  # of a cavity, so that the derivative in it can be had from that in its log


class Cavities(NamedTuple):
    """The normal distribution of each group's shared effect, given the other groups."""

    mean: Array
    variance: Array


class Tilted(NamedTuple):
    """Each group's E-step under its cavity, and its log-likelihood's derivatives in that."""

    found: Integrated  # with `group_score` for the group's own effects
    in_mean: Array
    in_variance: Array


@dataclass(frozen=True, eq=False)
class Conditional:
    """The groups of `unrelated` at `params`, with shared effects that follow their `cavities`."""

    unrelated: EffectsProblem
    params: Params
    cavities: Cavities

    @property
    def _has_slopes(self) -> bool:
        """Return whether the groups' own effects are more than an intercept."""
        return self.unrelated.effects.has_factor

    @cached_property
    def variance(self) -> Array:
        """Return the variance of each group's last random term: its cavity's, plus any own."""
        own = 0.0 if self._has_slopes else np.exp(2 * self.params.group[-1, -1])
        return self.cavities.variance + own

    @cached_property
    def _effects(self) -> RandomEffects:
        """Return the random terms that are integrated out, with the cavity's last."""
        own = self.unrelated.effects
        names = (*own.columns.names, "<shared>")
        return replace(own, columns=Columns(names, names)) if self._has_slopes else own

    @cached_property
    def problem(self) -> EffectsProblem:
        """Return the likelihood whose groups are independent, to be taken at `inner_params`."""
        unrelated = self.unrelated
        of_row = unrelated.clusters.of_row
        shift = self.cavities.mean[of_row]
        kinds = tuple(
            replace(kind, offset=shift if kind.offset is None else kind.offset + shift)
            for kind in unrelated.components.kinds
        )
        spread = np.sqrt(self.variance)[of_row][None]
        z = np.vstack([unrelated.z, spread]) if self._has_slopes else spread
        return replace(unrelated, components=Components(kinds), effects=self._effects, z=z)

    @cached_property
    def inner_params(self) -> Params:
        """Return `params` with the scale 1 for the last random term; its column has the spread."""
        group = np.zeros((self.params.n_components, self._effects.width))
        if self._has_slopes:
            own = self.params.group
            group[:, : own.shape[1] - 1] = own[:, :-1] * np.exp(own[-1, -1])
            group[:, -2] = 1.0
        return replace(self.params, group=group, extra={})

    def tilted(self, found: Integrated) -> Tilted:
        """Read the derivatives in the cavities off an E-step `found` for `problem`."""
        group_score = np.zeros((*self.params.group.shape, len(self.variance)))
        if self._has_slopes:
            in_variance = found.group_score[0, -2] / (2 * self.variance)
            in_entries = found.group_score[0, : group_score.shape[1] - 1]
            group_score[0, :-1] = in_entries * np.exp(self.params.group[-1, -1])
        else:
            in_variance = found.group_score[:, -1].sum(axis=0) / (2 * self.variance)
            group_score[-1, -1] = 2 * np.exp(2 * self.params.group[-1, -1]) * in_variance
        in_mean = self.unrelated.clusters.sum(found.row_derivatives[0].sum(axis=0))
        return Tilted(found._replace(group_score=group_score), in_mean, in_variance)

    def whole_effects(self, posterior: EffectsPosterior) -> EffectsPosterior:
        """Turn a `posterior` under `problem` into that of each group's own plus shared effects."""
        owners = np.repeat(np.arange(len(self.variance)), np.diff(posterior.bounds))
        spread = np.sqrt(self.variance)
        mean = self.cavities.mean[owners]
        if isinstance(posterior, OnLattice):
            b = mean + spread[owners] * posterior.b
            return replace(posterior, b=b, spacing=spread * posterior.spacing)
        scales = np.ones(posterior.b.shape[1:])
        scales[-1] = spread[owners]
        b = scales * posterior.b
        b[:, -1] += mean
        scaled = replace(posterior, b=b, variance=scales * scales[:, None] * posterior.variance)
        if not self._has_slopes:
            return scaled
        z = self.unrelated.z
        intercept = np.linalg.solve(z @ z.T, z.sum(axis=1))  # the effects that add 1 to every row
        return scaled.times(np.column_stack([np.eye(len(z)), intercept]))
