"""The default fit: starts, MCEM, the finish, and the limits of alpha, for each candidate K."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from lmmformula._random import stream
from lmmformula.estimation import finish, mcem, starts
from lmmformula.estimation.contest import SHAKEN, Contest
from lmmformula.estimation.limits import inside, reachable
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.solution import Solution, conclude
from lmmformula.estimation.starts import Start
from lmmformula.mixing import Mixing
from lmmformula.parallel.runner import Runner
from lmmformula.parameters import Params
from lmmformula.posterior.common import Clusters
from lmmformula.posterior.plan import CLIMBING

_SEARCH_ROWS = 30_000  # starts are compared on a sample of about this many rows
_RANDOM_STARTS = 8


@dataclass(frozen=True)
class Search:
    """The settings of a fit, and the steps that use them."""

    problem: Problem
    sample: Problem
    base: Params  # the pooled regression
    n_starts: int | None
    maxiter: int
    seed: int
    runner: Runner
    thorough: bool = False  # the time that other candidates would take goes on longer heats

    @classmethod
    def of(
        cls, problem: Problem, n_starts: int | None, maxiter: int, seed: int, runner: Runner
    ) -> "Search":
        sample = _subsample(problem, stream(seed, "sample"))
        return cls(problem, sample, starts.pooled(problem), n_starts, maxiter, seed, runner)

    def on(self, problem: Problem, rng: np.random.Generator) -> "Search":
        """The same search of other data."""
        return self.of(problem, self.n_starts, self.maxiter, int(rng.integers(2**62)), self.runner)

    def run(self, candidates: list[int]) -> dict[int, Solution | None]:
        """Each K's best fit, or None if every start collapsed."""
        needed = sorted({k - less for k in candidates for less in (0, 1)} - {0, 1}, reverse=True)
        self.runner.expect(len(needed) + len(candidates))
        light = self.problem.is_light
        found = dict(zip(needed, self.runner.map(self._explore, zip(needed), light), strict=True))
        # The K that looks best so far is likely to be the one reported, so it is searched longer.
        leader = max(candidates, key=lambda k: self._promise(k, found.get(k, [])))
        slowest_first = sorted(
            candidates, key=lambda k: (k != leader, -k * (2.2 if k <= SHAKEN else 1))
        )
        tasks = [
            (k, found.get(k, []), found.get(k - 1, []), 3 if k == leader else 1)
            for k in slowest_first
        ]
        return dict(zip(slowest_first, self.runner.map(self._solve, tasks, light), strict=True))

    def run_plain(self, k: int) -> Solution | None:
        """From random starts alone, for where there are very many small fits to make."""
        if k == 1:
            return self.run_from(self.base)
        contest = self._contest("plain", k)
        contest.at_random(self.base, k, self.n_starts or _RANDOM_STARTS)
        return None if contest.best is None else self._conclude(contest.best, contest.tried)

    def run_from(self, params: Params) -> Solution | None:
        """The maximum nearest to `params`."""
        start = Start("given", params, None, [])
        return self._conclude(start, [start])

    def _rng(self, purpose: str, k: int) -> np.random.Generator:
        return stream(self.seed, f"{purpose} {self.problem.mixing.name}", k)

    def _contest(self, purpose: str, k: int) -> Contest:
        # Longer heats pay where summits are many, and cost little where the design is small.
        longer = self.thorough and k > SHAKEN and self.sample.components.repeated.x.size <= 100_000
        rng = self._rng(purpose, k)
        return Contest(self.sample, self.maxiter, 3 if longer else 1, rng, self.runner.check)

    def _explore(self, k: int) -> list[Start]:
        contest = self._contest("explore", k)
        contest.at_random(
            self.base, k, _RANDOM_STARTS if self.n_starts is None else ceil(self.n_starts / 3)
        )
        return contest.tried

    def _promise(self, k: int, explored: list[Start]) -> float:
        """Halfway between AIC and BIC, since larger K have more still to gain."""
        llf = max((start.llf for start in mcem.ranked(explored)), default=-np.inf)
        return llf - self.sample.layout(k).size * (1 + np.log(self.sample.n_rows) / 2) / 2

    def _solve(
        self, k: int, own: list[Start], smaller: list[Start], patience: int
    ) -> Solution | None:
        if k == 1:
            return self.run_from(self.base)
        contest = self._contest("solve", k)
        contest.tried = [replace(start) for start in own]
        parent = mcem.best(smaller)
        contest.improve(self.base, k, parent, self.n_starts, patience)
        if self.sample is not self.problem:
            return self._from_sample(mcem.ranked(contest.tried))
        for start in mcem.ranked(contest.tried)[:2]:
            if solution := self._conclude(start, contest.tried):
                return solution
        return self._without_a_summit(k, contest.tried, parent.llf if parent else -np.inf)

    def _without_a_summit(self, k: int, tried: list[Start], smaller: float) -> Solution | None:
        """With too many components, every climb may end in a spike. `smaller` is K - 1's llf.

        A limit of alpha serves if it is as high as that. Otherwise a start that was left on the
        way is reported as not converged, provided that no criterion could prefer it.
        """
        limits = filter(
            None, (self._limited(mixing).run([k])[k] for mixing in reachable(self.problem, k))
        )
        if higher := [limit for limit in limits if limit.llf > smaller > -np.inf]:
            return max(higher, key=lambda limit: limit.llf)
        for start in mcem.ranked(tried):
            if start.llf < smaller + self.problem.components.n_own:
                start.status = "stopped"
                return conclude(self.problem, start, tried, self.seed)
        return None

    def _limited(self, mixing: Mixing) -> "Search":
        problem, sample = self.problem.with_mixing(mixing), self.sample.with_mixing(mixing)
        sample = problem if self.sample is self.problem else sample
        return replace(self, problem=problem, sample=sample, runner=self.runner.serial())

    def _from_sample(self, ranked: list[Start]) -> Solution | None:
        """Likelihoods on the sample do not compare with those on all rows, so they are not kept."""
        others = [replace(start, trace=[(start.iterations, "mcem", np.nan)]) for start in ranked]
        for start in others[:2]:
            start.trace = []
            if solution := self._conclude(start, others):
                return solution
        return None

    def _finish(self, start: Start, tried: list[Start]) -> Solution | None:
        k = start.params.n_components
        start.take(
            finish.climb(
                self.problem, start.params, self.maxiter, self._rng("finish", k), self.runner.check
            )
        )
        if start.status == "collapsed":
            return None
        if k == 1:
            start.params = finish.polish(self.problem, start.params)
        return conclude(self.problem, start, tried, self.seed)

    def _conclude(self, start: Start, tried: list[Start]) -> Solution | None:
        """Climb to the top; then see whether a limit of alpha, where it is near, lies higher."""
        best, problem = self._finish(start, tried), self.problem
        for mixing in reachable(self.problem, start.params.n_components):
            if best is None or not (limit := self._at_limit(mixing, best, start)):
                continue
            rivals = [best]
            if limit.llf > best.llf + 0.01 + 2 * best.llf_mcse:
                # The limit found another summit, and the interior beside it may be higher still.
                again = replace(start, params=inside(problem, limit.params, mixing))
                rivals += filter(None, [self._finish(again, [again])])
            interior = max(rivals, key=lambda s: s.llf)
            at_limit = limit.llf > interior.llf - 1e-4 - min(2 * interior.llf_mcse, 0.05)
            winner = limit if at_limit else interior
            best = replace(winner, starts=_with_winner(best.starts, winner.llf))
        return best

    def _at_limit(self, mixing: Mixing, interior: Solution, start: Start) -> Solution | None:
        search, params = self._limited(mixing), interior.params
        problem = search.problem
        plan = problem.e_step(params, CLIMBING, self._rng("limit", 0))
        if problem.loglike(problem.posterior(params, plan)) < interior.llf - 10 - params.coef.size:
            return None
        near = replace(start, params=params)
        limit = search._finish(near, [near])
        if start.kind != "given":
            own = search.run([params.n_components])[params.n_components]
            if own and (limit is None or own.llf > limit.llf + 1e-4):
                return own
        return limit


def _with_winner(table: dict[str, list], llf: float) -> dict[str, list]:
    pairs = zip(table["llf"], table["status"], strict=True)
    return table | {"llf": [llf if status == "chosen" else old for old, status in pairs]}


def _subsample(problem: Problem, rng: np.random.Generator) -> Problem:
    """Whole clusters at random, each cut short if clusters are few and large."""
    clusters, target = problem.clusters, max(_SEARCH_ROWS, 400 * len(problem.components.repeated.x))
    if problem.n_rows <= 1.3 * target:
        return problem
    sizes = np.minimum(clusters.sizes, max(target // len(clusters.sizes), 200))
    shuffled = rng.permutation(len(sizes))
    which = np.sort(shuffled[np.cumsum(sizes[shuffled]) <= target])
    patterns, pattern = np.unique(clusters.pattern[which], return_inverse=True)
    kept = Clusters(np.append(0, np.cumsum(sizes[which])), pattern)
    # Rows are in random order within a cluster, so the first few are a fair sample.
    rows = np.arange(kept.bounds[-1]) + (clusters.bounds[which] - kept.bounds[:-1])[kept.of_row]
    return replace(problem.take(rows, kept), w=np.ascontiguousarray(problem.w[:, patterns]))
