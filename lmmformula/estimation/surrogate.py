"""The likelihood on which starts are searched, and the way back to the one that is maximised.

The search runs on whatever simpler likelihood a problem names in `Problem.for_search`, and on a
sample of that if it is large. Its starts are then ranked again on the real likelihood.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from lmmformula._random import stream
from lmmformula.estimation import finish
from lmmformula.estimation.search import Ranking
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.mixing.plan import TRYING
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.pooled import off_zero, pooled
from lmmformula.likelihood.problem import Problem
from lmmformula.likelihood.surface import surface_at

Start: TypeAlias = tuple[Params, bool]  # and whether a climb from it could end highest

SAMPLE_ROWS = 30_000  # larger data are searched on a sample of about this size
_ROWS_PER_COLUMN = 400  # in a sample, so that each of several components has enough
# In log-likelihood: about the error of a rough E-step, and what a short climb leaves to gain.
RANKING_ERROR = 2.0
_SPARE_STARTS = 11  # of the best search's distinct fits, beside its best, that another model offers
_MOST_TRIED = 4  # of those, that get a short climb on the real likelihood
_MOST_PROMOTED = 3  # starts that are finished because the real likelihood ranks them high


@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """A `real` likelihood, and the one that stands in for it during the search."""

    real: Problem
    named: Problem  # what `real.for_search` gave, which is usually `real` itself
    sample: Problem  # all of `named`, or some of its clusters
    pooled: Params  # the pooled fit of `named`
    seed: int

    @classmethod
    def of(cls, real: Problem, real_pooled: Params, seed: int) -> "Surrogate":
        """Choose the likelihood to search in place of `real`, whose pooled fit is `real_pooled`."""
        named = real.for_search(stream(seed, "surrogate"))
        if named.extra_blocks:
            raise TypeError(
                "The search has no place for extra blocks of parameters, so "
                f"{type(real).__name__}.for_search must return a likelihood without them."
            )
        return cls(
            real=real,
            named=named,
            sample=_subsample(named, stream(seed, "sample")),
            pooled=real_pooled if named is real else pooled(named),
            seed=seed,
        )

    @cached_property
    def searched(self) -> Problem:
        """Return the problem that the search is given: the sample, with large frequencies cut.

        Frequencies are scaled down to a sample's total, since single precision can weigh no more.
        """
        sample = self.sample
        total = max(SAMPLE_ROWS, sample.n_rows)
        if sample.counts is None or sample.n_obs <= 1.3 * total:
            return sample
        return replace(sample, weights=sample.counts * (total / sample.n_obs))

    @property
    def is_other_model(self) -> bool:
        """Return whether the real likelihood named another, and is not at most sampled."""
        return self.named is not self.real

    @property
    def is_approximate(self) -> bool:
        """Return whether the search may rank fits otherwise than the real likelihood does."""
        return self.sample is not self.real

    @cached_property
    def shift(self) -> float:
        """Return what to add to a search's log-likelihood to compare it roughly with a real one.

        It is the gap between the two likelihoods at the pooled fit, for the real number of rows.
        """
        if not self.is_other_model:
            return 0.0
        rng = stream(self.seed, "shift")
        scale = self.real.row_weights.sum() / self.named.row_weights.sum()
        real = self.real.rough_loglike(self.carried(self.pooled), rng)
        return float(real - scale * self.named.rough_loglike(self.pooled, rng))

    def carried(self, params: Params) -> Params:
        """Return a fit of the searched likelihood as a start for the real one.

        Any block of parameters that the search lacks is given its own starting values.
        """
        return self.real.layout(params.n_components).adopt(params)

    def starts(self, ranking: Ranking, maxiter: int) -> Iterator[Start]:
        """Yield the starts of a search's `ranking` for the real likelihood, in the order to climb.

        Each comes with whether it could end highest, and those that could come first. Where the
        search's ranking is approximate, they include the starts that the real likelihood ranks
        best. Those of a brief search are not ranked again. `maxiter` bounds any trial climb.
        """
        is_trusted = self.real.follows_search and self.sample is self.named
        is_tried = self.is_other_model and not self.real.follows_search
        found = ranking.starts(_SPARE_STARTS) if is_tried else ranking.starts()
        given = [(self.carried(params), is_rival) for params, is_rival in found]
        if ranking.brief or is_trusted or not self.is_approximate or len(given) < 2:
            yield from given
            return
        starts = [params for params, _ in given]
        rivals = {at for at, (_, is_rival) in enumerate(given) if is_rival}
        values = np.array([self._real_value(params) for params in starts])
        if is_tried:
            # A sample's maxima lie close to the real ones. Another model's may not, so the most
            # promising are ranked by where a short climb takes them.
            for at in rivals | set(np.argsort(-values, kind="stable")[:_MOST_TRIED]):
                start = off_zero(self.real, starts[at])
                end = finish.trial(self.real, start, maxiter, self._ranking_rng(start))
                values[at] = -np.inf if end.collapsed else end.llf
                starts[at] = start if end.collapsed else end.params
        order = np.argsort(-values, kind="stable")
        floor = values.max() - RANKING_ERROR
        wanted = rivals | {at for at in order[:_MOST_PROMOTED] if values[at] > floor}
        yield from ((starts[at], True) for at in sorted(wanted))
        yield from ((starts[at], False) for at in order if at not in wanted)

    def _ranking_rng(self, params: Params) -> np.random.Generator:
        """Return a fresh generator that is the same for every start with as many components."""
        return stream(self.seed, "ranking", params.n_components)

    def _real_value(self, params: Params) -> float:
        """Return a rough log-likelihood at `params`, with any prior, by which to rank a start.

        It is the real problem's, unless that sets `follows_search`. It is then that of the simpler
        problem from `for_search`, before any subsampling.
        """
        problem = self.named if self.real.follows_search else self.real
        return surface_at(problem, params, TRYING, self._ranking_rng(params))[1].llf


def _subsample(problem: Problem, rng: np.random.Generator) -> Problem:
    """Return `problem` on a random sample of about `SAMPLE_ROWS` rows, or itself if it is small.

    Whole clusters are drawn, and each is cut short if the clusters are few and large.
    """
    clusters = problem.clusters
    target = max(SAMPLE_ROWS, _ROWS_PER_COLUMN * len(problem.components.repeated.x))
    if problem.n_rows <= 1.3 * target:
        return problem
    sizes = np.minimum(clusters.sizes, max(target // len(clusters.sizes), 200))
    shuffled = rng.permutation(len(sizes))
    which = np.sort(shuffled[np.cumsum(sizes[shuffled]) <= target])
    patterns, pattern = np.unique(clusters.pattern[which], return_inverse=True)
    kept = Clusters.of_sizes(sizes[which], pattern)
    # Rows are in random order within a cluster, so the first few are a fair sample.
    rows = clusters.bounds[which][kept.of_row] + kept.place
    return replace(problem.take(rows, kept), w=np.ascontiguousarray(problem.w[:, patterns]))
