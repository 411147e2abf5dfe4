"""The interface between a component distribution and the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula.families.quantiles import quantile
from lmmformula.families.standard import LocationScale
from lmmformula.families.tails import log_tail


class Shortcuts(NamedTuple):
    """What a family tells `Distribution`, the package's view of it, beyond its public methods."""

    description: str
    support: str  # in words
    takes_trials: bool
    working: Callable[..., Array]  # the response on the scale of the linear predictor
    normal_response: Callable[[Array], Array | None]
    log_constant: Callable[..., Array]
    log_kernel: Callable[..., Array]
    spread_power: int
    unit: Callable[..., Array | float]
    location_scale: LocationScale | None
    mean_between: Callable[..., Array | None]


class Family(ABC):
    """A component distribution, given a linear predictor and its own shape parameters.

    A subclass must write `logpdf`, `cdf` and `mean`, and `start` unless the link is the
    identity. The other methods have numerical defaults that may be replaced for speed.

    Every method takes arrays that broadcast against each other: ``y``, the linear predictor
    ``eta``, and one array for each of `shape_names`. Shape parameters are positive, and are
    estimated on the log scale.

    Attributes
    ----------
    name : str
        Shown in the summary.
    shape_names : tuple of str
        ``("sigma",)`` gives the parameters ``sigma1``, ``sigma2``, ...
    discrete : bool
        Whether the response takes the values 0, 1, 2, ...
    location : bool
        Whether the density depends on ``y`` and ``eta`` only through ``y - eta``.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from lmmformula.families import Family
    >>> class Logistic(Family):
    ...     name, shape_names, location = "logistic", ("scale",), True
    ...     def logpdf(self, y, eta, scale):
    ...         return stats.logistic.logpdf(y, eta, scale)
    ...     def cdf(self, y, eta, scale):
    ...         return stats.logistic.cdf(y, eta, scale)
    ...     def mean(self, eta, scale):
    ...         return eta
    >>> Logistic().ppf(np.array([0.75]), np.zeros(1), np.ones(1)).round(4)
    array([1.0986])
    """

    name: str = "custom"
    shape_names: tuple[str, ...] = ()
    discrete: bool = False
    location: bool = False

    @abstractmethod
    def logpdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        """The log density, or log probability, at a `y` that is `in_support`.

        Parameters
        ----------
        y : numpy.ndarray
            Values of the response.
        eta, *shape : numpy.ndarray
            The linear predictor, and each shape parameter.

        Returns
        -------
        numpy.ndarray
        """

    @abstractmethod
    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        """P(Y <= y), for any real `y`.

        Parameters
        ----------
        y : numpy.ndarray
            Values of the response.
        eta, *shape : numpy.ndarray
            The linear predictor, and each shape parameter.

        Returns
        -------
        numpy.ndarray
        """

    @abstractmethod
    def mean(self, eta: Array, *shape: Array) -> Array:
        """The expected response.

        Parameters
        ----------
        eta, *shape : numpy.ndarray
            The linear predictor, and each shape parameter.

        Returns
        -------
        numpy.ndarray
        """

    def logcdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        """log P(Y <= y). Far into the tail the default adds up the density instead of `cdf`.

        Parameters
        ----------
        y : numpy.ndarray
            Values of the response.
        eta, *shape : numpy.ndarray
            The linear predictor, and each shape parameter.

        Returns
        -------
        numpy.ndarray
        """
        return log_tail(self, y, (eta, *shape), self.cdf(y, eta, *shape), self._least_tail, -1)

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        """log P(Y > y). Far into the tail the default adds up the density instead of `cdf`.

        Parameters
        ----------
        y : numpy.ndarray
            Values of the response.
        eta, *shape : numpy.ndarray
            The linear predictor, and each shape parameter.

        Returns
        -------
        numpy.ndarray
        """
        direct = self._survival(y, eta, *shape)
        return log_tail(self, y, (eta, *shape), direct, self._least_tail, 1)

    def in_support(self, y: Array) -> Array:
        """Which values the response can take.

        Parameters
        ----------
        y : numpy.ndarray
            Values of the response.

        Returns
        -------
        numpy.ndarray
        """
        return (y >= 0) & (y == np.floor(y)) if self.discrete else np.isfinite(y)

    def start(self, y: Array) -> Array:
        """A rough linear predictor for each response: its link, kept finite.

        Parameters
        ----------
        y : numpy.ndarray
            Values of the response.

        Returns
        -------
        numpy.ndarray
        """
        return y

    def start_shape(self, residual: Array) -> tuple[float, ...]:
        """Starting shape parameters.

        Parameters
        ----------
        residual : numpy.ndarray
            On the scale of the linear predictor.

        Returns
        -------
        tuple of float
        """
        return (float(residual.std()) if self.location else 1.0,) * len(self.shape_names)

    def score(self, y: Array, eta: Array, *shape: Array) -> tuple[Array, ...]:
        """The derivatives of `logpdf` in `eta` and in the log of each shape parameter.

        Parameters
        ----------
        y : numpy.ndarray
            Values of the response.
        eta, *shape : numpy.ndarray
            The linear predictor, and each shape parameter.

        Returns
        -------
        tuple of numpy.ndarray
        """
        step = 1e-5 * self._unit(eta, *shape)
        rise = self.logpdf(y, eta + step, *shape) - self.logpdf(y, eta - step, *shape)
        slopes = [rise / (2 * step)]
        for at in range(len(self.shape_names)):
            up, down = (self.logpdf(y, eta, *_scaled(shape, at, s)) for s in (1e-5, -1e-5))
            slopes.append((up - down) / 2e-5)
        return tuple(slopes)

    def weight(self, y: Array, eta: Array, *shape: Array) -> Array:
        """A positive curvature of `logpdf` in `eta`, such as the Fisher information.

        Parameters
        ----------
        y : numpy.ndarray
            Values of the response.
        eta, *shape : numpy.ndarray
            The linear predictor, and each shape parameter.

        Returns
        -------
        numpy.ndarray
        """
        step = 0.3 * self._unit(eta, *shape)
        sides = self.logpdf(y, eta + step, *shape) + self.logpdf(y, eta - step, *shape)
        return np.abs(sides - 2 * self.logpdf(y, eta, *shape)) / step**2

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        """The smallest y at which `cdf` reaches `q`; at 0 and 1, the ends of the support.

        Parameters
        ----------
        q : numpy.ndarray
            Probabilities.
        eta, *shape : numpy.ndarray
            The linear predictor, and each shape parameter.

        Returns
        -------
        numpy.ndarray
        """
        return quantile(self, q, (eta, *shape))

    def rvs(self, rng: np.random.Generator, eta: Array, *shape: Array) -> Array:
        """One draw for each element of `eta`.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of the draws.
        eta, *shape : numpy.ndarray
            The linear predictor, and each shape parameter.

        Returns
        -------
        numpy.ndarray
        """
        return self.ppf(rng.random(eta.shape), eta, *shape)

    # The built-in families replace what follows. `_shortcuts` hands it over.

    _support = "the values that its in_support method accepts"
    _takes_trials = False  # if so, the trials follow the shape parameters in every call
    _spread_power = 0  # the first shape parameter to this power is a variance; 0 if it is not
    _least_tail = 1e-4  # down to here, `cdf` and `_survival` keep twelve digits

    def _unit(self, eta: Array, *shape: Array) -> Array | float:
        """A change of eta that alters the distribution markedly."""
        return shape[0] if self.location and shape else 1.0

    def _survival(self, y: Array, eta: Array, *shape: Array) -> Array:
        return 1 - self.cdf(y, eta, *shape)

    def _location_scale(self) -> LocationScale | None:
        return None

    def _mean_between(self, low: Array, high: Array, eta: Array, *shape: Array) -> Array | None:
        """E[Y | low < Y <= high], if there is a formula for it; NaN for a range that it misses."""
        return None

    def _log_kernel(self, y: Array, eta: Array, *shape: Array) -> Array:
        """`logpdf`, less `_log_constant`."""
        return self.logpdf(y, eta, *shape)

    def _log_constant(self, y: Array, *trials: Array) -> Array:
        """The terms of `logpdf` that hold no parameter."""
        return np.zeros(np.shape(y))

    def _normal_response(self, y: Array) -> Array | None:
        """The transform of y that follows a normal linear regression, if there is one."""
        return None

    def _start(self, y: Array, *trials: Array) -> Array:
        return self.start(y)

    def _describe(self) -> str:
        return self.name

    def _shortcuts(self) -> Shortcuts:
        return Shortcuts(
            description=self._describe(),
            support=self._support,
            takes_trials=self._takes_trials,
            working=self._start,
            normal_response=self._normal_response,
            log_constant=self._log_constant,
            log_kernel=self._log_kernel,
            spread_power=self._spread_power or 2 * (self.location and bool(self.shape_names)),
            unit=self._unit,
            location_scale=self._location_scale(),
            mean_between=self._mean_between,
        )


def _scaled(shape: tuple[Array, ...], at: int, log_factor: float) -> list[Array]:
    return [value * np.exp(log_factor) if i == at else value for i, value in enumerate(shape)]
