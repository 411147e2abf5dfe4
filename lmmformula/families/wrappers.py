"""Censoring, intervals and truncation, each of which wraps any family."""

import numbers
from copy import copy
from typing import Any, ClassVar, cast

import numpy as np

from lmmformula._arrays import Array
from lmmformula._typing import Column
from lmmformula.design.censoring import EVENT, TRUNCATION
from lmmformula.families.base import Family, Shortcuts
from lmmformula.families.lookup import FamilyLike, as_family
from lmmformula.families.ordered import Ordered
from lmmformula.families.ranges import Range


def _bound(value: Any, argument: str) -> Any:
    """A number as a float, and a name or values as they are."""
    if value is None or isinstance(value, str) or np.ndim(value) > 0:
        return value
    value = value.item() if isinstance(value, np.ndarray) else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or np.isnan(float(value)):
        raise ValueError(
            f"{argument} must be a number, a column's name or a value for each row, not {value!r}. "
            "Leave it out if there is no such bound."
        )
    return float(value)


def _bounds(owner: str, lower: Any, upper: Any) -> tuple[Any, Any]:
    lower, upper = _bound(lower, "lower"), _bound(upper, "upper")
    if isinstance(lower, float) and isinstance(upper, float) and lower >= upper:
        raise ValueError(f"{owner}: lower={lower:g} must be below upper={upper:g}.")
    return lower, upper


