"""The Box-Cox family: components that are normal in ((y + shift)^power - 1) / power.

Unless the power is 0, that transform stops at -1 / power, and the normal distribution does not.
What lies beyond goes to the nearest end of the response: -shift for a positive power, and infinity
for a negative one. The transformed response then stays exactly normal, as the quick paths need.
"""

import math
import numbers
from copy import copy
from typing import Literal, Self

import numpy as np
from scipy import special

from lmmformula._arrays import Array
from lmmformula.families.continuous import normal_kernel, normal_score
from lmmformula.families.links import BuiltIn
from lmmformula.families.special import log_normal_between
from lmmformula.families.standard import LOG_ROOT_2PI, NORMAL, LocationScale, log_or_least

_NODES, _WEIGHTS = special.roots_sh_legendre(44)  # on (0, 1); they give a mean ten digits
_WINDOW = 9.0  # normal scores from its peak, beyond which the integrand of a mean is nothing
# Under a negative power, a moment counts as finite if its integrand falls to this share of its
# height before it rises again, and if infinity lies at least so many normal scores away.
_LOG_NEGLIGIBLE = math.log(1e-6)
_LEAST_DISTANCE = 7.0
_TAIL_SCORES = np.arange(5.5, 40.0, 0.25)  # at which that integrand is tried


def box_cox(x: Array | float, power: float) -> Array:
    """(x^power - 1) / power, or log x at a power of 0. A negative x is taken as 0."""
    log_x = log_or_least(np.asarray(x))
    with np.errstate(over="ignore"):
        return np.expm1(power * log_x) / power if power else log_x


def _log_inverse(t: Array, power: float) -> Array:
    """The log of the x whose transform is t; infinite where t is beyond the transform's range."""
    with np.errstate(divide="ignore"):
        return np.log1p(np.maximum(power * t, -1.0)) / power if power else t


