"""A random intercept that was written as a term, as in ``re_formula="~ 1"``.

It is the model of ``random_intercept``, and is estimated in just the same way, by the log of each
component's spread. Only its parameters on the user's scale differ, which are those of any term.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.names import Own, Parameter
from lmmformula.likelihood.random_effects.effects import RandomEffects

# Of the largest spread. The others are reported relative to the first regression's, so that one is
# kept above 0 while any other is, by too little to show in the likelihood.
_LEAST_FIRST = 1e-8


@dataclass(frozen=True, kw_only=True)
class InterceptTerm(RandomEffects):
    """A random intercept reported as `sigma_group`, and a `group_scale` for each later component.

    On the user's scale `Params.group` has one column. The first regression's row holds its spread,
    and each later row holds that component's spread over the first's. If the components share one
    spread, every row holds it.
    """

    @property
    def has_terms(self) -> bool:
        """Return True, since the user named the intercept as a random term."""
        return True

    def parameters(self, components: Sequence[Own]) -> list[Parameter]:
        """Return `sigma_group` and, unless it is shared, each later component's `group_scale`."""
        later = [] if self.is_shared else range(self.first + 2, len(components) + 1)
        return [
            Parameter("group", "", None, "sigma_group", "sigma_group"),
            *(Parameter("group", "", k, "group_scale", "group_scale") for k in later),
        ]

    def rows_of(self, parameter: Parameter) -> int | slice:
        """Return the rows of `Params.group` that hold `parameter`: all only if it is shared."""
        if parameter.component is None and not self.is_shared:
            return self.first
        return super().rows_of(parameter)

    def _is_ratio(self, n_components: int) -> Array:
        """Return a column that says, for each component, whether it has a `group_scale`."""
        return (np.arange(n_components) > self.first)[:, None] & (not self.is_shared)

    def _spreads(self, user: Array) -> Array:
        """Return the column of each component's own spread, from the `user`'s parameters."""
        return np.where(self._is_ratio(len(user)), user * user[self.first], user)

    def multipliers(self, user: Array) -> Array:
        """Return each component's `group_scale` in `user`, and 1 for those that have none."""
        return np.where(self._is_ratio(len(user)), user, 1.0)[:, 0]

    def root(self, user: Array) -> Array:
        """Return the `sigma_group` in `user`, as a 1 x 1 matrix."""
        return user[[self.first]]

    def matrix(self, user: Array) -> Array:
        """Return the square of the `sigma_group` in `user`, as a 1 x 1 matrix."""
        return self.root(user) ** 2

    def on_boundary(self, user: Array) -> Array:
        """Return a mask of the entries of `user` whose component has a spread of 0."""
        return self._spreads(user) == 0

    def to_user(self, group: Array, basis: Array) -> Array:
        """Return `sigma_group` and the `group_scale`s, from each component's log spread."""
        user = super().to_user(group, basis)
        first = max(user[self.first, 0], _LEAST_FIRST * user[self.first :].max())
        user[self.first] = first
        return np.where(self._is_ratio(len(user)), user / (first or 1.0), user)

    def from_user(self, user: Array, basis: Array) -> Array:
        """Return each component's log spread, from `sigma_group` and the `group_scale`s."""
        return RandomEffects(columns=self.columns).from_user(self._spreads(user), basis)

    def moves_to_user(self, moves: Array, user: Array, basis: Array) -> Array:
        """Return small changes of the log spreads as changes of the parameters in `user`.

        Leading axes of `moves` run over several changes.
        """
        of_first = self._is_ratio(len(user)) * moves[..., [self.first], :]
        return super().moves_to_user(moves - of_first, user, basis)
