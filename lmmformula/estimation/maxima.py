"""The maximum at each K: search, climb, try the limits of alpha, and keep the K in order."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lmmformula._random import stream
from lmmformula._runner import Runner
from lmmformula.estimation import linear
from lmmformula.estimation.maximise import Maximiser
from lmmformula.estimation.search import Ranking, Search
from lmmformula.estimation.solution import Solution
from lmmformula.estimation.surrogate import RANKING_ERROR, Surrogate
from lmmformula.likelihood.limits import reachable
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.pooled import pooled
from lmmformula.likelihood.problem import Problem
from lmmformula.records.evidence import NO_SEARCH, Evidence

Solutions = dict[int, Solution | None]  # by K; None where every start collapsed


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """The driver that finds a problem's maximum at each K, with the options of its fit."""

    problem: Problem
    pooled: Params
    n_starts: int | None
    maxiter: int
    seed: int
    runner: Runner

    @cached_property
    def surrogate(self) -> Surrogate:
        """Return the likelihood that is searched, with the way from its starts to the problem's."""
        return Surrogate.of(self.problem, self.pooled, self.seed)

    @cached_property
    def search(self) -> Search:
        """Return the search for starts, which runs on the surrogate."""
        return Search(
            problem=self.problem,
            surrogate=self.surrogate.searched,
            pooled=self.surrogate.pooled,
            n_starts=self.n_starts,
            maxiter=self.maxiter,
            seed=self.seed,
            runner=self.runner,
        )

    def random_starts(self, k: int, count: int, rng: np.random.Generator) -> list[Params]:
        """Return the ends of `count` short MCEM runs from random starts at K = `k`, best first.

        Those that collapsed are left out.
        """
        return [self.surrogate.carried(fit) for fit in self.search.from_random(k, count, rng)]

    @property
    def maximiser(self) -> Maximiser:
        """Return the object that climbs from a start to a maximum of the problem."""
        return Maximiser(problem=self.problem, maxiter=self.maxiter, seed=self.seed)

    def on(self, problem: Problem, rng: np.random.Generator) -> "Estimator":
        """Return an estimator with these options for another `problem`, with a seed from `rng`.

        It serves one of many refits, and so makes only two searches unless `n_starts` was given.
        """
        seed = int(rng.integers(2**62))
        n_starts = self.n_starts or 2
        return replace(self, problem=problem, pooled=pooled(problem), n_starts=n_starts, seed=seed)

    def run(
        self,
        candidates: list[int],
        cost: float | None = None,
        known: Mapping[int, Solution | None] | None = None,
    ) -> Solutions:
        """Return the best fit at each K in `candidates` and `known`; None where all collapsed.

        `cost` is what the criterion charges for a parameter, in log-likelihood, so that a K which
        cannot win is searched only briefly. Without one, every K is searched in full. `known` holds
        earlier fits at smaller K. The limits of alpha are tried, and no K is left below a smaller
        one.
        """
        found, highest = self._maxima(candidates, cost, known or {})
        solutions = dict(known or {}) | {k: self._against_limits(s) for k, s in found.items()}
        asked = sorted(solutions)
        least = min(highest, default=0)
        while least > len(self.problem.components.kinds) and not any(
            solution for k, solution in solutions.items() if k <= least
        ):  # every promising start ran into a spike, so a sound fit is grown from a smaller K
            smaller, reached = self._maxima([least := least - 1], np.inf, {})
            solutions[least] = self._against_limits(smaller[least])
            highest = highest | reached
        nested = self.maximiser.nested(dict(solutions), highest)
        k = max(candidates, key=lambda k: self._score(nested[k], cost), default=0)
        if (grown := nested.get(k)) and not solutions[k]:  # neither limit has been searched yet
            limits = reachable(self.problem, k)
            evidence = replace(grown.evidence, brief=False)
            nested[k] = self._against_limits(replace(grown, close_limits=limits, evidence=evidence))
            nested = self.maximiser.nested(nested, {n: highest[n] for n in highest if n > k})
        return {k: nested[k] for k in asked}

    def _score(self, found: Solution | None, cost: float | None) -> float:
        """Return a fit's objective less `cost` for each parameter; -inf if there is no fit."""
        if found is None:
            return -np.inf
        return found.objective - (cost or 0.0) * self.problem.layout(found.params.n_components).size

    def run_from(self, params: Params, kind: str = "given") -> Solution | None:
        """Return the maximum that a climb from `params` reaches, or None if it collapses.

        No search is made. `kind` names the sort of start in the record of the fit.
        """
        found = self.maximiser.maximise(params, brief=False)
        return found and replace(found, evidence=Evidence.of_climb(kind, found.llf, found.trace))

    def _without_search(self) -> Solution | None:
        """Return the maximum where each row has one possible component, as at K = 1."""
        if self.maxiter and linear.has_profile(self.problem, self.pooled):
            return linear.by_profile(self.problem, self.pooled)
        return self.run_from(self.pooled, NO_SEARCH)

    def run_plain(self, k: int) -> Solution | None:
        """Return a maximum with `k` components from a few random starts; None if they collapse.

        It replaces the full search where there are very many small fits to make.
        """
        if self.problem.components.labels_are_known(k):
            return self.run_from(self.pooled, NO_SEARCH)
        rng = stream(self.seed, f"plain {self.problem.mixing.name}", k)
        fits = self.random_starts(k, self.n_starts or 8, rng)
        return next(filter(None, map(self.run_from, fits[:3])), None)

    def _maxima(
        self, candidates: list[int], cost: float | None, known: Mapping[int, Solution | None]
    ) -> tuple[Solutions, dict[int, float]]:
        """Search for starts at each K in `candidates`, and climb from them to the maxima.

        If the best K collapses, the others are searched further. `cost` and `known` are as in
        `run`. Returns the solutions by K, and the highest log-likelihood that each K's searches
        saw, even in a start that collapsed later.
        """
        plain = [k for k in candidates if self.problem.components.labels_are_known(k)]
        solved: Solutions = {k: self._without_search() for k in plain}
        rivals = {k: found.objective for k, found in {**known, **solved}.items() if found}
        highest: dict[int, float] = {}
        rankings: dict[int, Ranking] = {}
        left = [k for k in candidates if k not in plain]
        if left and self.surrogate.is_other_model:
            rivals = {}  # their log-likelihoods cannot be set against the search's
        while left:
            latest = self.search.run(left, cost, rivals, rankings or None)
            rankings |= latest
            highest |= {
                k: each.highest + self.surrogate.shift
                for k, each in latest.items()
                if each.highest > -np.inf
            }
            due = [
                each
                for k, each in latest.items()
                if not (found := solved.get(k)) or found.evidence.brief > each.brief
            ]
            due.sort(key=lambda each: (each.brief, -each.k))  # the longest tasks first
            climbed = self.runner.map(self._climb, zip(due), self.problem.is_light)
            solved |= {each.k: found for each, found in zip(due, climbed, strict=True)}
            best = next(iter(latest.values()))
            left = [] if best.brief or solved[best.k] else [k for k in left if solved[k]]
        if rankings and self.surrogate.is_other_model and cost != np.inf:
            solved = self._with_leader_in_full(solved, rankings, cost)
        return solved, highest

    def _with_leader_in_full(
        self, solved: Solutions, rankings: Mapping[int, Ranking], cost: float | None
    ) -> Solutions:
        """Return `solved` with its best K searched in full, if that had only a brief search.

        The search shares out its effort by the surrogate, which may favour another K than the real
        likelihood does. `rankings` hold the searches so far, and `cost` is as in `run`.
        """
        while True:
            k = max(solved, key=lambda k: self._score(solved[k], cost))
            leader = solved[k]
            if leader is None or not leader.evidence.brief:
                return solved
            solved = solved | {k: self._climb(self.search.run([k], None, {}, rankings)[k])}

    def _climb(self, ranking: Ranking) -> Solution | None:
        """Return the highest maximum from the starts in `ranking`; None if all of them collapse.

        It climbs from the best start, and from any other that the ranking cannot rule out.
        """
        ends: list[Solution] = []
        for start, is_rival in self.surrogate.starts(ranking, self.maxiter):
            if ends and (ranking.brief or not is_rival):
                break
            if found := self.maximiser.maximise(start, brief=ranking.brief):
                ends.append(found)
        if not ends:
            return None
        best = max(ends, key=lambda end: end.objective)
        if self.surrogate.is_approximate and best.objective > ends[0].objective + RANKING_ERROR:
            # The searches agreed on another maximum, so their agreement says nothing of this one.
            evidence = Evidence.of_climb("random", best.llf, best.trace)
        else:
            evidence = ranking.evidence(best)
        close = dict.fromkeys(mixing for end in ends for mixing in end.close_limits)
        return replace(best, evidence=evidence, close_limits=tuple(close))

    def _against_limits(self, found: Solution | None) -> Solution | None:
        """Return `found`, or a higher maximum from searching each limit of alpha that came close.

        A limit has local maxima of its own, which a climb from the interior's may miss.
        """
        for mixing in found.close_limits if found else ():
            assert found is not None
            k = found.params.n_components
            brief = found.evidence.brief
            under = replace(self, problem=self.problem.with_mixing(mixing))
            limit = under._maxima([k], np.inf if brief else None, {})[0][k]
            if limit and limit.llf > found.llf - 1e-4:
                higher = self.maximiser.with_limit(found, limit, brief)
                found = replace(higher, evidence=limit.evidence)
        return found
