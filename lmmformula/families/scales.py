"""Scales on which an estimate is taken as normal, so that its interval stays in its range."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families.distribution import Distribution
from lmmformula.families.links import BuiltIn
from lmmformula.families.mass import PointMass
from lmmformula.families.ordered import Ordered
from lmmformula.families.quantiles import support

_TINY, _NEARLY_1 = np.finfo(float).tiny, np.nextafter(1.0, 0.0)
_RESOLUTION = 1e-11  # relative: a mean's distance from a bound is mostly rounding below this


class Scale(NamedTuple):
    """A monotone map. `forward` is finite at the ends of the range, and `back` stays within it."""

    forward: Callable[[Array], Array]
    back: Callable[[Array], Array]

    def interval(self, centre: Array, error: Array, alpha: float) -> Array:
        """Estimates x (lower, upper), from their values and errors on this scale."""
        margin = -special.ndtri(alpha / 2) * error
        with np.errstate(all="ignore"):
            return np.sort(self.back(np.column_stack([centre - margin, centre + margin])), axis=1)


def _positive(values: Array) -> Array:
    return np.maximum(values, 0.0)


def _of_probability(forward: Callable[[Array], Array], back: Callable[[Array], Array]) -> Scale:
    return Scale(forward=lambda p: forward(np.clip(p, _TINY, _NEARLY_1)), back=back)


_OF_LINK = {
    "log": Scale(forward=lambda mean: np.log(np.maximum(mean, _TINY)), back=np.exp),
    "identity": Scale(forward=np.asarray, back=_positive),
    "inverse": Scale(forward=np.reciprocal, back=lambda eta: 1 / _positive(eta)),
    "sqrt": Scale(forward=np.sqrt, back=lambda eta: _positive(eta) ** 2),
    "logit": _of_probability(special.logit, special.expit),
    "probit": _of_probability(special.ndtri, special.ndtr),
    "cloglog": _of_probability(
        lambda p: np.log(-np.log1p(-p)), lambda eta: -np.expm1(-np.exp(eta))
    ),
}


def link_scale(distributions: Sequence[Distribution]) -> Scale | None:
    """The link of the mean of one trial, if these share one that can reach any point mass."""
    if any(isinstance(each, PointMass) and each.value < 0 for each in distributions):
        return None
    links = {
        family.link
        if isinstance(family, BuiltIn) and not family.location and family.name != "lognormal"
        else ""
        for family in (each.base for each in distributions if not isinstance(each, PointMass))
    }
    return _OF_LINK.get(links.pop()) if len(links) == 1 else None


def family_ends(distribution: Distribution, response: Response) -> Array:
    """The least and the greatest value that a component could give without bounds: 2 x rows."""
    family, ones = distribution.base, np.ones(len(response))
    if isinstance(distribution, PointMass):
        return np.outer([distribution.value] * 2, ones)
    if isinstance(family, Ordered):
        return np.outer([min(family.levels), max(family.levels)], ones)
    if distribution.takes_trials:
        return np.outer([0.0, 1.0], response.trials)
    return np.outer(support(family), ones)


def ends(distribution: Distribution, response: Response) -> Array:
    """The same, within each row's truncation and, for the observed variable, its censoring."""
    found = family_ends(distribution, response)
    low, high = response.truncated_lower, response.truncated_upper
    if low is not None and high is not None and not isinstance(distribution, PointMass):
        if distribution.base.discrete:
            low, high = np.floor(low) + 1, np.ceil(high) - 1
        found = np.clip(found, low, high)
    return response.clipped(found) if response.observed else found


def interval_within(mean: Array, error: Array, low: Array, high: Array, alpha: float) -> Array:
    """Estimates x (lower, upper), symmetric in log(mean - low) - log(high - mean).

    An infinite end drops out. The ends are found as distances from the mean, since a far bound
    would take the mean's digits with it.
    """
    margin = -special.ndtri(alpha / 2) * error
    with np.errstate(all="ignore"):
        nearness = 1 / np.maximum([mean - low, high - mean], _RESOLUTION * np.abs(mean) + _TINY)
        step = margin * nearness.sum(axis=0)
        reach = -np.expm1(-step) / (nearness + np.exp(-step) * nearness[::-1])
    down, up = np.where(step == 0, margin, reach)
    return np.clip([mean - down, mean + up], low, high).T
