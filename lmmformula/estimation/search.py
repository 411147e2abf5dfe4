"""The default fit: starts, MCEM, the finish, and the limits of alpha, for each candidate K."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation import finish, mcem, starts
from lmmformula.estimation.layout import Params
from lmmformula.estimation.parallel import Runner, stream
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.solution import Solution, conclude
from lmmformula.estimation.starts import Start
from lmmformula.posterior.common import Clusters, softmax
from lmmformula.posterior.plan import CLIMBING, Mixing

_SEARCH_ROWS = 30_000  # starts are compared on a sample of about this many rows
_RANDOM_STARTS = 8
_MORE_ROUNDS = 3  # of merging and splitting, while they help
_TRIAL = 20  # iterations of the finish that a contender gets
_TOTALS: dict[Mixing, float] = {"grouped": 0.1, "independent": 30.0}  # alpha's, near each limit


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
        """Each K's best fit, or None if every start collapsed. No K depends on the others asked."""
        largest_first = sorted(candidates, reverse=True)
        needed = sorted({k - less for k in candidates for less in (0, 1)} - {0, 1}, reverse=True)
        self.runner.expect(len(needed) + len(candidates))
        found = dict(zip(needed, self.runner.map(self._explore, zip(needed)), strict=True))
        tasks = [(k, found.get(k, []), found.get(k - 1, [])) for k in largest_first]
        return dict(zip(largest_first, self.runner.map(self._solve, tasks), strict=True))

    def run_from(self, params: Params) -> Solution | None:
        """The maximum nearest to `params`."""
        start = Start("given", params, None, [])
        return self._conclude(start, [start])

    def _rng(self, purpose: str, k: int) -> np.random.Generator:
        return stream(self.seed, f"{purpose} {self.problem.mixing}", k)

    def _explore(self, k: int) -> list[Start]:
        rng = self._rng("explore", k)
        count = _RANDOM_STARTS if self.n_starts is None else (self.n_starts + 1) // 2
        fresh = [starts.random_start(self.sample, self.base, k, i, rng) for i in range(count)]
        return self._contest(fresh, [], rng)

    def _solve(self, k: int, own: list[Start], smaller: list[Start]) -> Solution | None:
        if k == 1:
            return self.run_from(self.base)
        rng, tried = self._rng("solve", k), [replace(start) for start in own]
        left = None if self.n_starts is None else self.n_starts - len(own)
        if parents := mcem.ranked(smaller):
            count = k + 1 if left is None else (left + 1) // 2
            grown = [starts.split(self.sample, parents[0], i, rng) for i in range(count)]
            tried = self._contest(grown, tried, rng)
        for round_ in range(1 + (_MORE_ROUNDS if left is None else 0)):
            best = next(iter(mcem.ranked(tried)), None)
            count = k + 2 if self.n_starts is None else self.n_starts - len(tried)
            if best is None:
                fresh = [
                    starts.random_start(self.sample, self.base, k, i, rng) for i in range(count)
                ]
            else:
                fresh = [
                    starts.swap(self.sample, best, round_ * count + i, rng) for i in range(count)
                ]
            tried = self._contest(fresh, tried, rng)
            if best is not None and mcem.ranked(tried)[0].llf < best.llf + 1.0:
                break
        for start in mcem.ranked(tried)[:4]:
            if solution := self._conclude(start, tried):
                return solution
        return None

    def _contest(
        self, fresh: list[Start], tried: list[Start], rng: np.random.Generator
    ) -> list[Start]:
        """Race new starts, and give a short finish to those that head somewhere new."""
        mcem.race(self.sample, fresh, rng, self.runner.check)
        for start in mcem.ranked(fresh):
            if start.status != "running":
                continue
            rivals = [s for s in tried + fresh if s.status in ("converged", "stopped")]
            if any(starts.alike(start, rival) for rival in rivals):
                start.status = "duplicate"
            elif any(start.llf < rival.llf - _hope(rival) for rival in rivals):
                start.status = "dropped"
            else:
                self._climb(self.sample, start, min(_TRIAL, self.maxiter), rng, trial=True)
        return tried + fresh

    def _climb(
        self,
        problem: Problem,
        start: Start,
        maxiter: int,
        rng: np.random.Generator,
        trial: bool = False,
    ) -> None:
        summit = finish.climb(problem, start.params, maxiter, rng, self.runner.check, trial)
        steps = enumerate(summit.trace or [summit.llf], start.iterations + bool(summit.trace))
        start.trace = start.trace + [(at, "finish", llf) for at, llf in steps]
        start.params, start.resp = summit.params, summit.resp
        start.status = "converged" if summit.converged else "stopped"
        if summit.collapsed:
            start.status = "collapsed"

    def _finish(self, start: Start, tried: list[Start]) -> Solution | None:
        k = start.params.n_components
        self._climb(self.problem, start, self.maxiter, self._rng("finish", k))
        if start.status == "collapsed":
            return None
        if k == 1:
            start.params = finish.polish(self.problem, start.params)
        return conclude(self.problem, start, tried, self.seed)

    def _conclude(self, start: Start, tried: list[Start]) -> Solution | None:
        """Climb to the top; then see whether a limit of alpha, where it is near, lies higher."""
        best, problem = self._finish(start, tried), self.problem
        if problem.mixing != "dirichlet" or problem.level is None or start.params.n_components == 1:
            return best
        for mixing in _TOTALS:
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
        problem, params = self.problem.with_mixing(mixing), interior.params
        plan = problem.plan(params, CLIMBING, self._rng("limit", 0))
        if problem.loglike(problem.e_step(params, plan)) < interior.llf - 10 - params.coef.size:
            return None
        serial = self.runner.serial()
        search = replace(
            self, problem=problem, sample=self.sample.with_mixing(mixing), runner=serial
        )
        near = replace(start, params=params)
        limit = search._finish(near, [near])
        if start.kind != "given" and (limit is None or limit.llf > interior.llf - 5):
            own = search.run([params.n_components])[params.n_components]
            if own and (limit is None or own.llf > limit.llf + 1e-4):
                return own
        return limit


