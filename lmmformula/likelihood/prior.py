"""The weak prior, in standardised coordinates. docs/mathematics.md states it in full."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.components.regression import Regression
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.random_effects import RandomEffects

SD = 3.0  # of a log, a logit, or a linear predictor in units of the response's own spread
_NORMAL_MAD = 0.6745  # the median of |z|


@dataclass(frozen=True, kw_only=True)
class WeakPrior:
    """Normal on the coefficients, gammas and logs, but for a shape that is a spread.

    On a variance v it is Chen, Tan and Zhang's (2008) penalty -a (v0 / v + log(v / v0)), which
    bounds the likelihood and leaves the estimates consistent.
    """

    centre: Params  # a component for each kind
    precision: Params  # likewise; 0 for a spread
    power: Array  # kinds x shapes: the power that makes a spread a variance, else 0
    strength: float  # a
    effects: RandomEffects
    common_shape: bool

    @classmethod
    def of(cls, components: Components, pooled: Params, effects: RandomEffects) -> "WeakPrior":
        """`pooled` has one component of each kind, fitted to all the rows."""
        n_obs = components.repeated.n_obs
        components = components.with_counts(None).take(components.repeated.fair)
        kinds, p = components.kinds, components.n_own
        centre, precision = np.zeros((2, *pooled.all_coef.shape))
        shape, power = np.zeros((2, *pooled.shape.shape))
        has_shape = np.zeros(shape.shape, bool)
        group = np.zeros(pooled.group.shape)
        has_log = [[not (kind.spec.is_mass or effects.has_factor)] for kind in kinds]
        for at, (kind, eta) in enumerate(zip(kinds, components.eta(pooled), strict=True)):
            if kind.spec.is_mass:
                continue
            working, family = kind.less_offset(kind.working)[kind.usable], kind.distribution.family
            centre[at] = working.mean() * kind.x.mean(axis=1)
            unit = max(working.std(), 1.0) if family.discrete else working.std() or 1.0
            precision[at] = (SD * unit) ** -2.0
            group[at] = np.log(unit)
            has_shape[at, : kind.n_shapes] = True
            shape[at, : kind.n_shapes] = np.log(
                family.start_shape((kind.working - eta)[kind.usable])
            )
            if kind.distribution.spread_power:
                power[at, 0] = kind.distribution.spread_power
                shape[at, 0] = _log_spread(kind, eta, pooled.shape[at, 0])
            elif kind.lacks_start_shape:
                shape[at, 0] = pooled.shape[at, 0]
        gamma = np.zeros(pooled.gamma.shape)
        return cls(
            centre=Params(
                coef=centre[:, :p], shape=shape, common=centre[-1, p:], gamma=gamma, group=group
            ),
            precision=Params(
                coef=precision[:, :p],
                shape=(has_shape & (power == 0)) / SD**2,
                common=precision[-1, p:],
                gamma=gamma + SD**-2,
                group=np.full(group.shape, SD**-2) * has_log,
            ),
            power=power,
            effects=effects,
            common_shape=components.common_shape,
            strength=n_obs**-0.5,
        )

    def precision_at(self, n_components: int) -> Params:
        """A parameter that all components share has its precision shared out among them."""
        precision = self.precision.reorder(np.array(kind_of_each(len(self.power), n_components)))
        return replace(
            precision,
            shape=precision.shape / _sharers(precision.shape, self.common_shape),
            group=precision.group / _sharers(precision.group, self.effects.is_shared),
        )

    def at(self, params: Params, logit: bool) -> tuple[Array, Params]:
        """The log density, up to a constant, and its gradient. Leading axes run over fits."""
        kinds = np.array(kind_of_each(len(self.power), params.n_components))
        if logit:  # only differences between components mean anything
            params = replace(params, gamma=params.gamma - params.gamma.mean(axis=-2, keepdims=True))
        centre, precision = self.centre.reorder(kinds), self.precision_at(len(kinds))
        gaps = [a - b for a, b in zip(params.blocks(), centre.blocks(), strict=True)]
        gradients = [-gap * weight for gap, weight in zip(gaps, precision.blocks(), strict=True)]
        batch = params.gamma.shape[:-2]
        value = sum(
            (g * s).sum(axis=tuple(range(len(batch), g.ndim)))
            for g, s in zip(gaps, gradients, strict=True)
        )
        power = self.power[kinds]
        log_ratio = power * (params.shape - centre.shape)
        sharers = _sharers(power, self.common_shape)
        penalty = self.strength * ((np.expm1(-log_ratio) + log_ratio) / sharers).sum(axis=(-1, -2))
        gradient = Params.from_blocks(gradients)
        in_spread = self.strength * power * np.expm1(-log_ratio) / sharers
        if self.effects.has_factor:
            of_factor, in_group = self.effects.log_prior(params.group, centre.group[-1, -1])
            penalty, gradient = (
                penalty - of_factor / SD**2,
                replace(gradient, group=in_group / SD**2),
            )
        return value / 2 - penalty, replace(gradient, shape=gradient.shape + in_spread)


def _sharers(by_component: Array, is_shared: bool) -> Array | int:
    """How many components have a prior on each column's parameter, if it is one parameter."""
    return np.maximum((by_component > 0).sum(axis=0), 1) if is_shared else 1


def _log_spread(kind: Regression, eta: Array, pooled: float) -> float:
    """The pooled fit's spread or, where outliers inflate that, the one that its median row has."""
    curvature = kind.untruncated().curvature(eta[None], np.full((1, kind.n_shapes), pooled))
    typical = (
        np.median((np.abs(kind.working - eta) * np.sqrt(curvature))[..., kind.usable]) / _NORMAL_MAD
    )
    shrink = min(typical, 1.0) if typical > 0 else 1.0
    return pooled + 2 * np.log(shrink) / kind.distribution.spread_power
