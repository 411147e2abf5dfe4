"""Work through a population in blocks of whole units, and through the draws in tasks.

The blocks and their random streams follow from the population alone, so every backend gives the
same bits. Only a few blocks are held at once. A group with rows in several blocks is drawn once
for them all, so the draws are joint across blocks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula._runner import Runner
from lmmformula.design import weights
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.random_effects.posteriors import Atoms, EffectsPosterior
from lmmformula.likelihood.related.moving import MovingSites
from lmmformula.prediction.groups.joint import Draws, States
from lmmformula.prediction.groups.population import Listed, Population, chunks
from lmmformula.prediction.groups.sampler import LENGTH, Groups
from lmmformula.prediction.groups.shared_draws import Places, draw_shared
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.prediction.rows import Rows
from lmmformula.records.covariance import Covariance

_ROWS = 16_000  # in a block, unless one unit has more
_PER_UNIT = 30  # what a unit counts for besides, in rows, since all its draws are kept
_UNEVEN = 1.5  # a block's largest unit over its smallest; all are padded to the largest
_WORK = 4_000_000  # rows x draws in a task
_WAVE = 8  # blocks that are held at once
_VALUES = 20_000_000  # units x draws in a block
_SHARED = 100_000_000  # numbers that may be held for the groups with rows in several blocks


@dataclass(frozen=True, kw_only=True)
class UnitBlock:
    """The rows of some units that are described together, laid out as units x places.

    Units with fewer rows than the largest have spare places, with no weight.
    """

    units: Array
    weights: Array
    totals: Array  # by unit: its population, which is the sum of its rows' weights
    lines: dict[str, Array]  # by column, and shaped as the weights: each row's own threshold
    # Shaped as the weights: the responses that are not drawn, and NaN in the places of `rows`.
    # If it is None, no response is drawn, and `rows` fill every place.
    fixed: Array | None
    rows: Rows  # their codes are places in `groups`, and then among the shared groups
    is_new: Array  # for each of those rows, whether the fit did not see its group
    groups: Groups
    n_sampled: Array  # by unit, as ``group_estimates`` reports it
    n_incomplete: int  # rows that were left out

    @property
    def unit_of_row(self) -> Array:
        """Return, for each of `rows`, the position of its unit among `units`."""
        if self.fixed is None:
            return np.repeat(np.arange(len(self.units)), self.weights.shape[1])
        return np.nonzero(np.isnan(self.fixed))[0]


# From a block, some draws of the parameters and its groups in them, to values x draws x units.
Describe = Callable[[UnitBlock, Draws, States, np.random.Generator], Array]


class _Streams(NamedTuple):
    """What decides the random streams of one task."""

    seed: int
    block: int  # its number
    cuts: tuple[int, ...]  # the draws from each of these up to the next have streams of their own


@dataclass(frozen=True, kw_only=True)
class Joint:
    """A fit with draws of its parameters, from which groups and their rows are drawn jointly."""

    predictor: MixturePredictor
    draws: Draws
    seed: int
    covariance: Covariance | None = None  # of the estimates; None if the draws are the estimates
    must_be_joint: bool = False  # units will be compared, so a group must be the same in them all
    sites: MovingSites | None = None  # of related groups; None to draw their shared effects anew
    places: Places | None = None  # set with the draws' shared effects, by `with_shared_effects`

    def with_shared_effects(self, surroundings: Array | None) -> "Joint":
        """Return this with the shared effects drawn, once for each draw of the parameters.

        They cover the fit's groups, and new ones with these `surroundings`.
        """
        if (relations := self.predictor.spec.relations) is None:
            return self
        places = Places.of(relations, surroundings)
        shared = draw_shared(places, self.draws.params, self.sites, self.seed)
        return replace(self, draws=replace(self.draws, shared=shared), places=places)

    @cached_property
    def estimates(self) -> Draws:
        """Return the estimates themselves in the form of a single draw."""
        found = Draws.of(self.predictor.spec, self.predictor.params[None])
        if self.predictor.spec.relations is None:
            return found
        # The posterior of related groups is of their whole shifts, whatever their own variance.
        return replace(found, root=np.eye(found.n_effects)[None], scale=self._posterior.scale[None])

    @cached_property
    def _posterior(self) -> EffectsPosterior:
        """Return the known groups' posterior at the estimates, from which their chains start.

        Without random effects, each group is one atom that holds its posterior weights.
        """
        if self.predictor.effects is not None:
            return self.predictor.effects
        pi = self.predictor.posterior_pi
        pi = np.ones((1, 0)) if pi is None else pi
        b = np.zeros((1, 0, pi.shape[1]))
        none = np.zeros((1, 0, 0, pi.shape[1]))
        bounds = np.arange(b.shape[2] + 1)
        return Atoms(scale=pi[:, :0], bounds=bounds, b=b, variance=none, mass=pi)

    @cached_property
    def _fit_rows(self) -> tuple[Rows, Array, Array]:
        """Return the fit's rows, their positions sorted by group, and where each group begins in
        that order.

        A row with a frequency appears so many times among the positions.
        """
        spec = self.predictor.spec
        design = spec.require_data("A known group")
        rows = Rows.of_fit(design)
        repeats = weights.by_kind(spec.recipe, design.weights)[0]
        order = np.argsort(rows.codes, kind="stable")
        order = order if repeats is None else np.repeat(order, repeats[order])
        return rows, order, np.append(0, np.cumsum(np.bincount(rows.codes[order])))

    @cached_property
    def _powers(self) -> Array | None:
        """Return the powers of the fit's rows, if it has survey weights that vary within groups."""
        spec = self.predictor.spec
        survey = spec.require_data("A known group").survey(spec.recipe)
        return survey and survey.powers

    def groups(self, ids: Array, rows: Rows) -> tuple[Groups, Rows]:
        """Return the distinct groups of these rows, ready to be drawn, and the rows coded by their
        place in those.

        `ids` has a known group's position in the fit, or else a negative number that a new group's
        rows share.
        """
        found, first, place = np.unique(-ids, return_index=True, return_inverse=True)
        known = -found[found <= 0]
        w = np.nan_to_num(rows.w[first])
        sizes = known
        own = rows[:0]
        powers = None
        if len(known):
            every, order, bounds = self._fit_rows
            sizes = np.diff(bounds)[known]
            at = order[Clusters(bounds=bounds, pattern=bounds).rows(known)]
            own = every[at]
            powers = None if self._powers is None else self._powers[at]
            w[: len(known)] = own.w[np.cumsum(sizes) - sizes]
        posterior = self._posterior.take(known)
        groups = Groups(
            w=w, sizes=sizes, rows=own, powers=powers, estimates=self.estimates, posterior=posterior
        )
        if self.places is not None:
            new = rows[first[len(known) :]]
            groups = replace(groups, entries=self.places.entries(known, new.surroundings, len(new)))
        return groups, replace(rows, codes=place)

    def _n_sampled(self, population: Population, sizes: Array, listed: Listed) -> Array:
        """Return each unit's sample size: the number of the fit's rows in the unit's groups.

        Where observed rows are marked, it is the number of those, but no more than that. `listed`
        has the rows of one unit after another, and `sizes` counts them.
        """
        unit = np.repeat(np.arange(len(sizes)), sizes)
        in_fit = np.zeros(len(sizes), int)
        if (fitted := self.predictor.spec.sizes) is not None:
            pairs = np.unique((unit * len(fitted) + listed.groups)[listed.groups >= 0])
            np.add.at(in_fit, pairs // len(fitted), fitted[pairs % len(fitted)])
        if not population.counts_kept:
            return in_fit
        observed = np.bincount(unit[listed.kept], minlength=len(sizes))
        return observed if fitted is None else np.minimum(observed, in_fit)

    def _block(
        self, population: Population, units: Array, sizes: Array, listed: Listed, shared: Array
    ) -> tuple[UnitBlock, Array]:
        """The block of these units, and the numbers of the shared groups that it needs.

        `listed` has the rows of one unit after another, and `sizes` counts them. `shared` has
        each row's group's number if that group is drawn for several blocks, and otherwise -1.
        """
        column = np.arange(sizes.max())
        at = (np.cumsum(sizes) - sizes)[:, None] + np.minimum(column, sizes[:, None] - 1)
        rows, ids, shares, kept, lines = listed
        is_exact = np.zeros(len(rows), bool) if kept is None else kept & ~rows.response.is_censored
        is_complete = rows.usable | is_exact
        held = (shares * is_complete)[at] * (column < sizes[:, None])
        totals = held.sum(axis=1)
        fixed = None
        used = at.ravel()
        if kept is None:
            held /= totals[:, None]
        else:
            fixed = np.where(held > 0, np.where(is_exact, rows.response.y, np.nan)[at], 0.0)
            used = at[np.isnan(fixed)]
        is_own = shared[used] < 0
        groups, own_rows = self.groups(ids[used[is_own]], rows[used[is_own]])
        numbers, places = np.unique(shared[used[~is_own]], return_inverse=True)
        codes = np.empty(len(used), int)
        codes[is_own] = own_rows.codes
        codes[~is_own] = len(groups.w) + places
        block = UnitBlock(
            units=units,
            weights=held,
            totals=totals,
            lines={name: values[at] for name, values in lines.items()},
            fixed=fixed,
            rows=replace(rows[used], codes=codes),
            is_new=ids[used] < 0,
            groups=groups,
            n_sampled=self._n_sampled(population, sizes, listed),
            n_incomplete=int((~is_complete).sum()),
        )
        return block, numbers

    def _read(
        self, population: Population, wave: list[Array], sizes: Array, shared: "_SharedGroups"
    ) -> list[tuple[UnitBlock, States]]:
        """Read the rows of several blocks, and give each with the draws of its shared groups.

        `wave` has each block's units, and `sizes` counts the rows of all the population's units.
        """
        rank = np.full(len(sizes) + 1, -1, np.int32)  # the last is for a row with no unit
        rank[np.concatenate(wave)] = np.arange(sum(map(len, wave)))
        unit = population.unit
        found = [part.start + np.flatnonzero(rank[unit[part]] >= 0) for part in chunks(len(unit))]
        positions = np.concatenate(found)
        listed = population.read(positions)
        if listed.kept is not None:  # the rows come from a user's table, and are read only now
            self.predictor.warn_of_changed_covariates(listed.rows)
        numbers = shared.draw_for(listed, positions)
        order = np.argsort(rank[unit[positions]], kind="stable")
        ends = np.cumsum([0, *(sizes[units].sum() for units in wave)])
        blocks = []
        for units, (first, last) in zip(wave, pairwise(ends), strict=True):
            own = order[first:last]
            block, needed = self._block(
                population, units, sizes[units], listed.take(own), numbers[own]
            )
            blocks.append((block, shared.states(needed)))
        return blocks

    def run(
        self, population: Population, describe: Describe, runner: Runner, at_once: bool = False
    ) -> Iterator[tuple[UnitBlock, Array]]:
        """Yield each block with what `describe` makes of it, as values x units x draws.

        If `at_once`, `describe` gets all the draws in one call. They are the same either way.
        """
        if self.places is None and self.predictor.spec.relations is not None:
            joint = self.with_shared_effects(population.surroundings)
            yield from joint.run(population, describe, runner, at_once)
            return
        sizes = sum(
            np.bincount(population.unit[part] + np.int64(1), minlength=len(population.labels) + 1)
            for part in chunks(len(population.unit))
        )
        sizes = np.atleast_1d(sizes)[1:]
        plan = _plan(sizes, len(self.draws))
        shared = _SharedGroups(self, population, plan, runner)
        n_chains = -(-len(self.draws) // LENGTH)
        work = [(sizes[units].sum() + _PER_UNIT * len(units)) * len(self.draws) for units in plan]
        n_runs = [min(max(-(-int(each) // _WORK), 2 // len(plan)), n_chains) for each in work]
        n_tasks = [1 if at_once else count for count in n_runs]
        runner.expect(sum(n_tasks))
        for first in range(0, len(plan), _WAVE):
            blocks = self._read(population, plan[first : first + _WAVE], sizes, shared)
            shared.forget_before(first + _WAVE)
            tasks = []
            for number, (block, states) in enumerate(blocks, first):
                cuts = LENGTH * np.linspace(0, n_chains, n_runs[number] + 1).astype(int)
                for own_cuts in [tuple(cuts)] if at_once else pairwise(cuts):
                    own = slice(own_cuts[0], own_cuts[-1])
                    streams = _Streams(seed=self.seed, block=number, cuts=own_cuts)
                    tasks.append((describe, block, self.draws[own], states.take(own), streams))
            found = iter(runner.map(_task, tasks))
            for number, (block, _) in enumerate(blocks, first):
                parts = [next(found) for _ in range(n_tasks[number])]
                yield block, np.concatenate(parts, axis=1).swapaxes(1, 2)


class _SharedGroups:
    """The draws of the groups that have rows in several blocks, held while a block needs them.

    If they would not fit in memory, only some are held, and each block draws the others for
    itself. Every unit's own draws are right all the same.
    """

    def __init__(
        self, joint: Joint, population: Population, plan: list[Array], runner: Runner
    ) -> None:
        """Find the groups that have rows in several of the blocks whose units `plan` lists.

        None is drawn yet.
        """
        self._joint = joint
        self._group = population.group
        self._runner = runner
        self._held: dict[int, States] = {}
        self._n_batches = 0
        self._last_block = self._last_blocks(population, plan)

    def _last_blocks(self, population: Population, plan: list[Array]) -> Array:
        """Return for each group's number the last block with its rows if it is shared, and
        otherwise -1.
        """
        if self._group is None or len(plan) < 2:
            return np.full(1, -1)
        block_of_unit = np.full(len(population.labels) + 1, -1)
        for number, units in enumerate(plan):
            block_of_unit[units] = number
        first = np.full(
            int(self._group.max()) + 2, len(plan)
        )  # the last is for a row with no group
        last = np.full(len(first), -1)
        for part in chunks(len(self._group)):
            block = block_of_unit[population.unit[part]]
            group = self._group[part][block >= 0]
            np.minimum.at(first, group, block[block >= 0])
            np.maximum.at(last, group, block[block >= 0])
        draws = self._joint.draws
        most = _SHARED // (len(draws) * (draws.n_components + draws.n_effects))
        shared = np.flatnonzero(first[:-1] < last[:-1])
        if len(shared) > most and self._joint.must_be_joint:
            raise ValueError(
                f"{len(shared):,} groups have rows in several of the reported units, and "
                f"draws={len(draws):,} of them all is too many to hold. Ask for fewer draws."
            )
        shared = shared[:most]
        found = np.full(len(last), -1)
        found[shared] = last[shared]
        return found

    def draw_for(self, listed: Listed, positions: Array) -> Array:
        """Draw the shared groups of these rows that are not yet held.

        Return each row's group's number if that group is shared, and otherwise -1. `positions`
        are those of the rows in the population.
        """
        if self._group is None or (self._last_block < 0).all():
            return np.full(len(positions), -1)
        numbers = self._group[positions].astype(int)
        numbers = np.where((self._last_block[numbers] >= 0) & listed.rows.usable, numbers, -1)
        wanted, firsts = np.unique(numbers, return_index=True)
        firsts = firsts[(wanted >= 0) & ~np.isin(wanted, list(self._held))]
        ids = listed.groups[firsts]
        sizes = self._joint.predictor.spec.sizes
        assert sizes is not None
        fitted = np.where(ids >= 0, sizes[np.maximum(ids, 0)], 0)
        batch = np.cumsum(fitted + _PER_UNIT) // _ROWS
        tasks = []
        places = []
        for own in (firsts[batch == number] for number in np.unique(batch)):
            groups, rows = self._joint.groups(listed.groups[own], listed.rows[own])
            rng = stream(self._joint.seed, "shared groups", self._n_batches)
            self._n_batches += 1
            tasks.append((groups, self._joint.draws, rng))
            places.append(zip(numbers[own], rows.codes, strict=True))
        for states, own_places in zip(self._runner.map(Groups.draw, tasks), places, strict=True):
            for number, place in own_places:
                self._held[number] = States(*(part[..., [place]] for part in states))
        return numbers

    def states(self, numbers: Array) -> States:
        """Return the draws of the held groups with these numbers, in that order."""
        draws = self._joint.draws
        none = States(
            pi=np.empty((len(draws), draws.n_components, 0)),
            u=np.empty((len(draws), draws.n_effects, 0)),
            shift=np.empty((len(draws), int(draws.shared is not None), 0)),
        )
        return States.joined([none, *(self._held[number] for number in numbers)], axis=2)

    def forget_before(self, block: int) -> None:
        """Free the draws of the groups that have no row in this block or a later one."""
        self._held = {n: held for n, held in self._held.items() if self._last_block[n] >= block}


def _plan(sizes: Array, n_draws: int) -> list[Array]:
    """Share out the units, whose rows `sizes` counts, among blocks of units of like size.

    Return each block's units, the largest first.
    """
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    falling = sizes[order]
    plan = []
    first = 0
    while first < len(order):
        most = max(min(_ROWS // (falling[first] + _PER_UNIT), _VALUES // n_draws), 1)
        n_alike = (_UNEVEN * (falling[first : first + most] + 2) >= falling[first] + 2).sum()
        plan.append(order[first : first + n_alike])
        first += n_alike
    return plan


def _task(
    describe: Describe, block: UnitBlock, draws: Draws, shared: States, streams: _Streams
) -> Array:
    """Draw the block's own groups under `draws`, and return what `describe` makes of the block.

    `shared` has the same draws of the groups that other blocks have rows of too.
    """
    seed, number, cuts = streams
    parts = [
        block.groups.draw(
            draws[low - cuts[0] : high - cuts[0]], stream(seed, "groups", number, low)
        )
        for low, high in pairwise(cuts)
    ]
    states = States.joined([States.joined(parts, axis=0), shared], axis=2)
    return describe(block, draws, states, stream(seed, "responses", number, cuts[0]))
