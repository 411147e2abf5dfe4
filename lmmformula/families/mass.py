"""A point mass, and a regression that leaves some rows to the other components."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.design.response import Response
from lmmformula.families.base import Family
from lmmformula.families.distribution import Distribution, Shape
from lmmformula.families.quantiles import possible_values

NEVER = -1e30  # stands for the log of 0, so that sums of it stay finite


class _Constant(Family):
    name = "point mass"

    def __init__(self, value: float, discrete: bool) -> None:
        self.value, self.discrete = value, discrete

    def in_support(self, y: Array) -> Array:
        return np.isfinite(y)  # the other components' values too

    def logpdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return np.where(y == self.mean(eta), 0.0, -np.inf)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return np.heaviside(y - self.mean(eta), 1.0)

    def mean(self, eta: Array, *shape: Array) -> Array:
        return np.full(np.shape(eta), self.value)


@dataclass(frozen=True)
class PointMass(Distribution):
    """One value, whatever the linear predictor. It is censored as the rest, but never truncated."""

    value: float

    @classmethod
    def at(cls, value: float, discrete: bool) -> "PointMass":
        return cls(_Constant(value, discrete), value)

    def barred(self, response: Response) -> Array:
        return ~response.holds(self.value, self.family.discrete)

    def working(self, response: Response) -> Array:
        return np.zeros(len(response))

    def log_kernel(self, response: Response, eta: Array, shape: Shape) -> Array:
        return np.where(self.barred(response), NEVER, np.zeros(eta.shape))

    def logpdf(self, response: Response, eta: Array, shape: Shape) -> Array:
        elsewhere = np.where(np.isnan(response.y), np.nan, -np.inf)
        return np.where(self.barred(response), elsewhere, np.zeros(eta.shape))

    def score(self, response: Response, eta: Array, shape: Shape) -> tuple[Array, ...]:
        return (np.zeros(eta.shape),)

    def curvature(self, response: Response, eta: Array, shape: Shape) -> Array:
        return np.zeros(eta.shape)

    def cdf(self, response: Response, eta: Array, shape: Shape) -> Array:
        return self.family.cdf(response.y, eta)

    def survival(self, response: Response, eta: Array, shape: Shape) -> Array:
        return 1 - self.cdf(response, eta, shape)

    def mean(self, response: Response, eta: Array, shape: Shape) -> Array:
        return self.family.mean(eta)

    def log_masses(self, response: Response, eta: Array, shape: Shape) -> Array:
        value = self.family.mean(eta)
        return np.where([value <= response.lower, value >= response.upper], 0.0, -np.inf)

    def observed_mean(self, response: Response, eta: Array, shape: Shape) -> Array:
        return response.clipped(self.family.mean(eta))

    def quantile(self, q: float | Array, response: Response, eta: Array, shape: Shape) -> Array:
        return self.family.mean(eta + np.zeros(np.shape(q)))

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, shape: Shape) -> Array:
        return self.family.mean(eta)

    draw_within = draw


@dataclass(frozen=True)
class Restricted(Distribution):
    """A regression beside a point mass or another family, which may hold rows that it cannot.

    Those are the rows outside its support and, since a mass outweighs any density, the rows at the
    `mass` if it is continuous. They have no likelihood under it, and say nothing about it.
    """

    mass: float | None

    def alone(self) -> Distribution:
        return Distribution(self.family)

    def _is_at_mass(self, response: Response) -> Array:
        if self.mass is None or self.family.discrete:
            return np.zeros(response.y.shape, bool)
        return (response.y == self.mass) & ~response.is_censored

    def barred(self, response: Response) -> Array:
        return ~self.can_make(response) | self._is_at_mass(response)

    def _with_possible_values(self, response: Response) -> tuple[Response, Array]:
        """With a value of the support in the barred rows; and which those are."""
        if not (barred := self.barred(response)).any():
            return response, barred
        value = possible_values(self.base)[0]
        y, low, high = (np.where(barred, value, part) for part in (response.y, *response.ends))
        exact = response.at(y)
        return exact if response.low is None else replace(exact, low=low, high=high), barred

    def with_possible_values(self, response: Response) -> Response:
        return self._with_possible_values(response)[0]

    def working(self, response: Response) -> Array:
        """A barred row is given the median of the others."""
        values = np.zeros(len(response))
        own = ~self.barred(response)
        if own.any():
            values[own] = super().working(response[own])
            values[~own] = np.median(values[own])
        return values

    def normal_response(self, response: Response) -> Array | None:
        return None

    def log_constant(self, response: Response) -> Array:
        response, barred = self._with_possible_values(response)
        return np.where(barred, 0.0, self.alone().log_constant(response))

    def log_kernel(self, response: Response, eta: Array, shape: Shape) -> Array:
        response, barred = self._with_possible_values(response)
        return np.where(barred, NEVER, super().log_kernel(response, eta, shape))

    def logpdf(self, response: Response, eta: Array, shape: Shape) -> Array:
        value = super().logpdf(response, eta, shape)
        return np.where(self._is_at_mass(response), -np.inf, value)

    def score(self, response: Response, eta: Array, shape: Shape) -> tuple[Array, ...]:
        response, barred = self._with_possible_values(response)
        return tuple(np.where(barred, 0.0, slope) for slope in super().score(response, eta, shape))

    def curvature(self, response: Response, eta: Array, shape: Shape) -> Array:
        response, barred = self._with_possible_values(response)
        return np.where(barred, 0.0, super().curvature(response, eta, shape))
