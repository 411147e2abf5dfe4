"""A family as the rest of the package uses it: on a Response, with its shortcuts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design.reading import Reading
from lmmformula.design.response import Response, Support, stand_in
from lmmformula.families.base import Family, Shortcuts
from lmmformula.families.boxcox import BoxCox
from lmmformula.families.links import BuiltIn, is_built_in
from lmmformula.families.ordered import Ordered
from lmmformula.families.quantiles import quantile, support
from lmmformula.families.ranges import Range
from lmmformula.families.wrappers import Interval, layers

Shape = tuple[Array, ...]  # the value of each shape parameter; they broadcast against eta

_TRIES = 12  # draws that may miss a range
_LEAST_CURVATURE = 0.1  # the share of a row's curvature that truncation is taken to leave


def _on_rows(values: Array, rows: Array) -> Array:
    return values if np.shape(values)[-1:] in ((), (1,)) else np.take(values, rows, axis=-1)


@dataclass(frozen=True)
class Distribution:
    """The one place that knows what a family needs from a response besides its value.

    A row's likelihood is the density of its value, or the probability of its range if it is
    censored, over the probability of being sampled if it is truncated. The wrappers say only how
    the response is read: all else follows from the bounds that it then carries.
    """

    family: Family

    @cached_property
    def base(self) -> Family:
        """The family without its censoring or truncation."""
        return layers(self.family)[1]

    @property
    def _shortcuts(self) -> Shortcuts:
        return self.family._shortcuts()

    @property
    def takes_trials(self) -> bool:
        return self._shortcuts.takes_trials

    @property
    def reading(self) -> Reading:
        wrappers = layers(self.family)[0]
        is_located = self.base.location or self._shortcuts.location_scale is not None
        return Reading(
            binomial=self.takes_trials,
            interval=isinstance(self.family, Interval),
            ordered=isinstance(self.family, Ordered),
            has_scale=is_located and bool(self.base.shape_names),
            bounds={name: bound for each in wrappers for name, bound in each.inputs.items()},
        )

    @property
    def description(self) -> str:
        """Such as ``poisson (log)``."""
        return self._shortcuts.description

    @property
    def takes_exposure(self) -> bool:
        """Whether adding a log to the linear predictor multiplies the mean, or the hazard."""
        link = getattr(self.base, "link", "log")
        return link in ("log", "cloglog") or self.base.name == "lognormal"

    def _trials(self, response: Response) -> tuple[Array, ...]:
        return (response.trials,) if self.takes_trials else ()

    def _parameters(self, response: Response, eta: Array, shape: Shape) -> tuple[Array, ...]:
        return eta, *shape, *self._trials(response)

    def _is_possible(self, response: Response) -> Array:
        """Whether each value is in the support, or each range reaches into it."""
        possible = self.base.in_support(response.y)
        if not response.parts:
            return possible
        (low, high), (least, most) = response.ends, support(self.base)
        if self.base.discrete:
            whole = (low == np.floor(low)) & (high == np.floor(high))
            reaches = whole & (high >= least) & (low <= most)
        else:
            reaches = (high > least) & (low < most)
        return np.where(response.is_censored, reaches, possible)

    def can_make(self, response: Response) -> Array:
        """Whether each row is possible, given its trials and its truncation too."""
        possible = self._is_possible(response)
        low, high = response.ends
        if self.takes_trials:
            possible = possible & (low <= response.trials)
        if (truncation := self._truncation(response)) is None:
            return possible
        return possible & (high > truncation[0]) & (low < truncation[1])

    def barred(self, response: Response) -> Array:
        """The rows of a fit that only other components can have made."""
        return np.zeros(len(response), bool)

    def alone(self) -> "Distribution":
        """Without regard to any other component."""
        return self

    def is_like(self, other: "Distribution") -> bool:
        """Whether the two are known to have the same family and link."""
        one, two = self.base, other.base
        return one is two or (
            is_built_in(one) and type(one) is type(two) and vars(one) == vars(two)
        )

    def check(self, response: Response, name: str, excused: Array) -> None:
        """Refuse a response that this family cannot have made, but for the `excused` rows."""
        y = response.y
        takes = self._shortcuts.support
        for argument in ("lower", "upper") if self.base.discrete else ():
            bound = response.bounds.get(argument, y[:0])
            if (broken := bound != np.floor(bound)).any():
                raise ValueError(
                    f"A count is censored at whole numbers, but {argument} is "
                    f"{some(np.unique(bound[broken]))}. Round it."
                )
        outside = y[~(self._is_possible(response) | excused)]
        if len(outside):
            hint = "" if outside.any() else " If the zeros are a group of their own, use inflate=0."
            if isinstance(self.base, BoxCox):
                hint += (
                    " To keep them in the regression, pass family=families.BoxCox(shift=...) with "
                    f"a shift above {0.0 - outside.min():g}."
                )
            raise ValueError(
                f"The response {name!r} is outside the support of family={self.family.name!r} in "
                f"{len(outside)} of {len(y)} rows ({some(np.unique(outside))}). That family "
                f"takes {takes}. Correct or drop those rows, or choose another family.{hint}"
            )
        if self.takes_trials and ((response.ends[0] > response.trials) & ~excused).any():
            raise ValueError(
                f"The response {name!r} goes up to {y.max():g}, but family='binomial' takes "
                f"{takes}."
            )

    def working(self, response: Response) -> Array:
        """The response on the scale of the linear predictor; for a range, a point of it."""
        y = response.y
        form = self._shortcuts.location_scale
        if response.parts and form:
            return stand_in(*map(form.of_y, response.ends))
        if response.parts:
            y = stand_in(*np.clip(response.ends, *support(self.base)))
            y = np.floor(y) if self.base.discrete else y
            y = np.minimum(y, response.trials) if self.takes_trials else y
            inside = self.base.in_support(y)
            y = np.where(inside, y, y[inside][0] if inside.any() else y)
        return self._shortcuts.working(y, *self._trials(response))

    def normal_response(self, response: Response) -> Array | None:
        """The transform of the response that follows a normal linear regression, if any."""
        is_plain = not response.parts and response.truncated_lower is None
        return self._shortcuts.normal_response(response.y) if is_plain else None

    @property
    def to_linear(self) -> Callable[[Array], Array] | None:
        """The transform under which the response is eta plus a scaled error, if there is one."""
        form = self._shortcuts.location_scale
        return form.of_y if form else None

    @property
    def spread_power(self) -> int:
        """The first shape parameter to this power is a variance; 0 if it is not."""
        return self._shortcuts.spread_power

    def with_possible_values(self, response: Response) -> Response:
        """With a value of the support in any `barred` rows."""
        return response

    # The likelihood.

    @staticmethod
    def _truncation(response: Response) -> tuple[Array, Array] | None:
        lower, upper = response.truncated_lower, response.truncated_upper
        return None if lower is None or upper is None else (lower, upper)

    def _sampled(self, response: Response, eta: Array, shape: Shape) -> Range:
        """The values that could have entered the sample."""
        bounds = self._truncation(response) or (np.array(-np.inf), np.array(np.inf))
        parameters = self._parameters(response, eta, shape)
        return Range.inside(self.base, self._shortcuts, *bounds, parameters)

    def _by_row(
        self,
        of_value: Callable[..., Sequence[Array]],
        of_range: Callable[[Range], Sequence[Array]],
        response: Response,
        eta: Array,
        shape: Shape,
    ) -> Sequence[Array]:
        """`of_value` for the exact rows, and `of_range` for the censored."""
        if not response.parts:
            return of_value(response.y, *self._parameters(response, eta, shape))
        whole = np.broadcast_shapes(response.y.shape, eta.shape, *map(np.shape, shape))
        out: list[Array] = []
        for rows, part, is_exact in response.parts:
            own = _on_rows(eta, rows), tuple(_on_rows(values, rows) for values in shape)
            if is_exact:
                found = of_value(part.y, *self._parameters(part, *own))
            else:
                found = of_range(self._sampled(part, *own).holding(*part.ends))
            out = out or [np.empty(whole) for _ in found]
            for target, values in zip(out, found, strict=True):
                target[..., rows] = values
        return out

    def _log_likelihood(
        self, of_value: Callable[..., Array], response: Response, eta: Array, shape: Shape
    ) -> Array:
        (value,) = self._by_row(
            lambda *where: [of_value(*where)], lambda r: [r.log_probability], response, eta, shape
        )
        if response.truncated_lower is None:
            return value
        return value - self._sampled(response, eta, shape).log_probability

    def log_constant(self, response: Response) -> Array:
        """The terms of the log likelihood that hold no parameter."""
        if not response.parts:
            return self._shortcuts.log_constant(response.y, *self._trials(response))
        constant = np.zeros(len(response))
        exact = ~response.is_censored
        constant[exact] = self.log_constant(response[exact])
        return constant

    def log_kernel(self, response: Response, eta: Array, shape: Shape) -> Array:
        """The log likelihood of each row, less `log_constant`."""
        return self._log_likelihood(self._shortcuts.log_kernel, response, eta, shape)

    def _log_density(self, y: Array, *parameters: Array) -> Array:
        possible = self.base.in_support(y) & np.isfinite(y)
        with np.errstate(all="ignore"):
            value = self.base.logpdf(np.where(possible, y, 1.0), *parameters)
        return np.where(possible, value, np.where(np.isnan(y + parameters[0]), np.nan, -np.inf))

    def logpdf(self, response: Response, eta: Array, shape: Shape) -> Array:
        """The log likelihood of each row, which is -inf for one that cannot occur."""
        value = self._log_likelihood(self._log_density, response, eta, shape)
        if (truncation := self._truncation(response)) is None:
            return value
        low, high = response.ends
        return np.where((high <= truncation[0]) | (low >= truncation[1]), -np.inf, value)

    def score(self, response: Response, eta: Array, shape: Shape) -> tuple[Array, ...]:
        """The derivatives of the log likelihood in eta, and in the log of each shape parameter."""
        slopes = self._by_row(self.base.score, Range.slopes, response, eta, shape)
        if response.truncated_lower is None:
            return tuple(slopes)
        return tuple(map(np.subtract, slopes, self._sampled(response, eta, shape).slopes()))

    def curvature(self, response: Response, eta: Array, shape: Shape) -> Array:
        """A positive curvature of the log likelihood in eta."""
        (value,) = self._by_row(
            lambda *where: [self.base.weight(*where)],
            lambda known: [known.curvature(positive=True)],
            response,
            eta,
            shape,
        )
        if response.truncated_lower is None:
            return value
        lost = self._sampled(response, eta, shape).curvature()
        return np.fmax(value - lost, _LEAST_CURVATURE * value)

    # The distribution of the variable before any censoring.

    def cdf(self, response: Response, eta: Array, shape: Shape) -> Array:
        if response.truncated_lower is None:
            return self.base.cdf(response.y, *self._parameters(response, eta, shape))
        return np.exp(self._sampled(response, eta, shape).log_share(-np.inf, response.y))

    def survival(self, response: Response, eta: Array, shape: Shape) -> Array:
        if isinstance(self.base, Ordered):  # its levels need not be whole numbers
            return np.exp(self.base.logsf(response.y, eta, *shape))
        return np.exp(self._sampled(response, eta, shape).log_share(response.y, np.inf))

    # These read no value from `response`, only what goes with it.

    def untruncated_mean(self, response: Response, eta: Array, shape: Shape) -> Array:
        return self.base.mean(*self._parameters(response, eta, shape))

    def mean(self, response: Response, eta: Array, shape: Shape) -> Array:
        if response.truncated_lower is None:
            return self.untruncated_mean(response, eta, shape)
        return self._sampled(response, eta, shape).mean()

    def log_masses(self, response: Response, eta: Array, shape: Shape) -> Array:
        """The log probabilities of being censored at `lower`, and at `upper`."""
        assert response.lower is not None and response.upper is not None
        sampled = self._sampled(response, eta, shape)
        below = sampled.log_share(-np.inf, response.lower)
        return np.array([below, sampled.log_share(response.upper - self.base.discrete, np.inf)])

    def observed_mean(self, response: Response, eta: Array, shape: Shape) -> Array:
        """The mean of the variable as `lower` and `upper` censor it."""
        assert response.lower is not None and response.upper is not None
        sampled = self._sampled(response, eta, shape)
        low, high = (
            np.clip(end, sampled.low, sampled.high)
            for end in (response.lower, response.upper - self.base.discrete)
        )
        values = response.lower, response.upper, replace(sampled, low=low, high=high).mean()
        shares = np.exp([*self.log_masses(response, eta, shape), sampled.log_share(low, high)])
        terms = [np.where(p == 0, 0.0, p * value) for p, value in zip(shares, values, strict=True)]
        return np.sum(terms, axis=0)

    def quantile(self, q: float | Array, response: Response, eta: Array, shape: Shape) -> Array:
        level = np.array(q)
        parameters = self._parameters(response, eta, shape)
        if response.truncated_lower is not None:
            return self._sampled(response, eta, shape).quantile(level)
        found = self.base.ppf(level, *parameters)
        if isinstance(self.base, BuiltIn):
            return found
        return quantile(self.base, level, parameters, guess=found)

    def draw(self, rng: np.random.Generator, response: Response, eta: Array, shape: Shape) -> Array:
        if response.truncated_lower is not None:
            return self._sampled(response, eta, shape).quantile(rng.random(eta.shape))
        return self.base.rvs(rng, *self._parameters(response, eta, shape))

    def draw_within(
        self, rng: np.random.Generator, response: Response, eta: Array, shape: Shape
    ) -> Array:
        """As `draw`, and inside a censored row's range. A few tries save most of the quantiles."""
        y, left = self.base.rvs(rng, *self._parameters(response, eta, shape)), np.arange(len(eta))
        for tries_left in range(_TRIES, -1, -1) if response.bounds else ():
            part, own = response[left], tuple(values[left] for values in shape)
            ends = np.where(part.is_censored, part.ends, [[-np.inf], [np.inf]])
            known = self._sampled(part, eta[left], own).holding(*ends)
            if not tries_left:
                y[left] = known.quantile(rng.random(len(left)))
                break
            is_out = (y[left] <= known.low) | (y[left] > known.high)
            if not len(left := left[is_out]):
                break
            y[left] = self.base.rvs(rng, *(values[is_out] for values in known.parameters))
        return y


def joint_support(families: Sequence[Family]) -> Support:
    """Of regressions in these families. Only a wrapped family has ranges that need it."""
    wrappers, last = layers(families[-1])
    if not wrappers:
        return Support()
    least, most = zip(*(support(layers(family)[1]) for family in families), strict=True)
    return Support(least=min(least), most=max(most), up_to_trials=Distribution(last).takes_trials)


class Batch(NamedTuple):
    """Components of one kind. The arrays are components x rows, or broadcast to that."""

    distribution: Distribution
    eta: Array
    shape: Shape

    def take(self, components: Array | slice, rows: Array) -> "Batch":
        eta, *shape = (
            np.broadcast_to(part, self.eta.shape)[components, rows]
            for part in (self.eta, *self.shape)
        )
        return Batch(distribution=self.distribution, eta=eta, shape=tuple(shape))
