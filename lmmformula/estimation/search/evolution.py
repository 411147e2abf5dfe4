"""One search at one K: a population of fits that breeds until it stops improving."""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula.estimation import finish
from lmmformula.estimation.search.annealing import annealed
from lmmformula.estimation.search.chains import Fits
from lmmformula.estimation.search.lanes import WIDTH
from lmmformula.estimation.search.mcem import MCEM
from lmmformula.estimation.search.moves import Moves
from lmmformula.estimation.search.partitions import partitioned
from lmmformula.estimation.search.settings import with_sure_labels
from lmmformula.estimation.search.workspace import Schedule
from lmmformula.records.evidence import Trace


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The state of one search at one K: its best fits, its history, and any climbed maximum."""

    members: Fits  # best first; none if every start collapsed
    trace: Trace  # of its best fit, by the iterations of MCEM that one start could have had
    was_easy: bool  # many random starts reached its best fit, and breeding found no better
    exhausted: bool = False  # it ran until it stopped improving
    end: Fits | None = None  # the maximum that a climb led to, if one has been made

    @property
    def best(self) -> Fits:
        """The search's best fit, as a set of one or none: the climbed maximum, or else the top
        member.
        """
        return (self.members if self.end is None else self.end).take(slice(1))

    @property
    def value(self) -> float:
        """The log-likelihood, with any log prior, of the search's best fit; -inf if it has none."""
        return float(self.best.value.max(initial=-np.inf))

    @property
    def iterations(self) -> int:
        """The iterations of MCEM so far, counting each generation's once, however many starts it
        had.
        """
        return self.trace[-1][0] if self.trace else 0


def separation(first: Fits, second: Fits) -> Array:
    """Return about twice the Kullback-Leibler divergence of each fit in `first` from each in
    `second`.

    It is the sum over parts of the data of the squared differences in log-likelihood, which does
    not depend on how the fits number their components.
    """
    return ((first.parts[:, None] - second.parts) ** 2).sum(axis=-1)


