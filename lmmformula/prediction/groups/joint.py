"""Draws of the parameters and of some groups, and rows' distributions under each draw.

Arrays over rows hold one draw's rows after another's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families.distribution import Batch
from lmmformula.likelihood.blocks.shared import SPREADS
from lmmformula.likelihood.components.spec import ComponentSpec
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.parameters import Params
from lmmformula.prediction.assembly import (
    Shifts,
    components_at,
    predictive_mixture,
    side_by_side,
)
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.rows import Rows
from lmmformula.records.specification import Specification


class States(NamedTuple):
    """Draws of what makes each group differ: its mixing weights and random effects."""

    pi: Array  # draws x components x groups
    u: Array  # draws x columns x groups: the effects, in units in which they are standard normal
    shift: Array  # draws x 1 x groups: the shared effects; x 0 x groups if the groups are unrelated

    def take(self, draws: slice) -> "States":
        """The same groups in these draws alone."""
        return States(pi=self.pi[draws], u=self.u[draws], shift=self.shift[draws])

    @classmethod
    def joined(cls, parts: Sequence["States"], axis: int) -> "States":
        """Several, one after another: along the draws if `axis` is 0, and the groups if it is 2."""
        return cls(*(np.concatenate(arrays, axis) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True, kw_only=True)
class Draws:
    """Draws of the parameters, on the user's scale. Each array's first axis runs over the draws."""

    kinds: tuple[ComponentSpec, ...]
    mixing: Mixing
    params: Params
    root: Array  # columns x columns: takes u to the effects
    scale: Array  # components: the effects' multipliers
    # The effects that related groups share, as `shared_draws.draw_shared` gives them.
    shared: Array | None = None

    @classmethod
    def of(cls, spec: Specification, params: Params) -> "Draws":
        """Return these draws of the parameters, with each one's root and multipliers of the random
        effects.
        """
        effects = spec.effects
        (count, k) = params.coef.shape[:2]
        root = np.zeros((count, 0, 0))
        scale = np.zeros((count, k))
        if effects:
            root = np.array([effects.root(group) for group in params.group])
            scale = np.array([effects.multipliers(group) for group in params.group])
        return cls(kinds=spec.components, mixing=spec.mixing, params=params, root=root, scale=scale)

    def __len__(self) -> int:
        """Return the number of draws."""
        return len(self.root)

    def __getitem__(self, draws: slice | Array) -> "Draws":
        """Return the draws that this slice or index selects."""
        return replace(
            self,
            params=self.params[draws],
            root=self.root[draws],
            scale=self.scale[draws],
            shared=None if self.shared is None else self.shared[draws],
        )

    @property
    def n_components(self) -> int:
        """Return the number of components, a point mass included."""
        return self.scale.shape[1]

    @property
    def n_effects(self) -> int:
        """Return the number of random terms that each group has; 0 without random effects."""
        return self.root.shape[1]

    def shifts(self, entries: Array | None, n_groups: int, rng: np.random.Generator) -> Array:
        """Return the `States.shift` of groups that have these `entries` of the shared effects.

        A part in which a group has no entry is its own, and is drawn from the prior.
        """
        if entries is None:
            return np.zeros((len(self), 0, n_groups))
        assert self.shared is not None
        shift = sum(self.shared[:, part] for part in entries.T) + np.zeros((len(self), n_groups))
        spread = np.sqrt(self.params.extra[SPREADS] ** 2 @ (entries < 0).T)
        return (shift + spread * rng.standard_normal(shift.shape))[:, None]

    def log_alpha(self, w: Array) -> Array:
        """Return each group's log Dirichlet parameters in each draw: components x (draws x groups).

        `w` has the groups' covariates, as groups x terms.
        """
        return side_by_side(self.params.gamma @ w.T)

    def loading(self, rows: Rows) -> Array:
        """Return what one unit of each standard normal effect adds to each row's linear predictor.

        The result is draws x effects x rows, before any component's multiplier.
        """
        z = rows.z.T if rows.z.shape[1] else np.ones((self.n_effects, len(rows)))
        return self.root.swapaxes(1, 2) @ z

    def response(self, rows: Rows) -> Response:
        """Return the rows' responses, repeated once for each draw."""
        return rows.response[np.tile(np.arange(len(rows)), len(self))]

    def batches(self, rows: Rows) -> tuple[Batch, ...]:
        """The components at these rows under each draw, without any random effects."""
        return components_at(self.kinds, self.params, rows)

    def predictive(self, rows: Rows, states: States) -> Predictive:
        """The rows' distributions under each draw. Their `codes` are places in `states`."""
        shifts = None
        if self.n_effects:
            effect = (self.loading(rows) * states.u.take(rows.codes, axis=2)).sum(axis=1)
            added = self.scale[:, :, None] * effect[:, None]
            if states.shift.shape[1]:
                added += states.shift.take(rows.codes, axis=2)
            shifts = Shifts(side_by_side(added)[:, None])
        pi = side_by_side(states.pi.take(rows.codes, axis=2))
        return predictive_mixture(self.batches(rows), pi, self.response(rows), shifts)
