"""The block of the families' shape parameters, such as sigma, which are estimated as logs."""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks.base import SD, ParameterBlock, PooledFit, PriorTerms, Slot
from lmmformula.likelihood.components.regression import Regression
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.names import Own, distinct_names, shape_parameter
from lmmformula.likelihood.parameters import Arrays, Params
from lmmformula.likelihood.units import Scaling

_NORMAL_MAD = 0.6745  # the median of |z|


def _log_units(params: Params, scaling: Scaling) -> Array:
    """Return what the response's unit adds to the log shapes. Only a first shape has units."""
    by_kind = scaling.units.log_shape
    kinds = kind_of_each(len(by_kind), params.n_components)
    return np.outer(by_kind[kinds], np.arange(params.shape.shape[-1]) == 0)


def _robust_log_spread(kind: Regression, eta: Array, pooled: float) -> float:
    """Return the log spread `pooled`, lowered where outliers have inflated it.

    If the median absolute standardised residual about `eta` is less than a normal's, the spread
    is shrunk until they agree.
    """
    curvature = kind.untruncated().curvature(eta[None], np.full((1, kind.n_shapes), pooled))
    standardised = np.abs(kind.working - eta) * np.sqrt(curvature)
    typical = np.median(standardised[..., kind.usable]) / _NORMAL_MAD
    shrink = min(typical, 1.0) if typical > 0 else 1.0
    return pooled + 2 * np.log(shrink) / kind.distribution.spread_power


@dataclass(frozen=True)
class ShapeBlock(ParameterBlock):
    """The array `shape`: each component's log shape parameters, which they may all share."""

    own: tuple[Own, ...]  # by component

    is_listed_by_component = True

    @property
    def array_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of the array: components x the most shapes that any of them has."""
        return {"shape": (len(self.own), max(len(own.shapes) for own in self.own))}

    def slots(self) -> list[Slot]:
        """Return a slot for each component's own shapes, and then for any that they share."""
        found = [
            Slot(shape_parameter(name, k + 1), "shape", (k, j))
            for k, own in enumerate(self.own)
            if not own.common_shape
            for j, name in enumerate(distinct_names(own.shapes))
        ]
        shared = max(own.shapes if own.common_shape else () for own in self.own)
        sharers = [k for k, own in enumerate(self.own) if own.shapes]
        return found + [
            Slot(shape_parameter(name), "shape", (sharers, j))
            for j, name in enumerate(distinct_names(shared))
        ]

    def to_user(self, params: Params, scaling: Scaling) -> Arrays:
        """Return the shapes themselves, and not their logs, in the units of the user's response."""
        return {"shape": np.exp(params.shape + _log_units(params, scaling))}

    def from_user(self, user: Params, scaling: Scaling) -> Arrays:
        """Return the logs of the `user`'s shapes, in the units of the standardised response."""
        logs = np.log(np.where(user.shape == 0, 1.0, user.shape))  # 0 marks an unused place
        return {"shape": logs - _log_units(user, scaling)}

    def moves_to_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays:
        """Return small changes of the log shapes as changes of the shapes in `user`."""
        return {"shape": moves.shape * user.shape}

    def moves_from_user(self, moves: Params, user: Params, scaling: Scaling) -> Arrays:
        """Return small changes of the shapes in `user` as changes of their logs."""
        return {"shape": moves.shape / user.shape}

    def prior_moments(self, pooled: PooledFit) -> tuple[Arrays, Arrays]:
        """Return the centre and the precision of the normal prior on each kind's log shapes.

        The centre is the family's starting value. A spread is centred on the pooled fit's instead,
        and has a precision of 0, since `log_prior` gives it a penalty of its own.
        """
        components, params = pooled
        centre, precision = np.zeros((2, *params.shape.shape))
        for at, (kind, eta) in enumerate(
            zip(components.kinds, components.eta(params), strict=True)
        ):
            if kind.spec.is_mass:
                continue
            start = kind.distribution.family.start_shape((kind.working - eta)[kind.usable])
            centre[at, : kind.n_shapes] = np.log(start)
            precision[at, : kind.n_shapes] = 1 / SD**2
            if kind.distribution.spread_power:
                centre[at, 0] = _robust_log_spread(kind, eta, params.shape[at, 0])
                precision[at, 0] = 0.0
            elif kind.lacks_start_shape:
                centre[at, 0] = params.shape[at, 0]
        return {"shape": centre}, {"shape": precision}

    def log_prior(self, params: Params, prior: PriorTerms) -> tuple[Array, Arrays]:
        """Return the log prior density of the log shapes, up to a constant, and its gradient.

        It is normal, except that a variance v has Chen, Tan and Zhang's (2008) penalty
        -a (v0 / v + log(v / v0)), which bounds the likelihood and leaves the estimates consistent.
        """
        value, gradient = super().log_prior(params, prior)
        is_first = np.arange(params.shape.shape[-1]) == 0
        power = np.outer([own.spread_power for own in self.own], is_first)
        sharers = max(int(np.count_nonzero(power)), 1) if self.own[-1].common_shape else 1
        strength = prior.strength / sharers
        log_ratio = power * (params.shape - prior.centre.shape)
        penalty = strength * (np.expm1(-log_ratio) + log_ratio).sum(axis=(-1, -2))
        in_spread = strength * power * np.expm1(-log_ratio)
        return value - penalty, {"shape": gradient["shape"] + in_spread}