class Wrapper(Family):
    """Another family, and how its values reach the data. The methods are the wrapped family's."""

    word: ClassVar[str]  # as the summary calls it
    arguments: ClassVar[tuple[str, ...]] = ()

    def __init__(self, family: FamilyLike) -> None:
        self.family = inner = as_family(family)
        if isinstance(inner, Ordered):
            raise ValueError(
                f"{type(self).__name__} cannot wrap family={inner.name!r}, whose levels are ranges "
                "already. Merge the levels that cannot be told apart instead."
            )
        may_wrap = isinstance(inner, Truncated) and not isinstance(self, Truncated)
        if isinstance(inner, Wrapper) and not may_wrap:
            raise ValueError(
                f"{type(self).__name__} cannot wrap {type(inner).__name__}. Give both bounds to "
                "one of them; for a truncated sample that is also censored, write "
                "Censored(Truncated(family, ...), ...)."
            )
        self.name, self.shape_names = inner.name, inner.shape_names
        self.discrete, self.location = inner.discrete, inner.location

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that were given beside the family."""
        given = {argument: getattr(self, argument) for argument in self.arguments}
        return {argument: value for argument, value in given.items() if value is not None}

    @property
    def inputs(self) -> dict[str, Any]:
        """The same, under the names by which the data are read."""
        return self.options

    @property
    def power(self) -> float | str:
        """The power of the `BoxCox` family within. No other family has one."""
        return cast(Any, self.family).power

    def __repr__(self) -> str:
        shown = (
            f", {argument}={repr(value) if np.ndim(value) == 0 else '<values>'}"
            for argument, value in self.options.items()
        )
        return f"{type(self).__name__}({self.family!r}{''.join(shown)})"

    def logpdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self.family.logpdf(y, eta, *shape)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self.family.cdf(y, eta, *shape)

    def logcdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self.family.logcdf(y, eta, *shape)

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self.family.logsf(y, eta, *shape)

    def mean(self, eta: Array, *shape: Array) -> Array:
        return self.family.mean(eta, *shape)

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        return self.family.ppf(q, eta, *shape)

    def in_support(self, y: Array) -> Array:
        return self.family.in_support(y)

    def start(self, y: Array) -> Array:
        return self.family.start(y)

    def start_shape(self, residual: Array) -> tuple[float, ...]:
        return self.family.start_shape(residual)

    def _unit(self, eta: Array, *shape: Array) -> Array | float:
        return self._shortcuts().unit(eta, *shape)

    def _shortcuts(self) -> Shortcuts:
        inner = self.family._shortcuts()
        return inner._replace(description=f"{self.word} {inner.description}")


class Censored(Wrapper):
    """A family whose values at or past a bound are known only to be there or beyond.

    The coefficients, the methods and by default the predictions are of the underlying variable.

    Parameters
    ----------
    family : str or Family
        The distribution of the underlying variable. It may be `Truncated`.
    lower, upper : float, str or array_like, optional
        A number, a column's name, or a value for each row. ``lower=0`` gives the Tobit, and
        ``upper`` top-coding. An infinite bound censors nothing; a missing one drops its row.
    event : str or array_like, optional
        In place of bounds: 1 or True where the response is exact, and 0 or False where the
        underlying value is at least the response.

    Examples
    --------
    >>> from lmmformula import GlobalMixture, datasets, families
    >>> results = GlobalMixture.from_formula(
    ...     "I(price / 1000) ~ I(sqft / 1000)", datasets.load_sacramento(), n_components=1,
    ...     family=families.Censored("gaussian", upper=300),
    ... ).fit()
    >>> large = {"sqft": [4000]}
    >>> bool(results.predict(large)[0] > 300 > results.predict(large, observed=True)[0])
    True
    """

    word = "censored"
    arguments = ("lower", "upper", EVENT)

    def __init__(
        self,
        family: FamilyLike,
        lower: float | Column | None = None,
        upper: float | Column | None = None,
        *,
        event: Column | None = None,
    ) -> None:
        super().__init__(family)
        self.lower, self.upper = _bounds("Censored", lower, upper)
        self.event = event
        if (event is None) == (lower is None and upper is None):
            raise ValueError(
                "Censored needs either bounds (lower=, upper=) or event=, and not both. For other "
                "patterns of censoring, use Interval."
            )
        if np.isscalar(event) and not isinstance(event, str):
            raise ValueError(
                f"event must be a column's name or a value for each row, not {event!r}."
            )


class Interval(Wrapper):
    """A family whose values are known to lie between two columns: ``"low + high ~ x"``.

    A missing bound is open, and equal bounds are an exact value. For counts both ends belong to
    the interval. The coefficients, methods and predictions are of the underlying variable.

    Parameters
    ----------
    family : str or Family
        The distribution of the underlying variable. It may be `Truncated`.

    Examples
    --------
    >>> from lmmformula import GlobalMixture, datasets, families
    >>> sales = datasets.load_sacramento().eval("low = price // 50_000 * 50_000")
    >>> results = GlobalMixture.from_formula(
    ...     "low + I(low + 50_000) ~ np.log(sqft)", sales, n_components=1,
    ...     family=families.Interval("lognormal"),
    ... ).fit()
    >>> round(float(results.params["comp1.np.log(sqft)"]), 1)
    1.0
    """

    word = "interval"

    def __init__(self, family: FamilyLike) -> None:
        super().__init__(family)
        if self._shortcuts().takes_trials:
            raise ValueError(
                "Interval cannot wrap family='binomial', whose two columns are successes and "
                "failures. Use Censored, with a column for each bound."
            )


class Truncated(Wrapper):
    """A family of which only the values strictly between two bounds were sampled.

    The coefficients are those of the whole distribution. The methods and the predictions are of
    the part that is sampled.

    Parameters
    ----------
    family : str or Family
        The distribution before truncation.
    lower, upper : float, str or array_like, optional
        A number, a column's name, or a value for each row. ``lower=0`` gives a zero-truncated
        count. An infinite bound leaves nothing out; a missing one drops its row.

    Examples
    --------
    >>> from lmmformula.families import Truncated
    >>> round(float(Truncated("poisson", lower=0).mean(0.0)), 4)
    1.582
    """

    word = "truncated"
    arguments = ("lower", "upper")

    def __init__(
        self,
        family: FamilyLike,
        lower: float | Column | None = None,
        upper: float | Column | None = None,
    ) -> None:
        super().__init__(family)
        self.lower, self.upper = _bounds("Truncated", lower, upper)
        if not self.options:
            raise ValueError("Truncated needs a bound: give lower=, upper= or both.")

    @property
    def inputs(self) -> dict[str, Any]:
        """The arguments that were given, under the names by which the data are read."""
        names = dict(zip(self.arguments, TRUNCATION, strict=True))
        return {names[argument]: value for argument, value in self.options.items()}

    @property
    def _numbers(self) -> tuple[float, float]:
        """The bounds that all rows share."""
        lower = self.lower if isinstance(self.lower, float) else -np.inf
        return lower, self.upper if isinstance(self.upper, float) else np.inf

    def _sampled(self, *parameters: Array) -> Range:
        if not all(isinstance(bound, float) for bound in self.options.values()):
            raise ValueError(
                f"{self!r} has a bound for each row, so it has no distribution apart from data. "
                "Use the predictions of its results."
            )
        lower, upper = map(np.array, self._numbers)
        return Range.inside(self.family, self._shortcuts(), lower, upper, parameters)

    def in_support(self, y: Array) -> Array:
        return self.family.in_support(y) & (y > self._numbers[0]) & (y < self._numbers[1])

    def logpdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        value = self.family.logpdf(y, eta, *shape) - self._sampled(eta, *shape).log_probability
        return np.where(self.in_support(y), value, -np.inf)

    def cdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return np.exp(self.logcdf(y, eta, *shape))

    def logcdf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._sampled(eta, *shape).log_share(-np.inf, y)

    def logsf(self, y: Array, eta: Array, *shape: Array) -> Array:
        return self._sampled(eta, *shape).log_share(y, np.inf)

    def mean(self, eta: Array, *shape: Array) -> Array:
        return self._sampled(eta, *shape).mean()

    def ppf(self, q: Array, eta: Array, *shape: Array) -> Array:
        return self._sampled(eta, *shape).quantile(q)


def layers(family: Family) -> tuple[list[Wrapper], Family]:
    """The wrappers from the outside in, and the family within them all."""
    wrappers = []
    while isinstance(family, Wrapper):
        wrappers.append(family)
        family = family.family
    return wrappers, family


def with_base(family: Family, base: Family) -> Family:
    """`base` within copies of the wrappers of `family`, in place of another of its class."""
    for wrapper in reversed(layers(family)[0]):
        outer = copy(wrapper)
        outer.family = base
        base = outer
    return base
