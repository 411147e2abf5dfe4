"""The block of the coefficients gamma of the mixing weights."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks.base import SD, ParameterBlock, PooledFit, PriorTerms, Slot
from lmmformula.likelihood.names import Columns, coefficients
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.units import Scaling


@dataclass(frozen=True)
class MixingBlock(ParameterBlock):
    """The array `gamma`: each component's coefficients of log alpha, or of its logit."""

    n_components: int
    columns: Columns
    logit: bool  # only differences between components matter

    @property
    def _has_reference(self) -> bool:
        """Return whether the first component's gammas are fixed at 0, and so are no parameters."""
        return self.logit or self.n_components == 1

    @property
    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of `gamma`: components x terms of the mixing weights."""
        return {"gamma": (self.n_components, len(self.columns.names))}

    def slots(self) -> list[Slot]:
        """Return a slot for each term of each component, other than a reference component."""
        prefix = "concomitant" if self.logit else "dirichlet"
        return [
            Slot(parameter, "gamma", (k, j))
            for k in range(int(self._has_reference), self.n_components)
            for j, parameter in enumerate(coefficients("mixing", prefix, k + 1, self.columns))
        ]

    def constrained(self, params: Params) -> Arrays:
        """Return `gamma`, less the first component's where that is the reference."""
        gamma = params.gamma
        return {"gamma": gamma - gamma[..., :1, :] if self._has_reference else gamma}

    def to_user(self, params: Params, scaling: Scaling) -> Arrays:
        """Return `gamma` on the user's columns, from that on the orthonormal ones."""
        return {"gamma": params.gamma @ scaling.w_basis.to_user().T}

    def from_user(self, user: Params, scaling: Scaling) -> Arrays:
        """Return `gamma` on the orthonormal columns, from that on the user's."""
        return {"gamma": user.gamma @ scaling.w_basis.from_user().T}

    def moves_to_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays:
        """Return changes of `gamma` on the user's columns. The map is linear."""
        return self.to_user(moves, scaling)

    def moves_from_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays:
        """Return changes of `gamma` on the orthonormal columns. The map is linear."""
        return self.from_user(moves, scaling)

    def prior_moments(self, pooled: PooledFit) -> tuple[Arrays, Arrays]:
        """Return the centre, 0, and the precision, 1 / `SD`^2, of the normal prior on a gamma."""
        centre = np.zeros(pooled.params.gamma.shape)
        return {"gamma": centre}, {"gamma": centre + SD**-2}

    def log_prior(self, params: Params, prior: PriorTerms) -> tuple[Array, Arrays]:
        """Return the normal log prior density of `gamma`, up to a constant, and its gradient.

        Logits are first centred on their mean over the components, so that none is favoured.
        """
        if self.logit:
            params = replace(params, gamma=params.gamma - params.gamma.mean(axis=-2, keepdims=True))
        return super().log_prior(params, prior)
