"""The default fit's search: which K to search, for how long, and when to stop.

1. Two searches each take a brief look at every K, building on the K before.
2. A K that could win gets further independent searches, until enough of them agree. The leader's
   neighbours are then searched from its fits, and may come to lead in turn.
3. The best fit at each K is climbed to its maximum, and set against the limits of alpha.
4. A K that ends below a smaller one starts again from that.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lmmformula._random import stream
from lmmformula.estimation import evidence, limits, starts
from lmmformula.estimation.maximise import Maximiser
from lmmformula.estimation.mcem import Engine
from lmmformula.estimation.population import Outcome, Population
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.solution import NO_SEARCH, Evidence, Solution
from lmmformula.estimation.with_intercept.mcem import InterceptEngine
from lmmformula.mixing import Mixing
from lmmformula.parallel.runner import Runner
from lmmformula.parameters import Params
from lmmformula.posterior.plan import CLIMBING

Searches = dict[int, list[Outcome]]  # by K
Solutions = dict[int, Solution | None]  # by K; None where every start collapsed
Contenders = Callable[[Searches], list[int]]  # the K that could win, the leader first

_AT_ONCE = 8  # searches of one K in a round: few enough tasks for threads, which can be stopped


class _Task(NamedTuple):
    """One search to begin, or to go on with."""

    k: int
    number: int  # among the searches of that K
    begun: Outcome | None = None
    leader: Outcome | None = None  # a search of the neighbouring K, to take starts from


@dataclass(frozen=True, kw_only=True)
class Search:
    """The options of a fit, and the steps that use them."""

    problem: Problem
    engine: Engine  # on a sample of the rows, if they are many
    n_starts: int | None  # searches of each K that could win; None leaves it to the evidence
    maxiter: int
    seed: int
    runner: Runner

    @classmethod
    def of(
        cls,
        problem: Problem,
        *,
        n_starts: int | None,
        maxiter: int,
        seed: int,
        runner: Runner,
        pooled: Params | None = None,
    ) -> "Search":
        sample = starts.subsample(problem, stream(seed, "sample"))
        engine = InterceptEngine if problem.random_intercept else Engine
        return cls(
            problem=problem,
            engine=engine(
                problem=sample, pooled=starts.pooled(problem) if pooled is None else pooled
            ),
            n_starts=n_starts,
            maxiter=maxiter,
            seed=seed,
            runner=runner,
        )

    def on(self, problem: Problem, rng: np.random.Generator) -> "Search":
        """One of many refits to other data, which makes two searches unless told otherwise."""
        seed, n_starts = int(rng.integers(2**62)), self.n_starts or 2
        return self.of(
            problem, n_starts=n_starts, maxiter=self.maxiter, seed=seed, runner=self.runner
        )

    def run(
        self,
        candidates: list[int],
        cost: float | None = None,
        known: Mapping[int, Solution | None] | None = None,
    ) -> Solutions:
        """The best fit at each K.

        `cost` is what the criterion charges for a parameter, in log-likelihood; without one,
        every K is searched in full. `known` holds fits at smaller K, which these compete with.
        """
        solutions: Solutions = dict(known or {})
        wanted = [k for k in candidates if not self.problem.components.labels_are_known(k)]
        for k in set(candidates) - set(wanted):
            solutions[k] = self.run_from(self.engine.pooled, NO_SEARCH)
        rivals = {k: found.objective for k, found in solutions.items() if found}
        contenders = partial(evidence.contenders, self.problem, self.engine.problem, cost, rivals)

        searches = self._survey(wanted, contenders)
        solutions |= self._search_and_solve(searches, contenders)
        for k in wanted:
            solutions[k] = self._against_limits(solutions[k])
        solutions = dict(sorted((solutions | self._remeasured(solutions, wanted)).items()))
        return self._nested(solutions, searches)

    def run_from(self, params: Params, kind: str = "given") -> Solution | None:
        """The maximum nearest to `params`."""
        found = self.maximiser.maximise(params, brief=False)
        return found and replace(found, evidence=Evidence.of_climb(kind, found))

    def run_plain(self, k: int) -> Solution | None:
        """From random starts alone, for where there are very many small fits to make."""
        if self.problem.components.labels_are_known(k):
            return self.run_from(self.engine.pooled, NO_SEARCH)
        rng, count = self._rng("plain", k), self.n_starts or 8
        fits = starts.random_fits(self.engine, k, count, rng)
        return next(filter(None, map(self.run_from, fits[:3])), None)

    @property
    def maximiser(self) -> Maximiser:
        return Maximiser(problem=self.problem, maxiter=self.maxiter, seed=self.seed)

    def _rng(self, purpose: str, *numbers: int) -> np.random.Generator:
        return stream(self.seed, f"{purpose} {self.problem.mixing.name}", *numbers)

    def _map(self, function: Callable[..., Any], tasks: list[Any]) -> list[Any]:
        if tasks:
            self.engine.compile()
        return self.runner.map(function, tasks, self.problem.is_light)

    def _population(self, purpose: str, k: int, number: int, begun: Outcome | None) -> Population:
        rng = self._rng(purpose, k, number)
        return Population(self.engine, k, rng, begun)

    # Step 1.

    def _survey(self, wanted: list[int], contenders: Contenders) -> Searches:
        numbers = range(min(self.n_starts or 2, 2) if wanted else 0)
        surveys = self._map(self._survey_once, [(wanted, contenders, number) for number in numbers])
        return {k: [survey[k][0] for survey in surveys] for k in wanted}

    def _survey_once(self, wanted: list[int], contenders: Contenders, number: int) -> Searches:
        """A brief search of each K in turn, and a briefer one once K has stopped paying."""
        found: Searches = {}
        for k in wanted:
            population = self._population("survey", k, number, None)
            if k - 1 in found and len(found[k - 1][0].members.value):
                population.from_neighbour(found[k - 1][0].members)
            else:
                population.from_random()
            population.breed(patience=int(k - 1 not in found or k - 1 in contenders(found)))
            found[k] = [population.standing()]
        return found

    # Step 2.

    def _deepen(self, searches: Searches, contenders: Contenders) -> None:
        """Add to `searches` until the evidence calls for no more."""
        shared: set[int] = set()  # the K whose neighbours have had their fits
        while leading := contenders(searches):
            tasks = [task for k in leading for task in self._due(searches[k], k, k == leading[0])]
            if leading[0] not in shared and searches[leading[0]][0].end is not None:
                shared.add(leading[0])
                tasks += self._beside(searches, leading)
            if not tasks:
                break
            tasks.sort(key=lambda task: -task.k)
            for task, outcome in zip(tasks, self._map(self._search, tasks), strict=True):
                searches[task.k][task.number : task.number + 1] = [outcome]

    def _due(self, made: list[Outcome], k: int, leads: bool) -> list[_Task]:
        """The further searches of a K that could win."""
        begun = [_Task(k=k, number=n, begun=one) for n, one in enumerate(made) if one.end is None]
        if self.n_starts is not None:
            more = min(self.n_starts - len(made), _AT_ONCE)
        else:
            more = 0 if begun else evidence.searches_needed(self.engine, made, leads)
        return begun + [_Task(k=k, number=n) for n in range(len(made), len(made) + more)]

    def _beside(self, searches: Searches, leading: list[int]) -> list[_Task]:
        """Likewise for the leader's neighbours. Each takes from one search, to stay independent."""
        leader = leading[0]
        return [
            _Task(k=k, number=number, begun=outcome, leader=searches[leader][number])
            for k in (leader + 1, leader - 1)
            if k in searches and k not in leading
            for number, outcome in enumerate(searches[k][:2])
            if outcome.end is None
        ]

    def _search(
        self, k: int, number: int, begun: Outcome | None, leader: Outcome | None
    ) -> Outcome:
        population = self._population("beside" if leader else "search", k, number, begun)
        if begun is None:
            population.from_random(batches=2)
        if leader is None:
            population.breed(0 if begun and begun.bred_out else None)
            return population.conclude(self.maxiter)
        # A rare component can lift the next K by any amount, so it is searched in earnest. The K
        # before could only have missed what the leader has.
        population.from_neighbour(leader.members)
        population.breed(None if k > leader.members.rows.shape[1] else 0, hard=True)
        return population.standing()

    # Step 3.

    def _search_and_solve(self, searches: Searches, contenders: Contenders) -> Solutions:
        """Steps 2 and 3. If the leader then collapses, the others get the effort that it denied."""
        solved, left = Solutions(), dict(searches)
        while left:
            self._deepen(left, contenders)
            in_full = contenders(left)
            was_brief = [k for k, found in solved.items() if found and found.evidence.brief]
            due = [k for k in left if k not in solved or (k in in_full and k in was_brief)]
            solved |= self._solve_all(left, due, in_full)
            if not in_full or solved[in_full[0]]:
                break
            left = {k: made for k, made in left.items() if solved[k]}
        return solved

    def _solve_all(self, searches: Searches, due: list[int], in_full: list[int]) -> Solutions:
        order = sorted(due, key=lambda k: (k not in in_full, -k))
        best = {k: max(made, key=lambda outcome: outcome.value) for k, made in searches.items()}
        tasks = [
            (k, searches[k], [best[n] for n in (k - 1, k + 1) if n in best], k not in in_full)
            for k in order
        ]
        return dict(zip(order, self._map(self._solve, tasks), strict=True))

    def _pool(self, k: int, made: list[Outcome]) -> Population:
        """The first search, with the fits of all the others."""
        population = self._population("pool", k, 0, made[0])
        for other in made[1:]:
            population.admit(other.members)
        return population

    def _merged(self, k: int, made: list[Outcome], neighbours: list[Outcome]) -> Outcome:
        """The best search goes on, with the others' fits and the neighbours' to breed from."""
        population = self._pool(k, made)
        for neighbour in neighbours:
            population.from_neighbour(neighbour.members)
        population.breed()
        return max(made[0], population.conclude(self.maxiter), key=lambda outcome: outcome.value)

    def _settled(self, k: int, made: list[Outcome]) -> Outcome:
        """Where a brief climb would be noisy, more MCEM gets higher, and sooner."""
        population = self._pool(k, made)
        population.settle()
        return population.standing()

    def _solve(
        self, k: int, made: list[Outcome], neighbours: list[Outcome], brief: bool
    ) -> Solution | None:
        """Climb from the best fit, and from any other too close to it for the ranking to tell."""
        made = sorted(made, key=lambda outcome: -outcome.value)
        best = None
        close: tuple[Mixing, ...] = ()
        if not brief and evidence.is_open(self.engine, made):
            made[0] = self._merged(k, made, neighbours)
        elif brief and made[0].end is None and not self.problem.is_exact(k, CLIMBING):
            made[0] = self._settled(k, made)
        for theta, is_rival in evidence.finalists(self.engine, made):
            if best and (brief or not is_rival):
                break
            found = self.maximiser.maximise(self.engine.coordinates.to_params(theta), brief=brief)
            close += tuple(m for m in found.close_limits if m not in close) if found else ()
            if found and (best is None or found.objective > best.objective):
                best = found
        if best is None:
            return None
        params = best.params
        if best.mixing != self.problem.mixing:
            params = limits.stand_in(self.problem, params, best.mixing)
        chains = self.engine.chains(k, self._rng("evidence"))
        reported = None if self.engine.problem is not self.problem else chains.score(params)
        summary = evidence.summarise(self.engine, best, reported, made, brief)
        return replace(best, evidence=summary, close_limits=close)

    def _against_limits(self, found: Solution | None) -> Solution | None:
        """Where a limit of alpha came close, its own search, which is GlobalMixture's, is made."""
        for mixing in found.close_limits if found else ():
            assert found is not None
            k, brief, search = found.params.n_components, found.evidence.brief, self._under(mixing)
            limit = search.run([k], cost=np.inf if brief else None, known={1: None})[k]
            if limit and limit.llf > found.llf - 1e-4:
                higher = self.maximiser.with_limit(found, limit, brief)
                found = replace(higher, evidence=limit.evidence)
        return found

    def _under(self, mixing: Mixing) -> "Search":
        problem = self.problem.with_mixing(mixing)
        is_whole = self.engine.problem is self.problem
        sample = problem if is_whole else self.engine.problem.with_mixing(mixing)
        return replace(self, problem=problem, engine=replace(self.engine, problem=sample))

    # Step 4.

    def _remeasured(self, solutions: Solutions, wanted: list[int]) -> Solutions:
        doubtful = [k for k in self.maximiser.in_doubt(solutions) if k in wanted]
        again = self._map(self.maximiser.remeasured, [(solutions[k],) for k in doubtful])
        return dict(zip(doubtful, again, strict=True))

    def _nested(self, solutions: Solutions, searches: Searches) -> Solutions:
        scale = evidence.scale_of(self.problem, self.engine.problem)
        values = {k: np.concatenate([o.members.value for o in searches[k]]) for k in searches}
        searched = {
            k: scale * float(reached.max()) for k, reached in values.items() if len(reached)
        }
        can_shrink = min(searched, default=0) > len(self.problem.components.kinds)
        if can_shrink and not any(s for k, s in solutions.items() if k <= min(searched)):
            # Every promising fit ran into a spike, so a sound one is grown from a smaller K.
            smaller = self.run([min(searched) - 1], cost=np.inf)
            mended = self.maximiser.nested({**solutions, **smaller}, searched)
            return {k: mended[k] for k in solutions}
        return self.maximiser.nested(solutions, searched)
