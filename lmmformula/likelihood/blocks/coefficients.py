"""The block of the regressions' coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.rank import Basis
from lmmformula.likelihood.blocks.base import SD, ParameterBlock, PooledFit, Slot, predictor_unit
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.names import Columns, Own, coefficients
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.units import Scaling


def _rebased(params: Params, scaling: Scaling, to_user: bool) -> Arrays:
    """Return `coef` and `common` multiplied into the user's columns and units, or out of them.

    This is the linear part of the map, and so is also its derivative.
    """
    matrix = Basis.to_user if to_user else Basis.from_user
    by_kind = np.array([matrix(basis) for basis in scaling.x_bases])
    by_kind *= scaling.units.factor[:, None, None] ** (1 if to_user else -1)
    matrices = by_kind[kind_of_each(len(by_kind), params.n_components)]
    both = (matrices @ params.all_coef[..., None])[..., 0]
    n_own = params.coef.shape[-1]
    return {"coef": both[..., :n_own], "common": both[..., 0, n_own:]}


def _intercept_shift(params: Params, scaling: Scaling) -> Array:
    """Return what the origin of the user's response adds to `coef`: components x terms."""
    n_own = params.coef.shape[-1]
    constants = [
        np.zeros(n_own) if basis.constant is None else basis.constant[:n_own]
        for basis in scaling.x_bases
    ]
    by_kind = scaling.units.shift[:, None] * constants
    return by_kind[kind_of_each(len(by_kind), params.n_components)]


@dataclass(frozen=True)
class CoefficientBlock(ParameterBlock):
    """Each component's own coefficients, `coef`, and those that all of them share, `common`."""

    own: tuple[Own, ...]  # by component
    common: Columns

    is_listed_by_component = True

    @property
    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shapes of `coef`, which is as wide as the widest component, and `common`."""
        widest = max(len(own.columns.names) for own in self.own)
        return {"coef": (len(self.own), widest), "common": (len(self.common.names),)}

    def slots(self) -> list[Slot]:
        """Return a slot for each component's own coefficients, and then for the shared ones."""
        found = [
            Slot(parameter, "coef", (k, j))
            for k, own in enumerate(self.own)
            for j, parameter in enumerate(coefficients("own", "comp", k + 1, own.columns))
        ]
        shared = coefficients("common", "common", None, self.common)
        return found + [Slot(parameter, "common", j) for j, parameter in enumerate(shared)]

    def to_user(self, params: Params, scaling: Scaling) -> Arrays:
        """Return the coefficients on the user's columns, and in the units of their response."""
        user = _rebased(params, scaling, to_user=True)
        return user | {"coef": user["coef"] + _intercept_shift(params, scaling)}

    def from_user(self, user: Params, scaling: Scaling) -> Arrays:
        """Return the `user`'s coefficients on the orthonormal columns and standardised response."""
        centred = replace(user, coef=user.coef - _intercept_shift(user, scaling))
        return _rebased(centred, scaling, to_user=False)

    def moves_to_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays:
        """Return changes of the standardised coefficients as changes of the user's."""
        return _rebased(moves, scaling, to_user=True)

    def moves_from_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays:
        """Return changes of the user's coefficients as changes of the standardised ones."""
        return _rebased(moves, scaling, to_user=False)

    def prior_moments(self, pooled: PooledFit) -> tuple[Arrays, Arrays]:
        """Return the prior's centre, a flat line at the mean working response, and its precision.

        The standard deviation of each coefficient is `SD` times that of the working response.
        """
        centre, precision = np.zeros((2, *pooled.params.all_coef.shape))
        for at, kind in enumerate(pooled.components.kinds):
            if not kind.spec.is_mass:
                level = kind.less_offset(kind.working)[kind.usable].mean()
                centre[at] = level * kind.x.mean(axis=1)
                precision[at] = (SD * predictor_unit(kind)) ** -2.0
        n_own = pooled.components.n_own
        return (
            {"coef": centre[:, :n_own], "common": centre[-1, n_own:]},
            {"coef": precision[:, :n_own], "common": precision[-1, n_own:]},
        )