class Evolution:
    """One evolutionary search at one K: it keeps the best distinct fits, and breeds starts from
    them.

    It belongs to one thread.
    """

    def __init__(self, mcem: MCEM, k: int, rng: np.random.Generator, begun: Outcome | None) -> None:
        """Begin a search for k components with no fits, or go on from the outcome `begun`."""
        self.mcem = mcem
        self.k = k
        self.rng = rng
        self.settings = mcem.settings
        self._chains = mcem.chains(k, rng)
        self._moves = Moves(coordinates=mcem.coordinates, rng=rng)
        self._size = mcem.problem.layout(k).size
        batches = np.clip(self.settings.cells // (k * mcem.problem.n_rows), 1, 4)
        self._n_children = WIDTH * int(batches)
        self._members = begun.members if begun else Fits.empty(k, mcem.coordinates.size)
        self._suspects = Fits.empty(k, mcem.coordinates.size)
        self._trace = list(begun.trace) if begun else []
        self._was_easy = bool(begun and begun.was_easy)
        self._exhausted = False

    @property
    def _parents_from(self) -> Fits:
        """The fits that new starts are bred from, best first: the members and the suspect fits."""
        if not len(self._suspects.value):
            return self._members
        both = Fits.join([self._members, self._suspects])
        return both.take(np.argsort(-both.value, kind="stable"))

    @property
    def _best(self) -> float:
        """The highest value among the members and the suspect fits; -inf if there are none."""
        return float(
            max(fits.value.max(initial=-np.inf) for fits in (self._members, self._suspects))
        )

    def _distinct(self, fits: Fits, apart: float) -> Fits:
        """Return the best of `fits` that have not collapsed and differ from every better one kept.

        Two fits differ if their `separation` is at least `apart` for each parameter. At most
        `settings.members` are returned, best first.
        """
        sound = np.isfinite(fits.value).sum()
        fits = fits.take(
            np.argsort(-fits.value, kind="stable")[: min(sound, 4 * self.settings.members)]
        )
        is_near = separation(fits, fits) < apart * self._size
        kept = list[int]()
        passed = np.zeros(len(is_near), bool)
        while len(kept) < self.settings.members and not passed.all():
            kept.append(int(passed.argmin()))
            passed |= is_near[kept[-1]]
        return fits.take(np.array(kept, int))

    def _run(
        self, theta: Array, iterations: int, averaged: int, jitter: Array | None = None
    ) -> Fits:
        """Return the fits after `iterations` of MCEM from each start in `theta`.

        Each is the mean of its last `averaged` iterations. `jitter` disturbs each start's first
        M-steps.
        """
        schedule = Schedule(
            iterations=iterations, averaged=averaged, momentum=self.settings.momentum
        )
        return self._chains(theta, schedule, jitter)

    def admit(self, fits: Fits, iterations: int = 0) -> None:
        """Merge `fits` into the members, or the suspect fits, keeping only the best distinct ones.

        If they took any `iterations` of MCEM, the best value so far is added to the trace.
        """
        if fits.suspect.any():
            suspects = Fits.join([self._suspects, fits.take(fits.suspect)])
            self._suspects = self._distinct(suspects, self.settings.apart).take(
                slice(self.settings.suspects)
            )
            fits = fits.take(~fits.suspect)
        self._members = self._distinct(Fits.join([self._members, fits]), self.settings.apart)
        if iterations and len(self._members.value):
            now = self.standing()
            self._trace.append((now.iterations + iterations, "mcem", now.value))

    def _run_and_admit(self, theta: Array) -> Fits:
        """Run MCEM with random jitter from the new starts `theta`, admit the fits, and return them
        all.
        """
        width = max(self.mcem.coordinates.n_own / self.settings.jittered, 1.0)
        jitter = self.rng.uniform(*self.settings.jitter, len(theta)) / np.sqrt(width)
        children = self._run(
            self._moves.revived(theta), self.settings.iterations, self.settings.averaged, jitter
        )
        self.admit(children, self.settings.iterations)
        return children

    def _parents(self, fits: Fits, n: int) -> Fits:
        """Return n of `fits`, which are sorted best first, drawn with replacement to favour the
        better.
        """
        return fits.take((len(fits.value) * self.rng.random(n) ** 2).astype(int))

    def _begin(self, theta: Array) -> None:
        """Run and admit the first starts `theta`, and note whether many of them reach the best fit.

        With random effects, the last few are first replaced by starts from k-means on the clusters.
        """
        for at, start in enumerate(partitioned(self.mcem.coordinates, self.k, self.rng), 1):
            theta[-at] = start
        before = self._best
        children = self._run_and_admit(theta)
        agree = (children.value > self._best - 2 * self.settings.gain).mean() > 0.25
        self._was_easy = bool(
            agree or (self._was_easy and self._best < before + self.settings.gain)
        )

    def from_random(self, batches: int = 1) -> None:
        """Add to the search the fits from `batches` generations' worth of random starts."""
        self._begin(self._moves.at_random(batches * self._n_children, self.k))

    def from_annealing(self) -> None:
        """Add the fits from starts that annealing of whole clusters' labels gives, if it gives any.

        It does only where clusters keep to one component. The rest of the search then uses less
        jitter.
        """
        if not len(self._members.value):
            return
        coordinates = self.mcem.coordinates
        best = self._members.take(slice(1))
        params = coordinates.to_params(best.theta[0])
        width = float(np.median(best.widths) * coordinates.unit)
        if starts := annealed(self.mcem.problem, params, width, self.rng):
            theta = np.array([coordinates.to_theta(start) for start in starts])
            self.settings = with_sure_labels(self.settings)
            iterations = self.settings.iterations
            self.admit(self._run(theta, iterations, self.settings.averaged), iterations)

    def finds_small_class(self) -> bool:
        """Return whether long runs from the best fit, with one component made small, find a higher
        one.

        The fits of those runs are admitted.
        """
        mark = self._members.take(slice(1))
        settings = self.settings
        theta = self._moves.small(mark.take(np.zeros(settings.small_starts, int)))
        jitter = self.rng.uniform(0.0, settings.jitter[0], len(theta))
        iterations = settings.small_iterations
        self.admit(self._run(theta, iterations, settings.averaged, jitter), iterations)
        return self._has_moved_on(mark)

    def from_neighbour(self, other: Fits) -> None:
        """Add fits from starts made by adding a component to, or dropping one from, the fits
        `other`.

        `other` has one component fewer than this search, or one more.
        """
        if len(other.value):
            parents = self._parents(other, self._n_children)
            is_smaller = other.rows.shape[1] < self.k
            self._begin(self._moves.add(parents) if is_smaller else self._moves.drop(parents).theta)

    def _children(self, members: Fits) -> Array:
        """Return one generation of new starts, by crossing, perturbing and relocating `members`."""
        crossed = round(self.settings.crossed * self._n_children) if len(members.value) > 1 else 1
        perturbed = round(self.settings.perturbed * self._n_children)
        mates = members.take(self.rng.integers(len(members.value), size=crossed))
        return np.concatenate(
            [
                self._moves.cross(self._parents(members, crossed), mates),
                self._moves.perturb(self._parents(members, perturbed)),
                self._moves.relocate(
                    self._parents(members, self._n_children - crossed - perturbed)
                ),
            ]
        )

    def improve(self, patience: int | None = None, *, hard: bool = False) -> None:
        """Breed generations of starts until `patience` of them in a row have found no better fit.

        By default the patience grows with K. It is small where the best fit was found at once,
        unless a `hard` one is being looked for.
        """
        self._exhausted = patience is None
        mark = self._parents_from.take(slice(1))
        idle = 0
        for _ in range(self.settings.generations):
            if idle >= (self._patience(hard) if patience is None else patience):
                break
            if len(self._members.value):
                self._run_and_admit(self._children(self._parents_from))
            else:
                self.from_random()
            idle += 1
            if self._has_moved_on(mark):
                mark = self._parents_from.take(slice(1))
                idle = 0
                self._was_easy = False

    def _patience(self, hard: bool) -> float:
        """Return how many generations without a gain end the search.

        That grows with K, but is the least allowed if the best fit came easily and the search is
        not `hard`.
        """
        settings = self.settings
        if self._was_easy and not hard:
            return settings.least_patience
        return max(settings.patience * self.k * WIDTH / self._n_children, settings.least_patience)

    def _has_moved_on(self, mark: Fits) -> bool:
        """Return whether the search now has a fit that is clearly better than the earlier best,
        `mark`.

        A small gain at the same maximum does not count, since it is only the noise of MCEM.
        """
        if not self._best > mark.value.max(initial=-np.inf) + self.settings.gain:
            return False
        is_same = (separation(self._parents_from, mark)[0] < self.settings.apart * self._size).any()
        return not is_same or self._best > mark.value[0] + self.settings.margin

    def standing(self, end: Fits | None = None) -> Outcome:
        """Return the search's present state as an `Outcome`, with `end` as its climbed maximum."""
        return Outcome(
            members=self._members,
            trace=self._trace,
            was_easy=self._was_easy,
            exhausted=self._exhausted,
            end=end,
        )

    def settle(self) -> Fits:
        """Run the best members for longer, admit them, and return the distinct, sound ones."""
        members = self._members
        long = self.settings.long_iterations
        if not len(members.value):
            return members
        theta = members.theta[np.arange(WIDTH) % min(len(members.value), WIDTH // 2)]
        longer = self._run(theta, long, max(int(self.settings.long_averaged * long), 1))
        self.admit(longer, long)
        return self._distinct(longer.take(~longer.suspect), self.settings.same)

    def conclude(self, maxiter: int) -> Outcome:
        """End the search: run the best members for longer, climb from the best few, and return the
        outcome.

        Each climb takes at most `maxiter` iterations, and the highest becomes the outcome's `end`.
        """
        # Those that the longer run left sound come first: the others may be nearing a spike.
        candidates = Fits.join([self.settle(), self._members])
        ends = list[Fits]()
        last_resort = candidates.take(slice(0))
        most = self.settings.climbed
        for at, value in enumerate(candidates.value[: self.settings.members]):
            if len(ends) == most or (ends and value < ends[0].value[0] - most * self.settings.gain):
                break
            start = candidates.take(slice(at, at + 1))
            end = self._climbed(start, maxiter)
            if end and not end.suspect[0]:
                ends.append(end)
            elif end and not len(last_resort.value):
                last_resort = start  # unclimbed, so that chance does not outrank other searches
        return self.standing(max(ends, key=lambda end: end.value[0], default=last_resort))

    def _climbed(self, start: Fits, maxiter: int) -> Fits | None:
        """Return the fit after a short quasi-Newton climb from `start`, or None if it collapses.

        If the climb ends no higher, and not at a suspect fit, `start` itself is returned.
        """
        params = self.mcem.coordinates.to_params(start.theta[0])
        found = finish.trial(self.mcem.problem, params, maxiter, self.rng)
        if found.collapsed:
            return None
        end = self._chains.evaluate(found.params)
        suspect = self._chains.suspect_at(end.theta)
        end = end._replace(rows=start.rows, widths=start.widths, suspect=suspect)
        return end if end.suspect[0] or end.value[0] > start.value[0] else start
