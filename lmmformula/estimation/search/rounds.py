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
from lmmformula.estimation.search.evolution import Evolution, Outcome
from lmmformula.estimation.search.mcem import MCEM
from lmmformula.estimation.search.moves import Moves
from lmmformula.estimation.search.settings import SETTINGS
from lmmformula.estimation.search.with_effects.mcem import mcem_for
from lmmformula.estimation.search.workspace import Schedule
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
    """The arguments of one search that is to be begun, or continued."""

    k: int
    number: int  # among the searches of that K
    begun: Outcome | None = None
    neighbour: Outcome | None = None  # a search of K - 1 or K + 1, to take starts from


@dataclass(frozen=True, kw_only=True)
class Search:
    """The search for good starts of one problem at several K, which shares out the effort."""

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
        """Search each K in `candidates`, and return its ranked starts, with the K that could win
        first.

        `cost` is what the criterion charges for a parameter, in log-likelihood; without one, every
        K is searched in full. `rivals` are the log-likelihoods of other K. Any `earlier` searches
        are continued.
        """
        contenders = partial(evidence.contenders, self.problem, self.mcem.problem, cost, rivals)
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
        """Return the ends of short runs of MCEM from `count` random starts with k components.

        They come best first, without those that collapsed.
        """
        theta = Moves(coordinates=self.mcem.coordinates, rng=rng).at_random(count, k)
        schedule = Schedule(SETTINGS.iterations, SETTINGS.averaged, SETTINGS.momentum)
        fits = self.mcem.chains(k, rng)(theta, schedule)
        order = np.argsort(-fits.value, kind="stable")[: np.isfinite(fits.value).sum()]
        return [self.mcem.coordinates.to_params(fits.theta[at]) for at in order]

    @cached_property
    def mcem(self) -> MCEM:
        """The Monte Carlo EM that all the searches share, for the surrogate if there is one."""
        sample = self.problem if self.surrogate is None else self.surrogate
        return mcem_for(sample)(problem=sample, pooled=self.pooled)

    def rng(self, purpose: str, *numbers: int) -> np.random.Generator:
        """Return the random stream for this seed and mixing that `purpose` and `numbers` name."""
        return stream(self.seed, f"{purpose} {self.problem.mixing.name}", *numbers)

    def _map(self, function: Callable[..., Any], tasks: list[Any]) -> list[Any]:
        """Return function(*task) for each of `tasks`, perhaps in parallel, after compiling the
        kernels.
        """
        if tasks:
            self.mcem.compile()
        return self.runner.map(function, tasks, self.problem.is_light)

    def _survey(self, candidates: list[int], contenders: Contenders, number: int) -> Searches:
        """Make one brief search of each K in `candidates` in turn, and return their outcomes by K.

        Each starts from the fits at K - 1, and breeds only if `contenders` says that K - 1 could
        win. `number` picks the random streams.
        """
        found: Searches = {}
        for k in candidates:
            evolution = Evolution(self.mcem, k, self.rng("survey", k, number), None)
            if k - 1 in found and len(found[k - 1][0].members.value):
                evolution.from_neighbour(found[k - 1][0].members)
            else:
                evolution.from_random()
            evolution.improve(patience=int(k - 1 not in found or k - 1 in contenders(found)))
            found[k] = [evolution.standing()]
        return found

    def _deepen(self, searches: Searches, contenders: Contenders) -> None:
        """Add to `searches`, in place, further searches of the K that `contenders` says could win.

        It goes on until the evidence calls for no more.
        """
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
        """Continue two of the `searches` of k with a look for a small class; return whether it did.

        It does so only if they stopped improving at once and k is not in `looked`, to which k is
        then added.
        """
        is_hurried = self.n_starts is not None and self.n_starts <= 2
        if k in looked or is_hurried or not evidence.fell_quickly(self.mcem, searches[k]):
            return False
        looked.add(k)
        tasks = [(k, number, outcome) for number, outcome in enumerate(searches[k][:2])]
        searches[k][:2] = self._map(self._with_small_class, tasks)
        return True

    def _with_small_class(self, k: int, number: int, ended: Outcome) -> Outcome:
        """Return the better of the outcome `ended` and a continuation that looks for a small class.

        `ended` is search `number` among those with k components.
        """
        evolution = Evolution(self.mcem, k, self.rng("small", k, number), ended)
        if not evolution.finds_small_class():
            return ended
        evolution.improve()
        return max(ended, evolution.conclude(self.maxiter), key=lambda outcome: outcome.value)

    def _due(self, made: list[Outcome], k: int, is_best: bool) -> list[_Task]:
        """Return the tasks for a K that could win: its unfinished searches in `made`, and any new
        ones.

        New ones are added up to `n_starts`, or else as the evidence needs; more if this K
        `is_best`.
        """
        begun = [_Task(k=k, number=n, begun=one) for n, one in enumerate(made) if one.end is None]
        if self.n_starts is not None:
            more = min(self.n_starts - len(made), _PER_ROUND)
        else:
            more = 0 if begun else evidence.searches_needed(self.mcem, made, is_best)
        return begun + [_Task(k=k, number=n) for n in range(len(made), len(made) + more)]

    def _beside(self, searches: Searches, leading: list[int]) -> list[_Task]:
        """Return tasks that continue the searches of K - 1 and K + 1 from the fits of the best K.

        The best K is leading[0], and a neighbour that is in `leading` is skipped. A brief search
        can miss a maximum with which its K would win. Each task draws on one search, so that they
        stay independent.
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
        """Make search `number` with k components, or continue it from `begun`, and return its
        outcome.

        With a `neighbour`, a search of k - 1 or k + 1, it breeds from that one's fits and makes no
        final climb.
        """
        evolution = Evolution(
            self.mcem, k, self.rng("beside" if neighbour else "search", k, number), begun
        )
        if begun is None:
            evolution.from_random(batches=2)
        if neighbour is None:
            evolution.from_annealing()
            evolution.improve(0 if begun and begun.exhausted else None)
            return evolution.conclude(self.maxiter)
        # A rare component can lift the next K by any amount, so it is searched in earnest. The K
        # before could only have missed what the best K has.
        evolution.from_neighbour(neighbour.members)
        evolution.improve(None if k > neighbour.members.rows.shape[1] else 0, hard=True)
        return evolution.standing()


@dataclass(kw_only=True)
class Ranking:
    """What the searches of one K found, from which the starts for the finish are taken."""

    search: Search
    k: int
    made: list[Outcome]
    neighbours: list[Outcome]  # the best search of K - 1 and of K + 1
    brief: bool  # the K could not win
    _ranked: list[Outcome] = field(default_factory=list)  # `made`, as `starts` has left them

    @property
    def highest(self) -> float:
        """The best log-likelihood that the searches saw, scaled from any sample to the whole data.

        It may belong to a start that collapsed later.
        """
        scale = evidence.scale_of(self.search.problem, self.search.mcem.problem)
        return scale * max(each.members.value.max(initial=-np.inf) for each in self.made)

    def starts(self, spare: int = 3) -> Iterator[tuple[Params, bool]]:
        """Yield starts for the finish, best first, each with whether it could end above those
        before it.

        The last `spare` are runners-up of the best search. Searches that disagree are first merged,
        since each may have found a part of the best fit. Where a brief climb would be noisy, longer
        MCEM takes its place.
        """
        search = self.search
        mcem = self.search.mcem
        made = self._ranked = sorted(self.made, key=lambda outcome: -outcome.value)
        if not self.brief and evidence.is_open(mcem, made):
            evolution = self._pool()
            for neighbour in self.neighbours:
                evolution.from_neighbour(neighbour.members)
            evolution.improve()
            made[0] = max(made[0], evolution.conclude(search.maxiter), key=lambda one: one.value)
        elif self.brief and made[0].end is None and not search.problem.is_exact(self.k, CLIMBING):
            evolution = self._pool()
            evolution.settle()
            made[0] = evolution.standing()
        for theta, is_rival in evidence.finalists(mcem, made, spare):
            yield mcem.coordinates.to_params(theta), is_rival

    def evidence(self, found: Solution) -> Evidence:
        """Return the record of which searches reached `found`, the maximum after the finish."""
        problem = self.search.problem
        mcem = self.search.mcem
        params = found.params
        if found.mixing != problem.mixing:
            params = limits.stand_in(problem, params, found.mixing)
        chains = mcem.chains(self.k, self.search.rng("evidence"))
        reported = chains.evaluate(params) if mcem.problem is problem else None
        return evidence.summarise(mcem, found, reported, self._ranked, self.brief)

    def _pool(self) -> Evolution:
        """Return a continuation of the best search, with the fits of all the others added."""
        rng = self.search.rng("pool", self.k, 0)
        evolution = Evolution(self.search.mcem, self.k, rng, self._ranked[0])
        for other in self._ranked[1:]:
            evolution.admit(other.members)
        return evolution
