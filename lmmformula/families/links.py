"""The base classes of the built-in families, and their links for a mean or a probability."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from lmmformula._arrays import Array
from lmmformula._messages import check_choice
from lmmformula.families.base import Family, Shortcuts
from lmmformula.families.standard import LOG_ROOT_2PI


class Link(NamedTuple):
    of_mean: Callable[[Array], Array]
    power: float  # the mean is eta to this power; 0 stands for exp(eta)


LINKS = {
    "log": Link(of_mean=np.log, power=0),
    "identity": Link(of_mean=lambda mean: mean, power=1),
    "inverse": Link(of_mean=lambda mean: 1 / mean, power=-1),
    "sqrt": Link(of_mean=np.sqrt, power=2),
    "inverse_squared": Link(of_mean=lambda mean: mean**-2.0, power=-0.5),
}


class BuiltIn(Family):
    """A family whose constant terms are kept apart, so that a fit computes them once."""

    link = "identity"
    _least_tail = 1e-280  # each has a `_survival` of its own, or else both logs

    def logpdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        trials = shape[len(self.shape_names) :]
        return self._log_kernel(y, eta, *shape) + self._log_constant(y, *trials)

    def __init_subclass__(cls) -> None:
        if "logpdf" in vars(cls):
            raise TypeError(f"{cls.__name__} has its own logpdf: derive it from Family.")

    def _shortcuts(self) -> Shortcuts:
        shortcuts = super()._shortcuts()
        if is_built_in(self):
            return shortcuts
        # A user's subclass may replace any public method, which these shortcuts would bypass.
        return shortcuts._replace(
            normal_response=lambda y: None,
            location_scale=None,
            mean_between=lambda *bounds: None,
        )

    def _describe(self) -> str:
        return self.name if self.link == "identity" else f"{self.name} ({self.link})"

    def __repr__(self) -> str:
        options = ", ".join(f"{key}={value!r}" for key, value in vars(self).items())
        return f"{type(self).__name__}({options})"


def is_built_in(family: Family) -> bool:
    """Whether it is one of the package's own families, and not a user's subclass of one."""
    return isinstance(family, BuiltIn) and type(family).__module__.startswith(__package__)


class PositiveMean(BuiltIn):
    """A family written in terms of its log mean, which its link supplies."""

    def __init__(self, link: Literal["log", "identity", "inverse", "sqrt"] = "log") -> None:
        check_choice("link", link, ("log", "identity", "inverse", "sqrt"))
        self.link = link

    def mean(self, eta: Array, *shape: Array) -> Array:
        return np.exp(self._log_mean(eta))

    def start(self, y: Array) -> Array:
        positive = y + 0.5 if self.discrete else np.maximum(y, y[y > 0].min(initial=np.inf))
        return LINKS[self.link].of_mean(positive)

    def _unit(self, eta: Array, *shape: Array) -> Array | float:
        return np.abs(eta) if LINKS[self.link].power else 1.0

    def _log_mean(self, eta: Array) -> Array:
        """NaN where the predictor gives no positive mean."""
        power = LINKS[self.link].power
        return power * np.log(np.where(eta > 0, eta, np.nan)) if power else eta

    def _chain(self, value: Array, eta: Array, power: int = 1) -> Array:
        """`value` times so many powers of d log mean / d eta."""
        exponent = LINKS[self.link].power
        return value * (exponent / eta) ** power if exponent else value


class Probability(BuiltIn):
    """A family written in terms of a probability p, which its link supplies."""

    def __init__(self, link: Literal["logit", "probit", "cloglog"] = "logit") -> None:
        check_choice("link", link, ("logit", "probit", "cloglog"))
        self.link = link

    def _logs(self, eta: Array) -> tuple[Array, Array]:
        """log p and log(1 - p)."""
        if self.link == "logit":
            log_p = np.minimum(eta, 0.0) - np.log1p(np.exp(-np.abs(eta)))
            return log_p, log_p - eta
        if self.link == "probit":
            return special.log_ndtr(eta), special.log_ndtr(-eta)
        rate = np.exp(np.clip(eta, -40.0, 600.0))
        return np.where(eta < -40.0, eta, np.log(-np.expm1(-rate))), -rate

    def _hazards(self, eta: Array) -> tuple[Array, Array]:
        """d log p / d eta and -d log(1 - p) / d eta."""
        if self.link == "logit":
            p = special.expit(eta)
            return 1 - p, p
        log_p, log_q = self._logs(eta)
        if self.link == "probit":
            log_slope = -0.5 * eta**2 - LOG_ROOT_2PI
            return np.exp(log_slope - log_p), np.exp(log_slope - log_q)
        return np.exp(eta + log_q - log_p), -log_q

    def _probability(self, eta: Array) -> Array:
        return np.exp(self._logs(eta)[0])

    def _linked(self, p: Array) -> Array:
        if self.link == "cloglog":
            return np.log(-np.log1p(-p))
        return special.logit(p) if self.link == "logit" else special.ndtri(p)
