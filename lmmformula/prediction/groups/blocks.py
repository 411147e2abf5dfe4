"""Work through a population in blocks of whole units, and through the draws in tasks.

The blocks and their random streams follow from the population alone, so every backend gives the
same bits. Only a few blocks are held at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from lmmformula._arrays import Array
from lmmformula._random import stream
from lmmformula._runner import Runner, checkpoint
from lmmformula.design import weights
from lmmformula.likelihood.mixing.common import Clusters
from lmmformula.likelihood.random_effects.posteriors import Atoms, EffectsPosterior
from lmmformula.prediction.groups.joint import Draws
from lmmformula.prediction.groups.population import Listed, Population, chunks
from lmmformula.prediction.groups.sampler import LENGTH, Groups
from lmmformula.prediction.predictive import Predictive
from lmmformula.prediction.predictor import MixturePredictor
from lmmformula.prediction.rows import NUMBERS_AT_ONCE, Rows

_ROWS = 16_000  # in a block, unless one unit has more
_PER_UNIT = 30  # what a unit counts for besides, in rows, since all its draws are kept
_UNEVEN = 1.5  # a block's largest unit over its smallest; all are padded to the largest
_WORK = 4_000_000  # rows x draws in a task
_WAVE = 8  # blocks that are held at once


@dataclass(frozen=True, kw_only=True)
class Block:
    """Some units, each with one row of `weights`. A spare place has no weight."""

    units: Array
    weights: Array
    # Shaped as the weights: the responses that are not drawn, and NaN in the places of `rows`.
    # If it is None, no response is drawn, and `rows` fill every place.
    fixed: Array | None
    rows: Rows  # their codes are places in `groups`
    groups: Groups
    n_fit: Array  # by unit: the fit's rows in the groups that it has rows of
    n_incomplete: int  # rows that were left out


# From a block and its rows' distributions under so many draws to values x (draws x units).
Describe = Callable[[Block, Predictive, int, np.random.Generator], Array]


@dataclass(frozen=True, kw_only=True)
class Joint:
    """A fit, and draws of its parameters."""

    predictor: MixturePredictor
    draws: Draws
    seed: int

    @cached_property
    def estimates(self) -> Draws:
        return Draws.of(self.predictor.spec, self.predictor.params[None])

    @cached_property
    def _posterior(self) -> EffectsPosterior:
        """Without random effects, each group is one atom."""
        if self.predictor.effects is not None:
            return self.predictor.effects
        pi = self.predictor.posterior_pi
        pi = np.ones((1, 0)) if pi is None else pi
        b = np.zeros((1, 0, pi.shape[1]))
        return Atoms(scale=pi[:, :0], bounds=np.arange(b.shape[2] + 1), b=b, variance=b, mass=pi)

    @cached_property
    def _fit_rows(self) -> tuple[Rows, Array, Array]:
        """The fit's rows; their positions in order of group; and where each group's begin."""
        spec = self.predictor.spec
        design = spec.require_data("A known group")
        rows, repeats = Rows.of_fit(design), weights.by_kind(spec.recipe, design.weights)[0]
        order = np.argsort(rows.codes, kind="stable")
        order = order if repeats is None else np.repeat(order, repeats[order])
        return rows, order, np.append(0, np.cumsum(np.bincount(rows.codes[order])))

    def groups(self, ids: Array, rows: Rows) -> tuple[Groups, Rows]:
        """The groups that `Listed` gives some rows; and the rows, coded by their place in those."""
        found, first, place = np.unique(-ids, return_index=True, return_inverse=True)
        known, w = -found[found <= 0], np.nan_to_num(rows.w[first])
        sizes, own = known, rows[:0]
        if len(known):
            every, order, bounds = self._fit_rows
            sizes = np.diff(bounds)[known]
            own = every[order[Clusters(bounds=bounds, pattern=bounds).rows(known)]]
            w[: len(known)] = own.w[np.cumsum(sizes) - sizes]
        posterior = self._posterior.take(known)
        groups = Groups(w=w, sizes=sizes, rows=own, estimates=self.estimates, posterior=posterior)
        return groups, replace(rows, codes=place)

    def _block(self, units: Array, sizes: Array, listed: Listed) -> Block:
        """`listed` has the rows of one unit after another."""
        column = np.arange(sizes.max())
        at = (np.cumsum(sizes) - sizes)[:, None] + np.minimum(column, sizes[:, None] - 1)
        rows, ids, shares, kept = listed
        is_exact = np.zeros(len(rows), bool) if kept is None else kept & ~rows.response.is_censored
        is_complete = rows.usable | is_exact
        held = (shares * is_complete)[at] * (column < sizes[:, None])
        fixed, used = None, at.ravel()
        if kept is None:
            held /= held.sum(axis=1, keepdims=True)
        else:
            fixed = np.where(held > 0, np.where(is_exact, rows.response.y, np.nan)[at], 0.0)
            used = at[np.isnan(fixed)]
        groups, described = self.groups(ids[used], rows[used])
        n_fit, fitted = np.zeros(len(units), int), self.predictor.spec.sizes
        if fitted is not None:
            pairs = np.unique(
                (np.repeat(np.arange(len(units)), sizes) * len(fitted) + ids)[ids >= 0]
            )
            np.add.at(n_fit, pairs // len(fitted), fitted[pairs % len(fitted)])
        return Block(
            units=units,
            weights=held,
            fixed=fixed,
            rows=described,
            groups=groups,
            n_fit=n_fit,
            n_incomplete=int((~is_complete).sum()),
        )

    def _read(self, population: Population, wave: list[Array], sizes: Array) -> list[Block]:
        rank = np.full(len(sizes) + 1, -1, np.int32)  # the last is for a row with no unit
        rank[np.concatenate(wave)] = np.arange(sum(map(len, wave)))
        unit = population.unit
        found = [part.start + np.flatnonzero(rank[unit[part]] >= 0) for part in chunks(len(unit))]
        positions = np.concatenate(found)
        listed = population.read(positions)
        order = np.argsort(rank[unit[positions]], kind="stable")
        ends = np.cumsum([0, *(sizes[units].sum() for units in wave)])
        return [
            self._block(units, sizes[units], listed.take(order[first:last]))
            for units, (first, last) in zip(wave, pairwise(ends), strict=True)
        ]

    def run(
        self,
        population: Population,
        describe: Describe,
        cost: Callable[[Block], int],
        runner: Runner,
    ) -> Iterator[tuple[Block, Array]]:
        """Each block with its values x units x draws. `describe` holds `cost` numbers for a row."""
        sizes = sum(
            np.bincount(population.unit[part] + np.int64(1), minlength=len(population.labels) + 1)
            for part in chunks(len(population.unit))
        )
        sizes = np.atleast_1d(sizes)[1:]
        plan, n_chains = _plan(sizes), -(-len(self.draws) // LENGTH)
        work = [(sizes[units].sum() + _PER_UNIT * len(units)) * len(self.draws) for units in plan]
        n_tasks = [min(max(-(-int(each) // _WORK), 2 // len(plan)), n_chains) for each in work]
        runner.expect(sum(n_tasks))
        for first in range(0, len(plan), _WAVE):
            blocks = self._read(population, plan[first : first + _WAVE], sizes)
            tasks = []
            for number, block in enumerate(blocks, first):
                cuts = LENGTH * np.linspace(0, n_chains, n_tasks[number] + 1).astype(int)
                tasks += [
                    (describe, cost(block), block, self.draws[low:high], (self.seed, number, low))
                    for low, high in pairwise(cuts)
                ]
            found = iter(runner.map(_task, tasks))
            for number, block in enumerate(blocks, first):
                parts = [next(found) for _ in range(n_tasks[number])]
                yield block, np.concatenate(parts, axis=1).swapaxes(1, 2)


def _plan(sizes: Array) -> list[Array]:
    """The units of each block, the largest first."""
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    falling, plan, first = sizes[order], [], 0
    while first < len(order):
        most = max(_ROWS // (falling[first] + _PER_UNIT), 1)
        alike = (_UNEVEN * (falling[first : first + most] + 2) >= falling[first] + 2).sum()
        plan.append(order[first : (first := first + alike)])
    return plan


def _task(
    describe: Describe, cost: int, block: Block, draws: Draws, key: tuple[int, int, int]
) -> Array:
    """Values x draws x units."""
    seed, *numbers = key
    states = block.groups.draw(draws, stream(seed, "groups", *numbers))
    rng, found = stream(seed, "responses", *numbers), []
    span = max(NUMBERS_AT_ONCE // (cost * block.weights.size), 1)
    for first in range(0, len(draws), span):
        checkpoint()
        part = slice(first, first + span)
        predictive = draws[part].predictive(block.rows, states.take(part))
        found.append(describe(block, predictive, len(draws[part]), rng))
    return np.concatenate(found, axis=1).reshape(len(found[0]), len(draws), -1)
