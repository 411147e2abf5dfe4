"""A family as the rest of the package uses it: on a Response, with its shortcuts."""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design.response import Response
from lmmformula.families.base import Family, Shortcuts
from lmmformula.families.compiled import Compiled
from lmmformula.families.links import BuiltIn
from lmmformula.families.quantiles import quantile

Shape = tuple[Array, ...]  # the value of each shape parameter; they broadcast against eta


@dataclass(frozen=True)
class Distribution:
    """The one place that knows what a family needs from a response besides its value."""

    family: Family

    @property
    def _shortcuts(self) -> Shortcuts:
        return self.family._shortcuts()

    @property
    def takes_trials(self) -> bool:
        return self._shortcuts.takes_trials

    @property
    def description(self) -> str:
        """Such as ``poisson (log)``."""
        return self._shortcuts.description

    @property
    def takes_exposure(self) -> bool:
        """Whether adding a log to the linear predictor multiplies the mean, or the hazard."""
        link = getattr(self.family, "link", "log")
        return link in ("log", "cloglog") or self.family.name == "lognormal"

    def _extra(self, response: Response) -> tuple[Array, ...]:
        return (response.trials,) if self.takes_trials else ()

    def check(self, response: Response, name: str) -> None:
        """Refuse a response that this family cannot have made."""
        y, support = response.y, self._shortcuts.support
        outside = y[~self.family.in_support(y)]
        if len(outside):
            raise ValueError(
                f"The response {name!r} is outside the support of family={self.family.name!r} in "
                f"{len(outside)} of {len(y)} rows ({some(np.unique(outside))}). That family "
                f"takes {support}. Correct or drop those rows, or choose another family."
            )
        if self.takes_trials and (y > response.trials).any():
            raise ValueError(
                f"The response {name!r} goes up to {y.max():g}, but family='binomial' takes "
                f"{support}."
            )

    def working(self, response: Response) -> Array:
        """The response on the scale of the linear predictor."""
        return self._shortcuts.working(response.y, *self._extra(response))

    def normal_response(self, response: Response) -> Array | None:
        """The transform of the response that follows a normal linear regression, if any."""
        return self._shortcuts.normal_response(response.y)

    @property
    def spread_power(self) -> int:
        """The first shape parameter to this power is a variance; 0 if it is not."""
        return self._shortcuts.spread_power

    def compiled(self, response: Response) -> Compiled | None:
        """The density for the search's compiled loop, if there is one."""
        return self._shortcuts.compiled(response.y, *self._extra(response))

    def log_constant(self, response: Response) -> Array:
        """The terms of the log density that hold no parameter."""
        return self._shortcuts.log_constant(response.y, *self._extra(response))

    def log_kernel(self, response: Response, eta: Array, shape: Shape) -> Array:
        """The log density, less `log_constant`."""
        return self._shortcuts.log_kernel(response.y, eta, *shape, *self._extra(response))

    def logpdf(self, response: Response, eta: Array, shape: Shape) -> Array:
        """The log density, which is -inf outside the support."""
        possible = self.family.in_support(response.y) & np.isfinite(response.y)
        y = np.where(possible, response.y, 1.0)
        value = self.family.logpdf(y, eta, *shape, *self._extra(response))
        return np.where(possible, value, np.where(np.isnan(response.y + value), np.nan, -np.inf))

    def score(self, response: Response, eta: Array, shape: Shape) -> tuple[Array, ...]:
        """The derivatives of the log density in eta, and in the log of each shape parameter."""
        return self.family.score(response.y, eta, *shape, *self._extra(response))

    def curvature(self, response: Response, eta: Array, shape: Shape) -> Array:
        """A positive curvature of the log density in eta."""
        return self.family.weight(response.y, eta, *shape, *self._extra(response))

    def cdf(self, response: Response, eta: Array, shape: Shape) -> Array:
        return self.family.cdf(response.y, eta, *shape, *self._extra(response))

    # These read no value from `response`, only what goes with it.

    def mean(self, response: Response, eta: Array, shape: Shape) -> Array:
        return self.family.mean(eta, *shape, *self._extra(response))

    def quantile(self, q: float, response: Response, eta: Array, shape: Shape) -> Array:
        level, parameters = np.array(q), (eta, *shape, *self._extra(response))
        found = self.family.ppf(level, *parameters)
        if isinstance(self.family, BuiltIn):
            return found
        return quantile(self.family, level, parameters, guess=found)

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, shape: Shape) -> Array:
        return self.family.rvs(rng, eta, *shape, *self._extra(response))
