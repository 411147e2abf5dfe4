"""The contest among the starts at one K, for the summit that the finish will climb."""

from dataclasses import dataclass, field

import numpy as np

from lmmformula.estimation import finish, mcem, starts
from lmmformula.estimation.problem import Problem
from lmmformula.estimation.starts import Start
from lmmformula.parallel.runner import Check
from lmmformula.parameters import Params
from lmmformula.posterior.plan import MEASURING

_FIELD = 16  # random starts in one race, at most
_ROUNDS = 5  # of swaps, at most, while each finds something better
_SHAKES = 42  # over K: how many may fail in a row where summits lie close together
SHAKEN = 4  # the largest K that is shaken by default; beyond it, swaps gain more for the time


@dataclass
class Contest:
    problem: Problem
    maxiter: int
    stretch: int
    rng: np.random.Generator
    check: Check
    tried: list[Start] = field(default_factory=list)

    @property
    def best(self) -> Start | None:
        return mcem.best(self.tried)

    def at_random(self, base: Params, k: int, count: int) -> None:
        for first in range(0, count, _FIELD):
            styles = range(first, min(first + _FIELD, count))
            self._enter([starts.random_start(self.problem, base, k, i, self.rng) for i in styles])

    def improve(
        self, base: Params, k: int, parent: Start | None, n_starts: int | None, patience: int
    ) -> None:
        """Split `parent`, the best with K - 1; then swap and shake the best so far.

        It stops at `n_starts` in all or, without that, when `patience` rounds find nothing better.
        """

        def room(wanted: int) -> range:
            return range(wanted if n_starts is None else min(wanted, n_starts - len(self.tried)))

        if parent is not None:
            self._enter([starts.split(self.problem, parent, i, self.rng) for i in room(k + 1)])
        for turn in range(_ROUNDS if n_starts is None else n_starts):
            before, numbers = self.best, [turn * (k + 2) + i for i in room(k + 2)]
            if not numbers:
                break
            if before is None:
                self.at_random(base, k, len(numbers))
                continue
            self._enter([starts.swap(self.problem, before, i, self.rng) for i in numbers])
            if n_starts is not None:
                for _ in room(3):
                    self._shake()
            elif max(start.llf for start in mcem.ranked(self.tried)) < before.llf + 1.0:
                patience -= 1
            if not patience:
                break
        if n_starts is None and k <= SHAKEN:
            # Where large clusters are sampled, close summits are lost in the noise anyway.
            sharp = self.problem.is_exact(k, MEASURING)
            self._shake_while_rugged(_SHAKES // k if sharp else 4)

    def _try(self, start: Start) -> None:
        start.take(finish.trial(self.problem, start.params, self.maxiter, self.rng, self.check))

    def _enter(self, fresh: list[Start]) -> None:
        """Race new starts, and give a trial climb to those that head somewhere new."""
        mcem.race(self.problem, fresh, self.stretch, self.rng, self.check)
        self.tried += fresh
        for start in [start for start in mcem.ranked(fresh) if start.status == "running"]:
            rivals = [rival for rival in self.tried if rival.finished]
            if any(starts.alike(start, rival) for rival in rivals):
                start.status = "duplicate"
            elif any(start.llf < rival.llf - _hope(rival) for rival in rivals):
                start.status = "dropped"
            else:
                self._try(start)
        if any(start.finished for start in self.tried):
            for start in fresh:
                start.resp = start.resp if start.finished else None

    def _shake(self) -> float:
        """How much higher a summit was found beside the best; -inf if no other was."""
        if (best := self.best) is None:
            return -np.inf
        self.tried.append(start := starts.shake(self.problem, best, self.rng))
        mcem.advance(self.problem, [start], 8, self.rng, self.check)
        if start.status != "collapsed":
            self._try(start)
        other = start.finished and not starts.alike(start, best, 0.9985)
        return start.llf - best.llf if other else -np.inf

    def _shake_while_rugged(self, patience: int) -> None:
        """Briefly if every shake leads back to the same summit, and otherwise for longer."""
        rugged, quiet = False, 0
        for _ in range(3 * patience):
            gap = self._shake()
            rugged, quiet = rugged or abs(gap) < 20, 0 if gap > 0.1 else quiet + 1
            if quiet >= (patience if rugged else 4):
                break


def _hope(rival: Start) -> float:
    """How far a start may trail a finished rival and still catch up, going by the rival's gain."""
    before = [llf for _, stage, llf in rival.trace if stage == "mcem"]
    return 5.0 + 2 * max(rival.llf - before[-1], 0.0)
