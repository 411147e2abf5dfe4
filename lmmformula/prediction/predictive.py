"""The predictive distribution of each of a set of rows: a mixture."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import draw_category
from lmmformula._roots import OfProblems, first_root
from lmmformula.design.response import Response
from lmmformula.families import scales
from lmmformula.families.distribution import Batch, Distribution
from lmmformula.families.mass import PointMass
from lmmformula.families.ordered import Ordered
from lmmformula.likelihood.mixing.base import log_mixture_density


@dataclass(frozen=True, kw_only=True)
class Predictive:
    """The distribution of each row's underlying variable, or observed one if `response.observed`.

    Values of y are rows, or values x rows, or broadcast to that; and so are the results.
    """

    pi: Array  # components x rows
    batches: tuple[Batch, ...]
    response: Response  # for what goes with each row's value, such as its trials
    # With random effects, a component takes so many adjacent places, one for each of their values.
    n_nodes: int = 1

    @property
    def discrete(self) -> bool:
        """Return whether every component is discrete."""
        return all(batch.distribution.family.discrete for batch in self.batches)

    @property
    def _mass(self) -> float | None:
        """Return the value at which the mixture has a point mass, or None if it has none."""
        first = self.batches[0].distribution
        return first.value if isinstance(first, PointMass) else None

    def take(self, rows: Array) -> "Predictive":
        """Return the distributions of the rows at these positions."""
        return replace(
            self,
            pi=self.pi[:, rows],
            batches=tuple(batch.take(slice(None), rows) for batch in self.batches),
            response=self.response[rows],
        )

    def shifted(self, shift: Array) -> "Predictive":
        """Return the mixture with `shift`, components x rows, added to the linear predictors."""
        parts = np.split(
            shift, np.cumsum([len(batch.eta) for batch in self.batches[:-1]], dtype=int)
        )
        pairs = zip(self.batches, parts, strict=True)
        return replace(self, batches=tuple(one._replace(eta=one.eta + by) for one, by in pairs))

    def labelled(self, labels: Array) -> Iterator[tuple[Array | slice, Response, Batch]]:
        """Group the rows by the kind of the component that `labels` assigns each to.

        For each kind, yield those rows' positions, their responses, and each one's own component.
        """
        if len(self.batches) == 1:
            yield slice(None), self.response, self.batches[0].take(labels, np.arange(len(labels)))
            return
        labels = labels.astype(int)
        for batch in self.batches:
            rows = np.flatnonzero((labels >= 0) & (labels < len(batch.eta)))
            if len(rows):
                yield rows, self.response[rows], batch.take(labels[rows], rows)
            labels = labels - len(batch.eta)

    def alone(self, component: int) -> "Predictive":
        """Return the distribution of each row given that it comes from this component, numbered
        from 0.
        """
        first = component * self.n_nodes
        pi = self.pi[first : first + self.n_nodes] + 1e-300
        for batch in self.batches:
            if first < len(batch.eta):
                break
            first -= len(batch.eta)
        own = batch.take(slice(first, first + self.n_nodes), np.arange(pi.shape[1]))
        own = own._replace(distribution=own.distribution.alone())
        return replace(self, pi=pi / pi.sum(axis=0), batches=(own,))

    def _by_component(self, values: Array) -> Array:
        """Sum (components x nodes) x rows over the nodes of the random effects, to give components
        x rows.
        """
        return values.reshape(-1, self.n_nodes, values.shape[-1]).sum(axis=1)

    def shares(self) -> Array:
        """Return each row's mixing weight on each component: components x rows."""
        return self._by_component(self.pi)

    def responsibilities(self) -> Array:
        """Return the probability that each row came from each component, given its response:
        components x rows.
        """
        logh = self.log_densities()
        joint = np.log(self.pi) + logh
        return self._by_component(np.exp(joint - log_mixture_density(self.pi, logh)))

    def _each(
        self, method: Callable[[Distribution], Callable[..., Array]], y: Array | None = None
    ) -> Array:
        """Evaluate one method of every component's distribution at each row: (values x) components
        x rows.

        `method` picks it from a distribution. It is evaluated at `y`, or else at the rows' own
        responses.
        """
        response = self.response if y is None else self.response.at(y[..., None, :])
        parts = [
            np.broadcast_arrays(method(distribution)(response, eta, shape), eta)[0]
            for distribution, eta, shape in self.batches
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-2)

    def _mix(self, values: Array) -> Array:
        """Return the average of `values` over the components, which are its last axis but one, with
        the weights pi.
        """
        return np.where(self.pi == 0, 0.0, self.pi * values).sum(axis=-2)

    def mean(self) -> Array:
        """Return the mean of each row's mixture."""
        method = attrgetter("observed_mean" if self.response.observed else "mean")
        mean = self._mix(self._each(method))
        if not self.response.bounds:
            return mean
        inside = np.clip(mean, *self.ends())  # a sum of shares may round to just past a bound
        return np.where(np.isclose(mean, inside, rtol=1e-9, atol=0.0), inside, mean)

    def ends(self) -> Array:
        """Return the least and the greatest value that each row can take: 2 x rows."""
        each = np.array([scales.ends(batch.distribution, self.response) for batch in self.batches])
        greatest = each[:, 1].max(axis=0)
        if self.batches[-1].distribution.takes_trials:  # which a point mass cannot pass either
            greatest = np.minimum(greatest, self.response.trials)
        return np.array([each[:, 0].min(axis=0), greatest])

    def spans_family(self) -> Array:
        """Return, for each row, whether its range is the family's own, unchanged by any bound or
        point mass.
        """
        own = scales.family_ends(self.batches[-1].distribution, self.response)
        return (self.ends() == own).all(axis=0)

    def mean_per_trial(self) -> Array:
        """Return each row's mean, which for a binomial response is divided by its trials."""
        if self.response.observed or self.response.truncated_lower is not None or self._mass:
            return self.mean() / self.response.trials  # bounds and masses do not scale with it
        one_trial = replace(self.response, trials=np.ones(self.pi.shape[1]))
        return replace(self, response=one_trial).mean()

    def linked_mean(self, scale: scales.Scale) -> Array:
        """Return each row's mean per trial, transformed to `scale`, such as the log or logit."""
        mean = self.mean_per_trial()
        # Where the linear predictor is that value, it has the digits that a mean near 1 has lost.
        eta = self.batches[0].eta[0]
        is_eta = (len(self.pi) == 1) & np.isclose(scale.back(eta), mean, rtol=1e-12, atol=0.0)
        return np.where(is_eta, eta, scale.forward(mean))

    def _censor(self, y: Array, values: Array, *, below: float, above: float) -> Array:
        """Return `values`, with `below` where `y` is under the lower censoring bound and `above`
        from the upper on.

        They are unchanged unless the variable is wanted as it is observed.
        """
        if not self.response.observed:
            return values
        values = np.where(y < self.response.lower, below, values)
        return np.where(y >= self.response.upper, above, values)

    def cdf(self, y: Array) -> Array:
        """Return each row's P(Y <= y)."""
        level = np.clip(self._mix(self._each(attrgetter("cdf"), y)), 0.0, 1.0)
        return self._censor(y, level, below=0.0, above=1.0)

    def survival(self, y: Array) -> Array:
        """Return each row's P(Y > y), with all its digits in the upper tail."""
        level = np.clip(self._mix(self._each(attrgetter("survival"), y)), 0.0, 1.0)
        return self._censor(y, level, below=1.0, above=0.0)

    def logpdf(self, y: Array) -> Array:
        """Return each row's log density, or log probability, at `y`.

        At a bound of the observed variable, it is the log of the probability of being censored
        there.
        """
        value = log_mixture_density(self.pi, self._each(attrgetter("logpdf"), y))
        if not self.response.observed:
            return value
        lowest, highest = log_mixture_density(self.pi, self._each(attrgetter("log_masses")))
        value = self._censor(y, value, below=-np.inf, above=-np.inf)
        value = np.where(y == self.response.lower, lowest, value)
        return np.where(y == self.response.upper, highest, value)

    def log_likelihood(self) -> Array:
        """Return each row's log density at its own response, or the log probability of its censored
        range.
        """
        return log_mixture_density(self.pi, self.log_densities())

    def log_densities(self) -> Array:
        """Return the log-likelihood of each row's own response under each component: components x
        rows.
        """
        return self._each(attrgetter("logpdf"))

    def density(self, y: Array) -> Array:
        """Return each row's density at `y`, for the underlying variable before any censoring."""
        return self._mix(np.exp(self._each(attrgetter("logpdf"), y)))

    def own_quantiles(self, q: float | Array) -> Array:
        """Return each component's own quantile at the probability `q`: (levels x) components x
        rows.
        """
        return self._each(lambda distribution: partial(distribution.quantile, q))

    def cdf_and_jump(self) -> Array:
        """The cdf at each row's own response, and the probability of that response: 2 x rows.

        A censored row has the cdf at the top of its range, and the probability of the range. An
        exact value of a continuous response has the probability 0.
        """
        high = self.response.ends[1]
        stops_short = (high == self._mass) & ~self.response.holds(self._mass, self.discrete)
        high = np.where(stops_short, np.nextafter(high, -np.inf), high)
        level = np.where(
            high == np.inf, 1.0, self.cdf(np.where(high == np.inf, self.response.y, high))
        )
        has_mass = self.response.is_censored | self.discrete | (self.response.y == self._mass)
        if not has_mass.any():
            return np.array([level, np.zeros(len(level))])
        return np.array([level, np.where(has_mass, np.exp(self.log_likelihood()), 0.0)])

    def quantile(self, q: float) -> Array:
        """Return each row's quantile at the probability `q`.

        It lies between the components' own quantiles, and is found by narrowing that bracket.
        """
        if self.response.observed:
            underlying = replace(self, response=replace(self.response, observed=False))
            return self.response.clipped(underlying.quantile(q))
        own = self.own_quantiles(q)
        low, high = own.min(axis=0), own.max(axis=0)
        if q in (0.0, 1.0):
            return high if q else low
        return self.solve_quantile(
            q,
            low,
            high,
            cdf=lambda y, rows: self.take(rows).cdf(y),
            density=lambda y, rows: np.exp(self.take(rows).logpdf(y)),
            start=self._mix(own),
            first_share=self.shares()[0],
            tolerance=1e-12,
        )

    def solve_quantile(
        self,
        q: float,
        low: Array,
        high: Array,
        *,
        cdf: OfProblems,
        density: OfProblems,
        start: Array,
        first_share: Array,
        tolerance: float,
    ) -> Array:
        """Return the least y between `low` and `high` at which `cdf` reaches `q`, for each of
        several mixtures.

        They are mixtures of these components, such as single rows or pooled groups. `cdf` and
        `density` take values and the mixtures' positions. `start` is a first guess, and
        `first_share` is the weight of the first component, which matters if that is a point mass.
        """
        # A sum of masses may round to just below q.
        level = q - min(1e-14 * q, 1e-3 * (1 - q)) if self.discrete else q
        every = np.arange(len(low))

        def miss(y: Array, which: Array) -> Array:
            """Return the cdf at `y` less the probability wanted, for the mixtures at the positions
            `which`.
            """
            return cdf(y, which) - level

        if isinstance(family := self.batches[-1].distribution.base, Ordered):
            values = np.sort(family.levels)
            return values[sum(miss(np.full(len(low), y), every) < 0 for y in values[:-1])]
        if self.discrete:
            return first_root(miss, low, high, whole=True)
        if (value := self._mass) is not None:  # the cdf jumps there, perhaps over q
            reached = cdf(np.full(len(low), value), every)
            low = np.where(reached - first_share < q, np.maximum(low, value), low)
            high = np.where(reached >= q, np.minimum(high, value), high)
        tolerance = tolerance * min(q, 1 - q) + 2e-16 * q
        return first_root(miss, low, high, slope=density, start=start, tolerance=tolerance)

    def draw(self, rng: np.random.Generator, within: bool = False) -> Array:
        """Draw one response for each row.

        If `within`, a censored row's is drawn from inside its own range.
        """
        pi = self.pi
        y = np.empty(pi.shape[1])
        if within and len(censored := np.flatnonzero(self.response.is_censored)):
            pi = pi.copy()
            pi[:, censored] = self.take(censored).responsibilities()
        for rows, response, (distribution, eta, shape) in self.labelled(draw_category(pi, rng)):
            method = distribution.draw_within if within else distribution.draw
            y[rows] = method(rng, response, eta, shape)
        return self.response.clipped(y) if self.response.observed else y
