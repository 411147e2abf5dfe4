"""Which row function serves a family. Without one, the search uses its NumPy methods, slowly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response, stand_in
from lmmformula.estimation.search import densities, range_densities
from lmmformula.families.distribution import Distribution
from lmmformula.families.links import LINKS, is_built_in

_CENSORED = {
    "gaussian": range_densities.censored_normal,
    "lognormal": range_densities.censored_normal,
    "boxcox": range_densities.censored_normal,
    "weibull": range_densities.weibull,
    "exponential": range_densities.weibull,
    "loglogistic": range_densities.loglogistic,
}


class Form(NamedTuple):
    """A family's compiled row function, with the response transformed as that function takes it."""

    row: Callable[..., densities.Terms]
    y: Array
    extra: Array  # with `location`, a length on the scale of y
    location: bool = False  # y - eta is all that matters, and the first shape is its scale
    mean_power: float = 0  # for a function of the log mean: the mean is eta to this power, if not 0


def form_of(distribution: Distribution, response: Response) -> Form | None:
    """Return the compiled row function for this family and response, or None if there is none."""
    family = distribution.base
    response = distribution.with_possible_values(response)
    name = family.name
    y = response.y
    link = getattr(family, "link", "")
    if not is_built_in(family) or (name == "gaussian" and not family.location):
        return None
    if response.parts or response.truncated_lower is not None:
        return _of_ranges(distribution, response) if name in _CENSORED else None
    if name in ("gaussian", "lognormal", "boxcox", "t"):
        row = densities.student if name == "t" else densities.normal
        return Form(row, family.start(y), 0 * y, location=True)
    if name in _CENSORED:
        return Form(_CENSORED[name], np.log(y), 0 * y, location=bool(family.shape_names))
    if name in ("gamma", "inverse_gaussian"):
        return Form(getattr(densities, name), np.log(y), 0 * y, mean_power=LINKS[link].power)
    if name in ("poisson", "negbin", "negbin1"):
        near = np.log(np.maximum(y, 1.0))
        return Form(getattr(densities, name), y, near, mean_power=LINKS[link].power)
    if name == "binomial":
        return Form(getattr(densities, link), y, response.trials)
    is_beta = (name, link) == ("beta", "logit")
    return Form(densities.beta, np.log(y), np.log1p(-y)) if is_beta else None


def _of_ranges(distribution: Distribution, response: Response) -> Form | None:
    """Return the compiled row function for a censored or truncated response, or None if none fits.

    Truncation has one only for normal errors with one bound a row, and no censoring.
    """
    family = distribution.base
    y = distribution.working(response)
    row = _CENSORED[family.name]
    bounds = (response.truncated_lower, response.truncated_upper)
    low, high = np.array(response.ends if bounds[0] is None else bounds)
    assert distribution.to_linear is not None
    low, high = map(distribution.to_linear, (low, high))
    if bounds[0] is None and not (np.isinf(low) & np.isinf(high)).any():
        extra = np.where(np.isinf(low), -np.inf, (high - low) / 2)
        return Form(row, y, extra, location=bool(family.shape_names))
    is_one_sided = not response.parts and (np.isinf(low) != np.isinf(high)).all()
    if row is range_densities.censored_normal and is_one_sided:
        return Form(range_densities.truncated_normal, y, y - stand_in(low, high), location=True)
    return None
