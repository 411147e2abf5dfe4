"""Which K to search, and for how long.

1. Two brief searches pass through every K, each K starting from the fits at the one before.
2. A K that could win gets further independent searches, until enough of them agree. The best K's
   neighbours are then searched from its fits, and may overtake it.
3. If the best K's searches stopped improving at once, two of them look again for a small class.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lmmformula._random import stream
from lmmformula._runner import Runner
from lmmformula.estimation.search import evidence
from lmmformula.estimation.search.chains import Schedule
from lmmformula.estimation.search.mcem import Engine
from lmmformula.estimation.search.moves import Moves
from lmmformula.estimation.search.population import Outcome, Population
from lmmformula.estimation.search.settings import SETTINGS
from lmmformula.estimation.search.with_effects.mcem import engine_for
from lmmformula.estimation.solution import Solution
from lmmformula.likelihood import limits
from lmmformula.likelihood.mixing.plan import CLIMBING
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.problem import Problem
from lmmformula.records.evidence import Evidence

Searches = dict[int, list[Outcome]]  # by K
Contenders = Callable[[Searches], list[int]]  # the K that could win, the best first

_PER_ROUND = 8  # searches of one K, at most


class _Task(NamedTuple):
    """One search to begin, or to continue."""

    k: int
    number: int  # among the searches of that K
    begun: Outcome | None = None
    neighbour: Outcome | None = None  # a search of K - 1 or K + 1, to take starts from


@dataclass(frozen=True, kw_only=True)
class Search:
    problem: Problem
    pooled: Params
    n_starts: int | None  # searches of each K that could win; None leaves it to the evidence
    maxiter: int
    seed: int
    runner: Runner
    surrogate: Problem | None = None  # what is searched in place of `problem`, such as a sample

    def run(
        self,
        candidates: list[int],
        cost: float | None,
        rivals: Mapping[int, float],
        earlier: Mapping[int, "Ranking"] | None = None,
    ) -> dict[int, "Ranking"]:
        """Starts for each K, those that could win first. It continues any `earlier` searches.

        `cost` is what the criterion charges for a parameter, in log-likelihood; without one, every
        K is searched in full. `rivals` are the log-likelihoods of other K.
        """
        contenders = partial(evidence.contenders, self.problem, self.engine.problem, cost, rivals)
        if earlier is None:
            numbers = range(min(self.n_starts or 2, 2) if candidates else 0)
            surveys = self._map(self._survey, [(candidates, contenders, n) for n in numbers])
            searches = {k: [survey[k][0] for survey in surveys] for k in candidates}
        else:
            searches = {k: list(earlier[k].made) for k in candidates}
        self._deepen(searches, contenders)
        in_full = contenders(searches)
        best = {k: max(made, key=lambda outcome: outcome.value) for k, made in searches.items()}
        return {
            k: Ranking(
                search=self,
                k=k,
                made=searches[k],
                neighbours=[best[n] for n in (k - 1, k + 1) if n in best],
                brief=k not in in_full,
            )
            for k in dict.fromkeys([*in_full, *candidates])
        }

    def from_random(self, k: int, count: int, rng: np.random.Generator) -> list[Params]:
        """Short runs of MCEM from random starts alone, best first, less those that collapsed."""
        theta = Moves(coordinates=self.engine.coordinates, rng=rng).at_random(count, k)
        schedule = Schedule(SETTINGS.iterations, SETTINGS.averaged, SETTINGS.momentum)
        fits = self.engine.chains(k, rng)(theta, schedule)
        order = np.argsort(-fits.value, kind="stable")[: np.isfinite(fits.value).sum()]
        return [self.engine.coordinates.to_params(fits.theta[at]) for at in order]

    @cached_property
    def engine(self) -> Engine:
        sample = self.problem if self.surrogate is None else self.surrogate
        return engine_for(sample)(problem=sample, pooled=self.pooled)

    def rng(self, purpose: str, *numbers: int) -> np.random.Generator:
        return stream(self.seed, f"{purpose} {self.problem.mixing.name}", *numbers)

    def _map(self, function: Callable[..., Any], tasks: list[Any]) -> list[Any]:
        if tasks:
            self.engine.compile()
        return self.runner.map(function, tasks, self.problem.is_light)

    def _survey(self, candidates: list[int], contenders: Contenders, number: int) -> Searches:
        """A brief search of each K in turn, and a briefer one once K has stopped paying."""
        found: Searches = {}
        for k in candidates:
            population = Population(self.engine, k, self.rng("survey", k, number), None)
            if k - 1 in found and len(found[k - 1][0].members.value):
                population.from_neighbour(found[k - 1][0].members)
            else:
                population.from_random()
            population.improve(patience=int(k - 1 not in found or k - 1 in contenders(found)))
            found[k] = [population.standing()]
        return found

    def _deepen(self, searches: Searches, contenders: Contenders) -> None:
        """Add to `searches` until the evidence calls for no more."""
        shared: set[int] = set()  # the K whose neighbours have had their fits
        looked: set[int] = set()  # and those in which a small class has been looked for
        while leading := contenders(searches):
            tasks = [task for k in leading for task in self._due(searches[k], k, k == leading[0])]
            if leading[0] not in shared and searches[leading[0]][0].end is not None:
                shared.add(leading[0])
                tasks += self._beside(searches, leading)
            if not tasks and self._look_again(searches, leading[0], looked):
                continue
            if not tasks:
                break
            tasks.sort(key=lambda task: -task.k)
            for task, outcome in zip(tasks, self._map(self._search, tasks), strict=True):
                searches[task.k][task.number : task.number + 1] = [outcome]

    def _look_again(self, searches: Searches, k: int, looked: set[int]) -> bool:
        """Continue two searches of K with small classes, if that is called for."""
        is_hurried = self.n_starts is not None and self.n_starts <= 2
        if k in looked or is_hurried or not evidence.fell_quickly(self.engine, searches[k]):
            return False
        looked.add(k)
        tasks = [(k, number, outcome) for number, outcome in enumerate(searches[k][:2])]
        searches[k][:2] = self._map(self._with_small_class, tasks)
        return True

    def _with_small_class(self, k: int, number: int, ended: Outcome) -> Outcome:
        population = Population(self.engine, k, self.rng("small", k, number), ended)
        if not population.finds_small_class():
            return ended
        population.improve()
        return max(ended, population.conclude(self.maxiter), key=lambda outcome: outcome.value)

    def _due(self, made: list[Outcome], k: int, is_best: bool) -> list[_Task]:
        """The further searches of a K that could win."""
        begun = [_Task(k=k, number=n, begun=one) for n, one in enumerate(made) if one.end is None]
        if self.n_starts is not None:
            more = min(self.n_starts - len(made), _PER_ROUND)
        else:
            more = 0 if begun else evidence.searches_needed(self.engine, made, is_best)
        return begun + [_Task(k=k, number=n) for n in range(len(made), len(made) + more)]

    def _beside(self, searches: Searches, leading: list[int]) -> list[_Task]:
        """Search K - 1 and K + 1 from the best K's fits, each from one search to stay apart.

        Without this, schools ends at K = 4, not 5, and 5 higher in BIC.
        """
        leader = leading[0]
        return [
            _Task(k=k, number=number, begun=outcome, neighbour=searches[leader][number])
            for k in (leader + 1, leader - 1)
            if k in searches and k not in leading
            for number, outcome in enumerate(searches[k][:2])
            if outcome.end is None
        ]

    def _search(
        self, k: int, number: int, begun: Outcome | None, neighbour: Outcome | None
    ) -> Outcome:
        population = Population(
            self.engine, k, self.rng("beside" if neighbour else "search", k, number), begun
        )
        if begun is None:
            population.from_random(batches=2)
        if neighbour is None:
            population.from_annealing()
            population.improve(0 if begun and begun.exhausted else None)
            return population.conclude(self.maxiter)
        # A rare component can lift the next K by any amount, so it is searched in earnest. The K
        # before could only have missed what the best K has.
        population.from_neighbour(neighbour.members)
        population.improve(None if k > neighbour.members.rows.shape[1] else 0, hard=True)
        return population.standing()


@dataclass(kw_only=True)
class Ranking:
    """What the searches of one K found."""

    search: Search
    k: int
    made: list[Outcome]
    neighbours: list[Outcome]  # the best search of K - 1 and of K + 1
    brief: bool  # the K could not win
    _ranked: list[Outcome] = field(default_factory=list)  # `made`, as `starts` has left them

    @property
    def highest(self) -> float:
        """The best log-likelihood on the way, even of a start that collapsed later."""
        scale = evidence.scale_of(self.search.problem, self.search.engine.problem)
        return scale * max(each.members.value.max(initial=-np.inf) for each in self.made)

    def starts(self, spare: int = 3) -> Iterator[tuple[Params, bool]]:
        """Best first, each with whether it could end above those before it.

        Searches that disagree are first merged, which gains up to 5.6 on state output. Where a
        brief climb would be noisy, longer MCEM takes its place, which gains up to 3.5.
        """
        search, engine = self.search, self.search.engine
        made = self._ranked = sorted(self.made, key=lambda outcome: -outcome.value)
        if not self.brief and evidence.is_open(engine, made):
            population = self._pool()
            for neighbour in self.neighbours:
                population.from_neighbour(neighbour.members)
            population.improve()
            made[0] = max(made[0], population.conclude(search.maxiter), key=lambda one: one.value)
        elif self.brief and made[0].end is None and not search.problem.is_exact(self.k, CLIMBING):
            population = self._pool()
            population.settle()
            made[0] = population.standing()
        for theta, is_rival in evidence.finalists(engine, made, spare):
            yield engine.coordinates.to_params(theta), is_rival

    def evidence(self, found: Solution) -> Evidence:
        """Which of the searches reached the maximum that a climb from `starts` has `found`."""
        problem, engine, params = self.search.problem, self.search.engine, found.params
        if found.mixing != problem.mixing:
            params = limits.stand_in(problem, params, found.mixing)
        chains = engine.chains(self.k, self.search.rng("evidence"))
        reported = chains.evaluate(params) if engine.problem is problem else None
        return evidence.summarise(engine, found, reported, self._ranked, self.brief)

    def _pool(self) -> Population:
        """The best search, with the fits of all the others."""
        rng = self.search.rng("pool", self.k, 0)
        population = Population(self.search.engine, self.k, rng, self._ranked[0])
        for other in self._ranked[1:]:
            population.admit(other.members)
        return population