def _hope(rival: Start) -> float:
    """How far a start may trail a finished rival and still catch up: twice what the rival gained."""
    before = [llf for _, stage, llf in rival.trace if stage == "mcem"]
    return 5.0 + 2 * max(rival.llf - before[-1], 0.0)


def _with_winner(table: dict[str, list], llf: float) -> dict[str, list]:
    pairs = zip(table["llf"], table["status"], strict=True)
    return table | {"llf": [llf if status == "chosen" else old for old, status in pairs]}


def _with_total(
    problem: Problem, params: Params, log_total: float, typical: Callable[[Array], float]
) -> Params:
    """The same mean weights, with the `typical` of the clusters' log totals moved to `log_total`."""
    assert problem.level is not None
    centred = params.gamma - params.gamma.mean(axis=0)
    shift = log_total - typical(softmax(centred @ problem.w)[1])
    return replace(params, gamma=centred + shift * problem.level)


def inside(problem: Problem, params: Params, limit: Mixing) -> Params:
    """A starting point in the interior, beside a fit at a limit of alpha."""
    return _with_total(problem, params, np.log(_TOTALS[limit]), np.median)


def far_out(problem: Problem, params: Params, limit: Mixing) -> Params:
    """Finite parameters that stand for a limit: every total of alpha below 1e-12 or above 1e12."""
    sign, worst = (-1, np.max) if limit == "grouped" else (1, np.min)
    return _with_total(problem, params, sign * np.log(1e12), worst)


def _subsample(problem: Problem, rng: np.random.Generator) -> Problem:
    """Whole clusters at random, each cut short if clusters are few and large."""
    clusters, target = problem.clusters, max(_SEARCH_ROWS, 400 * len(problem.x))
    if problem.nobs <= 1.3 * target:
        return problem
    sizes = np.minimum(clusters.sizes, max(target // len(clusters.sizes), 200))
    shuffled = rng.permutation(len(sizes))
    which = np.sort(shuffled[np.cumsum(sizes[shuffled]) <= target])
    patterns, pattern = np.unique(clusters.pattern[which], return_inverse=True)
    kept = Clusters(np.append(0, np.cumsum(sizes[which])), pattern)
    # Rows are in random order within a cluster, so the first few are a fair sample.
    rows = np.arange(kept.bounds[-1]) + (clusters.bounds[which] - kept.bounds[:-1])[kept.of_row]
    return replace(problem.take(rows, kept), w=np.ascontiguousarray(problem.w[:, patterns]))