def _finite_number(value: object, argument: str, wanted: str) -> float:
    """The value as a float. Anything else is refused, with a word on what is `wanted`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"BoxCox: {argument} must be {wanted}, not {value!r:.60}.")
    return float(value) + 0.0  # -0.0 becomes 0.0


class BoxCox(BuiltIn):
    """Components in which ((y + shift)**power - 1) / power is normal.

    The coefficients and ``sigma`` are those of that transform, which is log(y + shift) at a power
    of 0. Densities, BIC and predictions are on the scale of y itself.

    Parameters
    ----------
    power : float or "auto"
        ``"auto"`` takes the power from -2 to 2 that maximises the likelihood of one regression,
        with the model's random effects and weights. All components share it. AIC and BIC count it,
        standard errors take it as known, and ``results.family.power`` has its value.
    shift : float
        Added to the response, which must be above ``-shift``.

    Notes
    -----
    The transform stops at -1 / power. The normal probability beyond that is put at ``-shift`` if
    the power is positive, and at infinity if it is negative; a fit warns if it is not negligible.
    Under a negative power the mean leaves out that far tail where it is too remote to matter, and
    is otherwise infinite.

    Examples
    --------
    >>> from lmmformula import RandomIntercept, datasets
    >>> results = RandomIntercept.from_formula(
    ...     "price ~ np.log(sqft) + (1 | zip)", datasets.load_sacramento(), family="boxcox"
    ... ).fit()
    >>> round(results.family.power, 2)
    0.32
    """

    name = "boxcox"
    link = "boxcox"
    shape_names = ("sigma",)
    _spread_power = 2

    def __init__(self, power: float | Literal["auto"] = "auto", shift: float = 0.0) -> None:
        is_auto = isinstance(power, str) and power == "auto"
        self.power = power if is_auto else _finite_number(power, "power", "a number or 'auto'")
        self.shift = _finite_number(shift, "shift", "a finite number")

    @property
    def _power(self) -> float:
        """The power as a number, which "auto" is not until a model has chosen it."""
        if isinstance(self.power, str):
            raise ValueError(
                "BoxCox(power='auto') has no distribution until a model has chosen its power. Use "
                "results.family, or pass a number as power=."
            )
        return self.power

    def _transform(self, y: Array) -> Array:
        return box_cox(y + self.shift, self._power)

    def _bound(self, y: Array) -> Array:
        """The value that the normal variable is at most, exactly when the response is at most y."""
        inside = np.where(y < -self.shift, -np.inf, self._transform(y))
        return np.where(y == np.inf, np.inf, inside)

    def in_support(self, y: Array) -> Array:
        return y > -self.shift

    def start(self, y: Array) -> Array:
        return self._transform(y)

    def start_shape(self, residual: Array) -> tuple[float, ...]:
        return (float(residual.std()),)

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        return normal_kernel(self._transform(y), eta, shape[0])

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        # A simulated response may be at an end of the range, where the Jacobian has no value.
        log_x = np.nan_to_num(log_or_least(y + self.shift), nan=np.nan, posinf=0.0, neginf=0.0)
        return (self._power - 1) * log_x - LOG_ROOT_2PI

    def _normal_response(self, y: Array) -> Array | None:
        return self._transform(y)

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        return normal_score(self._transform(y) - eta, shape[0])

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        return shape[0] ** -2.0

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return special.ndtr((self._bound(y) - eta) / shape[0])

    def logcdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return NORMAL.logcdf((self._bound(y) - eta) / shape[0])

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return NORMAL.logsf((self._bound(y) - eta) / shape[0])

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(_log_inverse(eta + shape[0] * special.ndtri(q), self._power)) - self.shift

    def mean(self, eta: Array, *shape: Array) -> Array:
        return _mean_between(self._power, -np.inf, np.inf, eta, shape[0]) - self.shift

    def _mean_between(self, low: Array, high: Array, eta: Array, *shape: Array) -> Array | None:
        first, last = ((self._bound(end) - eta) / shape[0] for end in (low, high))
        mean = _mean_between(self._power, first, last, eta, shape[0]) - self.shift
        # Under a negative power, the integrand may rise again steeply before a finite upper bound.
        return np.where(np.isfinite(high), np.nan, mean) if self._power < 0 else mean

    def _location_scale(self) -> LocationScale | None:
        return LocationScale(standard=NORMAL, of_y=self._bound)

    def _unit(self, eta: Array, *shape: Array) -> Array | float:
        return shape[0]

    @property
    def _support(self) -> str:  # type: ignore[override]
        return f"numbers above -shift, which is {0.0 - self.shift:g}"

    def _describe(self) -> str:
        power = self.power if isinstance(self.power, str) else f"{self.power:.4g}"
        return f"boxcox (power {power}{f', shift {self.shift:g}' if self.shift else ''})"

    def replace(self, *, power: float | None = None, shift: float | None = None) -> Self:
        """A copy with another power or shift.

        Parameters
        ----------
        power, shift : float, optional
            Whichever is left out stays as it is.

        Returns
        -------
        BoxCox
        """
        changed = copy(self)
        if power is not None:
            changed.power = _finite_number(power, "power", "a number")
        if shift is not None:
            changed.shift = _finite_number(shift, "shift", "a finite number")
        return changed


def highest_moment(power: float, eta: Array, sigma: Array) -> Array:
    """For a negative power, the order r below which E[(y + shift)^r] counts as finite.

    Strictly no moment is finite, since y reaches infinity at some normal score z. But if
    (y + shift)^r exp(-z^2 / 2) first falls to a negligible share of its value at z = 0, the moment
    is the same wherever the tail is cut about there.
    """
    log_median = _log_inverse(eta, power)
    order = np.zeros(np.broadcast_shapes(np.shape(eta), np.shape(sigma)))
    with np.errstate(all="ignore"):
        for z in _TAIL_SCORES:
            growth = _log_inverse(eta + sigma * z, power) - log_median
            order = np.fmax(order, (z**2 / 2 + _LOG_NEGLIGIBLE) / growth)
    return np.where(power * (eta + sigma * _LEAST_DISTANCE) > -1, order, 0.0)


def _mean_between(
    power: float, low: Array | float, high: Array | float, eta: Array, sigma: Array
) -> Array:
    """E[x | low < z <= high], where x has the transform eta + sigma z, and z is standard normal.

    It is Gauss-Legendre quadrature of x times the normal density, about the peak of that product.
    For a negative power the integral stops at the trough that follows the peak, and the mean is
    infinite unless the integrand is negligible there.
    """

    def log_integrand(z: Array) -> Array:
        """The log of x times the normal density of z, less a constant."""
        return _log_inverse(eta + sigma * z, power) - z**2 / 2

    with np.errstate(all="ignore"):
        # x^power is level + rate z, so the integrand is flat where z (level + rate z) = sigma.
        level = 1 + power * eta
        rate = power * sigma
        root = np.sqrt(level**2 + 4 * rate * sigma)
        peak = np.where(level > 0, 2 * sigma / (level + root), (root - level) / (2 * rate))
        range_end = -level / rate
        trough = -(level + root) / (2 * rate)

        centre = np.clip(peak, low, high)
        # Where a bound cuts off the peak, the integrand falls from it the more steeply.
        steepness = np.abs(sigma / (level + rate * centre) - centre)
        window = np.hypot(steepness, _WINDOW) - steepness
        first = np.maximum(centre - window, low)
        last = np.minimum(centre + window, high)
        if power > 0:
            first = np.maximum(first, range_end)
        elif power < 0:
            last = np.minimum(last, trough)

        # The nodes crowd towards `first`, where x may start from 0 as a fractional power of z.
        height = log_integrand(centre)
        width = last - first
        area = np.zeros(())
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            area = area + 2 * node * weight * np.exp(
                log_integrand(first + width * node**2) - height
            )
        log_probability = log_normal_between(np.asarray(low), np.asarray(high))
        mean = area * width * np.exp(height - LOG_ROOT_2PI - log_probability)
        if power >= 0:
            return np.where(width <= 0, 0.0, mean)
        is_finite = (
            (range_end > _LEAST_DISTANCE)
            & (trough > centre)
            & (log_integrand(trough) - height < _LOG_NEGLIGIBLE)
        )
        return np.where(is_finite | np.isnan(eta + sigma + low), mean, np.inf)
