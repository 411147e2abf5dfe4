"""What a model's random effects are: their columns, and their covariance as parameters.

A row of `Params.group` holds the lower triangle of the covariance's symmetric square root, the
factor, which components share; and then the log of that component's multiplier. On the user's
scale it holds the standard deviations, the correlations and the multiplier. An intercept alone has
only the multiplier.

The factor's entries are free. So a variance of 0 or a correlation of 1 is an ordinary maximum,
at which the factor is singular. Cholesky's factor would have a curved, flat ridge near there.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from lmmformula._arrays import Array
from lmmformula._typing import EffectsCovariance
from lmmformula.likelihood.names import Columns, Own, Parameter

LOG_ZERO = -200.0  # stands for the log of a multiplier that is on its boundary, 0
_SINGULAR = 1e-13  # a correlation matrix with a smaller eigenvalue is singular but for rounding
_NONE = Columns()
INTERCEPT_ALONE = Columns(names=("Intercept",), terms=("Intercept",))


@dataclass(frozen=True, kw_only=True)
class RandomEffects:
    """A model's random effects: their columns, and the form of their covariance.

    A model without any has no columns, and the value is then false.
    """

    columns: Columns = _NONE
    covariance: EffectsCovariance = "full"
    has_factor: bool = False  # the columns come from `re_formula`, and are no bare intercept
    first: int = 0  # the first regression's place; with a factor, its multiplier is 1

    def __len__(self) -> int:
        """Return the number of random effects in each cluster, which is 0 if there are none."""
        return len(self.columns.names)

    @property
    def is_shared(self) -> bool:
        """Return whether there are effects, and they move every component by the same amount."""
        return bool(self) and self.covariance != "by_component"

    @property
    def has_terms(self) -> bool:
        """Return whether the effects are reported as the terms of `re_formula` or `exog_re`."""
        return self.has_factor

    @property
    def noun(self) -> str:
        """Return the words for them in messages: "random intercept" or "random effects"."""
        return "random effects" if self.has_terms else "random intercept"

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """Return the row and the column indices of the factor's free entries.

        They are its lower triangle, or its diagonal. An intercept alone has none.
        """
        q = len(self) * self.has_factor
        return (np.arange(q), np.arange(q)) if self.covariance == "diagonal" else np.tril_indices(q)

    @property
    def width(self) -> int:
        """Return the width of `Params.group`: the factor's entries, and a multiplier."""
        return len(self.entries[0]) + bool(self)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """Return the two index arrays of the pairs of effects that have a free correlation."""
        return np.triu_indices(0 if self.covariance == "diagonal" else len(self), 1)

    def parameters(self, components: Sequence[Own]) -> list[Parameter]:
        """Return the effects' parameters as the user sees them, in a model of these `components`.

        They are the standard deviations, then any correlations, then any components' multipliers.
        """

        def named(name: str, component: int | None = None, is_log: bool = True) -> Parameter:
            """Return the `Parameter` called `name`, which is a multiplier if `is_log`."""
            return Parameter("group" if is_log else "covariance", "", component, name, name)

        owners = [k for k, own in enumerate(components, 1) if self and not own.is_mass]
        if not self.has_factor:
            return [named("sigma_group", k) for k in ([None] if self.is_shared else owners)]
        terms = self.columns.names
        names = ["sigma_group" + f".{t}" * (t not in ("Intercept", "const")) for t in terms]
        if self.covariance != "diagonal":
            names += [f"corr_group.{a}.{b}" for a, b in combinations(terms, 2)]
        scales = [] if self.is_shared else [named("group_scale", k) for k in owners[1:]]
        return [named(name, is_log=False) for name in names] + scales

    def rows_of(self, parameter: Parameter) -> int | slice:
        """Return the rows of `Params.group` that hold `parameter`: its component's, or else all."""
        return slice(None) if parameter.component is None else parameter.component - 1

    # As they are estimated.

    @cached_property
    def directions(self) -> Array:
        """Return the factor's derivative in each free entry: entries x columns x columns."""
        a, b = self.entries
        out = np.zeros((len(a), len(self), len(self)))
        out[np.arange(len(a)), a, b] = out[np.arange(len(a)), b, a] = 1.0
        return out

    def factor(self, group: Array) -> Array:
        """Return the symmetric square root of the effects' covariance, from the parameters `group`.

        It is 1 for an intercept alone. Leading axes of `group` run over several fits.
        """
        return np.tensordot(group[..., 0, :-1], self.directions, 1) + (not self.has_factor)

    def with_root(self, group: Array, root: Array, least: float = 0.0) -> Array:
        """Return a copy of `group` whose factor gives the covariance root @ root.T.

        No principal standard deviation is left below `least`. A diagonal covariance keeps only the
        variances.
        """
        if self.covariance == "diagonal":
            entries = np.maximum(np.linalg.norm(root, axis=-1), least)
        else:
            vectors, values, _ = np.linalg.svd(np.nan_to_num(root, posinf=0.0, neginf=0.0))
            factor = vectors * np.maximum(values, least)[..., None, :] @ vectors.swapaxes(-1, -2)
            entries = factor[(..., *self.entries)]
        out = group.copy()
        out[..., :-1] = entries[..., None, :]
        return out

    def spread(self, group: Array) -> Array:
        """Return the root mean square that the effects add to each component's predictor."""
        if not self:
            return np.zeros(len(group))
        return np.exp(group[:, -1]) * np.linalg.norm(self.factor(group))

    def normalised(self, group: Array) -> Array:
        """Return `group` for the same model, with the first regression's multiplier equal to 1.

        That multiplier is moved into the factor. An intercept alone is left as it is.
        """
        if not self.has_factor:
            return group
        level = group[..., self.first, None, -1:]
        moved = np.concatenate([group[..., :-1], group[..., -1:] - level], -1)
        return self.with_root(moved, self.factor(group) * np.exp(level))

    def lowered(self, group: Array, j: int) -> Array:
        """Return `group` with the variance of effect j set to 0, if the covariance is diagonal.

        For a full covariance, its j + 1 least principal standard deviations are set to 0.
        """
        if self.covariance == "diagonal":
            return np.where(np.arange(self.width) == j, 0.0, group)
        values, vectors = np.linalg.eigh(self.factor(group))
        values[np.argsort(np.abs(values))[: j + 1]] = 0.0
        out = group.copy()
        out[:, :-1] = (vectors * values @ vectors.T)[self.entries]
        return out

    def log_prior(self, group: Array, log_unit: float) -> tuple[Array, Array]:
        """Return -sum (log spread - `log_unit`)^2 / 2, and its gradient in the parameters `group`.

        The spreads are the covariance's principal standard deviations, times each distinct
        multiplier. No recoding of the effects' columns changes it.
        """
        left, values, right = np.linalg.svd(np.nan_to_num(self.factor(group)))
        has_term = np.arange(group.shape[-2]) >= self.first
        share = has_term / (has_term.sum() if self.is_shared else 1)
        values = np.maximum(values, 1e-100)
        logs = np.log(values)[..., None, :] + group[..., -1:] - log_unit
        in_logs = -share[:, None] * logs
        gradient = np.zeros(group.shape)
        in_factor = left * (in_logs.sum(axis=-2) / values)[..., None, :] @ right
        gradient[..., 0, :-1] = np.tensordot(in_factor, self.directions.T, 2)
        gradient[..., -1] = in_logs.sum(-1)
        return (in_logs * logs).sum(axis=(-1, -2)) / 2, gradient

    # On the user's scale. `basis` takes effects on the standardised columns to the user's.

    def multipliers(self, user: Array) -> Array:
        """Return each component's multiplier of the effects, from `group` on the `user`'s scale.

        For an intercept alone it is the intercept's standard deviation. With a factor it is 1,
        unless it is a free parameter.
        """
        is_free = (np.arange(len(user)) > self.first) & (not self.is_shared)
        return np.where(is_free | (not self.has_factor), user[:, -1], 1.0)

    def _correlations(self, user: Array) -> Array:
        """Return the random effects' correlation matrix from their reported parameters.

        `user` holds the standard deviations, then the correlations, then the multiplier.
        """
        out = np.eye(len(self))
        out[self._pairs] = out.T[self._pairs] = user[0, len(self) : -1]
        return out

    def matrix(self, user: Array) -> Array:
        """Return the effects' covariance before any multiplier, from `group` on the `user`'s scale.

        It is 1 for an intercept alone, whose spread is in the multiplier.
        """
        if not self.has_factor:
            return np.ones((1, 1))
        return np.outer(user[0, : len(self)], user[0, : len(self)]) * self._correlations(user)

    def root(self, user: Array) -> Array:
        """Return R such that R @ R.T is the effects' covariance `matrix`, on the `user`'s scale."""
        if not self.has_factor:
            return np.ones((1, 1))
        values, vectors = np.linalg.eigh(self._correlations(user))
        return user[0, : len(self), None] * vectors * np.sqrt(values * (values > _SINGULAR))

    def is_singular(self, user: Array) -> bool:
        """Return whether the effects' correlation matrix in `user` is singular, to rounding."""
        return self.has_factor and np.linalg.eigvalsh(self._correlations(user))[0] < _SINGULAR

    def on_boundary(self, user: Array) -> Array:
        """Return a mask of the entries of `group`, on the `user`'s scale, that are on a boundary.

        They are a standard deviation of 0, its correlations, and any correlation of 1 or -1.
        """
        if not self.has_factor:
            return user == 0
        is_zero = user[0, : len(self)] == 0
        (a, b) = self._pairs
        is_end = is_zero[a] | is_zero[b] | (np.abs(user[0, len(self) : -1]) == 1)
        return np.broadcast_to(np.r_[is_zero, is_end, False], user.shape)

    def to_user(self, group: Array, basis: Array) -> Array:
        """Return the estimated `group` as standard deviations, correlations and multipliers.

        `basis` takes effects on the standardised columns to those on the user's.
        """
        group = self.normalised(group)
        scale = np.where(group[:, -1:] < LOG_ZERO / 2, 0.0, np.exp(group[:, -1:]))
        if not self.has_factor:
            return scale
        root = basis @ self.factor(group)
        sd = np.linalg.norm(root, axis=1)
        directions = root / np.where(sd > 0, sd, 1.0)[:, None]
        correlations = (directions @ directions.T)[self._pairs]
        is_one = np.abs(correlations) > 1 - _SINGULAR
        correlations[is_one] = np.sign(correlations[is_one])
        return np.column_stack([np.tile(np.r_[sd, correlations], (len(group), 1)), scale])

    def from_user(self, user: Array, basis: Array) -> Array:
        """Return the `user`'s spreads, correlations and multipliers as the parameters estimated.

        Those are the factor's entries and the log multipliers. `basis` takes effects on the
        standardised columns to those on the user's.
        """
        if not self:
            return user
        log_scale = np.log(np.maximum(self.multipliers(user), np.exp(LOG_ZERO)))[:, None]
        if not self.has_factor:
            return log_scale
        root = np.linalg.solve(basis, self.root(user))
        return self.with_root(np.tile(log_scale, self.width), root)

    def moves_to_user(self, moves: Array, user: Array, basis: Array) -> Array:
        """Return small `moves` of the estimated `group` as the user's changes, about `user`.

        This applies the derivative of `to_user` with this `basis`. An entry on its boundary does
        not move.
        """
        out = moves * user
        if self.has_factor:
            q = len(self)
            (a, b) = self._pairs
            inverse = np.divide(1.0, user[0, :q], np.zeros(q), where=user[0, :q] > 0)[:, None]
            root = inverse * basis @ self.factor(self.from_user(user, basis))
            half = inverse * basis @ self.factor(moves) @ root.T  # of the change, over sd x sd
            relative = np.diagonal(half, axis1=-2, axis2=-1)
            in_correlations = half[..., a, b] + half[..., b, a]
            in_correlations -= user[0, q:-1] * (relative[..., a] + relative[..., b])
            out[..., :-1] = np.concatenate([relative * user[0, :q], in_correlations], -1)[
                ..., None, :
            ]
        return np.where(self.on_boundary(user), 0.0, out)

    def check(self, user: Array, argument: str) -> None:
        """Raise a ValueError that names `argument` if the `user`'s values form no covariance."""
        if (user[0, : len(self)] < 0).any():
            raise ValueError(f"{argument}: each sigma_group must not be negative.")
        if self.has_factor and np.linalg.eigvalsh(self._correlations(user))[0] < -1e-8:
            raise ValueError(
                f"{argument}: the corr_group must lie between -1 and 1, and together form a "
                "positive semi-definite matrix."
            )
