"""The block of the random effects' covariance, whose algebra is in `RandomEffects`."""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks.base import (
    SD,
    ParameterBlock,
    PooledFit,
    PriorTerms,
    Slot,
    predictor_unit,
)
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.names import Own
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.random_effects import RandomEffects
from lmmformula.likelihood.units import Scaling


@dataclass(frozen=True)
class EffectsBlock(ParameterBlock):
    """The array `group`: the entries of the effects' factor, and each component's log multiplier.

    Without random effects it has no columns.
    """

    own: tuple[Own, ...]  # by component
    effects: RandomEffects

    @property
    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of `group`: components x (the factor's entries and the multiplier)."""
        return {"group": (len(self.own), self.effects.width)}

    def slots(self) -> list[Slot]:
        """Return a slot for each parameter of the shared factor, and then for each multiplier."""
        return [
            Slot(
                parameter,
                "group",
                (self.effects.rows_of(parameter), j if parameter.role == "covariance" else -1),
            )
            for j, parameter in enumerate(self.effects.parameters(self.own))
        ]

    def _log_units(self, scaling: Scaling) -> Array:
        """Return what the response's unit adds to the random effects' parameters.

        It only moves the components' log multipliers.
        """
        factor = scaling.units.factor[kind_of_each(len(scaling.x_bases), len(self.own))]
        return np.outer(np.log(factor), np.arange(self.effects.width) == self.effects.width - 1)

    def to_user(self, params: Params, scaling: Scaling) -> Arrays:
        """Return `group` as the user's standard deviations, correlations and multipliers."""
        group = params.group + self._log_units(scaling)
        return {"group": self.effects.to_user(group, scaling.z_basis)}

    def from_user(self, user: Params, scaling: Scaling) -> Arrays:
        """Return `group` as the standardised factor's entries and the log multipliers."""
        group = self.effects.from_user(user.group, scaling.z_basis) - self._log_units(scaling)
        return {"group": self.effects.normalised(group)}

    def moves_to_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays:
        """Return small changes of the standardised `group` as changes of that in `user`."""
        basis = scaling.effects_to_user(self.effects.first)
        return {"group": self.effects.moves_to_user(moves.group, user.group, basis)}

    def on_boundary(self, user: Params) -> Arrays:
        """Mark each spread of 0 in `user`, its correlations, and any correlation of 1 or -1."""
        return {"group": self.effects.on_boundary(user.group)}

    def check(self, user: Params, argument: str) -> None:
        """Raise a ValueError that names `argument` if the values in `user` form no covariance."""
        self.effects.check(user.group, argument)

    def prior_moments(self, pooled: PooledFit) -> tuple[Arrays, Arrays]:
        """Return the centre and the precision of the normal prior on an intercept's log spread.

        The centre is the log of the working response's standard deviation. With a factor the
        precision is 0, since `log_prior` then puts the prior on the principal spreads.
        """
        centre, precision = np.zeros((2, *pooled.params.group.shape))
        for at, kind in enumerate(pooled.components.kinds):
            if not kind.spec.is_mass:
                centre[at] = np.log(predictor_unit(kind))
                precision[at] = 0.0 if self.effects.has_factor else SD**-2
        return {"group": centre}, {"group": precision}

    def log_prior(self, params: Params, prior: PriorTerms) -> tuple[Array, Arrays]:
        """Return the log density, and its gradient, of a normal prior on the effects' log spreads.

        With a factor, those are the spreads along the covariance's principal axes.
        """
        if not self.effects.has_factor:
            return super().log_prior(params, prior)
        value, gradient = self.effects.log_prior(params.group, prior.centre.group[-1, -1])
        return value / SD**2, {"group": gradient / SD**2}
